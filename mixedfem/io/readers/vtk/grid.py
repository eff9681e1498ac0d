"""The cells of an unstructured grid, as both of VTK's formats have them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixedfem.io.readers import gmsh, tags
from mixedfem.io.readers.mesh_data import MeshData, node_order
from mixedfem.io.readers.vtk.xml_container import corrupt
from mixedfem.io.vtu import BOUNDARY, REGION
from mixedfem.mesh.input_arrays import as_points, indices
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import PYRAMID
from mixedfem.runtime.errors import InputError

_PIXEL = 8
_VOXEL = 11
_PYRAMID = 14
_LAGRANGE_HEXAHEDRON = 72
_POINTS = (0, 1, 2)
_POLYLINE = 4
_LINES = (3, _POLYLINE, 21, 35, 68, 75)
_SHEETS = {5: (3,), 7: (3, 4), _PIXEL: (4,), 9: (4,), 22: (6,), 23: (8,), 28: (9,), 34: (7,), 69: (3, 6), 70: (4, 9)}
_SOLIDS: dict[int, tuple[int, ...]] = {
    10: (4,),
    _VOXEL: (8,),
    12: (8,),
    13: (6,),
    _PYRAMID: (5, 13, 14),
    24: (10,),
    25: (20,),
    26: (15,),
    27: (13,),
    29: (27,),
}
_SOLIDS |= {32: (18,), 71: (4, 10), _LAGRANGE_HEXAHEDRON: (8, 27), 73: (6, 18)}
"""For each of VTK's cell types, the numbers of nodes with which it is read."""
_CALLED = {
    6: "triangle strips",
    7: "polygons",
    15: "pentagonal prisms",
    16: "hexagonal prisms",
    41: "convex point sets",
    42: "polyhedra",
    **dict.fromkeys(range(69, 75), "Lagrange cells"),
    **dict.fromkeys(range(76, 82), "Bézier cells"),
}
_GHOST_OR_HIDDEN = 1 | 32
"""The bits of the array vtkGhostType that mark a cell which is no part of the mesh."""


class Grid(NamedTuple):
    points: Array
    connectivity: Array
    ends: Array
    """The position in `connectivity` at which each cell's nodes end."""
    types: Array
    arrays: Mapping[str, Array]
    """The arrays that have a number for each cell."""
    has_old_lagrange_order: bool


def add_grid(data: MeshData, grid: Grid, names: Mapping[tuple[int, int], str]) -> None:
    n_cells = len(grid.types)
    arrays = grid.arrays
    connectivity = len(data.points) + indices(grid.connectivity, len(grid.points), "the cells", "point")
    ends = indices(grid.ends, len(connectivity) + 1, "the cells", "offset")
    types = indices(grid.types, 256, "the cells", "type")
    widths = np.diff(ends, prepend=0)
    if widths.min(initial=0) < 0:
        raise corrupt("its offsets do not rise")
    data.points = np.vstack([data.points, as_points(grid.points, "points")])

    ghosts = arrays.get("vtkGhostType", np.zeros(n_cells)).astype(np.int64) & _GHOST_OR_HIDDEN
    wanted = np.flatnonzero((ghosts == 0) & ~np.isin(types, _POINTS) & (~np.isin(types, _LINES) | (widths > 1)))
    masks = {name: array for name, array in arrays.items() if name.startswith((REGION, BOUNDARY))}
    masks = masks if f"{REGION}all" in masks else {}  # as `Mesh.write` has them
    for name in masks:  # one may be empty
        (data.regions if name.startswith(REGION) else data.faces)[name.partition(" ")[2]] += []
    groups = None if masks else tags.chosen(arrays)
    kinds = [wanted[chosen] for _, chosen in grouped(256 * widths[wanted] + types[wanted])]
    for rows in sorted(kinds, key=lambda rows: int(rows[0])):
        kind = int(types[rows[0]])
        width = int(widths[rows[0]])
        if kind not in _LINES and width not in (_SHEETS | _SOLIDS).get(kind, ()):
            raise InputError(
                f"{len(rows)} of its {n_cells} cells are {_CALLED.get(kind, 'cells')} of VTK's type {kind}, with "
                f"{width} nodes, which are not read. Use linear or quadratic cells, or ParaView's Tetrahedralize filter"
            )
        nodes = connectivity[ends[rows, None] - width + _columns(kind, width, grid.has_old_lagrange_order)]
        if kind == _POLYLINE:
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
            rows = np.repeat(rows, width - 1)
        dimension = 1 if kind in _LINES else 2 if kind in _SHEETS else 3
        named, members = data.add(dimension, nodes, rows)
        prefix = REGION if dimension == 3 else BOUNDARY
        for name, mask in masks.items():
            if name.startswith(prefix):
                named[name.removeprefix(prefix)].append(members[mask[rows] != 0])
        if groups is not None:
            for tag, chosen in grouped(groups[rows]):
                named[names.get((dimension, tag), str(tag))].append(members[chosen])


def _columns(kind: int, width: int, is_old: bool) -> Array:
    """Return the order of nodes that turns a cell of a special type into an ordinary one."""
    columns = np.arange(width)
    if kind in (_PIXEL, _VOXEL):
        columns = np.array([0, 1, 3, 2, 4, 5, 7, 6][:width])
    if kind == _PYRAMID:  # Gmsh gives its quadratic ones this type, and its own order
        columns = np.array(node_order(PYRAMID, gmsh.FURTHER_NODES["pyramid"])[:width])
    if (kind, width) == (_LAGRANGE_HEXAHEDRON, 27) and is_old:  # two of its upright edges have changed places
        columns[[18, 19]] = 19, 18
    return columns
