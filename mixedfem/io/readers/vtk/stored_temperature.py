"""The temperature in a .vtu or .pvtu file that a solution was written to."""

from pathlib import Path

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.vtk import vtu
from mixedfem.io.readers.vtk.xml_container import Container, whole_attribute
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located
from mixedfem.runtime.files import beside, read_bytes

SUFFIXES = (".vtu", ".pvtu")


def temperature(path: Path) -> Fields:
    """Read the temperature. Its `time` is the file's, or else that in the index of its series, or else None."""
    data = MeshData()
    values = [np.empty(0)]
    time = None
    unit = ""
    for piece_path in _pieces(path):
        raw = read_bytes(piece_path)
        with located(str(piece_path)):
            file = Container(raw)
            for piece in vtu.add_pieces(data, file):
                array = piece.find("PointData/DataArray[@Name='temperature']")
                if array is None:
                    raise InputError('it has no array "temperature" over its points')
                unit = array.get("Unit", "")
                values.append(file.array(array, "temperature", whole_attribute(piece, "NumberOfPoints")))
            if (stamp := file.root.find("UnstructuredGrid/FieldData/DataArray[@Name='TimeValue']")) is not None:
                time = float(file.array(stamp, "TimeValue", 1)[0])
    with located(str(path)):
        mesh, at_points = _welded(data, np.concatenate(values))

    def field(chunk: CellValues) -> Array:
        return chunk.quadrature.value_of(chunk.block.basis, at_points[chunk.block.nodes[chunk.rows]])

    time = _time_in_its_series(path) if time is None else time
    return Fields(
        mesh, {"temperature": NamedField(field, unit)}, np.zeros(mesh.n_cells, int), ("all",), None, True, time=time
    )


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
