"""Block Jacobi along lines, which preconditions a vector mass matrix with a div–div term.

In a thin cell, the divergence couples the nodes across the thickness strongly. Each such line of nodes is solved for at
once, which keeps the iterations level however thin the cells are. Any other node is a line of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.chunk_matrices import ChunkMatrices
from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.operators import Operator, WeightedProduct
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array, einsum, inverses_of_definite
from mixedfem.solvers.direct import definite_inverse

_AT_ONCE = 10_000
"""The blocks that are processed at once, so that they stay in the cache."""


class _Entries(NamedTuple):
    """The blocks between some pairs of functions."""

    rows: Array
    columns: Array
    values: Array
    """The blocks, with the shape (components, components, pairs)."""


class LineJacobi:
    """An approximate inverse of the sum of some matrices. `lines` has a label for each function of the space.

    Each rank inverts the blocks of its own cells, and weights them by its share of each function.
    """

    is_close = False
    smallest_eigenvalue = 0.1
    """An estimate of the smallest eigenvalue of the preconditioned matrix."""

    def __init__(self, space: Space, matrices: Sequence[PartiallyAssembled | WeightedProduct], lines: Array) -> None:
        self.space = space
        blocks = _diagonal_blocks(matrices, space)
        own_diagonal = einsum("iin->ni", blocks)
        diagonal = space.scatter_reverse(own_diagonal.copy())
        self.diagonal = diagonal.ravel()
        shares = own_diagonal.sum(axis=1) / diagonal.sum(axis=1)
        self._inverse = _block_diagonal(_inverses(blocks, shares**2))
        self._by_node: dict[np.dtype[Any], Callable[[Array], Array]] = {}

        is_tied = np.bincount(lines)[lines] > 1
        self._tied = np.flatnonzero(np.repeat(is_tied, space.components))
        if len(self._tied):
            couplings = [piece for matrix in matrices for piece in _couplings(matrix, lines, is_tied)]
            along_lines = (_block_diagonal(blocks).tocsr() + _matrix(couplings, space))[self._tied][:, self._tied]
            scale = along_lines.diagonal() ** -0.5
            self._along_lines = definite_inverse(diags_array(scale) @ along_lines @ diags_array(scale))
            self._weights = scale * np.repeat(shares[is_tied], space.components)

    def __call__(self, vector: Array) -> Array:
        """Apply the inverse, in the precision of the vector."""
        precision = vector.real.dtype
        if precision not in self._by_node:
            blocks = self._inverse.data.astype(precision, copy=False)
            self._by_node[precision] = sparse.product_with(sparse.with_values(self._inverse, blocks))
        found = self._by_node[precision](vector)
        if len(self._tied):
            found[self._tied] = self._weights * self._along_lines(self._weights * vector[self._tied])
        return found

    def apply(self, vector: Array, out: Array) -> Array:
        """Apply the inverse into `out`, which may be the vector itself."""
        out[:] = self(vector)
        return out

    def formed_on(self, wanted: Array) -> csr_array:
        """Return the rows and columns of the wanted functions, none of which may be on a line with another."""
        chosen = diags_array(np.repeat(wanted, self.space.components).astype(float))
        return csr_array(chosen @ self._inverse.tocsr() @ chosen)


def _diagonal_blocks(matrices: Sequence[PartiallyAssembled | WeightedProduct], space: Space) -> Array:
    """Return the (components, components, functions) diagonal blocks of the sum of some matrices."""
    blocks = np.zeros((space.components, space.components, space.size))
    for matrix in matrices:
        if isinstance(matrix, WeightedProduct):
            _add_squares(Operator.of(matrix.left).formed, matrix.weights.real, blocks)
        else:
            for chunk in matrix.chunks():
                _add_from_cells(chunk, blocks)
    for i, j in _upper_triangle(blocks):
        blocks[j, i] = blocks[i, j]
    return blocks


def _upper_triangle(blocks: Array) -> Iterator[tuple[int, ...]]:
    return combinations_with_replacement(range(len(blocks)), 2)


def _add_from_cells(chunk: ChunkMatrices, blocks: Array) -> None:
    """Add the cell matrices of a chunk to the upper halves of the diagonal blocks."""
    every = np.arange(chunk.test.functions.shape[1])
    values = _in_cells(chunk, slice(None), every, every)
    functions = chunk.test.functions.astype(np.intp).ravel()
    for i, j in _upper_triangle(blocks):
        if i == j or len(chunk.coefficient) > 1:
            np.add.at(blocks[i, j], functions, values[i, j].ravel())


def _add_squares(rows: bsr_array, weights: Array, blocks: Array) -> None:
    """Add the diagonal blocks of rowsᵀ diag(weights) rows, where `rows` has blocks of one row."""
    of_entries = np.repeat(weights, np.diff(rows.indptr))
    for start in range(0, len(of_entries), _AT_ONCE):
        batch = slice(start, start + _AT_ONCE)
        vectors = rows.data[batch, 0].T.real
        weighted = vectors * of_entries[batch]
        functions = rows.indices[batch].astype(np.intp)
        for i, j in _upper_triangle(blocks):
            np.add.at(blocks[i, j], functions, weighted[i] * vectors[j])


def _couplings(matrix: PartiallyAssembled | WeightedProduct, lines: Array, is_tied: Array) -> Iterator[_Entries]:
    """Yield the blocks between different functions of one line."""
    if isinstance(matrix, WeightedProduct):
        n = matrix.shape[0] // len(lines)
        tied = Operator.of(matrix.left).formed.tocsr().real @ diags_array(np.repeat(is_tied, n).astype(float))
        product = (tied.T @ diags_array(matrix.weights.real) @ tied).tobsr((n, n))
        rows = np.repeat(np.arange(len(lines)), np.diff(product.indptr))
        wanted = (lines[rows] == lines[product.indices]) & (rows != product.indices)
        yield _Entries(rows[wanted], product.indices[wanted], product.data[wanted].transpose(1, 2, 0))
        return
    for chunk in matrix.chunks():
        cells = np.flatnonzero(is_tied[chunk.test.functions].any(axis=1))
        functions = chunk.test.functions[cells]
        labels = lines[functions]
        on_one_line = (labels[:, :, None] == labels[:, None, :]) & ~np.eye(labels.shape[1], dtype=bool)
        first, second = np.nonzero(on_one_line.any(axis=0))
        if len(first):
            values = _in_cells(chunk, cells, first, second)
            if chunk.test.signs is not None:
                signs = chunk.test.signs[cells]
                values = values * signs[:, first] * signs[:, second]
            wanted = on_one_line[:, first, second]
            yield _Entries(functions[:, first][wanted], functions[:, second][wanted], values[:, :, wanted])


def _in_cells(chunk: ChunkMatrices, cells: Array | slice, first: Array, second: Array) -> Array:
    """Return some (components, components, cells, pairs) entries of the cell matrices."""
    side = chunk.test
    coefficient = chunk.coefficient.real[:, cells]
    subscripts = "jfp,lpf->jlpf" if coefficient.shape[-1] > 1 else "jfp,lpf->jlf"
    products = einsum(subscripts, side.tables[:, first], side.weighted[:, :, second]).reshape(-1, len(first))
    if chunk.is_of_divergences:
        n_cells = coefficient.shape[1]
        factors = np.ascontiguousarray(coefficient.swapaxes(1, 2)).reshape(3, 3, coefficient.shape[2], n_cells)
        entries = np.empty((3, 3, n_cells, len(first)))
        for i, j in np.ndindex(3, 3):
            squares = factors[i, :, None] * factors[j, None, :]
            np.matmul(squares.reshape(len(products), n_cells).T, products, out=entries[i, j])
        return entries
    masses = coefficient @ products
    if len(masses) == 1:
        return np.asarray(np.eye(side.components)[:, :, None, None] * masses)
    return np.asarray(masses.reshape(side.components, side.components, -1, len(first)))


def _inverses(blocks: Array, factors: Array) -> Array:
    """Invert blocks and multiply each by its factor. The result is laid out in memory as a sparse matrix needs it."""
    inverses = np.empty((len(factors), *blocks.shape[:2])).transpose(1, 2, 0)
    for start in range(0, len(factors), _AT_ONCE):
        batch = slice(start, start + _AT_ONCE)
        inverses[:, :, batch] = inverses_of_definite(blocks[:, :, batch]) * factors[batch]
    return inverses


def _block_diagonal(blocks: Array) -> bsr_array:
    """Return the block diagonal matrix of (components, components, functions) blocks."""
    starts = np.arange(blocks.shape[2] + 1, dtype=np.int32)
    return bsr_array((np.ascontiguousarray(blocks.transpose(2, 0, 1)), starts[:-1], starts))


def _matrix(pieces: Sequence[_Entries], space: Space) -> csr_array:
    rows, columns, values = (np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True))
    n = space.components
    i, j = np.indices((n, n, 1))[:2]
    positions = (n * rows + i).ravel(), (n * columns + j).ravel()
    return coo_array((values.ravel(), positions), shape=(space.n_unknowns, space.n_unknowns)).tocsr()
