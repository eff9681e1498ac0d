"""The matrices of a chunk of cells, as tables · coefficient · tables, and the factors that the kernel makes of that."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mixedfem.fem.kernels.factored import Collected, Factor, Factored, Product
from mixedfem.fem.kernels.sum_factorisation import by_axes
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature

_COEFFICIENTS_AT_ONCE = 50_000
_CELLS_AT_ONCE = 2000


class Side(NamedTuple):
    """The test or the trial functions of a chunk of cells."""

    functions: Array
    signs: Array | None
    tables: Array
    """(1 or 3, functions, points): their values, or their gradients."""
    weighted: Array
    """Their transposes, times the weights of the points."""
    quadrature: Quadrature

    @classmethod
    def of(cls, space: Space, sample: Sample, tables: Array, mixing: Array | None = None) -> Side:
        """`mixing` turns the quadrature's points into fewer, each of weight 1. A face has its own functions only."""
        if sample.quadrature.side is None:
            functions, signs = space.local(sample)
        else:
            functions, signs = space.on_face(sample)
            tables = tables[:, space.basis(sample.block).on_face(sample.quadrature.side)]
        if mixing is None:
            weighted = tables * sample.quadrature.weights
        else:
            tables = weighted = tables @ mixing
        return cls(functions, signs, tables, weighted.swapaxes(1, 2), sample.quadrature)


class Chunk(NamedTuple):
    test: Side
    coefficient: Array
    """(entries, cells, points or 1): a number, a vector that takes a flux to a number, or a tensor."""
    trial: Side

    @property
    def is_of_divergences(self) -> bool:
        """With gradients on both sides, the coefficient is the root of the weight, times ∂ξⱼ/∂xᵢ."""
        return len(self.test.tables) == len(self.trial.tables) == 3

    @property
    def kind(self) -> Hashable:
        """The same for chunks that differ in their cells alone."""
        sides = [(side.tables.shape, side.tables.tobytes(), side.signs is None) for side in (self.test, self.trial)]
        return *sides, self.test.weighted.tobytes(), self.coefficient.shape[::2], self.coefficient.dtype

    def coefficients(self) -> Array:
        """(coefficients, cells): those of one point after another, and then the signs."""
        sides = [self.trial] if self.test is self.trial else [self.trial, self.test]
        signs = [side.signs.T for side in sides if side.signs is not None]
        by_point = self.coefficient.transpose(2, 0, 1).reshape(-1, self.coefficient.shape[1])
        return np.vstack([by_point, *signs]) if signs else by_point

    def product(self) -> Product:
        """The factors of a cell's matrix."""
        entries = len(self.coefficient)
        tensor = np.eye(3, dtype=int) if entries == 1 else 1 + np.arange(entries).reshape(-1, 3)
        factors = self._if_uniform(tensor) if self.coefficient.shape[2] == 1 else self._by_point(tensor)
        n = self.coefficient[:, 0].size
        if self.trial.signs is not None:
            factors.insert(0, _signs(self.trial, factors[0].entries.shape[1]).after(n))
            n += 0 if self.test is self.trial else self.trial.signs.shape[1]
        if self.test.signs is not None:
            factors.append(_signs(self.test, len(factors[-1].entries)).after(n))
        return factors

    def _if_uniform(self, tensor: Array) -> list[Factor]:
        """With one coefficient to a cell, which may then act on the unknowns before the tables do."""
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
        components = len(at_points.entries) // self.trial.tables.shape[2]
        test = _to_points(self.test.weighted.swapaxes(1, 2), components)
        return [*_to_points(self.trial.tables, 3), at_points, *(factor.transposed() for factor in reversed(test))]


def _to_points(tables: Array, components: int) -> list[Factor]:
    """From the unknowns of a cell to so many numbers at each point."""
    if len(tables) == 1:
        return [Factor(np.kron(table, np.eye(components))) for table in by_axes(tables[0].T)]
    return [Factor(_to_gradients(tables))]


def _to_gradients(tables: Array) -> Array:
    return tables.transpose(2, 0, 1).reshape(-1, tables.shape[1])


class Group(NamedTuple):
    """Chunks of one kind."""

    first: Chunk
    cells: Factored

    def chunks(self) -> Iterator[Chunk]:
        """Of a symmetric matrix. Among their cells are those that fill up the batches, whose coefficients are zero."""
        n, _, n_points = self.first.coefficient.shape
        n_cells = min(_CELLS_AT_ONCE, _COEFFICIENTS_AT_ONCE // (n * n_points))
        for functions, coefficients in self.cells.in_chunks(n_cells):
            by_point, signs = np.hsplit(coefficients, [n * n_points])
            side = self.first.test._replace(functions=functions, signs=signs.real if signs.size else None)
            yield Chunk(side, by_point.reshape(-1, n_points, n).transpose(2, 0, 1), side)


def grouped(chunks: Iterable[Chunk], room: int) -> list[Group]:
    """`room` is a number of batches that will hold them all."""
    alike: dict[Hashable, tuple[Chunk, Collected]] = {}
    for chunk in chunks:
        kind = chunk.kind
        if kind not in alike:
            alike[kind] = chunk, Collected(chunk.product(), room)
        alike[kind][1].add(chunk.test.functions, chunk.coefficients(), chunk.trial.functions)
    return [Group(first, collected.factored()) for first, collected in alike.values()]


def _signs(side: Side, n_unknowns: int) -> Factor:
    """With a coefficient for each function."""
    n_functions = side.functions.shape[1]
    return Factor(np.diag(1 + np.arange(n_unknowns) // (n_unknowns // n_functions)), varies=True)
