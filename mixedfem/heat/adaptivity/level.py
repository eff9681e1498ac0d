"""The record of one solve of an adaptive refinement."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING

from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.heat.results.interval import Interval
from mixedfem.heat.results.solution import TEMPERATURE_UNITS, Solution
from mixedfem.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Level:
    """One solve of `adapt`. Printed, it is one line.

    Attributes
    ----------
    number : int
        0 on the mesh that was given.
    solution : Solution
    estimate : ErrorEstimate
        The estimated error of the flux. If there is a goal, it is computed when it is first used.
    interval : Interval or None
        The interval of the goal, if there is one.
    unknowns : int
    highest_temperature : float
        In °C or K.
    probes : dict of str to float
        The temperature at each.
    heat_in : dict of str to float
        In W, through each boundary that has a condition.
    """

    number: int
    solution: Solution
    known_estimate: ErrorEstimate | None = field(repr=False)
    unknowns: int
    highest_temperature: float
    probes: dict[str, float]
    heat_in: dict[str, float]
    intervals: tuple[tuple[int, Interval], ...] = field(default=(), repr=False)
    """The unknowns and the goal's interval on each level up to this one."""

    @cached_property
    def estimate(self) -> ErrorEstimate:
        return self.known_estimate or self.solution.error_estimate(rough=True)

    @property
    def interval(self) -> Interval | None:
        return self.intervals[-1][1] if self.intervals else None

    def __str__(self) -> str:
        start = f"level {self.number}: {self.unknowns} unknowns"
        if self.interval is not None:
            return f"{start}, {self.interval.brief()}"
        unit = self.solution.problem.temperature_unit
        degrees = f" {TEMPERATURE_UNITS[unit]}" if unit else ""
        parts = [
            f"error {100 * self.estimate.relative:.3g} %",
            f"highest T {self.highest_temperature:.6g}{degrees}",
            *(f"T at {name} {T:.6g}{degrees}" for name, T in self.probes.items()),
            *(f"{watts:.6g} W in at {name}" for name, watts in self.heat_in.items()),
        ]
        return ", ".join([start, *parts])

    def plot(self, *, title: str = "", path: str | PathLike[str] | None = None) -> Figure:
        """Draw the interval of the goal on each level up to this one.

        Parameters
        ----------
        title : str
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io.plots import figures, intervals

        if self.interval is None:
            raise InputError("a level draws the interval of its goal, and this refinement had none")
        bars = [
            intervals.Bar(unknowns, interval.value, interval.low, interval.high, interval.guaranteed)
            for unknowns, interval in self.intervals
        ]
        figure = intervals.closing(bars, self.interval.unit, self.interval.unit_of_differences, title)
        if path is not None:
            self.solution.mesh.comm.on_root(partial(figures.save, figure, path))
        return figure
