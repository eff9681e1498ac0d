"""Linear systems that can be solved directly or by iteration."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.dofmap import INTERIOR
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Space
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import machine
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers import krylov
from mixedfem.solvers.preconditioners.multigrid import multigrid_cycle
from mixedfem.solvers.preconditioners.two_level import two_level_cycle
from mixedfem.solvers.restricted_matrix import RestrictedMatrix

Iteration = Callable[[Array, float], tuple[Array, int]]
"""A function from a right-hand side and a tolerance, to the solution and the number of iterations."""
BYTES_PER_ENTRY = 20
"""The memory that one entry of the LU factors takes, with its index and work space."""


class LinearSystem(ABC):
    """A system K x = b over the free unknowns."""

    mesh: Mesh
    may_be_singular = False
    max_iterations: int | None = None
    """The iterations to try, if they are fewer than usual because the direct solver can take over."""

    @property
    @abstractmethod
    def entities(self) -> Array:
        """The label of the mesh entity of each unknown, for the ordering of the direct solver."""

    @property
    @abstractmethod
    def index_map(self) -> IndexMap: ...

    @property
    @abstractmethod
    def scale(self) -> Array:
        """Factors that give all rows and columns one unit and a size of order one."""

    @abstractmethod
    def formed(self) -> csr_array: ...

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """Return K x, summed over this rank's cells."""

    @abstractmethod
    def transposed(self) -> LinearSystem:
        """Return the system of Kᵀ, which shares this one's preconditioner. A symmetric system returns itself."""

    def in_use(self) -> AbstractContextManager[None]:
        """Return the context in which the system is solved, for one that borrows its matrix and must give it back."""
        return nullcontext()

    def reuse_multigrid(self, cycles: MultigridCache) -> None:  # noqa: B027
        """Offer the multigrid cycle of an earlier system, which this one takes if its matrix is close enough."""

    @abstractmethod
    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]: ...

    @property
    def effort(self) -> float:
        """The rough cost of an iterative solve, relative to that of another system with the same `fill`."""
        return 1

    @property
    def is_plane(self) -> bool:
        """Whether it is the definite system of a plane section whose factors fit in memory, and is best factorised."""
        return False

    @cached_property
    def fill(self) -> float:
        """A forecast of the entries in the factors, to within a factor of about two.

        It grows with the unknowns, with their number to a vertex, and with how many vertices thick the body is.
        """
        topology = self.mesh.topology
        entities = self.entities
        n = np.count_nonzero(entities != INTERIOR)
        n_vertices = topology.numbers(1)[1]
        thickness = 2 * n_vertices / max(1, topology.n_outer_vertices)
        return float(min(len(entities) ** 2, 55 * n * (n / n_vertices) ** 0.55 * thickness))


class DefiniteSystem(LinearSystem):
    """A system that is symmetric and positive definite, or close to one that is."""

    def transposed(self) -> DefiniteSystem:
        return self

    @property
    def is_plane(self) -> bool:
        """The cells of a section's layer are needles or slivers, in which multigrid takes hundreds of iterations."""
        return self.mesh.sweep is not None and 2 * BYTES_PER_ENTRY * self.fill < machine.memory()


class SPDSystem(DefiniteSystem):
    """A symmetric positive definite matrix over a space, of which the `free` functions are solved for.

    `whole` is the true matrix, if this one only preconditions it, as in a Newton step. `modes` is the near null space.
    `lines` labels the functions that lie across thin cells. `is_compiled` says that the compiled loops are loaded
    anyway.
    """

    _cycles: MultigridCache | None = None

    def __init__(
        self,
        space: Space,
        free: Array,
        matrix: Matrix | CellMatrices | Operator,
        whole: Operator | None = None,
        *,
        modes: Array | None = None,
        may_be_singular: bool = False,
        lines: Callable[[], Array] | None = None,
        is_compiled: bool = False,
    ) -> None:
        self.mesh = space.mesh
        self.space = space
        self.free = free
        self._symmetric = RestrictedMatrix(space, free, Operator.of(matrix))
        self.is_exact = whole is None
        self._whole = self._symmetric if whole is None else RestrictedMatrix(space, free, whole)
        self._modes = modes
        self.may_be_singular = may_be_singular
        self._lines = lines
        self._is_compiled = is_compiled

    def transposed(self) -> SPDSystem:
        if self.is_exact:
            return self
        transposed = copy.copy(self)
        transposed._whole = self._whole.transposed()  # noqa: SLF001
        return transposed

    @property
    def modes(self) -> Array:
        """The (unknowns, modes) near null space. By default it is the constant of each component."""
        if self._modes is not None:
            return self._modes
        return np.kron(self.space.one[self.free, None], np.eye(self.space.components))

    @property
    def matrix(self) -> csr_array:
        return self._symmetric.entries

    @property
    def entities(self) -> Array:
        return np.repeat(self.space.dofmap.entities[self.free], self.space.components)

    @cached_property
    def index_map(self) -> IndexMap:
        return self.space.dofmap.index_map.only(self.free).repeated(self.space.components)

    @cached_property
    def scale(self) -> Array:
        return np.asarray(1 / np.sqrt(np.abs(self.index_map.scatter_reverse(self._symmetric.diagonal()))))

    def formed(self) -> csr_array:
        return csr_array(self._whole.entries)

    def apply(self, vector: Array) -> Array:
        return self._whole.product(vector)

    def energy(self, vector: Array) -> float:
        """Return x·Kx."""
        return self.mesh.comm.total([vector * self.apply(vector)])

    def reuse_multigrid(self, cycles: MultigridCache) -> None:
        self._cycles = cycles

    @cached_property
    def precondition(self) -> krylov.Product:
        if self._cycles is None or self._symmetric.has_fewer_entries(POLICY.tuned_multigrid_from):
            return self._new_cycle()
        return self._cycles.for_matrix(self._stiffness(), self._new_cycle)

    def _stiffness(self) -> Array:
        mode = self.modes[:, 0]
        return np.append(self.scale**-2, abs(mode @ self.apply(mode)))

    def _new_cycle(self) -> krylov.Product:
        cycle = None
        if self.space.degree > 1 and not self._symmetric.has_fewer_entries(POLICY.tuned_multigrid_from):
            cycle = two_level_cycle(self._symmetric, self.scale, self.modes, self._lines)
        return cycle or multigrid_cycle(
            csr_array(self.matrix), self.modes, self.space.components, is_compiled=self._is_compiled
        )

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        if self.is_exact:
            cycle = krylov.conjugate_gradients(self.apply, self.precondition, self.scale, self.max_iterations)
        else:
            cycle = krylov.plain_gmres(self.apply, self.precondition, self.scale)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, max_iterations=self.max_iterations)


class MultigridCache:
    """The latest multigrid cycle of a sequence of systems. It is reused while the matrix stays close to its own."""

    def __init__(self) -> None:
        self._last: tuple[Array, krylov.Product] | None = None

    def for_matrix(self, stiffness: Array, make: Callable[[], krylov.Product]) -> krylov.Product:
        """Return a cycle for a matrix. `stiffness` is its diagonal, followed by the energy of a constant."""
        if self._last is not None and len(self._last[0]) == len(stiffness):
            with np.errstate(all="ignore"):
                changes = np.abs(np.log(stiffness / self._last[0]))
            if changes[:-1].max() < np.log(1.4) and changes[-1] < np.log(3):
                return self._last[1]
        self._last = None  # so that two are never in memory at once
        self._last = stiffness, make()
        return self._last[1]
