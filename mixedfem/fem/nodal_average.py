"""The nodal average of the values that neighbouring cells give to each function.

The departures from one of a function's values are averaged, so that the result is exact when all of them agree.
"""

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.numerics.tensors import Array


class NodalAverage:
    """Accumulates values a chunk at a time, and stores none of them."""

    def __init__(self, dofmap: DofMap) -> None:
        self._dofmap = dofmap
        self._counts = np.zeros(dofmap.size, dtype=np.int64)
        self._first = np.zeros(dofmap.size)
        self._departures = np.zeros(dofmap.size)

    def add(self, functions: Array, values: Array) -> None:
        """Add (components…, functions) values. A function may appear many times."""
        self._make_room_for(values)
        functions = functions.astype(np.intp)
        new = np.flatnonzero(self._counts.take(functions) == 0)
        np.add.at(self._counts, functions, 1)
        is_repeated = self._counts.take(functions).max(initial=0) > 1
        for component in np.ndindex(values.shape[:-1]):
            first = self._first[component]
            first.put(functions.take(new), values[component].take(new))
            if is_repeated:
                np.add.at(self._departures[component], functions, values[component] - first.take(functions))

    def _make_room_for(self, values: Array) -> None:
        if values.ndim != self._first.ndim:
            self._first, self._departures = np.zeros((2, *values.shape[:-1], self._dofmap.size))
        dtype = np.result_type(self._first, values)
        self._first = self._first.astype(dtype, copy=False)
        self._departures = self._departures.astype(dtype, copy=False)

    def found(self) -> tuple[Array, Array]:
        """Return a mask of the functions that have a value on any rank, and the (functions, components…) averages."""
        index_map = self._dofmap.index_map
        counts = index_map.scatter_reverse(self._counts.copy())
        is_shared = self._dofmap.mesh.comm.any((counts != self._counts).any())
        is_claimed = index_map.claimed(self._counts > 0)
        means = np.empty((len(counts), *self._first.shape[:-1]), self._first.dtype)
        for component in np.ndindex(means.shape[1:]):
            first = self._first[component]
            departures = self._departures[component]
            if is_shared:
                agreed = index_map.scatter_reverse(np.where(is_claimed, first, 0))
                departures = index_map.scatter_reverse(departures + self._counts * (first - agreed))
                first = agreed
            means[(slice(None), *component)] = first + departures / np.maximum(counts, 1)
        return counts > 0, means
