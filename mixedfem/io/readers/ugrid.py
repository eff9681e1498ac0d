"""AFLR3's .ugrid: text, or binary in either byte order. Surface and volume IDs name boundaries and regions."""

import re
from itertools import product
from pathlib import Path

import numpy as np

from mixedfem.io.readers.mesh_data import MeshData, Numbering, joined, outlines
from mixedfem.io.readers.source import BinaryStream, LineRange, Stream, TextStream
from mixedfem.mesh.topology import grouped
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.files import as_text, read_bytes

_SOLIDS = ((0, 1, 2, 3), (1, 0, 3, 4, 2), (0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4, 5, 6, 7))
"""The columns that give VTK's order, for the tetrahedra, pyramids, prisms and hexahedra in turn."""

_FLAVOUR = re.compile(r"\.(l?)([br])([48])(l?)\.ugrid$", re.IGNORECASE)
"""The parts of a name that give the byte order, C or Fortran records, the size of a real, and that of an integer."""


def read(path: Path) -> MeshData:
    stream, whole, real = _opened(path)
    counts = stream.take(7, whole).tolist()
    n_nodes, n_triangles, n_quadrilaterals, *n_solids = counts
    if min(counts) < 0:
        raise stream.fault(f"the header has a negative count: {counts}")
    data = MeshData(stream.rows(n_nodes, 3, real))
    index = Numbering(1 + np.arange(n_nodes), "node", stream.fault)
    triangles = stream.rows(n_triangles, 3, whole)
    quadrilaterals = stream.rows(n_quadrilaterals, 4, whole)
    faces = index(joined(map(outlines, (triangles, quadrilaterals)), 4), stream.fault)
    for tag, chosen in grouped(stream.take(len(faces), whole)):
        data.faces[str(tag)].append(faces[chosen])
    first = 1
    for count, order in zip(n_solids, _SOLIDS, strict=True):
        nodes = index(stream.rows(count, len(order), whole), stream.fault)
        data.add_cells(nodes[:, order], first + np.arange(count))
        first += count
    if len(stream.peek(whole)) > sum(n_solids):  # optional: the count of boundary-layer cells, then volume IDs
        stream.one(whole)
        for tag, chosen in grouped(stream.take(sum(n_solids), whole)):
            data.regions[str(tag)].append(chosen)
    return data


def _opened(path: Path) -> tuple[Stream, str, str]:
    """Return the numbers, and the types of integers and reals. A binary file's name tells those, or else its size."""
    raw = read_bytes(path)
    if flavour := _FLAVOUR.search(path.name):
        little, kind, real, long = (part.lower() for part in flavour.groups())
        order = "<" if little else ">"
        raw = _without_markers(path, raw, order) if kind == "r" else raw
        return BinaryStream(path, raw, order), "i8" if long else "i4", f"f{real}"
    if b"\0" not in as_text(raw[:64]) and not raw.startswith(b"\0\0") and b"\0\0" not in raw[4:28]:
        return TextStream(LineRange(path, as_text(raw))), "i8", "f8"
    for order, whole, real in product("<>", (4, 8), (8, 4)):
        nodes, *elements = BinaryStream(path, raw, order).take(7, f"i{whole}").tolist()
        needed = 3 * real * nodes + whole * (7 + sum(n * w for n, w in zip(elements, (4, 5, 4, 5, 6, 8), strict=True)))
        if min(nodes, *elements) >= 0 and (len(raw) - needed) / whole in (0, 1, 1 + sum(elements[2:])):
            return BinaryStream(path, raw, order), f"i{whole}", f"f{real}"
    raise InputError(f"{path}: it is binary, but its size fits no layout; if it is whole, name it as in grid.lb8.ugrid")


def _without_markers(path: Path, raw: bytes, order: str) -> bytes:
    """Remove the lengths that Fortran writes before and after each record."""
    stream = BinaryStream(path, raw, order)
    records = []
    while len(stream.peek("u1")):
        length = stream.one("i4")
        start = stream.position
        stream.position = min(len(raw), start + abs(length))
        records.append(raw[start : stream.position])
        if abs(stream.one("i4")) != abs(length):
            raise stream.fault("the two ends of a Fortran record disagree: the file is corrupt, or is not of this kind")
    return b"".join(records)
