"""The record of any transient run: values at probes over time, and fields that are streamed to a ParaView series."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import InputError, Mesh, SolveError
from mixedfem.io import tables
from mixedfem.io.result import PICTURES, Result
from mixedfem.io.series import Series
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import interrupts
from mixedfem.runtime.errors import count, known_name, located, positive, unknown, warn
from mixedfem.runtime.machine import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

State = TypeVar("State", bound=Result)
Key = tuple[str, str]
"""A quantity, and the probe or boundary that it belongs to ("" for the whole body)."""
_BYTES_PER_STEP = 200.0
"""The least memory of one step's record, by which an impossible number of steps is refused."""


class Record(Generic[State]):
    """The base class of the histories of heat and of motion."""

    final: State
    _drawn: Mapping[str, str]
    """The quantities that `plot` shows, with their units."""

    def __init__(
        self, mesh: Mesh, probes: Mapping[str, ArrayLike] | None, series: str | PathLike[str] | None, every: int
    ) -> None:
        if not isinstance(probes, Mapping | None):
            raise InputError('probes must map names to points, as in {"tip": (0.1, 0, 0)}')
        self._comm = mesh.comm
        self._probes = checked_probes(mesh.whole, probes or {})
        self._series = None if series is None else Series(Path(series))
        self._every = count(every, "every")
        self._times: list[float] = []
        self._values: dict[Key, list[Array | float]] = {}
        self._components: dict[str, tuple[str, ...]] = {}

    @property
    def times(self) -> Array:
        """The times in s, from the start to the last one reached. Every other array has a row for each."""
        return np.array(self._times)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the history to a file.

        Parameters
        ----------
        path : str or path
            A .csv, which gets a row for each time; or a picture (.png, .pdf, .svg).
        """
        path = Path(path)
        if path.suffix.lower() in PICTURES:
            self.plot(path=path)
            return
        if path.suffix.lower() != ".csv":
            raise unknown("history format", path.suffix, (".csv", *PICTURES))
        columns = {"time": self.times}
        for quantity in dict.fromkeys(quantity for quantity, _ in self._values):
            columns |= {f"{name} {owner}".strip(): column for name, owner, column in self._columns(quantity)}
        self._comm.on_root(partial(tables.write, path, list(columns), np.column_stack(list(columns.values())).tolist()))

    def plot(self, *, title: str = "", path: str | PathLike[str] | None = None) -> Figure:
        """Draw the history against time.

        Parameters
        ----------
        title : str
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io.plots import figures

        panels = {}
        for quantity, unit in self._drawn.items():
            lines = {
                f"{owner} {name.removeprefix(quantity)[1:]}".strip() or "whole body": (self.times, column)
                for name, owner, column in self._columns(quantity)
                if column.any() or quantity in self._components
            }
            if lines:
                panels[f"{quantity.replace('_', ' ')} [{unit}]"] = lines
        figure = figures.new_figure(6.8, 1.2 + 2.4 * max(1, len(panels)))
        for i, (label, lines) in enumerate(panels.items()):
            axes = figure.add_subplot(len(panels), 1, i + 1)
            figures.curves(axes, lines, "time [s]", label, title="" if i else title, markers=False)
        if path is not None:
            self._comm.on_root(partial(figures.save, figure, path))
        return figure

    # What follows serves the run.

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_series": None}

    def add(self, time: float, state: State, values: Mapping[Key, float]) -> None:
        fields = state.fields
        points = np.reshape(list(self._probes.values()), (-1, 3))
        row: dict[Key, Array | float] = {}
        if self._probes:
            for name, field in fields.named.items():
                for probe, value in zip(self._probes, fields.probe(name, points), strict=True):
                    row[name, probe] = value
                self._components[name] = field.components
        before = getattr(self, "final", None)
        with interrupts.postponed():
            for key, value in (row | dict(values)).items():
                self._values.setdefault(key, []).append(value)
            self._times.append(time)
            self.final = state
        if self._series and before is not None:
            if len(self._times) == 2:  # not sooner: a run that cannot start leaves older files whole
                self._series.add(self._times[0], before.fields)
            if (len(self._times) - 1) % self._every == 0:
                self._series.add(time, fields)
        if signals := [number for of_rank in self._comm.allgather(interrupts.pending()) for number in of_rank]:
            raise KeyboardInterrupt(signals[0])

    @contextmanager
    def recording(self, *, continued_from: float | None = None) -> Iterator[None]:
        """Attach the steps so far, as `history`, to whatever stops the run. A series may be continued from a time.

        Ranks stop for a signal only between two steps, because they cannot agree to stop in the middle of one.
        """
        comm = self._comm
        try:
            with (
                interrupts.postponed() if comm.size > 1 else nullcontext(),
                comm.synchronised("marching"),
                self._series.reserved(comm) if self._series else nullcontext(),
            ):
                if self._series and continued_from is not None:
                    self._series.go_on_from(continued_from)
                yield
                if self._series:
                    self._series.finish(self._times[-1], self.final.fields)
        except (InputError, SolveError, KeyboardInterrupt, MemoryError) as error:
            vars(error)["history"] = self
            raise

    def _column(self, quantity: str, owner: str = "", what: str = "probe") -> Array:
        if (quantity, owner) not in self._values:
            owner = known_name(what, owner, (name for kind, name in self._values if kind == quantity and name))
        return np.array(self._values[quantity, owner])

    def latest(self, quantity: str) -> list[float]:
        """Return the latest value of a scalar at each probe."""
        return [float(self._values[quantity, probe][-1]) for probe in self._probes]

    def _columns(self, quantity: str) -> Iterator[tuple[str, str, Array]]:
        names = [f"{quantity}_{component}" for component in self._components.get(quantity, ())] or [quantity]
        owners = [owner for kind, owner in self._values if kind == quantity]
        for owner in owners:
            columns = self._column(quantity, owner).reshape(len(self._times), -1).T
            yield from ((name, owner, column) for name, column in zip(names, columns, strict=True))


def checked_probes(mesh: Mesh, probes: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """Return the positions of probes, and refuse one outside the mesh before any work is done."""
    points = {}
    for name, point in probes.items():
        with located(f"probe {name!r}"):
            points[str(name)] = mesh.inside(mesh.in_space(np.array([point], dtype=object), "its position"))
    return {name: point[0] for name, point in points.items()}


def checked_steps(steps: object) -> int:
    """Refuse a number of steps whose history could not fit in memory."""
    number = count(steps, "steps")
    require_memory(_BYTES_PER_STEP * min(number, 10**100), f"the history of steps = {number}", InputError)
    return number


def checked_span(start: float | None, end: float, time_of_initial: float) -> tuple[float, float]:
    """Return the first and the last time of a run whose initial state is from a solution at `time_of_initial`."""
    if start is None:
        end = positive(end, "end")
        if time_of_initial:
            warn(
                f"the initial state is from t = {time_of_initial:g}, but the clock starts again at 0, and so do the "
                f"loads. Give start={time_of_initial:g} to go on from there, or start=0 if that is meant"
            )
        return 0.0, end
    for name, time in ("start", start), ("end", end):
        if isinstance(time, bool) or not isinstance(time, numbers.Real) or not np.isfinite(float(time)):
            raise InputError(f"{name} must be a finite number, not {time!r}")
    if end <= start:
        raise InputError(f"end is a time on the clock, and must be after start: they are {end:g} and {start:g}")
    return float(start), float(end)
