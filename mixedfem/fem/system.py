"""A system, which is a sum of terms over named fields, and its state. The residual is zero at the solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from mixedfem.fem.forms import Cell
from mixedfem.fem.layout import Layout
from mixedfem.fem.operators import Jacobian, added
from mixedfem.fem.problem import Problem
from mixedfem.fem.space import Field, Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.repair.validity import require_integrable
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import SolveError
from mixedfem.runtime.machine import require_memory
from mixedfem.runtime.pickling import PickledByArguments

_BYTES_PER_GAUSS_POINT = 300
"""The measured memory of a solve, by which a job that cannot fit is refused before it starts."""


class Contribution(Protocol):
    """What a system needs of each of its terms."""

    @property
    def jacobian_depends(self) -> frozenset[str]: ...

    def assemble_residual(self, state: Any) -> Mapping[str, Array]: ...

    def assemble_jacobian(self, state: Any) -> Jacobian: ...


@dataclass(frozen=True, eq=False)
class State(ABC):
    """The vector of all the unknowns of a system, at one time."""

    system: System
    vector: Array
    time: float

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __getitem__(self, name: str) -> Array:
        """Return the unknowns of one field."""
        return self.vector[self.system.layout[name]]

    def field(self, name: str) -> Field:
        space = self.system.spaces[name]
        return Field(space, self[name] if space.components == 1 else self[name].reshape(-1, space.components))

    def moved_to(self, vector: Array) -> Self:
        return replace(self, vector=vector)

    def with_field(self, name: str, unknowns: Array) -> Self:
        """Return the state with other unknowns for one field."""
        rows = self.system.layout[name]
        return self.moved_to(np.concatenate([self.vector[: rows.start], unknowns, self.vector[rows.stop :]]))

    def key(self, depends: frozenset[str]) -> tuple[object, ...]:
        """Return a value that is equal for two states if a matrix that `depends` on these variables is the same in
        both.
        """
        return (self.time if "t" in depends else None,)

    @abstractmethod
    def cell(self, chunk: CellValues, owner: str = "") -> Cell:
        """Return the data that a form sees in a chunk. Error messages name the `owner`, or else the material."""

    def cells(self, chunks: Iterable[CellValues], owner: str = "") -> Iterator[Any]:
        return (self.cell(chunk, owner) for chunk in chunks)


class System(PickledByArguments, ABC):
    """A problem that is discretised with one element. Under MPI its `mesh` has only this rank's cells.

    Nothing large is built before it is used.
    """

    def __init__(self, problem: Problem[Any, Any], mesh: Mesh, element: str, bases: Iterable[Basis]) -> None:
        mesh = mesh.owned
        self.problem = problem
        self.mesh = mesh
        self.element = element
        self.material_ids = problem.material_ids if mesh is mesh.whole else problem.material_ids[mesh.cell_numbers]
        whole = mesh.whole
        self.gauss_points = max(basis.gauss_points for basis in (*bases, *(block.basis for block in whole.blocks)))
        """The number of Gauss points along each axis. One quadrature serves every term."""
        require_integrable(whole.points, whole.blocks, whole.inspection.folded, self.gauss_points)

    @abstractmethod
    def _make_spaces(self) -> Mapping[str, Space]: ...

    @cached_property
    def spaces(self) -> Mapping[str, Space]:
        """The space of each field, by name."""
        size = _BYTES_PER_GAUSS_POINT * self.gauss_points**3 * float(self.mesh.n_cells)
        require_memory(size, f"a solve on {self.mesh.n_cells} cells", SolveError)
        return self._make_spaces()

    @property
    def is_large(self) -> bool:
        """Whether its matrices are assembled by the compiled loops, which serve real meshes alone."""
        return any(space.is_large for space in self.spaces.values()) and np.isrealobj(self.mesh.points)

    @property
    def is_matrix_free(self) -> bool:
        """Whether symmetric matrices on its scalar space are kept as cell matrices, and are not assembled."""
        return False

    @property
    @abstractmethod
    def terms(self) -> Sequence[Contribution]: ...

    @cached_property
    def layout(self) -> Layout:
        """The order of the fields in a state. A system with extra unknowns overrides it."""
        return Layout(self.spaces)

    @property
    def n_unknowns(self) -> int:
        """The number of unknowns, including those with Dirichlet values."""
        return self.layout.size

    @property
    def n_global_unknowns(self) -> int:
        """The number of unknowns on all ranks together."""
        return sum(space.n_global_unknowns for space in self.spaces.values())

    @cached_property
    def cells(self) -> list[CellValues]:
        """All cells, in chunks of one material each."""
        return self.cells_in("all")

    def cells_in(self, region: str) -> list[CellValues]:
        return list(self.mesh.chunks(self.gauss_points, self.mesh.region(region), self.material_ids))

    def faces(self, faces: Array) -> list[CellValues]:
        """Return some faces in chunks of neighbours."""
        in_order = faces[np.argsort(self.mesh.places_of_cells[faces[:, 0]], kind="stable")]
        return list(self.mesh.face_values(self.gauss_points, in_order, self.material_ids))

    @collective
    def residual(self, state: State, terms: Iterable[Contribution] | None = None) -> Array:
        """Assemble the residual of all terms, or of the given ones. It has the layout of a state."""
        residual = np.zeros(self.n_unknowns)
        for term in self.terms if terms is None else terms:
            for name, rows in term.assemble_residual(state).items():
                residual = residual.astype(np.result_type(residual, rows), copy=False)
                residual[self.layout[name]] += rows
        return residual

    def jacobian(self, state: State, terms: Iterable[Contribution] | None = None) -> Jacobian:
        """Assemble the derivative of the residual with respect to the state, block by block."""
        jacobian: Jacobian = {}
        for term in self.terms if terms is None else terms:
            jacobian = added(jacobian, term.assemble_jacobian(state))
        return jacobian
