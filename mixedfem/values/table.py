"""A value that is interpolated linearly in a table."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from mixedfem.numerics.tensors import Array, inexact
from mixedfem.runtime.errors import InputError, located, unknown
from mixedfem.values import spreadsheets

_MOMENT = 1e-13
"""A step in time is a ramp that starts this fraction of its time late, so that no rounded time falls on it."""


class Table:
    """A value that is interpolated linearly between rows, and keeps its first and last value beyond them.

    Parameters
    ----------
    rows : sequence of (argument, value)
        Two or more rows with rising arguments. Values are in the unit of what the table stands for. A time may come
        twice, for a load that switches: the first value holds up to that very instant, and the second after it.
    of : {"T", "t", "x", "y", "z"}
        The argument: a temperature in °C or K, a time in s, or a coordinate in m.

    Examples
    --------
    >>> import mixedfem as mf
    >>> steel = mf.Material(conductivity=mf.Table([(20, 54), (400, 42), (800, 27)]))
    >>> five_seconds = mf.Power(mf.Table([(5, 25), (5, 0)], of="t"))
    """

    def __init__(self, rows: Iterable[Sequence[float]], *, of: str = "T") -> None:
        if of not in tuple("xyztT"):
            raise unknown("table argument", of, "xyztT")
        try:
            table = inexact(list(rows))
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2 or not np.isfinite(table).all():
            raise InputError("a table needs two or more rows, each of two finite numbers")
        self.of = of
        self.arguments, self.values = table.T
        _require_rising(self.arguments.real, of, "row", range(1, len(table) + 1))
        steps = np.diff(self.arguments.real)
        edges = np.flatnonzero(steps == 0)
        self._edges = self.arguments.real[edges]
        self._moments = _MOMENT * np.maximum(np.abs(self._edges), steps[steps > 0].min(initial=1))
        self.knots = self.arguments.copy()
        """The arguments, with each step replaced by a steep ramp."""
        self.knots[edges] += self._moments
        self.knots[edges + 1] += 2 * self._moments

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        *,
        of: str,
        columns: Sequence[str | int] | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        clock: str | None = None,
    ) -> Self:
        """Read a table from a CSV file, as a spreadsheet or a data logger saves it.

        Parameters
        ----------
        path : str or path
        of : {"T", "t", "x", "y", "z"}
            The argument. Times may also be written as clock times or dates, such as 14:05:00 or 1 Mar 2024 2:05 PM, and
            then count in s from the first row.
        columns : two headings, or two numbers that count from 1, optional
            The columns of the argument and of the value, if the file has more than two columns of numbers.
        decimal : {".", ","}, optional
            The decimal mark, if the file leaves it open, as one with only numbers like 1,250 does.
        date_order : {"dmy", "mdy", "ymd"}, optional
            The order of the day, the month and the year, if dates such as 01/03/2024 leave it open.
        clock : {"hh:mm", "mm:ss"}, optional
            What a time such as 05:30 means, if the file leaves it open.

        Returns
        -------
        Table
        """
        if not isinstance(path, str | PathLike):
            raise InputError(f"expected the path of a CSV file, not {path!r:.60}")
        with located(str(path)):
            given = spreadsheets.Format(decimal, date_order, clock)
            rows = spreadsheets.two_columns(Path(path), columns, given, of_time=of == "t")
            lines, arguments, values = zip(*rows, strict=True)
            _require_rising(np.array(arguments), of, "line", lines)
            return cls(zip(arguments, values, strict=True), of=of)

    def at(self, argument: Any) -> Array:
        """Interpolate the table. Unlike `np.interp`, it passes a complex step in the argument and in either column."""
        row = np.searchsorted(self.knots.real, np.real(argument), side="right")
        slopes = np.concatenate([[0], np.diff(self.values) / np.diff(self.knots), [0]])
        start = np.maximum(row - 1, 0)
        return np.asarray(self.values[start] + slopes[row] * (argument - self.knots[start]))

    def just_after(self, times: Array) -> Array:
        """Return the times, with those that are at a step moved just past it."""
        if not len(self._edges):
            return times
        edge = np.minimum(np.searchsorted(self._edges + self._moments, times), len(self._edges) - 1)
        is_at_it = np.abs(times - self._edges[edge]) <= self._moments[edge]
        return np.where(is_at_it, self._edges[edge] + 3 * self._moments[edge], times)


def _require_rising(arguments: Array, of: str, word: str, numbers: Sequence[int]) -> None:
    steps = np.diff(arguments)
    repeats = steps == 0
    too_often = repeats & np.append(False, repeats[:-1]) if of == "t" else repeats
    if (faults := (steps < 0) | too_often).any():
        row = int(faults.argmax()) + 1
        twice = " A time may come twice, for a switch" if repeats[row - 1] else ""
        raise InputError(
            f"the first column of a table, {of}, must rise from row to row, but {word} {numbers[row]} has "
            f"{arguments[row]:.10g} after {arguments[row - 1]:.10g}.{twice}".removesuffix(".")
        )
