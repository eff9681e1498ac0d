"""A block of a Jacobian: the sum of what its terms give, assembled or not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.matrix_free import CellwiseMatrix
from mixedfem.numerics.tensors import Array


class WeightedProduct:
    """Lᵀ diag(weights) R, whose middle is a vector over a space's functions.

    L and R are sums over the cells that are here, so the middle is completed before it is weighted.
    """

    def __init__(self, left: CellwiseMatrix, weights: Array, right: CellwiseMatrix | csr_array) -> None:
        self.left = left
        self.weights = weights
        self.right = right
        self.shape = left.shape[1], right.shape[1]
        self._transposed = left.transposed()

    @cached_property
    def formed(self) -> csr_array:
        right = self.right.formed if isinstance(self.right, CellwiseMatrix) else self.right
        return csr_array(self.left.formed.tocsr().T @ diags_array(self.weights) @ right.tocsr())

    @cached_property
    def _in_single(self) -> Array:
        return self.weights.astype(np.float32)

    def add_product(self, x: Array, onto: Array) -> Array:
        """In the precision of `onto`."""
        middle = Operator.of(self.right).add_product(x, np.zeros(len(self.weights), onto.dtype))
        self.left.test.completed(middle)
        middle *= self._in_single if onto.dtype == np.float32 else self.weights
        return self._transposed.add_product(middle, onto)

    def __matmul__(self, x: Array) -> Array:
        return self.spread(self.weights * self.left.test.completed(self.right @ x))

    def spread(self, middle: Array) -> Array:
        """Lᵀ times a vector."""
        return self._transposed @ middle


Unformed: TypeAlias = CellwiseMatrix | CellMatrices | WeightedProduct


class Operator:
    """An assembled matrix, if there is one, plus so many times each of some that are applied without being formed."""

    def __init__(
        self,
        shape: tuple[int, int],
        assembled: csr_array | None = None,
        unformed: Sequence[tuple[float, Unformed]] = (),
    ) -> None:
        self.shape = shape
        self.assembled = assembled
        self.unformed = unformed

    @classmethod
    def of(cls, matrix: csr_array | Unformed | Operator, factor: float = 1) -> Operator:
        if isinstance(matrix, Operator):
            assembled = None if matrix.assembled is None else _times(factor, matrix.assembled)
            return cls(matrix.shape, assembled, [(factor * own, part) for own, part in matrix.unformed])
        if isinstance(matrix, Unformed):
            return cls(matrix.shape, None, [(factor, matrix)])
        return cls(matrix.shape, _times(factor, matrix))

    def __add__(self, other: Operator) -> Operator:
        matrices = [matrix for matrix in (self.assembled, other.assembled) if matrix is not None]
        assembled = reduce(sparse.added, matrices) if matrices else None
        return Operator(self.shape, assembled, [*self.unformed, *other.unformed])

    @property
    def is_cellwise(self) -> bool:
        """Whether kernels apply all of it."""
        return self.assembled is None and all(isinstance(matrix, CellwiseMatrix) for _, matrix in self.unformed)

    @cached_property
    def formed(self) -> csr_array:
        matrices = [matrix.formed if factor == 1 else factor * matrix.formed for factor, matrix in self.unformed]
        if self.assembled is not None:
            matrices.append(self.assembled)
        return reduce(sparse.added, matrices) if matrices else csr_array(self.shape)

    @cached_property
    def summed(self) -> csr_array | CellMatrices:
        """One matrix, which is not assembled if none of its parts is."""
        matrices = [
            matrix if factor == 1 else matrix.times(factor)
            for factor, matrix in self.unformed
            if isinstance(matrix, CellMatrices)
        ]
        is_all = self.assembled is None and 0 < len(matrices) == len(self.unformed)
        return reduce(add, matrices) if is_all else self.formed

    def add_product(self, x: Array, onto: Array) -> Array:
        """In place, because at millions of unknowns a fresh vector costs as much as a product."""
        if self.assembled is not None:
            onto += sparse.product_with(self.assembled)(x)
        for factor, matrix in self._applied:
            if factor == 1:
                matrix.add_product(x, onto)
            else:
                onto += factor * (matrix @ x)
        return onto

    def __matmul__(self, x: Array) -> Array:
        products = [matrix @ x if factor == 1 else factor * (matrix @ x) for factor, matrix in self._applied]
        if self.assembled is not None:
            products.append(sparse.product_with(self.assembled)(x))
        return sum(products[1:], products[0]) if products else np.zeros(self.shape[0])

    @cached_property
    def _applied(self) -> list[tuple[float, Unformed]]:
        """The unformed matrices, with neighbours that one pass over the cells can serve made into one."""
        applied = list(self.unformed[:1])
        for factor, matrix in self.unformed[1:]:
            last_factor, last = applied[-1]
            if isinstance(last, CellwiseMatrix) and isinstance(matrix, CellwiseMatrix) and factor == last_factor:
                applied[-1] = factor, last + matrix
            else:
                applied.append((factor, matrix))
        return applied


def _times(factor: float, matrix: csr_array) -> csr_array:
    if factor == 1:
        return matrix
    return sparse.with_values(matrix, factor * matrix.data) if sparse.is_large(matrix) else factor * matrix


Jacobian = dict[tuple[str, str], Operator]
"""By the field of the rows and that of the columns."""


def added(one: Jacobian, other: Jacobian) -> Jacobian:
    return one | {fields: one[fields] + block if fields in one else block for fields, block in other.items()}
