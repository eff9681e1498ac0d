"""Gmsh's .msh, versions 2, 4.0 and 4.1, as text or binary. Physical volumes are regions, and surfaces boundaries."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mixedfem.io.readers.mesh_data import SHAPE_WITH, MeshData, Numbering, in_vtk_order, joined
from mixedfem.io.readers.source import BinaryStream, LineRange, Stream, TextStream
from mixedfem.mesh.topology import grouped, renumber_rows
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, warn
from mixedfem.runtime.files import as_text, decoded, read_bytes

_NODES_BY_DIMENSION = (
    {15: 1},
    {1: 2, 8: 3},
    {2: 3, 3: 4, 9: 6, 10: 9, 16: 8},
    {4: 4, 5: 8, 6: 6, 7: 5, 11: 10, 12: 27, 13: 18, 14: 14, 17: 20, 18: 15, 19: 13},
)
_TYPES = {kind: (dimension, n) for dimension, kinds in enumerate(_NODES_BY_DIMENSION) for kind, n in kinds.items()}
_ENTITIES = ("point", "curve", "surface", "volume")
FURTHER_NODES = {
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
    "tetrahedron": "01 12 02 03 23 13",
}
_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)[ \t\r]*\n")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(rb'\s*(?:(\d)\s+)?-?(\d{1,15})\s+(?:"(.*)"[^"]*|([^"]+?))\s*')


def read(path: Path) -> MeshData:
    return _File(path).mesh_data()


class _File:
    def __init__(self, path: Path) -> None:
        raw = read_bytes(path)
        header = _HEADER.search(raw)
        self.binary = header is not None and header[2] == b"1"
        self.whole = LineRange(path, raw if self.binary else as_text(raw) + b"\n")
        header = _HEADER.search(self.whole.text)
        if header is None:
            raise self.whole.fault("there is no valid $MeshFormat section, so this is not a Gmsh mesh")
        self.old = header[1] in (b"2", b"2.0", b"2.1", b"2.2")
        self.is_4_0 = header[1] in (b"4", b"4.0")
        if not (self.old or self.is_4_0 or header[1] == b"4.1") or header[3] not in (b"4", b"8"):
            found = decoded(b" ".join(header.groups())[:40])
            raise self.whole.fault(f"the format {found} is not read: save as version 4.1 or 2.2", header.start(1))
        self.byte_order = ">" if self.whole.text.startswith(b"\0", header.end()) else "<"
        self.size = f"i{header[3].decode()}"

        self.names: dict[tuple[int, int], str] = {}
        self.groups: dict[tuple[int, int], list[int]] = {}
        self.nodes: list[tuple[Array, Array]] = []
        # By (dimension, nodes of an element): rows of its number, its nodes, its entity and its physical group.
        self.elements: defaultdict[tuple[int, int], list[Array]] = defaultdict(list)
        for name, start, end in self._sections():
            if name == "PhysicalNames":
                self._read_names(self._lines(start, end))
            elif name in ("Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements"):
                self._read_numbers(name, start, end)

    def _sections(self) -> Iterator[tuple[str, int, int]]:
        text = self.whole.text
        end = 0
        while opening := _SECTION.search(text, end):
            name = opening[1].decode()
            closing = text.find(b"$End" + opening[1], opening.end())
            if closing < 0:
                raise self._fault(f"${name} has no $End{name}: the file is cut short or corrupt", opening.start())
            yield name, opening.end(), closing
            end = closing + 1

    def _fault(self, message: str, offset: int | None = None) -> InputError:
        if self.binary or offset is None:
            return InputError(f"{self.whole.path}: {message}")
        return self.whole.fault(message, offset)

    def _lines(self, start: int, end: int) -> LineRange:
        return LineRange(self.whole.path, self.whole.text[start:end], 1 + self.whole.text.count(b"\n", 0, start))

    def _read_names(self, lines: LineRange) -> None:
        for line in list(lines.lines())[1:]:
            if not (match := _NAME.fullmatch(line.text)):
                raise line.fault('expected a dimension, a tag and a "name"')
            dimensions = [int(match[1])] if match[1] else [1, 2, 3]  # version 2.0 gives none
            for dimension in dimensions:
                self.names[dimension, int(match[2])] = decoded(match[3] or match[4] or match[2])

    def _read_numbers(self, section: str, start: int, end: int) -> None:
        text = self.whole.text
        count = 0
        if self.old:  # its count is text even in a binary file
            line_end = text.find(b"\n", start, end) + 1 or end
            count = TextStream(self._lines(start, line_end)).one("i8")
            start = line_end
        stream: Stream = (
            BinaryStream(self.whole.path, text, self.byte_order, start)
            if self.binary
            else TextStream(self._lines(start, end))
        )
        if section == "Nodes" and self.old:
            self._read_numbered_nodes(stream, count, 3)
        elif section == "Nodes":
            self._read_nodes(stream)
        elif section == "ParametricNodes":
            self._read_parametric_nodes(stream, count)
        elif section == "Elements" and self.old:
            self._read_old_elements(stream, count)
        elif section == "Elements":
            self._read_elements(stream)
        else:
            self._read_entities(stream, partitioned=section != "Entities")
        if self.binary:
            ends_elsewhere = stream.position > end or bool(text[stream.position : end].strip())
        else:
            ends_elsewhere = len(stream.peek("f8")) > 0
        if ends_elsewhere:
            raise stream.fault(f"${section} does not end where its counts say that it should")

    def _count(self, stream: Stream) -> int:
        """Read a count of items that each take at least one number."""
        count = stream.one(self.size)
        if not 0 <= count <= len(stream.peek("i4")):
            raise stream.fault(f"the count {count} is more than the file can hold: it is cut short or corrupt")
        return count

    def _read_entities(self, stream: Stream, *, partitioned: bool) -> None:
        if partitioned:
            stream.one(self.size)
            ghosts = stream.rows(self._count(stream), 2, "i4")[:, 0]
            self.groups |= {(3, int(ghost)): [] for ghost in ghosts}
        for dimension, count in enumerate([self._count(stream) for _ in range(4)]):
            for _ in range(count):
                tag = stream.one("i4")
                parent_dimension = dimension
                if partitioned:
                    parent_dimension = int(stream.take(2, "i4")[0])
                    stream.take(self._count(stream), "i4")
                stream.take(6 if dimension or self.is_4_0 else 3, "f8")
                groups = np.abs(stream.take(self._count(stream), "i4")).tolist()
                # A cut between partitions inherits the groups of the volume that it cuts.
                self.groups[dimension, tag] = groups if parent_dimension == dimension else []
                if dimension:
                    stream.take(self._count(stream), "i4")

    def _blocks(self, stream: Stream) -> Iterator[tuple[int, int, int, int]]:
        """Yield the header of each block of nodes or elements: its dimension, its entity, its kind and its count."""
        n_blocks = self._count(stream)
        stream.take(1 if self.is_4_0 else 3, self.size)
        for _ in range(n_blocks):
            first, second, kind = stream.take(3, "i4").tolist()
            dimension, entity = (second, first) if self.is_4_0 else (first, second)
            yield dimension, entity, kind, self._count(stream)

    def _read_nodes(self, stream: Stream) -> None:
        for dimension, _, parametric, count in self._blocks(stream):
            if dimension not in range(4):
                raise stream.fault(f"a block of nodes has the dimension {dimension}")
            width = 3 + dimension if parametric else 3
            if self.is_4_0:
                self._read_numbered_nodes(stream, count, width)
            else:
                self.nodes.append((stream.take(count, self.size), stream.rows(count, width, "f8")[:, :3]))

    def _read_elements(self, stream: Stream) -> None:
        for _, entity, kind, count in self._blocks(stream):
            dimension, n = _type(kind, stream)
            rows = stream.rows(count, 1 + n, "i4" if self.is_4_0 else self.size)
            for group in self.groups.get((dimension, entity)) or [0]:
                self.elements[dimension, n].append(np.hstack([rows, np.broadcast_to([entity, group], (count, 2))]))

    def _read_numbered_nodes(self, stream: Stream, count: int, width: int) -> None:
        """Read rows of a node's number and `width` reals, of which the first three are its coordinates."""
        if isinstance(stream, TextStream):
            stream.require_whole(stream.peek("f8")[: count * (1 + width) : 1 + width], stride=1 + width)
            rows = stream.rows(count, 1 + width, "f8")
            self.nodes.append((rows[:, 0].astype(np.int64), rows[:, 1:4]))
        else:
            words = stream.rows(count, 1 + 2 * width, "i4")
            self.nodes.append((words[:, 0], words[:, 1:7].astype(f"{self.byte_order}i4").view(f"{self.byte_order}f8")))

    def _read_parametric_nodes(self, stream: Stream, count: int) -> None:
        """Read rows of a number, three coordinates, a dimension, an entity, and u on a curve or u, v on a surface."""
        tags = []
        points = []
        for _ in range(count):
            tags.append(stream.one("i4"))
            points.append(stream.take(3, "f8"))
            dimension = int(stream.take(2, "i4")[0])
            stream.take(dimension if dimension in (1, 2) else 0, "f8")
        self.nodes.append((np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))))

    def _read_old_elements(self, stream: Stream, count: int) -> None:
        """Read text rows (number, type, n tags, tags, nodes), or binary rows under a header (type, rows, n tags)."""
        while count > 0:
            start = stream.position
            header = stream.take(3, "i4").tolist()
            kind, n_rows, n_tags = header if self.binary else (header[1], 1, header[2])
            dimension, n = _type(kind, stream)
            if n_tags < 0 or n_rows < 1:
                raise stream.fault("an element's header is corrupt")
            width = 1 + n_tags + n if self.binary else n_tags + n
            if n_rows == 1:  # then take the whole run of like rows at once
                stream.position = start
                width = 3 + width
                n_rows = _run(stream.peek("i4"), width, (0, 1, 2) if self.binary else (1, 2), count)
            rows = stream.rows(n_rows, width, "i4")
            numbers = rows[:, [width - n - n_tags - 1 if self.binary else 0]]
            rows = rows[:, width - n - n_tags :]
            tags = np.pad(np.abs(rows[:, : min(n_tags, 2)]), ((0, 0), (0, max(0, 2 - n_tags))))
            self.elements[dimension, n].append(np.hstack([numbers, rows[:, n_tags:], tags[:, ::-1]]))
            count -= n_rows

    def mesh_data(self) -> MeshData:
        """Make the mesh, and release the rows that were read."""
        data = MeshData(np.vstack([np.empty((0, 3)), *(points for _, points in self.nodes)]))
        index = Numbering(joined(tags for tags, _ in self.nodes), "node", self._fault)
        has_solids = any(dimension == 3 for dimension, _ in self.elements)
        lowest = 2 if has_solids else 1
        elements = {key: np.vstack(self.elements.pop(key)) for key in list(self.elements) if key[0] >= lowest}
        by_entity = not any(rows[:, -1].any() for rows in elements.values())
        if by_entity and any(dimension >= lowest for dimension, _ in self.names):
            warn("the physical groups are empty, as Mesh.SaveAll leaves them in version 2.2: save as version 4.1")
        for (dimension, _), rows in elements.items():
            nodes = index(rows[:, 1:-2], self._fault)
            if dimension == 3:
                named = data.regions
                members = _add_once(data, nodes, rows[:, 0], rows[:, -1])
            else:
                named, members = data.add(dimension, nodes, rows[:, 0].copy())
            for tag, chosen in grouped(rows[:, -2 if by_entity else -1]):
                name = f"{_ENTITIES[dimension]} {tag}" if by_entity else self.names.get((dimension, tag), str(tag))
                if tag:
                    named[name].append(members[chosen])
        return data


def _type(kind: int, stream: Stream) -> tuple[int, int]:
    if kind not in _TYPES:
        raise stream.fault(f"elements of type {kind} are not read: only those of first and second order are")
    return _TYPES[kind]


def _run(values: Array, width: int, columns: Sequence[int], most: int) -> int:
    """Count the leading rows that agree in these columns, at a cost proportional to that count."""
    most = min(most, len(values) // width)
    n = 1
    while n < most:
        ahead = values[n * width : min(most, 8 * n) * width].reshape(-1, width)
        differs = (ahead[:, columns] != values[list(columns)]).any(axis=1)
        if differs.any():
            return n + int(differs.argmax())
        n += len(ahead)
    return n


def _add_once(data: MeshData, nodes: Array, labels: Array, groups: Array) -> Array:
    """Add cells, and return the cell number of each row. A cell in two groups has a row for each."""
    shape = SHAPE_WITH[nodes.shape[1]]
    nodes = in_vtk_order(nodes, FURTHER_NODES)
    if (groups == groups[:1]).all():
        return data.add_cells(nodes, labels)
    _, first, which = np.unique(
        renumber_rows(nodes[:, : len(shape.corners)])[0], return_index=True, return_inverse=True
    )
    kept = np.sort(first)
    return np.asarray(data.add_cells(nodes[kept], labels[kept])[np.searchsorted(kept, first)][which])
