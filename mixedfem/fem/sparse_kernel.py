"""The compiled loops over sparse matrices. Each works on a range of rows, so threads never write to one place.

A matrix is given as SciPy keeps it, with its values as (entries, n, n) blocks, where n is 1 or 3.
"""

import numpy as np

from mixedfem.fem.kernel import compiled
from mixedfem.tensors import Array


@compiled
def columns_of_rows(starts: Array, cells: Array, columns_of_cells: Array, size: int) -> tuple[Array, Array]:
    """How many columns each row has, and those columns in order. Row i is in cells[starts[i] : starts[i + 1]]."""
    counts = np.zeros(len(starts) - 1, np.int64)
    found = np.empty((starts[-1] - starts[0]) * columns_of_cells.shape[1], np.int32)  # only what is used takes memory
    last_seen_in = np.full(size, -1, np.int32)
    end = 0
    for row in range(len(counts)):
        first = end
        for cell in cells[starts[row] : starts[row + 1]]:
            for column in columns_of_cells[cell]:
                if last_seen_in[column] != row:
                    last_seen_in[column] = row
                    place = end
                    while place > first and found[place - 1] > column:
                        found[place] = found[place - 1]
                        place -= 1
                    found[place] = column
                    end += 1
        counts[row] = end - first
    return counts, found[:end]


@compiled
def add_local(indptr: Array, indices: Array, data: Array, local: Array, rows: Array, columns: Array) -> None:
    """Adds local matrices (n, n, cells, rows, columns). Each row is walked once, past the cell's columns in order."""
    n = data.shape[1]
    for cell in range(len(rows)):
        order = np.argsort(columns[cell])
        for i in range(rows.shape[1]):
            place = np.uint64(indptr[rows[cell, i]])
            for j in order:
                column = columns[cell, j]
                while indices[place] < column:
                    place += np.uint64(1)
                for a in range(n):
                    for b in range(n):
                        data[place, a, b] += local[a, b, cell, i, j]


@compiled
def scale_into(indptr: Array, indices: Array, data: Array, scale: Array, out: Array, first: int, last: int) -> None:
    """out = diag(scale) A diag(scale)."""
    n = data.shape[1]
    for row in range(first, last):
        for place in range(indptr[row], indptr[row + 1]):
            for a in range(n):
                for b in range(n):
                    out[place, a, b] = scale[n * row + a] * data[place, a, b] * scale[n * indices[place] + b]


@compiled
def multiply(indptr: Array, indices: Array, data: Array, x: Array, out: Array, first: int, last: int) -> None:
    """out = A x."""
    values = data.ravel()
    zero = out.dtype.type(0)
    if data.shape[1] == 1:
        for row in range(first, last):
            total = zero
            for place in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                total += values[place] * x[np.uint32(indices[place])]
            out[row] = total
        return
    for row in range(first, last):
        along_x = along_y = along_z = zero
        for place in range(indptr[row], indptr[row + 1]):
            block = values[9 * place : 9 * place + 9]
            column = 3 * indices[place]
            u = x[column]
            v = x[column + 1]
            w = x[column + 2]
            along_x += block[0] * u + block[1] * v + block[2] * w
            along_y += block[3] * u + block[4] * v + block[5] * w
            along_z += block[6] * u + block[7] * v + block[8] * w
        out[3 * row] = along_x
        out[3 * row + 1] = along_y
        out[3 * row + 2] = along_z
