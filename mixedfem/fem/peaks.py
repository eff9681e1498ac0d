"""A search for narrow peaks of a load, at the coordinates that its expression or function is written with."""

from collections.abc import Sequence

import numpy as np

from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import POSITION, Value

_MAX_POINTS = 200_000
"""The most combinations of coordinates that are tried, which bounds the time of the search."""
_STANDS_OUT = 2
"""A peak is hidden if it is this many times the values that the quadrature has met."""


def hidden_peaks(value: Value, chunks: Sequence[CellValues], seen: float, least_seen: float = 0.0) -> Array:
    """Return a mask of the cells or faces of the chunks that may hold a peak that stands out from the `seen` size.

    A dip that stands out from the `least_seen` size counts too.
    """
    boxes = np.concatenate([np.empty((2, 3, 0)), *map(_bounding_boxes, chunks)], axis=2)
    found = np.zeros(boxes.shape[2], dtype=bool)
    if not len(found) or not value.depends <= POSITION:
        return found
    axes = [axis for axis, name in enumerate("xyz") if name in value.depends]
    marks = value.landmarks
    with np.errstate(all="ignore"):
        units = marks[(marks > 0) & (np.log10(marks) % 1 == 0) & (np.abs(np.log10(marks)) % 3 == 0)]
    marks = np.outer(marks, [1, *units, *1 / units]).ravel()  # the expression may convert to mm or µm
    lines = [
        _candidates(marks if axis in axes else np.empty(0), boxes[0, axis].min(), boxes[1, axis].max())
        for axis in range(3)
    ]
    if np.prod([float(len(line)) for line in lines]) > _MAX_POINTS:
        return found
    points = np.reshape(np.meshgrid(*lines), (3, -1))
    try:
        sizes = np.abs(value.components(points).real).reshape(-1, points.shape[1]).max(axis=0)
    except InputError:  # the value need not be defined outside the body
        return found
    stands_out = (sizes > _STANDS_OUT * seen) | (_STANDS_OUT * sizes < least_seen)
    for point in points.T[stands_out][:100, axes, None]:
        found |= ((boxes[0, axes] <= point) & (point <= boxes[1, axes])).all(axis=0)
    return found


def _candidates(landmarks: Array, low: float, high: float) -> Array:
    """Return the landmarks in a range, and the points halfway between them: a spot has a centre or two edges."""
    marks = np.unique([low, *landmarks[(low < landmarks) & (landmarks < high)], high])
    return np.concatenate([marks[1:-1], (marks[:-1] + marks[1:]) / 2]) if low < high else marks


def _bounding_boxes(chunk: CellValues) -> Array:
    side = chunk.quadrature.side
    nodes = chunk.nodes.real if side is None else chunk.nodes.real[:, :, chunk.block.basis.on_face(side)]
    return np.array([nodes.min(axis=2), nodes.max(axis=2)])
