"""One cycle of algebraic multigrid, from PyAMG's parts.

PyAMG's own solver is slower on the primal yardstick (`benchmarks.libraries`).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.sparse import multiplied
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn
from mixedfem.runtime.policy import POLICY
from mixedfem.solvers.direct import definite_inverse
from mixedfem.solvers.krylov import Product
from mixedfem.solvers.preconditioners.chebyshev import Chebyshev

_COARSEST = 300
"""Coarsening stops at this many unknowns, where a dense inverse costs less than another level."""
_COARSEST_FOR_VECTORS = 20_000
"""Aggregates that span a slender part cannot bend as it does, so coarsening stops early, at a factorisation."""
_LINE = 5
"""Aggregates of fewer unknowns than this are lines, across thin cells."""
_SLOW_WITHOUT = 50_000
"""The unknowns from which a solve without multigrid is slow enough for a warning."""
_SAMPLED_ROWS = 5000
"""The rows that are inspected to choose the kind of coarsening."""
_LEAST_THRESHOLD = 0.02
"""A coupling below this fraction of the diagonal is never strong."""
_DAMPING = 1.8
"""The damping of the prolongator. It is above the usual 4/3, because row sums overestimate the largest eigenvalue."""


def multigrid_cycle(
    matrix: csr_array, modes: Array, block: int = 1, above: int = 0, *, is_compiled: bool = False
) -> Product:
    """Return one cycle of algebraic multigrid.

    `modes` is the (unknowns, modes) near null space: the constant, or the rigid motions. If the matrix is itself a
    coarse level, `above` is the number of entries in the finer one. The compiled loops serve a large matrix, and any
    that `is_compiled`.

    Smoothed aggregation is the cheaper method, and its threshold stops it at a jump in a coefficient. Thin cells,
    anisotropy and quadratic elements mislead it, at up to twenty times the iterations. They show as large positive
    couplings, and get classical coarsening.
    """
    if not matrix.shape[0]:
        return np.copy
    try:
        import pyamg
    except ImportError:
        if matrix.shape[0] > _SLOW_WITHOUT:
            warn("there is no multigrid, so a solve of this size is slow: pip install pyamg, which needs a compiler")
        diagonal = matrix.diagonal()
        return lambda rhs: rhs / diagonal
    matrix.sort_indices()  # now, for a later sort would move the values that the caller shares, and not its indices
    pattern = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    matrix = csr_array((matrix.data, *pattern), matrix.shape)
    if modes.shape[1] == 1 and _has_positive_couplings(matrix):
        strength = ("classical", {"theta": 0.6, "norm": "min"})
        hierarchy = pyamg.ruge_stuben_solver(matrix, strength, ("RS", {"second_pass": True}), max_coarse=_COARSEST)
        matrices = [level.A for level in hierarchy.levels]
        transfers = [level.P for level in hierarchy.levels[:-1]]
    else:
        matrices, transfers = _aggregated(matrix, modes, block)
    # For a large matrix with nothing to coarsen, as when storage dominates.
    smoother = ("gauss_seidel", {"sweep": "symmetric", "iterations": 2})
    size = matrices[-1].shape[0]
    if transfers and block > 1 and 3 * _COARSEST < size <= _COARSEST_FOR_VECTORS:
        coarsest = _factorised(matrices[-1])
    else:
        coarsest = partial(pyamg.coarse_grid_solver("pinv" if size <= 3 * _COARSEST else smoother), matrices[-1])

    is_compiled = is_compiled or POLICY.is_large(max(above, matrix.nnz))
    entries_above = [above, *(array.nnz for array in matrices)]
    # A level that is cheap enough is visited twice, which keeps the iterations from growing with the depth.
    visits = [2 if 6 * array.nnz < entries else 1 for array, entries in zip(matrices, entries_above, strict=False)]
    levels = [_Level.of(*array, is_compiled) for array in zip(matrices, transfers, strict=False)]
    cycles: list[Product] = [coarsest]
    for depth in reversed(range(len(levels))):
        cycles.insert(0, partial(levels[depth].cycle, cycles[0], visits[depth]))

    # Gauss-Seidel runs on one thread. A scalar keeps it, for single precision makes a mixed system's GMRES restart.
    if block > 1 and levels and sparse.is_large(matrix):
        finest = Chebyshev.pointwise(partial(sparse.in_single_precision, matrix), matrix.diagonal() ** -0.5)
        return partial(finest.around, partial(levels[0].corrected, cycles[1]))
    return cycles[0]


class _Level(NamedTuple):
    apply: Product
    relax: Callable[[Array, Array], None]
    """A symmetric Gauss–Seidel sweep on (solution, right-hand side), in place."""
    restrict: Product
    prolong: Product

    @classmethod
    def of(cls, matrix: csr_array, transfer: csr_array, is_compiled: bool) -> "_Level":
        """Make a level, with the compiled loops if they are worth loading, for they are quicker than PyAMG's."""
        if not is_compiled:
            from pyamg.relaxation.relaxation import gauss_seidel

            sweep = partial(gauss_seidel, matrix, sweep="symmetric")
            return cls(matrix.__matmul__, sweep, transfer.T.__matmul__, transfer.__matmul__)
        from mixedfem.fem.kernels.sparse_kernel import relax

        diagonal = matrix.diagonal()
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
        sweep = partial(relax, matrix.indptr, matrix.indices, matrix.data, inverse)
        return cls(sparse.threaded_product(matrix), sweep, transfer.T.__matmul__, sparse.threaded_product(transfer))

    def cycle(self, coarser: Product, visits: int, rhs: Array) -> Array:
        """Apply a cycle from this level down. PyAMG's driver would also compute two residuals that are not needed."""
        solution = np.zeros_like(rhs)
        self.relax(solution, rhs)
        for _ in range(visits):
            solution += self.prolong(coarser(self.restrict(rhs - self.apply(solution))))
            self.relax(solution, rhs)
        return solution

    def corrected(self, coarser: Product, residual: Array) -> tuple[Array, Array]:
        """Return the correction of the coarser level, and the matrix times that correction."""
        correction = self.prolong(coarser(self.restrict(residual)))
        return correction, self.apply(correction)


def _aggregated(matrix: csr_array, modes: Array, block: int) -> tuple[list[csr_array], list[csr_array]]:
    """Return the matrices and prolongators of smoothed aggregation. PyAMG's own set-up takes twice as long."""
    from pyamg.aggregation import fit_candidates, standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    matrices = [matrix]
    transfers = []
    coarsest = _COARSEST if block == 1 else min(_COARSEST_FOR_VECTORS, max(_COARSEST, matrix.shape[0] // 5))
    while matrix.shape[0] > coarsest:
        nodal = matrix if block == 1 else matrix.tobsr((block, block))
        strong = symmetric_strength_of_connection(nodal, theta=_threshold(nodal) if block == 1 else _LEAST_THRESHOLD)
        aggregates = standard_aggregation(strong)[0]
        if not aggregates.nnz or 2 * aggregates.shape[1] * modes.shape[1] > matrix.shape[0]:
            break
        is_along_lines = modes.shape[1] == 1 and _LINE * aggregates.shape[1] > matrix.shape[0]
        spreading = _filtered(matrix, strong, modes[:, 0]) if is_along_lines else matrix
        del strong
        tentative, modes = fit_candidates(aggregates, modes)
        tentative = csr_array(tentative)
        weights = abs(spreading) @ np.ones(matrix.shape[0])
        transfers.append(
            tentative - diags_array(_DAMPING / np.where(weights, weights, 1)) @ multiplied(spreading, tentative)
        )
        matrix = multiplied(transfers[-1].T.tocsr(), multiplied(matrix, transfers[-1]))
        block = modes.shape[1]
        matrices.append(matrix)
    return matrices, transfers


def _threshold(matrix: csr_array) -> float:
    """Return the strength threshold, which is about half of the mean coupling."""
    return float(np.clip(0.55 * matrix.shape[0] / matrix.nnz, _LEAST_THRESHOLD, 0.05))


def _filtered(matrix: csr_array, strong: csr_array, mode: Array) -> csr_array:
    """Move weak couplings to the diagonal. Smoothing across them too would make the coarse matrices dense."""
    kept = csr_array(matrix.multiply(strong != 0))
    return csr_array(kept + diags_array((matrix @ mode - kept @ mode) / np.where(mode, mode, 1)))


def _factorised(matrix: csr_array) -> Product:
    """Factorise the coarsest matrix, with a small shift because a small aggregate has fewer than six rigid motions."""
    diagonal = matrix.diagonal()
    shifted = matrix + diags_array(np.where(diagonal > 0, 1e-12 * diagonal, 1))
    return definite_inverse(shifted)


def _has_positive_couplings(matrix: csr_array) -> bool:
    """Return whether the positive couplings add up to half the diagonal in more than one row in ten."""
    chosen = np.random.default_rng(0).permutation(matrix.shape[0])[:_SAMPLED_ROWS]
    rows = matrix[chosen]
    positive = np.add.reduceat(np.maximum(rows.data, 0), rows.indptr[:-1])
    return bool(np.mean(positive > 1.5 * matrix.diagonal()[chosen]) > 0.1)
