"""The energy norm ∫ q·k⁻¹q in a chunk of cells, as a plain sum of squares.

With k = L Lᵀ, a flux q is represented by L⁻¹q at the quadrature points, times the roots of their weights. The sum of
a flux and k∇T is formed before it is squared, so a small error keeps its digits.
"""

from functools import cache

import numpy as np
import scipy.linalg

from mixedfem.fem.space import Space
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.basis import ROUNDING, Basis
from mixedfem.reference.quadrature import Quadrature


class EnergyNorm:
    """Turns the fluxes of a chunk into (3, cells, entries) arrays whose squares add up to their energy.

    The entries are the points. Where k and the geometry are constant in each cell, and unless the norm is `at_points`,
    they are the fewer coefficients of orthonormal polynomials.
    """

    def __init__(self, cell: HeatCell, fluxes: Space, temperatures: Space, *, at_points: bool = False) -> None:
        self.chunk = chunk = cell.chunk
        self._temperatures = temperatures
        k = cell.k
        if tensors.is_tensor(k):
            root = np.moveaxis(np.linalg.cholesky(np.moveaxis(k, (0, 1), (2, 3))), (2, 3), (0, 1))
            self._inverse_root = tensors.inverse(root)
            transposed_root = root.swapaxes(0, 1)
        else:
            transposed_root = np.sqrt(k)
            self._inverse_root = 1 / transposed_root
        scale = chunk.determinant**-0.5
        jacobian = chunk.affine_jacobian if scale.shape[-1] == 1 else chunk.jacobian
        self._of_fluxes = tensors.times(self._inverse_root, jacobian) * scale
        self._of_gradients = tensors.times(transposed_root, chunk.cofactor) * scale
        self.is_uniform = self._of_fluxes.shape[-1] == 1
        bases = fluxes.basis(chunk.block), temperatures.basis(chunk.block)
        tabulate = _compressed_tables if self.is_uniform and not at_points else _tables
        self._flux_table, self._gradient_table = tabulate(chunk.quadrature, *bases)

    def of_flux(self, flux: Array) -> Array:
        """Represent a Raviart–Thomas flux, given the (cells, functions) coefficients of the whole mesh."""
        local = flux[self.chunk.cells, : self._flux_table.shape[1]]
        return _mapped(self._of_fluxes, local @ self._flux_table)

    def of_gradient(self, T: Array) -> Array:
        """Represent k∇T. The level of each cell is taken off first, which preserves the digits of the gradient."""
        local = self._temperatures.in_cells(T, self.chunk)
        one = self._temperatures.basis(self.chunk.block).one
        level = local[:, [one.argmax()]] / one.max()
        return _mapped(self._of_gradients, (local - level * one) @ self._gradient_table)

    def of_values(self, q: Array) -> Array:
        """Represent a flux that is given by its (3, cells, points) values."""
        return np.asarray(tensors.times(self._inverse_root, q) * np.sqrt(self.chunk.measure))

    def products(self, represented: Array) -> Array:
        """Return the (cells, functions) energy products of a flux with the Raviart–Thomas functions."""
        on_the_reference = _mapped(self._of_fluxes.swapaxes(0, 1), represented)
        return np.asarray(np.sum(on_the_reference @ self._flux_table.swapaxes(1, 2), axis=0))

    def masses(self, combinations: Array) -> Array:
        """Return the (combinations, combinations, cells) energy products of combinations of those functions."""
        table = combinations @ self._flux_table
        if self.is_uniform:
            metric = einsum("aic,ajc->ijc", self._of_fluxes[..., 0], self._of_fluxes[..., 0])
            return np.tensordot(einsum("iaq,jbq->abij", table, table), metric, axes=2)
        represented = einsum("ijcq,jaq->caiq", self._of_fluxes, table).reshape(-1, len(combinations), table[:, 0].size)
        return np.moveaxis(represented @ represented.swapaxes(1, 2), 0, 2)

    def greatest_resistance(self) -> Array:
        """Return for each cell a bound on the ratio of the squared reference gradient of a function to its energy."""
        metric = einsum("aicq,ajcq->ijcq", self._of_fluxes, self._of_fluxes)
        return np.asarray(np.abs(metric).sum(axis=0).max(axis=(0, 2)))


def _mapped(matrix: Array, vectors: Array) -> Array:
    if matrix.shape[-1] > 1:
        return einsum("ijcq,jcq->icq", matrix, vectors)
    return np.asarray((np.moveaxis(matrix[..., 0], 2, 0) @ vectors.swapaxes(0, 1)).swapaxes(0, 1))


@cache
def _tables(rule: Quadrature, fluxes: Basis, temperatures: Basis) -> tuple[Array, Array]:
    roots = np.sqrt(rule.weights)
    return rule.gradients(fluxes) * roots, rule.gradients(temperatures) * roots


@cache
def _compressed_tables(rule: Quadrature, fluxes: Basis, temperatures: Basis) -> tuple[Array, Array]:
    tables = _tables(rule, fluxes, temperatures)
    polynomials = scipy.linalg.orth(np.hstack(tables).reshape(-1, len(rule.weights)).T, rcond=ROUNDING)
    return tables[0] @ polynomials, tables[1] @ polynomials
