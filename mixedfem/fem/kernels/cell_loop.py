"""The threaded loop that multiplies a vector by the matrices of all cells."""

import os
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.fem.kernels.factored import Factored, Kernel, added_where_alike
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import MAX_THREADS, in_parallel, split

_WORTH_A_SHARE = 12
"""A thread needs at least this many batches to be worth waking."""

_Share = list[Array]
"""The batches that one thread takes, for each of the matrices."""
_Rounds = list[list[_Share]]

_recent: WeakKeyDictionary[DofMap, deque[tuple[list[Array], _Rounds]]] = WeakKeyDictionary()
"""The rounds of the latest test functions, which many matrices have in common."""


class CellLoop:
    """A loop that runs in rounds, within which no two threads add to the same test function.

    The shares depend on the machine, and not on the number of threads, so that number changes no bit of a product.
    """

    def __init__(self, matrices: Sequence[Factored], test: DofMap) -> None:
        self._matrices = matrices
        self._test = test
        self._prepared: dict[np.dtype[Any], tuple[list[Kernel], _Rounds]] = {}

    def add_product(self, x: Array, onto: Array) -> Array:
        """Add the product with x to a vector, in place and in the precision of that vector."""
        if not (x[0] or x.any()):  # as at the start of a solve, or of a time step
            return onto
        if onto.dtype not in self._prepared:
            self._prepared[onto.dtype] = self._prepare(onto.dtype)
        kernels, rounds = self._prepared[onto.dtype]
        x = np.ascontiguousarray(x, onto.dtype)

        def run(share: _Share) -> None:
            for kernel, batches in zip(kernels, share, strict=True):
                if len(batches):
                    kernel(x, onto, batches)

        for shares in rounds:
            in_parallel(run, shares)
        return onto

    def _prepare(self, dtype: np.dtype[Any]) -> tuple[list[Kernel], _Rounds]:
        """Return a kernel for each kind of cell, and the rounds with a share for each thread."""
        matrices = self._matrices = added_where_alike(self._matrices)
        rounds = _known_rounds([cells.test for cells in matrices], self._test) if matrices else []
        by_thread = [[_joined(shares[of_thread]) for of_thread in split(len(shares))] for shares in rounds]
        return [cells.kernel(dtype) for cells in matrices], by_thread


def _joined(shares: Sequence[_Share]) -> _Share:
    return [np.concatenate(batches) for batches in zip(*shares, strict=True)]


def _known_rounds(functions: list[Array], test: DofMap) -> _Rounds:
    recent = _recent.setdefault(test, deque(maxlen=4))
    for others, rounds in recent:
        if len(others) == len(functions) and all(map(np.array_equal, others, functions)):
            return rounds
    recent.append((functions, list(_rounds(functions, test.places))))
    return recent[-1][1]


def _rounds(functions: Sequence[Array], places: Array) -> Iterator[list[_Share]]:
    """Colour the batches of all matrices into rounds, in which each share is a contiguous stretch of the mesh.

    A batch that touches an earlier share waits for a later round.
    """
    n_shares = min(os.cpu_count() or 1, MAX_THREADS)
    starts = np.cumsum([0, *map(len, functions)])

    def by_matrix(batches: Array) -> _Share:
        return [batches[(batches >= start) & (batches < end)] - start for start, end in pairwise(starts)]

    waiting = np.argsort(np.concatenate([places[numbers[:, 0, 0]] for numbers in functions]), kind="stable")
    while len(waiting):
        first, *others = np.array_split(waiting, n_shares if len(waiting) > n_shares * _WORTH_A_SHARE else 1)
        shares = [first]
        is_taken = np.zeros(len(places), dtype=bool)
        clashes = np.zeros(starts[-1], dtype=bool)
        for offered in others:
            for numbers, batches in zip(functions, by_matrix(shares[-1]), strict=True):
                is_taken[numbers[batches].astype(np.intp)] = True
            for numbers, start, batches in zip(functions, starts, by_matrix(offered), strict=False):
                clashes[start + batches] = is_taken.take(numbers[batches]).any(axis=(1, 2))
            shares.append(offered[~clashes[offered]])
        even = max(1, len(first) // 2, min(map(len, shares)))  # so that no thread is left to work alone
        shares = [share[-even:] for share in shares]
        yield [by_matrix(np.sort(share)) for share in shares]
        waiting = waiting[~np.isin(waiting, np.concatenate(shares))]
