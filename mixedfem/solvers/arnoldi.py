"""The Arnoldi process of GMRES."""

from collections.abc import Callable

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import in_pieces, in_place


class Arnoldi:
    """An orthonormal basis of the scaled Krylov space, and the least residual within it."""

    def __init__(self, apply: Callable[[Array, Array], Array], scale: Array, rhs: Array, most_steps: int) -> None:
        """Start from a right-hand side.

        `apply` puts its product in its second argument, and may overwrite its first.
        """
        self._apply = apply
        self._scale = scale
        self._basis = np.empty((most_steps + 1, len(rhs)))  # rows that are never reached take no memory
        self._hessenberg = np.zeros((most_steps + 1, most_steps))
        self._work = np.empty(len(rhs))
        self._solution = np.zeros(len(rhs))
        self.n = 0
        self.first = float(np.linalg.norm(in_place(np.multiply, rhs, scale, self._basis[0])))
        """The norm of the residual at the last restart."""
        self._length = self.first
        """The length of the newest vector, which is normalised when it is used."""

    def step(self) -> float:
        """Add a vector to the basis, and return the norm of the residual."""
        self.n += 1
        basis = self._basis[: self.n]
        new = self._basis[self.n]

        def normalise(piece: slice) -> None:
            basis[-1, piece] *= 1 / self._length
            np.divide(basis[-1, piece], self._scale[piece], out=self._work[piece])

        def overlap(piece: slice) -> Array:
            new[piece] *= self._scale[piece]
            return np.asarray(basis[:, piece] @ new[piece])

        def orthogonalise(piece: slice) -> float:
            new[piece] -= overlaps @ basis[:, piece]
            return float(new[piece] @ new[piece])

        in_pieces(normalise, len(new))
        self._apply(self._work, new)
        overlaps = np.sum(in_pieces(overlap, len(new)), axis=0)
        self._length = np.sqrt(sum(in_pieces(orthogonalise, len(new))))
        self._hessenberg[: self.n + 1, self.n - 1] = *overlaps, self._length
        return float(np.linalg.norm(self._least_squares()[1]) if np.isfinite(self._length) else np.nan)

    def restart(self) -> None:
        """Restart from the present residual, which is known without a product."""
        weights, residual = self._least_squares()
        self.first = float(np.linalg.norm(residual))
        residual[-1] /= self._length
        basis = self._basis[: self.n + 1]

        def combine(piece: slice) -> None:
            self._solution[piece] += weights @ basis[:-1, piece]
            basis[0, piece] = residual @ basis[:, piece]

        in_pieces(combine, len(self._scale))
        self._length = self.first
        self.n = 0

    def finished(self) -> tuple[Array, Array]:
        """Return the solution before preconditioning, and a work vector that is free for other use."""
        weights, _ = self._least_squares()

        def combine(piece: slice) -> None:
            self._solution[piece] += weights @ self._basis[: self.n, piece]
            self._solution[piece] /= self._scale[piece]

        in_pieces(combine, len(self._scale))
        return self._solution, self._work

    def _least_squares(self) -> tuple[Array, Array]:
        """Return the best solution and its residual, in terms of the basis."""
        q, r = np.linalg.qr(self._hessenberg[: self.n + 1, : self.n], mode="complete")
        weights = np.linalg.lstsq(r[:-1], self.first * q[0, :-1], rcond=0)[0]
        return weights, self.first * q[0, -1] * q[:, -1]
