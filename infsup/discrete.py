"""A saddle-point problem on a mesh, as assembled matrices."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from infsup.eigenproblem import Eigenproblem
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.reference.mappings import Mapping
from mixedfem.runtime.errors import InputError, SolveError

_VANISHES = 1e-10
"""A product is zero if it is below this fraction of the sizes of its terms."""


def scale_of(A: csr_array, B: csr_array, C: csr_array) -> float:
    """Return about the greatest value that γ could have, so that "zero" means the same in any units."""
    of_V, of_Q = (np.divide(1, d, out=np.zeros(len(d)), where=d > 0) for d in (A.diagonal(), C.diagonal()))
    return float(np.sqrt(np.max(of_Q * (B.power(2) @ of_V), initial=0))) or 1.0


class Discrete:
    """The matrices of a pair of spaces. The functions of `V` vanish on the `fixed` faces.

    A constant of `Q` is left out if B does not see it, as it does not see the pressure in a closed box.
    """

    def __init__(self, V: Space, Q: Space, A: csr_array, B: csr_array, C: csr_array, fixed: Array) -> None:
        self.space = Q
        is_fixed = np.zeros(V.size, dtype=bool)
        for face in V.mesh.face_values(1, fixed):
            assert face.quadrature.side is not None
            is_fixed[V.local(face)[0][:, V.basis(face.block).of_face(face.quadrature.side)]] = True
        free = V.unknowns_of(np.flatnonzero(~is_fixed))
        self._A, self._B, self._C = csr_array(A[free][:, free]), csr_array(B[:, free]), C
        self.scale = scale_of(self._A, self._B, C)
        """The factor that the γ of the `eigenproblem` lacks."""

    @cached_property
    def _constants(self) -> Array:
        """The columns that are constant in one piece of the body, and on which Bᵀ vanishes."""
        Q = self.space
        if Q.mapping is not Mapping.IDENTITY:
            return np.empty((Q.size, 0))
        piece = Q.dofmap.for_each_dof(Q.mesh.topology.pieces)
        constants = np.kron((piece[:, None] == np.unique(piece)) * Q.one[:, None], np.eye(Q.components))
        return constants[:, _vanishes(self._B.T, constants)]

    @property
    def n_modes(self) -> int:
        return int(self.space.n_unknowns - self._constants.shape[1])

    def eigenproblem(self) -> Eigenproblem:
        if not self._A.shape[0]:
            raise InputError("every function of V is fixed on this mesh: use more cells")
        has_no_norm = _vanishes(self._C, self._constants)
        try:
            null_space, excluded = self._constants[:, has_no_norm], self._constants[:, ~has_no_norm]
            return Eigenproblem(self._A, self._B / self.scale, self._C, null_space, excluded=excluded)
        except RuntimeError:
            raise SolveError("the norm of V is singular on this mesh: fix V on some boundary") from None


def _vanishes(matrix: csr_array, columns: Array) -> Array:
    sizes = (abs(matrix) @ np.abs(columns)).max(axis=0, initial=0)
    return np.asarray(np.abs(matrix @ columns).max(axis=0, initial=0) <= _VANISHES * sizes)
