"""How a plane section becomes one layer of solids: pushed through a thickness, or turned about an axis.

The layer has a *back* and a *front*, which are its cut faces and no part of the body's surface.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mixedfem.errors import InputError
from mixedfem.tensors import Array

BACK, MIDDLE, FRONT = -1, 0, 1
SLOPE = float(np.tan(np.radians(0.25)))
"""Of each cut face of a revolved layer. What the faceting changes is of the order of its square."""


@dataclass(frozen=True)
class Sweep:
    """Of a section that is across the axis `normal`. The layer's middle is at the coordinate `middle`.

    A revolved layer is a sliver whose thickness is in proportion to the coordinate `radial`. So its volumes and areas
    are an exact fraction of the whole body's, as in Pappus's theorems.
    """

    normal: int
    middle: float = 0.0
    thickness: float = 0.0
    radial: int | None = None
    """None if it is extruded."""
    meant_as_plane_stress: bool = False

    @property
    def copies(self) -> float:
        """How many such layers make the body."""
        return 1.0 if self.radial is None else np.pi / SLOPE

    @property
    def in_plane(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]

    @property
    def axis(self) -> int | None:
        """That about which it is revolved."""
        return None if self.radial is None else 3 - self.normal - self.radial

    @property
    def plane(self) -> tuple[str, float]:
        return "xyz"[self.normal], self.middle

    def as_numbers(self) -> Array:
        """For a file."""
        return np.array([self.normal, self.middle, self.thickness, -1 if self.radial is None else self.radial], float)

    @classmethod
    def of_numbers(cls, numbers: Array) -> Sweep:
        if numbers.shape != (4,) or numbers[0] not in (0, 1, 2) or numbers[3] not in {-1, 0, 1, 2} - {numbers[0]}:
            raise InputError("its record of how a section was swept is corrupt")
        normal, middle, thickness, radial = numbers.tolist()
        return cls(int(normal), middle, thickness, None if radial < 0 else int(radial))

    def scaled(self, factor: float) -> Sweep:
        return replace(self, middle=factor * self.middle, thickness=factor * self.thickness)

    def half_thickness(self, points: Array) -> Array:
        if self.radial is None:
            return np.full(points.shape[:-1], self.thickness / 2)
        return np.asarray(SLOPE * np.abs(points[..., self.radial].real))

    def placed(self, points: Array, side: int) -> Array:
        """Points of the section, moved to the back, the middle or the front."""
        moved = points.copy()
        moved[:, self.normal] = self.middle + side * self.half_thickness(points)
        return moved

    def sides(self, points: Array) -> Array:
        """For nodes of the layer: BACK, MIDDLE or FRONT. Those on the axis are in the middle."""
        half = self.half_thickness(points)
        heights = points[..., self.normal].real - self.middle
        return np.array(np.rint(heights / np.where(half, half, 1)), dtype=int)

    def is_cut(self, points: Array, vertices: Array) -> Array:
        """For (faces, 4) vertices, of which a triangle's last is −1: whether it is the back or the front of a cell."""
        sides = self.sides(points[np.where(vertices < 0, vertices[:, :1], vertices)])
        return np.asarray(np.ptp(sides, axis=1) < FRONT - BACK)

    def __str__(self) -> str:
        if self.axis is None:
            return f"a section extruded by {self.thickness:g} m along {self.plane[0]}"
        return f"a section revolved about {'xyz'[self.axis]}"
