"""The large matrices of a mixed method, applied cell by cell without being formed.

Each is given the means to assemble itself from its form too. A small one is, and the tests hold the kernel to that.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem.fem.cell_loop import CellLoop
from mixedfem.fem.factored import Factor, Factored, Kernel, Product, added_where_alike
from mixedfem.fem.space import Quantity, Space
from mixedfem.mesh.geometry import Sample
from mixedfem.reference.basis import Basis
from mixedfem.reference.quadrature import Quadrature
from mixedfem.tensors import Array

FORMED_UP_TO = 30_000
"""Flux unknowns. A smaller matrix is formed in less time than the compiled kernel takes to load."""

_NO_SIGNS = np.empty(0, dtype=np.int8)


class Side(NamedTuple):
    """The test or the trial functions of a chunk of cells."""

    functions: Array
    signs: Array
    tables: Array
    """(1 or 3, functions, points): the values of a vector's functions, or the gradients of a scalar's."""
    weighted: Array
    """Their transposes, times the weights of the points."""
    quadrature: Quadrature

    @classmethod
    def of(cls, space: Space, sample: Sample, tables: Array, mixing: Array | None = None) -> Side:
        """`mixing` turns the quadrature's points into fewer, each of weight 1. A face has its own functions only."""
        functions, signs = space.local(sample)
        if sample.quadrature.side is not None:
            on_face = space.basis(sample.block).on_face(sample.quadrature.side)
            functions = functions.compress(on_face, axis=1)
            signs = None if signs is None else signs[:, on_face]
            tables = tables[:, on_face]
        if mixing is None:
            weighted = tables * sample.quadrature.weights
        else:
            tables = weighted = tables @ mixing
        signs = _NO_SIGNS if signs is None else signs.ravel()
        return cls(
            functions,
            signs,
            np.ascontiguousarray(tables),
            np.ascontiguousarray(weighted.swapaxes(1, 2)),
            sample.quadrature,
        )

    @property
    def signs_by_function(self) -> Array:
        """The signs, as (functions or 0, cells)."""
        return self.signs.reshape(len(self.functions), -1).T


class Chunk(NamedTuple):
    test: Side
    coefficient: Array
    """(1 or 9, cells, points or 1)."""
    trial: Side
    is_transposed: bool = False

    @property
    def is_of_divergences(self) -> bool:
        """With gradients on both sides, the coefficient is the root of the weight, times ∂ξⱼ/∂xᵢ."""
        return len(self.test.tables) == len(self.trial.tables) == 3

    @property
    def is_uniform(self) -> bool:
        """With one coefficient to a cell."""
        return bool(self.coefficient.shape[2] == 1)

    @property
    def reached(self) -> Array:
        return self.test.functions

    def kernel(self, dtype: np.dtype[Any]) -> Kernel:
        """For a coefficient at each point."""
        from mixedfem.fem import kernel

        test, coefficient, trial, is_transposed = self
        gathering = trial.functions, trial.signs, trial.tables.astype(dtype, copy=False)
        weighted = test.weighted.astype(dtype, copy=False)
        if self.is_of_divergences:
            return lambda x, y: kernel.apply_divergences(x, *gathering, coefficient, weighted, y)
        scattering = weighted, test.signs, test.functions
        return lambda x, y: kernel.apply_cells(x, *gathering, coefficient, is_transposed, *scattering, y)

    def product(self) -> Product:
        """The factors of a cell's matrix, if it is uniform."""
        tables = self.trial.tables
        weighted = self.test.weighted
        tensor = np.eye(3, dtype=int) if len(self.coefficient) == 1 else 1 + np.arange(9).reshape(3, 3)
        tensor = tensor.T if self.is_transposed else tensor
        _, n_functions, n_points = tables.shape
        if self.is_of_divergences:
            return [
                Factor.at_each(n_functions, tensor.T),
                Factor(tables.T.reshape(n_points, -1)),
                Factor(weighted.transpose(2, 0, 1).reshape(-1, n_points)),
                Factor.at_each(n_functions, tensor),
            ]
        if self.test is self.trial:
            return [Factor.at_each(n_functions, tensor), Factor(np.kron((tables[0] @ weighted[0]).T, np.eye(3)))]
        return [
            Factor(_to_points(tables)),
            Factor.at_each(n_points, tensor),
            Factor(_to_points(weighted.swapaxes(1, 2)).T),
        ]


def _to_points(tables: Array) -> Array:
    """From the unknowns of a cell to a vector at each point."""
    if len(tables) == 1:
        return np.kron(tables[0].T, np.eye(3))
    return tables.transpose(2, 0, 1).reshape(-1, tables.shape[1])


def _factored(chunks: Iterable[Chunk]) -> Iterator[Factored]:
    """Uniform chunks, of which those that differ in their cells alone are joined."""
    alike: dict[Hashable, list[Chunk]] = {}
    for chunk in chunks:
        sides = [(side.tables.shape, side.tables.tobytes(), len(side.signs) > 0) for side in (chunk.test, chunk.trial)]
        alike.setdefault((*sides, len(chunk.coefficient), chunk.is_transposed), []).append(chunk)

    for group in alike.values():
        first = group[0]
        product = first.product()
        coefficients = [
            np.vstack([own.coefficient[..., 0], own.trial.signs_by_function, own.test.signs_by_function])
            for own in group
        ]
        n = len(first.coefficient)
        if len(first.trial.signs):
            product = [_signs(first.trial, product[0].entries.shape[1]).after(n), *product]
        if len(first.test.signs):
            product = [
                *product,
                _signs(first.test, len(product[-1].entries)).after(n + len(first.trial.signs_by_function)),
            ]
        trial = None if first.test is first.trial else [chunk.trial.functions for chunk in group]
        yield Factored.of([chunk.test.functions for chunk in group], [product], coefficients, trial)


def _signs(side: Side, n_unknowns: int) -> Factor:
    """With a coefficient for each function."""
    n_functions = side.functions.shape[1]
    return Factor(np.diag(1 + np.arange(n_unknowns) // (n_unknowns // n_functions)), varies=True)


class CellwiseMatrix:
    """`chunks` gives what the kernel needs, and `assemble` the same matrix. Neither is called before it is needed."""

    def __init__(
        self,
        test: Space,
        trial: Space,
        chunks: Callable[[], list[Chunk]],
        assemble: Callable[[], csr_array],
        effort: float = 1,
    ) -> None:
        """`effort` is that of forming it, against a mass matrix of its size."""
        self.test = test
        self.trial = trial
        self.shape = test.n_unknowns, trial.n_unknowns
        self._effort = effort
        self._is_small = effort * max(self.shape) <= FORMED_UP_TO
        self._make_chunks = chunks
        self._assemble = assemble
        self._loops: dict[np.dtype[Any], CellLoop] = {}

    @cached_property
    def formed(self) -> csr_array:
        return self._assemble()

    @cached_property
    def chunks(self) -> list[Chunk]:
        return self._make_chunks()

    def transposed(self) -> CellwiseMatrix:
        def chunks() -> list[Chunk]:
            return [Chunk(own.trial, own.coefficient, own.test, not own.is_transposed) for own in self.chunks]

        return CellwiseMatrix(self.trial, self.test, chunks, lambda: self.formed.T)

    def __add__(self, other: CellwiseMatrix) -> CellwiseMatrix:
        """Their chunks take turns, so that the second of each pair finds its unknowns in the cache."""

        def chunks() -> list[Chunk]:
            return list(chain.from_iterable(zip(self.chunks, other.chunks, strict=True)))

        effort = max(self._effort, other._effort)
        return CellwiseMatrix(self.test, self.trial, chunks, lambda: self.formed + other.formed, effort)

    def __matmul__(self, x: Array) -> Array:
        if self._is_small:
            return np.asarray(self.formed @ x)
        dtype = np.result_type(x, *{chunk.coefficient.dtype for chunk in self.chunks})
        return self.add_product(x, np.zeros(self.shape[0], dtype))

    def add_product(self, x: Array, onto: Array) -> Array:
        """In place."""
        if self._is_small:
            onto += self.formed @ x
        elif x[0] or x.any():  # the first entry usually spares the search
            self._loop(onto.dtype).add_product(np.ascontiguousarray(x, onto.dtype), onto)
        return onto

    def _loop(self, dtype: np.dtype[Any]) -> CellLoop:
        if dtype not in self._loops:
            factored = added_where_alike(_factored(chunk for chunk in self.chunks if chunk.is_uniform))
            others = [chunk for chunk in self.chunks if not chunk.is_uniform]
            self._loops[dtype] = CellLoop(self.test, others, factored, dtype)
        return self._loops[dtype]


def _flat(coefficient: Array) -> Array:
    return np.ascontiguousarray(coefficient.reshape(-1, *coefficient.shape[-2:]))


def _mixing(coefficient: Array, space: Space, sample: Sample, *, of_gradients: bool) -> Array | None:
    """With one coefficient to a cell, it takes no more points than the tables of one side have independent rows."""
    if coefficient.shape[-1] > 1:
        return None
    return _fewest_points(space.basis(sample.block), sample.quadrature, of_gradients)


@lru_cache(maxsize=64)
def _fewest_points(basis: Basis, quadrature: Quadrature, of_gradients: bool) -> Array:
    tables = quadrature.gradients(basis) if of_gradients else quadrature.values(basis)
    roots = np.sqrt(quadrature.weights)
    return np.asarray(roots[:, None] * scipy.linalg.orth((tables * roots).reshape(-1, len(roots)).T, rcond=1e-12))


def vector_mass(
    space: Space, samples: Sequence[Sample], coefficient: Quantity, assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ V·c V, for a number or a tensor c."""

    def chunk(sample: Sample) -> Chunk:
        weights = _flat(coefficient(sample) * sample.determinant)
        mixing = _mixing(weights, space, sample, of_gradients=False)
        side = Side.of(space, sample, space.values(sample)[None], mixing)
        return Chunk(side, weights, side)

    return CellwiseMatrix(space, space, lambda: list(map(chunk, samples)), assemble)


def gradient(
    vectors: Space, scalars: Space, samples: Sequence[Sample], assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ V·∇P."""

    def chunk(sample: Sample) -> Chunk:
        mixing = _mixing(sample.cofactor, scalars, sample, of_gradients=True)
        test = Side.of(vectors, sample, vectors.values(sample)[None], mixing)
        trial = Side.of(scalars, sample, scalars.gradients(sample), mixing)
        return Chunk(test, _flat(sample.cofactor), trial)

    return CellwiseMatrix(vectors, scalars, lambda: list(map(chunk, samples)), assemble)


def outflow(
    scalars: Space, vectors: Space, faces: Sequence[Sample], assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∮ P V·n. P has the same table for each component of V, and these are added up."""

    def chunk(sample: Sample) -> Chunk:
        areas = np.eye(3).reshape(3, 3, 1, 1) * (sample.facing * sample.stretch)
        mixing = _mixing(areas, scalars, sample, of_gradients=False)
        test = Side.of(scalars, sample, np.array([scalars.values(sample)] * 3), mixing)
        trial = Side.of(vectors, sample, vectors.values(sample)[None], mixing)
        return Chunk(test, _flat(areas), trial)

    return CellwiseMatrix(scalars, vectors, lambda: list(map(chunk, faces)), assemble)


def divergences(
    space: Space, samples: Sequence[Sample], coefficient: Quantity, assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ c div V div V, for a positive number c."""

    def chunk(sample: Sample) -> Chunk:
        factors = np.sqrt(coefficient(sample) / sample.determinant) * sample.cofactor
        side = Side.of(space, sample, space.gradients(sample), _mixing(factors, space, sample, of_gradients=True))
        return Chunk(side, _flat(factors), side)

    return CellwiseMatrix(space, space, lambda: list(map(chunk, samples)), assemble, effort=4)
