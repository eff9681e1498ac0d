"""An orthographic view of a body, with a ruler along three edges of its bounding box."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mixedfem.io.plots.canvas import Canvas, add_lines
from mixedfem.io.plots.facets import PLACE, creases, normals_of
from mixedfem.io.plots.scales import Unit, texts_of
from mixedfem.numerics.tensors import Array

VIEWS = [(elevation, azimuth) for elevation in (28, -28) for azimuth in (-55, -125, 55, 125)]
"""The standard views as (elevation, azimuth) in degrees. The first is the default."""


class Camera:
    """An orthographic projection. The rows of its `frame` point right, up and toward the eye."""

    def __init__(self, view: tuple[float, float]) -> None:
        up, around = np.radians(view)
        self.eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        right = np.array([-np.sin(around), np.cos(around), 0])
        self.frame = np.array([right, np.cross(self.eye, right), self.eye])

    @classmethod
    def toward(cls, place: Array, triangles: Array) -> "Camera":
        """Return the standard view that faces the triangles around a place most squarely, and does not hide it."""
        corners = triangles[..., PLACE]
        size = np.ptp(corners, axis=(0, 1)).max()
        normal = normals_of(triangles[(np.abs(corners - place).max(axis=2) <= 1e-9 * size).any(axis=1)]).mean(axis=0)
        cameras = sorted(map(cls, VIEWS), key=lambda camera: -round(min(float(camera.eye @ normal), 0.3), 6))
        return next(
            (candidate for candidate in cameras if not candidate.is_hidden(place + 1e-6 * size * normal, corners)),
            cameras[0],
        )

    def __call__(self, points: Array) -> Array:
        return np.asarray((points.reshape(-1, 3) @ self.frame.T).reshape(points.shape))

    def is_hidden(self, place: Array, corners: Array) -> bool:
        x, y, depths = np.moveaxis(self(corners - place), -1, 0)
        weights = np.roll(x, -1, axis=1) * np.roll(y, -2, axis=1) - np.roll(x, -2, axis=1) * np.roll(y, -1, axis=1)
        is_over_it = (weights >= 0).all(axis=1)
        return bool((np.sum(weights[is_over_it] * depths[is_over_it], axis=1) > 0).any())


class Scene:
    """The triangles of a surface in front of a camera. `window` is the part of the view that is drawn."""

    def __init__(self, triangles: Array, camera: Camera, window: Array | None = None) -> None:
        self.camera = camera
        self._is_whole = window is None
        self.bounds = np.array([triangles[..., PLACE].min(axis=(0, 1)), triangles[..., PLACE].max(axis=(0, 1))])
        normals = normals_of(triangles)
        self._creases = creases(triangles, normals, camera.eye)
        self.triangles = triangles[normals @ camera.eye > 0]
        self.seen = camera(self.triangles[..., PLACE])
        window = window_round(self.seen) if window is None else window
        width, height = window[1] - window[0]
        self.canvas = Canvas(self.seen[..., :2], self.seen[..., 2], window, width / height)
        self.span = float(np.ptp(self.bounds, axis=0).max())
        self.unit = Unit.for_length(self.span)

    def add_edges(self, axes: Any, segments: Array, name: str, **style: Any) -> None:
        add_lines(axes, self.canvas.visible(self.camera(segments)), name, **style)

    def finish(self, axes: Any) -> None:
        """Draw the creases and the rulers. Creases show the shape as shading would, but change no colour."""
        self.add_edges(axes, self._creases, "outline", color="black", linewidth=0.6, zorder=3)
        axes.set_axis_off()
        window = self.canvas.window
        if self._is_whole:
            box = self.camera(np.array(list(product(*self.bounds.T))))[:, :2]
            reach = float(np.ptp(box, axis=0).max())
            taken: list[Array] = []
            ends = [window, *(self._add_ruler(axes, axis, reach, taken) for axis in range(3))]
            window = window_round(np.vstack(ends))
        axes.set(xlim=window[:, 0], ylim=window[:, 1])

    def _add_ruler(self, axes: Any, axis: int, reach: float, taken: list[Array]) -> Array:
        """Draw a ruler on the lowest or leftmost edge along an axis, and return the points that it reaches.

        The boxes of its labels are appended to `taken`.
        """
        along = self.camera.frame[:2, axis]
        low, high = self.bounds[:, axis]
        length = (high - low) * np.linalg.norm(along) / reach
        if length < 0.04:
            return np.empty((0, 2))
        outward = np.array([along[1], -along[0]]) / np.linalg.norm(along)
        outward *= -np.sign(outward[1] if abs(outward[1]) > 1e-9 else outward[0])
        starts = self.camera(np.array([corner for corner in product(*self.bounds.T) if corner[axis] == low]))[:, :2]
        start = starts[np.argmax(starts @ outward)] + 0.025 * reach * outward
        ticks = np.array(MaxNLocator(max(1, int(6 * length)), steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        ticks = ticks[np.abs(ticks - (low + high) / 2) <= 0.5001 * (high - low)]
        feet = start + np.outer(ticks - low, along)
        marks = np.stack([feet, feet + 0.012 * reach * outward], axis=1)
        rule = np.array([[start, start + (high - low) * along]])
        add_lines(axes, np.vstack([rule, marks]), "ruler", color="0.4", linewidth=0.7)
        texts = texts_of(ticks / self.unit.size)
        half_size = reach * np.array([0.01 * max(map(len, texts), default=0), 0.02])
        room = 0.02 * reach + np.abs(outward) @ half_size
        for foot, text in zip(feet, texts, strict=True):
            place = foot + room * outward
            if all((np.abs(place - other[:2]) > half_size + other[2:]).any() for other in taken):
                taken.append(np.append(place, half_size))
                axes.text(*place, text, ha="center", va="center", fontsize="small")
        middle = rule[0].mean(axis=0) + (2 * room + 0.012 * reach) * outward
        angle = (np.degrees(np.arctan2(along[1], along[0])) + 89) % 180 - 89
        axes.text(*middle, f"{'xyz'[axis]} [{self.unit.name}]", rotation=angle, ha="center", va="center")
        return np.vstack([rule[0] + (room + 0.03 * reach) * outward, middle + 0.03 * reach * outward])


def window_round(points: Array) -> Array:
    """Return the two corners of a window around some points, with a margin for the width of an outline."""
    flat = points[..., :2].reshape(-1, 2)
    margin = 0.005 * np.ptp(flat, axis=0).max()
    return np.array([flat.min(axis=0) - margin, flat.max(axis=0) + margin])
