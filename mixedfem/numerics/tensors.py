"""3 × 3 algebra at many points at once.

Component axes come first, so that each component is one contiguous array. Nothing here takes a modulus or
a conjugate: complex steps pass through unharmed.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def einsum(subscripts: str, *operands: Array) -> Array:
    return np.asarray(np.einsum(subscripts, *operands))


def inexact(values: Any) -> Array:
    """Convert values to double precision, which is real unless they are complex."""
    return np.asarray(values, dtype=complex if np.iscomplexobj(values) else float)


def cofactor(matrix: Array) -> Array:
    """Return the cofactor matrix det(M) M⁻ᵀ."""
    result = np.empty_like(matrix)
    for i, j in np.ndindex(3, 3):
        np.multiply(matrix[i - 2, j - 2], matrix[i - 1, j - 1], out=result[i, j, ...])
        result[i, j] -= matrix[i - 2, j - 1] * matrix[i - 1, j - 2]
    return result


def dot(left: Array, right: Array) -> Array:
    return einsum("i...,i...->...", left, right)


def length(vector: Array) -> Array:
    return np.asarray(np.sqrt(dot(vector, vector)))


def is_tensor(coefficient: Array) -> bool:
    """Return whether a coefficient is (3, 3, cells, points). An isotropic one is (cells, points)."""
    return coefficient.ndim == 4 and coefficient.shape[:2] == (3, 3)


def inverse(coefficient: Array) -> Array:
    if not is_tensor(coefficient):
        return 1 / coefficient
    cofactors = cofactor(coefficient)
    return np.asarray(cofactors.swapaxes(0, 1) / dot(coefficient[0], cofactors[0]))


def inverses_of_definite(matrices: Array) -> Array:
    """Invert (n, n, points…) matrices by Gauss–Jordan elimination, which stays accurate for a nearly singular one."""
    inverses = matrices.copy()
    for i in range(len(inverses)):
        factors = inverses[:, i].copy()
        inverses[:, i] = 0
        inverses[i, i] = 1
        inverses[i] /= factors[i]
        factors[i] = 0
        inverses -= factors[:, None] * inverses[i]
    return inverses


def first_not_symmetric_positive_definite(matrices: Array) -> tuple[str, int] | None:
    """Return the property that one of some real (n, n, points…) matrices lacks, and its flat index, or else None.

    Each is scaled to a unit diagonal and reduced by Gaussian elimination, in which every pivot must be positive.
    """
    n = len(matrices)
    matrices = matrices.reshape(n, n, -1)
    diagonal = einsum("iip->ip", matrices)
    if (diagonal <= 0).any():
        return "positive definite", int((diagonal <= 0).any(axis=0).argmax())
    unit = matrices / np.sqrt(diagonal[:, None]) / np.sqrt(diagonal[None, :])
    unsymmetric = np.abs(unit - unit.swapaxes(0, 1)).max(axis=(0, 1)) > 1e-9
    if unsymmetric.any():
        return "symmetric", int(unsymmetric.argmax())
    for _ in range(n - 1):
        unit = unit[1:, 1:] - unit[1:, :1] * unit[:1, 1:] / unit[0, 0]
        if (unit[0, 0] <= 1e-13).any():
            return "positive definite", int((unit[0, 0] <= 1e-13).argmax())
    return None


def times(coefficient: Array, vector: Array) -> Array:
    """Apply a number or a tensor at each point to a vector."""
    return einsum("ij...,j...->i...", coefficient, vector) if is_tensor(coefficient) else coefficient * vector


def scatter_add(index: Array, values: Array, size: int) -> Array:
    """Return the vector whose entry i is the sum of the values with the index i."""
    if np.iscomplexobj(values):
        return scatter_add(index, values.real, size) + 1j * scatter_add(index, values.imag, size)
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)
