"""A and B applied cell by cell, without being formed, and a cheap approximate inverse of A."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array

from mixedfem import tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.space import Quantity, Space
from mixedfem.machine import cleared, in_parallel, in_place, split, stretches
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


Term = tuple[_Side, Array, _Side]
"""The test side, the coefficient and the trial side of one chunk of cells."""


class _Product:
    """y += M x, for a matrix M that is formed if it is small, and otherwise applied by the compiled kernel.

    It works in place because at millions of unknowns a fresh vector costs as much as a product. Threads add
    straight to y, but for the chunks that touch an earlier thread's: those go by way of zeros kept in `spare`.
    """

    def __init__(
        self,
        small: bool,
        formed: Callable[[], csr_array],
        terms: Callable[[], list[Term]],
        spare: list[Array],
        transposed: bool = False,
    ) -> None:
        self._matrix = formed() if small else None
        self._terms = [] if small else [(b, c, a) if transposed else (a, c, b) for a, c, b in terms()]
        self._transposed = transposed
        self._dtype = formed().dtype if small else np.result_type(*{c.dtype for _, c, _ in self._terms})
        self._calls: dict[np.dtype[Any], list[tuple[Any, ...]]] = {}
        self._spare = spare

    def __call__(self, x: Array, size: int, y: Array | None = None) -> Array:
        y = np.zeros(size, np.result_type(x, self._dtype)) if y is None else y
        if self._matrix is not None:
            y += self._matrix @ x
        elif x[0] or x.any():
            self._add(np.ascontiguousarray(x, y.dtype), y)
        return y

    def _add(self, x: Array, y: Array) -> None:
        from mixedfem.discrete.kernel import apply_cells

        if y.dtype not in self._calls:
            self._calls[y.dtype] = [self._arguments(term, y.dtype) for term in self._terms]
        calls, (shares, clashes, seams) = self._calls[y.dtype], self._plan
        others = [self._spare.pop() if self._spare else np.zeros(len(y), y.dtype) for _ in shares[1:]]
        others = [other if other.dtype == y.dtype else np.zeros(len(y), y.dtype) for other in others]

        def run(work: tuple[slice, Array]) -> None:
            for arguments, clash in zip(calls[work[0]], clashes[work[0]], strict=True):
                apply_cells(x, *arguments, work[1] if clash else y)

        def collect(seam: Array | slice) -> None:
            for other in others:
                y[seam] += other[seam]
                other[seam] = 0

        in_parallel(run, list(zip(shares, [y, *others], strict=True)))
        in_parallel(collect, seams)
        self._spare += others

    @cached_property
    def _plan(self) -> tuple[list[slice], list[bool], Sequence[Array | slice]]:
        """Each thread's chunks; which chunks clash with an earlier thread's; and the entries of y that those reach."""
        sides = [side for side, _, _ in self._terms]
        shares, chunks = split(len(sides)), [side.unknowns for side in sides]
        clashes = [False] * shares[0].stop
        taken, seam = np.zeros((2, 1 + max(chunk.max() for chunk in chunks)), dtype=bool)
        for earlier, share in pairwise(shares):
            taken[np.concatenate(chunks[earlier], axis=None)] = True
            clashes += [bool(taken[chunk].any()) for chunk in chunks[share]]
        for chunk in compress(chunks, clashes):
            seam[chunk] = True
        seam = np.repeat(seam, 3 // len(sides[0].tables))
        return shares, clashes, [np.flatnonzero(seam)] if seam.mean() < 0.1 else stretches(len(seam))

    def _arguments(self, term: Term, dtype: np.dtype[Any]) -> tuple[Any, ...]:
        y, coefficient, x = term
        tables, weighted = x.tables.astype(dtype, copy=False), y.weighted.astype(dtype, copy=False)
        return x.unknowns, x.signs, tables, coefficient, self._transposed, weighted, y.signs, y.unknowns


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
    def _terms(self) -> list[Term]:
        return [
            (
                _side(self.flux, s, self.flux.values(s)[None], s.rule.weights),
                _flat(s.cofactor),
                _side(self.temperature, s, self.temperature.gradients(s), s.rule.weights),
            )
            for s in self.domain
        ]

    @cached_property
    def _heat(self) -> _Product:
        return _Product(self.small, lambda: self.formed, lambda: self._terms, self.temperature.spare, transposed=True)

    @cached_property
    def _drive(self) -> _Product:
        return _Product(self.small, lambda: self.formed.T, lambda: self._terms, self.flux.spare)

    def heat(self, flux: Array) -> Array:
        """B q."""
        return self._heat(flux, self.temperature.size)

    def drive(self, temperature: Array, onto: Array | None = None) -> Array:
        """Bᵀ T, added in place to `onto` if that is given."""
        return self._drive(temperature, 3 * self.flux.size, onto)


class Resistance:
    """A = ∫ V·k⁻¹V."""

    def __init__(self, flux: Space, domain: Sequence[Sample], conductivity: Quantity) -> None:
        self.flux, self.domain, self.conductivity = flux, domain, conductivity
        self.small = 3 * flux.size <= FORMED_UP_TO

    @cached_property
    def formed(self) -> csr_array:
        return integrals.resistance(self.flux, self.domain, self.conductivity)

    @cached_property
    def terms(self) -> list[Term]:
        sides = (_side(self.flux, s, self.flux.values(s)[None], s.rule.weights) for s in self.domain)
        coefficients = (_flat(tensors.inverse(self.conductivity(s)) * s.determinant) for s in self.domain)
        return [(side, coefficient, side) for side, coefficient in zip(sides, coefficients, strict=True)]

    @cached_property
    def _product(self) -> _Product:
        return _Product(self.small, lambda: self.formed, lambda: self.terms, self.flux.spare)

    def times(self, flux: Array, onto: Array | None = None) -> Array:
        """A q, added in place to `onto` if that is given."""
        return self._product(flux, len(flux), onto)

    @cached_property
    def approximate_inverse(self) -> "ApproximateInverse":
        return ApproximateInverse(self)


class ApproximateInverse:
    """A weighted sum of the inverses of the cells' own matrices (the Neumann-Neumann preconditioner).

    A cell's matrix is close to ρM, where M is the mass matrix of the reference cell and ρ the cell's mean of
    k⁻¹ det J. With m = diag M and Δ = Σ ρm, the inverse is close to Δ⁻¹ (Σ ρ m M⁻¹ m) Δ⁻¹. In the orthogonalised
    basis of HC8/27 this leaves a condition number of (9/8)³ on a regular mesh, whatever the contrast in k.
    """

    def __init__(self, resistance: Resistance) -> None:
        self.size, self._small, self._spare = resistance.flux.size, resistance.small, resistance.flux.spare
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
        layout, worst = (
            resistance.flux.layout,
            max(np.linalg.cond(np.sqrt(m)[:, None] * f) for m, f in factors.values()),
        )
        self.is_close = not layout.team.any(worst**2 >= 30)
        isotropic = not layout.team.any(any(len(mean) > 1 for _, mean, _ in self._terms))
        means = [
            mean if isotropic or len(mean) > 1 else np.eye(3).reshape(9, 1, 1) * mean for _, mean, _ in self._terms
        ]
        index = np.concatenate([side.unknowns.ravel() for side, _, _ in self._terms])
        entries = np.hstack([(mean * d).reshape(len(mean), -1) for mean, d in zip(means, diagonals, strict=True)])
        sums = layout.summed(np.array([tensors.add_up(index, row, self.size) for row in entries]).T).T
        self.diagonal = np.repeat(sums[0], 3) if isotropic else sums[::4].T.ravel()
        self._blocks = None if isotropic else np.linalg.inv(sums.T.reshape(-1, 3, 3))

    @cached_property
    def _middle(self) -> _Product:
        everywhere = np.ones(self.size, dtype=bool)
        return _Product(self._small, lambda: self._middle_on(everywhere), lambda: self._terms, self._spare)

    def apply(self, vector: Array, out: Array) -> Array:
        """Into `out`. The vector is used up."""
        return self._divided(self._middle(self._divided(vector), len(vector), cleared(out)))

    def _divided(self, vector: Array) -> Array:
        if self._blocks is None:
            return in_place(np.divide, vector, self.diagonal)
        vector[:] = tensors.einsum("nij,nj->ni", self._blocks, vector.reshape(-1, 3)).ravel()
        return vector

    def formed_on(self, wanted: Array) -> csr_array:
        """The rows and columns of the wanted functions."""
        if self._blocks is None:
            outer = diags_array(1 / self.diagonal)
        else:
            outer = bsr_array((self._blocks, np.arange(self.size), np.arange(self.size + 1))).tocsr()
        return csr_array(outer @ self._middle_on(wanted) @ outer)

    def _middle_on(self, wanted: Array) -> csr_array:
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
        return coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape).tocsr()
