"""The large matrices of a mixed method, applied cell by cell without being formed.

Each is given the means to assemble itself from its form too. A small one is, and the tests hold the kernel to that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem.fem.kernels.cell_loop import CellLoop
from mixedfem.fem.kernels.chunk_matrices import Chunk, Group, Side, grouped
from mixedfem.fem.kernels.factored import Collected
from mixedfem.fem.space import Quantity, Space
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.quadrature import Quadrature

FORMED_UP_TO = 30_000
"""Flux unknowns. A smaller matrix is formed in less time than the compiled kernel takes to load."""


class CellwiseMatrix:
    """`groups` gives what the kernel needs, and `assemble` the same matrix. A small one calls neither at once."""

    def __init__(
        self,
        test: Space,
        trial: Space,
        groups: Callable[[], list[Group]],
        assemble: Callable[[], csr_array],
        effort: float = 1,
    ) -> None:
        """`effort` is that of forming it, against a mass matrix of its size."""
        self.test = test
        self.trial = trial
        self.shape = test.n_unknowns, trial.n_unknowns
        self._effort = effort
        self._is_small = effort * max(self.shape) <= FORMED_UP_TO
        self._make_groups = groups
        self._assemble = assemble
        if not self._is_small:
            self.groups = groups()

    @cached_property
    def formed(self) -> csr_array:
        return self._assemble()

    @cached_property
    def groups(self) -> list[Group]:
        return self._make_groups()

    def chunks(self) -> Iterator[Chunk]:
        for group in self.groups:
            yield from group.chunks()

    def transposed(self) -> CellwiseMatrix:
        def groups() -> list[Group]:
            return [Group(first, cells.transposed()) for first, cells in self.groups]

        return CellwiseMatrix(self.trial, self.test, groups, lambda: self.formed.T)

    def __add__(self, other: CellwiseMatrix) -> CellwiseMatrix:
        effort = max(self._effort, other._effort)
        return CellwiseMatrix(
            self.test, self.trial, lambda: self.groups + other.groups, lambda: self.formed + other.formed, effort
        )

    def __matmul__(self, x: Array) -> Array:
        if self._is_small:
            return np.asarray(self.formed @ x)
        dtype = np.result_type(x, *{cells.coefficients.dtype for _, cells in self.groups})
        return self.add_product(x, np.zeros(self.shape[0], dtype))

    def add_product(self, x: Array, onto: Array) -> Array:
        """In place."""
        if not self._is_small:
            return self._loop.add_product(x, onto)
        onto += self.formed @ x
        return onto

    @cached_property
    def _loop(self) -> CellLoop:
        return CellLoop([cells for _, cells in self.groups], self.test.dofmap)


def _over(samples: Sequence[Sample], chunk: Callable[[Sample], Chunk]) -> Callable[[], list[Group]]:
    return lambda: grouped(map(chunk, samples), Collected.room_for(samples))


def _flat(coefficient: Array) -> Array:
    return coefficient.reshape(-1, *coefficient.shape[-2:])


def _last_use_of_cofactor(sample: Sample) -> Array:
    """A curved cell's takes as much memory as the matrix that is made from it."""
    cofactor = sample.cofactor
    if cofactor.shape[-1] > 1:
        sample.forget_cofactor()
    return cofactor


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

    return CellwiseMatrix(space, space, _over(samples, chunk), assemble)


def gradient(
    vectors: Space, scalars: Space, samples: Sequence[Sample], assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ V·∇P."""

    def chunk(sample: Sample) -> Chunk:
        cofactor = _last_use_of_cofactor(sample)
        mixing = _mixing(cofactor, scalars, sample, of_gradients=True)
        test = Side.of(vectors, sample, vectors.values(sample)[None], mixing)
        trial = Side.of(scalars, sample, scalars.gradients(sample), mixing)
        return Chunk(test, _flat(cofactor), trial)

    return CellwiseMatrix(vectors, scalars, _over(samples, chunk), assemble)


def outflow(
    scalars: Space, vectors: Space, faces: Sequence[Sample], assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∮ P V·n."""

    def chunk(sample: Sample) -> Chunk:
        areas = sample.facing * sample.stretch
        mixing = _mixing(areas, scalars, sample, of_gradients=False)
        test = Side.of(scalars, sample, scalars.values(sample)[None], mixing)
        trial = Side.of(vectors, sample, vectors.values(sample)[None], mixing)
        return Chunk(test, _flat(areas), trial)

    return CellwiseMatrix(scalars, vectors, _over(faces, chunk), assemble)


def divergences(
    space: Space, samples: Sequence[Sample], coefficient: Quantity, assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ c div V div V, for a positive number c."""

    def chunk(sample: Sample) -> Chunk:
        factors = np.sqrt(coefficient(sample) / sample.determinant) * _last_use_of_cofactor(sample)
        side = Side.of(space, sample, space.gradients(sample), _mixing(factors, space, sample, of_gradients=True))
        return Chunk(side, _flat(factors), side)

    return CellwiseMatrix(space, space, _over(samples, chunk), assemble, effort=4)
