"""The geometric queries of a mesh: the cell that holds a point, the nearest wall, and faces that touch."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.mesh.input_arrays import as_points
from mixedfem.mesh.iteration import CellIteration
from mixedfem.mesh.ownership import Ownership
from mixedfem.mesh.repair.unmerged_faces import UnmergedFaces
from mixedfem.mesh.search.face_maps import FaceMaps
from mixedfem.mesh.search.locate import Locator
from mixedfem.mesh.surface import Surface
from mixedfem.mesh.sweep import MIDDLE, Sweep
from mixedfem.mesh.topology import Topology, face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, position, warn


class GeometricQueries(CellIteration, Ownership):
    """The part of `Mesh` that answers geometric questions."""

    topology: Topology
    sweep: Sweep | None = None
    """How the mesh was swept, if it is the layer of a plane section."""

    def in_space(self, points: ArrayLike, name: str) -> Array:
        """Return a user's points as an (n, 3) array. In a section they may be given by two coordinates."""
        if self.sweep is not None and np.shape(np.array(points, dtype=object))[1:] == (2,):
            points = np.insert(np.array(points, dtype=object), self.sweep.normal, self.sweep.middle, axis=1)
        return as_points(points, name)

    def in_the_layer(self, points: Array) -> Array:
        """Return the points moved to the middle of an extruded layer, since a plane body is the same at every level."""
        return points if self.sweep is None or self.sweep.radial is not None else self.sweep.placed(points, MIDDLE)

    def inside(self, points: Array, further: float | None = None) -> Array:
        """Return the points, with those that faceting may have left outside moved onto the wall. Refuse any others.

        A move is reported, unless the caller expects one and gives the distance `further` that it allows.
        """
        outside = np.flatnonzero(self.comm.concatenate(self.locator.find(points)[0][None] < 0).all(axis=0))
        if not len(outside):
            return points
        found = self._wall.nearest(points[outside].real, self.leeways + (further or 0))
        best = self.comm.concatenate(found.distances[None]).argmin(axis=0), np.arange(len(outside))
        _, nearest, distances, is_near = (self.comm.concatenate(array[None])[best] for array in found)
        if not is_near.all():
            point = points[outside[is_near.argmin()]]
            is_off_the_section = self.sweep is not None and point[self.sweep.normal] != self.sweep.middle
            advice = f". It is {self.sweep}: give the two coordinates in the section" if is_off_the_section else ""
            raise InputError(f"point {position(point)} is outside the mesh, which spans {span(self.bounds)}{advice}")
        if further is None:
            worst = distances.argmax()
            warn(
                f"point {position(points[outside[worst]])} is {distances[worst]:.2g} m outside the facets of the "
                f"mesh, so the nearest point of them is taken: {position(nearest[worst])}"
            )
        moved = points.copy()
        moved[outside] += nearest - points[outside].real
        return moved

    @property
    def bounds(self) -> Array:
        """The least and the greatest coordinates of the whole body, with the shape (2, 3)."""
        corners = self.comm.concatenate(np.array([self.points.real.min(axis=0), self.points.real.max(axis=0)]))
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def leeways(self) -> Array:
        """The distance by which the true wall may lie outside each outer face."""
        return np.asarray(self._clearances[1])

    @cached_property
    def _wall(self) -> FaceMaps:
        return FaceMaps(self.points.real, self.blocks, self.topology.outer_faces)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.points, self.blocks)

    @property
    def unmerged_warning(self) -> str | None:
        """The warning about cells that touch but are not joined, or None if there are none."""
        return self.unmerged.describe(self.unmerged.faces, self.unmerged.sunk)

    @cached_property
    def unmerged(self) -> UnmergedFaces:
        return UnmergedFaces(self.points, self.topology)

    def clearances(self, faces: Array) -> Array:
        """Return for each of some outer faces the distance within which another face is on the same wall."""
        return np.asarray(self._clearances[:, self._places_of_outer(face_codes(faces))].sum(axis=0))

    @property
    def has_curved_walls(self) -> bool:
        """Whether some outer faces meet at so slight an angle that they stand for a curved wall."""
        rounding, _ = self._clearances
        return self.comm.any((self.leeways > rounding).any())

    def _places_of_outer(self, codes: Array) -> Array:
        return np.searchsorted(face_codes(self.topology.outer_faces), codes)

    def thicknesses(self, faces: Array) -> Array:
        return Surface(self.points, self.topology, faces).thickness

    @cached_property
    def _clearances(self) -> Array:
        return Surface(self.points, self.topology, self.topology.outer_faces).clearance


def span(points: Array) -> str:
    return f"{position(points.min(axis=0))} to {position(points.max(axis=0))}"
