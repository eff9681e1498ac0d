"""A product with the matrices of all cells, shared out between threads."""

from collections.abc import Sequence
from itertools import chain, compress, pairwise
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from mixedfem.fem.factored import Factored, Kernel
from mixedfem.fem.space import Space
from mixedfem.machine import in_parallel, split, stretches
from mixedfem.tensors import Array

_spare_zeros: WeakKeyDictionary[Space, dict[np.dtype[Any], list[Array]]] = WeakKeyDictionary()
"""Vectors that threads have used and cleared again, shared by all products into one space."""


class Piece(Protocol):
    """Some cells."""

    @property
    def reached(self) -> Array:
        """The functions that they add to."""

    def kernel(self, dtype: np.dtype[Any]) -> Kernel: ...


class _Task(NamedTuple):
    kernel: Kernel
    clashes: bool


class CellLoop:
    """Threads add straight to a product, but for pieces that touch an earlier thread's: those go by way of zeros.

    Each thread has some of the `chunks`, and a part of each of the `factored` matrices.
    """

    def __init__(
        self, space: Space, chunks: Sequence[Piece], factored: Sequence[Factored], dtype: np.dtype[Any]
    ) -> None:
        by_thread = {thread: list(chunks[own]) for thread, own in enumerate(split(len(chunks)))}
        for matrices in factored:
            for thread, batches in enumerate(split(len(matrices.test))):
                by_thread.setdefault(thread, []).append(matrices.in_batches(batches))
        shares = list(by_thread.values())

        clashes = [[False] * len(shares[0])]
        taken = np.zeros(space.size, dtype=bool)
        for earlier, share in pairwise(shares):
            for piece in earlier:
                taken[piece.reached] = True
            clashes.append([bool(taken[piece.reached].any()) for piece in share])
        seam = np.zeros(space.size, dtype=bool)
        for piece in compress(chain(*shares), chain(*clashes)):
            seam[piece.reached] = True
        seam = np.repeat(seam, space.components)

        def tasks(i: int) -> list[_Task]:
            return [_Task(piece.kernel(dtype), own) for piece, own in zip(shares[i], clashes[i], strict=True)]

        self._tasks = [tasks(i) for i in range(len(shares))]
        self._seams: Sequence[Array | slice] = [np.flatnonzero(seam)] if seam.mean() < 0.1 else stretches(len(seam))
        self._spare = _spare_zeros.setdefault(space, {}).setdefault(dtype, [])

    def add_product(self, x: Array, y: Array) -> None:
        zeros = [self._spare.pop() if self._spare else np.zeros(len(y), y.dtype) for _ in self._tasks[1:]]

        def run(work: tuple[list[_Task], Array]) -> None:
            tasks, own_vector = work
            for kernel, clashes in tasks:
                kernel(x, own_vector if clashes else y)

        def collect(seam: Array | slice) -> None:
            for other in zeros:
                y[seam] += other[seam]
                other[seam] = 0

        in_parallel(run, list(zip(self._tasks, [y, *zeros], strict=True)))
        in_parallel(collect, self._seams)
        self._spare += zeros
