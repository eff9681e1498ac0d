"""Unknowns that are spread over ranks.

A rank holds every unknown of its own cells, so those on a cut are held by several; the lowest of these *owns* it.
A vector is *whole* if they all hold its full value, as for a temperature. It is *partial* if the value is the sum
of what they hold, as for an integral over cells.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from mixedfem.parallel.team import Team
from mixedfem.tensors import Array

_NONE = np.empty(0, dtype=int)


class Layout:
    """Of this rank's `size` unknowns, the `ghosts` belong to the ranks `owners`, which have them at `places`."""

    def __init__(
        self, team: Team, size: int, ghosts: Array = _NONE, owners: Array = _NONE, places: Array = _NONE
    ) -> None:
        self.team, self.size, self.ghosts, self._owners, self._places = team, size, ghosts, owners, places
        self.n_owned = size - len(ghosts)
        counts = team.gather(self.n_owned)
        self.first, self.total = sum(counts[: team.rank]), sum(counts)

    @cached_property
    def owned(self) -> Array | slice:
        """An index."""
        if not len(self.ghosts):
            return slice(None)
        mask = np.ones(self.size, dtype=bool)
        mask[self.ghosts] = False
        return mask

    def summed(self, partial: Array) -> Array:
        """The whole vector, or columns of them; in place."""
        return self._from_owners(partial, "SUM")

    def spread(self, owned: Array) -> Array:
        """The whole vector, from its owned entries."""
        whole = np.empty(self.size, dtype=owned.dtype)
        whole[self.owned] = owned
        return self._from_owners(whole)

    def speaks_for(self, known: Array) -> Array:
        """Of the ranks for which a mask is true at an unknown, it stays true for one."""
        return np.asarray(self._from_owners(np.where(known, self.team.rank, -1), "MAX") == self.team.rank)

    def norm(self, whole: Array) -> float:
        """SciPy's does not overflow on the way."""
        return math.hypot(*self.team.gather(float(scipy.linalg.norm(whole[self.owned], check_finite=False))))

    def largest(self, whole: Array) -> float:
        """In magnitude."""
        return float(np.abs([0, *self.team.extremes(np.append(whole.min(initial=0), whole.max(initial=0)))]).max())

    def only(self, kept: Array) -> "Layout":
        """Of these unknowns alone, on which the ranks must agree."""
        place = np.full(self.size, -1)
        place[kept] = np.arange(len(kept))
        stays = place[self.ghosts] >= 0
        there = self._from_owners(place.copy())[self.ghosts]
        return Layout(self.team, len(kept), place[self.ghosts][stays], self._owners[stays], there[stays])

    def repeated(self, n: int) -> "Layout":
        """With n components in place of each unknown."""
        ghosts, places = ((n * index[:, None] + np.arange(n)).ravel() for index in (self.ghosts, self._places))
        return Layout(self.team, n * self.size, ghosts, np.repeat(self._owners, n), places)

    @staticmethod
    def joined(parts: Sequence["Layout"]) -> "Layout":
        """On each rank, one after another."""
        team = parts[0].team
        starts = np.cumsum(team.gather([0, *(part.size for part in parts)]), axis=1)
        pieces = [
            (part.ghosts + starts[team.rank, i], part._owners, part._places + starts[part._owners, i])
            for i, part in enumerate(parts)
        ]
        return Layout(team, int(starts[team.rank, -1]), *map(np.concatenate, zip(*pieces, strict=True)))

    def _from_owners(self, values: Array, combined_by: str | None = None) -> Array:
        if self.team.size == 1:
            return values
        from mpi4py import MPI

        with self.team.in_step():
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
        """PETSc's plan for the messages between ghosts and their owners."""
        from petsc4py import PETSc

        forest = PETSc.SF().create()
        forest.setGraph(self.size, None, np.column_stack([self._owners, self._places]).astype(PETSc.IntType).ravel())
        return forest
