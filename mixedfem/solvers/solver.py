"""The choice between the ways of solving, and the record of the work done."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from mixedfem import machine
from mixedfem.errors import InputError, SolveError, doubt, known_name, positive
from mixedfem.solvers.condensed import CondensedFactorisation, EliminatedFlux, differ_in_exchange_alone
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.equations import Equations
from mixedfem.solvers.saddle import Saddle
from mixedfem.tensors import Array

METHODS = ("auto", "direct", "iterative", "petsc")
TOLERANCE = 1e-10

_BYTES_PER_ENTRY = 20
_DIRECT_UP_TO = 2e6
"""Entries of the factors. Above this, an iterative solve is quicker, even with its library to load."""
_DIRECT_IF_REUSED_UP_TO = 1.5e7
"""The same for a factorisation that serves some tens of time steps."""


class Solver:
    """A choice of method and tolerance, and a record of the work done under it."""

    def __init__(self, method: str = "auto", tolerance: float = TOLERANCE, *, reused: bool = False) -> None:
        method = known_name("solver", method, METHODS)
        if method == "petsc":  # `System.for_solver` has turned it into an iterative solve on a share of the mesh
            raise InputError('the solver "petsc" is for solving heat problems and marching them, and nothing else')
        if positive(tolerance, "the tolerance") >= 1:
            raise InputError(f"the tolerance must be less than 1, not {tolerance}")
        self.method, self.tolerance, self.reused = method, tolerance, reused
        self.used, self.iterations, self.factorisations = "direct", 0, 0
        self._kept: dict[Hashable, Inverse] = {}
        self._factorised: Equations | None = None
        self._eliminated: EliminatedFlux | None = None

    @staticmethod
    def for_masses() -> "Solver":
        """For a mass matrix, such as A or S: its conditioning is so good that a factorisation never pays."""
        return Solver("iterative", 1e-12)

    def inverse(self, equations: Equations) -> "Inverse":
        return Inverse(self, equations, reused=self.reused)

    def kept(self, key: Hashable, equations: Callable[[], Equations]) -> "Inverse":
        """The inverse of the last call, if the key is the same; None is the same as nothing."""
        if key is None or key not in self._kept:
            self._kept.clear()
            self._kept[key] = Inverse(self, equations(), reused=self.reused and key is not None)
        return self._kept[key]

    def factorise(self, equations: Equations) -> Factorisation | CondensedFactorisation:
        self.factorisations += 1
        again = self.reused and differ_in_exchange_alone(equations, self._factorised)
        self._factorised = equations
        if again and isinstance(equations, Saddle):
            self._eliminated = self._eliminated or EliminatedFlux(equations)
            return CondensedFactorisation(self._eliminated, equations)
        self._eliminated = None
        return Factorisation(equations.formed(), equations.scale, equations.anchors)

    @property
    def last_kept(self) -> "Inverse":
        return next(iter(self._kept.values()))


class Inverse:
    """A factorisation or a preconditioner, built on first use and kept."""

    def __init__(self, solver: Solver, equations: Equations, *, reused: bool) -> None:
        self.solver, self.equations = solver, equations
        self.direct = solver.method == "direct"
        if solver.method == "auto":
            self.direct = equations.fill <= (_DIRECT_IF_REUSED_UP_TO * equations.effort if reused else _DIRECT_UP_TO)
        self._largest, self._unproven = 0.0, equations.may_be_singular
        self._on_petsc = equations.mesh.team.on_petsc

    @cached_property
    def _iterate(self) -> Callable[[Array, float], tuple[Array, int]]:
        if not self._on_petsc:
            return self.equations.iterate
        from mixedfem.solvers import petsc

        return petsc.Iteration(self.equations)

    @cached_property
    def _factorisation(self) -> Factorisation | CondensedFactorisation:
        equations = self.equations
        what = f"the direct solver, on {len(equations.anchors)} unknowns,"
        machine.require_memory(_BYTES_PER_ENTRY * equations.fill, what, SolveError, '; use solver="iterative"')
        return self.solver.factorise(equations)

    def __call__(self, rhs: Array, tolerance: float | None = None) -> Array:
        """The right-hand side is partial, and is summed in place."""
        return self._solved(self.equations.layout.summed(rhs), tolerance or self.solver.tolerance)

    def warm(self, rhs: Array) -> Array:
        """For a run of corrections, as in time stepping: the tolerance is relative to the largest so far."""
        layout = self.equations.layout
        rhs, tolerance = layout.summed(rhs), self.solver.tolerance
        if not self.direct and (norm := layout.norm(self.equations.scale * rhs)):
            self._largest = max(self._largest, norm)
            tolerance = min(1e-3, tolerance * (self._largest / norm))
        return self._solved(rhs, tolerance)

    def _solved(self, rhs: Array, tolerance: float) -> Array:
        layout, solver = self.equations.layout, self.solver
        if not (size := layout.largest(rhs)):
            return np.zeros_like(rhs)
        if not np.isfinite(size):
            raise SolveError("the loads overflow: they are too large for floating-point numbers")
        if not 1e-50 < size < 1e50:  # the squares in a norm would overflow or vanish
            with np.errstate(over="ignore"):
                return size * self._solved(rhs / size, tolerance)
        if not self.direct:
            try:
                if self._unproven:  # a singular system can converge for the real load, but not for a random one
                    noise = layout.spread(np.random.default_rng(0).standard_normal(layout.n_owned))
                    self._iterate(noise / self.equations.scale, 1e-6)
                    self._unproven = False
                solution, iterations = self._iterate(rhs, tolerance)
            except SolveError as error:
                if self._on_petsc:
                    raise
                if _BYTES_PER_ENTRY * self.equations.fill > machine.memory():
                    raise SolveError(f"{error}; the direct solver would not fit in memory") from None
                if solver.method == "iterative":
                    doubt(f"{error}; the direct solver is used instead")
                solver.method, self.direct = "direct", True
            else:
                solver.used, solver.iterations = "iterative", solver.iterations + iterations
                return solution
        solver.used = "direct"
        return self._factorisation.solve(rhs)
