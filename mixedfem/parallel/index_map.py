"""The index map of distributed unknowns. A shared unknown is owned by the lowest rank that holds it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.parallel.mpi import MpiCommunicator
from mixedfem.runtime.communicator import IndexMap

_NONE = np.empty(0, dtype=int)


class DistributedIndexMap(IndexMap):
    """The map of this rank's `size` unknowns.

    The `ghosts` belong to the ranks `owners`, which have them at `places`.
    """

    def __init__(
        self,
        comm: MpiCommunicator,
        size: int,
        ghosts: Array = _NONE,
        owners: Array = _NONE,
        places: Array = _NONE,
    ) -> None:
        super().__init__(size)
        self.comm = comm
        self.ghosts = ghosts
        self.owners = owners
        self.places = places
        self.n_owned = size - len(ghosts)
        counts = comm.allgather(self.n_owned)
        self.first = sum(counts[: comm.rank])
        self.total = sum(counts)

    @cached_property
    def owned(self) -> Array | slice:
        """An index of the unknowns that this rank owns."""
        if not len(self.ghosts):
            return slice(None)
        mask = np.ones(self.size, dtype=bool)
        mask[self.ghosts] = False
        return mask

    def scatter_reverse(self, partial: Array) -> Array:
        return self._from_owners(partial, "SUM")

    def scatter_forward(self, owned: Array) -> Array:
        if not len(self.ghosts):
            return self._from_owners(owned)
        whole = np.empty(self.size, dtype=owned.dtype)
        whole[self.owned] = owned
        return self._from_owners(whole)

    def claimed(self, mask: Array) -> Array:
        rank = self.comm.rank
        return np.asarray(self._from_owners(np.where(mask, rank, -1), "MAX") == rank)

    def norm(self, whole: Array) -> float:
        return math.hypot(*self.comm.allgather(super().norm(whole[self.owned])))

    def largest(self, whole: Array) -> float:
        return float(np.max(self.comm.allgather(super().largest(whole))))

    def only(self, kept: Array) -> DistributedIndexMap:
        place = np.full(self.size, -1)
        place[kept] = np.arange(len(kept))
        here = place[self.ghosts]
        there = self._from_owners(place)[self.ghosts]
        stays = here >= 0
        return DistributedIndexMap(self.comm, len(kept), here[stays], self.owners[stays], there[stays])

    def repeated(self, n: int) -> DistributedIndexMap:
        ghosts = (n * self.ghosts[:, None] + np.arange(n)).ravel()
        places = (n * self.places[:, None] + np.arange(n)).ravel()
        return DistributedIndexMap(self.comm, n * self.size, ghosts, np.repeat(self.owners, n), places)

    def followed_by(self, other: IndexMap) -> DistributedIndexMap:
        assert isinstance(other, DistributedIndexMap)
        sizes = np.array(self.comm.allgather(self.size))
        ghosts = np.concatenate([self.ghosts, self.size + other.ghosts])
        owners = np.concatenate([self.owners, other.owners])
        places = np.concatenate([self.places, sizes[other.owners] + other.places])
        return DistributedIndexMap(self.comm, self.size + other.size, ghosts, owners, places)

    def unshared(self, size: int) -> DistributedIndexMap:
        return DistributedIndexMap(self.comm, size)

    def _from_owners(self, values: Array, combined_by: str | None = None) -> Array:
        if self.comm.size == 1:
            return values
        from mpi4py import MPI

        with self.comm.in_petsc():
            unit = MPI.Datatype.fromcode(values.dtype.char)
            for column in np.ndindex(values.shape[1:]):
                roots = np.ascontiguousarray(values[:, *column])
                leaves = roots[self.ghosts]
                if combined_by:
                    self._forest.reduceBegin(unit, leaves, roots, getattr(MPI, combined_by))
                    self._forest.reduceEnd(unit, leaves, roots, getattr(MPI, combined_by))
                self._forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
                self._forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)
                roots[self.ghosts] = leaves
                values[:, *column] = roots
        return values

    @cached_property
    def _forest(self) -> Any:
        """PETSc's star forest, which carries the messages between ghosts and their owners."""
        from petsc4py import PETSc

        forest = PETSc.SF().create()
        forest.setGraph(self.size, None, np.column_stack([self.owners, self.places]).astype(PETSc.IntType).ravel())
        return forest
