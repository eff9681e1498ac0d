"""Solving the heat equations, steady or for one stage of a time step: the general solve, with heat's own safeguards."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mixedfem.heat.equations import checks, initial_guess, null_space, runaway
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, SolveError, warn
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers import equations
from mixedfem.solvers.equations import Solved, corrector, is_nonlinear, linear_solver
from mixedfem.solvers.solver import Solver

_STABILITY_TOLERANCE = 1e-4
"""The tolerance of the solve that tests for thermal runaway, which needs only the sign of its result."""
_LINEARITY = 1e-5
"""A second solve of linear equations may change T by this fraction, or by a thousand times the solver's tolerance."""
_ROUNDING = 1e-9
"""Differences of T below this fraction of T itself are rounding."""


def steady_state(
    system: HeatEquations, solver: Solver, time: float = 0.0, guess: Array | None = None
) -> Solved[HeatState]:
    """Find the steady state under the loads of one time. `guess` is a vector of unknowns to start from."""
    uniform = initial_guess.uniform_guess(system, time)
    start = initial_guess.anchored(uniform) if is_nonlinear(uniform) else uniform
    if start is not uniform:
        null_space.require_no_null_space(system, system.load_jacobian(start))
        at_rest = system.constraints.imposed(uniform)
        if not system.mesh.comm.any(system.residual(at_rest).any()):  # Newton's method would only creep back to it
            return Solved(at_rest)
    try:
        solved = None if guess is None else _from_a_guess(start, guess, solver)
        if solved is None:
            start = system.nearer_to_steady(start, solver)
            solved = solve(start, solver)
    except SolveError as error:
        if growing := runaway.growing_loads(start):
            error.args = (
                f"{error}. The heat from {growing} grows with T, so this may be thermal runaway, which has no steady "
                f"state. {runaway.REMEDY}",
            )
        raise
    checks.check_own_terms(solved.state)
    return solved


def solve(guess: HeatState, solver: Solver) -> Solved[HeatState]:
    """Find the state at the time, and in the stage, of a guess."""
    system = guess.system
    with serial_blas():
        if "T" in system.problem.conductivity_depends:
            solved = _solve_with_variable_conductivity(guess, solver)
        else:
            solved = equations.solve(guess, solver)
        if system.problem.terms and not is_nonlinear(guess):
            _require_linear(guess, solved.state, corrector(system, solver.latest_solver.warm), solver.tolerance)
        _check_stability(solved.state, solver)
    if system.problem.temperature_unit and system.space.extremes(solved.state.T)[0] < system.problem.absolute_zero:
        warn("the temperature falls below absolute zero: check the loads and the temperature unit")
    return solved


def _from_a_guess(cold: HeatState, vector: Array, solver: Solver) -> Solved[HeatState] | None:
    """Solve from a vector of unknowns. Return None if that fails, or if a direct solve would gain nothing from it.

    The tolerance stays relative to the cold start, or the guess would save no iterations.
    """
    system = cold.system
    if not is_nonlinear(cold):
        imposed = system.constraints.imposed(cold)
        linear = linear_solver(imposed, solver)
        if linear.is_direct:
            return None
        linear.expect(system.constraints.restricted(system.residual(imposed), system.layout))
    with suppress(InputError, SolveError):  # a property need not be valid at the temperatures of the guess
        return solve(system.constraints.imposed(cold.moved_to(vector)), solver)
    return None


def _check_stability(state: HeatState, solver: Solver) -> None:
    """Report an unstable steady state. An unstable time step fails, so that a shorter one is tried."""
    growing = runaway.growing_loads(state)
    correct = corrector(state.system, partial(solver.latest_solver, tolerance=_STABILITY_TOLERANCE))
    if growing and runaway.is_unstable(state, correct):
        cause = f"thermal runaway: the heat from {growing} grows with T faster than"
        if state.stage is not None:
            raise SolveError(f"{cause} a step of this length can follow")
        warn(f"{cause} it is carried away. This steady state is unstable, and is never reached. {runaway.REMEDY}")


def _require_linear(guess: HeatState, state: HeatState, correct: Callable[[Array], Array], tolerance: float) -> None:
    """Refuse a user's terms that say that they are linear, if one solve has not been enough."""
    system = state.system
    comm = system.mesh.comm
    _, error = comm.min_max(np.abs(correct(system.residual(state))[system.layout["T"]]))
    _, change = comm.min_max(np.abs(state.T - guess.T))
    low, high = comm.min_max(state.T)
    if error > max(_LINEARITY, 1e3 * tolerance) * max(change, high - low) + _ROUNDING * max(-low, high):
        names = ", ".join(dict.fromkeys(type(term).__name__ for term in system.problem.terms))
        raise InputError(
            f"the term {names} has linear = True, but one solve leaves T off by {error:.2g}: its jacobian is not the "
            "derivative of its residual, or varies with T or with time. Mend it, or leave out linear"
        )


def _solve_with_variable_conductivity(guess: HeatState, solver: Solver) -> Solved[HeatState]:
    system = guess.system
    state = system.constraints.imposed(guess)
    if system.mesh.comm.any((state.vector != guess.vector).any()):
        state = _picard_step(guess, state, solver)
    newton = equations.newton(guess, solver)

    def with_consistent_flux(vector: Array) -> Array:
        return system.with_consistent_flux(guess.moved_to(vector)).vector

    # A flux that lags behind T hides a bad step from the damping. Updating it costs a solve for every trial, so that
    # is done only for a problem that turns out to need damping.
    converged = newton.undamped(state.vector) if "q" in system.spaces else None
    vector, steps = converged or newton.damped(with_consistent_flux(state.vector), with_consistent_flux)
    return Solved(guess.moved_to(vector), tuple(steps))


def _picard_step(guess: HeatState, imposed: HeatState, solver: Solver) -> HeatState:
    """Take one step with k frozen. That smooths the jump at the Dirichlet values, which would mislead dk/dT."""
    system = guess.system
    frozen = replace(guess, about=guess.T)
    correct = corrector(system, solver.linear_solver(system.linearised(frozen)))
    jump = system.residual(frozen.moved_to(imposed.vector)) - system.residual(frozen)
    return imposed.moved_to(imposed.vector + correct(jump))
