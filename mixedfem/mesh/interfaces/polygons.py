"""The intersection of many convex polygons at once.

Only real parts decide anything, so a complex step passes through.
"""

import numpy as np

from mixedfem.numerics.tensors import Array

_ON_THE_LINE = 1e-11
"""A corner whose triangle with a line has less than this fraction of a polygon's area is on that line."""


def cross(one: Array, other: Array) -> Array:
    return np.asarray(one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0])


def areas(quadrilaterals: Array) -> Array:
    return cross(quadrilaterals[:, 2] - quadrilaterals[:, 0], quadrilaterals[:, 3] - quadrilaterals[:, 1]) / 2


def intersections(subjects: Array, windows: Array) -> tuple[Array, Array]:
    """Clip each subject by its window, and return quadrilaterals: the pair that each belongs to, and its corners.

    All are (n, 4, 2) and anticlockwise, and a triangle repeats a corner. The method is Sutherland and Hodgman's.
    """
    pairs = np.arange(len(subjects))
    corners = subjects
    counts = np.where((subjects[:, 3] == subjects[:, 0]).all(axis=1), 3, 4)
    sizes = np.minimum(areas(subjects).real, areas(windows).real)
    for edge in range(4):
        start = windows[pairs, edge, None]
        along = windows[pairs, (edge + 1) % 4, None] - start
        heights = cross(along, corners - start)
        corners, counts = _clipped(corners, counts, heights, _ON_THE_LINE * sizes[pairs, None])
        is_left = counts > 2
        pairs = pairs[is_left]
        corners = corners[is_left]
        counts = counts[is_left]
    owners, pieces = _fans(corners, counts)
    has_area = areas(pieces).real > _ON_THE_LINE * sizes[pairs[owners]]
    return pairs[owners[has_area]], pieces[has_area]


def _clipped(corners: Array, counts: Array, heights: Array, rounding: Array) -> tuple[Array, Array]:
    """Cut away what is below a line, given the height of each corner above it."""
    n, width = heights.shape
    rows = np.arange(n)[:, None]
    exists = np.arange(width) < counts[:, None]
    following = (np.arange(width) + 1) % counts[:, None]
    signs = np.where(np.abs(heights.real) <= rounding, 0, np.sign(heights.real))
    crosses = exists & (signs * signs[rows, following] < 0)
    fractions = heights / np.where(crosses, heights - heights[rows, following], 1)
    crossings = corners + fractions[..., None] * (corners[rows, following] - corners)

    candidates = np.stack([corners, crossings], axis=2).reshape(n, 2 * width, 2)
    is_kept = np.stack([exists & (signs >= 0), crosses], axis=2).reshape(n, 2 * width)
    places = np.cumsum(is_kept, axis=1) - 1
    counts = places[:, -1] + 1
    clipped = np.zeros((n, counts.max(initial=1), 2), dtype=candidates.dtype)
    clipped[np.nonzero(is_kept)[0], places[is_kept]] = candidates[is_kept]
    return clipped, counts


def _fans(corners: Array, counts: Array) -> tuple[Array, Array]:
    owners = [np.empty(0, dtype=int)]
    pieces = [np.empty((0, 4, 2))]
    for first in range(1, corners.shape[1] - 1, 2):
        rows = np.flatnonzero(counts > first + 1)
        columns = np.minimum([0, first, first + 1, first + 2], counts[rows, None] - 1)
        owners.append(rows)
        pieces.append(corners[rows[:, None], columns])
    return np.concatenate(owners), np.concatenate(pieces)
