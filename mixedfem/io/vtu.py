"""VTK's XML files, for ParaView: one state (.vtu, or .pvtu with a piece for each rank), and a time series (.pvd)."""

import base64
import re
import shutil
import zlib
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from mixedfem.errors import unknown
from mixedfem.fem.fields import Fields
from mixedfem.io.atomic import replacing, require_writable, write_text
from mixedfem.machine import in_parallel, split
from mixedfem.mesh.mesh import Mesh
from mixedfem.tensors import Array

CELL_TYPES = {4: 10, 5: 14, 6: 73, 8: 12, 10: 24, 13: 27, 18: 73, 27: 29}
"""VTK's number for the solid cell with so many nodes. It has no pyramid with 14, so that one loses its last.

Wedges are written as Lagrange wedges. VTK 9.7 turned its other wedges inside out, so that no order of their nodes
gives the right volume both before that version and after it.
"""

_BLOCK = 2**20
"""Bytes that are compressed together."""
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}


def _attribute(text: str) -> str:
    return quoteattr(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "?", text))


def _opening(kind: str, more: str = "") -> str:
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian"{more}>\n'


def _heading(name: str, kind: str, components: Sequence[str] = ()) -> str:
    count = f' NumberOfComponents="{len(components)}"' if components else ""
    names = "".join(f' ComponentName{i}="{component}"' for i, component in enumerate(components))
    return f'DataArray type="{_TYPE_NAMES[kind]}" Name={_attribute(name)}{count}{names}'


def _array(name: str, values: Array, kind: str = "f8", components: Sequence[str] = (), more: str = "") -> bytes:
    raw = np.ascontiguousarray(values, dtype=f"<{kind}").tobytes()
    blocks = [raw[first : first + _BLOCK] for first in range(0, len(raw) or 1, _BLOCK)]
    by_thread = in_parallel(lambda share: [zlib.compress(block, 1) for block in blocks[share]], split(len(blocks)))
    packed = list(chain.from_iterable(by_thread))
    header = np.array([len(blocks), len(blocks[0]), len(blocks[-1]), *map(len, packed)], dtype="<u8").tobytes()
    tag = f'<{_heading(name, kind, components)}{more} format="binary">'
    return tag.encode() + base64.b64encode(header) + base64.b64encode(b"".join(packed)) + b"</DataArray>\n"


def actual(path: Path, mesh: Mesh) -> Path:
    """What is written when a file is asked for."""
    return path.with_suffix(".pvtu") if mesh.communicator.size > 1 and path.suffix.lower() == ".vtu" else path


def write(path: Path, fields: Fields) -> None:
    communicator = fields.mesh.communicator
    path = actual(path, fields.mesh)
    if path.suffix.lower() == ".vtu":
        _write_piece(path, fields)
        return
    pieces = [f"{path.stem}_pieces/rank_{rank:05}.vtu" for rank in range(communicator.size)]
    _write_piece(path.parent / pieces[communicator.rank], fields)
    arrays = "".join(f"<P{_heading(name, 'f8', field.components)}/>\n" for name, field in fields.named.items())
    sources = "".join(f"<Piece Source={_attribute(piece)}/>\n" for piece in pieces)
    index = (
        f'{_opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
        f"<PPoints>\n<P{_heading('points', 'f8', 'xyz')}/>\n</PPoints>\n<PPointData>\n{arrays}</PPointData>\n"
        f"<PCellData>\n<P{_heading('region', 'i4')}/>\n</PCellData>\n{sources}</PUnstructuredGrid>\n</VTKFile>\n"
    )
    communicator.once(lambda: write_text(path, index))


def _write_piece(path: Path, fields: Fields) -> None:
    """Each cell's `region` is the number of its material; the field data gives the number of each name."""
    cells = [nodes[:, :13] if nodes.shape[1] == 14 else nodes for nodes in fields.nodes.dofmap.dofs.values()]
    widths = np.concatenate([np.full(len(nodes), nodes.shape[1]) for nodes in cells])
    types = np.concatenate([np.full(len(nodes), CELL_TYPES[nodes.shape[1]]) for nodes in cells])
    with replacing(path) as file:
        file.write(_opening("UnstructuredGrid", ' header_type="UInt64" compressor="vtkZLibDataCompressor"').encode())
        file.write(b"<UnstructuredGrid>\n<FieldData>\n")
        if fields.time is not None:
            file.write(_array("TimeValue", np.array([fields.time]), more=' NumberOfTuples="1"'))
        for number, name in enumerate(fields.part_names):
            file.write(_array(f"region {name}", np.array([number]), "i4", more=' NumberOfTuples="1"'))
        file.write(
            f'</FieldData>\n<Piece NumberOfPoints="{len(fields.points)}" NumberOfCells="{len(types)}">\n'.encode()
        )
        file.write(b"<Points>\n" + _array("points", fields.points, components="xyz") + b"</Points>\n<Cells>\n")
        file.write(_array("connectivity", np.concatenate([nodes.ravel() for nodes in cells]), "i8"))
        file.write(_array("offsets", np.cumsum(widths), "i8") + _array("types", types, "u1"))
        file.write(b"</Cells>\n<PointData>\n")
        for name, field in fields.named.items():
            unit = f" Unit={_attribute(field.unit)}" if field.unit else ""
            file.write(_array(name, fields.at_nodes(field.quantity), components=field.components, more=unit))
        file.write(b"</PointData>\n<CellData>\n" + _array("region", fields.parts, "i4") + b"</CellData>\n")
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


class Series:
    """NAME.pvd, with its steps in the folder NAME_steps. The index is whole and true after every step."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() != ".pvd":
            raise unknown("time series format", path.suffix, [".pvd"])
        require_writable(path.parent)
        self._path = path
        self._folder = path.with_name(f"{path.stem}_steps")
        self._steps: dict[float, Path] = {}

    def go_on_from(self, start: float) -> None:
        """Keep the steps before this time, of a series that is there already."""
        if self._path.is_file():
            for time, name in re.findall(
                r'timestep="([-+.e\d]+)" file=".*/(step_\d+\.p?vtu)"', self._path.read_text("utf-8")
            ):
                if float(time) < start and name.startswith(f"step_{len(self._steps):05}."):
                    self._steps[float(time)] = self._folder / name

    def add(self, time: float, fields: Fields) -> None:
        step = actual(self._folder / f"step_{len(self._steps):05}.vtu", fields.mesh)
        write(step, fields)
        self._steps[time] = step
        entries = "".join(
            f'<DataSet timestep="{time!r}" file={_attribute(f"{self._folder.name}/{step.name}")}/>\n'
            for time, step in self._steps.items()
        )
        index = f"{_opening('Collection')}<Collection>\n{entries}</Collection>\n</VTKFile>\n"
        fields.mesh.communicator.once(lambda: write_text(self._path, index))

    def finish(self, time: float, fields: Fields) -> None:
        """The last state is always written, and the further steps of an earlier, longer run are removed."""
        if time not in self._steps:
            self.add(time, fields)
        fields.mesh.communicator.once(self._tidy)

    def _tidy(self) -> None:
        for step in self._folder.iterdir():
            number = re.fullmatch(r"step_(\d+)(\.p?vtu|_pieces)", step.name)
            if number and int(number[1]) >= len(self._steps):
                if step.is_dir():
                    shutil.rmtree(step)
                else:
                    step.unlink()
