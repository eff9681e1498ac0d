"""The axes along which a material's conductivity is given."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.mesh.sweep import Sweep
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, position, warn
from mixedfem.values.value import POSITION

_TYPED = 2e-3
"""The cosine between two orthogonal axes that are typed to three digits."""
_FARTHEST = 50
"""The distance of an axis, in widths of the body, beyond which the body is a sector of only about a degree."""


class Axes(Protocol):
    depends: frozenset[str]

    def __call__(self, x: Array) -> Array:
        """Return the (axes, components, cells, points) directions at points x of the shape (3, cells, points)."""


class Cylindrical:
    """The axes of a tube or a winding: radial, then round the axis, then along it.

    Parameters
    ----------
    origin : three floats
        A point of the axis, in m.
    axis : three floats
        Its direction.

    Examples
    --------
    >>> import mixedfem as mf
    >>> winding = mf.Material((0.3, 40, 40), axes=mf.Cylindrical(origin=(0, 0, 0), axis=(0, 0, 1)))
    """

    depends = POSITION

    def __init__(self, origin: ArrayLike = (0, 0, 0), axis: ArrayLike = (0, 0, 1)) -> None:
        self.origin = _numbers(origin, (3,), "the origin must be three finite numbers")
        self.axis = _unit(_numbers(axis, (3,), "the axis must be three finite numbers"))

    def __call__(self, x: Array) -> Array:
        along = np.broadcast_to(self.axis[:, None, None], x.shape)
        offset = x - self.origin[:, None, None]
        around = np.cross(along, offset, axis=0)
        on_the_axis = tensors.length(around.real) <= 1e-12 * tensors.length(offset.real)
        any_way = np.cross(self.axis, np.eye(3)[np.abs(self.axis).argmin()])
        around = _unit(np.where(on_the_axis, any_way[:, None, None], around))
        return np.array([np.cross(around, along, axis=0), around, along])

    def warn_if_far_from(self, points: Array, owner: str) -> None:
        """Report an axis so far from the corners of a body's box that its origin is likely in the wrong unit."""
        across = np.cross(self.axis.real, points.real - self.origin.real)
        distance = np.linalg.norm(across.mean(axis=0))
        width = np.linalg.norm(np.ptp(across, axis=0))
        if distance > _FARTHEST * width:
            warn(
                f"{owner}: the cylindrical axis through {position(self.origin)} is {distance:.3g} m from a body that "
                f"is {width:.3g} m wide. Give the origin in m, whatever the scale of the mesh"
            )

    def in_a_section(self, sweep: Sweep, point: Array) -> Axes:
        """Return the axes as they act in a plane section. In a revolved one they are those at the given point."""
        along = sweep.normal if sweep.axis is None else sweep.axis
        is_parallel = np.abs(np.delete(self.axis, along)).max() < 1e-6
        is_centred = sweep.axis is None or np.abs(np.delete(self.origin, along)).max() < 1e-6 * np.abs(point).max()
        if not (is_parallel and is_centred):
            direction = ", ".join(str(int(axis == along)) for axis in range(3))
            origin = "" if sweep.axis is None else " and an origin on it"
            raise InputError(f"the mesh is {sweep}, so cylindrical axes need the axis ({direction}){origin}")
        return self if sweep.axis is None else Rotated(self(point[:, None, None])[..., 0, 0])


class Rotated:
    """Three constant orthogonal axes."""

    depends: frozenset[str] = frozenset()

    def __init__(self, rows: Any) -> None:
        axes = _unit(_numbers(rows, (3, 3), "axes must be Cylindrical, or three rows of three finite numbers").T).T
        cosines = np.abs(np.triu((axes @ axes.T).real, 1))
        if cosines.max() > _TYPED:
            one, other = np.unravel_index(cosines.argmax(), (3, 3))
            angle = np.degrees(np.arccos(np.clip((axes[one] @ axes[other]).real, -1, 1)))
            raise InputError(f"the axes are not orthogonal: rows {one + 1} and {other + 1} are {angle:.4g}° apart")
        for _ in range(3):  # Newton's iteration for the nearest orthogonal matrix
            axes = (axes + np.linalg.inv(axes).T) / 2
        self._axes = axes[:, :, None, None]

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._axes)


def _numbers(given: Any, shape: tuple[int, ...], refusal: str) -> Array:
    try:
        numbers = tensors.inexact(given)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise InputError(f"{refusal}, not {given!r:.60}")
    return numbers


def _unit(vectors: Array) -> Array:
    lengths = tensors.length(vectors)
    if not lengths.real.all():
        raise InputError("an axis has no length")
    return np.asarray(vectors / lengths)
