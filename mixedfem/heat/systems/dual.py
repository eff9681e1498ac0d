"""The system of the dual mixed method: a flux with a continuous normal component, and a discontinuous temperature.

It is hybridised (Arnold and Brezzi, 1985). The temperature gets functions on the faces too, and the flux is eliminated
cell by cell. What is left is positive definite, and has the form of the primal method, with the same loads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.dofmap import INTERIOR
from mixedfem.fem.forms import div
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.space import Field, Space
from mixedfem.fem.terms import Term
from mixedfem.heat.equations import solving
from mixedfem.heat.equations.heat_equations import FluxField, HeatState
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.systems.system import System
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.hybrid import HybridConduction, ProjectedTemperatures
from mixedfem.heat.terms.state import Stage, ThermalState
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.node_sets import NodeSet
from mixedfem.numerics.tensors import Array
from mixedfem.reference import elements
from mixedfem.reference.element import Element
from mixedfem.reference.hybrid_basis import hybrid_basis
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError
from mixedfem.solvers.hybridisation.hybrid_system import HybridSystem
from mixedfem.solvers.solver import Solver

_AN_INSTANT = 1e-8
"""In this fraction of the time that heat takes to cross the quickest cell, the faces settle and the cells do not."""


class DualSystem(System):
    """The hybridised system. Its one field "T" has the temperatures of the faces, followed by those of the cells.

    `A` and `B` are the blocks before hybridisation. `C` is the conduction matrix after it.
    """

    conduction: HybridConduction

    def __init__(self, problem: Problem, mesh: Mesh, pairs: Mapping[Shape, Element]) -> None:
        super().__init__(
            problem, mesh, elements.name_of(pairs.values()), [b for pair in pairs.values() for b in pair.bases]
        )
        self.pairs = pairs
        self._require_supported()
        bases = {shape: pair.bases.flux for shape, pair in pairs.items()}
        self.fluxes = cache(partial(Space.on, self.mesh, bases, components=next(iter(pairs.values())).flux_components))
        """Gives the space of the flux, which is made on first use."""
        self.conduction = HybridConduction(problem.conductivity_depends, self.fluxes)

    def _require_supported(self) -> None:
        problem = self.problem
        whole = problem.mesh
        node_sets = [NodeSet(whole, whole.node_sets[name]) for name, _ in problem.dirichlet if name in whole.node_sets]
        lacking = {
            "contacts": problem.contacts,
            "a conductivity that depends on T": "T" in problem.conductivity_depends,
            "terms of your own": problem.terms,
            "a temperature that is fixed at nodes which make no face": any(len(nodes.strays) for nodes in node_sets),
        }
        for feature, is_used in lacking.items():
            if is_used:
                raise InputError(
                    f"the dual mixed element {self.element} does not support {feature}: use an element with a "
                    "continuous temperature"
                )

    def on(self, mesh: Mesh, problem: Problem) -> Self:
        return type(self)(problem, mesh, self.pairs)

    def _make_spaces(self) -> Mapping[str, Space]:
        if self.fluxes().components != 1:
            raise InputError(
                f"element {self.element} can be tested for stability, but not solved with: a discontinuous temperature "
                "is solved for by hybridisation, which needs a flux with the contravariant mapping"
            )
        return {"T": Space.on(self.mesh, {shape: hybrid_basis(*pair.bases) for shape, pair in self.pairs.items()})}

    @cached_property
    def in_cells(self) -> Space:
        """The space of the temperature before hybridisation."""
        return Space.on(self.mesh, {shape: pair.bases.temperature for shape, pair in self.pairs.items()})

    @property
    def cells_at_the_start(self) -> list[HeatCell]:
        """The cells at t = 0, with no fields."""
        return [HeatCell(chunk, self.problem, 0.0, {}) for chunk in self.cells]

    @cached_property
    def A(self) -> csr_array:
        """The flux mass matrix ∫ V·k⁻¹V."""
        return assembly.matrix(weak_form.flux_mass, self.fluxes(), self.fluxes(), self.cells_at_the_start)

    @cached_property
    def B(self) -> csr_array:
        """The coupling matrix −∫ P div V, with a row for each temperature function of a cell."""
        return assembly.matrix(lambda P, V, cell: -P * div(V), self.in_cells, self.fluxes(), self.cells_at_the_start)

    @cached_property
    def C(self) -> csr_array:
        """The conduction matrix of the hybridised system, in W/K."""
        return csr_array(self.conduction.matrix(self._state_for("C", [])), copy=True)

    @cached_property
    def constraints(self) -> ProjectedTemperatures:
        return ProjectedTemperatures(self.problem, self.space, self.gauss_points)

    @cached_property
    def with_capacity(self) -> Array:
        return np.flatnonzero(self.space.dofmap.entities == INTERIOR)

    @property
    def flux_order(self) -> int:
        return self.fluxes().degree + 1

    def eliminated_fields(self, state: ThermalState) -> dict[str, Field]:
        return {"q": self.conduction.flux(state)}

    @property
    def transport(self) -> Sequence[Term]:
        return [self.conduction]

    def linearised_with(self, state: HeatState, loads: Jacobian) -> HybridSystem:
        conduction = Operator.of(self.conduction.matrix(state))
        whole = conduction + loads["T", "T"] if ("T", "T") in loads else conduction
        return HybridSystem(self.space, self.constraints.free, whole, is_compiled=self.is_large)

    @collective
    def with_consistent_flux(self, state: HeatState) -> HeatState:
        """Return the state whose faces have the temperatures that go with those of its cells."""
        cells = self.with_capacity
        capacities, conductances = (
            term.matrix(state).diagonal()[cells] for term in (self.storage.capacity, self.conduction)
        )
        span = _AN_INSTANT * self.mesh.comm.min_max(capacities / conductances)[0]
        solver = Solver("iterative" if self.mesh.comm.uses_petsc else "auto")
        T = solving.solve(replace(state, stage=Stage(state.T, span, 0.0, state.time)), solver).state.T.copy()
        T[cells] = state.T[cells]
        return state.with_temperatures(T)

    @property
    def flux_patches(self) -> Array:
        return self.problem.mesh.cell_numbers

    def flux_field(self, state: HeatState) -> FluxField:
        return FluxField(state.fields["q"], self.mesh.cell_numbers, self.fluxes().display_degree)
