"""A block of a Jacobian: the sum of what its terms give, whether assembled, matrix-free or nonlocal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array


class WeightedProduct:
    """The matrix Lᵀ diag(weights) R, where the rows of L and R belong to the functions of a `space`.

    L and R sum over this rank's cells only, so the vector between them is summed across ranks before it is weighted.
    """

    def __init__(
        self, left: PartiallyAssembled | csr_array, weights: Array, right: PartiallyAssembled | csr_array, space: Space
    ) -> None:
        self.left = left
        self.weights = weights
        self.right = right
        self.space = space
        self.shape = left.shape[1], right.shape[1]
        self._transposed_left = Operator.of(left).transposed()

    @cached_property
    def formed(self) -> csr_array:
        """The assembled matrix."""
        left, right = (Operator.of(factor).formed.tocsr() for factor in (self.left, self.right))
        return csr_array(left.T @ diags_array(self.weights) @ right)

    @cached_property
    def _single_precision_weights(self) -> Array:
        return self.weights.astype(np.float32)

    def transposed(self) -> WeightedProduct:
        return WeightedProduct(self.right, self.weights, self.left, self.space)

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place and in the precision of that vector."""
        middle = Operator.of(self.right).add_product(x, np.zeros(len(self.weights), onto.dtype))
        self.space.scatter_reverse(middle)
        middle *= self._single_precision_weights if onto.dtype == np.float32 else self.weights
        return self._transposed_left.add_product(middle, onto)

    def __matmul__(self, x: Array) -> Array:
        return self.apply_transposed_left(self.weights * self.space.scatter_reverse(self.right @ x))

    def apply_transposed_left(self, middle: Array) -> Array:
        """Return Lᵀ times a vector."""
        return self._transposed_left @ middle


class NonlocalOperator:
    """A matrix that couples distant unknowns, and is known by its products alone. Preconditioners leave it out."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator
        self.shape: tuple[int, int] = operator.shape

    @cached_property
    def formed(self) -> csr_array:
        """The assembled matrix, for a direct solver. It takes one product for each column."""
        columns = (self @ np.eye(1, self.shape[1], column)[0] for column in range(self.shape[1]))
        return csr_array(np.column_stack(list(columns)))

    def transposed(self) -> NonlocalOperator:
        return NonlocalOperator(self._operator.T)

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place."""
        onto += self @ x
        return onto

    def __matmul__(self, x: Array) -> Array:
        return np.asarray(self._operator @ x)


MatrixFree: TypeAlias = PartiallyAssembled | CellMatrices | WeightedProduct | NonlocalOperator


class Operator:
    """The sum of an assembled matrix, if there is one, and of multiples of matrices that are not assembled."""

    def __init__(
        self,
        shape: tuple[int, int],
        assembled: csr_array | None = None,
        matrix_free_parts: Sequence[tuple[float, MatrixFree]] = (),
    ) -> None:
        self.shape = shape
        self.assembled = assembled
        self.matrix_free_parts = matrix_free_parts

    @classmethod
    def of(cls, matrix: csr_array | LinearOperator | MatrixFree | Operator, factor: float = 1) -> Operator:
        """Return a multiple of a matrix of any kind. SciPy's LinearOperator stands for a nonlocal one."""
        if isinstance(matrix, Operator):
            assembled = None if matrix.assembled is None else _times(factor, matrix.assembled)
            return cls(matrix.shape, assembled, [(factor * old, part) for old, part in matrix.matrix_free_parts])
        if isinstance(matrix, LinearOperator):
            matrix = NonlocalOperator(matrix)
        if isinstance(matrix, MatrixFree):
            return cls(matrix.shape, None, [(factor, matrix)])
        return cls(matrix.shape, _times(factor, matrix))

    def __add__(self, other: Operator) -> Operator:
        matrices = [matrix for matrix in (self.assembled, other.assembled) if matrix is not None]
        assembled = reduce(sparse.added, matrices) if matrices else None
        return Operator(self.shape, assembled, [*self.matrix_free_parts, *other.matrix_free_parts])

    def transposed(self) -> Operator:
        assembled = None if self.assembled is None else self.assembled.T
        parts = [(factor, part.transposed()) for factor, part in self.matrix_free_parts]
        return Operator((self.shape[1], self.shape[0]), assembled, parts)

    @property
    def is_partially_assembled(self) -> bool:
        """Whether partial assembly holds all of it."""
        return self.assembled is None and self._has_only(PartiallyAssembled)

    @property
    def local_part(self) -> Operator:
        """The operator without its nonlocal parts. If it has none, this is the operator itself."""
        parts = [(factor, part) for factor, part in self.matrix_free_parts if not isinstance(part, NonlocalOperator)]
        return self if len(parts) == len(self.matrix_free_parts) else Operator(self.shape, self.assembled, parts)

    @property
    def symmetric_part(self) -> Operator:
        """The symmetric part of `local_part`. If the operator is symmetric and local, this is the operator itself."""
        local = self.local_part
        if local.matrix_free_parts and local.cell_matrices is None:
            local = Operator.of(local.formed)
        if local.assembled is None or sparse.is_symmetric(local.assembled):
            return local
        return Operator(self.shape, (local.assembled + local.assembled.T) / 2, local.matrix_free_parts)

    @cached_property
    def formed(self) -> csr_array:
        """The assembled matrix."""
        matrices = [part.formed if factor == 1 else factor * part.formed for factor, part in self.matrix_free_parts]
        if self.assembled is not None:
            matrices.append(self.assembled)
        return reduce(sparse.added, matrices) if matrices else csr_array(self.shape)

    @cached_property
    def cell_matrices(self) -> CellMatrices | None:
        """The sum of the matrix-free parts, if there are any and all of them are cell matrices."""
        parts = [
            part if factor == 1 else part.times(factor)
            for factor, part in self.matrix_free_parts
            if isinstance(part, CellMatrices)
        ]
        return reduce(add, parts) if parts and self._has_only(CellMatrices) else None

    def diagonal(self) -> Array:
        """Return the diagonal of the local part."""
        local = self.local_part
        if local.cell_matrices is None:
            return np.asarray(local.formed.diagonal())
        return np.asarray(local.cell_matrices.diagonal() + (0 if self.assembled is None else self.assembled.diagonal()))

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place. At millions of unknowns a new vector costs as much as that."""
        if self.assembled is not None:
            onto += sparse.product_with(self.assembled)(x)
        for factor, matrix in self._merged_parts:
            if factor == 1:
                matrix.add_product(x, onto)
            else:
                onto += factor * (matrix @ x)
        return onto

    def __matmul__(self, x: Array) -> Array:
        products = [matrix @ x if factor == 1 else factor * (matrix @ x) for factor, matrix in self._merged_parts]
        if self.assembled is not None:
            products.append(sparse.product_with(self.assembled)(x))
        return sum(products[1:], products[0]) if products else np.zeros(self.shape[0])

    def _has_only(self, kind: type) -> bool:
        return all(isinstance(part, kind) for _, part in self.matrix_free_parts)

    @cached_property
    def _merged_parts(self) -> list[tuple[float, MatrixFree]]:
        """The matrix-free parts, in which neighbours that one pass over the cells can apply are merged."""
        merged = list(self.matrix_free_parts[:1])
        for factor, matrix in self.matrix_free_parts[1:]:
            last_factor, last = merged[-1]
            if (
                isinstance(last, PartiallyAssembled)
                and isinstance(matrix, PartiallyAssembled)
                and factor == last_factor
            ):
                merged[-1] = factor, last + matrix
            else:
                merged.append((factor, matrix))
        return merged


def _times(factor: float, matrix: csr_array) -> csr_array:
    if factor == 1:
        return matrix
    return sparse.with_values(matrix, factor * matrix.data) if sparse.is_large(matrix) else factor * matrix


Jacobian = dict[tuple[str, str], Operator]
"""The blocks of a Jacobian, by the field of the rows and the field of the columns."""


def added(one: Jacobian, other: Jacobian) -> Jacobian:
    """Return the sum of two Jacobians."""
    return one | {fields: one[fields] + block if fields in one else block for fields, block in other.items()}
