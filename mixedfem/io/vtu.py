"""VTK's XML files, for ParaView: one state (.vtu, or .pvtu with a piece for each rank), and a time series (.pvd)."""

import base64
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io import lagrange_cells
from mixedfem.io.atomic import replacing
from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import distinct, face_codes, faces_coded
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import in_parallel, split

CELL_TYPES = {4: 10, 5: 14, 6: 73, 8: 12, 10: 24, 13: 27, 15: 26, 18: 73, 20: 25, 27: 29}
"""VTK's number for the solid cell with so many nodes. It has no pyramid with 14, so that one loses its last.

Wedges are written as Lagrange wedges. VTK 9.7 turned its other wedges inside out, so that no order of their nodes
gives the right volume both before that version and after it.
"""

REGION = "region "
BOUNDARY = "boundary "
NODES = "nodes "
"""The names of a mesh's arrays begin with one of these three prefixes."""
SWEEP = "sweep of a section"

_FACE_TYPES = {3: 5, 4: 9}
_ONE = ' NumberOfTuples="1"'
_BLOCK = 2**20
"""The bytes that are compressed together, by one thread."""
_TRIAL = 2**15
"""The bytes at the start of a block that tell whether it is worth compressing."""
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}


def attribute(text: str) -> str:
    return quoteattr(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "?", text))


def opening(kind: str, more: str = "") -> str:
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian"{more}>\n'


def _heading(name: str, kind: str, components: Sequence[str] = ()) -> str:
    count = f' NumberOfComponents="{len(components)}"' if components else ""
    names = "".join(f' ComponentName{i}="{component}"' for i, component in enumerate(components))
    return f'DataArray type="{_TYPE_NAMES[kind]}" Name={attribute(name)}{count}{names}'


def _array(name: str, values: Array, kind: str = "f8", components: Sequence[str] = (), more: str = "") -> bytes:
    raw = memoryview(np.ascontiguousarray(values, dtype=f"<{kind}").tobytes())
    blocks = [raw[first : first + _BLOCK] for first in range(0, len(raw) or 1, _BLOCK)]
    by_thread = in_parallel(lambda share: list(map(_compressed, blocks[share])), split(len(blocks)))
    packed = list(chain.from_iterable(by_thread))
    header = np.array([len(blocks), len(blocks[0]), len(blocks[-1]), *map(len, packed)], dtype="<u8").tobytes()
    tag = f'<{_heading(name, kind, components)}{more} format="binary">'
    return tag.encode() + base64.b64encode(header) + base64.b64encode(b"".join(packed)) + b"</DataArray>\n"


def _compressed(block: memoryview) -> bytes:
    """Compress a block, or store it if its start hardly shrinks.

    Most fields do not, and are the slowest to compress.
    """
    trial = block[:_TRIAL]
    return zlib.compress(block, 1 if len(zlib.compress(trial, 1)) < 0.9 * len(trial) else 0)


def actual(path: Path, mesh: Mesh) -> Path:
    """Return the path that is written when one is asked for: a .pvtu in place of a .vtu under MPI."""
    return path.with_suffix(".pvtu") if mesh.comm.size > 1 and path.suffix.lower() == ".vtu" else path


def write(path: Path, fields: Fields) -> None:
    comm = fields.mesh.comm
    path = actual(path, fields.mesh)
    if path.suffix.lower() == ".vtu":
        with replacing(path) as file:
            _write_piece(file, fields)
        return
    pieces = [f"{path.stem}_pieces/rank_{rank:05}.vtu" for rank in range(comm.size)]
    arrays = "".join(f"<P{_heading(name, 'f8', field.components)}/>\n" for name, field in fields.named.items())
    sources = "".join(f"<Piece Source={attribute(piece)}/>\n" for piece in pieces)
    index = (
        f'{opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
        f"<PPoints>\n<P{_heading('points', 'f8', 'xyz')}/>\n</PPoints>\n<PPointData>\n{arrays}</PPointData>\n"
        f"<PCellData>\n<P{_heading('region', 'i4')}/>\n</PCellData>\n{sources}</PUnstructuredGrid>\n</VTKFile>\n"
    )
    with comm.synchronised("writing pieces"), ExitStack() as files:
        if not comm.rank:
            file = files.enter_context(replacing(path))
            file.write(index.encode(errors="replace"))
            file.flush()
        file = files.enter_context(replacing(path.parent / pieces[comm.rank]))
        _write_piece(file, fields)
        file.flush()
        comm.allgather(None)  # no old file is replaced unless every rank has written its new one


class Cells(NamedTuple):
    connectivity: Array
    widths: Array
    types: Array

    @classmethod
    def of(cls, solids: Mapping[Block, Array], faces: Iterable[Array] = (), *, for_a_file: bool = True) -> "Cells":
        """Pack the nodes of each block in VTK's form."""
        blocks = []
        types = []
        for block, nodes in solids.items():
            shape, degree = lagrange_cells.WITH_NODES.get(nodes.shape[1], (None, 0))
            if shape is block.shape:
                blocks.append(nodes[:, lagrange_cells.vtk_order(shape, degree, before_version_9=for_a_file)])
                types.append(lagrange_cells.VTK_TYPES[shape])
            else:
                blocks.append(nodes[:, :13] if nodes.shape[1] == 14 else nodes)
                types.append(CELL_TYPES[blocks[-1].shape[1]])
        for nodes in faces:
            blocks.append(nodes)
            types.append(_FACE_TYPES[nodes.shape[1]])
        counts = [len(nodes) for nodes in blocks]
        widths = np.repeat([nodes.shape[1] for nodes in blocks], counts)
        return cls(np.concatenate(blocks, axis=None), widths, np.repeat(types, counts))


def _write_piece(file: BinaryIO, fields: Fields) -> None:
    """Write a grid with fields. Each cell's `region` is its material's number, which the field data names."""

    def at_nodes() -> Iterator[bytes]:
        for name, field in fields.named.items():
            unit = f" Unit={attribute(field.unit)}" if field.unit else ""
            yield _array(name, fields.at_nodes(field.quantity), components=field.components, more=unit)

    about = [] if fields.time is None else [_array("TimeValue", np.array([fields.time]), more=_ONE)]
    about += _about(fields.mesh, fields.material_names)
    cells = Cells.of(fields.nodes.dofmap.dofs)
    _write_grid(file, fields.points, cells, about, at_nodes(), [_array("region", fields.material_ids, "i4")])


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Write a mesh, with the faces of its boundaries after the cells. Names may overlap, so each has a mask."""
    codes = distinct(np.concatenate([np.empty(0, dtype=int), *map(face_codes, mesh.boundaries.values())]))
    vertices = mesh.topology.face_vertices(faces_coded(codes))
    is_triangle = vertices[:, 3] < 0
    codes = np.concatenate([codes[is_triangle], codes[~is_triangle]])
    cells = Cells.of({block: block.nodes for block in mesh.blocks}, [vertices[is_triangle, :3], vertices[~is_triangle]])
    numbers = np.arange(len(cells.types))
    masks = {REGION + name: np.isin(numbers, members) for name, members in mesh.regions.items()}
    for name, faces in mesh.boundaries.items():
        if name not in mesh.node_sets:
            masks[BOUNDARY + name] = np.append(np.zeros(mesh.n_cells, dtype=bool), np.isin(codes, face_codes(faces)))
    of_cells = (_array(name, mask, "u1") for name, mask in masks.items())
    nodes = np.arange(len(mesh.points))
    of_points = (_array(NODES + name, np.isin(nodes, members), "u1") for name, members in mesh.node_sets.items())
    with replacing(path) as file:
        _write_grid(file, mesh.points, cells, _about(mesh, ()), of_points, of_cells)


def _about(mesh: Mesh, materials: Sequence[str]) -> list[bytes]:
    arrays = [_array(REGION + name, np.array([number]), "i4", more=_ONE) for number, name in enumerate(materials)]
    if mesh.sweep is not None:
        arrays.append(_array(SWEEP, mesh.sweep.as_numbers(), more=' NumberOfTuples="5"'))
    return arrays


def _write_grid(
    file: BinaryIO,
    points: Array,
    cells: Cells,
    about: Iterable[bytes],
    of_points: Iterable[bytes],
    of_cells: Iterable[bytes],
) -> None:
    file.write(opening("UnstructuredGrid", ' header_type="UInt64" compressor="vtkZLibDataCompressor"').encode())
    file.writelines([b"<UnstructuredGrid>\n<FieldData>\n", *about, b"</FieldData>\n"])
    file.write(f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells.types)}">\n'.encode())
    file.write(b"<Points>\n" + _array("points", points, components="xyz") + b"</Points>\n<Cells>\n")
    file.write(_array("connectivity", cells.connectivity, "i8"))
    file.write(_array("offsets", np.cumsum(cells.widths), "i8") + _array("types", cells.types, "u1"))
    file.writelines(chain([b"</Cells>\n<PointData>\n"], of_points, [b"</PointData>\n<CellData>\n"], of_cells))
    file.write(b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
