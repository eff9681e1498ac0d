"""The system whose one field is the temperature: (C + D) T = F − H + K."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

from mixedfem.fem.forms import at_points
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import Term
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.solution import FluxField
from mixedfem.heat.systems.system import System
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.shapes import Shape
from mixedfem.solvers.linear_system import SPDSystem


class TemperatureSystem(System):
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
        """A large quadratic element's multigrid needs no more than products, unless a term is out of the ordinary."""
        problem = self.problem
        is_plain = not (problem.terms or self.contacts or "T" in problem.conductivity_depends)
        is_iterated_here = self.mesh.sweep is None and not self.mesh.communicator.uses_petsc
        space = self.space
        return is_plain and is_iterated_here and space.quadratic and not space.dofmap.signs and self.is_large

    @property
    def transport(self) -> Sequence[Term]:
        return [self.conduction, *self.contacts]

    def linearised(self, state: HeatState, supply: Jacobian) -> SPDSystem:
        is_symmetric = not self.problem.terms and not any(
            own.further_forms(state) for own in (self.conduction, *self.contacts)
        )
        if is_symmetric:
            return self.as_primal(state, supply)
        whole = added(self.jacobian(state, self.transport), supply)
        return self.as_primal(state, supply, whole["T", "T"].formed)

    def with_its_flux(self, state: HeatState) -> HeatState:
        return state

    @property
    def flux_patches(self) -> Array:
        return self.problem.mesh.cell_numbers

    def flux_field(self, state: HeatState) -> FluxField:
        return FluxField(lambda sample: at_points(state.cell(sample).q), self.mesh.cell_numbers, self.space.quadratic)
