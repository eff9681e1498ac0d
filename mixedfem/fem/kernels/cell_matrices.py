"""Element assembly: a symmetric matrix over a scalar space that is stored as the matrices of its cells.

For a large quadratic element that takes a fifth of the memory of the assembled matrix, and a product is no slower. An
affine cell with constant values stores only a few coefficients. Any other cell stores the upper half of its matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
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
from mixedfem.reference.families import coefficients_in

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
        assert self.tables is not None
        tables = self.tables @ combinations
        rows, columns = np.nonzero(self.places)
        references = np.zeros((self.places.max(), tables.shape[1], tables.shape[1]))
        np.add.at(references, self.places[rows, columns] - 1, tables[rows, :, None] * tables[columns, None, :])
        return references

    def expansion(self, combinations: Array) -> Callable[[Array], Array]:
        """Return the map from (cells, coefficients) to the cell matrices of some combinations of the functions."""
        if self.tables is None:
            return lambda coefficients: combinations.T @ coefficients[:, self.places - 1] @ combinations
        references = self.references(combinations)
        return lambda coefficients: coefficients @ references.reshape(len(references), -1)

    def diagonals(self) -> Callable[[Array], Array]:
        """Return the map from (cells, coefficients) to the diagonals of the cell matrices."""
        if self.tables is None:
            return lambda coefficients: coefficients[:, self.places.diagonal() - 1]
        references = self.references(np.eye(len(self.functions))).diagonal(axis1=1, axis2=2)
        return lambda coefficients: coefficients @ references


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
            diagonals = kind.diagonals()
            for functions, coefficients in cells.in_chunks(_ENTRIES_AT_ONCE // len(kind.functions)):
                np.add.at(diagonal, functions.ravel(), diagonals(coefficients).ravel())
        return diagonal

    @cached_property
    def formed(self) -> csr_array:
        return self.on(self.space)

    def on(self, lower: Space) -> csr_array:
        """Return the assembled matrix of the same form on this space, or on a Lagrange space of degree 1 or 2 in it."""
        return sparse.assembled(sparse.pattern(lower.dofmap), (1, 1), self._local_matrices(lower))

    def _local_matrices(self, lower: Space) -> Iterator[sparse.Piece]:
        on_the_same_entity = np.arange(self.space.size, dtype=np.int32)
        for block, dofs in self.space.dofmap.dofs.items() if lower is not self.space else ():
            for entity, of_lower in lower.basis(block).members.items():
                members = self.space.basis(block).members[entity]
                on_the_same_entity[dofs[:, members]] = lower.dofmap.dofs[block][:, of_lower]
        for kind, cells in self._groups:
            chosen = np.arange(len(kind.functions))
            combinations = np.eye(len(chosen))
            if lower is not self.space:
                basis = lower.bases[kind.basis.shape]
                entities = [kind.basis.entities[i] for i in kind.functions]
                included = [i for i, entity in enumerate(basis.entities) if entity in entities]
                chosen = np.array([entities.index(basis.entities[i]) for i in included])
                combinations = coefficients_in(kind.basis, basis)[kind.functions][:, included]
            m = len(chosen)
            matrices = kind.expansion(combinations)
            for functions, coefficients in cells.in_chunks(max(1, _ENTRIES_AT_ONCE // m**2)):
                chosen_functions = on_the_same_entity[functions.take(chosen, axis=1)]
                yield matrices(coefficients).reshape(1, 1, -1, m, m), chosen_functions, chosen_functions
