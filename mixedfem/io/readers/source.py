"""The lines of a mesh file, and the one place where their numbers are parsed."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, warn
from mixedfem.runtime.files import as_text, beside, decoded, read_bytes

MAX_INCLUDE_DEPTH = 16
"""The deepest nesting of included files, which stops a file that includes itself."""
MAX_INCLUDES = 1000
"""The most included files, which stops files that include each other many times over."""

_SEPARATORS = bytes.maketrans(b",dD", b" ee")
_SHORT_EXPONENT = re.compile(rb"(?<=[\d.])(?=[-+]\d)")
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class LineRange:
    """Some lines of a text file, with the file and the line at which they start."""

    path: Path
    text: bytes
    first_line: int = 1

    def fault(self, message: str, offset: int = 0) -> InputError:
        """Return the error for something at an offset in the text."""
        line = self.first_line + self.text.count(b"\n", 0, offset)
        return InputError(f"{self.path}, line {line}: {message}")

    def warn(self, message: str, offset: int = 0) -> None:
        warn(str(self.fault(message, offset)))

    def lines(self) -> Iterator["LineRange"]:
        """Yield the lines that are not blank."""
        lines = enumerate(self.text.split(b"\n"), self.first_line)
        return (LineRange(self.path, line, number) for number, line in lines if line.strip())

    def split(self, pattern: re.Pattern[bytes]) -> Iterator[tuple["LineRange", "LineRange | None"]]:
        """Yield the text before each match with that match, and at last the rest of the text with None."""
        start = 0
        line = self.first_line
        for match in pattern.finditer(self.text):
            before = LineRange(self.path, self.text[start : match.start()], line)
            line += before.text.count(b"\n")
            yield before, LineRange(self.path, match[0], line)
            start = match.end()
            line += match[0].count(b"\n")
        yield LineRange(self.path, self.text[start:], line), None


def with_includes(path: Path, directive: re.Pattern[bytes], comment: re.Pattern[bytes]) -> Iterator[LineRange]:
    """Yield the text without comments, and with each directive replaced by the file that its group `file` names."""
    included = 0

    def expanded(file: Path, depth: int) -> Iterator[LineRange]:
        nonlocal included
        text = as_text(read_bytes(file)).replace("\N{NO-BREAK SPACE}".encode(), b" ")
        for before, found in LineRange(file, comment.sub(b"", text)).split(directive):
            yield before
            if found is not None and (match := directive.match(found.text)):
                included += 1
                if depth == MAX_INCLUDE_DEPTH:
                    raise found.fault(f"includes are nested more than {depth} deep; does a file include itself?")
                if included > MAX_INCLUDES:
                    raise found.fault(f"more than {MAX_INCLUDES} files are included")
                name = re.sub(r"\s*\n\s*", "", match["file"].decode()).strip().strip("\"'")
                inner = beside(file, name) if beside(file, name).is_file() else beside(path, name)
                if not inner.is_file():
                    raise found.fault(f"there is no file {name!r} to include")
                yield from expanded(inner, depth + 1)

    return expanded(path, 0)


class Stream:
    """Numbers that are read in order. `kind` is a NumPy type without its byte order, such as "i4" or "f8"."""

    position = 0

    def peek(self, kind: str) -> Array:
        """Return all the remaining numbers, unchecked."""
        raise NotImplementedError

    def fault(self, message: str) -> InputError:
        raise NotImplementedError

    def _advance(self, values: Array, kind: str) -> None:
        raise NotImplementedError

    def take(self, n: int, kind: str) -> Array:
        """Read n numbers. A count from a header is thereby checked against the file, before memory is spent on it."""
        rest = self.peek(kind)
        if not 0 <= n <= len(rest):
            raise self.fault(
                f"{n} more numbers are called for and {len(rest)} follow: the file is cut short or corrupt"
            )
        self._advance(rest[:n], kind)
        return rest[:n].astype(float if kind[0] == "f" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rows(self, n: int, width: int, kind: str) -> Array:
        return self.take(n * width, kind).reshape(n, width)


def not_whole(values: Array) -> Array:
    """Return the positions of the values that are not integers, or are too large to be exact."""
    return np.flatnonzero((values != np.rint(values)) | (np.abs(values) > 2**53))


def _numbers_in(text: bytes) -> Array:
    """Parse numbers between blanks, and return one NaN if there is anything else."""
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        return np.array([np.nan])


class TextStream(Stream):
    """Numbers between blanks, or in a deck between commas too. Fortran's 1D3 is understood, and in a deck its 1.+3."""

    def __init__(self, lines: LineRange, *, commas: bool = False) -> None:
        self._lines = lines
        self._text = lines.text.translate(_SEPARATORS if commas else bytes.maketrans(b"dD", b"ee"))
        self.values = _numbers_in(self._text)
        if commas and not np.isfinite(self.values).all():
            lines = replace(lines, text=_SHORT_EXPONENT.sub(b"e", lines.text))
            self._lines = lines
            self._text = lines.text.translate(_SEPARATORS)
            self.values = _numbers_in(self._text)
        if not np.isfinite(self.values).all():
            words = re.finditer(rb"\S+", self._text)
            start, end = next(w.span() for w in words if not _NUMBER.fullmatch(w[0]) or abs(float(w[0])) == np.inf)
            raise lines.fault(f"expected a number, not {decoded(lines.text[start:end][:40])!r}", start)

    @cached_property
    def _offsets(self) -> Array:
        blank = np.frombuffer(b" " + self._text, dtype=np.uint8) <= ord(" ")
        return np.flatnonzero(blank[:-1] & ~blank[1:])

    @property
    def line_starts(self) -> Array:
        """A mask of the numbers that are the first on their line."""
        line = np.searchsorted(np.flatnonzero(np.frombuffer(self._text, dtype=np.uint8) == ord("\n")), self._offsets)
        return np.asarray(np.diff(line, prepend=-1) > 0)

    def peek(self, kind: str) -> Array:
        return self.values[self.position :]

    def fault(self, message: str) -> InputError:
        offsets = self._offsets
        return self._lines.fault(message, offsets[min(self.position, len(offsets) - 1)] if len(offsets) else 0)

    def _advance(self, values: Array, kind: str) -> None:
        if kind[0] != "f":
            self.require_whole(values)
        self.position += len(values)

    def require_whole(self, values: Array, stride: int = 1) -> None:
        wrong = not_whole(values)
        if len(wrong):
            self.position += int(wrong[0]) * stride
            raise self.fault(f"expected a whole number of at most 15 digits, not {values[wrong[0]]:g}")


class BinaryStream(Stream):
    def __init__(self, path: Path, raw: bytes, byte_order: str, position: int = 0) -> None:
        self._path = path
        self._raw = raw
        self.byte_order = byte_order
        self.position = position

    def peek(self, kind: str) -> Array:
        dtype = np.dtype(self.byte_order + kind)
        return np.frombuffer(self._raw, dtype, (len(self._raw) - self.position) // dtype.itemsize, self.position)

    def fault(self, message: str) -> InputError:
        return InputError(f"{self._path}, byte {self.position}: {message}")

    def _advance(self, values: Array, kind: str) -> None:
        self.position += values.nbytes

    def take(self, n: int, kind: str) -> Array:
        with np.errstate(invalid="ignore"):  # corrupt bytes may be a signalling NaN, which the mesh will refuse
            return super().take(n, kind)
