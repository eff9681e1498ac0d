"""The positive definite system of a hybridised method, whose unknowns are on the faces and in the cells."""

from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, bsr_array, csr_array

from mixedfem.fem.dofmap import INTERIOR
from mixedfem.numerics.tensors import Array
from mixedfem.solvers import krylov
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.preconditioners.two_level import auxiliary_cycle


class HybridSystem(SPDSystem):
    """Its iteration ends by solving the equations of each cell exactly, so that every cell balances to rounding."""

    def _new_cycle(self) -> krylov.Product:
        return auxiliary_cycle(self._symmetric, self.scale) or super()._new_cycle()

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        solution, iterations = super().iterate(rhs, tolerance)
        inverses = self._inverses_in_cells
        in_cells = slice(len(rhs) - inverses.shape[0], None)
        solution[in_cells] += inverses @ (rhs - self.apply(solution))[in_cells]
        return solution, iterations

    @cached_property
    def _inverses_in_cells(self) -> csr_array:
        """The inverse of the block of the cells' own unknowns, which come last and do not couple between cells."""
        start = np.count_nonzero(self.entities != INTERIOR)
        inverses = []
        for block in self.mesh.blocks:
            n = len(self.space.basis(block).members[block.shape.interior])
            here = slice(start, start + n * len(block))
            matrices = self.matrix[here, here].tobsr((n, n))
            inverses.append(bsr_array((np.linalg.inv(matrices.data), matrices.indices, matrices.indptr)))
            start = here.stop
        return csr_array(block_diag(inverses, format="csr"))
