"""The steady solve, Newton's method and the adjoint solve of any physics, under Dirichlet constraints."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import block_array, csr_array

from mixedfem.fem.dirichlet import Dirichlet
from mixedfem.fem.functionals import Functional
from mixedfem.fem.operators import Operator
from mixedfem.fem.system import Contribution, State, System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.bordered import BorderedSystem
from mixedfem.solvers.linear_system import LinearSystem, SPDSystem
from mixedfem.solvers.newton import INEXACT, Linearisation, Newton
from mixedfem.solvers.solver import LinearSolver, Solver

AnyState = TypeVar("AnyState", bound=State)

MAX_REFINEMENTS = 2
"""Corrections after an iterative solve.

Each may gain four digits, which is enough for any contrast that rounding allows.
"""
_FINEST_REFINEMENT = 1e-4
"""The tolerance below which a correction would gain nothing that the next residual can show."""
_DEPENDENT = 1e-11
"""Gradients are linearly dependent if they are so to this fraction, as those of heat flows with a fixed sum are."""


class Solved(NamedTuple, Generic[AnyState]):
    """A state whose residual is zero."""

    state: AnyState
    newton_steps: tuple[float, ...] = ()
    """The largest change of the constrained field in each Newton iteration."""


class Equations(System):
    """A system that can be solved. One of its fields has Dirichlet constraints, and is the one that is monitored."""

    @property
    @abstractmethod
    def constraints(self) -> Dirichlet: ...

    def active_terms(self, state: Any) -> Sequence[Contribution]:
        """Return the terms that are not zero in a state of this kind."""
        return self.terms

    def jacobian_key(self, state: State, depends: frozenset[str]) -> Hashable:
        """Return a value that is equal for two states if their linear equations have the same Jacobian."""
        return state.key(depends)

    def linearised(self, state: Any) -> LinearSystem:
        """Return the Jacobian over the free unknowns.

        By default there is one field, and any extra unknowns after it.
        """
        jacobian = self.jacobian(state)
        constraints = self.constraints
        field, *extras = sizes = self.layout.sizes
        whole = jacobian[field, field]
        symmetric = whole.symmetric_part
        inner = SPDSystem(constraints.space, constraints.free, symmetric, None if symmetric is whole else whole)
        if not extras:
            return inner

        def joined(rows: Sequence[str], columns: Sequence[str]) -> csr_array:
            blocks = [[jacobian.get((i, j), Operator((sizes[i], sizes[j]))).formed for j in columns] for i in rows]
            return block_array(blocks, format="csr")

        free = constraints.space.unknowns_of(constraints.free)
        return BorderedSystem(
            inner, joined([field], extras)[free], joined(extras, [field])[:, free], joined(extras, extras)
        )

    def imbalance(self, state: Any, tolerance: float) -> tuple[float, float]:
        """Return a physical measure of the residual, such as watts, and the most that a tolerance allows of it."""
        return 0.0, 0.0


def equations_of(state: State) -> Equations:
    """Return the system of a state, which must be one that can be solved."""
    assert isinstance(state.system, Equations)
    return state.system


def solve(guess: AnyState, solver: Solver) -> Solved[AnyState]:
    """Find the state at the time of a guess whose residual is zero."""
    with serial_blas():
        if not is_nonlinear(guess):
            return Solved(solve_linear(guess, solver))
        vector, steps = newton(guess, solver).damped(equations_of(guess).constraints.imposed(guess).vector)
    return Solved(guess.moved_to(vector), tuple(steps))


def is_nonlinear(state: State) -> bool:
    """Return whether the Jacobian depends on the unknowns."""
    return bool(_jacobian_depends(state) - {"t"})


def solve_linear(guess: AnyState, solver: Solver) -> AnyState:
    """Solve linear equations. An iterative solve is refined until the system's own `imbalance` is small too."""
    system = equations_of(guess)
    state = system.constraints.imposed(guess)
    linear = linear_solver(state, solver)
    state = state.moved_to(state.vector + corrector(system, linear.warm)(system.residual(state)))
    if not linear.is_direct:
        for _ in range(MAX_REFINEMENTS):
            imbalance, allowed = system.imbalance(state, solver.tolerance)
            if imbalance <= allowed or not allowed:
                break
            roughly = partial(linear, tolerance=max(_FINEST_REFINEMENT, allowed / imbalance / 10))
            state = state.moved_to(state.vector + corrector(system, roughly)(system.residual(state)))
    return state


def newton(guess: State, solver: Solver) -> Newton:
    """Return Newton's method for the equations at the time of a guess."""
    system = equations_of(guess)
    field = system.constraints.field

    def linearise(vector: Array) -> Linearisation:
        linear = linear_solver(guess.moved_to(vector), solver)
        roughly = None if linear.is_direct else corrector(system, partial(linear, tolerance=INEXACT))
        return Linearisation(corrector(system, linear), roughly)

    def residual(vector: Array) -> Array:
        return system.residual(guess.moved_to(vector))

    return Newton(residual, linearise, system.spaces[field], system.layout[field], field)


def adjoint(state: AnyState, functional: Functional, solver: Solver) -> AnyState:
    """Return the state z for which a small change δr of the residual changes a functional by −z·δr."""
    system = equations_of(state)
    with serial_blas():
        correct = corrector(system, linear_solver(state, solver).transposed)
        return state.moved_to(-correct(functional.gradient(state)))


def adjoint_corrector(state: State, functionals: Sequence[Functional], solver: Solver) -> Callable[[Array], Array]:
    """Return a stand-in for the `corrector` that needs no solve, after one adjoint solve for each functional.

    Its change of state is the smallest that changes the functionals as the true correction does, to first order.
    """
    system = equations_of(state)
    constraints, layout = system.constraints, system.layout
    gradients = np.array([constraints.restricted(functional.gradient(state), layout) for functional in functionals])
    sizes = np.linalg.norm(gradients, axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    adjoints = np.array([adjoint(state, functional, solver).vector for functional in functionals]) / sizes
    smallest = np.linalg.pinv(gradients / sizes, rcond=_DEPENDENT)
    return lambda residual: constraints.extended(smallest @ (-adjoints @ residual), layout)


def linear_solver(state: State, solver: Solver) -> LinearSolver:
    """Return a solver for the Jacobian in a state. It is reused for as long as the Jacobian stays the same."""
    system = equations_of(state)
    key = None if is_nonlinear(state) else system.jacobian_key(state, _jacobian_depends(state))
    return solver.cached_solver(key, partial(system.linearised, state))


def corrector(system: Equations, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Turn a solver over the free unknowns into the map from a residual to the change of state that removes it."""

    def correct(residual: Array) -> Array:
        if np.iscomplexobj(residual):
            raise InputError("the problem has complex values; they are for `sensitivities` alone")
        excess = solve(system.constraints.restricted(residual, system.layout))
        change = system.constraints.extended(excess, system.layout)
        return np.negative(change, out=change)

    return correct


def _jacobian_depends(state: State) -> frozenset[str]:
    return frozenset().union(*(term.jacobian_depends for term in equations_of(state).active_terms(state)))
