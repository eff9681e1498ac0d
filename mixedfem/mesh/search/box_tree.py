"""A bounding volume hierarchy, to find the boxes that hold a point or overlap a box. SciPy's trees hold only points."""

import numpy as np

from mixedfem.numerics.tensors import Array

_SPREADING = (
    (32, 0x1F00000000FFFF),
    (16, 0x1F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)
"""Shifts and masks that put two zeros between the bits of a number."""


def space_filling_order(points: Array) -> Array:
    """Return the order of points along Morton's curve, in which neighbours are close in space."""
    offsets = points.T.copy()
    offsets -= offsets.min(axis=1, keepdims=True)
    grid = (offsets * ((2**20 - 1) / (offsets.max() or 1))).astype(np.int64)
    for shift, mask in _SPREADING:
        grid = (grid | grid << shift) & mask
    codes = grid[0] | grid[1] << 1 | grid[2] << 2
    return np.argsort(codes)


class BoxTree:
    """A binary tree of axis-aligned boxes. Unlike a tree of centres, it is not misled by thin or graded cells."""

    def __init__(self, low: Array, high: Array) -> None:
        self._order = space_filling_order(low + high)
        self._levels = [(low[self._order], high[self._order])]
        while len(self._levels[0][0]) > 1:
            low, high = self._levels[0]
            pairs = np.arange(0, len(low), 2)
            self._levels.insert(0, (np.minimum.reduceat(low, pairs), np.maximum.reduceat(high, pairs)))

    def overlapping(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the pairs of a given box and a box of the tree that overlap. A point is a box with `low` = `high`."""
        given = np.arange(len(low))
        box = np.zeros(len(low), dtype=int)
        for depth, (lows, highs) in enumerate(self._levels):
            if depth:
                children = np.concatenate([2 * box, 2 * box + 1])
                exists = children < len(lows)
                given = np.tile(given, 2)[exists]
                box = children[exists]
            starts_before = lows.take(box, axis=0) <= high.take(given, axis=0)
            ends_after = highs.take(box, axis=0) >= low.take(given, axis=0)
            overlap = (starts_before & ends_after).all(axis=1)
            given = given[overlap]
            box = box[overlap]
        return given, self._order[box]
