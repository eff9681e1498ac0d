"""A system: a sum of terms over some spaces. Its residual is zero at the solution, and solving is not its job."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.problem import Problem
from mixedfem.fem.space import Field, Space
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.repair.validity import require_integrable
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import SolveError
from mixedfem.runtime.machine import require_memory
from mixedfem.runtime.pickling import PickledByArguments

if TYPE_CHECKING:
    from mixedfem.fem.terms import Term

_BYTES_PER_GAUSS_POINT = 300


@dataclass(frozen=True, eq=False)
class State(ABC):
    """The vector of all a system's unknowns, at a time."""

    system: System
    vector: Array
    time: float

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __getitem__(self, name: str) -> Array:
        """The unknowns of one field."""
        return self.vector[self.system.slices[name]]

    def field(self, name: str) -> Field:
        space = self.system.spaces[name]
        return Field(space, self[name] if space.components == 1 else self[name].reshape(-1, space.components))

    def moved_to(self, vector: Array) -> Self:
        return replace(self, vector=vector)

    def key(self, depends: frozenset[str]) -> tuple[object, ...]:
        """Equal in two states if a matrix that `depends` on these variables is."""
        return (self.time if "t" in depends else None,)

    @abstractmethod
    def cell(self, sample: Sample, owner: str = "") -> Cell:
        """What a form sees of a sample. Refusals name the `owner`, or else the material."""

    def cells(self, samples: Iterable[Sample], owner: str = "") -> Iterator[Any]:
        return (self.cell(sample, owner) for sample in samples)


class System(PickledByArguments, ABC):
    """A problem on one element. Its `mesh` has the cells that it works on, which may be a part of the problem's.

    Nothing large is made before it is used.
    """

    def __init__(self, problem: Problem[Any, Any], mesh: Mesh, element: str, bases: Iterable[Basis]) -> None:
        mesh = mesh.owned
        self.problem = problem
        self.mesh = mesh
        self.element = element
        self.parts = problem.parts if mesh is mesh.whole else problem.parts[mesh.cell_numbers]
        whole = mesh.whole
        self.gauss_points = max(basis.gauss_points for basis in (*bases, *(block.basis for block in whole.blocks)))
        """Along each axis. One quadrature serves every term."""
        require_integrable(whole.points, whole.blocks, whole.inspection.folded, self.gauss_points)

    @abstractmethod
    def _make_spaces(self) -> Mapping[str, Space]: ...

    @cached_property
    def spaces(self) -> Mapping[str, Space]:
        """By the name of each field."""
        size = _BYTES_PER_GAUSS_POINT * self.gauss_points**3 * float(self.mesh.n_cells)
        require_memory(size, f"a solve on {self.mesh.n_cells} cells", SolveError)
        return self._make_spaces()

    @property
    def is_large(self) -> bool:
        """Whether it is worth the loading of the compiled loops."""
        return any(map(assembly.is_large, self.spaces.values()))

    @property
    def is_matrix_free(self) -> bool:
        """Whether the terms keep their matrices cell by cell. Then all must be symmetric, on one scalar space."""
        return False

    @property
    @abstractmethod
    def terms(self) -> Sequence[Term]: ...

    @property
    def sizes(self) -> Mapping[str, int]:
        """The unknowns of each field, in the order in which a state has them."""
        return {name: space.n_unknowns for name, space in self.spaces.items()}

    @cached_property
    def slices(self) -> Mapping[str, slice]:
        bounds = pairwise(accumulate(self.sizes.values(), initial=0))
        return {name: slice(*ends) for name, ends in zip(self.sizes, bounds, strict=True)}

    @property
    def n_unknowns(self) -> int:
        """How many unknowns there are, the fixed ones among them."""
        return sum(self.sizes.values())

    @property
    def n_unknowns_in_all(self) -> int:
        """On the whole mesh."""
        return sum(space.n_unknowns_in_all for space in self.spaces.values())

    @cached_property
    def cells(self) -> list[Sample]:
        """All of them, in chunks of one material each."""
        return self.cells_in("all")

    def cells_in(self, region: str) -> list[Sample]:
        return list(self.mesh.chunks(self.gauss_points, self.mesh.region(region), self.parts))

    def faces(self, faces: Array) -> list[Sample]:
        """In chunks of neighbours."""
        in_order = faces[np.argsort(self.mesh.places_of_cells[faces[:, 0]], kind="stable")]
        return list(self.mesh.face_samples(self.gauss_points, in_order, self.parts))

    @collective
    def residual(self, state: State, terms: Iterable[Term] | None = None) -> Array:
        """Of all the terms, or of these. It has the layout of a state."""
        residual = np.zeros(self.n_unknowns)
        for term in self.terms if terms is None else terms:
            for name, rows in term.assemble_residual(state).items():
                residual = residual.astype(np.result_type(residual, rows), copy=False)
                residual[self.slices[name]] += rows
        return residual

    def jacobian(self, state: State, terms: Iterable[Term] | None = None) -> Jacobian:
        """The derivative of that residual with respect to the state, block by block."""
        jacobian: Jacobian = {}
        for term in self.terms if terms is None else terms:
            jacobian = added(jacobian, term.assemble_jacobian(state))
        return jacobian
