"""The large matrices of a mixed method, applied cell by cell without being formed.

Each is given the means to assemble itself from its form too. A small one is, and the tests hold the kernel to that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import chain, compress, pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem.fem.space import Quantity, Space
from mixedfem.machine import in_parallel, split, stretches
from mixedfem.mesh.geometry import Sample
from mixedfem.reference.basis import Basis
from mixedfem.reference.quadrature import Quadrature
from mixedfem.tensors import Array

FORMED_UP_TO = 30_000
"""Flux unknowns. A smaller matrix is formed in less time than the compiled kernel takes to load."""

Kernel = Callable[[Array, Array], None]
"""(x, y): adds one chunk's part of the product with x to y."""

_NO_SIGNS = np.empty(0, dtype=np.int8)
_spare_zeros: WeakKeyDictionary[Space, list[Array]] = WeakKeyDictionary()
"""Vectors that threads have used and cleared again, shared by all products into one space."""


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
        """`mixing` turns the quadrature's points into fewer, each of weight 1."""
        functions, signs = space.local(sample)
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


class _Plan(NamedTuple):
    """Threads add straight to a product, but for chunks that touch an earlier thread's: those go by way of zeros."""

    shares: list[slice]
    clashes: list[bool]
    seams: Sequence[Array | slice]
    """The entries that clashing chunks reach."""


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
        self._kernels: dict[np.dtype[Any], list[Kernel]] = {}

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
            self._apply(np.ascontiguousarray(x, onto.dtype), onto)
        return onto

    def _apply(self, x: Array, y: Array) -> None:
        if y.dtype not in self._kernels:
            self._kernels[y.dtype] = [_kernel(chunk, y.dtype) for chunk in self.chunks]
        kernels = self._kernels[y.dtype]
        plan = self._plan
        spare = _spare_zeros.setdefault(self.test, [])
        zeros = [
            spare.pop() if spare and spare[-1].dtype == y.dtype else np.zeros(len(y), y.dtype) for _ in plan.shares[1:]
        ]

        def run(work: tuple[slice, Array]) -> None:
            share, own_vector = work
            for kernel, clashes in zip(kernels[share], plan.clashes[share], strict=True):
                kernel(x, own_vector if clashes else y)

        def collect(seam: Array | slice) -> None:
            for other in zeros:
                y[seam] += other[seam]
                other[seam] = 0

        in_parallel(run, list(zip(plan.shares, [y, *zeros], strict=True)))
        in_parallel(collect, plan.seams)
        spare += zeros

    @cached_property
    def _plan(self) -> _Plan:
        reached = [chunk.test.functions for chunk in self.chunks]
        shares = split(len(reached))
        clashes = [False] * shares[0].stop
        taken = np.zeros(self.test.size, dtype=bool)
        for earlier, share in pairwise(shares):
            taken[np.concatenate(reached[earlier], axis=None)] = True
            clashes += [bool(taken[functions].any()) for functions in reached[share]]
        seam = np.zeros(self.test.size, dtype=bool)
        for functions in compress(reached, clashes):
            seam[functions] = True
        seam = np.repeat(seam, self.test.components)
        return _Plan(shares, clashes, [np.flatnonzero(seam)] if seam.mean() < 0.1 else stretches(len(seam)))


def _kernel(chunk: Chunk, dtype: np.dtype[Any]) -> Kernel:
    from mixedfem.fem import kernel

    test = chunk.test
    trial = chunk.trial
    coefficient = chunk.coefficient
    tables = trial.tables.astype(dtype, copy=False)
    weighted = test.weighted.astype(dtype, copy=False)
    is_uniform = coefficient.shape[2] == 1
    if chunk.is_of_divergences:
        apply = kernel.apply_uniform_divergences if is_uniform else kernel.apply_divergences
        return lambda x, y: apply(x, trial.functions, trial.signs, tables, coefficient, weighted, y)
    if is_uniform and test is trial and not chunk.is_transposed:
        mass = tables[0] @ weighted[0]
        return lambda x, y: kernel.apply_uniform_mass(x, trial.functions, trial.signs, mass, coefficient, y)
    gathering = trial.functions, trial.signs, tables
    scattering = weighted, test.signs, test.functions
    return lambda x, y: kernel.apply_cells(x, *gathering, coefficient, chunk.is_transposed, *scattering, y)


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


def divergences(
    space: Space, samples: Sequence[Sample], coefficient: Quantity, assemble: Callable[[], csr_array]
) -> CellwiseMatrix:
    """∫ c div V div V, for a positive number c."""

    def chunk(sample: Sample) -> Chunk:
        factors = np.sqrt(coefficient(sample) / sample.determinant) * sample.cofactor
        side = Side.of(space, sample, space.gradients(sample), _mixing(factors, space, sample, of_gradients=True))
        return Chunk(side, _flat(factors), side)

    return CellwiseMatrix(space, space, lambda: list(map(chunk, samples)), assemble, effort=4)
