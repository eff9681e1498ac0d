"""The primal-mixed method: temperature and a continuous heat flux, solved together.

[ A   Bᵀ ] [ q ]   [      0      ]
[ B   −D ] [ T ] = [ −F + H − K  ]
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem import elements, tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.cellwise import Coupling, Resistance
from mixedfem.discrete.enforced import EnforcedFlux
from mixedfem.discrete.space import Field, Space
from mixedfem.elements import Element, ElementChoice
from mixedfem.errors import InputError, doubt, known_name
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.nodesets import inner_faces_of
from mixedfem.physics.problem import Problem
from mixedfem.solution import Flow, Solution
from mixedfem.solvers.saddle import Saddle
from mixedfem.solvers.solver import TOLERANCE
from mixedfem.system import System, gauss_points_for, warn_if_curved_beyond
from mixedfem.tensors import Array

INTERFACES = ("split", "continuous")


class MixedSystem(System):
    """Its state is the flux (unknown 3i + j is component j of function i), multipliers of enforced flux, and T.

    The state holds the flux in an orthogonalised basis, which solvers prefer; A and B are in the element's own.
    """

    def __init__(self, problem: Problem, element: ElementChoice = None, *, interfaces: str = "split") -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}")
        interfaces = known_name("interface mode", interfaces, INTERFACES)
        mesh = problem.mesh
        choice = elements.default_pairs(mesh.shapes, mesh.order) if element is None else element
        fitted = elements.fit(choice, mesh.shapes, elements.PAIRS, lambda item: elements.bases_of(_pair(item)))
        pairs = {shape: _pair(item) for shape, item in fitted.items()}
        temperature, flux = ({shape: elements.bases_of(pair)[i] for shape, pair in pairs.items()} for i in (0, 1))
        gauss_points = gauss_points_for(mesh, (*temperature.values(), *flux.values()))

        name, self._flux_bases, self._split = elements.name_of(pairs.values()), flux, interfaces == "split"
        super().__init__(problem, name, temperature, gauss_points)
        if element is None:
            warn_if_curved_beyond(mesh, temperature, name)

        unstable = [pair for pair in pairs.values() if not pair.stable]
        self._may_be_singular = any(problem.enforced or len(pair.flux) < len(pair.temperature) for pair in unstable)
        if problem.enforced and unstable:
            doubt(f"flux is enforced with {name}, which is not known to be stable: T may oscillate. HC8/27 bears it")
        self._warn_of_inner_conditions()

    @cached_property
    def A(self) -> csr_array:
        """∫ V·k⁻¹V."""
        conductivity = self.conductivity(self._linear("A", self.conductivity_depends), 0.0)
        return integrals.resistance(self.own_flux_space, self.supply.cells, conductivity)

    @cached_property
    def B(self) -> csr_array:
        """∫ ∇P·V."""
        return integrals.coupling(self.space, self.own_flux_space, self.supply.cells)

    def patches_of(self, problem: Problem) -> Array | None:
        return problem.patches if self._split else None

    @property
    def patches(self) -> Array | None:
        return self.patches_of(self.problem)

    @cached_property
    def own_flux_space(self) -> Space:
        return Space(self.space.mesh, self._flux_bases, self.patches)

    @cached_property
    def flux_space(self) -> Space:
        return self.own_flux_space.orthogonalised()

    @cached_property
    def enforced(self) -> EnforcedFlux:
        return EnforcedFlux(self.flux_space, self.problem.enforced)

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.space, self.flux_space, self.supply.cells)

    @property
    def fluxes(self) -> slice:
        return slice(3 * self.flux_space.size)

    @property
    def n_others(self) -> int:
        return sum(self.enforced.matrix.shape)

    @cached_property
    def n_on_all_ranks(self) -> int:
        multipliers: int = self.team.sum(self.enforced.matrix.shape[0])
        return 3 * self.flux_space.layout.total + multipliers + self.space.layout.total

    def resistance(self, T: Array, time: float) -> Resistance:
        if self.conductivity_depends & {"t", "T"}:
            return Resistance(self.flux_space, self.supply.cells, self.conductivity(T, time))
        return self._steady_resistance

    @cached_property
    def _steady_resistance(self) -> Resistance:
        return Resistance(self.flux_space, self.supply.cells, self.conductivity(np.empty(0), 0.0))

    def conduction(self, state: Array, time: float, about: Array) -> Array:
        q, g = state[self.fluxes], self.enforced.matrix
        law = self.resistance(about, time).times(q) + self.coupling.drive(state[self.temperatures])
        if g.shape[0]:
            law = law + g.T @ state[len(q) : self.n_others]
        return np.concatenate([law, g @ q - self.enforced.values(time), self.coupling.heat(q)])

    def linearised(self, state: Array, time: float, free: Array, exchange: csr_array, newton: bool) -> Saddle:
        T, drift = state[self.temperatures], None
        if newton:
            k, slope, q = self.conductivity(T, time), self.conductivity_slope(T, time), self.flow(state, time).quantity

            def change(s: Sample) -> Array:
                """d(k⁻¹)/dT q."""
                resistivity = tensors.inverse(k(s))
                return -tensors.times(resistivity, tensors.times(slope(s), tensors.times(resistivity, q(s))))

            drift = integrals.drift(self.flux_space, self.space, self.supply.cells, change)
        primal = self.definite(self.conductance(T, time) + exchange if len(free) else exchange, free)
        saddle = Saddle(
            self.resistance(T, time), self.coupling, self.enforced, free, primal, exchange[free][:, free], drift
        )
        saddle.may_be_singular = self._may_be_singular
        return saddle

    def flow(self, state: Array, time: float) -> Flow:
        quadratic = self.space.quadratic or self.flux_space.quadratic
        return Flow(Field(self.flux_space, state[self.fluxes].reshape(-1, 3)), self.patches, quadratic)

    def _warn_of_inner_conditions(self) -> None:
        mesh = self.problem.mesh
        for name in self.problem.acting_inside:
            faces = tuple(inner_faces_of(mesh, name).T)
            if len(faces[0]):
                one, other = mesh.topology.inner_faces()
                here = np.isin(mesh.topology.face_numbers[tuple(one.T)], mesh.topology.face_numbers[faces])
                if self.patches is None or (self.patches[one[here, 0]] == self.patches[other[here, 0]]).any():
                    doubt(
                        f"boundary {name!r} has a condition inside the body, where the true flux jumps and this one "
                        "cannot. Give the two sides a material each, with split interfaces, or use a primal element"
                    )


def _pair(item: str | Element) -> Element:
    return elements.element(item) if isinstance(item, str) else item


def assemble(problem: Problem, element: ElementChoice = None, *, interfaces: str = "split") -> MixedSystem:
    """The problem on a mixed element; with none named, on the stable pair that fits the mesh.

    With `interfaces="split"` each material has a flux of its own, which can jump at an interface as the true one
    does. With "continuous", the paper's choice, it cannot, and heat that runs along an interface comes out low.
    """
    return MixedSystem(problem, element, interfaces=interfaces)


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    interfaces: str = "split",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
) -> Solution:
    """Short for `assemble(problem, element).solve()`."""
    return assemble(problem, element, interfaces=interfaces).solve(solver=solver, tolerance=tolerance)
