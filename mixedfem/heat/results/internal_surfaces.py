"""Internal surfaces through which heat is measured: those between two parts of a body, and named inner faces."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.space import Space
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.equilibration import Patches
from mixedfem.heat.results.flow_functional import FlowFunctional
from mixedfem.heat.terms.nitsche import Signs
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.interfaces import joints
from mixedfem.mesh.interfaces.orientation import oriented
from mixedfem.mesh.topology import SIDES, distinct, face_codes
from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.reference.basis import Nonconforming
from mixedfem.runtime.errors import InputError, known_name, located


@dataclass(frozen=True, eq=False)
class InternalSurface:
    """A set of inner faces and contacts, with the direction in which heat counts as positive."""

    signs: Signs
    shared: Array
    """Its inner faces, each seen from the side that the heat leaves."""
    interfaces: list[int]
    """The positions of its contacts among the problem's interfaces."""
    toward: Array | None = None


def between(problem: Problem, one: str, other: str) -> InternalSurface:
    with located(f"the heat between {one!r} and {other!r}"):
        source, sink = joints.sides_named(problem.mesh, one, other)
        if np.array_equal(source.has_face, sink.has_face):
            raise InputError("they are the same, so it has no direction; heat_through takes one")

        def signs(first: Array, second: Array) -> Array:
            return np.subtract(
                source.holds(first) & sink.holds(second), source.holds(second) & sink.holds(first), dtype=int
            )

        return _surface(problem, signs, "they share no faces, and no contact joins them")


def through(problem: Problem, boundary: str, toward: ArrayLike | None) -> InternalSurface:
    mesh = problem.mesh
    boundary = known_name("boundary", boundary, mesh.boundaries)
    with located(f"the heat through {boundary!r}"):
        faces = mesh.boundary(boundary)
        faces = faces[mesh.is_inner(faces) | np.isin(face_codes(faces), face_codes(problem.contact_set.faces))]
        if not mesh.comm.any(len(faces)):
            raise InputError("it has no faces inside the body, or in a contact; for outer faces there is heat_in")
        faces = faces[np.unique(mesh.face_numbers(faces), return_index=True)[1]]
        across = np.zeros((mesh.n_cells, SIDES), dtype=np.int8)
        across[*faces.T], direction = oriented(mesh, faces, toward)

        def signs(first: Array, second: Array) -> Array:
            return np.asarray(np.sign(across[*first.T] - across[*second.T]))

        return _surface(problem, signs, "no heat can cross it", direction)


def _surface(problem: Problem, signs: Signs, if_empty: str, toward: Array | None = None) -> InternalSurface:
    mesh = problem.mesh
    first, second = mesh.topology.inner_faces()
    of_shared = signs(first, second)
    shared = np.vstack([first[of_shared > 0], second[of_shared < 0]])
    one, other, interface = problem.contact_set.pairs_of_faces
    interfaces = distinct(interface[signs(one, other) != 0]).tolist()
    if not mesh.comm.any(len(shared) or interfaces):
        raise InputError(if_empty)
    numbers = mesh.face_numbers(shared)
    applied = [
        name for name, faces in problem.inner_conditions.items() if np.isin(numbers, mesh.face_numbers(faces)).any()
    ]
    if applied := [name for names in mesh.comm.allgather(applied) for name in names]:
        raise InputError(f"boundary {applied[0]!r} has a condition there, so the heat differs on the two sides")
    return InternalSurface(signs, shared, interfaces, toward)


class InternalSurfaces:
    """The surfaces of one system that have been asked for, and a mask of the cells that their heat is found from."""

    def __init__(self, system: HeatEquations) -> None:
        self._problem = system.problem
        self._is_nonconforming = any(isinstance(basis, Nonconforming) for basis in system.space.bases.values())
        self._known: dict[Hashable, InternalSurface] = {}
        self._functionals: dict[InternalSurface, FlowFunctional] = {}
        self.is_near = np.zeros(system.mesh.n_cells, dtype=bool)

    @staticmethod
    def of(system: HeatEquations) -> InternalSurfaces:
        """Return the surfaces of a system, which last as long as the system does."""
        if system not in _OF_SYSTEMS:
            _OF_SYSTEMS[system] = InternalSurfaces(system)
        return _OF_SYSTEMS[system]

    @property
    def n_functionals(self) -> int:
        """How many functionals have been made. `is_near` grows with each."""
        return len(self._functionals)

    def between(self, one: str, other: str) -> InternalSurface:
        return self._surface(("between", str(one), str(other)), partial(between, self._problem, one, other))

    def through(self, boundary: str, toward: ArrayLike | None = None) -> InternalSurface:
        key = "through", str(boundary), repr(toward)
        return self._surface(key, partial(through, self._problem, boundary, toward))

    def _surface(self, key: Hashable, make: Callable[[], InternalSurface]) -> InternalSurface:
        if self._is_nonconforming:
            raise InputError("the heat that flows inside the body is not computed for a nonconforming temperature")
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def sense(self, surface: InternalSurface, other: InternalSurface) -> int:
        """Return 1 if two surfaces on the same faces have the same direction, and −1 if they have opposite ones."""
        inner = self._problem.mesh.topology.inner_faces()
        agreement = surface.signs(*inner) * other.signs(*inner)
        if agreement.min() < 0 < agreement.max():
            raise InputError("that direction turns only some of its sheets of faces round; give each a name of its own")
        return -1 if agreement.min() < 0 else 1

    @cached_property
    def inner_boundaries(self) -> list[str]:
        """The boundaries inside the body whose heat a summary reports."""
        mesh = self._problem.mesh
        inside = [name for name, faces in mesh.boundaries.items() if mesh.comm.any(mesh.is_inner(faces).any())]
        return [name for name in inside if _works(self.through, name)]

    @cached_property
    def usual_pairs(self) -> list[tuple[str, str]]:
        """The pairs of names whose heat a summary reports: those of the contacts, and the materials that touch."""
        problem = self._problem
        mesh = problem.mesh
        pairs = dict.fromkeys(problem.contacts)
        names = list(problem.materials)
        if len(names) > 1:
            inner = [faces[:, 0] for faces in mesh.topology.inner_faces()]
            low, high = np.sort(problem.material_ids[np.hstack([inner, problem.contact_set.cell_pairs()])], axis=0)
            touching = set(mesh.comm.concatenate(distinct(low * len(names) + high)).tolist())
            for i, j in (divmod(key, len(names)) for key in sorted(touching)):
                pair = (names[j], "all") if names[i] == "all" else (names[i], names[j])
                if i != j and pair[::-1] not in pairs:
                    pairs[pair] = None
        return [pair for pair in pairs if _works(self.between, *pair)]

    def flow_functional(self, surface: InternalSurface, state: HeatState) -> FlowFunctional:
        """Return the functional of a surface. Its weights use the conductivities of the first state that is given."""
        if surface not in self._functionals:
            system = state.system
            mesh = system.mesh
            space = system.space if mesh is mesh.whole else Space.on(mesh.whole, system.space.bases)
            patches = Patches(space, surface.shared, self._problem.mesh.topology.inner_faces())
            here = mesh.local_cells(patches.cells)
            near = here[here >= 0]
            conductivities = _conductivities(state, mesh.cell_values(1, near, system.material_ids))
            self._functionals[surface] = FlowFunctional(
                patches.weights(mesh.gather_cell_data(conductivities)), system, np.sort(near)
            )
            self.is_near[near] = True
        return self._functionals[surface]


_OF_SYSTEMS: WeakKeyDictionary[HeatEquations, InternalSurfaces] = WeakKeyDictionary()


def _works(make: Callable[..., InternalSurface], *names: str) -> bool:
    try:
        make(*names)
    except InputError:
        return False
    return True


def _conductivities(state: HeatState, chunks: Iterable[CellValues]) -> Array:
    """Return the mean conductivity of each cell, with zero for the cells that are not in the chunks."""
    found = np.zeros(state.system.mesh.n_cells)
    for cell in state.cells(chunks):
        found = found + scatter_add(cell.chunk.cells, cell.mean_k, len(found))
    return found
