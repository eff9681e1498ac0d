"""Preconditioners of a vector mass matrix A: Neumann–Neumann, and Jacobi for a space with a Piola mapping."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array

from mixedfem.fem.kernels.chunk_matrices import ChunkMatrices, FunctionTables, grouped
from mixedfem.fem.kernels.partial_assembly import Kernels, PartiallyAssembled
from mixedfem.numerics.tensors import Array, einsum, inverses_of_definite
from mixedfem.reference.quadrature import Quadrature
from mixedfem.runtime.machine import cleared, in_place

_WELL_CONDITIONED = 30
"""One pass is a close inverse if the scaled mass matrix of the reference cell has a lower condition number."""


class _ReferenceCell(NamedTuple):
    """The diagonal and the inverse of the mass matrix M of a reference cell."""

    diagonal: Array
    factor: Array
    """The Cholesky factor L, with L Lᵀ = M⁻¹."""

    @classmethod
    def of(cls, side: FunctionTables) -> "_ReferenceCell":
        mass = side.tables[0] @ side.weighted[0]
        return cls(mass.diagonal(), np.linalg.cholesky(np.linalg.inv(mass)))

    @property
    def condition(self) -> float:
        return float(np.linalg.cond(np.sqrt(self.diagonal)[:, None] * self.factor) ** 2)


class MassInverse:
    """A weighted sum of the inverses of the cells' own matrices (the Neumann-Neumann preconditioner).

    A cell's matrix is close to ρM, where M is the mass matrix of the reference cell and ρ the cell's mean of
    k⁻¹ det J. With m = diag M and Δ = Σ ρm, the inverse is close to Δ⁻¹ (Σ ρ m M⁻¹ m) Δ⁻¹. In the orthogonalised
    basis of HC8/27 this leaves a condition number of (9/8)³ on a regular mesh, whatever the contrast in k.
    """

    smallest_eigenvalue = 1.0
    """The smallest eigenvalue of the preconditioned matrix."""

    def __init__(self, mass: PartiallyAssembled) -> None:
        self.mass = mass
        self.space = mass.test
        self._components = n = self.space.components
        references: dict[Quadrature, _ReferenceCell] = {}
        self._chunks = []
        diagonals = []
        for chunk in mass.chunks():
            quadrature = chunk.test.quadrature
            if quadrature not in references:
                references[quadrature] = _ReferenceCell.of(chunk.test)
            reference = references[quadrature]
            table = (reference.diagonal[:, None] * reference.factor)[None]
            side = chunk.test._replace(tables=table, weighted=table.swapaxes(1, 2))
            at_points = np.broadcast_to(chunk.coefficient, (*chunk.coefficient.shape[:2], len(quadrature.weights)))
            mean = at_points @ (quadrature.weights / quadrature.weights.sum())
            self._chunks.append(ChunkMatrices(side, mean[..., None], side))
            diagonals.append(reference.diagonal)

        # A cell's own conditioning tells how good the sum is: hexahedra with all or no edge functions do best.
        worst = max(reference.condition for reference in references.values())
        self.is_close = not self.space.mesh.comm.any(worst >= _WELL_CONDITIONED or not mass.kernels.is_complete)
        sums = self._sums(diagonals)
        if len(sums) == 1:
            self.diagonal = np.repeat(sums[0], n)
            self._blocks = None
        else:
            self.diagonal = sums[:: n + 1].T.ravel()
            self._blocks = inverses_of_definite(sums.reshape(n, n, -1)).transpose(2, 0, 1).copy()

    def _sums(self, diagonals: list[Array]) -> Array:
        """Return Δ for each function: one number, or a matrix if any material is anisotropic."""
        means = [chunk.coefficient for chunk in self._chunks]
        if self.space.mesh.comm.any(any(len(mean) > 1 for mean in means)):
            means = [mean if len(mean) > 1 else np.eye(self._components).reshape(-1, 1, 1) * mean for mean in means]
        sums = np.zeros((len(means[0]), self.space.size), np.result_type(*{mean.dtype for mean in means}))
        for chunk, mean, diagonal in zip(self._chunks, means, diagonals, strict=True):
            for total, entries in zip(sums, mean * diagonal, strict=True):
                np.add.at(total, chunk.test.functions.ravel(), entries.ravel())
        return self.space.scatter_reverse(sums.T.copy()).T

    @cached_property
    def _middle(self) -> PartiallyAssembled:
        everywhere = np.ones(self.space.size, dtype=bool)
        room = sum(len(cells.test) for _, cells in self.mass.kernels.groups)
        return PartiallyAssembled(
            self.space, self.space, lambda: Kernels(grouped(self._chunks, room)), lambda: self._middle_on(everywhere)
        )

    def apply(self, vector: Array, out: Array) -> Array:
        """Apply the inverse into `out`. The vector is overwritten."""
        return self._divided(self._middle.add_product(self._divided(vector), cleared(out)))

    def _divided(self, vector: Array) -> Array:
        if self._blocks is None:
            return in_place(np.divide, vector, self.diagonal)
        vector[:] = einsum("nij,nj->ni", self._blocks, vector.reshape(-1, self._components)).ravel()
        return vector

    def formed_on(self, wanted: Array) -> csr_array:
        """Return the rows and columns of the wanted functions."""
        if self._blocks is None:
            outer = diags_array(1 / self.diagonal)
        else:
            outer = bsr_array((self._blocks, np.arange(self.space.size), np.arange(self.space.size + 1))).tocsr()
        return csr_array(outer @ self._middle_on(wanted) @ outer)

    def _middle_on(self, wanted: Array) -> csr_array:
        rows = []
        columns = []
        values = []
        n = self._components
        for side, mean, *_ in self._chunks:
            chosen = wanted[side.functions]
            cell, i, j = np.nonzero(chosen[:, :, None] & chosen[:, None, :])
            entries = (side.tables[0] @ side.weighted[0])[i, j]
            if side.signs is not None:
                entries = entries * side.signs[cell, i] * side.signs[cell, j]
            is_tensor = len(mean) > 1
            for a, b in np.ndindex(n, n):
                if is_tensor or a == b:
                    rows.append(n * side.functions[cell, i] + a)
                    columns.append(n * side.functions[cell, j] + b)
                    values.append(entries * mean[n * a + b if is_tensor else 0, cell, 0])
        positions = np.concatenate(rows), np.concatenate(columns)
        return coo_array((np.concatenate(values), positions), self.mass.shape).tocsr()


class DiagonalInverse:
    """Jacobi's preconditioner, with the members of `MassInverse`."""

    is_close = False
    smallest_eigenvalue = 0.1
    """About that of the preconditioned matrix on well-shaped cells. It only tunes the iteration."""

    def __init__(self, mass: PartiallyAssembled) -> None:
        self.space = mass.test
        self.diagonal = self.space.scatter_reverse(mass.formed.diagonal())

    def apply(self, vector: Array, out: Array) -> Array:
        return np.divide(vector, self.diagonal, out=out)

    def formed_on(self, wanted: Array) -> csr_array:
        return csr_array(diags_array(wanted / self.diagonal))
