"""Element assembly: a symmetric matrix over a scalar space that is stored as the matrices of its cells.

For a large quadratic element that takes a fifth of the memory of the assembled matrix, and a product is no slower. An
affine cell with constant values stores only a few coefficients. Any other cell stores the upper half of its matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.forms import Cell
from mixedfem.fem.kernels import sparse
from mixedfem.fem.kernels.cell_loop import CellLoop
from mixedfem.fem.kernels.factored import Factor, Factored, FactoredBuilder
from mixedfem.fem.space import Space
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import linear_in

_ENTRIES_AT_ONCE = 100_000
"""Entries of cell matrices that are expanded at once, so that they stay in the cache."""
_ROUNDING = 1e-12
"""The relative size below which a singular value, or a difference between symmetric entries, is rounding."""


class _Kind(NamedTuple):
    """A family of cell matrices tablesᵀ W tables, where W has a cell's coefficients at `places`, which count from 1."""

    basis: Basis
    functions: Array
    """The functions of the basis that are included."""
    tables: Array | None
    places: Array

    @classmethod
    def of(cls, coupling: assembly.Coupling) -> _Kind:
        basis = coupling.row.space.basis(coupling.chunk.block)
        functions = np.arange(len(basis))[coupling.row.functions]
        if not coupling.is_uniform:
            return cls(basis, functions, None, _symmetric_places(len(functions)))
        weighted = coupling.test * np.sqrt(coupling.chunk.quadrature.weights)
        at_fewest_points = weighted @ scipy.linalg.orth(weighted.reshape(-1, weighted.shape[2]).T, rcond=_ROUNDING)
        slots, _, points = at_fewest_points.shape
        tables = at_fewest_points.transpose(2, 0, 1).reshape(-1, len(functions))
        return cls(basis, functions, tables, Factor.at_each(points, _symmetric_places(slots)).entries)

    def product(self) -> list[Factor]:
        middle = Factor(self.places, varies=True)
        if self.tables is None:
            return [middle]
        if self.places.max() == 1:
            return [Factor.at_each(len(self.functions), self.places[:1, :1]), Factor(self.tables.T @ self.tables)]
        return [Factor(self.tables), middle, Factor(self.tables.T)]

    def references(self, combinations: Array) -> Array:
        """Return the (coefficients, m, m) matrix of each coefficient, for m combinations of the functions."""
        tables = combinations if self.tables is None else self.tables @ combinations
        rows, columns = np.nonzero(self.places)
        references = np.zeros((self.places.max(), tables.shape[1], tables.shape[1]))
        np.add.at(references, self.places[rows, columns] - 1, tables[rows, :, None] * tables[columns, None, :])
        return references


def _symmetric_places(n: int) -> Array:
    places = np.zeros((n, n), dtype=int)
    upper = np.triu_indices(n)
    places[upper] = places[upper[::-1]] = 1 + np.arange(len(upper[0]))
    return places


def _is_real_and_symmetric(coupling: assembly.Coupling) -> bool:
    weights = coupling.weights
    if np.iscomplexobj(weights) or not np.array_equal(coupling.test, coupling.trial):
        return False
    upper = np.triu_indices(len(weights), 1)
    return bool(np.abs(weights[upper] - weights[upper[::-1]]).sum() <= _ROUNDING * np.abs(np.trace(weights)).sum())


def _coefficients(coupling: assembly.Coupling) -> Array:
    """Return the (coefficients, cells) array that is stored for a coupling."""
    if coupling.is_uniform:
        matrices = (coupling.weights * coupling.chunk.stretch)[..., 0]
    else:
        matrices = coupling.local_matrices().transpose(1, 2, 0)
    return np.asarray(matrices[np.tri(len(matrices), dtype=bool).T])


class CellMatrices:
    """A symmetric matrix that is applied cell by cell."""

    def __init__(self, space: Space, groups: Sequence[tuple[_Kind, Factored]]) -> None:
        self.space = space
        self.shape = space.size, space.size
        self._groups = groups
        self._loop = CellLoop([cells for _, cells in groups], space.dofmap)

    @classmethod
    def of(cls, form: assembly.Form, space: Space, cells: Iterable[Cell], room: int) -> CellMatrices | None:
        """Return the matrix of a form on a space without signs, or None if it is zero, complex or not symmetric."""
        alike: dict[tuple[object, ...], tuple[_Kind, FactoredBuilder]] = {}
        for cell in cells:
            for coupling in assembly.couplings(form, space, space, cell):
                if not _is_real_and_symmetric(coupling):
                    return None
                chunk = coupling.chunk
                tables = (chunk.quadrature,) if coupling.is_uniform else (chunk.block.shape, chunk.quadrature.side)
                key = *tables, coupling.test.shape[:2]
                if key not in alike:
                    kind = _Kind.of(coupling)
                    alike[key] = kind, FactoredBuilder(kind.product(), room)
                alike[key][1].add(coupling.row.unknowns, _coefficients(coupling))
            cell.chunk.forget_cofactor()
        return cls(space, [(kind, builder.factored()) for kind, builder in alike.values()]) if alike else None

    def __add__(self, other: CellMatrices) -> CellMatrices:
        return CellMatrices(self.space, [*self._groups, *other._groups])

    def transposed(self) -> CellMatrices:
        return self

    def times(self, factor: float, dtype: type = float) -> CellMatrices:
        return CellMatrices(self.space, [(kind, cells.times(factor, dtype)) for kind, cells in self._groups])

    def __matmul__(self, x: Array) -> Array:
        return self.add_product(x, np.zeros(len(x), x.dtype))

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place and in the precision of that vector."""
        return self._loop.add_product(x, onto)

    def diagonal(self) -> Array:
        diagonal = np.zeros(self.space.size)
        for kind, cells in self._groups:
            references = kind.references(np.eye(len(kind.functions))).diagonal(axis1=1, axis2=2)
            for functions, coefficients in cells.in_chunks(_ENTRIES_AT_ONCE // len(kind.functions)):
                np.add.at(diagonal, functions.ravel(), (coefficients @ references).ravel())
        return diagonal

    @cached_property
    def formed(self) -> csr_array:
        return sparse.assembled(sparse.pattern(self.space.dofmap), (1, 1), self._local_matrices(on_vertices=False))

    def on_vertices(self) -> csr_array:
        """Return the matrix of the same form for the linear element.

        The space must have one function at each vertex.
        """
        vertices, size = self.space.mesh.topology.numbers(1)
        pattern = sparse.Pattern.of(vertices, vertices, (size, size))
        return sparse.assembled(pattern, (1, 1), self._local_matrices(on_vertices=True))

    def _local_matrices(self, *, on_vertices: bool) -> Iterator[sparse.Piece]:
        for kind, cells in self._groups:
            chosen = np.arange(len(kind.functions))
            combinations = np.eye(len(chosen))
            if on_vertices:
                entities = [kind.basis.entities[i] for i in kind.functions]
                chosen = np.flatnonzero([len(entity) == 1 for entity in entities])
                combinations = linear_in(kind.basis)[kind.functions][:, [entities[i][0] for i in chosen]]
            m = len(chosen)
            references = kind.references(combinations).reshape(-1, m * m)
            for functions, coefficients in cells.in_chunks(_ENTRIES_AT_ONCE // m**2):
                chosen_functions = functions.take(chosen, axis=1)
                yield (coefficients @ references).reshape(1, 1, -1, m, m), chosen_functions, chosen_functions
