"""One V-cycle of algebraic multigrid, from PyAMG."""

import numpy as np
from scipy.sparse import csr_array

from mixedfem.solvers.krylov import Operator
from mixedfem.tensors import Array

_COARSEST = 300


def v_cycle(matrix: csr_array, modes: Array) -> Operator:
    """`modes` are the (unknowns, modes) vectors that cost no energy: the constant, or the rigid motions.

    Aggregation is the cheaper method, and its threshold stops it crossing a jump in conductivity. Thin cells,
    anisotropy and quadratic elements mislead it, at up to twenty times the iterations; they show as large positive
    couplings, and get classical coarsening.
    """
    import pyamg

    if not matrix.shape[0]:
        return np.copy
    matrix = csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)
    if modes.shape[1] == 1 and _has_positive_couplings(matrix):
        strength = ("classical", {"theta": 0.6, "norm": "min"})
        hierarchy = pyamg.ruge_stuben_solver(matrix, strength, ("RS", {"second_pass": True}), max_coarse=_COARSEST)
    else:
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix,
            modes,
            strength=("symmetric", {"theta": 0.02}),
            smooth=("jacobi", {"weighting": "local"}),
            max_coarse=_COARSEST,
        )
    if hierarchy.levels[-1].A.shape[0] > 10 * _COARSEST:  # nothing to coarsen, as when storage dominates
        hierarchy.coarse_solver = pyamg.coarse_grid_solver(("gauss_seidel", {"sweep": "symmetric", "iterations": 2}))

    def cycle(rhs: Array, depth: int = 0) -> Array:
        """PyAMG's own driver would also compute two residuals that nobody reads."""
        level = hierarchy.levels[depth]
        if level is hierarchy.levels[-1]:
            return np.asarray(hierarchy.coarse_solver(level.A, rhs))
        solution = np.zeros_like(rhs)
        level.presmoother(level.A, solution, rhs)
        solution += level.P @ cycle(level.R @ (rhs - level.A @ solution), depth + 1)
        level.postsmoother(level.A, solution, rhs)
        return solution

    return cycle


def _has_positive_couplings(matrix: csr_array) -> bool:
    """In more than one row in ten, they add up to half the diagonal."""
    positive = np.add.reduceat(np.maximum(matrix.data, 0), matrix.indptr[:-1])
    return bool(np.mean(positive > 1.5 * matrix.diagonal()) > 0.1)
