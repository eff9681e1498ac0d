"""The equations of the primal method, whose only field is the temperature: (C + D) T = F − H + K."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

from mixedfem.fem.forms import at_points
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import MatrixTerm
from mixedfem.heat.equations.heat_equations import FluxField, HeatEquations, HeatState
from mixedfem.heat.model.problem import Problem
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.shapes import Shape
from mixedfem.solvers.linear_system import SPDSystem


class PrimalEquations(HeatEquations):
    """The primal equations with the raw flux. A prescribed flux enters through H only, even if it is enforced."""

    def __init__(self, problem: Problem, mesh: Mesh, element: str, bases: Mapping[Shape, Basis]) -> None:
        super().__init__(problem, mesh, element, bases.values())
        self._bases = bases

    def on(self, mesh: Mesh, problem: Problem) -> Self:
        return type(self)(problem, mesh, self.element, self._bases)

    def _make_spaces(self) -> Mapping[str, Space]:
        return {"T": Space.on(self.mesh, self._bases)}

    @cached_property
    def is_matrix_free(self) -> bool:
        """The multigrid of a large element of higher degree needs only products with the matrix."""
        is_iterated_here = self.mesh.sweep is None and not self.mesh.comm.uses_petsc
        space = self.space
        return is_iterated_here and space.degree > 1 and not space.dofmap.signs and self.is_large

    @property
    def transport(self) -> Sequence[MatrixTerm]:
        return [self.conduction, *self.contacts]

    def linearised_with(self, state: HeatState, loads: Jacobian) -> SPDSystem:
        is_symmetric = all(block.symmetric_part is block for block in loads.values())
        if not self.mesh.comm.any(not is_symmetric or any(term.derivative_forms(state) for term in self.transport)):
            return self.as_primal(state, loads)
        return self.as_primal(state, loads, added(self.jacobian(state, self.transport), loads)["T", "T"])

    def with_consistent_flux(self, state: HeatState) -> HeatState:
        return state

    @property
    def flux_patches(self) -> Array:
        return self.problem.mesh.cell_numbers

    def flux_field(self, state: HeatState) -> FluxField:
        return FluxField(
            lambda chunk: at_points(state.cell(chunk).q), self.mesh.cell_numbers, self.space.display_degree
        )
