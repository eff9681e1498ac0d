"""The matrices of an infinite periodic mesh, reduced to one Bloch wave at a time.

On such a mesh a field is a sum of waves u(x + e) = exp(iθ·e) u(x), where e counts repeating units. For each θ the
unknowns of all units follow from those of one, so the blocks that one unit assembles fold into small dense ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mixedfem import InputError
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array, first_not_symmetric_positive_definite

_FLATTEST = 1e-6
"""The least ratio of a unit's thickness to its length. With less, rounding would spoil γ."""
_NULL = 1e-11
"""An eigenvalue of a norm with a unit diagonal is zero below this."""
_UNBOUNDED = 1e-3
"""A coupling with this fraction of its size on the null space of the norm does not vanish there."""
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


def conductivity_of(given: Any) -> Array | None:
    """Return the tensor of a conductivity that a user gives, scaled to the order of one, or None for "worst"."""
    if isinstance(given, str) and given.lower() == "worst":
        return None
    try:
        k = np.array(given, dtype=float)
    except (TypeError, ValueError):
        k = np.empty(0)
    k = k * np.eye(3) if k.shape in ((), (3,)) else k
    if k.shape != (3, 3) or not np.isfinite(k).all():
        raise InputError(f'the conductivity must be one number, three, 3 × 3 or "worst", not {given!r:.60}')
    if fault := first_not_symmetric_positive_definite(k):
        raise InputError(f"the conductivity is not {fault[0]}")
    return np.asarray(k / k.diagonal().max())


def isotropic_edges(edges: Array, conductivity: Array) -> Array:
    """Return the edges of a unit in coordinates in which the conductivity is isotropic."""
    values, axes = np.linalg.eigh(conductivity)
    return np.asarray(edges @ (axes / np.sqrt(values)) @ axes.T)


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

    def with_components(self, n: int) -> Folding:
        return Folding((n * self.kinds[:, None] + np.arange(n)).ravel(), self.units.repeat(n, axis=0))

    def by_unit(self) -> tuple[Array, Array]:
        """Return the units that occur, and for each the (functions, kinds) matrix that selects its functions."""
        units, which = np.unique(self.units, axis=0, return_inverse=True)
        picks = np.zeros((len(units), len(self.kinds), self.size))
        picks[which.ravel(), np.arange(len(self.kinds)), self.kinds] = 1
        return units, picks


class Stencil(NamedTuple):
    """A matrix that depends on the wave θ, as the sum of `matrices` · exp(iθ·step) over the `steps`."""

    steps: Array
    matrices: Array

    @classmethod
    def of_columns(cls, matrix: Array, folding: Folding) -> Stencil:
        units, picks = folding.by_unit()
        return cls(units, matrix @ picks.reshape(len(units), *(1,) * (matrix.ndim - 2), *picks.shape[1:]))

    @classmethod
    def of_both(cls, matrix: Array, folding: Folding) -> Stencil:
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


def root_of(norm: Array, n_null: int | None = None) -> Array:
    """Return R with RᵀR = `norm`, and with no rows for its null space, whose dimension is found unless it is given."""
    scale = np.where(norm.diagonal() > 0, norm.diagonal(), 1) ** -0.5
    energies, patterns = np.linalg.eigh(scale[:, None] * norm * scale)
    kept = slice(np.count_nonzero(energies < _NULL) if n_null is None else n_null, None)
    return np.asarray(np.sqrt(energies[kept, None]) * patterns.T[kept] / scale)


def in_orthonormal_rows(B: Array, root: Array) -> Array:
    """Return M with B = Rᵀ M, for the root R of a norm. B must vanish where that norm does."""
    scale = np.linalg.norm(root, axis=0)
    orthonormal, triangle = np.linalg.qr((root / scale).T)
    scaled = B / scale[:, None]
    if np.abs(scaled - orthonormal @ (orthonormal.T @ scaled)).max() > _UNBOUNDED * np.abs(scaled).max():
        raise InputError("b must vanish in a cell for the functions on which c does: integrate it by parts")
    return np.asarray(np.linalg.solve(triangle, orthonormal.T @ scaled))


class DefiniteNorm:
    """The norm of the dual field, if its matrix is positive definite in one unit."""

    def __init__(self, matrix: Array, folding: Folding) -> None:
        self.folding = folding
        self._stencil = Stencil.of_both(matrix, folding)

    def factors(self, waves: Array) -> Array:
        """Return the lower triangular L of each wave, for which L Lᴴ is the matrix of the norm."""
        return np.linalg.cholesky(self._stencil.at(waves))


class Seminorm:
    """The norm of the dual field by the `root` of its matrix, which keeps the digits of a long wave."""

    def __init__(self, root: Array, folding: Folding) -> None:
        self.folding = folding
        if len(root) < folding.size:
            raise InputError("the norm of V vanishes for some waves, so it is no norm: add a term to a")
        self._stencil = Stencil.of_columns(root, folding)

    def factors(self, waves: Array) -> Array:
        return np.asarray(np.linalg.qr(self._stencil.at(waves), mode="r")).conj().swapaxes(1, 2)


class Lattice:
    """The inf-sup problem of a periodic mesh, from the dense matrices of one unit.

    The primal field, such as the temperature, has a norm with the `root` R. Forming RᵀR would lose half the digits of a
    long wave. B = Rᵀ `couplings` has the shape (blocks, primal, dual). Several blocks are components of the dual field
    that do not couple, and each has the whole `dual` norm.
    """

    def __init__(
        self, root: Array, couplings: Array, primal: Folding, dual: DefiniteNorm | Seminorm, scale: float = 1.0
    ) -> None:
        self.scale = scale
        """The factor that its values of γ lack, if the coupling was divided by one."""
        self.primal = primal
        self.dual = dual
        self._roots = Stencil.of_columns(root, primal)
        self._couplings = Stencil.of_columns(couplings, dual.folding)

    def gammas(self, waves: Array) -> Array:
        """Return the least γ of each wave θ. No wave may be zero."""
        pieces = np.array_split(waves, 1 + int(len(waves) * self.dual.folding.size**2 / _ENTRIES_AT_ONCE))
        return np.concatenate([np.linalg.svd(self._projections(batch)[0], compute_uv=False)[:, -1] for batch in pieces])

    def worst_pattern(self, wave: Array) -> Array:
        """Return the complex primal field in one unit that has the least γ of a wave."""
        projected, triangle = self._projections(wave[None])
        return np.asarray(np.linalg.solve(triangle[0], np.linalg.svd(projected[0])[2][-1].conj()))

    def _projections(self, waves: Array) -> tuple[Array, Array]:
        """Return the projection of an orthonormal primal basis on the dual space, and the map to that basis."""
        orthonormal, triangle = np.linalg.qr(self._roots.at(waves))
        loads = self._couplings.at(waves).conj().swapaxes(-1, -2) @ orthonormal[:, None]
        n_waves, n_blocks, n_dual, n_primal = loads.shape
        projected = np.linalg.solve(self.dual.factors(waves), loads.swapaxes(1, 2).reshape(n_waves, n_dual, -1))
        projected = projected.reshape(n_waves, n_dual * n_blocks, n_primal)
        too_few = max(0, n_primal - n_dual * n_blocks)
        return np.pad(projected, ((0, 0), (0, too_few), (0, 0))), triangle


def by_component(B: Array) -> Array:
    """Return B split by flux component, with the shape (3, temperatures, functions)."""
    return np.moveaxis(B.reshape(len(B), -1, 3), -1, 0)
