"""Salome's MED. Groups of cells, of faces and of nodes keep their names."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.io.readers import hdf5
from mixedfem.io.readers.mesh_data import MeshData, Numbering, in_vtk_order
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import SHAPES
from mixedfem.runtime.errors import InputError, known_name, located
from mixedfem.runtime.files import read_bytes

_BY_DIMENSION = (
    {"PO1": 1},
    {"SE2": 2, "SE3": 3},
    {"TR3": 3, "TR6": 6, "TR7": 7, "QU4": 4, "QU8": 8, "QU9": 9},
    {"TE4": 4, "T10": 10, "PY5": 5, "P13": 13, "PE6": 6, "P15": 15, "P18": 18, "HE8": 8, "H20": 20, "H27": 27},
)
_TYPES = {kind: (dimension, n) for dimension, kinds in enumerate(_BY_DIMENSION) for kind, n in kinds.items()}
_FURTHER_NODES = {
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567",
    "wedge": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "pyramid": "01 12 23 03 04 14 24 34",
    "tetrahedron": "01 12 02 03 13 23",
}


def read(path: Path, name: str | None = None) -> MeshData:
    """Read the only mesh in a file, or the one with this name."""
    raw = read_bytes(path)
    with located(str(path)), hdf5.refusing_corruption("a MED file"), hdf5.opened(raw) as file:
        meshes = file["ENS_MAA"]
        if name is None and len(meshes) > 1:
            raise InputError(
                f'it has {len(meshes)} meshes: {", ".join(meshes)}. Choose one, as with name = "{next(iter(meshes))}", '
                "or with --name for `mixedfem info`"
            )
        name = _the_only("mesh", meshes)[0] if name is None else known_name("mesh", name, meshes)
        mesh = meshes[name]
        families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}))
        dimension = int(mesh.attrs["ESP"])
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise InputError("only an unstructured mesh in Cartesian coordinates is read")
        step = mesh if "NOE" in mesh else _the_only("time step", mesh)[1]
        points = step["NOE/COO"][()].reshape(dimension, -1).T
        data = MeshData(np.pad(points, [(0, 0), (0, 3 - dimension)]))
        for group, nodes in _groups(step["NOE"], len(points), families):
            data.node_sets[group].append(nodes)
        for kind, elements in step.get("MAI", {}).items():
            _add_elements(data, kind, elements, families)
        data.either_way_up(SHAPES.values())  # MED's cells are mirror images of VTK's, but not every writer knows
    return data


def _the_only(what: str, group: Mapping[str, Any]) -> tuple[str, Any]:
    if len(group) != 1:
        raise InputError(f"it must have one {what}, and has {len(group)}: {', '.join(group)}. Export one alone")
    return next(iter(group.items()))


def _families(root: Any) -> dict[int, list[str]]:
    """Return the names of the groups of each family, by its number. A family is all that is in the same groups."""
    return {
        int(family.attrs["NUM"]): hdf5.names_in(family["GRO/NOM"][()]) if "GRO" in family else []
        for kind in ("ELEME", "NOEUD")
        for family in root.get(kind, {}).values()
    }


def _groups(entities: Any, count: int, families: Mapping[int, list[str]]) -> Iterator[tuple[str, Array]]:
    numbers = entities["FAM"][()].reshape(count) if "FAM" in entities else np.zeros(count, dtype=int)
    for family, chosen in grouped(numbers):
        yield from ((name, chosen) for name in families.get(family, ()))


def _add_elements(data: MeshData, kind: str, elements: Any, families: Mapping[int, list[str]]) -> None:
    if kind not in _TYPES:
        raise InputError(f"cells of the type {kind} are not read: only those of first and second order are")
    dimension, n = _TYPES[kind]
    index = Numbering(1 + np.arange(len(data.points)), "node", InputError)
    nodes = index(elements["NOD"][()].astype(np.int64).reshape(n, -1).T, InputError)
    labels = elements["NUM"][()].reshape(len(nodes)) if "NUM" in elements else 1 + np.arange(len(nodes))
    if dimension:
        named, members = data.add(dimension, in_vtk_order(nodes, _FURTHER_NODES) if dimension == 3 else nodes, labels)
    else:
        named, members = data.node_sets, nodes[:, 0]
    for group, chosen in _groups(elements, len(nodes), families):
        named[group].append(members[chosen])
