"""A search for narrow peaks of a load, at the coordinates that its expression or function is written with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import POSITION, Value

_MAX_POINTS = 200_000
"""The most combinations of coordinates that are tried, which bounds the time of the search."""
_MAX_PEAKS = 100
"""The most points whose cells are looked for."""
_SURFACE = 1e-9
"""A point within this fraction of the width of a box from its surface is on that surface."""
_STANDS_OUT = 2
"""A peak is hidden if it is this many times the values that the quadrature has met."""


class Samples(NamedTuple):
    """A value at its landmarks, and the cells or faces that may hold those points."""

    points: Array
    """The (axes, points) coordinates along the axes that the value depends on."""
    values: Array
    """The (components, points) values."""
    boxes: Array
    """The (2, axes, cells) corners of the bounding boxes."""

    @property
    def inner_boxes(self) -> Array:
        """The boxes without their surfaces."""
        return np.asarray(self.boxes + _SURFACE * (self.boxes[::-1] - self.boxes))

    def holding(self, chosen: Array, *, strictly: bool = False) -> Array:
        """Return a (points, cells) mask of the boxes that hold some of the points."""
        points = self.points[:, chosen, None]
        low, high = self.inner_boxes if strictly else self.boxes
        return np.asarray(((low[:, None] <= points) & (points <= high[:, None])).all(axis=0))


def hidden_peaks(value: Value, chunks: Sequence[CellValues], seen: float, least_seen: float = 0.0) -> Array:
    """Return a mask of the cells or faces of the chunks that may hold a peak that stands out from the `seen` size.

    A dip that stands out from the `least_seen` size counts too.
    """
    samples = at_landmarks(value, chunks)
    sizes = np.abs(samples.values).max(axis=0)
    stands_out = (sizes > _STANDS_OUT * seen) | (_STANDS_OUT * sizes < least_seen)
    return np.asarray(samples.holding(np.flatnonzero(stands_out)[:_MAX_PEAKS]).any(axis=0))


def at_landmarks(value: Value, chunks: Sequence[CellValues]) -> Samples:
    """Evaluate a value at the coordinates that it is written with, and between them."""
    boxes = np.concatenate([np.empty((2, 3, 0)), *map(_bounding_boxes, chunks)], axis=2)
    axes = [axis for axis, name in enumerate("xyz") if name in value.depends]
    none = Samples(np.empty((len(axes), 0)), np.empty((1, 0)), boxes[:, axes])
    if not boxes.size or not value.depends <= POSITION:
        return none
    marks = value.landmarks
    with np.errstate(all="ignore"):
        units = marks[(marks > 0) & (np.log10(marks) % 1 == 0) & (np.abs(np.log10(marks)) % 3 == 0)]
    marks = np.outer(marks, [1, *units, *1 / units]).ravel()  # the expression may convert to mm or µm
    lines = [
        _candidates(
            np.append(marks, value.rows(name)) if axis in axes else np.empty(0),
            boxes[0, axis].min(),
            boxes[1, axis].max(),
        )
        for axis, name in enumerate("xyz")
    ]
    if np.prod([float(len(line)) for line in lines]) > _MAX_POINTS:
        return none
    points = np.reshape(np.meshgrid(*lines), (3, -1))
    try:
        return Samples(points[axes], value.components(points).real.reshape(-1, points.shape[1]), none.boxes)
    except InputError:  # the value need not be defined outside the body
        return none


def _candidates(landmarks: Array, low: float, high: float) -> Array:
    """Return the landmarks in a range, and the points halfway between them: a spot has a centre or two edges."""
    marks = np.unique([low, *landmarks[(low < landmarks) & (landmarks < high)], high])
    return np.concatenate([marks[1:-1], (marks[:-1] + marks[1:]) / 2]) if low < high else marks


def _bounding_boxes(chunk: CellValues) -> Array:
    side = chunk.quadrature.side
    nodes = chunk.nodes.real if side is None else chunk.nodes.real[:, :, chunk.block.basis.on_face(side)]
    return np.array([nodes.min(axis=2), nodes.max(axis=2)])
