"""The steps of a march: all of one length, or each as long as a tolerance allows."""

from collections.abc import Iterator

import numpy as np

from mixedfem import SolveError
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array
from transient.schemes import Instant, Sdirk2, Step, Theta

_SHORTEST = 1e-12
_WORTH_A_NEW_MATRIX = 1.5


def equal(scheme: Theta | Sdirk2, now: Instant, end: float, steps: int, solver: Solver) -> Iterator[Step]:
    trend: Array | float = 0.0
    for i in range(1, steps + 1):
        time = end * (i / steps)
        try:
            step = scheme.step(now, trend, time, end / steps, solver)
        except SolveError as error:
            raise SolveError(f"in the step to t = {time:.6g}: {error}") from error
        yield step
        now, trend = step.end, _trend(now, step)


def adaptive(now: Instant, end: float, least_steps: int, tolerance: float, solver: Solver) -> Iterator[Step]:
    """Each step's error is below `tolerance` times the range of all the temperatures met so far."""
    scheme, space = Sdirk2(), now.system.space
    trend: Array | float = 0.0
    length = longest = end / least_steps
    low, high = space.extremes(now.T)
    while now.time < end:
        last = now.time + length > end - 1e-9 * length
        if last and now.time + length > end + 1e-9 * length:
            length = end - now.time
        try:
            step = scheme.step(now, trend, end if last else now.time + length, length, solver)
            error = np.abs(space.extremes(scheme.error(step, solver))).max()
        except SolveError as failure:
            excess, obstacle = np.inf, str(failure)
        else:
            coldest, hottest = space.extremes(step.end.T)
            coldest, hottest = min(low, coldest), max(high, hottest)
            allowed = tolerance * (hottest - coldest) + 1e-13 * max(-coldest, hottest)
            excess, obstacle = error / allowed if error else 0.0, "the temperature may be running away"
            if excess <= 1 or now.time == 0:  # a first try tells the size of a shock better than a short step does
                low, high = coldest, hottest
        # In notches, so that the steps do not depend on which solver made the rough estimate of the error.
        growth = float(2 ** (np.round(4 * np.log2(np.clip(0.8 / np.sqrt(excess + 1e-9), 0.2, 4))) / 4))
        if excess <= 1:
            yield step
            now, trend = step.end, _trend(now, step)
        elif length < _SHORTEST * end:
            raise SolveError(f"at t = {now.time:.6g} not even a step of {length:.1e} s succeeds: {obstacle}")
        if excess > 1 or growth > _WORTH_A_NEW_MATRIX:
            length = min(longest, growth * length)


def _trend(start: Instant, step: Step) -> Array | float:
    """Newton's method is safer without: a forecast may lie where a property is not defined."""
    return (step.end.state - start.state) / step.length if start.time and not step.end.newton_steps else 0.0
