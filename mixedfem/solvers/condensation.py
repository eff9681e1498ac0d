"""Static condensation of the dual field, for small saddle-point systems that are solved many times.

Newton's method and changes of the time step alter only the lower right block. The dual field is then eliminated once,
which leaves a dense matrix over the primal unknowns. Freezing through 40 cells of HC8/27 takes 15 s in this way,
against over a minute with SciPy's sparse LU alone.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import block_array

from mixedfem.numerics.tensors import Array
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.linear_system import LinearSystem
from mixedfem.solvers.saddle_point import SaddlePointSystem

_MAX_PRIMAL_UNKNOWNS = 1000
"""With more, a dense factorisation is slower than a sparse one of the whole system."""
_MAX_ENTRIES = 1e7
"""The limit on the dense matrix A⁻¹ Bᵀ, which is 80 MB."""


def can_share_condensation(one: LinearSystem, other: LinearSystem | None) -> bool:
    """Return whether two systems are small, and differ in their lower right blocks alone."""
    if not isinstance(one, SaddlePointSystem) or not isinstance(other, SaddlePointSystem) or one.may_be_singular:
        return False
    blocks = [*one.blocks[:3], *other.blocks[:3]]
    is_alike = one.mass_inverse is other.mass_inverse and all(block.is_partially_assembled for block in blocks)
    is_small = 0 < len(one.free) <= _MAX_PRIMAL_UNKNOWNS and len(one.free) * one.n_upper <= _MAX_ENTRIES
    return is_alike and is_small and np.array_equal(one.free, other.free)


class Condensation:
    """Holds A⁻¹, A⁻¹ Bᵀ and B A⁻¹ Bᵀ, where A includes the rows of the nodal constraints."""

    def __init__(self, system: SaddlePointSystem) -> None:
        G = system.constraints.matrix
        upper = block_array([[system.blocks.upper_left.formed, G.T], [G, None]], format="csr")
        self.inverse = Factorisation(upper, system.scale[: system.n_upper], system.entities[: system.n_upper])
        self.lower_left = system.blocks.lower_left.formed[system.free]
        upper_right = np.zeros((system.n_upper, len(system.free)))
        upper_right[: system.n_dual] = system.blocks.upper_right.formed[:, system.free].toarray()
        self.response = self.inverse.solve(upper_right)
        self.schur = -(self.lower_left @ self.response[: system.n_dual])


class CondensedFactorisation:
    """The dense LU factorisation of a Schur complement, which solves the whole saddle-point system."""

    def __init__(self, condensation: Condensation, system: SaddlePointSystem) -> None:
        self._condensation = condensation
        self._n_dual = system.n_dual
        self._n_upper = system.n_upper
        self._scale = system.primal.scale
        matrix = condensation.schur + system.lower_right.entries.toarray()
        self._factors = scipy.linalg.lu_factor(self._scale[:, None] * matrix * self._scale)

    def solve(self, rhs: Array) -> Array:
        condensation = self._condensation
        upper = condensation.inverse.solve(rhs[: self._n_upper])
        condensed_rhs = rhs[self._n_upper :] - condensation.lower_left @ upper[: self._n_dual]
        primal = self._scale * scipy.linalg.lu_solve(self._factors, self._scale * condensed_rhs)
        return np.concatenate([upper - condensation.response @ primal, primal])
