"""The primal-mixed method: temperature and a continuous heat flux, solved together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from mixedfem.errors import InputError, known_name, warn
from mixedfem.fem import assembly
from mixedfem.fem.enforced import EnforcedFlux
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.space import Space
from mixedfem.fem.terms import Term
from mixedfem.heat import fourier, weak_form
from mixedfem.heat.problem import Problem
from mixedfem.heat.solution import FluxField, Solution
from mixedfem.heat.state import HeatState
from mixedfem.heat.system import System
from mixedfem.machine import serial_blas
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.validity import warn_if_curved_beyond
from mixedfem.ranks import collective
from mixedfem.reference import elements
from mixedfem.reference.elements import Element, ElementChoice
from mixedfem.reference.shapes import Shape
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.saddle import Saddle
from mixedfem.solvers.solver import TOLERANCE, Solver
from mixedfem.tensors import Array

INTERFACES = ("split", "continuous")


class MixedSystem(System):
    """Its fields are the flux "q", a "multiplier" for each equation of enforced flux, and the temperature "T".

    A state holds the flux in an orthogonalised basis, which solvers prefer; A and B are in the element's own.
    """

    def __init__(self, problem: Problem, mesh: Mesh, pairs: Mapping[Shape, Element], is_split: bool) -> None:
        bases = [basis for pair in pairs.values() for basis in pair.bases]
        super().__init__(problem, mesh, elements.name_of(pairs.values()), bases)
        self.pairs = pairs
        self._is_split = is_split
        self.flux_mass = fourier.FluxMass(problem.conductivity_depends)
        self.gradient = fourier.TemperatureGradient()
        self.divergence = fourier.FluxDivergence(self.gradient)

    @cached_property
    def A(self) -> csr_array:
        """∫ V·k⁻¹V, in m⁴ K/W. Unknown 3i + j is component j of function i."""
        state = self._state_for("A", [self.flux_mass])
        return assembly.matrix(weak_form.flux_mass, self._own_flux_space, self._own_flux_space, state.cells(self.cells))

    @cached_property
    def B(self) -> csr_array:
        """∫ ∇P·V, in m²."""
        state = self._state_for("B", [])
        return assembly.matrix(weak_form.coupling, self.space, self._own_flux_space, state.cells(self.cells))

    def on(self, mesh: Mesh) -> Self:
        return type(self)(self.problem, mesh, self.pairs, self._is_split)

    def _make_spaces(self) -> Mapping[str, Space]:
        temperature = Space.on(self.mesh, {shape: pair.bases.temperature for shape, pair in self.pairs.items()})
        return {"q": self._own_flux_space.orthogonalised(), "T": temperature}

    @cached_property
    def _own_flux_space(self) -> Space:
        patches = None if self.flux_patches is None else self.flux_patches[self.mesh.cell_numbers]
        return Space.on(self.mesh, {shape: pair.bases.flux for shape, pair in self.pairs.items()}, patches, 3)

    @property
    def flux_patches(self) -> Array | None:
        return self.problem.patches if self._is_split else None

    @cached_property
    def enforced(self) -> EnforcedFlux:
        return EnforcedFlux(self.spaces["q"], self.problem.enforced)

    @cached_property
    def sizes(self) -> Mapping[str, int]:
        return {"q": self.spaces["q"].n_unknowns, "multiplier": self.enforced.size, "T": self.space.n_unknowns}

    @cached_property
    def n_unknowns_in_all(self) -> int:
        return super().n_unknowns_in_all + int(self.mesh.summed(self.enforced.size))

    @cached_property
    def flux_law(self) -> Sequence[Term]:
        """The terms of all the equations but the heat balance."""
        enforcement = [fourier.Enforcement(self.enforced)] if self.problem.enforced else []
        own = [term for term in self.problem.terms if term.test == "q"]
        return [self.flux_mass, self.gradient, *enforcement, *own]

    @property
    def transport(self) -> Sequence[Term]:
        return [*self.flux_law, self.divergence]

    def linearised(self, state: HeatState, supply: Jacobian) -> Saddle:
        jacobian = added(self.jacobian(state, self.transport), supply)
        return self._saddle(state, jacobian, self.as_primal(state, supply))

    def flux_equations(self, state: HeatState) -> Saddle:
        """The linear system that is left when every temperature is held."""
        nothing = SPDSystem(self.space, np.empty(0, dtype=int), csr_array((self.space.size, self.space.size)))
        return self._saddle(state, self.jacobian(replace(state, about=state.T), self.flux_law), nothing)

    def _saddle(self, state: HeatState, jacobian: Jacobian, primal: SPDSystem) -> Saddle:
        unstable = [pair for pair in self.pairs.values() if not pair.stable]
        may_be_singular = any(self.problem.enforced or len(pair.flux) < len(pair.temperature) for pair in unstable)
        return Saddle(jacobian, self.flux_mass.approximate_inverse(state), self.enforced, primal, may_be_singular)

    @collective
    def with_its_flux(self, state: HeatState) -> HeatState:
        others = slice(self.slices["T"].start)
        vector = state.vector.copy()
        vector[others] = 0
        without_flux = state.moved_to(vector)
        with serial_blas():
            solve = Solver.for_masses().linear_solver(self.flux_equations(without_flux))
            excess = solve(self.residual(without_flux, self.flux_law)[others])
        return state.moved_to(np.concatenate([-excess, state.T]))

    def flux_field(self, state: HeatState) -> FluxField:
        flux = self.spaces["q"]
        return FluxField(state.field("q"), flux.dofmap.patches, self.space.quadratic or flux.quadratic)


def assemble(problem: Problem, element: ElementChoice = None, *, interfaces: str = "split") -> MixedSystem:
    """Put a problem on a mixed element.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "HC8/27". By default, the stable pair that fits the mesh.
    interfaces : {"split", "continuous"}
        With "split" each material has a flux of its own, which can jump at an interface as the true one does. With
        "continuous", the paper's choice, it cannot, and heat that runs along an interface comes out low.

    Returns
    -------
    System
        To solve, to march, or to test for stability.

    Examples
    --------
    >>> import mixedfem as mf
    >>> system = mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1)}), "HC8/9")
    >>> system.B.shape
    (8, 27)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    is_split = known_name("interface mode", interfaces, INTERFACES) == "split"
    mesh = problem.mesh
    pairs = elements.pairs_for(
        elements.default_pairs(mesh.shapes, mesh.order) if element is None else element, mesh.shapes
    )
    system = MixedSystem(problem, mesh, pairs, is_split)
    if element is None:
        bases = {shape: pair.bases.temperature for shape, pair in pairs.items()}
        warn_if_curved_beyond(mesh.points, mesh.blocks, bases, system.element)
    if problem.enforced and not all(pair.stable for pair in pairs.values()):
        warn(
            f"flux is enforced with {system.element}, which is not known to be stable: T may oscillate. HC8/27 bears it"
        )
    _warn_of_inner_conditions(problem, system.flux_patches)
    return system


def _warn_of_inner_conditions(problem: Problem, patches: Array | None) -> None:
    mesh = problem.mesh
    for name, faces in problem.inner_conditions.items():
        one, other = mesh.topology.inner_faces()
        here = np.isin(mesh.face_numbers(one), mesh.face_numbers(faces))
        if patches is None or (patches[one[here, 0]] == patches[other[here, 0]]).any():
            warn(
                f"boundary {name!r} has a condition inside the body, where the true flux jumps and this one "
                "cannot. Give the two sides a material each, with split interfaces, or use a primal element"
            )


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    interfaces: str = "split",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> Solution:
    """Find the steady temperature and heat flux by the mixed method.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "HC8/27". By default, the stable pair that fits the mesh.
    interfaces : {"split", "continuous"}
        Whether the flux may jump between materials, as the true one does.
    solver : {"auto", "direct", "iterative", "petsc"}
        "auto" chooses by size between the next two. "petsc" shares the work between MPI ranks.
    tolerance : float
        The relative true residual at which an iterative solve stops.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import mixedfem as mf
    >>> faces = {"xmin": mf.Flux(inward=500), "xmax": mf.Temperature(20)}
    >>> solution = mf.solve(mf.Problem(mf.box((4, 2, 2)), {"all": mf.Material(50)}, faces), "HC8/27")
    >>> print(f"{solution.temperature((0, 0.5, 0.5)):.1f}")
    30.0
    """
    return assemble(problem, element, interfaces=interfaces).solve(solver=solver, tolerance=tolerance)
