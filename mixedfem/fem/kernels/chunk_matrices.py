"""The matrices of a chunk of cells, as tables · coefficient · tables, and their factors for the compiled kernel."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mixedfem.fem.kernels.factored import Factor, Factored, FactoredBuilder, Product
from mixedfem.fem.kernels.sum_factorisation import by_axes
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature

_COEFFICIENTS_AT_ONCE = 50_000
"""The coefficients that are unpacked at once, so that they stay in the cache."""
_CELLS_AT_ONCE = 2000
"""The most cells that are unpacked at once, for the same reason."""


class FunctionTables(NamedTuple):
    """The test or the trial functions of a chunk of cells."""

    functions: Array
    signs: Array | None
    tables: Array
    """Their values or their gradients, with the shape (1 or 3, functions, points)."""
    weighted: Array
    """The transposed tables, multiplied by the quadrature weights."""
    quadrature: Quadrature
    components: int

    @classmethod
    def of(cls, space: Space, chunk: CellValues, tables: Array, mixing: Array | None = None) -> FunctionTables:
        """Tabulate the functions of a chunk. `mixing` maps the quadrature points to fewer, each of weight 1."""
        if chunk.quadrature.side is None:
            functions, signs = space.local(chunk)
        else:
            functions, signs = space.on_face(chunk)
            tables = tables[:, space.basis(chunk.block).on_face(chunk.quadrature.side)]
        if mixing is None:
            weighted = tables * chunk.quadrature.weights
        else:
            tables = weighted = tables @ mixing
        return cls(functions, signs, tables, weighted.swapaxes(1, 2), chunk.quadrature, space.components)


class ChunkMatrices(NamedTuple):
    """The cell matrices of a chunk, as test tables · coefficient · trial tables."""

    test: FunctionTables
    coefficient: Array
    """A number or a matrix at each point, with the shape (entries, cells, points or 1)."""
    trial: FunctionTables

    is_of_divergences: bool = False
    """Whether the form is ∫ c div u div v. The coefficient is then the root of its weight, times ∂ξⱼ/∂xᵢ."""

    @property
    def kind(self) -> Hashable:
        """A key that is equal for chunks that differ in their cells alone."""
        sides = [(side.tables.shape, side.tables.tobytes(), side.signs is None) for side in (self.test, self.trial)]
        return (
            *sides,
            self.test.weighted.tobytes(),
            self.coefficient.shape[::2],
            self.coefficient.dtype,
            self.is_of_divergences,
        )

    def coefficients(self) -> Array:
        """Return the (coefficients, cells) array: the coefficients of one point after another, and then the signs."""
        sides = [self.trial] if self.test is self.trial else [self.trial, self.test]
        signs = [side.signs.T for side in sides if side.signs is not None]
        by_point = self.coefficient.transpose(2, 0, 1).reshape(-1, self.coefficient.shape[1])
        return np.vstack([by_point, *signs]) if signs else by_point

    def product(self) -> Product:
        """Return the factors of a cell's matrix."""
        entries = len(self.coefficient)
        n_rows = self.test.components
        tensor = np.eye(n_rows, dtype=int) if entries == 1 else 1 + np.arange(entries).reshape(n_rows, -1)
        factors = self._if_uniform(tensor) if self.coefficient.shape[2] == 1 else self._by_point(tensor)
        n = self.coefficient[:, 0].size
        if self.trial.signs is not None:
            factors.insert(0, _signs(self.trial, factors[0].entries.shape[1]).after(n))
            n += 0 if self.test is self.trial else self.trial.signs.shape[1]
        if self.test.signs is not None:
            factors.append(_signs(self.test, len(factors[-1].entries)).after(n))
        return factors

    def _if_uniform(self, tensor: Array) -> list[Factor]:
        """Return the factors for a coefficient that is constant in each cell, and so may act before the tables do."""
        tables = self.trial.tables
        weighted = self.test.weighted
        _, n_functions, n_points = tables.shape
        if self.is_of_divergences:
            return [
                Factor.at_each(n_functions, tensor.T),
                Factor(tables.T.reshape(n_points, -1)),
                Factor(weighted.transpose(2, 0, 1).reshape(-1, n_points)),
                Factor.at_each(n_functions, tensor),
            ]
        if len(tables) == 3:
            return self._through_points(Factor.at_each(n_points, tensor))
        mass = Factor(np.kron((tables[0] @ weighted[0]).T, np.eye(len(tensor))))
        by_function = Factor.at_each(n_functions, tensor)
        return [mass, by_function] if self.test is self.trial else [by_function, mass]

    def _by_point(self, tensor: Array) -> list[Factor]:
        n_points = self.coefficient.shape[2]
        if not self.is_of_divergences:
            return self._through_points(Factor.varying_by_point(n_points, tensor))
        divergence = Factor.varying_by_point(n_points, tensor.T.reshape(1, 9))
        gradients = Factor(np.kron(_to_gradients(self.trial.tables), np.eye(3)))
        weighted = Factor(np.kron(_to_gradients(self.test.weighted.swapaxes(1, 2)), np.eye(3)))
        return [gradients, divergence, divergence.transposed(), weighted.transposed()]

    def _through_points(self, at_points: Factor) -> list[Factor]:
        test = _to_points(self.test.weighted.swapaxes(1, 2), self.test.components)
        trial = _to_points(self.trial.tables, self.trial.components)
        return [*trial, at_points, *(factor.transposed() for factor in reversed(test))]


def _to_points(tables: Array, components: int) -> list[Factor]:
    """Return the factors that map the unknowns of a cell to values or gradients at its points."""
    if len(tables) == 1:
        return [Factor(np.kron(table, np.eye(components))) for table in by_axes(tables[0].T)]
    return [Factor(np.kron(_to_gradients(tables), np.eye(components)))]


def _to_gradients(tables: Array) -> Array:
    return tables.transpose(2, 0, 1).reshape(-1, tables.shape[1])


class Group(NamedTuple):
    """Chunks of one kind, with the first of them as their pattern."""

    first: ChunkMatrices
    cells: Factored

    def chunks(self) -> Iterator[ChunkMatrices]:
        """Yield the chunks of a symmetric matrix.

        Among their cells are those that fill up the batches, whose coefficients are zero.
        """
        n, _, n_points = self.first.coefficient.shape
        n_cells = min(_CELLS_AT_ONCE, _COEFFICIENTS_AT_ONCE // (n * n_points))
        for functions, coefficients in self.cells.in_chunks(n_cells):
            by_point, signs = np.hsplit(coefficients, [n * n_points])
            side = self.first.test._replace(functions=functions, signs=signs.real if signs.size else None)
            yield ChunkMatrices(
                side, by_point.reshape(-1, n_points, n).transpose(2, 0, 1), side, self.first.is_of_divergences
            )


def grouped(chunks: Iterable[ChunkMatrices], room: int) -> list[Group]:
    """Pack chunks into groups. `room` is a number of batches that will hold them all."""
    alike: dict[Hashable, tuple[ChunkMatrices, FactoredBuilder]] = {}
    for matrices in chunks:
        kind = matrices.kind
        if kind not in alike:
            alike[kind] = matrices, FactoredBuilder(matrices.product(), room)
        alike[kind][1].add(matrices.test.functions, matrices.coefficients(), matrices.trial.functions)
    return [Group(first, collected.factored()) for first, collected in alike.values()]


def _signs(side: FunctionTables, n_unknowns: int) -> Factor:
    """Return the factor that multiplies each function by its sign."""
    n_functions = side.functions.shape[1]
    return Factor(np.diag(1 + np.arange(n_unknowns) // (n_unknowns // n_functions)), varies=True)
