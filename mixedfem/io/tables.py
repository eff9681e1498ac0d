"""CSV tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.io.atomic import write_text
from mixedfem.numerics.tensors import Array


def write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([[_inert(cell) for cell in row] for row in (header, *rows)])
    write_text(path, text.getvalue())


def _inert(cell: Any) -> Any:
    """Prefix an apostrophe to text that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def columns(fields: Fields, points: Array | None = None, *, skip_outside: bool = False) -> tuple[list[str], Array]:
    """Return the names and values of x, y, z and every component of every field, at the points or at the nodes."""
    names = ["x", "y", "z"]
    values = [fields.points if points is None else points]
    for name, field in fields.named.items():
        names += [f"{name}_{component}" for component in field.components] or [name]
        values.append(
            fields.at_nodes(field.quantity) if points is None else fields.probe(name, points, skip_outside=skip_outside)
        )
    return names, np.column_stack(values)
