"""How the code meets MPI ranks, in the form that it has on one process, where there is nothing to send.

`mixedfem.parallel` has the other form of each class. All ranks make the same calls in the same order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import scipy.linalg

from mixedfem.numerics.tensors import Array

if TYPE_CHECKING:
    from mixedfem.fem.dofmap import DofMap
    from mixedfem.fem.postprocessing.fields import Fields
    from mixedfem.solvers.linear_system import Iteration, LinearSystem

Item = TypeVar("Item")
Door = TypeVar("Door", bound=Callable[..., Any])


class IndexMap:
    """Which of a rank's `size` unknowns it owns. Those on a cut are held by several ranks, and owned by one.

    A vector is *whole* if every holder has its full value, as for a temperature. It is *partial* if the value is the
    sum of what they have, as for an integral over cells.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.n_owned = size
        self.total = size
        """On all ranks."""

    def scatter_reverse(self, partial: Array) -> Array:
        """The whole vector, or columns of them, in place: ghosts add to their owners, and get the sum back."""
        return partial

    def scatter_forward(self, owned: Array) -> Array:
        """The whole vector, from its owned entries."""
        return owned

    def claimed(self, mask: Array) -> Array:
        """Of the ranks on which a mask is true at an unknown, it stays true on one."""
        return mask

    def norm(self, whole: Array) -> float:
        """SciPy's does not overflow on the way."""
        return float(scipy.linalg.norm(whole, check_finite=False))

    def largest(self, whole: Array) -> float:
        """In magnitude."""
        return float(np.abs([whole.min(initial=0), whole.max(initial=0)]).max())

    def only(self, kept: Array) -> IndexMap:
        """Of these unknowns alone, on which the ranks must agree."""
        return IndexMap(len(kept))

    def repeated(self, n: int) -> IndexMap:
        """With n components in place of each unknown."""
        return IndexMap(n * self.size)

    def followed_by(self, other: IndexMap) -> IndexMap:
        """On each rank, these unknowns and then the others."""
        return IndexMap(self.size + other.size)

    def unshared(self, size: int) -> IndexMap:
        """Of so many unknowns that no other rank has."""
        return IndexMap(size)


class Communicator:
    """The ranks that work on one problem."""

    rank = 0
    size = 1
    uses_petsc = False

    def allgather(self, own: Item) -> list[Item]:
        """What every rank has, for every rank."""
        return [own]

    @contextmanager
    def together(self, *task: object) -> Iterator[None]:
        """An error on any rank is raised on all. Ranks that come with different tasks are refused."""
        yield

    def once(self, work: Callable[[], Item]) -> Item:
        """The first rank does the work, such as writing a file, and all get its result."""
        return work()

    def index_map(self, dofmap: DofMap) -> IndexMap:
        return IndexMap(dofmap.size)

    def iteration(self, system: LinearSystem) -> Iteration:
        """The iterative solver of a linear system."""
        return system.iterate

    def whole_fields(self, fields: Fields) -> Fields:
        """The fields on the whole mesh, for every rank."""
        return fields


SERIAL = Communicator()


def collective(door: Door) -> Door:
    """Guard a call that all ranks make together. Its first argument, or its `self`, must have a `mesh`."""

    @wraps(door)
    def guarded(owner: Any, *arguments: Any, **options: Any) -> Any:
        with owner.mesh.communicator.together(door.__qualname__, *arguments, *options.values()):
            return door(owner, *arguments, **options)

    return cast(Door, guarded)
