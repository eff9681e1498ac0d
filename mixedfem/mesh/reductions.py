"""Results over a whole mesh, from what a caller has found on the cells that it was given."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from mixedfem.ranks import SERIAL
from mixedfem.tensors import Array


class Reductions(ABC):
    communicator = SERIAL
    """The ranks that each have a part of the whole mesh, if this is such a part."""

    @property
    @abstractmethod
    def cell_numbers(self) -> Array: ...

    def summed(self, own: Any) -> Any:
        """A number or an array."""
        first, *others = self.communicator.allgather(own)
        return sum(others, first)

    def total(self, pieces: Iterable[Array]) -> float:
        """The sum of all their entries: a float, unless a complex step is passing through."""
        result: float = self.summed(np.sum([piece.sum() for piece in pieces]).item())
        return result

    def anywhere(self, is_true: Any) -> bool:
        return any(self.communicator.allgather(bool(is_true)))

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and the greatest; (inf, −inf) if there are none."""
        own = (values.min(initial=np.inf), values.max(initial=-np.inf))
        least, greatest = np.transpose(self.communicator.allgather(own))
        return least.min().item(), greatest.max().item()

    def collected(self, rows: Array) -> Array:
        return np.concatenate(self.communicator.allgather(rows))

    def greatest(self, candidates: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
        return max(candidate for own in self.communicator.allgather(list(candidates)) for candidate in own)

    def for_all_cells(self, own: Array) -> Array:
        """From a row for each of these cells, one for each cell of the whole mesh, in its order."""
        return np.asarray(self.collected(own)[np.argsort(self.collected(self.cell_numbers))])
