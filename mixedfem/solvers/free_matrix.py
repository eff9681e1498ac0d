"""A matrix over the free functions of a space, as its solvers need it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import sparse
from mixedfem.fem.cell_matrices import CellMatrices
from mixedfem.fem.space import Space
from mixedfem.fem.sparse import Matrix
from mixedfem.solvers.krylov import Product
from mixedfem.tensors import Array


class FreeMatrix:
    """If it is given as the matrices of cells, it is assembled only for one who asks for its `entries`."""

    def __init__(self, space: Space, free: Array, matrix: Matrix | CellMatrices) -> None:
        self.space = space
        self.free = free
        self.in_cells = matrix if isinstance(matrix, CellMatrices) else None
        if self.in_cells is None:
            self.entries = self._restricted(matrix)

    @cached_property
    def entries(self) -> csr_array:
        assert self.in_cells is not None
        return self._restricted(self.in_cells.formed)

    def has_fewer_entries(self, count: int) -> bool:
        return self.in_cells is None and self.entries.nnz < count

    def diagonal(self) -> Array:
        return np.asarray(self.entries.diagonal() if self.in_cells is None else self.in_cells.diagonal()[self.free])

    @cached_property
    def product(self) -> Product:
        return sparse.product_with(self.entries) if self.in_cells is None else self._on_free(self.in_cells)

    def scaled_product(self, scale: Array) -> Product:
        """With diag(scale) A diag(scale), in single precision."""
        if self.in_cells is None:
            return sparse.product_with(sparse.scaled(self.entries, scale))
        typical = np.sqrt(scale.min() * scale.max())  # whatever the units, all stays within single precision's range
        product = self._on_free(self.in_cells.times(typical**2, np.float32))
        factors = (scale / typical).astype(np.float32)

        def scaled(x: Array) -> Array:
            found = product(factors * x)
            found *= factors
            return found

        return scaled

    def _restricted(self, matrix: Matrix) -> Matrix:
        if len(self.free) == self.space.size:
            return matrix
        n = self.space.components
        unknowns = (n * self.free[:, None] + np.arange(n)).ravel()
        return matrix[unknowns][:, unknowns]

    def _on_free(self, matrix: CellMatrices) -> Product:
        if len(self.free) == self.space.size:
            return matrix.__matmul__
        is_free = np.zeros(self.space.size, dtype=bool)
        is_free[self.free] = True

        def product(x: Array) -> Array:
            everywhere = np.zeros(len(is_free), x.dtype)
            everywhere[is_free] = x
            return np.asarray((matrix @ everywhere)[is_free])

        return product
