"""Multigrid's smoother for large matrices. It is made of products with the matrix, which threads can share."""

from typing import Self

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csc_array

from mixedfem.fem import sparse
from mixedfem.fem.sparse import Matrix
from mixedfem.solvers.direct import definite_inverse
from mixedfem.solvers.krylov import Product
from mixedfem.tensors import Array

_LANCZOS_STEPS = 12


class Chebyshev:
    """The polynomial of the fourth kind, which needs no lower bound on the eigenvalues (Lottes, 2023).

    `product` is with the scaled matrix, in the given precision, and `relax` is a rough inverse of that.
    """

    degree = 3

    def __init__(self, product: Product, scale: Array, precision: type, relax: Product = lambda x: x) -> None:
        self._product = product
        self._scale = scale
        self._precision = precision
        self._relax = relax
        self._largest = 1.1 * _largest_eigenvalue(product, relax, self._noise())

    @classmethod
    def of(cls, matrix: Matrix, scale: Array) -> Self:
        """Point by point, in single precision. That is enough, for a smoother sees only residuals."""
        return cls(sparse.product_with(sparse.scaled(matrix, scale)), scale, np.float32)

    @classmethod
    def along_lines(cls, matrix: Matrix, scale: Array, labels: Array) -> Self:
        """Each step solves at once for the unknowns that share a label."""
        rows = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(matrix.indptr))
        is_within = labels[rows] == labels[matrix.indices]
        rows = rows[is_within]
        columns = matrix.indices[is_within]
        lines = csc_array((matrix.data[is_within] * scale[rows] * scale[columns], (rows, columns)), matrix.shape)
        apply = sparse.product_with(matrix)
        return cls(lambda x: scale * apply(scale * x), scale, np.float64, definite_inverse(lines))

    def __call__(self, rhs: Array) -> Array:
        scaled, size = self._normalised(rhs)
        return np.asarray(self._steps(scaled, self._product, updates=False) * (size * self._scale))

    def with_residual(self, rhs: Array) -> tuple[Array, Array]:
        scaled, size = self._normalised(rhs)
        solution = self._steps(scaled, self._product, updates=True)
        return solution * (size * self._scale), scaled * (size / self._scale)

    def leaves(self, is_fine: Array) -> float:
        """How much of a random residual is left by smoothing the fine unknowns alone: compatible relaxation."""
        mask: Array = is_fine.astype(self._precision)
        residual = self._noise() * mask
        before = np.linalg.norm(residual)
        for _ in range(3):
            self._steps(residual, lambda x: self._product(x) * mask, updates=True)
        return float(np.linalg.norm(residual) / before)

    def _noise(self) -> Array:
        return np.random.default_rng(0).standard_normal(len(self._scale), np.float32).astype(self._precision)

    def _normalised(self, rhs: Array) -> tuple[Array, float]:
        scaled = self._scale * rhs
        size = float(np.linalg.norm(scaled)) or 1.0
        return np.multiply(scaled, 1 / size, out=np.empty(len(rhs), self._precision)), size

    def _steps(self, residual: Array, product: Product, *, updates: bool) -> Array:
        """From a guess of zero. The residual is changed, and is that of the result if it `updates`."""
        step = self._relax(residual) * (4 / 3 / self._largest)
        solution = step.copy()
        for i in range(1, self.degree):
            residual -= product(step)
            step *= (2 * i - 1) / (2 * i + 3)
            step += self._relax(residual) * ((8 * i + 4) / (2 * i + 3) / self._largest)
            solution += step
        if updates:
            residual -= product(step)
        return solution


def _largest_eigenvalue(product: Product, relax: Product, start: Array) -> float:
    """Of the one after the other, by Lanczos's method."""
    vector = np.zeros_like(start)
    following = start
    diagonal = []
    beside = []
    for _ in range(_LANCZOS_STEPS):
        relaxed = relax(following)
        beside.append(float(np.sqrt(following @ relaxed)))
        before = vector
        vector = following / beside[-1]
        relaxed = relaxed / beside[-1]
        following = product(relaxed)
        diagonal.append(float(following @ relaxed))
        following -= diagonal[-1] * vector + beside[-1] * before
    return float(eigvalsh_tridiagonal(diagonal, beside[1:])[-1])
