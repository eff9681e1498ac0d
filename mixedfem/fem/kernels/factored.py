"""The matrices of many like cells, as sums of products of small sparse factors.

A factor is either the same in all cells, as a table of a basis is, or is made of each cell's own coefficients. So the
conduction of an affine cell is (gradients)ᵀ (a 3 × 3 tensor at each point) (gradients). One kernel applies them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixedfem.fem.kernels import SIMD_WIDTH
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array

_ROUNDING = 1e-14
"""Entries of a factor below this fraction of the largest are rounding, and are dropped."""

_MAX_COPIED = 64
"""Two matrices are merged only if they have at most this many coefficients in a cell, since merging copies them."""

Kernel = Callable[[Array, Array, Array], None]
"""A function of (x, y, batches) that adds the product of those batches' matrices with x to y."""


class Factor(NamedTuple):
    """A small matrix. If it `varies`, an entry n stands for the cell's nth coefficient, counting from 1, and 0 for
    zero.
    """

    entries: Array
    varies: bool = False

    @classmethod
    def at_each(cls, count: int, places: Array) -> Factor:
        """Return a block diagonal factor that repeats one small matrix of coefficients so many times."""
        return cls(np.kron(np.eye(count, dtype=int), places), varies=True)

    @classmethod
    def varying_by_point(cls, count: int, places: Array) -> Factor:
        """Return a block diagonal factor in which each point has coefficients of its own."""
        earlier = np.kron(np.diag(np.arange(count)), places > 0) * places.max()
        return cls(cls.at_each(count, places).entries + earlier, varies=True)

    def transposed(self) -> Factor:
        return self._replace(entries=self.entries.T)

    def after(self, n_coefficients: int) -> Factor:
        """Return the factor with its coefficients renumbered to follow so many others."""
        return self._replace(entries=self.entries + n_coefficients * (self.entries > 0)) if self.varies else self


Product = Sequence[Factor]
"""Factors in the order in which they are applied."""


class Factored(NamedTuple):
    """The factored matrices of many cells. Its arrays are (batches, …, SIMD_WIDTH), padded with cells of zeros."""

    test: Array
    """The test functions. Row n i + j of a cell's matrix is for component j of its function i."""
    products: Sequence[Product]
    coefficients: Array
    trial: Array

    def transposed(self) -> Factored:
        products = [[factor.transposed() for factor in reversed(product)] for product in self.products]
        return Factored(self.trial, products, self.coefficients, self.test)

    def in_chunks(self, n_cells: int) -> Iterator[tuple[Array, Array]]:
        """Yield the test functions and the coefficients, with a row for each cell."""
        step = 1 + n_cells // SIMD_WIDTH
        for first in range(0, len(self.test), step):
            batches = slice(first, first + step)
            yield _by_cell(self.test[batches].view(np.int32)), _by_cell(self.coefficients[batches])

    def times(self, factor: float, dtype: type) -> Factored:
        """Return a multiple. Each product must have exactly one factor that varies."""
        return self._replace(
            coefficients=np.multiply(self.coefficients, factor, out=np.empty_like(self.coefficients, dtype))
        )

    def kernel(self, dtype: np.dtype[Any]) -> Kernel:
        """Return the compiled product for vectors of a given type."""
        from mixedfem.fem.kernels.factored_kernel import apply_factors

        if dtype.kind == "c":
            apply = self._for_pairs_of_reals().kernel(np.dtype(float))
            return lambda x, y, batches: apply(x.view(float), y.view(float), batches)
        coefficients = self.coefficients.astype(dtype, copy=False)
        starts, columns, entries, varies = _one_row_after_another(self.products)
        steps = starts, columns, entries.astype(dtype), np.where(varies, entries - 1, -1).astype(np.int32)
        n, m = self._components
        return lambda x, y, batches: apply_factors(x, self.trial, m, *steps, coefficients, self.test, n, y, batches)

    @property
    def _components(self) -> tuple[int, int]:
        """The numbers of components of the test and of the trial functions."""
        product = self.products[0]
        return len(product[-1].entries) // self.test.shape[1], product[0].entries.shape[1] // self.trial.shape[1]

    def _for_pairs_of_reals(self) -> Factored:
        """Return the real form of a complex matrix, in which a + ib acts on a pair as [[a, −b], [b, a]]."""
        coefficients = self.coefficients
        n = coefficients.shape[1]
        is_complex = np.iscomplexobj(coefficients)

        def doubled(factor: Factor) -> Factor:
            entries: Array = np.kron(factor.entries, np.eye(2, dtype=int))
            if factor.varies and is_complex:
                entries += np.kron(factor.after(n).entries, [[0, 0], [1, 0]])
                entries += np.kron(factor.after(2 * n).entries, [[0, 1], [0, 0]])
            return factor._replace(entries=entries)

        if is_complex:
            coefficients = np.hstack([coefficients.real, coefficients.imag, -coefficients.imag])
        return self._replace(
            products=[list(map(doubled, factors)) for factors in self.products], coefficients=coefficients
        )


class FactoredBuilder:
    """Builds a `Factored` a chunk of cells at a time. Of its `room`, only the filled part takes memory."""

    def __init__(self, product: Product, room: int) -> None:
        self._product = product
        self._room = room
        self._arrays: list[Array] = []
        self._filled = 0

    @staticmethod
    def room_for(chunks: Iterable[CellValues]) -> int:
        """Return the number of batches that some chunks need."""
        return sum(_n_batches(len(chunk.rows)) for chunk in chunks)

    def add(self, test: Array, coefficients: Array, trial: Array | None = None) -> None:
        """Add (cells, functions) test and trial functions, and their (coefficients, cells) coefficients."""
        n_batches = _n_batches(len(test))
        cells = np.arange(n_batches * SIMD_WIDTH)
        padded = np.zeros((len(coefficients), len(cells)), coefficients.dtype)
        padded[:, : len(test)] = coefficients
        sides = [test] if trial is None or trial is test else [test, trial]
        tables = [padded, *(table.take(cells, axis=0, mode="clip").T.astype(np.uint32) for table in sides)]
        if not self._arrays:
            self._arrays = [np.empty((self._room, len(table), SIMD_WIDTH), table.dtype) for table in tables]
        for array, table in zip(self._arrays, tables, strict=True):
            array[self._filled : self._filled + n_batches] = table.reshape(-1, n_batches, SIMD_WIDTH).swapaxes(0, 1)
        self._filled += n_batches

    def factored(self) -> Factored:
        coefficients, *sides = (array[: self._filled] for array in self._arrays)
        return Factored(sides[0], [self._product], coefficients, sides[-1])


def _n_batches(n_cells: int) -> int:
    return -(-n_cells // SIMD_WIDTH)


def added_where_alike(matrices: Iterable[Factored]) -> list[Factored]:
    """Merge matrices of the same cells, so that the kernel gathers and scatters once, if they have few coefficients."""
    sums: list[Factored] = []
    for new in matrices:
        for i, old in enumerate(sums):
            n = old.coefficients.shape[1]
            has_few = n + new.coefficients.shape[1] <= _MAX_COPIED
            if has_few and np.array_equal(old.test, new.test) and np.array_equal(old.trial, new.trial):
                products = [*old.products, *([factor.after(n) for factor in product] for product in new.products)]
                sums[i] = old._replace(products=products, coefficients=np.hstack([old.coefficients, new.coefficients]))
                break
        else:
            sums.append(new)
    return sums


def _by_cell(batches: Array) -> Array:
    return batches.swapaxes(1, 2).reshape(-1, batches.shape[1])


def _one_row_after_another(products: Sequence[Product]) -> tuple[Array, Array, Array, Array]:
    """Return all factors as one sparse matrix (starts, columns, entries), and a mask of the entries that vary.

    Its columns are the cell's unknowns and then its own rows, so each row uses those before it. The last rows are the
    sum.
    """
    n_unknowns = products[0][0].entries.shape[1]
    # The last factors become one, which adds up the products, if a row of the kernel can hold them side by side.
    if len({product[-1].varies for product in products}) > 1:
        products = [[*product, Factor(np.eye(len(product[-1].entries)))] for product in products]
    placed = []
    outcomes = []
    end = n_unknowns
    for product in products:
        sources = np.arange(n_unknowns)
        for factor in product[:-1]:
            placed.append((_without_rounding(factor), sources))
            sources = end + np.arange(len(factor.entries))
            end += len(sources)
        outcomes.append(sources)
    last = np.hstack([_without_rounding(product[-1]).entries for product in products])
    placed.append((Factor(last, products[0][-1].varies), np.concatenate(outcomes)))

    counts, columns, entries, varies = [np.zeros(1, dtype=int)], [], [], []
    for factor, sources in placed:
        is_kept = factor.entries != 0
        counts.append(is_kept.sum(axis=1))
        columns.append(sources[np.nonzero(is_kept)[1]])
        entries.append(factor.entries[is_kept])
        varies.append(np.full(is_kept.sum(), factor.varies))
    starts = np.cumsum(np.concatenate(counts)).astype(np.uint32)
    return starts, np.concatenate(columns).astype(np.uint32), np.concatenate(entries), np.concatenate(varies)


def _without_rounding(factor: Factor) -> Factor:
    sizes = np.abs(factor.entries)
    return factor._replace(entries=factor.entries * (sizes > _ROUNDING * sizes.max()))
