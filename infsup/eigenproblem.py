"""The inf-sup eigenproblem B A⁻¹ Bᵀ x = λ C x of any saddle-point problem. It knows matrices, and no physics."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import SolveError

Inverse = Callable[[Array], Array]

BYTES_PER_DENSE_ENTRY = 48.0
"""The dense method holds about six square matrices."""
_COLUMNS_AT_ONCE = 64
"""Columns of Bᵀ that are solved for together, which bounds the memory of A⁻¹ Bᵀ."""
_SHIFT = 0.01
"""The shift, over a typical eigenvalue. ARPACK's tolerance is relative, and an eigenvalue of zero could not meet it."""
_DEFLATION = 3
"""The excluded eigenvalues are moved to this multiple of a typical one, which is above the smallest."""
_LANCZOS = {"maxiter": 300, "tol": 1e-5}
"""Five digits of λ, which takes a few tens of restarts even for an unstable pair."""
_SPARE_VECTORS = 40
"""Lanczos vectors beyond ARPACK's minimum, because the smallest eigenvalues are clustered."""


class Eigenproblem:
    """The least eigenvalue is γ², where γ is the inf-sup constant of B in the norms that A and C define.

    Parameters
    ----------
    A : sparse matrix, or a function that solves with it
    B : sparse matrix or LinearOperator
        It has a row for each entry of x. The dense method needs a matrix.
    C : sparse matrix
    null_space : numpy.ndarray, (len(x), k), optional
        The vectors on which both C and Bᵀ vanish, such as a constant or the rigid motions. They are left out.
    norm_inverse : callable, optional
        Given some rows of C, it returns a solver for them. By default they are factorised.
    excluded : numpy.ndarray, (len(x), k), optional
        Vectors on which Bᵀ vanishes and C does not, such as a constant pressure. Their zeros are left out too.
    """

    def __init__(
        self,
        A: csr_array | Inverse,
        B: Any,
        C: csr_array,
        null_space: Array | None = None,
        norm_inverse: Callable[[Array], Inverse] | None = None,
        *,
        excluded: Array | None = None,
    ) -> None:
        self._solve: Inverse = A if callable(A) else splu(csc_array(A)).solve
        self._B = B
        self._kept = np.arange(C.shape[0])
        if null_space is not None and null_space.size:
            pivots = scipy.linalg.qr(null_space.T, mode="r", pivoting=True)[1]
            self._kept = np.setdiff1d(self._kept, pivots[: null_space.shape[1]])
        self._C = csr_array(C)[self._kept][:, self._kept]
        self._norm_inverse = norm_inverse
        vectors = np.empty((C.shape[0], 0)) if excluded is None else excluded
        self._deflation = (C @ vectors / np.sqrt(np.sum(vectors * (C @ vectors), axis=0)))[self._kept]
        """With these columns Z, adding σ Z Zᵀ to B A⁻¹ Bᵀ moves the zeros of the excluded vectors to σ."""

    def dense(self, count: int) -> tuple[Array, Array]:
        """Return the smallest eigenvalues, and their vectors as columns, from the whole Schur complement."""
        B = csr_array(self._B)[self._kept]
        batches = (B[first : first + _COLUMNS_AT_ONCE].T.toarray() for first in range(0, B.shape[0], _COLUMNS_AT_ONCE))
        schur = np.hstack([B @ self._solve(batch) for batch in batches])
        try:
            if self._deflation.size:
                above_all = 2 * np.trace(scipy.linalg.solve(self._C.toarray(), schur)) or 1
                schur += above_all * self._deflation @ self._deflation.T
            values, vectors = scipy.linalg.eigh(schur, self._C.toarray(), subset_by_index=(0, count - 1))
        except scipy.linalg.LinAlgError:
            raise SolveError("C is singular to rounding: the cells are too thin, or the contrast too large") from None
        return values, self._extended(vectors)

    def lanczos(self, count: int) -> tuple[Array, Array]:
        """Return the same by Lanczos's method, which never forms A⁻¹. It may give a repeated eigenvalue only once."""
        C = self._C
        inverse = splu(csc_array(C)).solve if self._norm_inverse is None else self._norm_inverse(self._kept)

        def schur(x: Array) -> Array:
            return np.asarray((self._B @ self._solve(self._B.T @ self._extended(x)))[self._kept])

        start = np.random.default_rng(0).standard_normal(C.shape[0])
        typical = start @ schur(start) / (start @ (C @ start)) or 1.0

        def shifted_schur(x: Array) -> Array:
            deflated = _DEFLATION * self._deflation @ (self._deflation.T @ x)
            return np.asarray(schur(x) + typical * (_SHIFT * (C @ x) + deflated))

        try:
            values, vectors = eigsh(
                LinearOperator(C.shape, shifted_schur, dtype=float),
                count,
                M=C,
                Minv=LinearOperator(C.shape, inverse, dtype=float),
                which="SA",
                v0=start,
                ncv=min(C.shape[0], 2 * count + _SPARE_VECTORS),
                **_LANCZOS,
            )
        except ArpackNoConvergence:
            raise SolveError('the Lanczos iteration for γ did not converge; try method="dense"') from None
        return values - typical * _SHIFT, self._extended(vectors)

    def _extended(self, kept: Array) -> Array:
        """Put zeros in the entries that were removed to leave the null space out."""
        whole = np.zeros((self._B.shape[0], *kept.shape[1:]))
        whole[self._kept] = kept
        return whole
