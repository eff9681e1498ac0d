"""A and B applied cell by cell, without being formed, and a cheap approximate inverse of A."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array

from mixedfem import tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.space import Quantity, Space
from mixedfem.machine import in_parallel, split
from mixedfem.meshes.geometry import Sample
from mixedfem.tensors import Array

FORMED_UP_TO = 30_000
"""Flux unknowns. A smaller block is formed in less time than the compiled kernel takes to load."""

_NO_SIGNS = np.empty(0, dtype=np.int8)


class _Side(NamedTuple):
    unknowns: Array
    signs: Array
    tables: Array
    weighted: Array


def _side(space: Space, sample: Sample, tables: Array, weights: Array | float = 1.0) -> _Side:
    unknowns, signs = space.local(sample)
    weighted = np.ascontiguousarray((tables * weights).swapaxes(1, 2))
    return _Side(unknowns, _NO_SIGNS if signs is None else signs.ravel(), np.ascontiguousarray(tables), weighted)


def _apply(terms: Sequence[tuple[_Side, Array, _Side]], x: Array, size: int, transposed: bool = False) -> Array:
    from mixedfem.discrete.kernel import apply_cells

    dtype = np.result_type(x, *{coefficient.dtype for _, coefficient, _ in terms})
    x = np.ascontiguousarray(x, dtype)

    def run(share: slice) -> Array:
        y = np.zeros(size, dtype)
        for test, coefficient, trial in terms[share]:
            source, target = (test, trial) if transposed else (trial, test)
            tables, weighted = source.tables.astype(dtype, copy=False), target.weighted.astype(dtype, copy=False)
            apply_cells(
                x,
                source.unknowns,
                source.signs,
                tables,
                coefficient,
                transposed,
                weighted,
                target.signs,
                target.unknowns,
                y,
            )
        return y

    total, *others = in_parallel(run, split(len(terms)))
    for other in others:
        total += other
    return total


def _flat(coefficient: Array) -> Array:
    return np.ascontiguousarray(coefficient.reshape(-1, *coefficient.shape[-2:]))


class Coupling:
    """B = ∫ ∇P·V."""

    def __init__(self, temperature: Space, flux: Space, domain: Sequence[Sample]) -> None:
        self.temperature, self.flux, self.domain = temperature, flux, domain
        self.small = 3 * flux.size <= FORMED_UP_TO

    @cached_property
    def formed(self) -> csr_array:
        return integrals.coupling(self.temperature, self.flux, self.domain)

    @cached_property
    def _terms(self) -> list[tuple[_Side, Array, _Side]]:
        return [
            (
                _side(self.flux, s, self.flux.values(s)[None], s.rule.weights),
                _flat(s.cofactor),
                _side(self.temperature, s, self.temperature.gradients(s), s.rule.weights),
            )
            for s in self.domain
        ]

    def heat(self, flux: Array) -> Array:
        """B q."""
        return self.formed @ flux if self.small else _apply(self._terms, flux, self.temperature.size, transposed=True)

    def drive(self, temperature: Array) -> Array:
        """Bᵀ T."""
        return self.formed.T @ temperature if self.small else _apply(self._terms, temperature, 3 * self.flux.size)


class Resistance:
    """A = ∫ V·k⁻¹V."""

    def __init__(self, flux: Space, domain: Sequence[Sample], conductivity: Quantity) -> None:
        self.flux, self.domain, self.conductivity = flux, domain, conductivity
        self.small = 3 * flux.size <= FORMED_UP_TO

    @cached_property
    def formed(self) -> csr_array:
        return integrals.resistance(self.flux, self.domain, self.conductivity)

    @cached_property
    def terms(self) -> list[tuple[_Side, Array, _Side]]:
        sides = (_side(self.flux, s, self.flux.values(s)[None], s.rule.weights) for s in self.domain)
        coefficients = (_flat(tensors.inverse(self.conductivity(s)) * s.determinant) for s in self.domain)
        return [(side, coefficient, side) for side, coefficient in zip(sides, coefficients, strict=True)]

    def __matmul__(self, flux: Array) -> Array:
        return self.formed @ flux if self.small else _apply(self.terms, flux, len(flux))

    @cached_property
    def approximate_inverse(self) -> "ApproximateInverse":
        return ApproximateInverse(self)


class ApproximateInverse:
    """A weighted sum of the inverses of the cells' own matrices (the Neumann-Neumann preconditioner).

    A cell's matrix is close to ρM, where M is the mass matrix of the reference cell and ρ the cell's mean of
    k⁻¹ det J. With m = diag M and Δ = Σ ρm, the inverse is close to Δ⁻¹ (Σ ρ m M⁻¹ m) Δ⁻¹. In the orthogonalised
    basis of HC8/27 this leaves a condition number of (9/8)³ on a regular mesh, whatever the contrast in k.
    """

    def __init__(self, resistance: Resistance, total: Callable[[Array], Array] = lambda own: own) -> None:
        self._small, self.size = resistance.small, resistance.flux.size
        self._terms, diagonals = [], []
        factors: dict[object, tuple[Array, Array]] = {}
        for sample, (side, coefficient, _) in zip(resistance.domain, resistance.terms, strict=True):
            if sample.rule not in factors:
                mass = side.tables[0] @ side.weighted[0]
                factors[sample.rule] = mass.diagonal(), np.linalg.cholesky(np.linalg.inv(mass))
            diagonal, factor = factors[sample.rule]
            table = (diagonal[:, None] * factor)[None]
            mean = (coefficient @ (sample.rule.weights / sample.rule.weights.sum()))[..., None]
            both = side._replace(tables=table, weighted=np.ascontiguousarray(table.swapaxes(1, 2)))
            self._terms.append((both, mean, both))
            diagonals.append(diagonal)
        # A cell's own conditioning tells how good the sum is: hexahedra with all or no edge functions do best.
        self.is_close = all(np.linalg.cond(np.sqrt(m)[:, None] * factor) ** 2 < 30 for m, factor in factors.values())
        isotropic = bool(total(np.array([sum(len(mean) > 1 for _, mean, _ in self._terms)]))[0] == 0)
        means = [
            mean if isotropic or len(mean) > 1 else np.eye(3).reshape(9, 1, 1) * mean for _, mean, _ in self._terms
        ]
        index = np.concatenate([side.unknowns.ravel() for side, _, _ in self._terms])
        entries = np.hstack([(mean * d).reshape(len(mean), -1) for mean, d in zip(means, diagonals, strict=True)])
        sums = total(np.array([tensors.add_up(index, row, self.size) for row in entries]))
        self.diagonal = np.repeat(sums[0], 3) if isotropic else sums[::4].T.ravel()
        self._blocks = None if isotropic else np.linalg.inv(sums.T.reshape(-1, 3, 3))

    def __matmul__(self, vector: Array) -> Array:
        if self._small:
            return np.asarray(self._formed @ vector)
        return self._scaled(_apply(self._terms, self._scaled(vector), len(vector)))

    def _scaled(self, vector: Array) -> Array:
        if self._blocks is None:
            return np.asarray(vector / self.diagonal)
        return tensors.einsum("nij,nj->ni", self._blocks, vector.reshape(-1, 3)).ravel()

    @cached_property
    def _formed(self) -> csr_array:
        return self.formed_on(np.ones(self.size, dtype=bool))

    def formed_on(self, wanted: Array) -> csr_array:
        """The rows and columns of the wanted functions."""
        rows, columns, values = [], [], []
        for side, mean, _ in self._terms:
            chosen = wanted[side.unknowns]
            cell, i, j = np.nonzero(chosen[:, :, None] & chosen[:, None, :])
            entries = (side.tables[0] @ side.weighted[0])[i, j]
            if len(side.signs):
                signs = side.signs.reshape(chosen.shape)
                entries = entries * signs[cell, i] * signs[cell, j]
            for k in range(9) if len(mean) > 1 else (0, 4, 8):
                rows.append(3 * side.unknowns[cell, i] + k // 3)
                columns.append(3 * side.unknowns[cell, j] + k % 3)
                values.append(entries * mean[k % len(mean), cell, 0])
        shape = (3 * self.size, 3 * self.size)
        middle = coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=shape)
        if self._blocks is None:
            outer = diags_array(1 / self.diagonal)
        else:
            outer = bsr_array((self._blocks, np.arange(self.size), np.arange(self.size + 1)), shape=shape).tocsr()
        return csr_array(outer @ middle.tocsr() @ outer)
