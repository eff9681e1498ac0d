"""VTK's legacy format for unstructured grids, as text or binary, in versions up to 5.1."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mixedfem.io.readers import tags
from mixedfem.io.readers.mesh_data import MeshData
from mixedfem.io.readers.source import BinaryStream, LineRange, TextStream
from mixedfem.io.readers.vtk.grid import Grid, add_grid
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import WEDGE
from mixedfem.runtime.errors import InputError, located
from mixedfem.runtime.files import as_text, decoded, read_bytes

_HEADER = re.compile(rb"\s*# *vtk DataFile Version +(\d+)[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s", re.IGNORECASE)
_LINE = re.compile(rb"\s*(\S[^\n]*)\n?")
_END_OF_NUMBERS = re.compile(rb"^[ \t]*(?!(?:nan|inf)\b)[^-+.\d\s]", re.IGNORECASE | re.MULTILINE)
_NOT_FINITE = re.compile(rb"-?(nan|inf)\S*", re.IGNORECASE)
_SIZES = {"char": 1, "short": 2, "int": 4, "long": 8}
_KINDS = {"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8", "vtkidtype": "i4", "bit": "u1"}
_KINDS |= {
    f"{sign}{name}": f"{kind}{size}"
    for name, size in _SIZES.items()
    for sign, kind in (("", "i"), ("signed_", "i"), ("unsigned_", "u"))
}
_KINDS |= {f"vtktype{name}{8 * size}": f"{name[0]}{size}" for name in ("int", "uint") for size in _SIZES.values()}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


def read(path: Path) -> MeshData:
    file = _File(path)
    try:
        while words := file.words():
            file.add(words[0].upper(), words[1:])
    except InputError:
        raise
    except (ValueError, IndexError, KeyError):
        raise file.fault("this heading is corrupt, or is of a kind that is not read") from None
    data = MeshData()
    with located(str(path)):
        add_grid(data, file.grid(), tags.names(file.arrays["DATASET"]))
        data.either_way_up([WEDGE])
    return data


class _File:
    def __init__(self, path: Path) -> None:
        raw = read_bytes(path)
        header = _HEADER.match(raw)
        self._is_binary = header is not None and header[2].upper() == b"BINARY"
        self._whole = LineRange(path, raw if self._is_binary else as_text(raw))
        header = _HEADER.match(self._whole.text)
        if header is None:
            raise self._whole.fault('it does not start with "# vtk DataFile Version", a title, and ASCII or BINARY')
        self._has_offsets = int(header[1]) >= 5
        self._position = header.end()
        self._heading = b""
        self._parts: dict[str, Array] = {}
        self.arrays: dict[str, dict[str, Array]] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self._owner = "DATASET"
        self._count = 0
        self._components = 0
        self._is_in_a_field = False

    def fault(self, message: str) -> InputError:
        return InputError(f"{self._whole.path}, at {decoded(self._heading[:60]).strip()!r}: {message}")

    def words(self) -> list[str]:
        """Return the words of the next line that is not blank, and is no part of an array's METADATA."""
        text = self._whole.text
        line = _LINE.match(text, self._position)
        if line is None:
            return []
        self._position = line.end()
        if line[1].strip() == b"METADATA":
            if names := re.compile(rb"COMPONENT_NAMES\s*?\n").match(text, self._position):
                self._position = names.end()
                self._skip_lines(self._components)  # a name may be blank
            blank = re.compile(rb"\n[ \t\r]*\n|\Z").search(text, self._position - 1)
            self._position = blank.end() if blank else len(text)
            return self.words()
        self._heading = line[1]
        return decoded(line[1]).split()

    def add(self, keyword: str, words: list[str]) -> None:
        self._is_in_a_field = keyword == "FIELD"
        if keyword == "DATASET":
            if words[0].upper() != "UNSTRUCTURED_GRID":
                raise self.fault("only an unstructured grid is read. In ParaView, Append Datasets makes one")
        elif keyword == "POINTS":
            self._parts[keyword] = self._array(int(words[0]), 3, words[1]).reshape(-1, 3)
        elif keyword == "CELLS" and self._has_offsets:
            self._parts["ends"] = self._numbers(int(words[0]), self.words()[1])[1:]
            self._parts[keyword] = self._numbers(int(words[1]), self.words()[1])
        elif keyword == "CELLS":
            self._unpack_cells(int(words[0]), self._numbers(int(words[1]), "int"))
        elif keyword == "CELL_TYPES":
            self._parts[keyword] = self._numbers(int(words[0]), "int")
        elif keyword in self.arrays:
            self._owner = keyword
            self._count = int(words[0])
        else:
            self._add_arrays(keyword, words)

    def _add_arrays(self, keyword: str, words: list[str]) -> None:
        arrays = self.arrays[self._owner]
        if keyword == "FIELD":
            for _ in range(int(words[1])):
                if (heading := self.words()) != ["NULL_ARRAY"]:
                    name, components, tuples, kind = heading
                    arrays[unquote(name)] = self._array(int(tuples), int(components), kind)
        elif keyword == "SCALARS":
            table = re.compile(rb"\s*LOOKUP_TABLE[^\n]*\n", re.IGNORECASE).match(self._whole.text, self._position)
            self._position = table.end() if table else self._position
            arrays[unquote(words[0])] = self._array(self._count, int([*words, "1"][2]), words[1])
        elif keyword == "COLOR_SCALARS":  # VTK writes every array of unsigned bytes so, and as text divides it by 255
            values = self._array(self._count, int(words[1]), "unsigned_char" if self._is_binary else "float")
            arrays[unquote(words[0])] = values if self._is_binary else np.rint(255 * values).astype(np.int64)
        elif keyword == "LOOKUP_TABLE":
            self._array(int(words[1]), 4, "unsigned_char" if self._is_binary else "float")
        elif keyword == "TEXTURE_COORDINATES":
            self._array(self._count, int(words[1]), words[2])
        else:
            self._array(self._count, _COMPONENTS[keyword], words[1])

    def _array(self, tuples: int, components: int, kind: str) -> Array:
        """Read the values of an array. Strings are passed over, and give an empty one."""
        self._components = components
        count = tuples * components
        if kind.lower() == "bit" and self._is_binary:
            return np.unpackbits(self._numbers((count + 7) // 8, "unsigned_char").astype(np.uint8))[:count]
        if kind.lower() not in ("string", "utf8_string", "variant"):
            return self._numbers(count, kind)
        if self._is_binary and kind.lower() != "variant":
            self._skip_binary_strings(count)
        else:
            self._skip_lines(count)
        return np.empty(0)

    def _skip_lines(self, count: int) -> None:
        for _ in range(count):
            self._position = self._whole.text.index(b"\n", self._position) + 1

    def _skip_binary_strings(self, count: int) -> None:
        """Skip strings, each of which follows its length. The first two bits of a length give its own size."""
        text = self._whole.text
        for _ in range(count):
            size = 8 >> (text[self._position] >> 6)
            length = int.from_bytes(text[self._position : self._position + size]) % (1 << (8 * size - 2))
            self._position += size + length

    def _numbers(self, count: int, kind_name: str) -> Array:
        kind = _KINDS[kind_name.lower()]
        text = self._whole.text
        if self._is_binary:
            stream = BinaryStream(self._whole.path, text, ">", self._position)
            values = stream.take(count, kind)
            self._position = stream.position
            return values
        following = _END_OF_NUMBERS.search(text, self._position)
        end = following.start() if following else len(text)
        # The name of the next array may look like a number, so the count decides where this one ends.
        is_blank = np.frombuffer(b" " + text[self._position : end], dtype=np.uint8) <= ord(" ")
        starts = np.flatnonzero(is_blank[:-1] & ~is_blank[1:])
        if 0 <= count < len(starts) and self._is_in_a_field:
            end = self._position + int(starts[count])
        numbers = text[self._position : end]
        if self._owner != "DATASET":  # a field may have gaps, and is no part of the mesh
            numbers = _NOT_FINITE.sub(b"0.5", numbers)
        words = TextStream(LineRange(self._whole.path, numbers, 1 + text.count(b"\n", 0, self._position)))
        if len(words.values) != count:
            raise self.fault(f"{count} numbers are called for and {len(words.values)} follow")
        self._position = end
        return words.take(count, kind)

    def _unpack_cells(self, n_cells: int, packed: Array) -> None:
        """Unpack cells that are each given by their number of nodes, followed by those nodes."""
        numbers = packed.tolist()
        starts = [0]
        for _ in range(min(n_cells, len(numbers))):
            starts.append(starts[-1] + 1 + abs(numbers[starts[-1]]))
        if starts.pop() != len(numbers) or len(starts) != n_cells:
            raise self.fault("the cells do not end where their counts say that they should")
        self._parts["ends"] = np.cumsum(packed[starts])
        self._parts["CELLS"] = np.delete(packed, starts)

    def grid(self) -> Grid:
        for keyword in ("POINTS", "CELLS", "CELL_TYPES"):
            if keyword not in self._parts:
                raise InputError(f"it has no {keyword}: is the file cut short?")
        points, nodes, ends, types = (self._parts[key] for key in ("POINTS", "CELLS", "ends", "CELL_TYPES"))
        if len(ends) != len(types):
            raise InputError(f"it has {len(ends)} CELLS and {len(types)} CELL_TYPES")
        arrays = {name: array for name, array in self.arrays["CELL_DATA"].items() if len(array) == len(types)}
        return Grid(points, nodes, ends, types, arrays, has_old_lagrange_order=not self._has_offsets)
