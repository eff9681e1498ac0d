"""The compiled loops for a coefficient at each point: gather, multiply by a table, weight, multiply, scatter.

Importing Numba takes a while, so this module is imported only when a large problem needs it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mixedfem.tensors import Array

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Cached on disk, if there is anywhere to write."""
    kernel = numba.njit(nogil=True, fastmath=True)(function)
    with suppress(RuntimeError):
        kernel.enable_caching()
    return cast(Kernel, kernel)


@compiled
def _gathered(x: Array, unknowns: Array, signs: Array, components: int) -> Array:
    """(components, cells, functions). `signs` may be empty."""
    local = np.empty((components, *unknowns.shape), x.dtype)
    flat = local.reshape(components, -1)
    numbers = unknowns.ravel()
    if components == 3:
        for i in range(len(numbers)):
            first = np.uint64(3) * np.uint64(numbers[i])
            flat[0, i] = x[first]
            flat[1, i] = x[first + np.uint64(1)]
            flat[2, i] = x[first + np.uint64(2)]
    else:
        for i in range(len(numbers)):
            flat[0, i] = x[np.uint64(numbers[i])]
    for a in range(components):
        for i in range(len(signs)):
            flat[a, i] *= signs[i]
    return local


@compiled
def _scatter(local: Array, unknowns: Array, signs: Array, components: int, y: Array) -> None:
    """Adds (3, cells, functions) to a vector's three components, or their sum to a scalar."""
    flat = local.reshape(3, -1)
    numbers = unknowns.ravel()
    for a in range(3):
        for i in range(len(signs)):
            flat[a, i] *= signs[i]
    if components == 3:
        for i in range(len(numbers)):
            first = np.uint64(3) * np.uint64(numbers[i])
            y[first] += flat[0, i]
            y[first + np.uint64(1)] += flat[1, i]
            y[first + np.uint64(2)] += flat[2, i]
    else:
        for i in range(len(numbers)):
            y[np.uint64(numbers[i])] += flat[0, i] + flat[1, i] + flat[2, i]


@compiled
def _weight(vectors: Array, k: Array, transposed: bool) -> None:
    """Multiplies (3, points) by a number or a tensor, (1 or 9, points)."""
    along_x, along_y, along_z = vectors[0], vectors[1], vectors[2]
    if len(k) == 1:
        for i in range(len(along_x)):
            along_x[i] *= k[0, i]
            along_y[i] *= k[0, i]
            along_z[i] *= k[0, i]
        return
    row, column = (1, 3) if transposed else (3, 1)
    xx, xy, xz = k[0], k[column], k[2 * column]
    yx, yy, yz = k[row], k[4], k[row + 2 * column]
    zx, zy, zz = k[2 * row], k[2 * row + column], k[8]
    for i in range(len(along_x)):
        u, v, w = along_x[i], along_y[i], along_z[i]
        along_x[i] = xx[i] * u + xy[i] * v + xz[i] * w
        along_y[i] = yx[i] * u + yy[i] * v + yz[i] * w
        along_z[i] = zx[i] * u + zy[i] * v + zz[i] * w


@compiled
def apply_cells(
    x: Array,
    x_unknowns: Array,
    x_signs: Array,
    x_tables: Array,
    coefficient: Array,
    transposed: bool,
    y_tables: Array,
    y_signs: Array,
    y_unknowns: Array,
    y: Array,
) -> None:
    """y += Σ over cells of y_tables · coefficient · x_tables · x.

    A side with three tables (functions, points) is the gradient of a scalar; with one, it is a vector. Either way
    there are three numbers at each point. `coefficient` is (1 or 9, cells, points).
    """
    cells = len(x_unknowns)
    local = _gathered(x, x_unknowns, x_signs, 3 // len(x_tables))
    at_points = np.empty((3, cells, x_tables.shape[2]), x.dtype)
    for a in range(3):
        np.dot(local[a % len(local)], x_tables[a % len(x_tables)], at_points[a])

    _weight(at_points.reshape(3, -1), coefficient.reshape(len(coefficient), -1), transposed)

    local = np.empty((3, cells, y_unknowns.shape[1]), x.dtype)
    for a in range(3):
        np.dot(at_points[a], y_tables[a % len(y_tables)], local[a])
    _scatter(local, y_unknowns, y_signs, 3 // len(y_tables), y)


@compiled
def apply_divergences(
    x: Array, unknowns: Array, signs: Array, tables: Array, coefficient: Array, weighted: Array, y: Array
) -> None:
    """y += Σ over cells of Dᵀ D x, where D x = Σ coefficientᵢⱼ ∂xᵢ/∂ξⱼ at each point.

    `tables` are the gradients (3, functions, points), and `coefficient` is (9, cells, points).
    """
    cells, functions = unknowns.shape
    local = _gathered(x, unknowns, signs, 3).reshape(3 * cells, functions)
    slopes = np.empty((3, 3 * cells, tables.shape[2]), x.dtype)
    for j in range(3):
        np.dot(local, tables[j], slopes[j])

    by_component = slopes.reshape(3, 3, -1)
    factors = coefficient.reshape(3, 3, -1)
    divergence = np.zeros(factors.shape[2], x.dtype)
    for i, j in np.ndindex(3, 3):
        factor = factors[i, j]
        slope = by_component[j, i]
        for point in range(len(divergence)):
            divergence[point] += factor[point] * slope[point]
    for i, j in np.ndindex(3, 3):
        factor = factors[i, j]
        slope = by_component[j, i]
        for point in range(len(divergence)):
            slope[point] = factor[point] * divergence[point]

    sums = np.dot(slopes[0], weighted[0])
    for j in range(1, 3):
        sums += np.dot(slopes[j], weighted[j], local)
    _scatter(sums.reshape(3, cells, functions), unknowns, signs, 3, y)
