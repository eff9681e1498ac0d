"""The local problems of a chunk of cells: the flux of least energy with a given divergence and given multipliers."""

import numpy as np

from mixedfem.numerics.tensors import Array, einsum, inverses_of_definite
from mixedfem.solvers.hybridisation.traces import ReferenceTables

_LARGEST_BY_ELIMINATION = 20
"""Matrices up to this size are inverted all at once. Larger ones are quicker with LAPACK, one at a time."""


class CondensedCells:
    """Some `cells` of one shape, whose flux is eliminated.

    The divergence is known beforehand, so the unknowns are the fluxes with none. `masses` holds their (functions,
    functions, cells) energy matrices. Cells are `coupled` if they are on a face that has a resistance.
    """

    def __init__(self, cells: Array, tables: ReferenceTables, masses: Array, *, is_coupled: bool = False) -> None:
        self.cells = cells
        self.tables = tables
        self.is_coupled = is_coupled
        self._on_faces = np.ascontiguousarray(tables.divergence_free[:, : tables.n_traces])
        if len(masses) <= _LARGEST_BY_ELIMINATION:
            self._inverses = inverses_of_definite(masses)
        else:
            self._inverses = np.ascontiguousarray(np.moveaxis(np.linalg.inv(np.moveaxis(masses, 2, 0)), 0, 2))

    def response(self, loads: Array) -> Array:
        """Return the (cells, functions) flux with no divergence whose energy products are given for the first
        functions.
        """
        basis = self.tables.divergence_free
        return np.asarray(self._solved(basis[:, : loads.shape[1]] @ loads.T).T @ basis)

    def outflow_for(self, multipliers: Array) -> Array:
        """Return the moments on the faces of the `response`. Both arrays have the shape (moments, cells)."""
        return np.asarray(self._on_faces.T @ self._solved(self._on_faces @ multipliers))

    def matrices(self) -> Array:
        """Return the (cells, moments, moments) matrices of `outflow_for`."""
        return np.asarray(self._on_faces.T @ np.moveaxis(self._inverses, 2, 0) @ self._on_faces)

    def conductances(self, multipliers: Array) -> Array:
        """Return the (cells, columns) energies of the columns of some multipliers."""
        reduced = self._on_faces @ multipliers
        products = einsum("ia,ja->ija", reduced, reduced).reshape(-1, reduced.shape[1])
        return np.asarray(np.abs(self._inverses.reshape(len(products), -1).T @ products))

    def _solved(self, reduced: Array) -> Array:
        return einsum("ijc,jc->ic", self._inverses, reduced)
