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
from functools import partial
from typing import Any

import numpy as np

from mixedfem.errors import InputError, doubt, located, positive
from mixedfem.machine import serial_blas
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.system import System
from mixedfem.tensors import Array

_CHANGE = 1e-6
"""Of a parameter, as a fraction of its size, in the finite difference that checks each derivative."""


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
    functions and not `math`'s or `float`. What `abs` would lose is found by a finite difference, with a warning.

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
    residual = real.residual(state, 0.0)

    def result_at(other: System, its_state: Array, its_parameters: Mapping[str, complex]) -> Any:
        return result(other.solution(its_state, 0.0, method), **{key: its_parameters[key] for key in asked})

    def system_at(changed: Mapping[str, complex]) -> System:
        other = system(**changed)
        if other.n_unknowns != real.n_unknowns or (other.is_fixed != real.is_fixed).any():
            raise InputError("it may move the nodes, but may not change the cells or what is fixed")
        return other

    def difference(name: str, change: float) -> Array:
        """A plain finite difference, with the same matrix."""
        changed = {**parameters, name: parameters[name] + change}
        other = system_at(changed)
        moved = other.with_fixed(state, 0.0)
        moved += correct(other.residual(moved, 0.0) - residual)
        return np.asarray((np.asarray(result_at(other, moved, changed)) - unchanged) / change)

    unchanged = np.asarray(result_at(real, state, parameters))
    for name, value in parameters.items():
        scale = abs(value) or 1
        h = step * scale
        nudged = {**parameters, name: value + 1j * h}
        with located(f"parameter {name!r}"), _staying_complex(), serial_blas():
            other = system_at(nudged)
            moved = other.with_fixed(state, 0.0)
            load = other.residual(moved, 0.0).imag / h
            derivative = np.imag(result_at(other, moved + 1j * h * correct(load), nudged)) / h
        with serial_blas():
            derivatives[name] = _confirmed(name, derivative, partial(difference, name), scale, unchanged)
        if not load.any() and not np.any(derivatives[name]):
            doubt(f"nothing depends on the parameter {name!r}")
    return derivatives


def _confirmed(name: str, derivative: Any, difference: Callable[[float], Array], scale: float, value: Array) -> Any:
    """The derivative; but where two finite differences agree with each other and not with it, theirs.

    A modulus or a real part in a user's function drops the complex step, and raises no error.
    """

    def differs(estimate: Array) -> Array:
        return np.asarray(np.abs(estimate - derivative) > 1e-3 * np.abs(estimate) + 1e-5 * np.abs(value) / scale)

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            ahead = difference(_CHANGE * scale)
            if not differs(ahead).any():
                return derivative
            behind = difference(-_CHANGE * scale * np.e)
    except InputError:  # the parameter is at the end of its range
        return derivative
    estimate = (np.e * ahead + behind) / (np.e + 1)
    lost = differs(estimate) & (np.abs(ahead - behind) < 1e-3 * np.abs(estimate - derivative))
    if not lost.any():
        return derivative
    doubt(
        f"the complex step in {name!r} is lost on the way, by abs, .real, a norm or the like. A finite difference "
        "is given in its place, with about six digits. For all of them, write np.sqrt(q @ q) for the size of q"
    )
    return np.where(lost, estimate, derivative)[()]


@contextmanager
def _staying_complex() -> Iterator[None]:
    """An imaginary part that is dropped on the way would give a wrong derivative in silence."""
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            yield
    except (TypeError, np.exceptions.ComplexWarning) as error:
        raise InputError(f"it must pass through as a complex number, but: {error}") from error
