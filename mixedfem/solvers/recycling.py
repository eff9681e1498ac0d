"""An initial guess from the earlier solutions of one system (Fischer, 1998).

The corrections of a transient run soon lie in a space of a dozen dimensions, and a step then takes few iterations.
"""

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import in_parallel, split
from mixedfem.solvers.krylov import Product

_MAX_VECTORS = 40
"""More vectors than this cost more to project on than they save."""
_MAX_BYTES = 400e6
"""The limit on the memory of the vectors."""
_INDEPENDENT = 1e-7
"""A new vector is dropped if less than this fraction of it is outside the subspace."""


class RecycledSubspace:
    """A set of vectors x whose products scale · K x are orthonormal, so that the best guess is a projection."""

    def __init__(self, apply: Product, scale: Array) -> None:
        self._apply = apply
        self._scale = scale
        self._solutions = self._products = np.empty((0, len(scale)))
        self._count = 0
        self._latest: tuple[Array, Array] | None = None
        self.is_full = False
        """Whether it has ever run out of room."""

    @property
    def is_empty(self) -> bool:
        return not self._count and self._latest is None

    def guess(self, rhs: Array) -> Array:
        if self._latest is not None:
            self._take_in(*self._latest)
            self._latest = None
        n = self._count
        return _combined(_overlaps(self._products[:n], self._scale * rhs), self._solutions[:n])

    def add(self, correction: Array, solution: Array) -> None:
        """Record the correction that a guess needed, and the whole solution. They are processed only for the next
        guess.
        """
        self._latest = correction, solution

    def _take_in(self, correction: Array, solution: Array) -> None:
        """Add a correction to the subspace. When that is full, it starts again from the whole solution."""
        if not len(self._solutions):
            room = int(np.clip(_MAX_BYTES / 16 / len(solution), 2, _MAX_VECTORS))
            self._solutions, self._products = np.empty((2, room, len(solution)))  # unreached rows take no memory
        if self._count == len(self._solutions):
            self._count = 0
            correction = solution
        n = self._count
        product = self._scale * self._apply(correction)
        size = np.linalg.norm(product)
        overlaps = _overlaps(self._products[:n], product)
        product -= _combined(overlaps, self._products[:n])
        left = np.linalg.norm(product)
        if left > _INDEPENDENT * size:
            np.divide(product, left, out=self._products[n])
            np.divide(correction - _combined(overlaps, self._solutions[:n]), left, out=self._solutions[n])
            self._count += 1
            self.is_full |= self._count == len(self._solutions)


def _overlaps(rows: Array, vector: Array) -> Array:
    """Return rows @ vector, with the rows shared between threads."""
    return np.concatenate(in_parallel(lambda share: rows[share] @ vector, split(len(rows), least=2)))


def _combined(weights: Array, rows: Array) -> Array:
    """Return weights @ rows, with the columns shared between threads."""
    out = np.empty(rows.shape[1])
    in_parallel(lambda share: np.matmul(weights, rows[:, share], out=out[share]), split(len(out), least=50_000))
    return out
