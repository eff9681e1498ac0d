"""The ranks that work on one problem. All of them make the same calls in the same order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mixedfem.tensors import Array, inexact

Item = TypeVar("Item")


class Team:
    """This one is a process on its own."""

    rank, size, on_petsc = 0, 1, False

    def gather(self, own: Item) -> list[Item]:
        """What every rank has, for every rank."""
        return [own]

    def exchange(self, parcels: Sequence[Item]) -> list[Item]:
        """From one parcel for each rank, to one from each."""
        return list(parcels)

    @contextmanager
    def together(self, *task: object) -> Iterator[None]:
        """An error on any rank is raised on all. Ranks that come with different tasks are refused."""
        yield

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """For calls of PETSc, in which a rank cannot hear of another's error."""
        yield

    def sum(self, own: Any) -> Any:
        first, *others = self.gather(own)
        return sum(others, first)

    def any(self, own: object) -> bool:
        return any(self.gather(bool(own)))

    def extremes(self, own: Array) -> tuple[float, float]:
        """The least and the greatest. NumPy orders complex numbers by their real parts, so a complex step passes."""
        own = inexact(own)
        lows, highs = np.transpose(self.gather((own.min(initial=np.inf), own.max(initial=-np.inf))))
        return lows.min().item(), highs.max().item()

    def once(self, work: Callable[[], Item]) -> Item:
        """The first rank does the work, such as writing a file, and all get its result."""
        with self.together("the first rank's work"):
            result: Any = None if self.rank else work()
            return self.gather(result)[0]  # type: ignore[no-any-return]


ALONE = Team()
