"""A symmetric positive definite system for a vector field, such as a reconstructed flux. It is solved matrix-free."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.operators import Operator
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import IndexMap
from mixedfem.solvers import krylov
from mixedfem.solvers.linear_system import LinearSystem
from mixedfem.solvers.preconditioners.line_jacobi import LineJacobi


class VectorSystem(LinearSystem):
    """The system of an operator with its block Jacobi preconditioner. `name` is its prefix in PETSc's options.

    If the operator carries a complex step, this system is its real part. `dtype` is the type of the operator's
    products.
    """

    def __init__(self, matrix: Operator, inverse: LineJacobi, dtype: np.dtype[Any], name: str) -> None:
        self.name = name
        self._dtype = dtype
        self.mesh = inverse.space.mesh
        self._matrix = matrix
        self._inverse = inverse

    @property
    def entities(self) -> Array:
        return np.repeat(self._inverse.space.dofmap.entities, self._inverse.space.components)

    @cached_property
    def index_map(self) -> IndexMap:
        return self._inverse.space.dofmap.index_map.repeated(self._inverse.space.components)

    @cached_property
    def scale(self) -> Array:
        return np.asarray(1 / np.sqrt(self._inverse.diagonal))

    def formed(self) -> csr_array:
        return self._matrix.formed.real

    def transposed(self) -> "VectorSystem":
        return self

    def apply(self, flux: Array) -> Array:
        return self._matrix.add_product(flux, np.zeros(len(flux), self._dtype)).real

    def precondition(self, residual: Array) -> Array:
        return self._inverse(residual)

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        cycle = krylov.conjugate_gradients(self.apply, self.precondition, self.scale)
        quicker = None
        if self._dtype.kind == "f" and self._inverse.space.is_large:
            quicker = krylov.in_single_precision(self._apply_roughly, self.precondition, self.scale)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, quicker=quicker)

    def _apply_roughly(self, flux: Array) -> Array:
        return self._matrix.add_product(flux, np.zeros_like(flux))
