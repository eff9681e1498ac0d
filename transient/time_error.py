"""The error of time integration, by Richardson extrapolation from a second run with steps of half the length."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from mixedfem import InputError, SolveError
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn
from mixedfem.solvers.solver import Solver
from transient.schemes import Instant, Sdirk2, Step, Theta
from transient.stepping import Stepper

_SAME_RUN = 1e-6
"""A repeated run must end within this fraction of the largest temperature, which allows for iterative solves."""


class TimeError:
    """The estimated error of a run of a `scheme` from its `first` instant. `run` takes its steps with a given solver.

    The second run uses "sdirk2", whose error is much smaller than a θ-method's. Backward Euler under constant loads is
    compared with itself, which takes half the solves. Under loads that vary, it would miss at half the step what it
    misses at the whole, such as a cycle as long as the step.
    """

    def __init__(
        self, first: Instant, scheme: Theta | Sdirk2, method: str, run: Callable[[Solver], Iterator[Step]]
    ) -> None:
        self._first = first
        self._method = method
        self._run = run
        is_constant = not any("t" in applied.value.depends for applied in first.state.system.problem.values())
        is_the_same = isinstance(scheme, Sdirk2) or (scheme.is_l_stable and is_constant)
        self._finer_scheme = scheme if is_the_same else Sdirk2()
        self._extrapolation = 1 / (1 - 0.5**scheme.order) if is_the_same else 1
        self._errors = [0.0]
        self._finer: Stepper | None = None

    def add(self, step: Step) -> None:
        """Take the next step in two halves, and record the largest difference at a node."""
        if np.isnan(self._errors[-1]):
            self._errors.append(np.nan)
            return
        finer = self._finer = self._finer or Stepper(self._finer_scheme, self._first, Solver(self._method, reused=True))
        half = sum(piece.length for piece in (*step.earlier, step)) / 2
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # the run itself has raised them
                finer.step_to(step.end.time - half, half)
                finer.step_to(step.end.time, half)
        except (InputError, SolveError, MemoryError) as error:
            warn(f"the error of the time steps is unknown from here on, because shorter steps fail: {error}")
            self._errors.append(np.nan)
            return
        extremes = step.end.state.system.space.extremes(step.end.T - finer.now.T)
        self._errors.append(self._extrapolation * float(np.abs(extremes).max()))

    def close(self) -> None:
        """Free the matrices of the second run."""
        self._finer = None

    def up_to(self, n_times: int, last: HeatState) -> Array:
        """Return the errors at so many times, the `last` of which has a known state. The run is repeated if need be."""
        if len(self._errors) < n_times:
            self._errors = [0.0]
            self._finer = None
            for step in islice(_quietly(partial(self._run, Solver(self._method, reused=True))), n_times - 1):
                self.add(step)
            self.close()
            largest = last.system.space.dofmap.index_map.largest
            if largest(step.end.T - last.T) > _SAME_RUN * largest(last.T):
                self._errors = [0.0]
                raise InputError("a value or a term has been changed since the run, so its error cannot be estimated")
        return np.array(self._errors[:n_times])


def _quietly(run: Callable[[], Iterator[Step]]) -> Iterator[Step]:
    """Yield the steps of a run without the warnings that they raised the first time."""
    steps = None
    while True:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            steps = steps or run()
            step = next(steps, None)
        if step is None:
            return
        yield step
