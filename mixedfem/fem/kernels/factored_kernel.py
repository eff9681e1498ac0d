"""The compiled loop that applies factored matrices, to `SIMD_WIDTH` cells at once."""

import numpy as np

from mixedfem.fem.kernels import SIMD_WIDTH
from mixedfem.fem.kernels.compiling import compiled, inlined
from mixedfem.fem.kernels.simd import CACHE_LINE, load, multiply_add, prefetch, spread, store
from mixedfem.numerics.tensors import Array


@inlined
def _gather(x: Array, functions: Array, batch: int, components: int, rows: Array) -> None:
    for i in range(functions.shape[1]):
        for lane in range(SIMD_WIDTH):
            first = np.uint64(components) * functions[batch, i, lane]
            for a in range(components):
                rows[components * i + a, lane] = x[first + np.uint64(a)]


@inlined
def _scatter(rows: Array, first_row: int, functions: Array, batch: int, components: int, y: Array) -> None:
    for i in range(functions.shape[1]):
        for lane in range(SIMD_WIDTH):
            first = np.uint64(components) * functions[batch, i, lane]
            for a in range(components):
                y[first + np.uint64(a)] += rows[np.uint64(first_row + components * i + a), lane]


@compiled
def apply_factors(
    x: Array,
    trial: Array,
    trial_components: int,
    starts: Array,
    columns: Array,
    entries: Array,
    places: Array,
    coefficients: Array,
    test: Array,
    test_components: int,
    y: Array,
    batches: Array,
) -> None:
    """Add the product of some batches' matrices with x to y. The arrays of cells are (batches, …, SIMD_WIDTH).

    An entry of a factor is the coefficient at its place, or its number in `entries` if the place is negative.
    """
    assert trial.shape[2] == SIMD_WIDTH, "this kernel was compiled for another SIMD_WIDTH: delete __pycache__"
    n_unknowns = trial_components * trial.shape[1]
    n_rows = n_unknowns + len(starts) - 1
    room = np.empty(n_rows * SIMD_WIDTH + CACHE_LINE, x.dtype)
    unaligned = int(CACHE_LINE - room.ctypes.data % CACHE_LINE) // x.itemsize
    rows = room[unaligned : unaligned + n_rows * SIMD_WIDTH].reshape(n_rows, SIMD_WIDTH)
    outcome = n_rows - test_components * test.shape[1]
    n_coefficients = coefficients.shape[1]

    # No array is sliced in this loop: the threads would contend for its count of references.
    for batch in batches:
        if trial_components == 1:  # the usual numbers get loops of their own, unrolled
            _gather(x, trial, batch, 1, rows)
        elif trial_components == 3:
            _gather(x, trial, batch, 3, rows)
        else:
            _gather(x, trial, batch, trial_components, rows)
        first_coefficient = batch * n_coefficients
        for row in range(len(starts) - 1):
            if row < n_coefficients:
                prefetch(coefficients, first_coefficient + n_coefficients + row)  # the next batch's
            total = spread(x.dtype.type(0))
            if starts[row] < starts[row + 1] and places[starts[row]] >= 0:
                for k in range(starts[row], starts[row + 1]):
                    total = multiply_add(
                        load(coefficients, first_coefficient + places[k]), load(rows, columns[k]), total
                    )
            else:
                for k in range(starts[row], starts[row + 1]):
                    total = multiply_add(spread(entries[k]), load(rows, columns[k]), total)
            store(rows, n_unknowns + row, total)
        if test_components == 1:
            _scatter(rows, outcome, test, batch, 1, y)
        elif test_components == 3:
            _scatter(rows, outcome, test, batch, 3, y)
        else:
            _scatter(rows, outcome, test, batch, test_components, y)
