"""The stabilised mixed method. Beside the paper's terms it has two that the exact solution makes zero:

A q + Bᵀ T + Σ τ ∫ div V (div q + ρc ∂T/∂t − f) + the same on faces = 0
S ∂T/∂t − (1 − α) B q + α C T + D T − F + H − K                     = 0
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Space
from mixedfem.fem.terms import Scaled, Term
from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.stabilisation.cell_terms import refuse_as_moving_heat
from mixedfem.heat.stabilisation.least_squares import LeastSquaresTerms
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.stabilisation.weights import Stabilisation
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.mesh.mesh import Mesh
from mixedfem.reference.element import Element
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import warn
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.equations import corrector
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.saddle_point import DualInverse
from mixedfem.solvers.solver import Solver

_LEAST_IN_TIME = 0.1
"""The least α for a transient run. The shortest waves of T keep only about α times their capacity."""


class StabilisedSystem(MixedSystem):
    """The stabilised mixed system. Its blocks A and B are the paper's, without the stabilisation."""

    def __init__(
        self, problem: Problem, mesh: Mesh, pairs: Mapping[Shape, Element], is_split: bool, stabilisation: Stabilisation
    ) -> None:
        super().__init__(problem, mesh, pairs, is_split)
        for term in problem.terms:
            if term.test != "T" or term.between_cells:
                refuse_as_moving_heat(term)
        self.stabilisation = stabilisation
        self.primal_weight = stabilisation.gradient

    def on(self, mesh: Mesh, problem: Problem) -> Self:
        return type(self)(problem, mesh, self.pairs, self._is_split, self.stabilisation)

    def _make_spaces(self) -> Mapping[str, Space]:
        spaces = dict(super()._make_spaces())
        if self.stabilisation.divergence:
            spaces["q"] = self._element_flux_space.well_conditioned()
        return spaces

    @cached_property
    def _least_squares(self) -> LeastSquaresTerms | None:
        delta = self.stabilisation.divergence
        return LeastSquaresTerms(self, Tau(self, delta), self.loads, self.storage, self.flux_patches) if delta else None

    @property
    def constitutive_terms(self) -> Sequence[Term]:
        return [*super().constitutive_terms, *(self._least_squares.terms if self._least_squares else ())]

    @property
    def transport(self) -> Sequence[Term]:
        alpha = self.primal_weight
        shares = [(1 - alpha, self.divergence), (alpha, self.conduction)]
        return [*self.constitutive_terms, *(Scaled(share, term) for share, term in shares if share), *self.contacts]

    @property
    def transient_terms(self) -> Sequence[Term]:
        return [self.storage, self._least_squares.storage] if self._least_squares else [self.storage]

    def _flux_inverse(self, state: HeatState) -> DualInverse:
        if self._least_squares is None:
            return super()._flux_inverse(state)
        return self._least_squares.approximate_inverse(self.flux_mass, state, along_lines=not self.problem.enforced)

    def nearer_to_steady(self, guess: HeatState, solver: Solver) -> HeatState:
        """Return the primal solution as the guess.

        τ depends on k(T), and misleads Newton's method far from the answer.
        """
        if self._least_squares is None or "T" not in self.problem.conductivity_depends:
            return guess
        primal = type(self)(
            self.problem, self.mesh, self.pairs, self._is_split, Stabilisation(divergence=0, gradient=1)
        )
        start = primal.uniform(0, guess.time).with_temperatures(guess.T)
        primal_solver = Solver(solver.method, solver.tolerance)
        T = solving.solve(start, primal_solver).state.T
        solver.work.iterations += primal_solver.work.iterations
        solver.work.factorisations += primal_solver.work.factorisations
        return self.with_consistent_flux(guess.with_temperatures(T))

    @collective
    def starting_from(self, state: HeatState) -> HeatState:
        """Solve for the flux and ∂T/∂t together, since each depends on the other. The rate takes the place of T."""
        if self._least_squares is None:
            return super().starting_from(state)
        if self.primal_weight < _LEAST_IN_TIME:
            warn(f"with a gradient α below {_LEAST_IN_TIME}, a stabilised transient run with short steps may blow up")
        frozen = replace(state, stage=None, about=state.T)
        storage = self._least_squares.storage
        with serial_blas():
            of_rates = {
                "q": storage.assembled(storage.of_a_rate, "T", frozen),
                "T": self.storage.capacity.matrix(frozen),
            }
            jacobian = {fields: block for fields, block in self.jacobian(frozen).items() if fields[1] != "T"}
            residual = self.residual(frozen)
            for rows, matrix in of_rates.items():
                jacobian[rows, "T"] = Operator.of(matrix)
                residual[self.layout[rows]] += matrix @ state.dirichlet_rates
            saddle = self._saddle(frozen, jacobian, SPDSystem(self.space, self.constraints.free, of_rates["T"]))
            change = corrector(self, Solver.for_masses().linear_solver(saddle))(residual)
        return state.moved_to(state.vector + change).with_temperatures(state.T)
