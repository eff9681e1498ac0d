"""Derivatives of results with respect to parameters, by the semi-analytic complex-step method.

The state u makes the residual r(u, p) zero, so K du/dp = −∂r/∂p, where K is the matrix that the solve has already
factorised. The right-hand side is −Im r(u, p + ih) / h, which has no difference in it to lose digits to. Then the
derivative of any result J is Im J(u + ih du/dp, p + ih) / h. If J is made of fewer functionals than there are
parameters, one adjoint solve for each functional takes the place of the solves for du/dp.
"""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.results.recorder import FunctionalRecorder
from mixedfem.heat.systems.system import System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located, positive, warn
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.equations import adjoint_corrector, corrector, linear_solver
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.values.value import POSITION

# Changes of a parameter, as fractions of its size, in the finite differences that check each derivative.
_SHORT_CHANGE = 1e-6
"""The step that shows whether the complex step was lost."""
_LONG_CHANGE = 0.1
"""The step that shows whether a sharp edge moves across the mesh."""


def sensitivities(
    system: Callable[..., System],
    parameters: Mapping[str, float],
    result: Callable[..., Any],
    *,
    step: float = 1e-20,
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> dict[str, Any]:
    """Return the derivative of a steady result with respect to each parameter.

    One factorisation or preconditioner serves all parameters. If the result is made of fewer means, heat flows and
    temperatures at points than there are parameters, it takes one adjoint solve for each of those.

    `system` and `result` are called with complex parameters, so they must use NumPy's functions, and not `math`'s or
    `float`. What `abs` would lose is found by a finite difference, with a warning.

    Parameters
    ----------
    system : callable
        `system(**parameters)` assembles the problem, mixed or primal. A parameter may enter any value, or the map
        that shapes the mesh.
    parameters : dict of str to float
        Where the derivatives are taken, each in its own unit.
    result : callable
        `result(solution)` gives a number or several. It may ask for parameters by name too.
    step : float
        How far off the real axis a parameter is moved, as a fraction of its size.
    solver : {"auto", "direct", "iterative"}
    tolerance : float
        The relative true residual at which an iterative solve stops.

    Returns
    -------
    dict of str to float or numpy.ndarray
        For each parameter, in the unit of the result over that of the parameter.

    Examples
    --------
    >>> import mixedfem as mf
    >>> def wall(k):
    ...     ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    ...     return mf.assemble(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(k)}, ends))
    >>> found = mf.sensitivities(wall, {"k": 2}, lambda solution: solution.heat_in("xmin"))
    >>> print(f"{found['k']:.1f}")
    100.0
    """
    positive(step, "the step")
    for name, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise InputError(f"the parameter {name!r} must be a finite real number, not {value!r}")
    model = _Linearisation(system, parameters, result, Solver(solver, tolerance))
    derivatives = {}
    with serial_blas():
        for name in parameters:
            with located(f"parameter {name!r}"), _staying_complex():
                derivative, moves_the_state = model.by_complex_step(name, step)
            derivatives[name] = _confirmed(model, name, derivative)
            if model.may_have_sharp_edges and _warned_of_a_moving_edge(model, name, derivatives[name]):
                continue
            if not moves_the_state and not np.any(derivatives[name]):
                warn(f"nothing depends on the parameter {name!r}")
    return derivatives


class _Linearisation:
    """A solved problem, and the results of problems near it, which are found with its matrix."""

    def __init__(
        self, system: Callable[..., System], parameters: Mapping[str, float], result: Callable[..., Any], solver: Solver
    ) -> None:
        self._make_system = system
        self._parameters = parameters
        self._result = result
        self._asked = [name for name in list(inspect.signature(result).parameters)[1:] if name in parameters]
        self._solver = solver
        real = system(**parameters)
        if not isinstance(real, System):
            raise InputError(f"expected the function to return a system from `assemble`, not {type(real).__name__}")
        self._state = solving.steady_state(real, solver).state
        self._solution_type = real.solution_type
        self._residual = real.residual(self._state)
        linear = linear_solver(self._state, solver)
        self._correct = corrector(real, linear)
        solution = self._solution_type(self._state, solver.statistics(real))
        used = FunctionalRecorder(solution)
        self.value = np.asarray(result(used, **{name: parameters[name] for name in self._asked}))
        self._correct_slightly = self._correct
        """Serves in place of `_correct` for a change that is small enough to act on the result linearly."""
        needs_new_factors = linear.is_direct and linear.transposed is not linear
        if used.is_complete and 0 < len(used.functionals) < len(parameters) and not needs_new_factors:
            self._correct_slightly = adjoint_corrector(
                self._state, [make() for make in used.functionals.values()], solver
            )
        values = [applied.value for applied in real.problem.values()]
        in_a_value = any(value.switches and value.depends & POSITION for value in values)
        self.may_have_sharp_edges = in_a_value or bool(real.problem.terms)

    def scale(self, name: str) -> float:
        return abs(self._parameters[name]) or 1

    def by_complex_step(self, name: str, step: float) -> tuple[Any, bool]:
        """Return the derivative, and whether the equations depend on the parameter at all."""
        h = step * self.scale(name)
        nudged = {**self._parameters, name: self._parameters[name] + 1j * h}
        state = self._carried_over(nudged)
        load = state.system.residual(state).imag / h
        state = state.moved_to(state.vector + 1j * h * self._correct_slightly(load))
        return np.imag(self._result_of(state, nudged)) / h, bool(load.any())

    def by_difference(self, name: str, fraction: float) -> Array:
        change = fraction * self.scale(name)
        changed = {**self._parameters, name: self._parameters[name] + change}
        correct = self._correct if abs(fraction) == _LONG_CHANGE else self._correct_slightly
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            state = self._carried_over(changed)
            state = state.moved_to(state.vector + correct(state.system.residual(state) - self._residual))
            return np.asarray((np.asarray(self._result_of(state, changed)) - self.value) / change)

    def _carried_over(self, parameters: Mapping[str, complex]) -> HeatState:
        """Return the solved state as a state of the system with other parameters."""
        real = self._state.system
        other = self._make_system(**parameters)
        if other.n_unknowns != real.n_unknowns or (other.constraints.is_fixed != real.constraints.is_fixed).any():
            raise InputError("it may move the nodes, but may not change the cells or what is fixed")
        return other.constraints.imposed(replace(self._state, system=other))

    def _result_of(self, state: HeatState, parameters: Mapping[str, complex]) -> Any:
        solution = self._solution_type(state, self._solver.statistics(state.system))
        return self._result(solution, **{name: parameters[name] for name in self._asked})


def _confirmed(model: _Linearisation, name: str, derivative: Any) -> Any:
    """Return the derivative, or that of two finite differences where they agree with each other and not with it.

    A modulus or a real part in a user's function drops the complex step, and raises no error.
    """

    def differs(estimate: Array) -> Array:
        sizes = np.abs(model.value)
        noise = 1e-3 * np.abs(estimate) + (1e-5 * sizes + 1e-8 * sizes.max(initial=0)) / model.scale(name)
        return np.asarray(np.abs(estimate - derivative) > noise)

    try:
        ahead = model.by_difference(name, _SHORT_CHANGE)
        if not differs(ahead).any():
            return derivative
        behind = model.by_difference(name, -np.e * _SHORT_CHANGE)
    except InputError:  # the parameter is at the end of its range
        return derivative
    estimate = (np.e * ahead + behind) / (np.e + 1)
    lost = differs(estimate) & (np.abs(ahead - behind) < 1e-3 * np.abs(estimate - derivative))
    if not lost.any():
        return derivative
    warn(
        f"the complex step in {name!r} is lost on the way, by abs, .real, a norm or the like. A finite difference "
        "is given in its place, with about six digits. For all of them, write np.sqrt(q @ q) for the size of q"
    )
    return np.where(lost, estimate, derivative)[()]


def _warned_of_a_moving_edge(model: _Linearisation, name: str, derivative: Any) -> bool:
    """Warn if a parameter moves the sharp edge of a load.

    Only a long step shows that, as the edge passes Gauss points.
    """
    try:
        estimate = np.ravel(model.by_difference(name, _LONG_CHANGE) + model.by_difference(name, -_LONG_CHANGE)) / 2
    except InputError:
        return False
    found = np.ravel(derivative)
    differs = np.abs(estimate - found) > 0.2 * np.abs(found) + 0.01 * np.abs(model.value).max() / model.scale(name)
    if differs.any():
        warn(
            f"the parameter {name!r} seems to move the sharp edge of a load or a property across the mesh, which the "
            f"derivative leaves out: it is {found[differs][0]:.4g}, and a difference over ±10 % gives "
            f"{estimate[differs][0]:.4g}. Make the edge smooth, or make it that of a region, which moves with the mesh"
        )
    return bool(differs.any())


@contextmanager
def _staying_complex() -> Iterator[None]:
    """Refuse a function that drops an imaginary part, which would give a wrong derivative with no message."""
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            yield
    except (TypeError, np.exceptions.ComplexWarning) as error:
        raise InputError(f"it must pass through the system and the result as a complex number, but: {error}") from error
