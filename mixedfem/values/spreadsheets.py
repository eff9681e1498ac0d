"""The reading of two columns from a CSV file, as spreadsheets and data loggers save it.

Nothing ambiguous is guessed.
"""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mixedfem.runtime.errors import InputError, known_name, warn
from mixedfem.runtime.files import as_text, plain_name, read_bytes
from mixedfem.values import timestamps

_DELIMITERS = ("\t", ";", "|", ",", " ")
_GROUPED = r"[1-9]\d{0,2}(?:MARK\d{3})+"
_BLANK_GROUPS = re.compile("(?<=\\d)[ \xa0\u2009\u202f'’](?=\\d{3}(?!\\d))")
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED.replace('MARK', f'[{other}]')})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_LOOKS_LIKE_DATA = re.compile(r"[-+(]?[.,]?\d")
_SPOILT = re.compile(r"|nan|-?inf.*|n/?a|null|#.*|.*\d", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(//|%|#)")
_ERROR = re.compile(r"#(?:[^\sa-z#]+[!?]|[^\W\da-z]/[^\W\da-z]|NV|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI|NEDOSTUPNÝ)")
"""A spreadsheet's error in any language, such as #DIV/0! or #N/A. It starts like a comment, but stands for a number."""
_TOO_NARROW = re.compile("##+")
"""What a spreadsheet shows in a column that is too narrow for its number."""
_DATE_HEADING = re.compile(r"\b(date|day|doy|datum|tag|jour|fecha|d[ií]a|giorno|month|year)\b", re.IGNORECASE)
_HAS_A_YEAR = re.compile(r"\d.*[-/. 年](19|20)\d\d\b|\b(19|20)\d\d[-/. 年].*\d.*\D\d|\d[-/.]\w+[-/.]\d")
_ARGUMENT_HEADING = re.compile(r"(time|temp\w*|[txyz])(?![a-z])", re.IGNORECASE)
_TIME_HEADING = re.compile(r"time\W*(s|sec|seconds)?\W*$", re.IGNORECASE)
_SERIAL_DATE = re.compile(r"[3-6]\d{4}[.,]\d{5,}")
"""A day and its fraction, as a spreadsheet numbers them from 1900. These are the years 1982 to 2091."""
_CELLS_OF_A_DATE = 4
"""The most cells into which blanks split a date: a weekday, a day, a month and a year."""
_OTHER_UNIT = re.compile(
    r"(?:[\[(/_]|\bin) ?(ms|[µμu]s|min|minutes|h|hrs?|hours|days|hhmm|hhmmss|[kmM]W|mm|cm|°?F|degF)\b"
)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def __call__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def joined(self, columns: Sequence[int]) -> str:
        return " ".join(self(column) for column in columns)


class Format(NamedTuple):
    """The user's choices for a file that could be read in more than one way. See `Table.from_csv`."""

    decimal: str | None = None
    date_order: str | None = None
    clock: str | None = None


def two_columns(
    path: Path, columns: Sequence[str | int] | None, given: Format, *, of_time: bool
) -> list[tuple[int, float, float]]:
    """Return (line, argument, value) for each row of the table in a file."""
    if given.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {given.decimal!r}')
    lines = as_text(read_bytes(path)).decode().split("\n")
    delimiter, rows = max(
        ((candidate, _split(lines, candidate)) for candidate in _DELIMITERS), key=lambda split: _score(split[1])
    )
    if _runs_along_rows(rows, columns):
        rows = _transposed(rows)
    with_numbers = [row for row in rows if _has_two_numbers(row)]
    if not with_numbers:
        last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), None)
        raise InputError(
            "no line has two numbers"
            + (f", or a number and {timestamps.EXAMPLES}" if of_time else "")
            + (f". The last with a digit is {last[:80]!r}" if last else "")
        )
    first, second = _chosen(columns, rows[: rows.index(with_numbers[0])], with_numbers, of_time)
    start, stop = _extent_of_data(rows, first, second, with_numbers[-1])
    above, data = rows[:start], rows[start:stop]
    if above and len(above[-1].cells) > 1 and (wide := [row for row in data if len(row.cells) > len(above[-1].cells)]):
        raise InputError(f"line {wide[0].line} has more cells than the header; is a decimal comma splitting a number?")
    header = above[-1] if above else _Row(0, [])

    cells = [(row.line, row(column)) for row in data for column in (first, second)]
    mark = given.decimal or _decimal_mark(cells, delimiter)
    values = [_number(row, second, mark) for row in data]
    is_timed = of_time and _holds_timestamps(data, first, second, header, given)
    if is_timed:
        parts = _columns_of_the_timestamp(data, first, second, header)
        texts = [(row.line, row.joined(parts)) for row in data]
        heading = " ".join(row(column) for row in above[-2:] for column in parts)
        arguments = timestamps.elapsed_seconds(texts, heading, given.date_order, given.clock)
    else:
        arguments = [_number(row, first, mark) for row in data]
        is_serial = any(_SERIAL_DATE.fullmatch(row(first)) for row in data) and min(arguments) > 30_000
        if of_time and (is_serial or _DATE_HEADING.match(header(first))):
            warn(
                f"{path}: {data[0](first)!r} seems to be a date, but is taken as seconds. If it is a date, write it "
                "like 2024-03-01 14:05:00"
            )
    for heading in (row(column) for row in above[-2:] for column in ([second] if is_timed else [first, second])):
        if unit := _OTHER_UNIT.search(heading):
            warn(f"{path}: the column {heading!r} seems to be in {unit[1]}, but is taken as it is, in SI units")
    return list(zip((row.line for row in data), arguments, values, strict=True))


def _split(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """Split the lines into cells, and drop comments, empty rows, and empty cells at the end of a row."""
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            (cells,) = csv.reader(
                [line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True
            )
        except csv.Error as error:
            if _COMMENT.match(line):
                continue
            raise InputError(f"line {number} is not text: {error}") from None
        cells = [cell.strip().strip("\u200b") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and (not _COMMENT.match(line) or _starts_with_an_error(cells)):
            rows.append(_Row(number, cells))
    return rows


def _starts_with_an_error(cells: Sequence[str]) -> bool:
    """Return whether a row starts with a spreadsheet's error, as opposed to a ruled line or a title."""
    first, *others = cells
    if _TOO_NARROW.fullmatch(first):
        return bool(others) and (_is_datum(others[0]) or others[0].startswith("#"))
    return bool(_ERROR.fullmatch(first))


def _has_two_numbers(row: _Row) -> bool:
    """Return whether a row has two numbers, of which one may be a timestamp."""
    return any(map(_is_number, row.cells)) and sum(map(_is_datum, row.cells)) > 1


def _runs_along_rows(rows: Sequence[_Row], columns: Sequence[str | int] | None) -> bool:
    """Return whether the arguments are in one row and the values in another."""
    lines = [row for row in rows if sum(map(_is_datum, row.cells)) > 1]
    labels = {plain_name(row(0)).casefold() for row in lines if not _is_datum(row(0))}
    if columns is not None:
        return isinstance(columns, list | tuple) and all(
            plain_name(str(heading)).casefold() in labels for heading in columns
        )
    if len(lines) != 2 or any(len(row.cells) > 1 for row in rows[: rows.index(lines[0])][-1:]):
        return False
    arguments, values = lines
    count = sum(map(_is_datum, arguments.cells))
    if labels:
        return count > 2 or bool(_ARGUMENT_HEADING.match(arguments(0)))
    if not any(map(_is_number, arguments.cells)):
        return True
    # Two lines of three numbers are as likely to be two rows of a table, unless they have the same argument.
    return all(map(_is_number, arguments.cells)) and (count > 3 or (count == 3 and arguments(0) == values(0)))


def _transposed(rows: Sequence[_Row]) -> list[_Row]:
    """Return the rows transposed. Messages then count the file's columns as lines."""
    lines = [row for row in rows if sum(map(_is_datum, row.cells)) > 1]
    width = max(len(row.cells) for row in lines)
    return [_Row(column + 1, [row(column) for row in lines]) for column in range(width)]


def _score(rows: Sequence[_Row]) -> int:
    """Count the rows that have two numbers, and no cell that another delimiter would split."""
    return sum(_has_two_numbers(row) and not any(";" in cell or "\t" in cell for cell in row.cells) for row in rows)


def _plain(cell: str) -> str:
    bare = cell.removeprefix("=").strip("\"'").replace("−", "-").replace("–", "-")
    return _BLANK_GROUPS.sub("", bare).lower().replace("d", "e")


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBERS.values())


def _is_datum(cell: str) -> bool:
    return _is_number(cell) or timestamps.parse(cell) is not None


def _chosen(
    columns: Sequence[str | int] | None, above: Sequence[_Row], rows: Sequence[_Row], of_time: bool
) -> tuple[int, int]:
    """Return the columns of the argument and of the value, counted from 0."""
    width = max(len(row.cells) for row in rows)
    if columns is None:
        filled = [column for column in range(width) if any(_is_number(row(column)) for row in rows)]
        timed = [column for column in range(width) if column not in filled and _is_datum(rows[-1](column))]
        changing = [column for column in timed if _changes(rows, column)]
        if timed and (len(filled) < 2 or (of_time and changing)):
            clocks = [column for column in timed if ":" in rows[-1](column)]
            time = (clocks or changing or timed)[0]
            dates = _date_beside(rows, time, filled[-1]) if clocks else []
            filled = [time, *(column for column in filled if column not in dates)]
        if len(filled) > 2:
            headings = f" ({', '.join(above[-1](column) for column in filled)})" if above else ""
            raise InputError(
                f"it has {len(filled)} columns of numbers{headings}: choose two with columns, by heading or by number. "
                "If a comma is both the decimal mark and the delimiter, save it with semicolons"
            )
        names_time = [bool(above and _TIME_HEADING.match(above[-1](column))) for column in filled]
        is_reversed = of_time and not timed and names_time == [False, True]
        return (filled[1], filled[0]) if is_reversed else (filled[0], filled[1])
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


def _changes(rows: Sequence[_Row], column: int) -> bool:
    return any(row(column) != rows[0](column) for row in rows)


def _extent_of_data(rows: Sequence[_Row], first: int, second: int, example: _Row) -> tuple[int, int]:
    """Return the range from the first row that seems to have data to the last. A bad row in it is refused later."""
    stamp = None if _is_number(example(first)) else timestamps.parse(example(first))

    def has_an_argument(row: _Row) -> bool:
        other = stamp and timestamps.parse(row(first))
        is_like_the_example = stamp and other and (other.form, bool(other.clock)) == (stamp.form, bool(stamp.clock))
        return _is_number(row(first)) or bool(is_like_the_example or (other and _LOOKS_LIKE_DATA.match(row(second))))

    seem = [i for i, row in enumerate(rows) if has_an_argument(row) or _has_data(row(first), row(second))]
    if not seem:
        raise InputError(f"column {first + 1} has no numbers")
    outside = (*rows[max(seem[0] - 1, 0) : seem[0]], *rows[seem[-1] + 1 :])
    if left := [row for row in outside if _is_number(row(second)) or _starts_with_an_error(row.cells)]:
        warn(f"line {left[0].line} of a table is left out, for {left[0](first)!r} is not a number")
    return seem[0], seem[-1] + 1


def _has_data(argument: str, value: str) -> bool:
    return bool(_LOOKS_LIKE_DATA.match(value) and (_LOOKS_LIKE_DATA.match(argument) or _SPOILT.fullmatch(argument)))


def _decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark with which every cell is a number. If both would do, they must agree."""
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


def _holds_timestamps(rows: Sequence[_Row], column: int, value: int, header: _Row, given: Format) -> bool:
    """Return whether a column holds timestamps. Numbers such as 20240301 are refused unless something decides."""
    if not any(_is_number(row(column)) for row in rows):
        return True
    if not all(timestamps.parse(row(column)) for row in rows):
        return timestamps.parse(rows[0](column)) is not None and not _is_number(rows[0](column))
    has_a_clock = any(":" in cell and _is_datum(cell) for i, cell in enumerate(rows[0].cells) if i != value)
    has_a_clock |= len(rows[0](column)) > len("20240301")
    if given.date_order or has_a_clock or _DATE_HEADING.search(header(column)):
        return True
    raise InputError(
        f'line {rows[0].line}: {rows[0](column)!r} may be a date or a number of seconds. Give date_order = "ymd" for '
        "dates, or write the seconds with a decimal mark"
    )


def _date_beside(rows: Sequence[_Row], clock: int, value: int) -> list[int]:
    """Return the columns that hold the date of a clock time: one anywhere in the row, or a few just before it."""
    stamp = timestamps.parse(rows[-1](clock))
    if stamp is None or stamp.days:
        return []
    others = sorted(set(range(len(rows[-1].cells))) - {clock, value}, key=lambda column: abs(column - clock + 0.5))
    runs = [list(range(clock - n, clock)) for n in range(3, min(_CELLS_OF_A_DATE, clock) + 1)]
    for columns in [*([column] for column in others), *(run for run in runs if value not in run)]:
        dates = (timestamps.parse(row.joined(columns)) for row in (rows[0], rows[-1]))
        if any(date and date.days and not date.clock for date in dates):
            return columns
    return []


def _columns_of_the_timestamp(rows: Sequence[_Row], column: int, value: int, header: _Row) -> list[int]:
    """Return the columns that together give the time of a row: its date, its clock time, AM or PM, and its zone."""
    example = rows[0]
    others = [other for other in range(len(example.cells)) if other not in (column, value)]
    if ":" not in example(column):
        clocks = [other for other in others if (parsed := timestamps.parse(example(other))) and not parsed.days]
        if not clocks:
            return [column]
        parts = [column, clocks[0]]
    else:
        parts = [*_date_beside(rows, column, value), column]
    parts += [other for other in others if timestamps.HALF_OF_DAY.fullmatch(example(other))][:1]
    if (after := parts[-1] + 1) in others and timestamps.ZONE.fullmatch(example(after)):
        parts += [] if _is_number(example(after)) and len(example(after)) < len("+0100") else [after]
    stamp = timestamps.parse(example.joined(parts))
    for other in others if stamp and not stamp.days else ():
        cell = example(other)
        is_a_day = _DATE_HEADING.search(header(other)) or _HAS_A_YEAR.search(cell) or timestamps.WEEKDAY.fullmatch(cell)
        if is_a_day and _changes(rows, other):
            raise InputError(
                f"line {example.line}, column {other + 1}: {cell!r} seems to give the day of the time beside it, but "
                "is not a date that can be read. Write it like 2024-03-01"
            )
    return parts
