"""The syntax of an Abaqus or CalculiX deck: keyword lines with options, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from mixedfem.io.readers.source import LineRange, TextStream, with_includes
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn
from mixedfem.runtime.files import as_text, beside, read_bytes

_FLAGS = re.IGNORECASE | re.MULTILINE
_INCLUDE = re.compile(rb'^[ \t]*\*[ \t]*INCLUDE\s*,\s*INPUT[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*).*', _FLAGS)
_COMMENT = re.compile(rb"^[ \t]*\*\*.*", _FLAGS)
# A keyword line that ends in a comma goes on, unless data follows it.
_KEYWORD = re.compile(rb"^[ \t]*\*(?:.*,[ \t]*\n\s*(?=[a-z][\w ]*=|(?:generate|internal|unsorted)\b))*.*", _FLAGS)
_FIELD = re.compile(r'(?:"[^"]*"|[^,\n])+')
_BLANK_FIELD = re.compile(rb"(?:^|,)[ \t]*,", re.MULTILINE)
_FULL_LINE = 8
"""A row that continues over several lines has at least this many numbers on the first."""


def fields(line: LineRange) -> list[str]:
    return [text.strip().replace('"', "") for text in _FIELD.findall(line.text.decode()) if text.strip()]


@dataclass
class Keyword:
    """A keyword line with its data. Its name and the names of its options are in capitals, without blanks."""

    line: LineRange
    name: str
    options: dict[str, str]
    data: list[LineRange] = field(default_factory=list)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise self.line.fault(f"*{self.name} needs {option}=")
        return self.options[option]

    def data_lines(self) -> list[LineRange]:
        if "INPUT" not in self.options:
            return [block for block in self.data if block.text.strip()]
        path = beside(self.line.path, self.options["INPUT"])
        return [LineRange(path, _COMMENT.sub(b"", as_text(read_bytes(path))))]

    def lines(self) -> Iterator[LineRange]:
        return (line for block in self.data_lines() for line in block.lines())


def keywords(path: Path) -> Iterator[Keyword]:
    current = None
    for block in with_includes(path, _INCLUDE, _COMMENT):
        for data, line in block.split(_KEYWORD):
            if current:
                current.data.append(data)
            if line is not None:
                if current:
                    yield current
                pairs = [text.partition("=") for text in fields(line)]
                names = ["".join(name.split()).upper() for name, _, _ in pairs]
                options = {name: value.strip() for name, (_, _, value) in zip(names[1:], pairs[1:], strict=True)}
                current = Keyword(line, names[0][1:], options)
    if current:
        yield current


def reals_by_line(block: LineRange, width: int, allowed: tuple[int, ...], what: str, *, surplus: bool = False) -> Array:
    """Return a row for each line, with zeros for blank or missing fields. A line has an `allowed` number of fields.

    With `surplus`, a line may have more than `width`, which are ignored with a warning.
    """
    text = block.text
    while _BLANK_FIELD.search(text := re.sub(rb",[, \t]*(?=\n|\Z)", b"", text)):
        text = _BLANK_FIELD.sub(lambda match: match[0][:-1] + b"0,", text)
    stream = TextStream(LineRange(block.path, text, block.first_line), commas=True)
    starts = np.flatnonzero(stream.line_starts)
    counts = np.diff(starts, append=len(stream.values))
    odd = np.flatnonzero(~np.isin(counts, allowed))
    if len(odd):
        stream.position = int(starts[odd[0]])
        fault = stream.fault(f"expected {what}, not {counts[odd[0]]} numbers")
        if not surplus:
            raise fault
        warn(f"{fault}. Those after the first {width} are ignored, on {len(odd)} line(s). Is a decimal mark a comma?")
    columns = np.arange(width)
    return np.where(columns < counts[:, None], stream.values.take(starts[:, None] + columns, mode="clip"), 0)


def whole_rows(block: LineRange, width: int, what: str) -> Array:
    """Return rows of integers. Each starts a line and may continue, and as in CalculiX any surplus is ignored."""
    stream = TextStream(block, commas=True)
    line_starts = np.append(stream.line_starts, True)
    n = len(stream.values)
    if n % width == 0 and line_starts[::width].all():
        return stream.rows(n // width, width, "i8")

    firsts = []
    surplus = []
    first = 0
    for start, end in pairwise(np.flatnonzero(line_starts).tolist()):
        if end - first < width:
            continue
        if end - first > width:
            # A short line before it is a row with a node missing, and not the beginning of this one.
            if 0 < start - first < _FULL_LINE or end - start >= width > start - first > 0:
                break
            surplus.append(start)
        firsts.append(first)
        first = end
    if first < n:
        stream.position = first
        raise stream.fault(f"expected {what}")
    numbers = stream.take(n, "i8")
    stream.position = surplus[0]
    warn(f"{stream.fault(f'expected {what}')}. The numbers after those are ignored, on {len(surplus)} line(s)")
    return np.asarray(numbers[np.array(firsts)[:, None] + np.arange(width)])
