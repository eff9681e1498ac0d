"""The compiled loop that applies factored matrices, to `LANES` cells at once."""

import numpy as np

from mixedfem.fem.compiling import compiled
from mixedfem.fem.factored import LANES
from mixedfem.fem.lanes import CACHE_LINE, load, multiply_add, prefetch, spread, store
from mixedfem.tensors import Array


@compiled
def _gather(x: Array, functions: Array, components: int, rows: Array) -> None:
    for i in range(len(functions)):
        if components == 3:  # they are side by side in memory, so they are fetched together
            for lane in range(LANES):
                first = np.uint64(3) * functions[i, lane]
                u, v, w = x[first], x[first + np.uint64(1)], x[first + np.uint64(2)]
                rows[3 * i, lane] = u
                rows[3 * i + 1, lane] = v
                rows[3 * i + 2, lane] = w
            continue
        for a in range(components):
            row = rows[components * i + a]
            for lane in range(LANES):
                row[lane] = x[np.uint64(components * functions[i, lane] + a)]


@compiled
def _scatter(rows: Array, functions: Array, components: int, y: Array) -> None:
    for i in range(len(functions)):
        if components == 3:
            for lane in range(LANES):
                first = np.uint64(3) * functions[i, lane]
                y[first] += rows[3 * i, lane]
                y[first + np.uint64(1)] += rows[3 * i + 1, lane]
                y[first + np.uint64(2)] += rows[3 * i + 2, lane]
            continue
        for a in range(components):
            row = rows[components * i + a]
            for lane in range(LANES):
                y[np.uint64(components * functions[i, lane] + a)] += row[lane]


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
    """y += Σ over the batches of their matrices times x. `trial`, `coefficients` and `test` are (batches, …, LANES).

    An entry of the factors is the coefficient at its place, or if that is negative, its number in `entries`.
    """
    assert trial.shape[2] == LANES, "this kernel was compiled for other LANES: delete __pycache__"
    n_unknowns = trial_components * trial.shape[1]
    n_rows = n_unknowns + len(starts) - 1
    room = np.empty(n_rows * LANES + CACHE_LINE, x.dtype)
    unaligned = int(CACHE_LINE - room.ctypes.data % CACHE_LINE) // x.itemsize
    rows = room[unaligned : unaligned + n_rows * LANES].reshape(n_rows, LANES)
    outcome = rows[n_rows - test_components * test.shape[1] :]

    for batch in batches:
        _gather(x, trial[batch], trial_components, rows)
        own = coefficients[batch]
        for row in range(len(starts) - 1):
            if row < len(own):
                prefetch(own, len(own) + row)  # the next batch's
            total = spread(x.dtype.type(0))
            if starts[row] < starts[row + 1] and places[starts[row]] >= 0:
                for k in range(starts[row], starts[row + 1]):
                    total = multiply_add(load(own, places[k]), load(rows, columns[k]), total)
            else:
                for k in range(starts[row], starts[row + 1]):
                    total = multiply_add(spread(entries[k]), load(rows, columns[k]), total)
            store(rows, n_unknowns + row, total)
        _scatter(outcome, test[batch], test_components, y)
