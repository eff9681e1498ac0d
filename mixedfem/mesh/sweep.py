"""The sweep of a plane section into one layer of solids, by extrusion or by revolution about an axis.

The layer has a *back* and a *front*, which are its cut faces and no part of the body's surface.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import Value

BACK, MIDDLE, FRONT = -1, 0, 1
SLOPE = float(np.tan(np.radians(0.25)))
"""The slope of each cut face of a revolved layer. The error of its faceting is of the order of the square."""
_TRIED = 2000
"""The most points at which a value is tested for varying through the layer."""


@dataclass(frozen=True)
class Sweep:
    """The sweep of a section that is perpendicular to the axis `normal`, at the coordinate `middle`.

    A revolved layer is a sliver whose thickness is in proportion to the coordinate `radial`. So its volumes and areas
    are an exact fraction of the whole body's, as in Pappus's theorems.
    """

    normal: int
    middle: float = 0.0
    thickness: float = 0.0
    radial: int | None = None
    """The axis of the radius, or None if the section is extruded."""
    meant_as_plane_stress: bool = False
    layers: float = 1.0
    """The thickness of an extruded body, as a multiple of the layer's."""

    @property
    def copies(self) -> float:
        """The number of layers that make up the body."""
        return self.layers if self.radial is None else np.pi / SLOPE

    @property
    def in_plane(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]

    @property
    def axis(self) -> int | None:
        """The axis of revolution, if there is one."""
        return None if self.radial is None else 3 - self.normal - self.radial

    @property
    def plane(self) -> tuple[str, float]:
        return "xyz"[self.normal], self.middle

    def as_numbers(self) -> Array:
        """Return the sweep as the five numbers that a file stores."""
        radial = -1 if self.radial is None else self.radial
        return np.array([self.normal, self.middle, self.thickness, radial, self.layers], float)

    @classmethod
    def of_numbers(cls, numbers: Array) -> Sweep:
        if numbers.shape == (5,):
            normal, middle, thickness, radial, layers = numbers.tolist()
            if normal in (0, 1, 2) and radial in {-1, 0, 1, 2} - {normal} and layers >= 1:
                return cls(int(normal), middle, thickness, None if radial < 0 else int(radial), layers=layers)
        raise InputError("its record of how a section was swept is corrupt")

    def scaled(self, factor: float) -> Sweep:
        return replace(self, middle=factor * self.middle, thickness=factor * self.thickness)

    def half_thickness(self, points: Array) -> Array:
        if self.radial is None:
            return np.full(points.shape[:-1], self.thickness / 2)
        return np.asarray(SLOPE * np.abs(points[..., self.radial].real))

    def placed(self, points: Array, side: int) -> Array:
        """Return points of the section moved to the back, the middle or the front of the layer."""
        moved = points.copy()
        moved[:, self.normal] = self.middle + side * self.half_thickness(points)
        return moved

    def sides(self, points: Array) -> Array:
        """Return BACK, MIDDLE or FRONT for nodes of the layer. Nodes on the axis are in the middle."""
        half = self.half_thickness(points)
        heights = points[..., self.normal].real - self.middle
        return np.array(np.rint(heights / np.where(half, half, 1)), dtype=int)

    def is_cut(self, points: Array, vertices: Array) -> Array:
        """Return whether each face, given by (faces, 4) vertices padded with −1, is the back or the front of a cell."""
        sides = self.sides(points[np.where(vertices < 0, vertices[:, :1], vertices)])
        return np.asarray(np.ptp(sides, axis=1) < FRONT - BACK)

    def require_even(self, value: Value, points: Array) -> None:
        """Refuse a value that varies through the thickness, or around the axis, at some points of the layer."""
        name = self.plane[0]
        if name not in value.depends:
            return
        points = self.placed(points.real[:: 1 + len(points) // _TRIED], MIDDLE)
        if self.radial is None:
            back = self.middle - self.thickness / 2
            is_even = self._is_alike(value, points, back + self.layers * self.thickness * np.linspace(0, 1, 7))
            remedy = f"Leave {name} out"
        else:
            is_free_of_it = self._is_alike(value, points, [*points.T, *-points.T])
            is_even = is_free_of_it or self._is_alike_all_round(value, points, self.radial)
            remedy = f"The radius is {'xyz'[self.radial]}, and the height is {'xyz'[3 - self.normal - self.radial]}"
        if not is_even:
            raise InputError(f"{value.name} varies with {name}, but the mesh is {self}. {remedy}")

    def _is_alike(self, value: Value, points: Array, levels: Iterable[Any]) -> bool:
        is_across = np.arange(3) == self.normal
        return _agree(value, [points, *(np.where(is_across, np.reshape(level, (-1, 1)), points) for level in levels)])

    def _is_alike_all_round(self, value: Value, points: Array, radial: int) -> bool:
        """Return whether a value is unchanged by quarter turns about the axis, which are free of rounding."""
        turned = [points]
        for _ in range(3):
            following = turned[-1].copy()
            following[:, radial] = -turned[-1][:, self.normal]
            following[:, self.normal] = turned[-1][:, radial]
            turned.append(following)
        return _agree(value, turned)

    def __str__(self) -> str:
        if self.axis is None:
            return f"a section extruded by {self.layers * self.thickness:g} m along {self.plane[0]}"
        return f"a section revolved about {'xyz'[self.axis]}"


def _agree(value: Value, places: Sequence[Array]) -> bool:
    """Return whether a value is the same at all the places. One that fails at the first is left for the solve to
    refuse.
    """
    found = []
    with suppress(InputError):
        for points in places:
            found.append(value.components(points.T, 1.0, np.full(len(points), 300.0)).real)
    if not found:
        return True
    return len(found) == len(places) and bool(np.ptp(found, axis=0).max() <= 1e-9 * np.abs(found).max())
