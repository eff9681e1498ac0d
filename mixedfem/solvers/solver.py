"""The choice between the direct and the iterative solver, and the record of the work done."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedfem.fem.system import System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import machine
from mixedfem.runtime.errors import InputError, SolveError, known_name, positive, warn
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers.condensation import Condensation, CondensedFactorisation, can_share_condensation
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.krylov import MAX_ITERATIONS
from mixedfem.solvers.linear_system import BYTES_PER_ENTRY, Iteration, LinearSystem, MultigridCache
from mixedfem.solvers.recycling import RecycledSubspace
from mixedfem.solvers.saddle_point import SaddlePointSystem

METHODS = ("auto", "direct", "iterative")
TOLERANCE = 1e-10
"""The default relative residual, which leaves the error of the solver far below that of any mesh."""

_ALWAYS_TRIED = 300
"""The iterations that are tried before the direct solver takes over, however cheap that would be."""


@dataclass(frozen=True)
class Statistics:
    """The record of how a solution was reached."""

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
    """A choice of method and tolerance, with the work done under it. It is `reused` if it serves a transient run."""

    def __init__(self, method: str = "auto", tolerance: float = TOLERANCE, *, reused: bool = False) -> None:
        self.method = known_name("solver", method, METHODS)
        if positive(tolerance, "the tolerance") >= 1:
            raise InputError(f"the tolerance must be less than 1, not {tolerance}")
        self.tolerance = tolerance
        self.reused = reused
        self.work = Work()
        self._key: Hashable = None
        self._latest: LinearSolver | None = None
        self._factoriser = _Factoriser(self.work, condenses=reused)
        self._cycles = MultigridCache()

    @staticmethod
    def for_masses() -> Solver:
        """Return a solver for a mass matrix, which is so well conditioned that a factorisation never pays."""
        return Solver("iterative", 1e-12)

    def statistics(self, system: System, newton_steps: tuple[float, ...] = ()) -> Statistics:
        work = self.work
        method = "petsc" if system.mesh.comm.uses_petsc else work.method
        return Statistics(
            system.element, system.n_global_unknowns, method, work.iterations, work.factorisations, newton_steps
        )

    def linear_solver(self, system: LinearSystem, *, once: bool = False) -> LinearSolver:
        method = "direct" if self._factoriser.has_taken_over else self.method
        limit = POLICY.reused_direct_up_to * system.effort if self.reused and not once else POLICY.direct_up_to
        is_direct = system.fill <= limit or system.is_plane if method == "auto" else method == "direct"
        system.reuse_multigrid(self._cycles)
        if method == "auto" and not is_direct:
            system.max_iterations = _iterations_worth_trying(system)
        return LinearSolver(system, self.tolerance, self._factoriser, is_direct, insists=method == "iterative")

    def cached_solver(self, key: Hashable, make_system: Callable[[], LinearSystem]) -> LinearSolver:
        """Return the linear solver of the last call if the key is the same, and else a new one. None matches no key."""
        if self._latest is None or key is None or key != self._key:
            self._latest = None  # so that two are never in memory at once
            self._latest = self.linear_solver(make_system(), once=key is None)
            self._key = key
        return self._latest

    def forget(self) -> None:
        """Free the cached solver and its preconditioner."""
        self._latest = None
        self._cycles = MultigridCache()

    @property
    def latest_solver(self) -> LinearSolver:
        assert self._latest is not None
        return self._latest


def _iterations_worth_trying(system: LinearSystem) -> int | None:
    """Return about as many iterations as take the time of a factorisation, if that fits in memory with ease."""
    if 4 * BYTES_PER_ENTRY * system.fill > machine.memory():
        return None
    column = system.fill / len(system.scale)
    return int(np.clip(2e-4 * column**2, _ALWAYS_TRIED, MAX_ITERATIONS))


class _Factoriser:
    """Makes the factorisations of one Solver, and remembers what they have in common."""

    def __init__(self, work: Work, *, condenses: bool) -> None:
        self.work = work
        self.has_taken_over = False
        """Whether the direct solver has replaced an iteration that failed."""
        self._condenses = condenses
        self._last: LinearSystem | None = None
        self._condensation: Condensation | None = None

    def __call__(self, system: LinearSystem) -> Factorisation | CondensedFactorisation:
        what = f"the direct solver, on {len(system.scale)} unknowns,"
        machine.require_memory(BYTES_PER_ENTRY * system.fill, what, SolveError, '; use solver="iterative"')
        self.work.factorisations += 1
        again = can_share_condensation(system, self._last)
        self._last = system if self._condenses else None
        if again and isinstance(system, SaddlePointSystem):
            self._condensation = self._condensation or Condensation(system)
            return CondensedFactorisation(self._condensation, system)
        self._condensation = None
        return Factorisation(system.formed(), system.scale, system.entities)


class LinearSolver:
    """A factorisation or a preconditioner of one system, which is built on first use.

    If the iteration fails, the direct solver takes over. A user who `insists` on iterating is warned of that.
    """

    def __init__(
        self, system: LinearSystem, tolerance: float, factoriser: _Factoriser, is_direct: bool, *, insists: bool
    ) -> None:
        self.system = system
        self.is_direct = is_direct
        self.recycles_all = False
        """Whether `warm` has begun to guess from its earlier solutions, and has room for them all."""
        self._tolerance = tolerance
        self._factoriser = factoriser
        self._work = factoriser.work
        self._insists = insists
        self._largest_rhs = 0.0
        self._is_proven = not system.may_be_singular

    def __call__(self, rhs: Array, tolerance: float | None = None) -> Array:
        """Solve for a right-hand side that sums over this rank's cells. The right-hand side is overwritten."""
        with self.system.in_use():
            return self._solved(self.system.index_map.scatter_reverse(rhs), tolerance or self._tolerance)

    @property
    def transposed(self) -> LinearSolver:
        """The solver of the transposed system, for adjoint problems. That of a symmetric system is this one."""
        return self._transposed or self

    @cached_property
    def _transposed(self) -> LinearSolver | None:
        system = self.system.transposed()
        if system is self.system:
            return None
        factoriser = _Factoriser(self._work, condenses=False)
        return LinearSolver(system, self._tolerance, factoriser, self.is_direct, insists=self._insists)

    def expect(self, rhs: Array) -> None:
        """Count a right-hand side among those to which the tolerance of `warm` is relative."""
        index_map = self.system.index_map
        self._largest_rhs = max(self._largest_rhs, index_map.norm(self.system.scale * index_map.scatter_reverse(rhs)))

    def warm(self, rhs: Array) -> Array:
        """Solve for one of a run of corrections, to a tolerance that is relative to the largest right-hand side."""
        with self.system.in_use():
            return self._warm(rhs)

    def _warm(self, rhs: Array) -> Array:
        index_map = self.system.index_map
        rhs = index_map.scatter_reverse(rhs)
        norm = 0.0 if self.is_direct else index_map.norm(self.system.scale * rhs)
        if not norm:
            return self._solved(rhs, self._tolerance)
        self._largest_rhs = max(self._largest_rhs, norm)
        goal = min(1e-3 * norm, self._tolerance * self._largest_rhs)
        if self.system.mesh.comm.uses_petsc or not 1e-50 < norm < 1e50:
            return self._solved(rhs, goal / norm)
        if self._recycled.is_empty:
            solution = self._solved(rhs, goal / norm)
            self._recycled.add(solution, solution)
            return solution
        guess = self._recycled.guess(rhs)
        self.recycles_all = not self._recycled.is_full
        residual = rhs - self.system.apply(guess)
        left = index_map.norm(self.system.scale * residual)
        if left <= goal:
            return guess
        correction = self._solved(residual, goal / left)
        guess += correction
        self._recycled.add(correction, guess)
        return guess

    @cached_property
    def _recycled(self) -> RecycledSubspace:
        return RecycledSubspace(self.system.apply, self.system.scale)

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
        if self.system.mesh.comm.uses_petsc:
            raise error
        if BYTES_PER_ENTRY * self.system.fill > machine.memory():
            raise SolveError(f"{error}; the direct solver would not fit in memory") from None
        if self._insists:
            warn(f"{error}; the direct solver is used instead")
        self.is_direct = True
        self._factoriser.has_taken_over = True

    @cached_property
    def _iterate(self) -> Iteration:
        return self.system.mesh.comm.iteration(self.system)

    @cached_property
    def _factorisation(self) -> Factorisation | CondensedFactorisation:
        return self._factoriser(self.system)
