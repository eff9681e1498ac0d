"""The choice between the ways of solving, and the record of the work done."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedfem.fem.system import System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import machine
from mixedfem.runtime.errors import InputError, SolveError, known_name, positive, warn
from mixedfem.solvers.condensation import CondensedFactorisation, EliminatedFlux, differ_in_exchange_alone
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.krylov import MAX_ITERATIONS
from mixedfem.solvers.linear_system import BYTES_PER_ENTRY, Cycles, Iteration, LinearSystem
from mixedfem.solvers.recycling import Recycled
from mixedfem.solvers.saddle_point import Saddle

METHODS = ("auto", "direct", "iterative")
TOLERANCE = 1e-10

_DIRECT_UP_TO = 2e6
"""Entries of the factors. Above this, an iterative solve is quicker, even with its library to load."""
_DIRECT_IF_REUSED_UP_TO = 1.5e7
"""The same for a factorisation that serves some tens of time steps."""
_ALWAYS_TRIED = 300
"""Iterations."""


@dataclass(frozen=True)
class Statistics:
    """How a solution was reached."""

    element: str
    unknowns: int
    solver: str = "none"
    iterations: int = 0
    factorisations: int = 0
    newton_steps: tuple[float, ...] = ()
    """The largest change of temperature in each Newton iteration."""


@dataclass
class Work:
    """The method that was used last, and the counts so far."""

    method: str = "direct"
    iterations: int = 0
    factorisations: int = 0


class Solver:
    """A choice of method and tolerance, and the work done under it. It is `reused` if it serves a whole march."""

    def __init__(self, method: str = "auto", tolerance: float = TOLERANCE, *, reused: bool = False) -> None:
        self.method = known_name("solver", method, METHODS)
        if positive(tolerance, "the tolerance") >= 1:
            raise InputError(f"the tolerance must be less than 1, not {tolerance}")
        self.tolerance = tolerance
        self.reused = reused
        self.work = Work()
        self._key: Hashable = None
        self._kept: LinearSolver | None = None
        self._factoriser = _Factoriser(self.work, condenses=reused)
        self._cycles = Cycles()

    @staticmethod
    def for_masses() -> Solver:
        """For a mass matrix, such as A or S: its conditioning is so good that a factorisation never pays."""
        return Solver("iterative", 1e-12)

    def statistics(self, system: System, newton_steps: tuple[float, ...] = ()) -> Statistics:
        work = self.work
        method = "petsc" if system.mesh.communicator.uses_petsc else work.method
        return Statistics(
            system.element, system.n_unknowns_in_all, method, work.iterations, work.factorisations, newton_steps
        )

    def linear_solver(self, system: LinearSystem, *, once: bool = False) -> LinearSolver:
        method = "direct" if self._factoriser.has_taken_over else self.method
        limit = _DIRECT_IF_REUSED_UP_TO * system.effort if self.reused and not once else _DIRECT_UP_TO
        is_direct = system.fill <= limit or system.is_plane if method == "auto" else method == "direct"
        system.borrow(self._cycles)
        if method == "auto" and not is_direct:
            system.patience = _iterations_worth_trying(system)
        return LinearSolver(system, self.tolerance, self._factoriser, is_direct, insists=method == "iterative")

    def kept(self, key: Hashable, make_system: Callable[[], LinearSystem]) -> LinearSolver:
        """The linear solver of the last call, if the key is the same. A key of None is never the same."""
        if self._kept is None or key is None or key != self._key:
            self._kept = None  # so that two are never in memory at once
            self._kept = self.linear_solver(make_system(), once=key is None)
            self._key = key
        return self._kept

    @property
    def last_kept(self) -> LinearSolver:
        assert self._kept is not None
        return self._kept


def _iterations_worth_trying(system: LinearSystem) -> int | None:
    """About as many as take the time of a factorisation, if that would fit in memory with ease."""
    if 4 * BYTES_PER_ENTRY * system.fill > machine.memory():
        return None
    column = system.fill / len(system.scale)
    return int(np.clip(2e-4 * column**2, _ALWAYS_TRIED, MAX_ITERATIONS))


class _Factoriser:
    """Makes the factorisations of one Solver, and remembers what they have in common."""

    def __init__(self, work: Work, *, condenses: bool) -> None:
        self.work = work
        self.has_taken_over = False
        """From an iteration that failed."""
        self._condenses = condenses
        self._last: LinearSystem | None = None
        self._eliminated: EliminatedFlux | None = None

    def __call__(self, system: LinearSystem) -> Factorisation | CondensedFactorisation:
        what = f"the direct solver, on {len(system.scale)} unknowns,"
        machine.require_memory(BYTES_PER_ENTRY * system.fill, what, SolveError, '; use solver="iterative"')
        self.work.factorisations += 1
        again = differ_in_exchange_alone(system, self._last)
        self._last = system if self._condenses else None
        if again and isinstance(system, Saddle):
            self._eliminated = self._eliminated or EliminatedFlux(system)
            return CondensedFactorisation(self._eliminated, system)
        self._eliminated = None
        return Factorisation(system.formed(), system.scale, system.entities)


class LinearSolver:
    """A factorisation or a preconditioner of one system, built on first use and kept.

    If the iteration fails the direct solver takes over, which a user who `insists` on iterating is told.
    """

    def __init__(
        self, system: LinearSystem, tolerance: float, factoriser: _Factoriser, is_direct: bool, *, insists: bool
    ) -> None:
        self.system = system
        self.is_direct = is_direct
        self.remembers_all = False
        """Whether `warm` has begun to guess from its earlier solutions, and has room for them all."""
        self._tolerance = tolerance
        self._factoriser = factoriser
        self._work = factoriser.work
        self._insists = insists
        self._largest_rhs = 0.0
        self._is_proven = not system.may_be_singular

    def __call__(self, rhs: Array, tolerance: float | None = None) -> Array:
        """The right-hand side holds sums over the cells that are here, and is used up."""
        return self._solved(self.system.index_map.scatter_reverse(rhs), tolerance or self._tolerance)

    def expect(self, rhs: Array) -> None:
        """`warm` is to count this right-hand side among those so far."""
        index_map = self.system.index_map
        self._largest_rhs = max(self._largest_rhs, index_map.norm(self.system.scale * index_map.scatter_reverse(rhs)))

    def warm(self, rhs: Array) -> Array:
        """For a run of corrections, as in time stepping: the tolerance is relative to the largest so far."""
        index_map = self.system.index_map
        rhs = index_map.scatter_reverse(rhs)
        norm = 0.0 if self.is_direct else index_map.norm(self.system.scale * rhs)
        if not norm:
            return self._solved(rhs, self._tolerance)
        self._largest_rhs = max(self._largest_rhs, norm)
        goal = min(1e-3 * norm, self._tolerance * self._largest_rhs)
        if self.system.mesh.communicator.uses_petsc or not 1e-50 < norm < 1e50:
            return self._solved(rhs, goal / norm)
        if self._recycled.is_empty:
            solution = self._solved(rhs, goal / norm)
            self._recycled.add(solution, solution)
            return solution
        guess = self._recycled.guess(rhs)
        self.remembers_all = not self._recycled.is_full
        residual = rhs - self.system.apply(guess)
        left = index_map.norm(self.system.scale * residual)
        if left <= goal:
            return guess
        correction = self._solved(residual, goal / left)
        guess += correction
        self._recycled.add(correction, guess)
        return guess

    @cached_property
    def _recycled(self) -> Recycled:
        return Recycled(self.system.apply, self.system.scale)

    def _solved(self, rhs: Array, tolerance: float) -> Array:
        size = self.system.index_map.largest(rhs)
        if not size:
            return np.zeros_like(rhs)
        if not np.isfinite(size):
            raise SolveError("the loads overflow: they are too large for floating-point numbers")
        if not 1e-50 < size < 1e50:  # the squares in a norm would overflow or vanish
            with np.errstate(over="ignore"):
                return size * self._solved(rhs / size, tolerance)
        if not self.is_direct:
            try:
                return self._iterated(rhs, tolerance)
            except SolveError as error:
                self._fall_back(error)
        self._work.method = "direct"
        return self._factorisation.solve(rhs)

    def _iterated(self, rhs: Array, tolerance: float) -> Array:
        if not self._is_proven:  # a singular system can converge for the real load, but not for a random one
            index_map = self.system.index_map
            noise = index_map.scatter_forward(np.random.default_rng(0).standard_normal(index_map.n_owned))
            self._iterate(noise / self.system.scale, 1e-6)
            self._is_proven = True
        solution, iterations = self._iterate(rhs, tolerance)
        self._work.method = "iterative"
        self._work.iterations += iterations
        return solution

    def _fall_back(self, error: SolveError) -> None:
        if self.system.mesh.communicator.uses_petsc:
            raise error
        if BYTES_PER_ENTRY * self.system.fill > machine.memory():
            raise SolveError(f"{error}; the direct solver would not fit in memory") from None
        if self._insists:
            warn(f"{error}; the direct solver is used instead")
        self.is_direct = True
        self._factoriser.has_taken_over = True

    @cached_property
    def _iterate(self) -> Iteration:
        return self.system.mesh.communicator.iteration(self.system)

    @cached_property
    def _factorisation(self) -> Factorisation | CondensedFactorisation:
        return self._factoriser(self.system)
