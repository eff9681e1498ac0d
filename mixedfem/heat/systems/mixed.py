"""The system of the primal-mixed method: temperature and a continuous heat flux, solved together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.layout import ExtraUnknowns, Layout
from mixedfem.fem.normal_constraints import NormalConstraints
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import Term
from mixedfem.heat.equations.heat_equations import FluxField, HeatState
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.systems.system import System
from mixedfem.heat.terms import fourier_law, weak_form
from mixedfem.heat.terms.heat_balance import Conduction
from mixedfem.heat.terms.nitsche import SHARE
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.reference import elements
from mixedfem.reference.element import Element
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers import saddle_point
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.preconditioners.mass_inverse import DiagonalInverse
from mixedfem.solvers.saddle_point import DualInverse, SaddlePointSystem
from mixedfem.solvers.solver import Solver
from mixedfem.values.value import POSITION


class MixedSystem(System):
    """The mixed system. Its fields are the flux "q", the "multiplier" of an enforced flux, and the temperature "T".

    A state holds the flux in an orthogonalised basis, which suits the solvers. A and B are in the element's own basis.
    """

    primal_weight = 0.0

    def __init__(self, problem: Problem, mesh: Mesh, pairs: Mapping[Shape, Element], is_split: bool) -> None:
        bases = [basis for pair in pairs.values() for basis in pair.bases]
        super().__init__(problem, mesh, elements.name_of(pairs.values()), bases)
        self.pairs = pairs
        self._is_split = is_split
        self.flux_mass = fourier_law.FluxMass(problem.conductivity_depends)
        self.gradient = fourier_law.TemperatureGradient()
        self.divergence = fourier_law.FluxDivergence(self.gradient)

    @cached_property
    def A(self) -> csr_array:
        """The flux mass matrix ∫ V·k⁻¹V, in m⁴ K/W. Unknown 3i + j is component j of function i."""
        state = self._state_for("A", [self.flux_mass])
        return assembly.matrix(
            weak_form.flux_mass, self._element_flux_space, self._element_flux_space, state.cells(self.cells)
        )

    @cached_property
    def B(self) -> csr_array:
        """The coupling matrix ∫ ∇P·V, in m²."""
        state = self._state_for("B", [])
        return assembly.matrix(weak_form.coupling, self.space, self._element_flux_space, state.cells(self.cells))

    def on(self, mesh: Mesh, problem: Problem) -> Self:
        return type(self)(problem, mesh, self.pairs, self._is_split)

    def _make_spaces(self) -> Mapping[str, Space]:
        temperature = Space.on(self.mesh, {shape: pair.bases.temperature for shape, pair in self.pairs.items()})
        return {"q": self._element_flux_space.orthogonalised(), "T": temperature}

    def in_element_basis(self) -> Self:
        twin = self.on(self.mesh, self.problem)
        twin.spaces = {"q": self._element_flux_space, "T": self.space}
        return twin

    def functions(self) -> dict[str, tuple[Space, Array]]:
        flux = self.spaces["q"]
        of_the_law = {
            "q": (flux, np.arange(flux.size).repeat(flux.components)),
            "multiplier": (flux, self.enforced.functions),
        }
        return of_the_law | super().functions()

    @cached_property
    def _element_flux_space(self) -> Space:
        patches = None if self.flux_patches is None else self.flux_patches[self.mesh.cell_numbers]
        components = next(iter(self.pairs.values())).flux_components
        return Space.on(self.mesh, {shape: pair.bases.flux for shape, pair in self.pairs.items()}, patches, components)

    @property
    def flux_patches(self) -> Array | None:
        if not all(pair.continuous_flux for pair in self.pairs.values()):
            return self.problem.mesh.cell_numbers
        return self.problem.patches if self._is_split else None

    @property
    def is_stable(self) -> bool:
        return self.primal_weight > SHARE or all(pair.stable for pair in self.pairs.values())

    @cached_property
    def enforced(self) -> NormalConstraints:
        return NormalConstraints(self.spaces["q"], self.problem.enforced)

    @cached_property
    def layout(self) -> Layout:
        return Layout({"q": self.spaces["q"], "multiplier": ExtraUnknowns(self.enforced.size), "T": self.space})

    @cached_property
    def n_global_unknowns(self) -> int:
        return super().n_global_unknowns + int(self.mesh.comm.sum(self.enforced.size))

    @property
    def constitutive_terms(self) -> Sequence[Term]:
        """The terms of Fourier's law and of the enforced flux, which are all but those of the heat balance."""
        enforcement = [fourier_law.Enforcement(self.enforced)] if self.problem.enforced else []
        from_the_user = [term for term in self.problem.terms if term.test == "q"]
        return [self.gradient, self.flux_mass, *enforcement, *from_the_user]

    @property
    def transport(self) -> Sequence[Term]:
        return [*self.constitutive_terms, self.divergence, *self.contacts]

    @cached_property
    def primal_conduction(self) -> Conduction:
        """The conduction term of the preconditioner, for which the Gauss points of the primal element are enough."""
        depends = self.problem.conductivity_depends
        bases = [*self.space.bases.values(), *(block.basis for block in self.mesh.blocks)]
        points = max(basis.gauss_points for basis in bases)
        gains = points < self.gauss_points and not self.primal_weight and not self.mesh.is_affine.all()
        is_safe = not depends & POSITION and not len(self.mesh.whole.inspection.folded)
        return Conduction(depends, points) if gains and is_safe else self.conduction

    def linearised_with(self, state: HeatState, loads: Jacobian) -> SaddlePointSystem:
        jacobian = added(self.jacobian(state, self.transport), loads)
        return self._saddle(state, jacobian, self.as_primal(state, loads))

    def flux_equations(self, state: HeatState) -> SaddlePointSystem:
        """Return the linear system for the flux when every temperature is given."""
        nothing = SPDSystem(self.space, np.empty(0, dtype=int), csr_array((self.space.size, self.space.size)))
        return self._saddle(state, self.jacobian(replace(state, about=state.T), self.constitutive_terms), nothing)

    def _saddle(self, state: HeatState, jacobian: Jacobian, primal: SPDSystem) -> SaddlePointSystem:
        unstable = [pair for pair in self.pairs.values() if not pair.stable]
        may_be_singular = any(self.problem.enforced or _has_few_fluxes(pair) for pair in unstable)
        inverse = self._flux_inverse(state)
        return SaddlePointSystem(
            saddle_point.Blocks.of(jacobian, "q", "T"),
            inverse,
            self.enforced,
            primal,
            may_be_singular=may_be_singular and not self.primal_weight,
            names=("flux", "temperature"),
        )

    def _flux_inverse(self, state: HeatState) -> DualInverse:
        if self.spaces["q"].components == 1:
            return DiagonalInverse(self.flux_mass.matrix(state))
        return self.flux_mass.approximate_inverse(state)

    @collective
    def with_consistent_flux(self, state: HeatState) -> HeatState:
        others = slice(self.layout["T"].start)
        vector = state.vector.copy()
        vector[others] = 0
        without_flux = state.moved_to(vector)
        with serial_blas():
            solve = Solver.for_masses().linear_solver(self.flux_equations(without_flux))
            excess = solve(self.residual(without_flux, self.constitutive_terms)[others])
        return state.moved_to(np.concatenate([-excess, state.T]))

    def flux_field(self, state: HeatState) -> FluxField:
        flux = self.spaces["q"]
        patches = flux.dofmap.patches if flux.components == 3 else self.mesh.cell_numbers
        return FluxField(state.field("q"), patches, max(self.space.display_degree, min(flux.display_degree, 2)))


def _has_few_fluxes(pair: Element) -> bool:
    return pair.flux_components * len(pair.bases.flux) < 3 * len(pair.bases.temperature)
