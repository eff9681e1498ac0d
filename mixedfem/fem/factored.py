"""The matrices of many like cells, as sums of products of small sparse factors.

A factor is either the same in all cells, as a table of a basis is, or is made of each cell's own coefficients. So the
conduction of an affine cell is (gradients)ᵀ (a 3 × 3 tensor at each point) (gradients). One kernel applies them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixedfem.tensors import Array

LANES = 32
"""The cells that the kernel takes at once."""
_ROUNDING = 1e-14

Kernel = Callable[[Array, Array], None]
"""(x, y): adds some cells' part of the product with x to y."""


class Factor(NamedTuple):
    """If it `varies`, an entry n stands for the cell's nth coefficient, counting from 1. An entry 0 is always zero."""

    entries: Array
    varies: bool = False

    @classmethod
    def at_each(cls, count: int, places: Array) -> Factor:
        """One small matrix of coefficients, for each of so many points or functions."""
        return cls(np.kron(np.eye(count, dtype=int), places), varies=True)

    def after(self, n_coefficients: int) -> Factor:
        """For when so many others come before its own coefficients."""
        return self._replace(entries=self.entries + n_coefficients * (self.entries > 0)) if self.varies else self


Product = Sequence[Factor]
"""In the order in which they are applied."""


class Factored(NamedTuple):
    """Its arrays are (batches, …, LANES). Cells with no coefficients fill up the last batch."""

    test: Array
    """The functions. Row n i + j of a cell's matrix is for component j of its function i."""
    products: Sequence[Product]
    coefficients: Array
    trial: Array

    @classmethod
    def of(
        cls, test: list[Array], products: Sequence[Product], coefficients: list[Array], trial: list[Array] | None = None
    ) -> Factored:
        """From chunks of functions (cells, functions) and of coefficients (coefficients, cells), which are used up."""

        def in_lanes(functions: list[Array]) -> Array:
            padding = np.tile(functions[-1][-1], (LANES, 1))
            return _in_lanes(functions, padding, np.uint32)

        coefficients[:] = [own.T for own in coefficients]
        zeros = np.zeros((LANES, coefficients[0].shape[1]))
        values = _in_lanes(coefficients, zeros, np.result_type(*{own.dtype for own in coefficients}))
        functions = in_lanes(test)
        return cls(functions, products, values, functions if trial is None else in_lanes(trial))

    @property
    def reached(self) -> Array:
        return self.test

    def in_batches(self, batches: slice) -> Factored:
        return Factored(self.test[batches], self.products, self.coefficients[batches], self.trial[batches])

    def in_chunks(self, n_cells: int) -> Iterator[tuple[Array, Array]]:
        """The test functions and the coefficients, with a row for each cell."""
        step = 1 + n_cells // LANES
        for first in range(0, len(self.test), step):
            test, _, coefficients, _ = self.in_batches(slice(first, first + step))
            yield _by_cell(test.view(np.int32)), _by_cell(coefficients)

    def times(self, factor: float, dtype: type) -> Factored:
        """Each of its products must have one factor that varies."""
        return self._replace(
            coefficients=np.multiply(self.coefficients, factor, out=np.empty_like(self.coefficients, dtype))
        )

    def kernel(self, dtype: np.dtype[Any]) -> Kernel:
        """For vectors of this type."""
        from mixedfem.fem.factored_kernel import apply_factors

        if dtype.kind == "c":
            apply = self._for_pairs_of_reals().kernel(np.dtype(float))
            return lambda x, y: apply(x.view(float), y.view(float))
        coefficients = self.coefficients.astype(dtype, copy=False)
        starts, columns, entries, varies = _one_row_after_another(self.products)
        steps = starts, columns, entries.astype(dtype), np.where(varies, entries - 1, -1).astype(np.int32)
        n, m = self._components
        return lambda x, y: apply_factors(x, self.trial, m, *steps, coefficients, self.test, n, y)

    @property
    def _components(self) -> tuple[int, int]:
        """Of the test and of the trial functions."""
        product = self.products[0]
        return len(product[-1].entries) // self.test.shape[1], product[0].entries.shape[1] // self.trial.shape[1]

    def _for_pairs_of_reals(self) -> Factored:
        """a + ib acts on the pair (real part, imaginary part) as the matrix [[a, −b], [b, a]]."""
        n = self.coefficients.shape[1]

        def doubled(factor: Factor) -> Factor:
            entries: Array = np.kron(factor.entries, np.eye(2, dtype=int))
            if factor.varies:
                entries += np.kron(factor.after(n).entries, [[0, 0], [1, 0]])
                entries += np.kron(factor.after(2 * n).entries, [[0, 1], [0, 0]])
            return factor._replace(entries=entries)

        coefficients = np.hstack([self.coefficients.real, self.coefficients.imag, -self.coefficients.imag])
        return self._replace(products=[list(map(doubled, own)) for own in self.products], coefficients=coefficients)


def added_where_alike(matrices: Iterable[Factored]) -> list[Factored]:
    """Those of the same cells become one, which gathers and scatters once."""
    sums: list[Factored] = []
    for new in matrices:
        for i, old in enumerate(sums):
            if np.array_equal(old.test, new.test) and np.array_equal(old.trial, new.trial):
                n = old.coefficients.shape[1]
                products = [*old.products, *([factor.after(n) for factor in product] for product in new.products)]
                sums[i] = old._replace(products=products, coefficients=np.hstack([old.coefficients, new.coefficients]))
                break
        else:
            sums.append(new)
    return sums


def _in_lanes(chunks: list[Array], padding: Array, dtype: Any) -> Array:
    """From (cells, n) to (batches, n, LANES). Each chunk is let go of once it is copied."""
    n_cells = sum(map(len, chunks))
    batches = np.empty((-(-n_cells // LANES), padding.shape[1], LANES), dtype)
    chunks.append(padding[: -n_cells % LANES])
    waiting = padding[:0]
    done = 0
    while chunks:
        waiting = np.vstack([waiting, chunks.pop(0)])
        full = len(waiting) // LANES
        batches[done : done + full] = waiting[: full * LANES].reshape(full, LANES, padding.shape[1]).swapaxes(1, 2)
        waiting = waiting[full * LANES :]
        done += full
    return batches


def _by_cell(batches: Array) -> Array:
    return batches.swapaxes(1, 2).reshape(-1, batches.shape[1])


def _one_row_after_another(products: Sequence[Product]) -> tuple[Array, Array, Array, Array]:
    """All the factors as one sparse matrix (starts, columns, entries), and which of its entries vary.

    Its columns are the cell's unknowns, and then its own rows: each row takes from those before. The last are the sum.
    """
    n_unknowns = products[0][0].entries.shape[1]
    placed = []
    outcomes = []
    end = n_unknowns
    for product in products:
        start = 0
        for factor in product:
            placed.append((factor, start + np.arange(factor.entries.shape[1])))
            start = end
            end += len(factor.entries)
        outcomes.append(np.arange(start, end))
    if len(products) > 1:
        placed.append((Factor(np.tile(np.eye(len(outcomes[0])), len(products))), np.concatenate(outcomes)))

    counts, columns, entries, varies = [np.zeros(1, dtype=int)], [], [], []
    for factor, sources in placed:
        sizes = np.abs(factor.entries)
        is_kept = sizes > _ROUNDING * sizes.max()
        counts.append(is_kept.sum(axis=1))
        columns.append(sources[np.nonzero(is_kept)[1]])
        entries.append(factor.entries[is_kept])
        varies.append(np.full(is_kept.sum(), factor.varies))
    starts = np.cumsum(np.concatenate(counts)).astype(np.uint32)
    return starts, np.concatenate(columns).astype(np.uint32), np.concatenate(entries), np.concatenate(varies)
