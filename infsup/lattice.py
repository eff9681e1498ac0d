"""The matrices of an infinite periodic mesh, reduced to one Bloch wave at a time.

On such a mesh a field is a sum of waves u(x + e) = exp(iθ·e) u(x), where e counts repeating units. For each θ the
unknowns of all units follow from those of one, so the blocks that one unit assembles fold into small dense ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixedfem import InputError
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array

_FLATTEST = 1e-6
"""The least ratio of a unit's thickness to its length. With less, rounding would spoil γ."""
_ENTRIES_AT_ONCE = 1e6
"""The matrix entries that are held for one batch of waves, which bounds the memory."""


def edges_of(lattice: Any) -> Array:
    """Return the three edges of the repeating unit as rows, from what a user gives."""
    try:
        edges = np.eye(3) if lattice is None else np.array(lattice, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    edges = np.diag(edges) if edges.shape == (3,) else edges
    if edges.shape != (3, 3) or not np.isfinite(edges).all():
        raise InputError(f"a lattice is three lengths, or three edges of three numbers each, not {lattice!r:.60}")
    extents = np.linalg.svd(edges, compute_uv=False)
    if extents[-1] <= 0.99 * _FLATTEST * extents[0]:
        raise InputError("the lattice is degenerate: its edges lie in one plane, or within a millionth of it")
    return edges


class Folding(NamedTuple):
    """The periodic numbering of a space: which function of the unit each function repeats, and in which unit."""

    kinds: Array
    units: Array

    @classmethod
    def of(cls, space: Space, edges: Array) -> Folding:
        """Number a space on a box, which orders its points alike in every unit, so that orientations agree."""
        places = np.round(space.dofmap.centres @ np.linalg.inv(edges), 6)
        units = np.floor(places)
        by_place = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(by_place, kind="stable")
        slots = np.empty(space.size)
        slots[order] = np.arange(space.size) - np.searchsorted(by_place[order], by_place[order])
        kinds = np.unique(np.column_stack([np.round(places - units, 4), slots]), axis=0, return_inverse=True)[1]
        return cls(kinds.ravel(), units)

    @property
    def size(self) -> int:
        return int(self.kinds.max()) + 1

    def only(self, functions: Array) -> Folding:
        return Folding(np.unique(self.kinds[functions], return_inverse=True)[1], self.units[functions])

    def with_components(self) -> Folding:
        return Folding((3 * self.kinds[:, None] + np.arange(3)).ravel(), self.units.repeat(3, axis=0))

    def by_unit(self) -> tuple[Array, Array]:
        """Return the units that occur, and for each the (functions, kinds) matrix that selects its functions."""
        units, which = np.unique(self.units, axis=0, return_inverse=True)
        picks = np.zeros((len(units), len(self.kinds), self.size))
        picks[which.ravel(), np.arange(len(self.kinds)), self.kinds] = 1
        return units, picks


class _Stencil(NamedTuple):
    """A matrix that depends on the wave θ, as the sum of `matrices` · exp(iθ·step) over the `steps`."""

    steps: Array
    matrices: Array

    @classmethod
    def of_columns(cls, matrix: Array, folding: Folding) -> _Stencil:
        units, picks = folding.by_unit()
        return cls(units, matrix @ picks.reshape(len(units), *(1,) * (matrix.ndim - 2), *picks.shape[1:]))

    @classmethod
    def of_both(cls, matrix: Array, folding: Folding) -> _Stencil:
        units, picks = folding.by_unit()
        steps, which = np.unique((units[None] - units[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
        matrices = np.zeros((len(steps), folding.size, folding.size))
        pairs = picks.swapaxes(1, 2)[:, None] @ (matrix @ picks)[None]
        np.add.at(matrices, which.ravel(), pairs.reshape(-1, folding.size, folding.size))
        return cls(steps, matrices)

    def at(self, waves: Array) -> Array:
        angles = waves @ self.steps.T
        flat = self.matrices.reshape(len(self.steps), -1)
        sums = np.cos(angles) @ flat + 1j * (np.sin(angles) @ flat)
        return np.asarray(sums.reshape(len(waves), *self.matrices.shape[1:]))


@dataclass(frozen=True)
class Lattice:
    """The inf-sup problem of a periodic mesh, from the dense matrices of one unit.

    If the components of the flux do not couple, `A` is the matrix of one component, and `B` has the shape (3,
    temperatures, functions). Otherwise `B` has the shape (1, temperatures, flux unknowns).
    """

    A: Array
    B: Array
    C: Array
    temperature: Folding
    flux: Folding

    @cached_property
    def _stencils(self) -> tuple[_Stencil, _Stencil, _Stencil]:
        """The stencils of R, R⁻ᵀB and A, where C = RᵀR. Forming C would lose half the digits of a long wave."""
        scale = self.C.diagonal() ** -0.5
        energies, patterns = np.linalg.eigh(scale[:, None] * self.C * scale)
        roots = np.sqrt(energies[1:, None])  # all but the constant's
        R = roots * patterns.T[1:] / scale
        projected = (patterns.T[1:] * scale / roots) @ self.B
        gradients = _Stencil.of_columns(R, self.temperature)
        return gradients, _Stencil.of_columns(projected, self.flux), _Stencil.of_both(self.A, self.flux)

    def gammas(self, waves: Array) -> Array:
        """Return the least γ of each wave θ. No wave may be zero."""
        pieces = np.array_split(waves, 1 + int(len(waves) * self.flux.size**2 / _ENTRIES_AT_ONCE))
        return np.concatenate([np.linalg.svd(self._projections(batch)[0], compute_uv=False)[:, -1] for batch in pieces])

    def worst_pattern(self, wave: Array) -> Array:
        """Return the complex temperatures in one unit that have the least γ of a wave."""
        projected, triangle = self._projections(wave[None])
        return np.asarray(np.linalg.solve(triangle[0], np.linalg.svd(projected[0])[2][-1].conj()))

    def _projections(self, waves: Array) -> tuple[Array, Array]:
        """Return the projection of orthonormal gradients onto the flux, and the map from temperatures to those
        gradients.
        """
        gradients, couplings, masses = (stencil.at(waves) for stencil in self._stencils)
        orthonormal, triangle = np.linalg.qr(gradients)
        loads = couplings.conj().swapaxes(-1, -2) @ orthonormal[:, None]
        n_waves, n_blocks, n_flux, n_T = loads.shape
        projected = np.linalg.solve(np.linalg.cholesky(masses), loads.swapaxes(1, 2).reshape(n_waves, n_flux, -1))
        projected = projected.reshape(n_waves, n_flux * n_blocks, n_T)
        too_few = max(0, n_T - n_flux * n_blocks)
        return np.pad(projected, ((0, 0), (0, too_few), (0, 0))), triangle


def by_component(B: Array) -> Array:
    """Return B split by flux component, with the shape (3, temperatures, functions)."""
    return np.moveaxis(B.reshape(len(B), -1, 3), -1, 0)
