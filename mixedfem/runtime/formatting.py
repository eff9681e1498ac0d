"""Numbers and tables as text."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]


def shown(value: Any, digits: int = 6) -> str:
    if value is None or value != value:
        return "–"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def columns_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def format_table(rows: Sequence[Row], digits: int = 6) -> str:
    """Format rows as a table, with text aligned left and numbers aligned right."""
    columns = []
    for name in columns_of(rows):
        cells = [name, *(shown(row.get(name), digits) for row in rows)]
        width = max(map(len, cells))
        text = any(isinstance(row.get(name), str) for row in rows)
        columns.append([cell.ljust(width) if text else cell.rjust(width) for cell in cells])
    return "\n".join("  " + "  ".join(line).rstrip() for line in zip(*columns, strict=True))
