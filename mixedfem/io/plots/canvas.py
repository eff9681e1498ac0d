"""A rasteriser with a depth buffer, which turns triangles into pixels.

Values are interpolated and only then given a colour, so every colour in a picture is on its colour bar.
"""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.ndimage import minimum_filter

from mixedfem.numerics.tensors import Array

PIXELS = 1000
"""The pixels along the longer side, which is about two for each pixel of a saved figure."""
_TRIANGLES_AT_ONCE = 200_000
"""The triangles that are rasterised together, which bounds the memory."""


class Canvas:
    """The pixels of (triangles, 3, 2) corners within a `window`. A greater depth is nearer to the eye.

    `ratio` is its width over its height. An image has its first row at the bottom.
    """

    def __init__(self, corners: Array, depths: Array, window: Array, ratio: float) -> None:
        self.window = window
        self.size = np.maximum(2, PIXELS * np.array([min(1, ratio), min(1, 1 / ratio)])).astype(int)
        self.pixel = (window[1] - window[0]) / self.size
        self._corners = self.in_pixels(corners)
        self._depths = np.full(self.size.prod(), -np.inf)
        self._owners = np.full(self.size.prod(), -1)
        for first in range(0, len(corners), _TRIANGLES_AT_ONCE):
            owners, pixels = self._covered(self._corners[first : first + _TRIANGLES_AT_ONCE])
            owners += first
            found = self._interpolated(depths, owners, pixels) if depths.any() else np.zeros(len(pixels))
            np.maximum.at(self._depths, pixels, found)
            is_in_front = found == self._depths[pixels]
            self._owners[pixels[is_in_front]] = owners[is_in_front]
        self._close_cracks()
        self.owners = self._owners.reshape(self.size[::-1])
        """The triangle that each pixel shows, or −1."""

    def in_pixels(self, points: Array) -> Array:
        """Convert points to pixel coordinates, in which the centre of the first pixel is at 0."""
        return np.asarray((points - self.window[0]) / self.pixel - 0.5)

    def at(self, image: Array, points: Array, outside: Any) -> Array:
        places = np.rint(self.in_pixels(points)).astype(int)
        is_within = ((places >= -1) & (places <= self.size)).all(axis=-1)
        column, row = np.moveaxis(np.clip(places, 0, self.size - 1), -1, 0)
        return np.asarray(np.where(is_within, image[row, column], outside))

    def image(self, values: Array) -> Array:
        """Interpolate (triangles, 3) corner values to the pixels. The image is NaN where there is no triangle."""
        pixels = np.flatnonzero(self._owners >= 0)
        image = np.full(len(self._owners), np.nan)
        image[pixels] = self._interpolated(values, self._owners[pixels], pixels)
        return image.reshape(self.owners.shape)

    def shows(self, points: Array) -> Array:
        """Return whether each point (…, 3) of the surface, given with its depth, has nothing in front of it."""
        farthest = minimum_filter(self._depths.reshape(self.owners.shape), 3)
        return np.asarray(points[..., 2] >= self.at(farthest, points[..., :2], np.inf) - 2 * self.pixel.max())

    def visible(self, segments: Array) -> Array:
        """Return the visible parts of (segments, 2, 3) lines, with the shape (pieces, 2, 2)."""
        lengths = np.abs((segments[:, 1, :2] - segments[:, 0, :2]) / self.pixel).max(axis=1)
        counts = np.clip(np.ceil(lengths / 3), 1, PIXELS).astype(int)
        which, step = _runs(counts)
        start = segments[which, 0]
        stride = (segments[which, 1] - start) / counts[which, None]
        seen = self.shows(start + (step + 0.5)[:, None] * stride)
        goes_on = np.append(False, seen[:-1]) & (step > 0)
        is_last = seen & ~np.append((seen & goes_on)[1:], False)
        first = (start + step[:, None] * stride)[seen & ~goes_on]
        last = (start + (step + 1)[:, None] * stride)[is_last]
        return np.stack([first, last], axis=1)[..., :2]

    def show(self, axes: Any, image: Array, **style: Any) -> None:
        aspect = self.pixel[0] / self.pixel[1]
        extent = self.window.T.ravel()
        axes.imshow(image, origin="lower", extent=extent, aspect=aspect, interpolation="nearest", **style)

    def _covered(self, corners: Array) -> tuple[Array, Array]:
        """Return the pairs of a triangle and a pixel that it covers, found by scan lines."""
        width, height = self.size
        corners = np.take_along_axis(corners, np.argsort(corners[..., 1:], axis=1), axis=1)
        first_row, _, end_row = np.clip(np.ceil(corners[..., 1].T), 0, height).astype(int)
        triangle, row = _runs(end_row - first_row)
        row += first_row[triangle]
        low, middle, high = (corners[triangle, corner] for corner in range(3))

        def crossing(start: Array, end: Array) -> Array:
            return np.asarray(start[:, 0] + (row - start[:, 1]) * (end[:, 0] - start[:, 0]) / (end[:, 1] - start[:, 1]))

        is_low = row[:, None] < middle[:, 1:]
        ends = [crossing(low, high), crossing(np.where(is_low, low, middle), np.where(is_low, middle, high))]
        first, end = np.clip(np.ceil(np.sort(ends, axis=0)), 0, width).astype(int)
        line, column = _runs(end - first)
        return triangle[line], row[line] * width + first[line] + column

    def _interpolated(self, values: Array, owners: Array, pixels: Array) -> Array:
        """Interpolate at pixels, clipped to the corner values, which rounding exceeds in a triangle seen edge on."""
        origins = self._corners[:, 0]
        (ax, ay), (bx, by) = np.moveaxis(self._corners[:, 1:] - origins[:, None], 0, -1)
        along_a, along_b = (values[:, 1:] - values[:, :1]).T
        areas = ax * by - ay * bx
        areas[areas == 0] = np.inf
        row, column = np.divmod(pixels, self.size[0])
        found = values[owners, 0]
        found += ((along_a * by - along_b * ay) / areas)[owners] * (column - origins[owners, 0])
        found += ((along_b * ax - along_a * bx) / areas)[owners] * (row - origins[owners, 1])
        return np.asarray(np.clip(found, values.min(axis=1)[owners], values.max(axis=1)[owners]))

    def _close_cracks(self) -> None:
        """Fill the single pixels that are left where two cells cut their warped face into triangles differently."""
        owners = self._owners.reshape(self.size[::-1])
        beside = [owners[:-2, 1:-1], owners[2:, 1:-1], owners[1:-1, :-2], owners[1:-1, 2:]]
        is_lone = (owners[1:-1, 1:-1] < 0) & (np.min(beside, axis=0) >= 0)
        owners[1:-1, 1:-1][is_lone] = beside[0][is_lone]


def add_lines(axes: Any, segments: Array, name: str, **style: Any) -> None:
    """Draw segments as one path, which is many times quicker than drawing each."""
    path = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.add_collection(LineCollection([path], gid=name, capstyle="butt", snap=False, **style), autolim=False)


def _runs(counts: Array) -> tuple[Array, Array]:
    """Return, for runs of these lengths laid end to end, the run of each position and its offset in that run."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
