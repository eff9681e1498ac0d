"""The control of time steps: equal steps, or adaptive ones that are as long as a tolerance allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixedfem import SolveError
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.equations import is_nonlinear
from mixedfem.solvers.solver import Solver
from transient.load_histories import LoadHistory
from transient.schemes import Instant, Sdirk2, Step, Theta

_SHORTEST = 1e-12
"""The shortest step, as a fraction of the run. Shorter ones are lost in the rounding of the time."""
_MAX_HALVINGS = 10
"""A failed step is halved at most this often, which makes a thousand steps of it."""
_WORTH_A_NEW_MATRIX = 1.5
"""A step is lengthened only by more than this factor, because a new length needs a new matrix."""


def equal_times(start: float, end: float, steps: int) -> Array:
    times = start + (end - start) * (np.arange(steps + 1) / steps)
    times[-1] = end
    return times


def equal(
    scheme: Theta | Sdirk2, now: Instant, times: Array, loads: Sequence[LoadHistory], solver: Solver
) -> Iterator[Step]:
    stepper = Stepper(scheme, now, solver)
    length = float(times[-1] - times[0]) / (len(times) - 1)
    starts = np.max([times, *(load.just_after(times) for load in loads)], axis=0)
    for start, time in zip(starts.tolist(), times[1:].tolist(), strict=False):
        if start != stepper.now.time:  # a load switches here, so the run starts afresh
            stepper = Stepper(scheme, Instant(replace(stepper.now.state, time=start), is_first=True), solver)
        yield stepper.step_to(time, length)


class Stepper:
    """Takes steps of given lengths from the instant `now`, each with a guess from the one before."""

    def __init__(self, scheme: Theta | Sdirk2, now: Instant, solver: Solver) -> None:
        self.now = now
        self._scheme = scheme
        self._solver = solver
        self._trend: Array | float = 0.0

    def step_to(self, time: float, length: float) -> Step:
        """Take a step. Its `length` is given too, since a difference of times would change the matrix by rounding."""
        try:
            step = _subdivided(self._scheme, self.now, self._trend, time, length, self._solver, _MAX_HALVINGS)
        except SolveError as error:
            raise SolveError(f"in the step to t = {time:.6g}: {error}") from error
        has_its_own_guess = self._solver.latest_solver.recycles_all
        self._trend = 0.0 if has_its_own_guess else _trend(self.now, step)
        self.now = step.end
        return step


def _subdivided(
    scheme: Theta | Sdirk2,
    now: Instant,
    trend: Array | float,
    time: float,
    length: float,
    solver: Solver,
    halvings: int,
) -> Step:
    """Take one step, or two of half the length if Newton's method fails, and so on for so many `halvings`."""
    try:
        return scheme.step(now, trend, time, length, solver)
    except SolveError:
        if not halvings or not is_nonlinear(now.state):
            raise
    first = _subdivided(scheme, now, 0.0, time - length / 2, length / 2, solver, halvings - 1)
    second = _subdivided(scheme, first.end, 0.0, time, length / 2, solver, halvings - 1)
    return replace(second, earlier=(*first.earlier, replace(first, earlier=()), *second.earlier))


@dataclass
class _Trial:
    step: Step | None
    excess: float
    """The error of the step, divided by the error that is allowed."""
    obstacle: str


class Adaptive:
    """Adaptive steps, whose error is below `tolerance` times the range of all temperatures so far.

    No step passes over a row of a load's table or a jump in a load, and none is so long that it would miss a pulse.
    """

    def __init__(
        self, now: Instant, end: float, tolerance: float, loads: Sequence[LoadHistory], solver: Solver
    ) -> None:
        self._now = now
        self._span = end - now.time
        self._tolerance = tolerance
        self._loads = loads
        self._solver = solver
        self._trend: Array | float = 0.0
        self._low, self._high = now.extremes
        stops = np.unique(np.concatenate([[now.time, end], *(load.stops for load in loads)]))
        stops = stops[(stops >= now.time) & (stops <= end)]
        apart = np.diff(stops) > _SHORTEST * self._span
        self._stops: list[float] = [*stops[1:-1][apart[:-1] & (end - stops[1:-1] > _SHORTEST * self._span)], end]

    def steps(self, longest: float) -> Iterator[Step]:
        length = longest
        for stop in map(float, self._stops):
            last_stop = self._now.time
            while self._now.time < stop:
                time, taken = self._next(length, stop)
                trial = self._try(time, taken, at_a_stop=self._now.time == last_stop)
                # In notches, so that the steps do not depend on which solver made the rough estimate of the error.
                wanted = np.clip(0.8 / np.sqrt(trial.excess + 1e-9), 0.2, 4)
                growth = float(2 ** (np.round(4 * np.log2(wanted)) / 4))
                if trial.step is not None and trial.excess <= 1:
                    yield trial.step
                    self._trend = _trend(self._now, trial.step) if time < stop else 0.0
                    self._now = trial.step.end
                    if growth > _WORTH_A_NEW_MATRIX:
                        length = min(longest, max(length, growth * taken))
                elif taken < _SHORTEST * self._span:
                    raise SolveError(
                        f"at t = {self._now.time:.6g} not even a step of {taken:.1e} s succeeds: {trial.obstacle}"
                    )
                else:
                    length = growth * taken

    def _next(self, length: float, stop: float) -> tuple[float, float]:
        """Return the end and the length of the next step.

        A length that fits but for rounding is kept, with its matrix.
        """
        start = self._now.time
        time = start + length
        if time > stop - 1e-9 * length:
            length = length if time < stop + 1e-9 * length else stop - start
            time = stop
        while length > 1e3 * _SHORTEST * self._span and not self._follows_the_loads(time):
            length /= 2
            time = start + length
        return time, length

    def _follows_the_loads(self, time: float) -> bool:
        times = np.array([self._now.time, time])
        return all(
            abs(load.errors(times, Sdirk2.quadrature)[0]) <= 0.1 * self._tolerance * load.variation + 1e-9 * load.size
            for load in self._loads
        )

    def _try(self, time: float, length: float, *, at_a_stop: bool) -> _Trial:
        scheme = Sdirk2()
        space = self._now.state.system.space
        try:
            step = scheme.step(self._now, self._trend, time, length, self._solver)
            error = np.abs(space.extremes(scheme.error(step, self._solver))).max()
        except SolveError as failure:
            return _Trial(None, np.inf, str(failure))
        coldest, hottest = step.end.extremes
        coldest = min(self._low, coldest)
        hottest = max(self._high, hottest)
        allowed = self._tolerance * (hottest - coldest) + 1e-13 * max(-coldest, hottest)
        excess = error / allowed if error else 0.0
        # A first try tells the size of a shock better than a short step does.
        nothing_yet = self._high - self._low < self._tolerance * (hottest - coldest)
        if excess <= 1 or at_a_stop or nothing_yet:
            self._low = coldest
            self._high = hottest
        return _Trial(step, excess, "the temperature may be running away")


def _trend(start: Instant, step: Step) -> Array | float:
    """Return the rate of change for predicting the next step.

    Newton's method gets none: a prediction may be invalid.
    """
    if start.is_first or step.end.newton_steps:
        return 0.0
    return np.asarray((step.end.state.vector - start.state.vector) / step.length)
