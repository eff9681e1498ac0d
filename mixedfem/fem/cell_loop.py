"""A product with the matrices of all cells, shared out between threads."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mixedfem.fem.factored import Factored
from mixedfem.fem.space import Space
from mixedfem.machine import in_parallel, split
from mixedfem.tensors import Array

_WORTH_A_THREAD = 12
"""Batches."""

_Share = list[Array]
"""For each of the matrices, the batches that one thread takes."""


class CellLoop:
    """It goes in rounds, within which no two threads add to the same function of the test `space`."""

    def __init__(self, matrices: Sequence[Factored], space: Space, dtype: np.dtype[Any]) -> None:
        self._kernels = [cells.kernel(dtype) for cells in matrices]
        self._rounds = list(_rounds([cells.test for cells in matrices], space.dofmap.places)) if matrices else []

    def add_product(self, x: Array, y: Array) -> None:
        def run(share: _Share) -> None:
            for kernel, batches in zip(self._kernels, share, strict=True):
                if len(batches):
                    kernel(x, y, batches)

        for shares in self._rounds:
            in_parallel(run, shares)


def _rounds(functions: Sequence[Array], places: Array) -> Iterator[list[_Share]]:
    """Each thread has a stretch of the mesh. Batches that touch an earlier thread's wait for a later round.

    Here the batches of all the matrices are numbered in one run.
    """
    starts = np.cumsum([0, *map(len, functions)])

    def by_matrix(batches: Array) -> _Share:
        return [batches[(batches >= start) & (batches < end)] - start for start, end in pairwise(starts)]

    waiting = np.argsort(np.concatenate([places[own[:, 0, 0]] for own in functions]), kind="stable")
    while len(waiting):
        first, *others = (waiting[stretch] for stretch in split(len(waiting), _WORTH_A_THREAD))
        shares = [first]
        is_taken = np.zeros(len(places), dtype=bool)
        clashes = np.zeros(starts[-1], dtype=bool)
        for offered in others:
            for own, batches in zip(functions, by_matrix(shares[-1]), strict=True):
                is_taken[own[batches].astype(np.intp)] = True
            for own, start, batches in zip(functions, starts, by_matrix(offered), strict=False):
                clashes[start + batches] = is_taken.take(own[batches]).any(axis=(1, 2))
            shares.append(offered[~clashes[offered]])
        if others:  # or the first thread would be left to work alone
            shares[0] = first[-max(len(first) // 2, *map(len, shares[1:])) :]
        yield [by_matrix(np.sort(share)) for share in shares]
        waiting = waiting[~np.isin(waiting, np.concatenate(shares))]
