"""Newton's method, damped by the natural monotonicity test.

A step is accepted when the next correction, found with the same Jacobian, is smaller than the step was. The test
compares values of one field, so it needs no weights between equations in different units. SciPy's root finders take
neither a sparse factorisation nor such a test.

While no step needs damping, an iterative solver finds each to a relative residual of 0.01 only. A Jacobian is reused
for as long as each step reduces the residual by about that factor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, SolveError

MAX_ITERATIONS = 60
"""The iterations after which the method gives up. A strongly damped run takes some tens."""
_TOLERANCE = 1e-10
"""The last correction must be below this fraction of the range of the field."""
_ROUNDING = 1e-7
"""A correction this small is accepted even if it has stopped shrinking."""
_SHORTEST = 1e-9
"""The smallest damping factor that is tried."""
INEXACT = 1e-2
"""The tolerance of the linear solves in an inexact Newton step."""

Map = Callable[[Array], Array]
Converged = tuple[Array, list[float]]
"""The solution, and the largest change of the monitored field in each iteration."""


class Linearisation(NamedTuple):
    """Two maps from a residual to the correction that would remove it."""

    exactly: Map
    roughly: Map | None
    """The map that solves only to `INEXACT`, if that is cheaper."""


class _Trial(NamedTuple):
    state: Array
    residual: Array
    correction: Array
    """The next correction, from the same Jacobian."""
    shrinks: bool
    has_converged: bool


@dataclass(frozen=True)
class Newton:
    """Newton's method for a residual. The field `name`, in these `rows` and this `space`, is monitored."""

    residual: Map
    linearise: Callable[[Array], Linearisation]
    space: Space
    rows: slice
    name: str

    def damped(self, state: Array, projection: Map = lambda trial: trial) -> Converged:
        """Iterate with damping. Every trial state passes through `projection`."""
        found = self._iterate(state, projection, may_damp=True)
        assert found is not None
        return found

    def undamped(self, state: Array) -> Converged | None:
        """Iterate with whole steps only, and return None if one fails the test."""
        return self._iterate(state, lambda trial: trial, may_damp=False)

    def _iterate(self, state: Array, projection: Map, *, may_damp: bool) -> Converged | None:
        residual = self.residual(state)
        steps: list[float] = []
        damping = 1.0
        while len(steps) < MAX_ITERATIONS:
            exactly, roughly = self.linearise(state)
            trial = self._rough_steps(state, residual, projection, roughly, steps) if roughly and damping == 1 else None
            if trial is None:
                step = exactly(residual)
                steps.append(self._largest(step))
                found = self._damped_step(state, step, min(1.0, 4 * damping), projection, exactly, may_damp, len(steps))
                if found is None:
                    return None
                trial, damping = found
            del exactly, roughly  # so that two Jacobians are never in memory at once
            if trial.has_converged:
                return trial.state + trial.correction, steps
            state = trial.state
            residual = trial.residual
        raise SolveError(
            f"Newton's method did not converge in {MAX_ITERATIONS} iterations; "
            f"the last changed {self.name} by {steps[-1]:.3g}"
        )

    def _rough_steps(
        self, state: Array, residual: Array, projection: Map, correct: Map, steps: list[float]
    ) -> _Trial | None:
        """Take the whole inexact steps that one Jacobian is good for. Return the last, or None if the first fails."""
        passed = None
        step = correct(residual)
        while True:
            try:
                trial = self._try(projection(state + step), step, 1.0, correct)
            except InputError:
                return passed
            if not (trial.shrinks or trial.has_converged):
                return passed
            steps.append(self._largest(step))
            if trial.has_converged or self._largest(trial.correction) > 3 * INEXACT * steps[-1]:
                return trial
            passed = trial
            state = trial.state
            step = trial.correction

    def _damped_step(
        self, state: Array, step: Array, damping: float, projection: Map, correct: Map, may_damp: bool, iteration: int
    ) -> tuple[_Trial, float] | None:
        obstacle = "no step along its direction brings the solution nearer"
        while damping >= _SHORTEST:
            try:
                trial = self._try(projection(state + damping * step), step, damping, correct)
            except InputError as error:  # the trial left the range in which a property is valid
                obstacle = str(error)
            else:
                if trial.has_converged or trial.shrinks:
                    return trial, damping
            if not may_damp:
                return None
            damping /= 2
        raise SolveError(f"Newton's method stalled in iteration {iteration}: {obstacle}")

    def _try(self, state: Array, step: Array, damping: float, correct: Map) -> _Trial:
        residual = self.residual(state)
        correction = correct(residual)
        before = self.space.norm(step[self.rows])
        shrinks = self.space.norm(correction[self.rows]) <= (1 - damping / 4) * before
        low, high = self.space.mesh.comm.min_max(state[self.rows])
        scale = max(high - low, -1e-3 * low, 1e-3 * high)
        is_small = self._largest(correction) <= (_TOLERANCE if shrinks else _ROUNDING) * scale
        return _Trial(state, residual, correction, shrinks, has_converged=damping == 1 and is_small)

    def _largest(self, change: Array) -> float:
        low, high = self.space.mesh.comm.min_max(change[self.rows])
        return max(abs(low), abs(high))
