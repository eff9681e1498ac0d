"""The reader of objects in the style of meshio's Mesh."""

import re
from typing import Any

import numpy as np

from mixedfem.io.readers import tags
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.mesh.input_arrays import as_points, checked_cells, indices
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array


def data_of(mesh: Any) -> MeshData:
    """Convert such an object. Names come from `cell_sets`, from `point_sets`, and from integers in `cell_data`."""
    is_plane = np.shape(mesh.points)[1:] == (2,)
    data = MeshData(as_points(np.pad(mesh.points, [(0, 0), (0, 1)]) if is_plane else mesh.points, "points"))
    blocks = _blocks(mesh)
    starts = np.cumsum([0, *(len(nodes) for _, nodes in blocks)])
    numbers = tags.chosen(_cell_arrays(mesh, starts[-1]))
    names = tags.names(getattr(mesh, "field_data", {}))
    sets = {name: parts for name, parts in getattr(mesh, "cell_sets", {}).items() if not name.startswith("gmsh:")}
    for i, (kind, nodes) in enumerate(blocks):
        rows = np.arange(starts[i], starts[i + 1])
        if kind == "vertex" or not len(nodes):
            continue
        dimension = dimension_of(kind)
        if dimension == 3:
            nodes = checked_cells(kind, nodes, len(data.points))[1]
        named, members = data.add(dimension, indices(nodes, len(data.points), kind, "point"), rows)
        for name, parts in sets.items():
            if parts[i] is not None and len(parts[i]):
                named[name].append(members[indices(parts[i], len(members), f"cell set {name!r}", "cell")])
        if numbers is not None:
            for tag, chosen in grouped(numbers[rows]):
                named[names.get((dimension, tag), str(tag))].append(members[chosen])
    for name, nodes in getattr(mesh, "point_sets", {}).items():
        data.node_sets[name].append(indices(nodes, len(data.points), f"point set {name!r}", "point"))
    return data


def dimension_of(kind: str) -> int:
    if re.fullmatch(r"line\d*", kind):
        return 1
    return 2 if re.fullmatch(r"triangle[67]?|quad[89]?", kind) else 3


def _blocks(mesh: Any) -> list[tuple[str, Any]]:
    blocks: Any = mesh.cells.items() if isinstance(mesh.cells, dict) else mesh.cells
    return [(block.type, block.data) if hasattr(block, "type") else tuple(block) for block in blocks]


def _cell_arrays(mesh: Any, n_cells: int) -> dict[str, Array]:
    """Return the arrays that have one number for each cell."""
    cell_data = getattr(mesh, "cell_data", {})
    arrays = {name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in cell_data.items()}
    return {name: array for name, array in arrays.items() if len(array) == n_cells}
