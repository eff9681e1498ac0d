"""Flux reconstruction. Given T, the balanced flux is the continuous field nearest to Fourier's law and the heat
balance.

It is the flux of the stabilised method with α = 1, in which T does not depend on it. It has the basis of T.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from mixedfem.fem.forms import Integrand, at_points
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Field, Space
from mixedfem.fem.terms import Term
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.reconstruction.boundary_nodes import with_prescribed_outflow
from mixedfem.heat.stabilisation.least_squares import LeastSquaresTerms
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.stabilisation.weights import Stabilisation
from mixedfem.heat.terms import fourier_law
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.dirichlet import DirichletTemperatures
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.mass_solver import with_complex_step
from mixedfem.solvers.solver import LinearSolver, Solver
from mixedfem.solvers.vector_system import VectorSystem

_TOLERANCE = 1e-9
"""The tolerance, relative to the residual of the initial guess, which is itself as small as the error of the mesh."""
_ROUGH_SHARE = 0.05
"""The error that a rough solve may leave, as a fraction of the distance of the flux from −k∇T."""
_ROUGH_ROUNDS = 6
"""The most rounds of a rough solve. Each halves the squared distance, or is the last."""


class FluxSystem(Discretisation):
    """The equations of the balanced flux, for the temperatures of another system."""

    def __init__(self, solved: HeatEquations, *, against_locking: bool) -> None:
        self._solved = solved

        super().__init__(solved.problem, solved.mesh, solved.element, ())
        self.gauss_points = solved.gauss_points
        self.cells = solved.cells
        self.mass = fourier_law.FluxMass(solved.problem.conductivity_depends)
        self.gradient = fourier_law.TemperatureGradient()
        tau = Tau(self, Stabilisation().divergence, against_locking=against_locking)
        self.least_squares = LeastSquaresTerms(self, tau, solved.loads, solved.storage, solved.problem.patches)

    def _make_spaces(self) -> Mapping[str, Space]:
        patches = self._solved.problem.patches[self.mesh.cell_numbers]
        return {
            "q": Space.on(self.mesh, self._solved.space.bases, patches, 3).well_conditioned(),
            "T": self._solved.space,
        }

    @property
    def constraints(self) -> DirichletTemperatures:
        return self._solved.constraints

    @property
    def terms(self) -> Sequence[Term]:
        return [self.mass, self.gradient, *self.least_squares.terms]

    def solve(self, solved: HeatState, *, rough: bool = False) -> Field:
        """Return the flux, which is continuous within each patch. The iteration starts from the nodal average."""
        space = self.spaces["q"]
        with serial_blas():
            guess = space.field_of(
                lambda chunk: at_points(solved.cell(chunk).q), self.material_ids
            ).coefficients.ravel()
            state = _Given(self, np.concatenate([guess, solved.T]), solved.time, solved=solved)
            residual = self.residual(state)[self.layout["q"]]
            if solved.stage is not None:
                residual = residual + self._of_storage(state, solved.rate_of_change)
            matrix = reduce(add, map(Operator.of, self.least_squares.matrices(self.mass, state)))
            block = VectorSystem(
                matrix, self.least_squares.approximate_inverse(self.mass, state), residual.dtype, "flux"
            )
            solve = Solver("iterative", _TOLERANCE).linear_solver(block)
            if np.iscomplexobj(residual):
                excess = with_complex_step(solve, matrix.__matmul__, residual)
            else:
                excess = self._roughly(state, solve, block, residual) if rough else solve(residual)
        return Field(space, (guess - excess).reshape(-1, 3))

    def _roughly(self, state: ThermalState, solve: LinearSolver, block: VectorSystem, residual: Array) -> Array:
        """Iterate until the error is small beside the distance of the flux from −k∇T, which may itself shrink on the
        way.
        """
        T = state.shifted_temperature
        gradient = self.gradient.matrix(state) @ T
        raw_energy = T * (self._solved.conduction.matrix(state) @ T)

        def squared_distance(q: Array) -> float:
            return abs(self.mesh.comm.total([q * (self.mass.matrix(state) @ q + 2 * gradient), raw_energy]))

        excess = np.zeros(len(residual))
        distance = squared_distance(state["q"])
        for _ in range(_ROUGH_ROUNDS):
            whole = block.index_map.scatter_reverse(residual.copy())
            error = self.mesh.comm.total([whole * block.precondition(whole)])
            tolerance = float(np.clip(_ROUGH_SHARE * np.sqrt(distance / (error or 1)), _TOLERANCE, 0.1))
            correction = solve(residual.copy(), tolerance)
            excess += correction
            before = distance
            distance = squared_distance(state["q"] - excess)
            if distance > before / 2:
                break
            residual = residual - block.apply(correction)
        return excess

    def _of_storage(self, state: ThermalState, rate: Field) -> Array:
        def storing(V: Array, cell: HeatCell) -> Integrand:
            return self.least_squares.storage.of_a_rate(V, rate(cell.chunk), cell)

        return self.least_squares.storage.integrated(storing, state)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Given(ThermalState):
    """A state in which values and a user's terms see the fields of the solved system."""

    solved: HeatState

    @property
    def fields(self) -> dict[str, Field]:
        return self.solved.fields


def balanced_flux(state: HeatState) -> Field:
    """Return the balanced flux of a state, with q·n corrected at boundary nodes."""
    system = FluxSystem(state.system, against_locking=True)
    return with_prescribed_outflow(system.solve(state), state, system.least_squares.tau)
