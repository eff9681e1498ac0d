"""The compiled product with the condensed matrices of a chunk. Its inner loops run along the cells, for SIMD."""

import numpy as np

from mixedfem.fem.kernels.compiling import compiled
from mixedfem.numerics.tensors import Array


@compiled
def add_outflows(on_faces: Array, packed: Array, sizes: Array, unknowns: Array, x: Array, out: Array) -> None:
    """Add Fᵀ Wᵀ W F x / size for each cell, in the precision of x. The arguments are those of `CondensedCells`."""
    n, m = on_faces.shape
    n_cells = len(sizes)
    local = np.empty((m, n_cells), x.dtype)
    reduced = np.zeros((n, n_cells), x.dtype)
    solved = np.zeros((n, n_cells), x.dtype)
    along_a_row = np.empty(n_cells, x.dtype)
    for j in range(m):
        for cell in range(n_cells):
            local[j, cell] = x[np.uint32(unknowns[j, cell])]
    for i in range(n):
        for j in range(m):
            factor = x.dtype.type(on_faces[i, j])
            for cell in range(n_cells):
                reduced[i, cell] += factor * local[j, cell]
    for i in range(n):
        first = i * (i + 1) // 2
        along_a_row[:] = 0
        for j in range(i + 1):
            for cell in range(n_cells):
                along_a_row[cell] += packed[first + j, cell] * reduced[j, cell]
        for j in range(i + 1):
            for cell in range(n_cells):
                solved[j, cell] += packed[first + j, cell] * along_a_row[cell]
    for j in range(m):
        along_a_row[:] = 0
        for i in range(n):
            factor = x.dtype.type(on_faces[i, j])
            for cell in range(n_cells):
                along_a_row[cell] += factor * solved[i, cell]
        for cell in range(n_cells):
            out[np.uint32(unknowns[j, cell])] += along_a_row[cell] / sizes[cell]
