"""The positive definite system of the multipliers, which is applied cell by cell.

Its preconditioner is Jacobi's, plus multigrid for the continuous linear element, whose traces are the smooth
multipliers. That is the auxiliary space method of Cockburn, Dubois, Gopalakrishnan and Tan (2014).
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.runtime.communicator import IndexMap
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
        padded = np.append(vector, 0)
        unknowns = self._unknowns
        outflows = np.empty(len(unknowns))
        start = 0
        for group in self._cells:
            here = slice(start, start + group.tables.n_traces * len(group.cells))
            multipliers = padded.take(unknowns[here]).reshape(-1, len(group.cells))
            outflows[here] = group.outflow_for(multipliers).ravel()
            start = here.stop
        return np.asarray(scatter_add(unknowns, outflows, len(padded))[:-1] + self._free_films @ vector)

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        cycle = krylov.conjugate_gradients(self.apply, self._precondition, self.scale, self.max_iterations)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, max_iterations=self.max_iterations)

    def _assembled(self, cells: Iterable[CondensedCells]) -> csr_array:
        traces = self._traces
        pieces = ((traces.numbers[group.cells, : group.tables.n_traces], group.matrices()) for group in cells)
        return csr_array(traces.assembled(pieces) + self._films)

    @cached_property
    def _unknowns(self) -> Array:
        """The unknowns of each chunk in turn. A fixed multiplier has the number after the last."""
        traces = self._traces
        places = np.full(traces.size, len(traces.free))
        places[traces.free] = np.arange(len(traces.free))
        numbers = [traces.numbers[group.cells, : group.tables.n_traces].T for group in self._cells]
        return np.asarray(places[np.concatenate(numbers, axis=None)])

    @cached_property
    def _free_films(self) -> csr_array:
        return csr_array(self._films[self._traces.free][:, self._traces.free])

    @cached_property
    def _precondition(self) -> krylov.Product:
        traces = self._traces
        transfer = traces.from_vertices()
        vertices = np.flatnonzero(abs(transfer).T @ traces.is_fixed == 0)
        on_faces = self._assembled(group for group in self._cells if group.is_coupled)
        coarse = csr_array((self._linear() + transfer.T @ (on_faces @ transfer))[vertices][:, vertices])
        cycle = multigrid_cycle(coarse, np.ones((len(vertices), 1)))
        prolongation = transfer[traces.free][:, vertices]
        jacobi = _JACOBI_WEIGHT * self.scale**2
        return lambda residual: jacobi * residual + prolongation @ cycle(prolongation.T @ residual)
