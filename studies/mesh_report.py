"""`mixedfem info`: what a mesh holds, and whether it is fit to use."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.errors import position
from mixedfem.meshes.validity import jacobian_range
from studies.support import terminal


def describe(mesh: mf.Mesh) -> dict[str, Any]:
    cells: Counter[str] = Counter()
    for shape, nodes in mesh.cells:
        cells[f"{shape}{nodes.shape[1]}"] += len(nodes)
    ratios = np.concatenate([np.divide(*jacobian_range(mesh.points, block)) for block in mesh.blocks])
    return {
        "nodes": len(mesh.points),
        "cells": dict(cells),
        "bounding_box": [mesh.points.min(axis=0), mesh.points.max(axis=0)],
        "pieces": int(mesh.topology.pieces.max()) + 1,
        "worst_jacobian": {"ratio": float(ratios.min()), "at": mesh.cell_centres()[ratios.argmin()]},
        "regions": {name: {"cells": len(own), "volume": mesh.volume(name)} for name, own in mesh.regions.items()},
        "boundaries": {
            name: {
                "faces": len(faces),
                "inner_faces": int(np.sum(mesh.topology.sharing[tuple(faces.T)] > 1)),
                "area": mesh.area(name),
            }
            for name, faces in mesh.boundaries.items()
        },
    }


def command(path: Path, scale: float, *, merge: bool, as_json: bool) -> int:
    found = describe(mf.read_mesh(path, scale=scale, merge=merge))
    if as_json:
        terminal.print_json(found)
        return 0
    worst = found["worst_jacobian"]
    print(f"{path}: {found['nodes']} nodes, " + " + ".join(f"{n} {kind}" for kind, n in found["cells"].items()))
    print("Bounding box: " + " to ".join(map(position, found["bounding_box"])))
    print(f"Worst Jacobian (least over greatest in a cell): {worst['ratio']:.3g}, at {position(worst['at'])}")
    print("It is in one piece" if found["pieces"] == 1 else f"It is in {found['pieces']} disconnected pieces")
    for kind, heading in (("regions", "region"), ("boundaries", "boundary")):
        rows = [{heading: name} | {k.replace("_", " "): v for k, v in row.items()} for name, row in found[kind].items()]
        print(
            "\n" + (terminal.format_table(rows) or 'No boundary is named: pick them in the case file, with where = "…"')
        )
    return 0
