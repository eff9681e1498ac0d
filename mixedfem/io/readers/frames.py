"""The coordinate systems in which decks give their nodes. Angles are in degrees."""

import numpy as np
from scipy.special import cosdg, sindg

from mixedfem.io.readers.source import LineRange
from mixedfem.numerics.tensors import Array


def from_cylindrical(radius: Array, azimuth: Array, z: Array) -> Array:
    return np.column_stack([radius * cosdg(azimuth), radius * sindg(azimuth), z])


def from_spherical(radius: Array, azimuth: Array, elevation: Array) -> Array:
    return from_cylindrical(radius * cosdg(elevation), azimuth, radius * sindg(elevation))


def _unit(vector: Array, place: LineRange) -> Array:
    if not 0 < np.linalg.norm(vector) < np.inf:
        raise place.fault("these points do not define an axis")
    return np.asarray(vector / np.linalg.norm(vector))


def axes(first: Array, in_plane: Array, place: LineRange) -> Array:
    """Return right-handed unit vectors: along `first`, perpendicular to it towards `in_plane`, and normal to both."""
    one = _unit(first, place)
    three = _unit(np.cross(first, in_plane), place)
    return np.array([one, np.cross(three, one), three])


def rotated(points: Array, start: Array, end: Array, angle: float, place: LineRange) -> Array:
    """Rotate points about the axis from `start` to `end`, by the right-hand rule."""
    axis = _unit(end - start, place)
    offsets = points - start
    along = np.outer(offsets @ axis, axis)
    return np.asarray(start + along + cosdg(angle) * (offsets - along) + sindg(angle) * np.cross(axis, offsets))
