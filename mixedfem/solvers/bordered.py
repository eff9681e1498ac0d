"""A linear system that has a few extra unknowns beside one field, such as the temperature of a lumped mass."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import block_array, csr_array

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import IndexMap
from mixedfem.solvers import krylov
from mixedfem.solvers.linear_system import LinearSystem, MultigridCache, SPDSystem


class BorderedSystem(LinearSystem):
    """The system [[K, columns], [rows, corner]] on one process, where K is the `inner` system."""

    def __init__(self, inner: SPDSystem, columns: csr_array, rows: csr_array, corner: csr_array) -> None:
        self.mesh = inner.mesh
        self._inner = inner
        self._columns = columns
        self._rows = rows
        self._corner = corner

    @property
    def entities(self) -> Array:
        """The extra unknowns share a label of their own, as if they were on one more vertex."""
        inner = self._inner.entities
        return np.append(inner, np.full(self._corner.shape[0], inner.max(initial=0) + 1))

    @cached_property
    def index_map(self) -> IndexMap:
        return IndexMap(len(self.scale))

    @cached_property
    def scale(self) -> Array:
        inner = self._inner.scale
        schur = np.abs(self._corner.diagonal()) + abs(self._rows.multiply(self._columns.T)) @ inner**2
        return np.append(inner, schur**-0.5)

    def formed(self) -> csr_array:
        return block_array([[self._inner.formed(), self._columns], [self._rows, self._corner]], format="csr")

    def apply(self, vector: Array) -> Array:
        field, extra = np.split(vector, [self._columns.shape[0]])
        return np.append(self._inner.apply(field) + self._columns @ extra, self._rows @ field + self._corner @ extra)

    def transposed(self) -> BorderedSystem:
        return BorderedSystem(self._inner.transposed(), self._rows.T, self._columns.T, self._corner.T)

    def reuse_multigrid(self, cycles: MultigridCache) -> None:
        self._inner.reuse_multigrid(cycles)

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        """Solve by GMRES. The preconditioner is block elimination, with a multigrid cycle in place of K⁻¹."""
        responses, schur = self._elimination

        def precondition(vector: Array) -> Array:
            field, extra = np.split(vector, [self._columns.shape[0]])
            field = self._inner.precondition(field)
            extra = scipy.linalg.lu_solve(schur, extra - self._rows @ field)
            return np.append(field - responses @ extra, extra)

        cycle = krylov.plain_gmres(self.apply, precondition, self.scale)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, max_iterations=self.max_iterations)

    @cached_property
    def _elimination(self) -> tuple[Array, tuple[Array, Array]]:
        responses = np.column_stack([self._inner.precondition(column.copy()) for column in self._columns.T.toarray()])
        return responses, scipy.linalg.lu_factor(self._corner.toarray() - self._rows @ responses)
