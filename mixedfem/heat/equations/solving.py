"""Finding the state of a heat system whose residual is zero: by one linear solve, or by Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mixedfem.heat.equations import checks, initial_guess, runaway
from mixedfem.heat.results.solution import Solution
from mixedfem.heat.terms.state import HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError, SolveError, warn
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.linear_system import LinearSystem
from mixedfem.solvers.newton import INEXACT, Linearisation, Newton
from mixedfem.solvers.solver import LinearSolver, Solver

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


class Solved(NamedTuple):
    state: HeatState
    newton_steps: tuple[float, ...] = ()
    """The largest change of temperature in each Newton iteration."""


@collective
def steady_solution(system: System, solver: Solver) -> Solution:
    if any("t" in acting.value.depends for acting in system.problem.values()):
        warn("some values depend on t, but the problem is solved as a steady one, at t = 0")
    state, newton_steps = steady_state(system, solver)
    checks.warn_of_what_the_mesh_misses(state)
    checks.warn_if_out_of_bounds(state)
    checks.warn_if_out_of_balance(state, solver.tolerance)
    return system.solution_type(state, solver.statistics(system, newton_steps))


def steady_state(system: System, solver: Solver, time: float = 0.0) -> Solved:
    guess = initial_guess.first_guess(system, time)
    anchored = initial_guess.anchored(guess) if is_nonlinear(guess) else guess
    if anchored is not guess:
        initial_guess.require_anchor(system, system.supply_jacobian(anchored))
        at_rest = system.fixed.imposed(guess)
        if not system.mesh.anywhere(system.residual(at_rest).any()):  # Newton's method would only creep back to it
            return Solved(at_rest)
    try:
        if system.problem.guess is not None:
            anchored = _from_an_earlier_solution(anchored, system.problem.guess(system), solver)
        else:
            anchored = system.nearer_to_steady(anchored, solver)
        solved = solve(anchored, solver)
    except SolveError as error:
        if growing := runaway.growing_loads(anchored):
            error.args = (
                f"{error}. The heat from {growing} grows with T, so this may be thermal runaway, which has no steady "
                f"state. {runaway.REMEDY}",
            )
        raise
    checks.check_own_terms(solved.state)
    return solved


def _from_an_earlier_solution(cold: HeatState, vector: Array, solver: Solver) -> HeatState:
    """The tolerance stays relative to the residual of the cold start, or a good guess would save nothing."""
    system = cold.system
    if not is_nonlinear(cold):
        imposed = system.fixed.imposed(cold)
        linear_solver(imposed, solver).expect(_free_rows(system, system.residual(imposed)))
    return system.fixed.imposed(cold.moved_to(vector))


def _free_rows(system: System, residual: Array) -> Array:
    first = system.slices["T"].start
    return np.concatenate([residual[:first], residual[first + system.fixed.free]])


def solve(guess: HeatState, solver: Solver) -> Solved:
    """At the time and in the stage of the guess."""
    system = guess.system
    with serial_blas():
        solved = _newton(guess, solver) if is_nonlinear(guess) else Solved(_linear(guess, solver))
        _check_stability(solved.state, solver)
    if system.problem.temperature_unit and system.space.extremes(solved.state.T)[0] < system.problem.absolute_zero:
        warn("the temperature falls below absolute zero: check the loads and the temperature unit")
    return solved


def _check_stability(state: HeatState, solver: Solver) -> None:
    """Report an unstable steady state. An unstable time step fails, so that a shorter one is tried."""
    growing = runaway.growing_loads(state)
    if growing and runaway.is_unstable(state, corrector(state.system, partial(solver.last_kept, tolerance=1e-4))):
        cause = f"thermal runaway: the heat from {growing} grows with T faster than"
        if state.stage is not None:
            raise SolveError(f"{cause} a step of this length can follow")
        warn(f"{cause} it is carried away. This steady state is unstable, and is never reached. {runaway.REMEDY}")


def linear_solver(state: HeatState, solver: Solver) -> LinearSolver:
    """Of the Jacobian. The solver keeps it for as long as it stays the same."""
    depends = _jacobian_depends(state)
    if "T" in depends:
        return solver.kept(None, partial(_linearised, state))
    stage = state.stage
    span = None if stage is None else stage.span
    times = (state.time, None if stage is None else stage.capacity_time) if "t" in depends else None
    return solver.kept((span, times), partial(_linearised, state))


def corrector(system: System, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """From a solver over the free unknowns, the map from a residual to the change of state that would remove it."""
    first = system.slices["T"].start
    free = first + system.fixed.free

    def correct(residual: Array) -> Array:
        if np.iscomplexobj(residual):
            raise InputError("the problem has complex values; they are for `sensitivities` alone")
        excess = solve(_free_rows(system, residual))
        change = np.zeros(len(residual))
        np.negative(excess[:first], out=change[:first])
        change[free] = -excess[first:]
        return change

    return correct


def is_nonlinear(state: HeatState) -> bool:
    return "T" in _jacobian_depends(state)


def _jacobian_depends(state: HeatState) -> frozenset[str]:
    system = state.system
    terms = [term for term in system.terms if state.stage is not None or term not in system.transient_terms]
    return frozenset().union(*(term.jacobian_depends for term in terms))


def _linearised(state: HeatState) -> LinearSystem:
    supply = state.system.supply_jacobian(state)
    if state.stage is None:
        initial_guess.require_anchor(state.system, supply)
    return state.system.linearised(state, supply)


def _linear(guess: HeatState, solver: Solver) -> HeatState:
    """An iterative solve goes on until the body as a whole is in balance too."""
    system = guess.system
    state = system.fixed.imposed(guess)
    linear = linear_solver(state, solver)
    state = state.moved_to(state.vector + corrector(system, linear.warm)(system.residual(state)))
    for _ in range(0 if linear.is_direct else 2):
        imbalance, allowed = checks.imbalance_of(state, solver.tolerance)
        if imbalance <= allowed or not allowed:
            break
        roughly = partial(linear, tolerance=max(1e-4, 0.1 * allowed / imbalance))
        state = state.moved_to(state.vector + corrector(system, roughly)(system.residual(state)))
    if system.problem.terms:
        _require_solved(guess, state, corrector(system, linear.warm), solver.tolerance)
    return state


def _require_solved(guess: HeatState, state: HeatState, correct: Callable[[Array], Array], tolerance: float) -> None:
    """One solve is enough only if a user's terms are as linear as they say."""
    system = state.system
    further = correct(system.residual(state))[system.slices["T"]]
    _, error = system.mesh.extremes(np.abs(further))
    _, change = system.mesh.extremes(np.abs(state.T - guess.T))
    low, high = system.mesh.extremes(state.T)
    if error > max(1e-5, 1e3 * tolerance) * max(change, high - low) + 1e-9 * max(-low, high):
        names = ", ".join(dict.fromkeys(type(term).__name__ for term in system.problem.terms))
        raise InputError(
            f"the term {names} has linear = True, but one solve leaves T off by {error:.2g}: its jacobian is not the "
            "derivative of its residual, or varies with T or with time. Mend it, or leave out linear"
        )


def _newton(guess: HeatState, solver: Solver) -> Solved:
    system = guess.system
    state = system.fixed.imposed(guess)
    k_varies = "T" in system.problem.conductivity_depends
    if k_varies and system.mesh.anywhere((state.vector != guess.vector).any()):
        state = _spread_out(guess, state, solver)

    def residual(vector: Array) -> Array:
        return system.residual(guess.moved_to(vector))

    def linearise(vector: Array) -> Linearisation:
        linear = linear_solver(guess.moved_to(vector), solver)
        roughly = None if linear.is_direct else corrector(system, partial(linear, tolerance=INEXACT))
        return Linearisation(corrector(system, linear), roughly)

    def with_its_flux(vector: Array) -> Array:
        return system.with_its_flux(guess.moved_to(vector)).vector

    newton = Newton(residual, linearise, system.space, system.slices["T"])
    # A flux that lags behind T hides a bad step from the damping. Keeping up costs a solve for every trial, so it
    # is done only for a problem that turns out to need damping.
    if k_varies and "q" in system.spaces:
        vector, steps = newton.undamped(state.vector) or newton.damped(with_its_flux(state.vector), with_its_flux)
    else:
        vector, steps = newton.damped(state.vector)
    return Solved(guess.moved_to(vector), tuple(steps))


def _spread_out(guess: HeatState, imposed: HeatState, solver: Solver) -> HeatState:
    """One step with k frozen spreads out the jump at fixed temperatures, which would mislead dk/dT."""
    system = guess.system
    frozen = replace(guess, about=guess.T)
    correct = corrector(system, solver.linear_solver(_linearised(frozen)))
    jump = system.residual(frozen.moved_to(imposed.vector)) - system.residual(frozen)
    return imposed.moved_to(imposed.vector + correct(jump))
