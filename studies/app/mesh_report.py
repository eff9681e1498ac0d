"""`mixedfem info`: what a mesh holds, and whether it is fit to use."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mixedfem as mf
from mixedfem.heat.model.contacts import ContactSet
from mixedfem.io.readers.formats import read_data
from mixedfem.io.readers.mesh_data import UncheckedMesh
from mixedfem.io.readers.sections import Sweeping, solids
from mixedfem.io.result import PICTURES
from mixedfem.mesh.interfaces import joints
from mixedfem.mesh.repair.validity import jacobian_range
from mixedfem.runtime import formatting
from mixedfem.runtime.errors import located, position, positive, unknown
from studies.support import status, terminal


def describe(mesh: mf.Mesh) -> dict[str, Any]:
    cells: Counter[str] = Counter()
    for shape, nodes in mesh.cells:
        cells[f"{shape}{nodes.shape[1]}"] += len(nodes)
    least, greatest = np.hstack([jacobian_range(mesh.points, block) for block in mesh.blocks])
    ratios = least / np.where(greatest == 0, 1, np.abs(greatest))
    return ({} if mesh.sweep is None else {"section": str(mesh.sweep)}) | {
        "nodes": len(mesh.points),
        "cells": dict(cells),
        "bounding_box": [mesh.points.min(axis=0), mesh.points.max(axis=0)],
        "pieces": int(mesh.topology.pieces.max()) + 1,
        "worst_jacobian": {
            "ratio": float(ratios.min()),
            "at": mesh.cell_centres()[ratios.argmin()],
            "cell": mesh.describe(int(ratios.argmin())),
        },
        "regions": {
            name: {"cells": len(members), "volume": mesh.volume(name)} for name, members in mesh.regions.items()
        },
        "boundaries": {
            name: {
                "faces": len(faces),
                "inner_faces": int(np.sum(mesh.is_inner(faces))),
                "area": mesh.area(name),
            }
            | ({"nodes": len(mesh.node_sets[name])} if name in mesh.node_sets else {})
            for name, faces in mesh.boundaries.items()
        },
    }


def touching(mesh: mf.Mesh) -> list[dict[str, Any]]:
    """Return the regions that touch, with the areas over which they are joined and over which they are not."""
    first, second = mesh.topology.inner_faces()
    homes = joints.homes(mesh)
    differ = homes[first[:, 0]] != homes[second[:, 0]]
    joined = joints.areas_between(mesh, joints.Joint(mesh, (first[differ], second[differ])))
    apart = joints.areas_between(mesh, joints.among(mesh, mesh.topology.outer_faces)) if mesh.unmerged_warning else {}
    return [
        {"regions": list(pair), "joined_area": joined.get(pair, 0.0), "unjoined_area": apart.get(pair, 0.0)}
        for pair in joined | apart
    ]


class Reading(NamedTuple):
    """The options of `read_mesh`."""

    scale: float
    merge: bool
    extrude: float | None
    revolve: str | None
    name: str | None


def command(paths: Sequence[Path], reading: Reading, picture: Path | None, *, as_json: bool) -> int:
    positive(reading.scale, "scale")
    if picture is not None and picture.suffix.lower() not in PICTURES:
        raise unknown("picture format", picture.suffix, PICTURES)
    with status.doing("reading the mesh"):
        mesh = mf.read_mesh(paths, **reading._asdict()) if paths[1:] else _read(paths[0], reading, as_json)
    status.expect(mesh.n_cells)
    with status.doing("measuring it"):
        if mesh.unmerged_warning:
            ContactSet(mesh, None, mesh.cell_numbers).warn_of_unmerged_faces()
        found = describe(mesh) | {"touching": touching(mesh)}
    if picture is not None:
        with status.doing("drawing it"):
            mesh.plot(path=picture)
        found["picture"] = str(picture)
    _print(" + ".join(map(str, paths)), found, as_json)
    return 0


def _read(path: Path, reading: Reading, as_json: bool) -> mf.Mesh:
    """Read a mesh. One that is not fit to solve on is described all the same, and then refused."""
    scale, merge, extrude, revolve, name = reading
    sweeping = Sweeping(extrude, revolve).checked()
    data = read_data(path, name)
    with located(str(path)):
        data = solids(data, sweeping, scale)
        try:
            return data.finished(scale, merge)
        except mf.InputError:
            with np.errstate(all="ignore"):
                _print(str(path), describe(data.finished(scale, merge, UncheckedMesh)), as_json)
            raise


def _print(path: str, found: dict[str, Any], as_json: bool) -> None:
    if as_json:
        terminal.print_json(found)
        return
    worst = found["worst_jacobian"]
    print(f"{path}: {found['nodes']} nodes, " + " + ".join(f"{n} {kind}" for kind, n in found["cells"].items()))
    if "section" in found:
        print(f"It is {found['section']}. Volumes and areas are the whole body's")
    print("Bounding box: " + " to ".join(map(position, found["bounding_box"])))
    print(f"Worst Jacobian (least over greatest in a cell): {worst['ratio']:.3g}, in {worst['cell']}")
    print("It is in one piece" if found["pieces"] == 1 else f"It is in {found['pieces']} disconnected pieces")
    for kind, heading in (("regions", "region"), ("boundaries", "boundary")):
        rows = [{heading: name} | {k.replace("_", " "): v for k, v in row.items()} for name, row in found[kind].items()]
        print(
            "\n"
            + (formatting.format_table(rows) or 'No boundary is named: pick them in the case file, with where = "…"')
        )
    rows = [
        {"regions that touch": " and ".join(entry["regions"])}
        | {"area with common nodes": entry["joined_area"], "area not joined": entry["unjoined_area"]}
        for entry in found.get("touching", ())
    ]
    if rows:
        print("\n" + formatting.format_table(rows))
    if "picture" in found:
        print(f"\nThe picture is {found['picture']}")
