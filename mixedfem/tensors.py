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
    """As double precision: real unless the values are complex."""
    return np.asarray(values, dtype=complex if np.iscomplexobj(values) else float)


def cofactor(matrix: Array) -> Array:
    """det(M) M⁻ᵀ."""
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
    """A coefficient is (cells, points) when it is isotropic, and (3, 3, cells, points) otherwise."""
    return coefficient.ndim == 4


def inverse(coefficient: Array) -> Array:
    if not is_tensor(coefficient):
        return 1 / coefficient
    cofactors = cofactor(coefficient)
    return np.asarray(cofactors.swapaxes(0, 1) / dot(coefficient[0], cofactors[0]))


def times(coefficient: Array, vector: Array) -> Array:
    return einsum("ij...,j...->i...", coefficient, vector) if is_tensor(coefficient) else coefficient * vector


def add_up(index: Array, values: Array, size: int) -> Array:
    """result[i] = the sum of the values whose index is i."""
    if np.iscomplexobj(values):
        return add_up(index, values.real, size) + 1j * add_up(index, values.imag, size)
    return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)
