"""Two columns of numbers from a CSV file, as spreadsheets and data loggers save it. Nothing ambiguous is guessed."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from mixedfem.errors import InputError, known_name, warn
from mixedfem.files import as_text, plain_name, read_bytes

_DELIMITERS = ("\t", ";", "|", ",", " ")
_GROUPED = r"[1-9]\d{0,2}(?:MARK\d{3})+"
_BLANK_GROUPS = re.compile("(?<=\\d)[ \xa0\u2009\u202f'’](?=\\d{3}(?!\\d))")
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED.replace('MARK', f'[{other}]')})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_LOOKS_LIKE_DATA = re.compile(r"[-+(]?[.,]?\d")
_SPOILT = re.compile(r"|nan|-?inf.*|n/?a|null|#.*|.*\d", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(//|%|#(?![A-Z/0]+[!?]|N/A))")
"""A spreadsheet's errors, such as #DIV/0!, are none."""
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}")
_TIMES = "a time such as 14:05:00 or 2024-03-01 14:05:00"
_OTHER_UNIT = re.compile(r"(?:[\[(/_]|\bin) ?(ms|[µμu]s|min|minutes|h|hrs?|hours|days|[kmM]W|mm|cm|°?F|degF)\b")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def __call__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def two_columns(
    path: Path, columns: Sequence[str | int] | None, decimal: str | None, *, of_time: bool
) -> list[tuple[int, float, float]]:
    """(line, argument, value) for each row."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    lines = as_text(read_bytes(path)).decode().split("\n")
    delimiter, rows = max(((own, _split(lines, own)) for own in _DELIMITERS), key=lambda split: _score(split[1]))
    with_numbers = [row for row in rows if sum(map(_is_datum, row.cells)) > 1]
    if not with_numbers:
        raise InputError("no line has two numbers" + (f", or a number and {_TIMES}" if of_time else ""))
    above = [row for row in rows if row.line < with_numbers[0].line]
    first, second = _chosen(columns, above, with_numbers)
    data = _data(rows, first, second)
    above = [row for row in rows if row.line < data[0].line]
    if above and len(above[-1].cells) > 1 and (wide := [row for row in data if len(row.cells) > len(above[-1].cells)]):
        raise InputError(f"line {wide[0].line} has more cells than the header; is a decimal comma splitting a number?")
    for heading in (row(column) for row in above[-2:] for column in (first, second)):
        if unit := _OTHER_UNIT.search(heading):
            warn(f"{path}: the column {heading!r} seems to be in {unit[1]}, but is taken as it is, in SI units")

    mark = decimal or _decimal_mark([(row.line, row(column)) for row in data for column in (first, second)], delimiter)
    values = [_number(row, second, mark) for row in data]
    if of_time and _instant(data[0](first)) is not None:
        arguments = _seconds_since_the_first(data, first)
    else:
        arguments = [_number(row, first, mark) for row in data]
    return list(zip((row.line for row in data), arguments, values, strict=True))


def _split(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """Without comments, empty rows, and empty cells at the end of a row."""
    rows = []
    for number, line in enumerate(lines, 1):
        if _COMMENT.match(line):
            continue
        try:
            (cells,) = csv.reader(
                [line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True
            )
        except csv.Error as error:
            raise InputError(f"line {number} is not text: {error}") from None
        cells = [cell.strip().strip("\u200b") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
    return rows


def _score(rows: Sequence[_Row]) -> int:
    """How many rows have two numbers, and no cell that another delimiter would split between numbers."""
    return sum(
        sum(map(_is_datum, row.cells)) > 1 and not any(";" in own or "\t" in own for own in row.cells) for row in rows
    )


def _plain(cell: str) -> str:
    bare = cell.removeprefix("=").strip("\"'").replace("−", "-").replace("–", "-")
    return _BLANK_GROUPS.sub("", bare).lower().replace("d", "e")


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBERS.values())


def _is_datum(cell: str) -> bool:
    return _is_number(cell) or _instant(cell) is not None


def _chosen(columns: Sequence[str | int] | None, above: Sequence[_Row], rows: Sequence[_Row]) -> tuple[int, int]:
    width = max(len(row.cells) for row in rows)
    if columns is None:
        filled = [column for column in range(width) if any(_is_datum(row(column)) for row in rows)]
        if len(filled) > 2:
            headings = f" ({', '.join(above[-1](column) for column in filled)})" if above else ""
            raise InputError(
                f"it has {len(filled)} columns of numbers{headings}: choose two with columns, by heading or by number. "
                "If a comma is both the decimal mark and the delimiter, save it with semicolons"
            )
        return filled[0], filled[1]
    if not isinstance(columns, list | tuple) or len(columns) != 2:
        raise InputError(f"columns must be two headings, or two numbers that count from 1, not {columns!r}")
    places = {plain_name(heading): column for row in above for column, heading in enumerate(row.cells) if heading}
    chosen = []
    for given in columns:
        if isinstance(given, str):
            heading = known_name("column", plain_name(given), places)
            if any(row.cells.count(heading) > 1 for row in above):
                raise InputError(f"several columns are headed {heading!r}: choose one by its number")
            chosen.append(places[heading])
        elif type(given) is int and 1 <= given <= width:
            chosen.append(given - 1)
        else:
            raise InputError(f"there is no column {given!r}: they are counted from 1 to {width}")
    return chosen[0], chosen[1]


def _data(rows: Sequence[_Row], first: int, second: int) -> Sequence[_Row]:
    """From the first row that seems to have data to the last. A row that fails in between is then refused."""
    seem = [i for i, row in enumerate(rows) if _is_datum(row(first)) or _has_data(row(first), row(second))]
    if not seem:
        raise InputError(f"column {first + 1} has no numbers")
    if left := [
        row for row in (*rows[max(seem[0] - 1, 0) : seem[0]], *rows[seem[-1] + 1 :]) if _is_number(row(second))
    ]:
        warn(f"line {left[0].line} of a table is left out, for {left[0](first)!r} is not a number")
    return rows[seem[0] : seem[-1] + 1]


def _has_data(argument: str, value: str) -> bool:
    return bool(_LOOKS_LIKE_DATA.match(value) and (_LOOKS_LIKE_DATA.match(argument) or _SPOILT.fullmatch(argument)))


def _decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """The one with which every cell is a number. If both would do, they must give the same numbers."""
    numbers = [(line, cell) for line, cell in cells if _is_number(cell)]
    misfits = {
        mark: [(line, cell) for line, cell in numbers if not pattern.fullmatch(_plain(cell))]
        for mark, pattern in _NUMBERS.items()
    }
    if all(misfits.values()):
        (one, with_comma), (other, with_point) = misfits["."][0], misfits[","][0]
        raise InputError(f"it has two decimal marks: {with_comma!r} in line {one}, and {with_point!r} in line {other}")
    if any(misfits.values()):
        return "," if misfits["."] else "."
    unclear = [(line, cell) for line, cell in numbers if "," in cell or ("." in cell and delimiter != ",")]
    if unclear:
        line, cell = unclear[0]
        raise InputError(
            f'line {line}: {cell!r} may have a decimal mark, or one for thousands. Say which, with decimal = "." or ","'
        )
    return "."


def _number(row: _Row, column: int, mark: str) -> float:
    plain = _plain(row(column))
    if not _NUMBERS[mark].fullmatch(plain):
        found = f"{row(column)!r} is not a number with the decimal mark {mark!r}" if row(column) else "a cell is empty"
        raise InputError(f"line {row.line}, column {column + 1}: {found}")
    return float(plain.replace("," if mark == "." else ".", "").replace(",", "."))


def _instant(cell: str) -> float | datetime | None:
    """Hours, minutes and seconds; or a date with a time, year first."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if ":" in cell:
        with suppress(ValueError):
            return datetime.fromisoformat(cell.replace("/", "-"))
    return None


def _seconds_since_the_first(rows: Sequence[_Row], column: int) -> list[float]:
    """A date in a column of its own counts too, if it changes."""
    dates = [i for i, cell in enumerate(rows[0].cells) if _DATE.fullmatch(cell) and len({row(i) for row in rows}) > 1]
    texts = [" ".join(row(i) for i in [*dates[:1], column]) for row in rows]
    seconds = []
    for row, text in zip(rows, texts, strict=True):
        try:
            elapsed = _instant(text) - _instant(texts[0])  # type: ignore[operator]
        except TypeError:
            raise InputError(f"line {row.line}: {text!r} is not {_TIMES}, in the same form in every row") from None
        if isinstance(elapsed, float) and elapsed < 0:
            raise InputError(
                f"line {row.line}: the time goes back, to {text}. A log that passes midnight needs its dates"
            )
        seconds.append(elapsed if isinstance(elapsed, float) else elapsed.total_seconds())
    return seconds
