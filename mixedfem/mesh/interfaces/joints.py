"""Where two named parts of a mesh touch: on faces that they share, and on faces that lie against each other."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.interfaces.face_pairs import paired
from mixedfem.mesh.interfaces.mortar import Overlaps, PointPairs
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.repair.unmerged_faces import only
from mixedfem.mesh.search.face_maps import FaceMaps
from mixedfem.mesh.search.locate import Locator
from mixedfem.mesh.topology import distinct, face_codes, faces_coded
from mixedfem.numerics.tensors import Array, scatter_add
from mixedfem.runtime.errors import InputError, known_name, position

NO_FACES = np.empty((0, 2), dtype=int)
_NO_DISTANCE = 1e-6
"""Parts that are closer than this fraction of a face's size meet, as far as a mesh file can tell."""


class NamedPart(NamedTuple):
    """A region or a boundary, as one side of a joint."""

    name: str
    cells: Array
    """A mask of its cells. Those of a boundary are all the cells of the connected pieces that it is on."""
    has_face: Array
    """A mask of its faces, with the shape (cells, sides)."""
    is_region: bool

    def holds(self, faces: Array) -> Array:
        return np.asarray(self.has_face[faces[:, 0], faces[:, 1]])


def sides_named(mesh: Mesh, one: str, other: str) -> tuple[NamedPart, NamedPart]:
    """Return the two parts with these names. A region that contains the other stands for the rest of itself."""
    first, second = _side(mesh, one), _side(mesh, other)
    if first.name == second.name or not (first.is_region and second.is_region):
        return first, second
    common = first.cells & second.cells
    rests = [side.cells & ~common for side in (first, second)]
    if common.any() and rests[0].any() == rests[1].any():
        raise InputError(f"the regions have {common.sum()} cell(s) in common, and so have no face between them")
    first, second = (
        _region(side.name, rest) if rest.any() else side for side, rest in zip((first, second), rests, strict=True)
    )
    return first, second


def _side(mesh: Mesh, name: str) -> NamedPart:
    name = known_name("region or boundary", name, {**mesh.regions, **mesh.boundaries})
    if name in mesh.regions:
        return _region(name, np.isin(mesh.cell_numbers, mesh.region(name)))
    faces = mesh.boundary(name)
    pieces = mesh.topology.pieces
    has_face = np.isin(mesh.topology.face_numbers, mesh.face_numbers(faces))
    return NamedPart(name, np.isin(pieces, pieces[faces[:, 0]]), has_face, is_region=False)


def _region(name: str, cells: Array) -> NamedPart:
    return NamedPart(name, cells, np.broadcast_to(cells[:, None], (len(cells), 6)), is_region=True)


class Joint:
    """The pairs of faces, `first` and `second`, where two parts touch. Shared faces come before mortar overlaps."""

    def __init__(self, mesh: Mesh, shared: tuple[Array, Array], overlaps: Overlaps | None = None) -> None:
        self._mesh = mesh
        self.shared = shared
        self.overlaps = overlaps
        self.first = np.vstack([shared[0], NO_FACES if overlaps is None else overlaps.first])
        self.second = np.vstack([shared[1], NO_FACES if overlaps is None else overlaps.second])
        self._point_pairs: dict[int, list[PointPairs]] = {}

    @classmethod
    def between(cls, mesh: Mesh, one: NamedPart, other: NamedPart) -> Joint:
        """Find the joint of two parts, in either order. A part that is named twice is joined to itself."""
        one, other = sorted((one, other), key=lambda side: side.name)
        first, second = mesh.topology.inner_faces()
        is_shared = (one.holds(first) & other.holds(second)) | (one.holds(second) & other.holds(first))
        outer = mesh.topology.outer_faces
        faces = outer[one.holds(outer)]
        others = outer[other.holds(outer) & ~one.holds(outer)]
        if one.name == other.name:
            is_shared &= not one.is_region
            overlaps = Overlaps(mesh, faces) if len(faces) else None
        else:
            overlaps = Overlaps(mesh, faces, others) if len(faces) and len(others) else None
        return cls(mesh, (first[is_shared], second[is_shared]), overlaps)

    def without_shared(self) -> Joint:
        return Joint(self._mesh, (NO_FACES, NO_FACES), self.overlaps)

    @cached_property
    def faces(self) -> Array:
        """The faces of both sides, each once."""
        return faces_coded(distinct(face_codes(np.vstack([self.first, self.second]))))

    @cached_property
    def areas(self) -> Array:
        """The area of each pair."""
        of_shared = self._mesh.face_areas(self.shared[0]).real
        return of_shared if self.overlaps is None else np.concatenate([of_shared, self.overlaps.areas])

    @cached_property
    def coverage(self) -> Array:
        """The fraction of each of the `faces` that is in contact."""
        places = np.searchsorted(face_codes(self.faces), [face_codes(self.first), face_codes(self.second)])
        covered = scatter_add(places, np.tile(self.areas, 2), len(self.faces))
        return np.asarray(covered / self._mesh.face_areas(self.faces).real)

    @property
    def widest_gap(self) -> float:
        return 0.0 if self.overlaps is None else float(np.abs(self.overlaps.gaps).max(initial=0))

    def point_pairs(self, gauss_points: int, material_ids: Array) -> list[PointPairs]:
        if gauss_points not in self._point_pairs:
            apart = () if self.overlaps is None else self.overlaps.point_pairs(gauss_points, material_ids)
            self._point_pairs[gauss_points] = [*self._on_shared_faces(gauss_points, material_ids), *apart]
        return self._point_pairs[gauss_points]

    def _on_shared_faces(self, gauss_points: int, material_ids: Array) -> Iterator[PointPairs]:
        for one, other in paired(self._mesh, *self.shared, gauss_points, material_ids):
            assert one.quadrature.side is not None and other.quadrature.side is not None
            sides = one.quadrature.side, other.quadrature.side
            points = one.quadrature.points, other.quadrature.points
            yield PointPairs(np.array([one.cells, other.cells]), sides, points, one.measure)

    def is_near(self, points: Array) -> Array:
        """Return whether each point is on the joint, to within the clearance of its faces."""
        if not len(points) or self.overlaps is None or not len(self.overlaps.first):
            return np.zeros(len(points), dtype=bool)
        faces = faces_coded(distinct(face_codes(np.vstack([self.overlaps.first, self.overlaps.second]))))
        allowances = self._mesh.clearances(faces) + self.widest_gap
        return FaceMaps(self._mesh.points.real, self._mesh.blocks, faces).nearest(points, allowances).is_allowed


def require_touching(mesh: Mesh, one: NamedPart, other: NamedPart, joint: Joint) -> None:
    """Refuse two parts that are apart, or that overlap in volume."""
    surfaces = [_surface(mesh, side) for side in (one, other)]
    for side, faces in zip((one, other), surfaces, strict=True):
        if not len(faces):
            raise InputError(f"{side.name!r} has no faces")
    outer = mesh.topology.outer_faces
    for faces, host in zip(surfaces, (other.cells & ~one.cells, one.cells & ~other.cells), strict=True):
        centres = mesh.face_centres(faces[~mesh.is_inner(faces) & ~np.isin(face_codes(faces), face_codes(joint.faces))])
        sunk = centres[_is_inside(mesh, centres, np.flatnonzero(host))]
        sunk = sunk[~joint.is_near(sunk)]
        if len(sunk):
            depths = FaceMaps(mesh.points.real, mesh.blocks, outer[host[outer[:, 0]]]).nearest(sunk).distances
            raise InputError(
                f"they overlap, by {depths.max():.3g} m at {position(sunk[depths.argmax()])}. That volume would "
                "count twice: move one part, or cut it out of the other"
            )
    if len(joint.first):
        return
    if one.name == other.name:
        raise InputError("none of its faces lies against another")
    distance, place = min(_approach(mesh, *surfaces), _approach(mesh, *surfaces[::-1]))
    if distance <= _NO_DISTANCE * mesh.face_areas(surfaces[0]).real.min() ** 0.5:
        raise InputError(f"they meet at {place}, but along an edge or at a point, and no faces lie against each other")
    raise InputError(f"they do not touch: they are {distance:.3g} m apart, at {place}")


def _surface(mesh: Mesh, side: NamedPart) -> Array:
    if not side.is_region:
        return mesh.boundary(side.name)
    first, second = mesh.topology.inner_faces()
    faces = np.vstack(
        [mesh.topology.outer_faces, *(sides[side.holds(first) != side.holds(second)] for sides in (first, second))]
    )
    return np.asarray(faces[side.holds(faces)])


def _is_inside(mesh: Mesh, points: Array, cells: Array) -> Array:
    if not len(points) or not len(cells):
        return np.zeros(len(points), dtype=bool)
    return Locator(mesh.points.real, only(mesh.blocks, cells)).is_inside(points, np.full(len(points), -1))


def _approach(mesh: Mesh, faces: Array, others: Array) -> tuple[float, str]:
    vertices = distinct(mesh.topology.face_vertices(faces))
    points = np.vstack([mesh.face_centres(faces), mesh.points.real[vertices[vertices >= 0]]])
    distances = FaceMaps(mesh.points.real, mesh.blocks, others).nearest(points).distances
    return float(distances.min()), position(points[distances.argmin()])


def among(mesh: Mesh, faces: Array) -> Joint:
    """Find the joint where some outer faces lie against each other."""
    return Joint(mesh, (NO_FACES, NO_FACES), Overlaps(mesh, faces) if len(faces) else None)


def homes(mesh: Mesh) -> Array:
    """Return for each cell the position, among the regions, of the smallest region that holds it."""
    found = np.zeros(mesh.n_cells, dtype=int)
    for place, cells in sorted(enumerate(mesh.regions.values()), key=lambda region: -len(region[1])):
        found[cells] = place
    return found


def areas_between(mesh: Mesh, joint: Joint) -> dict[tuple[str, str], float]:
    """Return the area of a joint for each pair of the smallest regions on its two sides."""
    names = list(mesh.regions)
    low, high = np.sort(homes(mesh)[np.array([joint.first[:, 0], joint.second[:, 0]])], axis=0)
    keys, groups = np.unique(low * len(names) + high, return_inverse=True)
    pairs = [(names[key // len(names)], names[key % len(names)]) for key in keys]
    return dict(zip(pairs, scatter_add(groups, joint.areas, len(keys)).tolist(), strict=True))
