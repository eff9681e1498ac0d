"""The communicator and the index map in their serial form, where there is nothing to send.

`mixedfem.parallel` has the distributed form of each class. All ranks make the same calls in the same order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg

from mixedfem.numerics.tensors import Array

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])


class IndexMap:
    """The ownership of a rank's `size` unknowns. A shared unknown is held by several ranks, and owned by one.

    A vector is *whole* if every holder has its full value, as for a temperature. It is *partial* if the value is the
    sum of what they have, as for an integral over cells.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.n_owned = size
        self.total = size
        """The number of unknowns on all ranks together."""

    def scatter_reverse(self, partial: Array) -> Array:
        """Make a partial vector whole, in place: ghosts are added to their owners, and receive the sum."""
        return partial

    def scatter_forward(self, owned: Array) -> Array:
        """Return the whole vector, given its owned entries."""
        return owned

    def claimed(self, mask: Array) -> Array:
        """Return a mask that is true on exactly one of the ranks on which it was true at an unknown."""
        return mask

    def norm(self, whole: Array) -> float:
        """Return the Euclidean norm of a whole vector, without overflow on the way."""
        return float(scipy.linalg.norm(whole, check_finite=False))

    def largest(self, whole: Array) -> float:
        """Return the largest magnitude in a whole vector."""
        return float(np.abs([whole.min(initial=0), whole.max(initial=0)]).max())

    def only(self, kept: Array) -> IndexMap:
        """Return the map of some of the unknowns, on which the ranks must agree."""
        return IndexMap(len(kept))

    def repeated(self, n: int) -> IndexMap:
        """Return the map with n components in place of each unknown."""
        return IndexMap(n * self.size)

    def followed_by(self, other: IndexMap) -> IndexMap:
        """Return the map of these unknowns followed, on each rank, by those of another map."""
        return IndexMap(self.size + other.size)

    def unshared(self, size: int) -> IndexMap:
        """Return a map of so many unknowns that no other rank has."""
        return IndexMap(size)


class Communicator:
    """The ranks that work on one problem, and the reductions over them."""

    rank = 0
    size = 1
    uses_petsc = False

    def allgather(self, item: Item) -> list[Item]:
        """Return the list of what every rank passes."""
        return [item]

    def sum(self, value: Any) -> Any:
        """Sum a number or an array over the ranks."""
        first, *others = self.allgather(value)
        return sum(others, first)

    def total(self, arrays: Iterable[Array]) -> float:
        """Sum all entries of some arrays over the ranks. The result is complex during a complex step."""
        result: float = self.sum(np.sum([array.sum() for array in arrays]).item())
        return result

    def any(self, is_true: Any) -> bool:
        """Return whether a condition holds on any rank."""
        return any(self.allgather(bool(is_true)))

    def min_max(self, values: Array) -> tuple[float, float]:
        """Return the least and the greatest value on all ranks, or (inf, −inf) if there are no values."""
        local = (values.min(initial=np.inf), values.max(initial=-np.inf))
        least, greatest = np.transpose(self.allgather(local))
        return least.min().item(), greatest.max().item()

    def max(self, candidates: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
        """Return the greatest of the tuples that all ranks offer."""
        return max(candidate for offered in self.allgather(list(candidates)) for candidate in offered)

    def concatenate(self, rows: Array) -> Array:
        """Concatenate the arrays of all ranks, in the order of the ranks."""
        return np.concatenate(self.allgather(rows))

    @contextmanager
    def synchronised(self, *task: object) -> Iterator[None]:
        """Run a block in which an error on any rank is raised on all.

        Ranks that come with different tasks are refused.
        """
        yield

    def on_root(self, work: Callable[[], Item]) -> Item:
        """Run some work, such as writing a file, on the first rank, and return its result on all."""
        return work()

    def index_map(self, dofmap: Any) -> IndexMap:
        return IndexMap(dofmap.size)

    def iteration(self, system: Any) -> Callable[[Array, float], tuple[Array, int]]:
        """Return the iterative solver of a linear system."""
        return cast(Callable[[Array, float], tuple[Array, int]], system.iterate)

    def whole_fields(self, fields: Any) -> Any:
        """Return fields on the whole mesh, on every rank."""
        return fields


SERIAL = Communicator()


def collective(method: Method) -> Method:
    """Guard a call that all ranks make together. Its first argument, or its `self`, must have a `mesh`."""

    @wraps(method)
    def guarded(owner: Any, *arguments: Any, **options: Any) -> Any:
        with owner.mesh.comm.synchronised(method.__qualname__, *arguments, *options.values()):
            return method(owner, *arguments, **options)

    return cast(Method, guarded)
