"""Large sparse matrices: their sparsity pattern, their compiled assembly, and threaded products.

A matrix over vectors has 3 × 3 blocks. Small ones are left to SciPy, which has no compiled code to load.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import bsr_array, csr_array, vstack

from mixedfem.fem.dofmap import DofMap
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import background_worker, in_parallel, threads
from mixedfem.runtime.policy import POLICY

_THREADED_FROM = 0.1
"""Threads pay from this fraction of the size at which the compiled loops do."""
_SYMMETRIC = 1e-12
"""The relative difference from its transpose that rounding leaves in a symmetric matrix."""

Matrix: TypeAlias = csr_array | bsr_array


class Pattern(NamedTuple):
    """The sparsity pattern of a matrix: the pairs of functions that share a cell."""

    indptr: Array
    indices: Array
    n_columns: int

    @classmethod
    def of(cls, rows: Sequence[Array], columns: Sequence[Array], shape: tuple[int, int]) -> Pattern:
        """Build the pattern from the (cells, functions) test and trial functions of some chunks."""
        from mixedfem.fem.kernels.sparse_kernel import columns_of_rows

        table = _one_table(rows)
        by_cell = np.ones(table.size, dtype=bool), table.ravel(), table.shape[1] * np.arange(len(table) + 1)
        by_function = csr_array(by_cell, shape=(len(table), shape[0])).tocsc()
        starts = by_function.indptr
        cells = by_function.indices
        in_order = table if columns is rows else _one_table(columns)
        in_order.sort(axis=1)

        def of_rows(rows: tuple[int, int]) -> tuple[Array, Array]:
            return columns_of_rows(starts[rows[0] : rows[1] + 1], cells, in_order, shape[1])

        counts, indices = map(np.concatenate, zip(*in_parallel(of_rows, _shares(starts)), strict=True))
        return cls(np.append(0, np.cumsum(counts)).astype(np.int32 if len(indices) < 2**31 else int), indices, shape[1])


def _one_table(functions: Sequence[Array]) -> Array:
    """Stack the functions of all chunks. A cell with fewer functions than others repeats its last."""
    width = max(numbers.shape[1] for numbers in functions)
    return np.vstack(
        [
            numbers if numbers.shape[1] == width else np.pad(numbers, [(0, 0), (0, width - numbers.shape[1])], "edge")
            for numbers in functions
        ]
    )


_patterns: WeakKeyDictionary[DofMap, Pattern] = WeakKeyDictionary()


def pattern(dofmap: DofMap) -> Pattern:
    """Return the pattern over all cells, which every matrix of a space shares."""
    if dofmap not in _patterns:
        functions = list(dofmap.dofs.values())
        _patterns[dofmap] = Pattern.of(functions, functions, (dofmap.size, dofmap.size))
    return _patterns[dofmap]


Piece: TypeAlias = tuple[Array, Array, Array]
"""Real cell matrices of the shape (m, n, cells, functions, functions), with their test and their trial functions."""


def assembled(pattern: Pattern, block: tuple[int, int], pieces: Iterable[Piece]) -> Matrix:
    """Assemble cell matrices into a pattern, with blocks of m × n components."""
    from mixedfem.fem.kernels.sparse_kernel import add_local

    indptr, indices, n_columns = pattern
    data = np.zeros((len(indices), *block))
    places = np.empty(n_columns, indptr.dtype)
    with background_worker() as submit:
        for piece in pieces:
            submit(add_local, indptr, indices, data, *piece, places)
    shape = block[0] * (len(indptr) - 1), block[1] * n_columns
    if block == (1, 1):
        matrix = csr_array((data.ravel(), indices, indptr), shape=shape)
    else:
        matrix = bsr_array((data, indices, indptr), shape=shape)
    matrix.has_canonical_format = True
    return matrix


def is_large(matrix: Matrix) -> bool:
    """Return whether a matrix is large, and has a format that the compiled loops can multiply."""
    has_kernel = matrix.format == "csr" or (matrix.format == "bsr" and matrix.blocksize in ((1, 1), (3, 3)))
    return has_kernel and matrix.dtype.kind == "f" and matrix.nnz > 0 and POLICY.is_large(matrix.nnz)


def is_symmetric(matrix: Matrix) -> bool:
    """Return whether a square matrix is symmetric to rounding, by its products with two random vectors."""
    x, y = np.random.default_rng(0).standard_normal((2, matrix.shape[0]))
    forward, backward = x * (matrix @ y), y * (matrix @ x)
    return bool(abs(forward.sum() - backward.sum()) <= _SYMMETRIC * np.linalg.norm(forward))


def added(one: Matrix, other: Matrix) -> Matrix:
    """Return the sum of two matrices.

    If one is large and its pattern holds the other's, the sum shares that pattern.
    """
    large, small = sorted((one, other), key=lambda matrix: -matrix.nnz)
    if not (large.format == "csr" and is_large(large) and small.dtype == large.dtype and large.has_canonical_format):
        return one + other
    from mixedfem.fem.kernels.sparse_kernel import add_within

    if small.format == "csr" and np.may_share_memory(small.indices, large.indices):
        return with_values(large, large.data + small.data)
    data = large.data.copy()
    entries = small.tocoo()
    fits = add_within(large.indptr, large.indices, data, entries.row, entries.col, entries.data)
    return with_values(large, data) if fits else one + other


def with_values(matrix: Matrix, data: Array) -> Matrix:
    """Return a matrix with the same pattern, which is not copied, and other values."""
    twin = type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    twin.has_canonical_format = matrix.has_canonical_format
    return twin


def product_with(matrix: Matrix) -> Callable[[Array], Array]:
    """Return the map from x to A x, in the precision of the matrix."""
    return threaded_product(matrix) if is_large(matrix) else matrix.__matmul__


def threaded_product(matrix: Matrix) -> Callable[[Array], Array]:
    """Return the map from x to A x by the compiled loop, whatever the size of the matrix."""
    from mixedfem.fem.kernels.sparse_kernel import multiply

    shares = _shares(matrix.indptr) if POLICY.is_large(matrix.nnz / _THREADED_FROM) else [(0, len(matrix.indptr) - 1)]
    arrays = matrix.indptr, matrix.indices, _blocks(matrix)

    def product(x: Array) -> Array:
        if x.dtype.kind == "c" or x.ndim > 1:
            return np.asarray(matrix @ x)
        if not (x[0] or x.any()):  # as at the start of a solve, or of a time step
            return np.zeros(matrix.shape[0], matrix.dtype)
        x = np.ascontiguousarray(x, matrix.dtype)
        out = np.empty(matrix.shape[0], matrix.dtype)
        in_parallel(lambda rows: multiply(*arrays, x, out, *rows), shares)
        return out

    return product


def multiplied(left: Matrix, right: Matrix) -> Matrix:
    """Return the product of two matrices, with the rows shared between threads."""
    if left.format != "csr" or not POLICY.is_large(left.nnz / _THREADED_FROM):
        return left @ right

    def of_rows(rows: tuple[int, int]) -> csr_array:
        indptr = left.indptr[rows[0] : rows[1] + 1]
        entries = slice(indptr[0], indptr[-1])
        share = csr_array((rows[1] - rows[0], left.shape[1]))  # the constructor would copy its part of the arrays
        share.data, share.indices, share.indptr = left.data[entries], left.indices[entries], indptr - indptr[0]
        return share @ right

    return vstack(in_parallel(of_rows, _shares(left.indptr)), format="csr")


def in_single_precision(matrix: Matrix, factor: float) -> Callable[[Array, Array], Array]:
    """Return the map from (x, y) to y + factor · A x, in place and in single precision."""
    values = np.multiply(matrix.data, factor, out=np.empty_like(matrix.data, np.float32))
    product = product_with(with_values(matrix, values))
    return lambda x, onto: np.add(onto, product(x), out=onto)


def _blocks(matrix: Matrix) -> Array:
    return np.asarray(matrix.data if matrix.data.ndim == 3 else matrix.data[:, None, None])


def _shares(indptr: Array) -> list[tuple[int, int]]:
    """Return ranges of rows with about equal numbers of entries, one for each thread."""
    entries = np.arange(1, threads()) * (indptr[-1] / threads())
    inner = np.searchsorted(indptr, entries.astype(indptr.dtype)).tolist()
    return list(pairwise([0, *inner, len(indptr) - 1]))
