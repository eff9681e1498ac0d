"""The places inside a body through which heat is measured: between two of its parts, and across named faces."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.runtime.errors import InputError, known_name, located
from mixedfem.fem.space import Space
from mixedfem.heat.terms.nitsche import Signs
from mixedfem.heat.results.equilibration import Patches
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.terms.state import HeatState
from mixedfem.heat.results.flow_functional import Tally
from mixedfem.mesh.interfaces import joints
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.interfaces.orientation import oriented
from mixedfem.mesh.topology import SIDES, distinct, face_codes
from mixedfem.numerics.tensors import Array, scatter_add

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


@dataclass(frozen=True, eq=False)
class Passage:
    signs: Signs
    shared: Array
    """The inner faces that it has, each from the side that the heat leaves."""
    interfaces: list[int]
    """The places among the problem's interfaces of those that it has."""
    toward: Array | None = None


def between(problem: Problem, one: str, other: str) -> Passage:
    with located(f"the heat between {one!r} and {other!r}"):
        source, sink = joints.sides_named(problem.mesh, one, other)
        if np.array_equal(source.has_face, sink.has_face):
            raise InputError("they are the same, so it has no direction; heat_through takes one")

        def signs(first: Array, second: Array) -> Array:
            return np.subtract(
                source.holds(first) & sink.holds(second), source.holds(second) & sink.holds(first), dtype=int
            )

        return _passage(problem, signs, "they share no faces, and no contact joins them")


def through(problem: Problem, boundary: str, toward: ArrayLike | None) -> Passage:
    mesh = problem.mesh
    boundary = known_name("boundary", boundary, mesh.boundaries)
    with located(f"the heat through {boundary!r}"):
        faces = mesh.boundary(boundary)
        faces = faces[mesh.is_inner(faces) | np.isin(face_codes(faces), face_codes(problem.assembly.faces))]
        if not mesh.anywhere(len(faces)):
            raise InputError("it has no faces inside the body, or in a contact; for outer faces there is heat_in")
        faces = faces[np.unique(mesh.face_numbers(faces), return_index=True)[1]]
        across = np.zeros((mesh.n_cells, SIDES), dtype=np.int8)
        across[*faces.T], direction = oriented(mesh, faces, toward)

        def signs(first: Array, second: Array) -> Array:
            return np.asarray(np.sign(across[*first.T] - across[*second.T]))

        return _passage(problem, signs, "no heat can cross it", direction)


def _passage(problem: Problem, signs: Signs, if_empty: str, toward: Array | None = None) -> Passage:
    mesh = problem.mesh
    first, second = mesh.topology.inner_faces()
    of_shared = signs(first, second)
    shared = np.vstack([first[of_shared > 0], second[of_shared < 0]])
    one, other, interface = problem.assembly.pairs_of_faces
    interfaces = distinct(interface[signs(one, other) != 0]).tolist()
    if not mesh.anywhere(len(shared) or interfaces):
        raise InputError(if_empty)
    numbers = mesh.face_numbers(shared)
    acting = [
        name for name, faces in problem.inner_conditions.items() if np.isin(numbers, mesh.face_numbers(faces)).any()
    ]
    if acting := [name for names in mesh.communicator.allgather(acting) for name in names]:
        raise InputError(f"boundary {acting[0]!r} has a condition there, so the heat differs on the two sides")
    return Passage(signs, shared, interfaces, toward)


class Passages:
    """Those of one system that have been asked for, and a mask of the cells that their heat is found from."""

    def __init__(self, system: System) -> None:
        self._problem = system.problem
        self._known: dict[Hashable, Passage] = {}
        self._tallies: dict[Passage, Tally] = {}
        self.is_near = np.zeros(system.mesh.n_cells, dtype=bool)

    def between(self, one: str, other: str) -> Passage:
        key = "between", str(one), str(other)
        if key not in self._known:
            self._known[key] = between(self._problem, one, other)
        return self._known[key]

    def through(self, boundary: str, toward: ArrayLike | None = None) -> Passage:
        key = "through", str(boundary), repr(toward)
        if key not in self._known:
            self._known[key] = through(self._problem, boundary, toward)
        return self._known[key]

    def sense(self, passage: Passage, other: Passage) -> int:
        """1 or −1, for two passages over the same faces."""
        inner = self._problem.mesh.topology.inner_faces()
        agreement = passage.signs(*inner) * other.signs(*inner)
        if agreement.min() < 0 < agreement.max():
            raise InputError("that direction turns only some of its sheets of faces round; give each a name of its own")
        return -1 if agreement.min() < 0 else 1

    @cached_property
    def inner_boundaries(self) -> list[str]:
        """Those whose heat a summary gives."""
        mesh = self._problem.mesh
        inside = [name for name, faces in mesh.boundaries.items() if mesh.anywhere(mesh.is_inner(faces).any())]
        return [name for name in inside if _works(self.through, name)]

    @cached_property
    def usual_pairs(self) -> list[tuple[str, str]]:
        """The same for pairs: those of the contacts, and the materials that touch."""
        problem = self._problem
        mesh = problem.mesh
        pairs = dict.fromkeys(problem.contacts)
        names = list(problem.materials)
        if len(names) > 1:
            inner = [faces[:, 0] for faces in mesh.topology.inner_faces()]
            low, high = np.sort(problem.parts[np.hstack([inner, problem.assembly.cell_pairs()])], axis=0)
            touching = set(mesh.collected(distinct(low * len(names) + high)).tolist())
            for i, j in (divmod(key, len(names)) for key in sorted(touching)):
                pair = (names[j], "all") if names[i] == "all" else (names[i], names[j])
                if i != j and pair[::-1] not in pairs:
                    pairs[pair] = None
        return [pair for pair in pairs if _works(self.between, *pair)]

    def tally(self, passage: Passage, state: HeatState) -> Tally:
        """The conductivities in its weights are those of the first state that is asked about."""
        if passage not in self._tallies:
            system = state.system
            mesh = system.mesh
            space = system.space if mesh is mesh.whole else Space.on(mesh.whole, system.space.bases)
            patches = Patches(space, passage.shared, self._problem.mesh.topology.inner_faces())
            here = mesh.local_cells(patches.cells)
            near = here[here >= 0]
            conductivities = _conductivities(state, mesh.cell_samples(1, near, system.parts))
            self._tallies[passage] = Tally(patches.weights(mesh.for_all_cells(conductivities)), system, np.sort(near))
            self.is_near = self.is_near.copy()  # those who kept the old mask can then tell that it has grown
            self.is_near[near] = True
        return self._tallies[passage]


def _works(make: Callable[..., Passage], *names: str) -> bool:
    try:
        make(*names)
    except InputError:
        return False
    return True


def _conductivities(state: HeatState, samples: Iterable[Sample]) -> Array:
    """For each cell of the system; zero for those that are not in the samples."""
    found = np.zeros(state.system.mesh.n_cells)
    for cell in state.cells(samples):
        found = found + scatter_add(cell.sample.cells, cell.mean_k, len(found))
    return found
