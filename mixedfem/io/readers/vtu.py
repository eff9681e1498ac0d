"""VTK's unstructured grids. An array of whole numbers over the cells names the regions and the boundaries."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mixedfem.errors import InputError, located
from mixedfem.files import read_bytes
from mixedfem.io.readers import tags
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.vtk_xml import NUMBER_TYPES, Container, corrupt, whole_attribute
from mixedfem.mesh.geometry import Block
from mixedfem.mesh.given import as_points, indices
from mixedfem.mesh.topology import grouped
from mixedfem.mesh.validity import inspect, upright
from mixedfem.reference.shapes import WEDGE
from mixedfem.tensors import Array

_PIXEL = 8
_VOXEL = 11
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
    14: (5,),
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
"""Bits of the array vtkGhostType."""


def read(path: Path) -> MeshData:
    raw = read_bytes(path)
    data = MeshData()
    with located(str(path)):
        add_pieces(data, Container(raw))
    return data


def add_pieces(data: MeshData, file: Container) -> list[Element]:
    """Returns those that have cells, in the order in which their points were added."""
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise corrupt("it has no <Piece> of an <UnstructuredGrid>")
    field_data = _arrays(file, file.root.findall("UnstructuredGrid/FieldData/DataArray"))
    pieces = [piece for piece in pieces if whole_attribute(piece, "NumberOfCells")]
    for piece in pieces:
        _add_piece(data, file, piece, tags.names(field_data))
    data.blocks = [_either_way_up(data, block) if block.shape is WEDGE else block for block in data.blocks]
    return pieces


def _arrays(file: Container, elements: list[Element], size: int | None = None) -> dict[str, Array]:
    """By name, the arrays of numbers; with a `size`, those that have one component."""
    return {
        element.get("Name", ""): file.array(element, f"array {element.get('Name')!r}", size)
        for element in elements
        if element.get("type") in NUMBER_TYPES
        if size is None or whole_attribute(element, "NumberOfComponents", "1") == 1
    }


def _add_piece(data: MeshData, file: Container, piece: Element, names: dict[tuple[int, int], str]) -> None:
    n_points = whole_attribute(piece, "NumberOfPoints")
    n_cells = whole_attribute(piece, "NumberOfCells")

    def of_cells(name: str, size: int | None) -> Array:
        return file.array(piece.find(f"Cells/DataArray[@Name='{name}']"), name, size)

    points = file.array(piece.find("Points/DataArray"), "points", 3 * n_points).reshape(-1, 3)
    connectivity = len(data.points) + indices(of_cells("connectivity", None), n_points, "the cells", "point")
    ends = indices(of_cells("offsets", n_cells), len(connectivity) + 1, "the cells", "offset")
    types = indices(of_cells("types", n_cells), 256, "the cells", "type")
    widths = np.diff(ends, prepend=0)
    if widths.min() < 0:
        raise corrupt("its offsets do not rise")
    data.points = np.vstack([data.points, as_points(points, "points")])

    arrays = _arrays(file, piece.findall("CellData/DataArray"), n_cells)
    ghosts = arrays.get("vtkGhostType", np.zeros(n_cells)).astype(np.int64) & _GHOST_OR_HIDDEN
    wanted = np.flatnonzero((ghosts == 0) & ~np.isin(types, _POINTS) & (~np.isin(types, _LINES) | (widths > 1)))
    groups = tags.chosen(arrays)
    kinds = [wanted[chosen] for _, chosen in grouped(256 * widths[wanted] + types[wanted])]
    for rows in sorted(kinds, key=lambda rows: int(rows[0])):
        kind = int(types[rows[0]])
        width = int(widths[rows[0]])
        if kind not in _LINES and width not in (_SHEETS | _SOLIDS).get(kind, ()):
            raise InputError(
                f"{len(rows)} of its {n_cells} cells are {_CALLED.get(kind, 'cells')} of VTK's type {kind}, with "
                f"{width} nodes, which are not read. Use linear or quadratic cells, or ParaView's Tetrahedralize filter"
            )
        nodes = connectivity[ends[rows, None] - width + _columns(kind, width, file.root.get("version", "0.1"))]
        if kind == _POLYLINE:
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
            rows = np.repeat(rows, width - 1)
        dimension = 1 if kind in _LINES else 2 if kind in _SHEETS else 3
        named, members = data.add(dimension, nodes, rows)
        if groups is not None:
            for tag, chosen in grouped(groups[rows]):
                named[names.get((dimension, tag), str(tag))].append(members[chosen])


def _columns(kind: int, width: int, version: str) -> Array:
    """The order of nodes that makes a cell an ordinary quadrilateral or hexahedron."""
    columns = np.arange(width)
    if kind in (_PIXEL, _VOXEL):
        columns = np.array([0, 1, 3, 2, 4, 5, 7, 6][:width])
    if (kind, width) == (_LAGRANGE_HEXAHEDRON, 27) and version < "2.1":  # two of its upright edges have changed places
        columns[[18, 19]] = 19, 18
    return columns


def _either_way_up(data: MeshData, block: Block) -> Block:
    """VTK has changed its mind on which way round a wedge goes, so a whole block of mirrored ones is no fault."""
    mirrored = inspect(data.points, [block]).mirrored
    return upright([block], block.start + mirrored)[0] if len(mirrored) == len(block) else block
