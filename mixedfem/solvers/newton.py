"""Newton's method, damped by the natural monotonicity test.

A step is accepted when the next correction, found with the same Jacobian, is smaller than the step was. The test
compares temperatures with temperatures, so it needs no weights between equations in different units.
"""

from collections.abc import Callable

from mixedfem.errors import InputError, SolveError
from mixedfem.parallel.layout import Layout
from mixedfem.tensors import Array

MAX_ITERATIONS = 60
_TOLERANCE, _ROUNDING, _SHORTEST = 1e-10, 1e-7, 1e-9


def newton(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Callable[[Array], Array]],
    temperatures: slice,
    layout: Layout,
    state: Array,
    *,
    completed: Callable[[Array], Array] = lambda trial: trial,
    instead_of_damping: Callable[[], tuple[Array, list[float]]] | None = None,
) -> tuple[Array, list[float]]:
    """The converged state, and the largest change of temperature that each iteration asked for.

    `linearise(state)` gives the map from a residual to the correction that would remove it. Every trial state
    passes through `completed`. `layout` is that of the temperatures.
    """
    imbalance, steps, damping = residual(state), [], 1.0
    for _ in range(MAX_ITERATIONS):
        correct = linearise(state)
        step = correct(imbalance)
        steps.append(layout.largest(step[temperatures]))
        damping, obstacle = min(1.0, 4 * damping), "no step along its direction brings the solution nearer"
        while True:
            trial = state + damping * step
            low, high = layout.team.extremes(trial[temperatures])
            scale = max(high - low, -1e-3 * low, 1e-3 * high)
            try:
                with layout.team.together("a trial of Newton's method"):
                    trial = completed(trial)
                    imbalance = residual(trial)
                    following = correct(imbalance)
            except InputError as error:  # the trial left the range in which a property is valid
                obstacle = str(error)
            else:
                remaining = layout.largest(following[temperatures])
                shrinks = layout.norm(following[temperatures]) <= (1 - damping / 4) * layout.norm(step[temperatures])
                if damping == 1 and remaining <= (_TOLERANCE if shrinks else _ROUNDING) * scale:
                    return trial + following, steps
                if shrinks:
                    break
            if instead_of_damping is not None:
                return instead_of_damping()
            damping /= 2
            if damping < _SHORTEST:
                raise SolveError(f"Newton's method stalled in iteration {len(steps)}: {obstacle}")
        state = trial
    raise SolveError(
        f"Newton's method did not converge in {MAX_ITERATIONS} iterations; the last changed T by {steps[-1]:.3g}"
    )
