"""The compiled loops over sparse matrices. Those that threads share work on a range of rows each.

A matrix is given in SciPy's arrays, with its values as (entries, m, n) blocks. Products need blocks of 1 × 1 or 3 × 3.
"""

import numpy as np

from mixedfem.fem.kernels.compiling import compiled
from mixedfem.numerics.tensors import Array


@compiled
def columns_of_rows(starts: Array, cells: Array, columns_of_cells: Array, size: int) -> tuple[Array, Array]:
    """Return the number of columns in each row, and those columns in order. Row i is in cells[starts[i] : starts[i +
    1]].
    """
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
def add_local(
    indptr: Array, indices: Array, data: Array, local: Array, rows: Array, columns: Array, places: Array
) -> None:
    """Add cell matrices of the shape (m, n, cells, rows, columns). `places` is work space, with a number for each
    column.
    """
    values = data.ravel()
    for cell in range(len(rows)):
        for i in range(rows.shape[1]):
            row = rows[cell, i]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                places[np.uint32(indices[entry])] = entry
            for j in range(columns.shape[1]):
                place = np.uint64(places[np.uint32(columns[cell, j])])
                if data.shape[1] == data.shape[2] == 1:
                    values[place] += local[0, 0, cell, i, j]
                elif data.shape[2] == 3:  # the usual width gets a loop of its own, which is unrolled
                    for a in range(data.shape[1]):
                        for b in range(3):
                            data[place, a, b] += local[a, b, cell, i, j]
                else:
                    for a in range(data.shape[1]):
                        for b in range(data.shape[2]):
                            data[place, a, b] += local[a, b, cell, i, j]


@compiled
def add_within(indptr: Array, indices: Array, data: Array, rows: Array, columns: Array, values: Array) -> bool:
    """Add entries to a matrix of scalars, and return whether its pattern has them all."""
    for entry in range(len(rows)):
        first = indptr[rows[entry]]
        row_columns = indices[first : indptr[rows[entry] + 1]]
        place = np.searchsorted(row_columns, columns[entry])
        if place == len(row_columns) or row_columns[place] != columns[entry]:
            return False
        data[first + place] += values[entry]
    return True


@compiled
def multiply(indptr: Array, indices: Array, data: Array, x: Array, out: Array, first: int, last: int) -> None:
    """Compute some rows of the product A x."""
    values = data.ravel()
    zero = out.dtype.type(0)
    if data.shape[1] == 1:
        for row in range(first, last):
            total = zero
            for place in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                total += values[place] * x[np.uint32(indices[place])]
            out[row] = total
        return
    vectors = x.reshape(-1, 3)
    blocks = values.reshape(-1, 9)
    for row in range(first, last):
        along_x = along_y = along_z = zero
        for place in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[place])
            u = vectors[column, 0]
            v = vectors[column, 1]
            w = vectors[column, 2]
            along_x += blocks[place, 0] * u + blocks[place, 1] * v + blocks[place, 2] * w
            along_y += blocks[place, 3] * u + blocks[place, 4] * v + blocks[place, 5] * w
            along_z += blocks[place, 6] * u + blocks[place, 7] * v + blocks[place, 8] * w
        out[3 * row] = along_x
        out[3 * row + 1] = along_y
        out[3 * row + 2] = along_z


@compiled
def relax(indptr: Array, indices: Array, data: Array, inverse_diagonal: Array, x: Array, rhs: Array) -> None:
    """Perform a symmetric Gauss–Seidel sweep on a matrix of scalars."""
    for step in range(2 * len(x)):
        row = np.uint64(min(step, 2 * len(x) - 1 - step))
        residual = rhs[row]
        for place in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            residual -= data[place] * x[np.uint32(indices[place])]
        x[row] += inverse_diagonal[row] * residual
