"""The Chebyshev smoother of multigrid. It needs only products with the matrix, which threads can share."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csc_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.direct import definite_inverse
from mixedfem.solvers.krylov import Product, ProductInto

_LANCZOS_STEPS = 12
"""The steps that estimate the largest eigenvalue, to within the margin of 10 % that is then added."""

Coarse = Callable[[Array], tuple[Array, Array]]
"""A function from a residual to its coarse-level correction, and to the matrix times that correction."""


class Chebyshev:
    """A smoother by the polynomial of the fourth kind, which needs no lower bound on the eigenvalues (Lottes, 2023).

    It works with `unit` times the matrix, in the precision of `scale`, which is the diagonal of that multiple to the
    power −½. `subtract` subtracts its product with a vector from a residual, and `relax` is a rough inverse of it.
    """

    degree = 3

    def __init__(self, subtract: ProductInto, relax: Product, scale: Array, unit: float = 1.0) -> None:
        self._subtract = subtract
        self._relax = relax
        self._scale = scale
        self._unit = unit
        self._largest = 1.1 * _largest_eigenvalue(lambda x: subtract(-x, np.zeros_like(x)), relax, self._noise())

    @classmethod
    def pointwise(cls, in_single_precision: Callable[[float], ProductInto], scale: Array) -> Self:
        """Return a Jacobi-preconditioned smoother in single precision, which is enough because it sees only residuals.

        `in_single_precision` takes a factor, and returns a function that adds that multiple of a product to a vector.
        """
        unit = float(scale.min() * scale.max())  # whatever the units, all then stays within single precision's range
        own_scale = (scale / np.sqrt(unit)).astype(np.float32)
        return cls(in_single_precision(-unit), partial(np.multiply, own_scale**2), own_scale, unit)

    @classmethod
    def along_lines(cls, matrix: Matrix, scale: Array, labels: Array) -> Self:
        """Return a smoother whose steps solve at once for the unknowns that share a label."""
        rows = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(matrix.indptr))
        is_within = labels[rows] == labels[matrix.indices]
        rows = rows[is_within]
        columns = matrix.indices[is_within]
        lines = csc_array((matrix.data[is_within] * scale[rows] * scale[columns], (rows, columns)), matrix.shape)
        inverse = definite_inverse(lines)
        apply = sparse.product_with(matrix)
        return cls(lambda x, out: np.subtract(out, apply(x), out=out), lambda r: scale * inverse(scale * r), scale)

    def around(self, coarse: Coarse, rhs: Array) -> Array:
        """Apply one two-level cycle: smoothing, the coarse correction, and smoothing again."""
        size = float(np.linalg.norm(rhs)) or 1.0
        residual = np.multiply(rhs, 1 / size, out=np.empty_like(self._scale))
        smoothed = self._steps(residual, self._subtract, updates=True)
        correction, response = coarse(residual)
        residual -= response
        del response
        smoothed += self._steps(residual, self._subtract, updates=False)
        correction += np.multiply(smoothed, self._unit, dtype=float)
        correction *= size
        return correction

    def leaves(self, is_fine: Array) -> float:
        """Return the fraction of a random residual that smoothing the fine unknowns alone leaves (compatible
        relaxation).
        """
        residual = self._noise() * is_fine
        before = np.linalg.norm(self._scale * residual)
        for _ in range(3):
            self._steps(residual, lambda x, out: np.multiply(self._subtract(x, out), is_fine, out=out), updates=True)
        return float(np.linalg.norm(self._scale * residual) / before)

    def _noise(self) -> Array:
        """Return a random residual."""
        return np.asarray(np.random.default_rng(0).standard_normal(len(self._scale), np.float32) / self._scale)

    def _steps(self, residual: Array, subtract: ProductInto, *, updates: bool) -> Array:
        """Smooth from a guess of zero. The residual is overwritten, with that of the result if it `updates`."""
        step = self._relax(residual)
        step *= 4 / 3 / self._largest
        solution = step.copy()
        for i in range(1, self.degree):
            relaxed = self._relax(subtract(step, residual))
            relaxed *= (8 * i + 4) / (2 * i + 3) / self._largest
            step *= (2 * i - 1) / (2 * i + 3)
            step += relaxed
            solution += step
        if updates:
            subtract(step, residual)
        return solution


def _largest_eigenvalue(product: Product, relax: Product, start: Array) -> float:
    """Estimate the largest eigenvalue of the preconditioned matrix by Lanczos's method."""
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
