"""What a refinement aims at: an accuracy of the flux, or a width of the interval of one result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.region_values import known_place
from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results import internal_surfaces
from mixedfem.heat.results.bounds import Bounds, one_point
from mixedfem.heat.results.interval import Interval
from mixedfem.heat.results.solution import Solution
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, known_name, located, positive, unknown

_ROUGH_ESTIMATE = 0.9
"""A rough estimate is within a tenth of the full one, so only that near the accuracy is the full one needed."""


class Error(NamedTuple):
    """How far a solution is from a criterion. All three numbers fall as the error of the flux does."""

    total: float
    allowed: float
    cells: Array
    """Each cell's part. The squares add up to the square of the total."""
    shortfall: str
    """The start of the warning, if refinement ends here."""
    estimate: ErrorEstimate | None = None
    interval: Interval | None = None


class FluxAccuracy:
    """The estimated error of the flux is at most a fraction of the flux."""

    def __init__(self, accuracy: float) -> None:
        if positive(accuracy, "the accuracy") >= 1:
            raise InputError(
                f"the accuracy is a fraction, such as 0.01 for 1 %, and must be less than 1, not {accuracy}"
            )
        self._accuracy = accuracy

    def error_of(self, solution: Solution) -> Error:
        estimate = solution.error_estimate(rough=True)
        if _ROUGH_ESTIMATE * self._accuracy < estimate.relative <= self._accuracy:
            estimate = solution.error_estimate()
        shortfall = (
            f"the accuracy of {100 * self._accuracy:.3g} % is not met: the estimate is {100 * estimate.relative:.3g} %"
        )
        return Error(estimate.relative, self._accuracy, estimate.cells, shortfall, estimate=estimate)


class GoalWidth:
    """The interval that a `goal` picks from the bounds has at most a half-width. The goal's names are checked first."""

    def __init__(self, goal: Callable[[Bounds], Interval], within: float, problem: Problem) -> None:
        if not callable(goal):
            raise InputError(f'the goal must be a function, such as lambda bounds: bounds.heat_in("cold"): {goal!r}')
        self._goal: Callable[[Any], Interval] = goal
        self._within = positive(within, "within")
        with located("the goal"):
            self._interval_of(_NameCheck(problem))

    def error_of(self, solution: Solution) -> Error:
        """Return the roots of the half-widths, since those fall as the square of the error of the flux."""
        interval = self._interval_of(solution.bounds())
        unit = interval.unit_of_differences
        shortfall = f"the goal is not within {self._within:.3g} {unit}: its half-width is {interval.half_width:.3g}"
        return Error(interval.half_width**0.5, self._within**0.5, np.sqrt(interval.cells), shortfall, interval=interval)

    def _interval_of(self, bounds: Bounds | _NameCheck) -> Interval:
        interval = self._goal(bounds)
        if not isinstance(interval, Interval):
            raise InputError(
                f"it must return an interval of the bounds that it is given, not a {type(interval).__name__}"
            )
        return interval


class _NameCheck:
    """Stands in for `Bounds` before there is a solution. It refuses the arguments that `Bounds` would refuse."""

    guaranteed = True
    reason = None
    _PLACEHOLDER = Interval(1.0, 0.5, 1.5, None, "K", np.ones(1))

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __getattr__(self, name: str) -> Any:
        raise unknown("result", name, [result for result in vars(Bounds) if not result.startswith("_")])

    def energy_error(self) -> float:
        return 1.0

    def mean_temperature(self, where: str = "all") -> Interval:
        known_place(self._problem.mesh, where)
        return self._PLACEHOLDER

    highest_temperature = mean_temperature

    def temperature(self, point: ArrayLike) -> Interval:
        one_point(self._problem.mesh, point)
        return self._PLACEHOLDER

    def heat_in(self, boundary: str | None = None) -> Interval:
        if boundary is not None:
            known_name("boundary", boundary, self._problem.mesh.boundaries)
        return self._PLACEHOLDER

    def heat_between(self, source: str, sink: str) -> Interval:
        internal_surfaces.between(self._problem, source, sink)
        return self._PLACEHOLDER

    def heat_through(self, boundary: str, toward: ArrayLike | None = None) -> Interval:
        internal_surfaces.through(self._problem, boundary, toward)
        return self._PLACEHOLDER
