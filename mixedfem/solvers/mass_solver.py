"""Solves with a mass matrix, which is so well conditioned that a factorisation would never pay."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.solver import Solver


class MassSolver:
    """The inverse of a mass matrix over the `free` functions, or over all. A complex step passes through it."""

    def __init__(self, space: Space, matrix: csr_array | CellMatrices, free: Array | None = None) -> None:
        free = np.arange(space.size) if free is None else free
        self._matrix = real = matrix
        self._is_complex = False
        if not isinstance(matrix, CellMatrices) and np.iscomplexobj(matrix):
            self._is_complex = True
            real = matrix.real.copy()
        self._solve = Solver.for_masses().linear_solver(SPDSystem(space, free, real))

    def __call__(self, load: Array) -> Array:
        if not self._is_complex and not np.iscomplexobj(load):
            return self._solve(load.copy())
        return with_complex_step(self._solve, self._matrix.__matmul__, load)


def with_complex_step(solve: Callable[[Array], Array], apply: Callable[[Array], Array], load: Array) -> Array:
    """Solve a complex system to first order in its imaginary part, with a solver of its real part."""
    real = solve(load.real.copy())
    return np.asarray(real + 1j * solve((load - apply(real)).imag.copy()))
