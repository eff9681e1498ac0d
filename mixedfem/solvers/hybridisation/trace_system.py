"""The positive definite system of the multipliers, which is applied cell by cell.

Its preconditioner is Jacobi's, plus multigrid for the continuous linear element, whose traces are the smooth
multipliers. That is the auxiliary space method of Cockburn, Dubois, Gopalakrishnan and Tan (2014).
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.kernels import sparse
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.machine import in_parallel, threads
from mixedfem.solvers import krylov
from mixedfem.solvers.hybridisation.condensed_cells import CondensedCells
from mixedfem.solvers.hybridisation.traces import Traces
from mixedfem.solvers.linear_system import DefiniteSystem, SPDSystem
from mixedfem.solvers.preconditioners.multigrid import multigrid_cycle

_JACOBI_WEIGHT = 0.5
"""The weight of the diagonal beside multigrid. It gave the fewest iterations on tetrahedra and on hexahedra."""


class TraceSystem(DefiniteSystem):
    """The matrix of all `cells` and of the `films` on faces. `linear` gives the stiffness of the linear element."""

    def __init__(
        self, traces: Traces, cells: Sequence[CondensedCells], films: csr_array, linear: Callable[[], csr_array]
    ) -> None:
        self.mesh = traces.mesh
        self._traces = traces
        self._cells = cells
        self._films = films
        self._linear = linear
        self.cell_diagonals = np.zeros(traces.numbers.shape)
        """Each cell's part of the diagonal, with the shape of the `numbers` of the traces."""
        for group in cells:
            n = group.tables.n_traces
            self.cell_diagonals[group.cells, :n] = group.conductances(np.eye(n))
        self.diagonal = traces.index_map.scatter_reverse(traces.summed(self.cell_diagonals) + films.diagonal())
        """The diagonal for all moments, the fixed ones too."""

    @property
    def entities(self) -> Array:
        return np.asarray(self._traces.space.dofmap.entities[self._traces.free])

    @cached_property
    def index_map(self) -> IndexMap:
        return self._traces.index_map.only(self._traces.free)

    @cached_property
    def scale(self) -> Array:
        return np.asarray(self.diagonal[self._traces.free] ** -0.5)

    def formed(self) -> csr_array:
        free = self._traces.free
        return csr_array(self._assembled(self._cells)[free][:, free])

    def for_petsc(self) -> SPDSystem:
        """Return the same system with an assembled matrix, from which PETSc builds its own multigrid."""
        traces = self._traces
        matrix = self._assembled(self._cells)
        matrix.resize(traces.space.size, traces.space.size)
        return SPDSystem(traces.space, traces.free, matrix, modes=traces.one[traces.free, None])

    def apply(self, vector: Array) -> Array:
        padded = np.append(vector, vector.dtype.type(0))
        is_large = self._traces.is_large
        unknowns = self._unknowns

        def of_chunks(share: slice) -> Array:
            product = np.zeros_like(padded)
            for group, of_group in zip(self._cells[share], unknowns[share], strict=True):
                group.add_outflows(of_group, padded, product, is_compiled=is_large)
            return product[:-1]

        # There are two shares on any machine, so that the rounding does not depend on the number of threads.
        half = len(self._cells) // 2
        shares = [slice(half), slice(half, None)]
        first, second = in_parallel(of_chunks, shares) if is_large and threads() > 1 else map(of_chunks, shares)
        first += second
        first[self._on_films] += self._free_films @ vector
        return first

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        cycle = krylov.conjugate_gradients(self.apply, self._precondition, self.scale, self.max_iterations)
        quicker = krylov.in_single_precision(self.apply, self._precondition, self.scale)
        return krylov.restarted(
            cycle,
            self.apply,
            rhs,
            self.scale,
            tolerance,
            max_iterations=self.max_iterations,
            quicker=quicker if self._traces.is_large else None,
        )

    def _assembled(self, cells: Iterable[CondensedCells]) -> csr_array:
        traces = self._traces
        pieces = ((traces.numbers[group.cells, : group.tables.n_traces], group.matrices()) for group in cells)
        return csr_array(traces.assembled(pieces) + self._films)

    @cached_property
    def _unknowns(self) -> list[Array]:
        """The (moments, cells) unknowns of each chunk. A fixed multiplier has the number after the last."""
        traces = self._traces
        places = np.full(traces.size, len(traces.free), dtype=np.int32)
        places[traces.free] = np.arange(len(traces.free))
        return [places[traces.numbers[group.cells, : group.tables.n_traces].T.copy()] for group in self._cells]

    @cached_property
    def _on_films(self) -> Array:
        return np.flatnonzero(np.diff(self._films.indptr)[self._traces.free])

    @cached_property
    def _free_films(self) -> csr_array:
        """The rows of the films that are not zero."""
        free = self._traces.free
        return csr_array(self._films[free[self._on_films]][:, free])

    @cached_property
    def _precondition(self) -> krylov.Product:
        traces = self._traces
        linear = self._linear()
        transfer = traces.from_vertices()
        on_faces = self._assembled(group for group in self._cells if group.is_coupled)
        rows = np.flatnonzero(np.diff(on_faces.indptr))
        coarse = csr_array(linear + transfer[rows].T @ (on_faces[rows] @ transfer))
        if len(traces.free) < traces.size:
            vertices = np.setdiff1d(
                np.arange(len(linear.indptr) - 1), transfer[np.flatnonzero(traces.is_fixed)].indices
            )
            coarse = coarse[vertices][:, vertices]
            transfer = transfer[traces.free][:, vertices]
        if traces.is_large:
            transfer = sparse.with_values(transfer, transfer.data.astype(np.float32))
        cycle = multigrid_cycle(coarse, np.ones((coarse.shape[0], 1)), is_compiled=traces.is_large)
        prolong = sparse.product_with(transfer)
        jacobi = (_JACOBI_WEIGHT * self.scale**2).astype(transfer.dtype)

        def precondition(residual: Array) -> Array:
            at_vertices = cycle((transfer.T @ residual.astype(transfer.dtype, copy=False)).astype(float))
            correction = jacobi * residual
            correction += prolong(at_vertices)
            return np.asarray(correction)

        return precondition
