"""The local problems of a chunk of cells: the flux of least energy with a given divergence and given multipliers."""

from itertools import pairwise

import numpy as np

from mixedfem.numerics.tensors import Array, einsum
from mixedfem.solvers.hybridisation.traces import ReferenceTables

_LARGEST_BY_ELIMINATION = 20
"""Matrices up to this size are factorised all at once. Larger ones are quicker with LAPACK, one at a time."""


class CondensedCells:
    """Some `cells` of one shape, whose flux is eliminated.

    The divergence is known beforehand, so the unknowns are the fluxes with none. `masses` holds their (functions,
    functions, cells) energy matrices M. Cells are `coupled` if they are on a face that has a resistance.

    M⁻¹ is stored as a triangular factor W, with WᵀW = M⁻¹, in a given `precision`. In single precision a response is
    not quite that of least energy, but it still has no divergence.
    """

    def __init__(
        self,
        cells: Array,
        tables: ReferenceTables,
        masses: Array,
        *,
        is_coupled: bool = False,
        precision: type[np.floating] = np.float64,
    ) -> None:
        self.cells = cells
        self.tables = tables
        self.is_coupled = is_coupled
        self._on_faces = np.ascontiguousarray(tables.divergence_free[:, : tables.n_traces])
        self._sizes = np.abs(masses[0, 0])
        """Each cell's matrix is divided by this, so that its factor is within the range of single precision."""
        self._packed = _inverse_factors(masses / self._sizes)[np.tril_indices(len(masses))].astype(precision, order="C")
        ends = np.cumsum(np.arange(len(masses) + 1))
        self._rows = [self._packed[start:end] for start, end in pairwise(ends)]

    def response(self, loads: Array) -> Array:
        """Return the (cells, functions) flux with no divergence whose first energy products are given."""
        basis = self.tables.divergence_free
        return np.asarray(self._solved(basis[:, : loads.shape[1]] @ loads.T).T @ basis)

    def add_outflows(self, unknowns: Array, multipliers: Array, onto: Array, *, is_compiled: bool) -> None:
        """Add the moments on the faces of the `response` to a vector. `unknowns` has the shape (moments, cells)."""
        if is_compiled:
            from mixedfem.solvers.hybridisation.condensed_kernel import add_outflows

            add_outflows(self._on_faces, self._packed, self._sizes, unknowns, multipliers, onto)
        else:
            outflows = self._on_faces.T @ self._solved(self._on_faces @ multipliers[unknowns])
            np.add.at(onto, unknowns.ravel(), outflows.ravel())

    def matrices(self) -> Array:
        """Return the (cells, moments, moments) matrices of `add_outflows`."""
        roots = np.moveaxis(self._times_factors(self._on_faces), 2, 0)
        return np.asarray(roots @ roots.swapaxes(1, 2) / self._sizes[:, None, None])

    def conductances(self, multipliers: Array) -> Array:
        """Return the (cells, columns) energies of the columns of some multipliers."""
        roots = self._times_factors(self._on_faces @ multipliers)
        return np.asarray(einsum("aic,aic->ca", roots, roots) / self._sizes[:, None])

    def _times_factors(self, columns: Array) -> Array:
        """Return the (columns, functions, cells) products of W with columns that are the same in all cells."""
        return np.stack([columns[: len(row)].T @ row for row in self._rows], axis=1)

    def _solved(self, reduced: Array) -> Array:
        """Multiply (functions, cells) vectors by M⁻¹."""
        solved = np.zeros_like(reduced)
        for packed_row in self._rows:
            row = packed_row.astype(float, copy=False)
            solved[: len(row)] += row * einsum("jc,jc->c", row, reduced[: len(row)])
        return np.asarray(solved / self._sizes)


def _inverse_factors(matrices: Array) -> Array:
    """Return the inverses of the Cholesky factors of (n, n, cells) matrices."""
    n = len(matrices)
    if n > _LARGEST_BY_ELIMINATION:
        return np.moveaxis(np.linalg.inv(np.linalg.cholesky(np.moveaxis(matrices, 2, 0))), 0, 2)
    factors = np.zeros_like(matrices)
    for i in range(n):  # Gram–Schmidt in the energy product makes row i
        overlaps = einsum("jkc,kc->jc", factors[:i, :i], matrices[i, :i])
        factors[i, :i] = -einsum("jc,jkc->kc", overlaps, factors[:i, :i])
        factors[i, i] = 1
        factors[i, : i + 1] /= np.sqrt(matrices[i, i] - einsum("jc,jc->c", overlaps, overlaps))
    return factors
