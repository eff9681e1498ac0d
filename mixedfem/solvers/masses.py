"""Solves with a mass matrix, or with one that is as well conditioned: a factorisation would never pay."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.space import Space
from mixedfem.solvers import krylov
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array


class _ByJacobi(SPDSystem):
    """For a vector, whose smooth modes multigrid is not told of."""

    @cached_property
    def precondition(self) -> krylov.Product:
        return lambda residual: residual * self.scale**2


class MassSolver:
    """Over the `free` functions, or all. A complex step in the matrix or in the load passes through, to first order."""

    def __init__(self, space: Space, matrix: csr_array, free: Array | None = None) -> None:
        free = np.arange(space.size) if free is None else free
        self._is_complex = np.iscomplexobj(matrix)
        self._matrix = matrix
        constant = np.repeat(space.one[free], space.components)[:, None]
        real = matrix.real.copy() if self._is_complex else matrix
        kind = SPDSystem if space.components == 1 else _ByJacobi
        self._solve = Solver.for_masses().linear_solver(kind(space, free, real, modes=constant))

    def __call__(self, load: Array) -> Array:
        real = self._solve(load.real.copy())
        if not self._is_complex and not np.iscomplexobj(load):
            return real
        return np.asarray(real + 1j * self._solve(load.imag - self._matrix.imag @ real))
