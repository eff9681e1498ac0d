"""A plane through the body, with the outlines of its materials."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.ndimage import uniform_filter

from mixedfem.io.plots import scales
from mixedfem.io.plots.canvas import Canvas, add_lines
from mixedfem.io.plots.facets import PART, VALUE, Painter
from mixedfem.mesh.search import slicing
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError

_MAX_SLENDER = 10
"""A slice with a greater aspect ratio than this is stretched, and is labelled as not to scale."""


def axis_and_level(plane: Any) -> tuple[int, float]:
    try:
        axis, level = plane
        return ("x", "y", "z").index(str(axis).lower()), float(level)
    except (TypeError, ValueError):
        raise InputError(f'a plane is an axis and a position, such as ("z", 0.5), not {plane!r}') from None


class Slice:
    """The triangles in which a plane cuts the body. `window` gives two corners of the part that is drawn.

    Of two cells whose common face is in the plane, the one below it is cut, unless the plane is the body's floor.
    """

    def __init__(self, painter: Painter, plane: tuple[str, float], window: Array | None = None) -> None:
        self._painter = painter
        self._axis, level = axis_and_level(plane)
        self.across = [axis for axis in range(3) if axis != self._axis]
        box = painter.mesh.bounds
        low, high = box[:, self._axis]
        nudge = 1e-10 * (high - low) + 8 * np.spacing(max(abs(low), abs(high)))
        self._level = float(np.clip(level - nudge, low + nudge, high - nudge))
        box[:, self._axis] = self._level
        if window is not None and painter.place is Painter.place:
            box[:, self.across] = window
        self._cells = slicing.cells_near(painter.mesh, *box)
        self.triangles = painter.on_a_plane(self._cells, self._axis, self._level)
        self._corners = self.triangles[..., self.across]
        if not len(self.triangles) or not np.ptp(self._corners, axis=(0, 1)).all():
            where = "" if window is None else " within the zoom"
            raise InputError(f"the plane {plane[0]} = {level:g} does not cut the mesh{where}")
        self._margin = 6 if window is None else 0
        """The margin in pixels that leaves room for the width of an outline."""
        if window is None:
            window = np.array([self._corners.min(axis=(0, 1)), self._corners.max(axis=(0, 1))])
        width, height = window[1] - window[0]
        self.ratio = float(np.clip(width / height, 1 / _MAX_SLENDER, _MAX_SLENDER))
        self._is_stretched = self.ratio != width / height
        self.canvas = Canvas(self._corners, np.zeros(self._corners.shape[:2]), window, self.ratio)
        self.span = float(max(width, height))
        self.unit = scales.Unit.for_length(self.span)

    def add_cuts(self, axes: Any, faces: Array, name: str, **style: Any) -> None:
        segments = self._painter.across_faces(faces, self._cells, self._axis, self._level)
        add_lines(axes, segments[..., self.across], name, **style)

    def add_mesh_lines(self, axes: Any) -> None:
        cell, side = np.nonzero(self._painter.mesh.topology.sharing[self._cells] > 0)
        faces = np.column_stack([self._cells[cell], side])
        self.add_cuts(axes, faces, "mesh lines", color="0.25", linewidth=0.3, zorder=2)

    def add_thin_layers(self, axes: Any, colours: Any) -> None:
        """Draw layers that fall between the pixels as lines, the most unusual last. `colours` must have `to_rgba`."""
        canvas = self.canvas
        sides = np.roll(self._corners, -1, axis=1) - self._corners
        lengths = np.linalg.norm(sides / canvas.pixel, axis=2)
        areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / canvas.pixel.prod()
        longest = lengths.max(axis=1)
        thin = np.flatnonzero((areas < 4 * longest) & (areas > 1e-5 * longest) & (4 * areas < longest**2))
        material_ids = self.triangles[:, 0, PART].astype(int)
        shown = np.where(canvas.owners < 0, -1, material_ids[canvas.owners])
        is_missed = np.zeros(len(material_ids), dtype=bool)
        for material_id, chosen in grouped(material_ids[thin]):
            share = uniform_filter((shown == material_id).astype(np.float32), 17, mode="constant")
            is_missed[thin[chosen]] = canvas.at(share, self._corners[thin[chosen]].mean(axis=1), 1) < 0.15
        missed = np.flatnonzero(is_missed)
        if len(missed):
            values = self.triangles[..., VALUE].mean(axis=1)
            missed = missed[np.argsort(np.abs(values[missed] - np.median(values)))]
            side = lengths[missed].argmax(axis=1)
            start = self._corners[missed, side]
            segments = list(np.stack([start, start + sides[missed, side]], axis=1))
            style: Any = {"linewidths": 1.3, "capstyle": "round", "gid": "thin layers", "zorder": 3.5}
            axes.add_collection(
                LineCollection(segments, colors=colours.to_rgba(values[missed]), **style), autolim=False
            )

    def finish(self, axes: Any) -> None:
        painter = self._painter
        mesh = painter.mesh
        topology = mesh.whole.topology
        faces = [topology.outer_faces]
        material_ids = mesh.gather_cell_data(painter.material_ids)
        if np.ptp(material_ids):
            first, second = topology.inner_faces()
            is_a_joint = material_ids[first[:, 0]] != material_ids[second[:, 0]]
            faces += [first[is_a_joint], second[is_a_joint]]
        self.add_cuts(axes, mesh.local_faces(np.vstack(faces)), "outline", color="black", linewidth=0.7, zorder=3)
        window = self.canvas.window + np.outer([-1, 1], self._margin * self.canvas.pixel)
        axes.set(xlim=window[:, 0], ylim=window[:, 1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_position(("outward", 5))
        note = ", not to scale" if self._is_stretched else ""
        for axis, across, remark in zip((axes.xaxis, axes.yaxis), self.across, (note, ""), strict=True):
            axis.set_label_text(f"{'xyz'[across]} [{self.unit.name}]{remark}")
            scales.make_plain(axis, self.unit.size)
