"""A matrix over the free functions of a space, as its solvers need it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.krylov import Product, ProductInto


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
        if self.in_cells is None:
            return sparse.product_with(self.entries)
        add_product = self._on_free(self.in_cells)
        return lambda x: add_product(x, np.zeros_like(x))

    def in_single(self, factor: float) -> ProductInto:
        """(x, y) → y + factor · A x, in place and in single precision."""
        if self.in_cells is None:
            return sparse.in_single(self.entries, factor)
        return self._on_free(self.in_cells.times(factor, np.float32))

    def _restricted(self, matrix: Matrix) -> Matrix:
        if len(self.free) == self.space.size:
            return matrix
        n = self.space.components
        unknowns = (n * self.free[:, None] + np.arange(n)).ravel()
        return matrix[unknowns][:, unknowns]

    def _on_free(self, matrix: CellMatrices) -> ProductInto:
        if len(self.free) == self.space.size:
            return matrix.add_product
        is_free = np.zeros(self.space.size, dtype=bool)
        is_free[self.free] = True

        def add_product(x: Array, onto: Array) -> Array:
            everywhere = np.zeros(len(is_free), x.dtype)
            everywhere[is_free] = x
            onto += (matrix @ everywhere)[is_free]
            return onto

        return add_product
