"""A matrix that is restricted to the free degrees of freedom of a space."""

import copy
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.operators import Operator
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.krylov import Product, ProductInto


class RestrictedMatrix:
    """The rows and columns of the `free` functions. A matrix-free operator is assembled only if `entries` is used."""

    def __init__(self, space: Space, free: Array, operator: Operator) -> None:
        self.space = space
        self.free = free
        self.cell_matrices = operator.cell_matrices
        is_matrix_free = self.cell_matrices is not None or operator.local_part is not operator
        self.operator = operator if is_matrix_free else None
        """The operator over all functions, unless it has been assembled."""
        if not is_matrix_free:
            self.entries = self.restricted(operator.formed)

    @classmethod
    def of_entries(cls, space: Space, free: Array, entries: csr_array) -> "RestrictedMatrix":
        """Return the matrix whose free rows and columns are given."""
        matrix = cls.__new__(cls)
        matrix.space, matrix.free, matrix.entries = space, free, entries
        matrix.cell_matrices = matrix.operator = None
        return matrix

    @cached_property
    def entries(self) -> csr_array:
        """The assembled matrix."""
        assert self.operator is not None
        return self.restricted(self.operator.formed)

    def transposed(self) -> "RestrictedMatrix":
        if self.operator is not None:
            return RestrictedMatrix(self.space, self.free, self.operator.transposed())
        transposed = copy.copy(self)
        vars(transposed).pop("product", None)
        transposed.entries = csr_array(self.entries.T)
        return transposed

    def has_fewer_entries(self, count: float) -> bool:
        return self.operator is None and self.entries.nnz < count

    def diagonal(self) -> Array:
        return np.asarray(
            self.entries.diagonal() if self.operator is None else self.operator.diagonal()[self._unknowns]
        )

    @cached_property
    def product(self) -> Product:
        """The map from x to A x."""
        if self.operator is None:
            return sparse.product_with(self.entries)
        operator = self.operator
        if self.cell_matrices is not None:
            operator = Operator(operator.shape, operator.assembled, [(1, self.cell_matrices)])
        add_product = self._on_free(operator.add_product)
        return lambda x: add_product(x, np.zeros_like(x))

    def in_single_precision(self, factor: float) -> ProductInto:
        """Return the map from (x, y) to y + factor · A x, in place and in single precision."""
        if self.operator is None or self.cell_matrices is None:
            return sparse.in_single_precision(self.entries, factor)
        of_cells = self.cell_matrices.times(factor, np.float32).add_product
        if self.operator.assembled is None:
            return self._on_free(of_cells)
        of_the_rest = sparse.in_single_precision(self.operator.assembled, factor)
        return self._on_free(lambda x, onto: of_the_rest(x, of_cells(x, onto)))

    def restricted(self, matrix: Matrix) -> Matrix:
        """Return the free rows and columns of a matrix over all functions."""
        return matrix if len(self.free) == self.space.size else matrix[self._unknowns][:, self._unknowns]

    @property
    def _unknowns(self) -> Array:
        return self.space.unknowns_of(self.free)

    def _on_free(self, add_product: ProductInto) -> ProductInto:
        if len(self.free) == self.space.size:
            return add_product
        is_free = np.zeros(self.space.n_unknowns, dtype=bool)
        is_free[self._unknowns] = True

        def on_free(x: Array, onto: Array) -> Array:
            everywhere = np.zeros(len(is_free), x.dtype)
            everywhere[is_free] = x
            onto += add_product(everywhere, np.zeros_like(everywhere))[is_free]
            return onto

        return on_free
