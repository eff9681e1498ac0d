"""The temperature in a .vtu or .pvtu file that a solution was written to."""

from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.io.lagrange_cells import VTK_TYPES, WITH_NODES, vtk_order
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.vtk import vtu
from mixedfem.io.readers.vtk.grid import Grid
from mixedfem.io.readers.vtk.xml_container import Container
from mixedfem.io.vtu import CELL_TYPES
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.input_arrays import indices
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.runtime.errors import InputError, located
from mixedfem.runtime.files import beside, read_bytes

SUFFIXES = (".vtu", ".pvtu")


def temperature(path: Path) -> Fields:
    """Read the temperature. Its `time` is the file's, or else that in the index of its series, or else None."""
    stored = _Stored()
    for piece_path in _pieces(path):
        raw = read_bytes(piece_path)
        with located(str(piece_path)):
            stored.add(Container(raw))
    with located(str(path)):
        mesh, at_points = _welded(stored.data, np.concatenate([np.empty(0), *stored.at_points]))
    in_cells = stored.in_cells

    def field(chunk: CellValues) -> Array:
        if not in_cells:
            return chunk.quadrature.value_of(chunk.block.basis, at_points[chunk.block.nodes[chunk.rows]])
        basis = lagrange_of_degree(chunk.block.shape, stored.degree)
        return chunk.quadrature.value_of(basis, np.array([in_cells[cell] for cell in chunk.cells]))

    time = _time_in_its_series(path) if stored.time is None else stored.time
    named = {"temperature": NamedField(field, stored.unit)}
    return Fields(mesh, named, np.zeros(mesh.n_cells, int), ("all",), None, stored.degree, time=time)


class _Stored:
    """Collects the cells and the temperatures of the pieces of a file."""

    def __init__(self) -> None:
        self.data = MeshData()
        self.at_points: list[Array] = []
        self.in_cells: list[Array] = []
        """The temperatures at the nodes of each cell, if those are more than the mesh has."""
        self.degree = 1
        self.unit = ""
        self.time: float | None = None

    def add(self, file: Container) -> None:
        vtu.add_pieces(self.data, file, partial(self._prepared, file))
        if (stamp := file.root.find("UnstructuredGrid/FieldData/DataArray[@Name='TimeValue']")) is not None:
            self.time = float(file.array(stamp, "TimeValue", 1)[0])

    def _prepared(self, file: Container, piece: Element, grid: Grid) -> Grid:
        array = piece.find("PointData/DataArray[@Name='temperature']")
        if array is None:
            raise InputError('it has no array "temperature" over its points')
        self.unit = array.get("Unit", "")
        values = file.array(array, "temperature", len(grid.points))
        widths = np.diff(grid.ends, prepend=0)
        if np.isin(grid.types, list(VTK_TYPES.values())).all() and np.isin(widths, list(WITH_NODES)).all():
            return self._as_quadratic(grid, widths, values)
        self.at_points.append(values)
        return grid

    def _as_quadratic(self, grid: Grid, widths: Array, values: Array) -> Grid:
        """Return the quadratic cells that have the shape of those of a higher degree, and keep their temperatures."""
        connectivity = indices(grid.connectivity, len(grid.points), "the cells", "point")
        points, counts, types = [], [], []
        for width in dict.fromkeys(widths.tolist()):
            shape, self.degree = WITH_NODES[width]
            order = vtk_order(shape, self.degree, before_version_9=grid.has_old_lagrange_order)
            nodes = connectivity[grid.ends[widths == width, None] - width + np.argsort(order)]
            weights = lagrange_of_degree(shape, self.degree).values(lagrange_of_degree(shape, 2).nodes)
            points.append(np.einsum("cnx,nq->cqx", grid.points[nodes], weights).reshape(-1, 3))
            self.at_points.append(np.ravel(values[nodes] @ weights))
            self.in_cells += list(values[nodes])
            counts += [weights.shape[1]] * len(nodes)
            types += [CELL_TYPES[weights.shape[1]]] * len(nodes)
        return Grid(np.vstack(points), np.arange(sum(counts)), np.cumsum(counts), np.array(types), {}, False)


def _pieces(path: Path) -> list[Path]:
    if path.suffix.lower() == ".vtu":
        return [path]
    raw = read_bytes(path)
    with located(str(path)):
        return [beside(path, piece.get("Source", "")) for piece in Container(raw).root.iter("Piece")]


def _welded(data: MeshData, values: Array) -> tuple[Mesh, Array]:
    """Merge the nodes that were doubled where the flux jumps, unless the temperature jumps there too."""
    if not data.blocks or not np.isfinite(values).all():
        raise InputError("it has no cells, or a temperature that is not finite")
    rows = np.column_stack([data.points, values])
    units = np.array([*3 * [1e-11 * np.abs(data.points).max()], 1e-11 * np.abs(values).max() or 1])
    off_round_numbers = 1 / np.pi
    _, firsts, same = np.unique(
        np.round(rows / units + off_round_numbers), axis=0, return_index=True, return_inverse=True
    )
    cells = [(block.shape.name, same.ravel()[block.nodes]) for block in data.blocks]
    mesh = Mesh(data.points[firsts], cells).swept(data.sweep)
    return mesh, values[firsts][np.unique(np.concatenate([nodes for _, nodes in cells], axis=None))]


def _time_in_its_series(path: Path) -> float | None:
    folder = path.resolve().parent
    index = folder.with_name(f"{folder.name.removesuffix('_steps')}.pvd") if folder.name else folder
    if not folder.name.endswith("_steps") or not index.is_file():
        return None
    with located(str(index)):
        steps = Container(read_bytes(index)).root.iter("DataSet")
        times = [step.get("timestep", "") for step in steps if step.get("file") == f"{folder.name}/{path.name}"]
        try:
            return float(times[0]) if times else None
        except ValueError:
            raise InputError(f"{times[0]!r} is not a time") from None
