"""The one compiled loop: gather, multiply by a table, weight at the Gauss points, multiply, scatter.

Importing Numba takes a while, so this module is imported only when a large problem needs it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numba
import numpy as np

from mixedfem.tensors import Array


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Cached on disk, if there is anywhere to write."""
    compiled = numba.njit(nogil=True, fastmath=True)(function)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Callable[..., None], compiled)


@_compiled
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
    there are three numbers at each point. `coefficient` is (1 or 9, cells, points or 1); signs may be empty.
    """
    cells = len(x_unknowns)
    points = x_tables.shape[2]
    local = np.empty((3 // len(x_tables), cells, x_unknowns.shape[1]), x.dtype)
    flat = local.reshape(len(local), -1)
    numbers = x_unknowns.ravel()
    if len(local) == 3:
        for i in range(len(numbers)):
            first = np.uint64(3) * np.uint64(numbers[i])
            flat[0, i] = x[first]
            flat[1, i] = x[first + np.uint64(1)]
            flat[2, i] = x[first + np.uint64(2)]
    else:
        for i in range(len(numbers)):
            flat[0, i] = x[np.uint64(numbers[i])]
    for a in range(len(flat)):
        for i in range(len(x_signs)):
            flat[a, i] *= x_signs[i]

    at_points = np.empty((3, cells, points), x.dtype)
    for a in range(3):
        np.dot(local[a % len(local)], x_tables[a % len(x_tables)], at_points[a])

    pointwise = coefficient.shape[2] == points
    runs = 1 if pointwise else cells
    u = at_points.reshape(3, runs, -1)
    k = coefficient.reshape(len(coefficient), runs, -1)
    row, column = (1, 3) if transposed else (3, 1)
    for run in range(runs):
        u0 = u[0, run]
        u1 = u[1, run]
        u2 = u[2, run]
        if len(k) == 1 and pointwise:
            weights = k[0, 0]
            for i in range(len(u0)):
                u0[i] *= weights[i]
                u1[i] *= weights[i]
                u2[i] *= weights[i]
        elif len(k) == 1:
            weight = k[0, run, 0]
            for i in range(len(u0)):
                u0[i] *= weight
                u1[i] *= weight
                u2[i] *= weight
        else:
            for i in range(len(u0)):
                j = i if pointwise else 0
                v0 = u0[i]
                v1 = u1[i]
                v2 = u2[i]
                u0[i] = k[0, run, j] * v0 + k[column, run, j] * v1 + k[2 * column, run, j] * v2
                u1[i] = k[row, run, j] * v0 + k[4, run, j] * v1 + k[row + 2 * column, run, j] * v2
                u2[i] = k[2 * row, run, j] * v0 + k[2 * row + column, run, j] * v1 + k[8, run, j] * v2

    local = np.empty((3, cells, y_unknowns.shape[1]), x.dtype)
    for a in range(3):
        np.dot(at_points[a], y_tables[a % len(y_tables)], local[a])
    flat = local.reshape(3, -1)
    numbers = y_unknowns.ravel()
    for a in range(3):
        for i in range(len(y_signs)):
            flat[a, i] *= y_signs[i]
    if len(y_tables) == 1:
        for i in range(len(numbers)):
            first = np.uint64(3) * np.uint64(numbers[i])
            y[first] += flat[0, i]
            y[first + np.uint64(1)] += flat[1, i]
            y[first + np.uint64(2)] += flat[2, i]
    else:
        for i in range(len(numbers)):
            y[np.uint64(numbers[i])] += flat[0, i] + flat[1, i] + flat[2, i]
