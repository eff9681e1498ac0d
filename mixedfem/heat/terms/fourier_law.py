"""The terms that the mixed method has in place of C T. Their integrands are in `weak_form`.

A and B are large, so each term hands its matrix over as a kernel that applies it cell by cell.
"""

from __future__ import annotations

from collections.abc import Mapping

from scipy.sparse import csr_array

from mixedfem.fem import assembly, matrix_free
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Cell, Integrand
from mixedfem.fem.matrix_free import CellwiseMatrix
from mixedfem.fem.normal_constraints import EnforcedFlux
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.terms import MatrixTerm, Term
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import HeatState
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.preconditioners.mass_inverse import MassInverse


class FluxMass(MatrixTerm):
    """A q, in Fourier's law."""

    test = "q"
    trial = "q"
    jacobian = staticmethod(weak_form.flux_mass)
    _inverse: MassInverse | None = None

    def make_matrix(self, state: HeatState) -> CellwiseMatrix:
        space = state.system.spaces["q"]
        samples = state.system.cells
        cell = state.detached_cell(self.depends)

        def assemble() -> csr_array:
            return assembly.matrix(weak_form.flux_mass, space, space, map(cell, samples))

        return matrix_free.vector_mass(space, samples, lambda sample: cell(sample).resistivity, assemble)

    def approximate_inverse(self, state: HeatState) -> MassInverse:
        matrix = self.matrix(state)
        if self._inverse is None or self._inverse.mass is not matrix:
            self._inverse = MassInverse(matrix)
        return self._inverse

    def further_forms(self, state: HeatState) -> Mapping[str, Form]:
        return {"T": weak_form.change_of_flux_mass} if state.conductivity_follows_T else {}


class TemperatureGradient(MatrixTerm):
    """Bᵀ T, in Fourier's law."""

    test = "q"
    trial = "T"

    @staticmethod
    def jacobian(V: Array, T: Array, cell: HeatCell, /) -> Integrand:
        return weak_form.coupling(T, V, cell)

    def make_matrix(self, state: HeatState) -> CellwiseMatrix:
        flux = state.system.spaces["q"]
        temperature = state.system.space
        samples = state.system.cells
        form = self.jacobian
        return matrix_free.gradient(
            flux, temperature, samples, lambda: assembly.matrix(form, flux, temperature, map(Cell, samples))
        )

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        return {"q": self.matrix(state) @ state.temperature_differences}


class FluxDivergence(MatrixTerm):
    """−B q, in the heat balance."""

    test = "T"
    trial = "q"

    def __init__(self, gradient: TemperatureGradient) -> None:
        super().__init__()
        self._gradient = gradient

    def jacobian(self, P: Array, q: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.coupling(P, q, cell)

    def make_matrix(self, state: HeatState) -> Operator:
        return Operator.of(self._gradient.matrix(state).transposed(), factor=-1)


class Enforcement(Term):
    """Gᵀ λ in Fourier's law, and the equations G q = g of enforced flux. They hold at nodes, and are no integrals."""

    test = "q"
    linear = True

    def __init__(self, enforced: EnforcedFlux) -> None:
        self._enforced = enforced

    def assemble_residual(self, state: HeatState) -> Mapping[str, Array]:
        G = self._enforced.matrix
        return {"q": G.T @ state["multiplier"], "multiplier": G @ state["q"] - self._enforced.values(state.time)}

    def assemble_jacobian(self, state: HeatState) -> Jacobian:
        G = self._enforced.matrix
        return {("q", "multiplier"): Operator.of(G.T), ("multiplier", "q"): Operator.of(G)}
