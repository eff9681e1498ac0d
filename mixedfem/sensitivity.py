"""Derivatives of results with respect to parameters, by the semi-analytic complex-step method.

The state u makes the residual r(u, p) zero, so K du/dp = ∂r/∂p, where K is the matrix that the solve has already
factorised. The right-hand side is Im r(u, p + ih) / h, which has no difference in it to lose digits to. Then the
derivative of any result J is Im J(u + ih du/dp, p + ih) / h.
"""

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mixedfem.errors import InputError, doubt, located, positive
from mixedfem.machine import serial_blas
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.system import System


def sensitivities(
    system: Callable[..., System],
    parameters: Mapping[str, float],
    result: Callable[..., Any],
    *,
    step: float = 1e-20,
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> dict[str, Any]:
    """The derivative of a steady result with respect to each parameter, from one factorisation or preconditioner.

    `system(**parameters)` assembles the problem, mixed or primal. A parameter may enter any value, or the map that
    shapes the mesh. `result(solution)` gives a number or several; it may ask for parameters by name too.
    Both are called with complex parameters, `step` times their size off the real axis. So they must use NumPy's
    functions and not `math`'s, and neither `abs` nor `float`.

    >>> sensitivities(lambda k, h: assemble(fin(k, h)), {"k": 200, "h": 25}, lambda s: s.heat_in("base"))
    """
    positive(step, "the step")
    for name, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"the parameter {name!r} must be a finite real number, not {value!r}")
    real, method = system(**parameters), Solver(solver, tolerance)
    if not isinstance(real, System):
        raise InputError(f"expected the function to return a system from `assemble`, not {type(real).__name__}")
    state = real.steady_state(method)[0]
    correct, derivatives = real.corrector(real.inverse(state, 0.0, method)), {}
    asked = [name for name in list(inspect.signature(result).parameters)[1:] if name in parameters]
    for name, value in parameters.items():
        h = step * (abs(value) or 1)
        nudged = {**parameters, name: value + 1j * h}
        with located(f"parameter {name!r}"), _staying_complex(), serial_blas():
            other = system(**nudged)
            if other.n_unknowns != real.n_unknowns or (other.is_fixed != real.is_fixed).any():
                raise InputError("it may move the nodes, but may not change the cells or what is fixed")
            moved = other.with_fixed(state, 0.0)
            load = other.residual(moved, 0.0).imag / h
            solution = other.solution(moved + 1j * h * correct(load), 0.0, method)
            derivatives[name] = np.imag(result(solution, **{key: nudged[key] for key in asked})) / h
        if not load.any() and not np.any(derivatives[name]):
            doubt(f"nothing depends on the parameter {name!r}; if something should, look for abs, float or .real")
    return derivatives


@contextmanager
def _staying_complex() -> Iterator[None]:
    """An imaginary part that is dropped on the way would give a wrong derivative in silence."""
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            yield
    except (TypeError, np.exceptions.ComplexWarning) as error:
        raise InputError(f"it must pass through as a complex number, but: {error}") from error
