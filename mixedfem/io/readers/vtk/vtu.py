"""VTK's unstructured grids. An array of whole numbers over the cells names the regions and the boundaries."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mixedfem.io.readers import tags
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.vtk.grid import Grid, add_grid
from mixedfem.io.readers.vtk.xml_container import NUMBER_TYPES, Container, corrupt, whole_attribute
from mixedfem.io.vtu import NODES, SWEEP
from mixedfem.mesh.sweep import Sweep
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import WEDGE
from mixedfem.runtime.errors import located
from mixedfem.runtime.files import read_bytes


def read(path: Path) -> MeshData:
    raw = read_bytes(path)
    data = MeshData()
    with located(str(path)):
        add_pieces(data, Container(raw))
    return data


def add_pieces(
    data: MeshData, file: Container, prepared: Callable[[Element, Grid], Grid] = lambda piece, grid: grid
) -> None:
    """Add the pieces that have cells. `prepared` is given each of them with its grid, and returns the grid to add."""
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise corrupt("it has no <Piece> of an <UnstructuredGrid>")
    field_data = _arrays(file, file.root.findall("UnstructuredGrid/FieldData/DataArray"))
    pieces = [piece for piece in pieces if whole_attribute(piece, "NumberOfCells")]
    for piece in pieces:
        add_grid(data, prepared(piece, _grid(data, file, piece)), tags.names(field_data))
    data.either_way_up([WEDGE])  # VTK has changed its mind on which way round a wedge goes
    if SWEEP in field_data:
        data.sweep = Sweep.of_numbers(field_data[SWEEP])


def _arrays(file: Container, elements: list[Element], size: int | None = None) -> dict[str, Array]:
    """Return the numeric arrays by name. With a `size`, only those of one component are returned."""
    return {
        element.get("Name", ""): file.array(element, f"array {element.get('Name')!r}", size)
        for element in elements
        if element.get("type") in NUMBER_TYPES
        if size is None or whole_attribute(element, "NumberOfComponents", "1") == 1
    }


def _grid(data: MeshData, file: Container, piece: Element) -> Grid:
    """Return the grid of a piece, and add its node sets."""
    n_points = whole_attribute(piece, "NumberOfPoints")
    n_cells = whole_attribute(piece, "NumberOfCells")

    def of_cells(name: str, size: int | None) -> Array:
        return file.array(piece.find(f"Cells/DataArray[@Name='{name}']"), name, size)

    grid = Grid(
        file.array(piece.find("Points/DataArray"), "points", 3 * n_points).reshape(-1, 3),
        of_cells("connectivity", None),
        of_cells("offsets", n_cells),
        of_cells("types", n_cells),
        _arrays(file, piece.findall("CellData/DataArray"), n_cells),
        has_old_lagrange_order=file.root.get("version", "0.1") < "2.1",
    )
    masks = [array for array in piece.findall("PointData/DataArray") if array.get("Name", "").startswith(NODES)]
    for name, mask in _arrays(file, masks, n_points).items():
        data.node_sets[name.removeprefix(NODES)].append(len(data.points) + np.flatnonzero(mask))
    return grid
