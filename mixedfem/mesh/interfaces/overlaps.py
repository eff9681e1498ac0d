"""Where two sets of faces lie against each other, though they have no nodes in common.

Each pair of faces is seen along their mean normal, and one outline is clipped by the other. Gauss points in what is
left are then carried along that normal onto both true faces.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from mixedfem.mesh.geometry import POINTS_PER_CHUNK
from mixedfem.mesh.interfaces import polygons
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.search.face_maps import FaceMaps, monomials, tangents
from mixedfem.mesh.surface import opposed_pairs
from mixedfem.mesh.topology import distinct, grouped
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference import gauss
from mixedfem.reference.shapes import HEXAHEDRON

_BENT_EDGE = 1e-3
"""A face is divided into facets until its edges, seen along its normal, bend by less than this fraction of them."""
_MAX_DIVISIONS = 6
_PARALLEL = np.radians(2)
_MORE_POINTS_IF_TAPERED = 4
"""On a flat face that is no parallelogram, a function is no polynomial of x. With these a patch test holds to 1e-9."""


class PointPairs(NamedTuple):
    """Quadrature points on two sides of a joint. All first cells are of one block and material; so are all second."""

    cells: Array
    """(2, n)."""
    sides: tuple[int, int]
    points: tuple[Array, Array]
    """In the reference cells: (n, points, 3), or (points, 3) for all alike."""
    areas: Array
    """(n, points)."""


@dataclass(frozen=True)
class _Pieces:
    """Quadrilaterals, each in a plane of its own."""

    faces: Array
    """(n, 2): positions among the faces, of the first side and the second."""
    starts: Array
    """(n, 2, 2): a (u, v) near it, on each of those."""
    frames: Array
    """(n, 3, 3): two directions in the plane and its normal, as rows. Its origin is that of the first face."""
    corners: Array

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Overlaps:
    """Between outer `faces` and `others`, which are rows (cell, side); or with no others, among the faces themselves.

    Attributes
    ----------
    first, second : (pieces, 2)
        The two faces of each piece.
    areas, gaps : (pieces,)
        A gap is negative where the faces have passed each other.
    near_misses : (n, 3)
        Points at which parallel faces are only just too far apart.
    """

    def __init__(self, mesh: Mesh, faces: Array, others: Array | None = None) -> None:
        self._mesh = mesh
        both = faces if others is None else np.vstack([faces, others])
        self._maps = FaceMaps(mesh.points, mesh.blocks, both)
        clearances = mesh.clearances(both)
        facets = _Facets(self._maps, clearances, len(faces), among_themselves=others is None)
        batches = [facets.clipped(one, other) for one, other in facets.pairs()] or [facets.clipped(_NONE, _NONE)]
        self._divisions = facets.divisions
        pieces = _Pieces(*(np.concatenate([getattr(own, key.name) for own in batches]) for key in fields(_Pieces)))
        measured = [self._measured(pieces[rows]) for rows in _in_chunks(np.arange(len(pieces.faces)), 1)]
        areas, gaps, places = (np.concatenate(material_id) for material_id in zip(*measured, strict=True))
        is_close = np.abs(gaps) <= clearances[pieces.faces].sum(axis=1)
        normals = self._maps.normals[pieces.faces]
        is_parallel = einsum("fi,fi->f", normals[:, 0], normals[:, 1]) < -np.cos(_PARALLEL)
        self.near_misses = places[
            is_parallel & ~is_close & (gaps > 0) & (gaps < 2 * clearances[pieces.faces].sum(axis=1)), 0
        ]
        is_close[is_close] = self._face_each_other(pieces.faces[is_close], gaps[is_close], places[is_close])
        self._pieces = pieces[is_close]
        self.first = both[self._pieces.faces[:, 0]]
        self.second = both[self._pieces.faces[:, 1]]
        self.areas = areas[is_close]
        self.gaps = gaps[is_close]

    def point_pairs(self, gauss_points: int, material_ids: Array) -> Iterator[PointPairs]:
        """`material_ids` is the material of each cell."""
        maps = self._maps
        faces = self._pieces.faces
        more = np.where(maps.is_flat[faces].all(axis=1), _MORE_POINTS_IF_TAPERED, 1)
        more[maps.is_affine[faces].all(axis=1) | (self._divisions[faces] > 1).any(axis=1)] = 0
        starts = [block.start for block in self._mesh.blocks]
        blocks = np.searchsorted(starts, maps.faces[:, 0], side="right") - 1
        kinds = np.unique(
            np.column_stack([blocks, maps.faces[:, 1], material_ids[maps.faces[:, 0]]]), axis=0, return_inverse=True
        )
        kind = kinds[1].ravel()
        for _, alike in grouped((more * len(kinds[0]) + kind[faces[:, 0]]) * len(kinds[0]) + kind[faces[:, 1]]):
            n = gauss_points + int(more[alike[0]])
            shapes = [self._mesh.blocks[block].shape for block in blocks[faces[alike[0]]]]
            one, other = maps.faces[faces[alike[0]], 1].tolist()
            for rows in _in_chunks(alike, n):
                (first, second), _, areas = self._carried(self._pieces[rows], n)
                points = shapes[0].on(shapes[0].faces[one], first), shapes[1].on(shapes[1].faces[other], second)
                yield PointPairs(maps.faces[faces[rows].T, 0], (one, other), points, areas)

    def _measured(self, pieces: _Pieces) -> tuple[Array, Array, Array]:
        """Areas, gaps, and a point (n, 2, 3) on each side."""
        uv, heights, areas = self._carried(pieces, 1)
        places = np.concatenate([self._maps.at(pieces.faces[:, side], uv[side]) for side in range(2)], axis=1)
        return areas[:, 0].real, (heights[1] - heights[0])[:, 0].real, places.real

    def _carried(self, pieces: _Pieces, n: int) -> tuple[list[Array], list[Array], Array]:
        """For n × n Gauss points: their (u, v) and their heights on each side, and the areas that they stand for."""
        maps = self._maps
        shape, by_u, by_v, weights = _bilinear(n)
        targets = shape @ pieces.corners
        in_the_plane = weights * polygons.cross(by_u @ pieces.corners, by_v @ pieces.corners)
        found = []
        heights = []
        stretches = []
        for side in range(2):
            faces = pieces.faces[:, side]
            coefficients = maps.coefficients[faces]
            coefficients[:, 0] += maps.origins[faces] - maps.origins[pieces.faces[:, 0]]
            coefficients = coefficients @ pieces.frames.swapaxes(1, 2)
            uv, area = _behind(targets, coefficients, pieces.starts[:, side, None], bool(maps.is_affine[faces].all()))
            found.append(uv)
            heights.append((monomials(uv) @ coefficients[..., 2:])[..., 0])
            stretches.append(np.sqrt(np.sum(area**2, axis=-1) / area[..., 2] ** 2))
        return found, heights, self._mesh.copies * in_the_plane * (stretches[0] + stretches[1]) / 2

    def _face_each_other(self, faces: Array, gaps: Array, places: Array) -> Array:
        """The far sides of two thin layers are opposed too, and near; but neither of those lies inside a cell."""
        mesh = self._mesh
        cells = self._maps.faces[faces, 0]
        thickness = mesh.thicknesses(self._maps.faces)[faces].sum(axis=1)
        doubtful = np.flatnonzero(gaps < -0.5 * thickness)
        is_true = np.ones(len(gaps), dtype=bool)
        if len(doubtful):
            inside = mesh.locator.is_inside(places[doubtful].reshape(-1, 3), cells[doubtful].ravel())
            is_true[doubtful] = inside.reshape(-1, 2).any(axis=1)
        return is_true


_NONE = np.empty(0, dtype=int)


def _in_chunks(rows: Array, n: int) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) * n * n // (2 * POINTS_PER_CHUNK))


@cache
def _bilinear(n: int) -> tuple[Array, Array, Array, Array]:
    """At the Gauss points of a square, (points, 4): its four functions and their two derivatives; and the weights."""
    points, weights = gauss.on_entity(HEXAHEDRON, (0, 1, 2, 3), n)
    u, v = (points[:, :2].T + 1) / 2
    values = [(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]
    return np.transpose(values), np.transpose([v - 1, 1 - v, v, -v]), np.transpose([u - 1, -u, u, 1 - u]), weights


def _behind(targets: Array, coefficients: Array, uv: Array, is_affine: bool) -> tuple[Array, Array]:
    """By Newton's method, the (u, v) at which the first two coordinates are the targets; and ∂x/∂u × ∂x/∂v there."""
    for _ in range(20):
        by_u, by_v = tangents(coefficients, uv)
        miss = targets - monomials(uv) @ coefficients[..., :2]
        step = np.stack([polygons.cross(miss, by_v), polygons.cross(by_u, miss)], axis=-1)
        step /= polygons.cross(by_u, by_v)[..., None]
        uv = uv + step
        if is_affine or np.abs(step).max(initial=0) < 1e-9:
            break
    return uv, np.cross(by_u, by_v)


class _Facets:
    """Flat pieces of faces. The first `n_first` faces are of one side, and the rest of the other."""

    def __init__(self, maps: FaceMaps, clearances: Array, n_first: int, *, among_themselves: bool) -> None:
        self._maps = maps
        self._clearances = clearances
        self._is_first = np.arange(len(clearances)) < n_first
        self._among_themselves = among_themselves
        self.divisions = np.ones(len(clearances), dtype=int)
        self._divide(np.arange(len(clearances)))
        bends = (
            self._bulges
            - einsum("fei,fi->fe", self._bulges, self._normals.real)[..., None] * self._normals.real[:, None]
        )
        bent = np.linalg.norm(bends, axis=2).max(axis=1, initial=0) / maps.sizes[self._owners]
        if (bent > _BENT_EDGE).any():
            self.divisions[self._owners] = np.clip(np.ceil(np.sqrt(bent / _BENT_EDGE)), 1, _MAX_DIVISIONS)
            self._divide(distinct(self._owners[np.concatenate([_NONE, *map(np.concatenate, self.pairs())])]))

    def _divide(self, faces: Array) -> None:
        maps = self._maps
        owners = [_NONE]
        outlines = [np.empty((0, 4, 2))]
        for key, chosen in grouped(2 * self.divisions[faces] + maps.is_triangle[faces]):
            own = _outlines(*divmod(key, 2))
            owners.append(np.repeat(faces[chosen], len(own)))
            outlines.append(np.tile(own, (len(chosen), 1, 1)))
        self._owners = np.concatenate(owners)
        uv = np.concatenate(outlines)
        self._middles = uv.mean(axis=1)
        self._corners = maps.at(self._owners, uv)
        chords = (self._corners + np.roll(self._corners, -1, axis=1)) / 2
        self._bulges = (maps.at(self._owners, (uv + np.roll(uv, -1, axis=1)) / 2) - chords).real
        areas = np.cross(self._corners[:, 2] - self._corners[:, 0], self._corners[:, 3] - self._corners[:, 1])
        self._normals = _unit(areas)

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        margins = 2 * self._clearances[self._owners] + 2 * np.abs(self._bulges).max(axis=(1, 2), initial=0)
        is_first = self._is_first[self._owners]
        is_second = is_first if self._among_themselves else ~is_first
        cells = self._maps.faces[self._owners, 0]
        for one, other in opposed_pairs(self._corners.real, self._normals.real, margins, is_first, is_second):
            wanted = cells[one] < cells[other] if self._among_themselves else cells[one] != cells[other]
            yield one[wanted], other[wanted]

    def clipped(self, one: Array, other: Array) -> _Pieces:
        normals = _unit(self._normals[one] - self._normals[other])
        across = _unit(np.cross(normals, np.eye(3)[np.abs(normals.real).argmin(axis=1)]))
        frames = np.stack([across, np.cross(normals, across), normals], axis=1)
        origins = self._maps.origins[self._owners[one], None]
        subjects, windows = ((self._corners[own] - origins) @ frames[:, :2].swapaxes(1, 2) for own in (one, other))
        pairs, corners = polygons.intersections(subjects, windows[:, ::-1])
        facets = np.column_stack([one, other])[pairs]
        return _Pieces(self._owners[facets], self._middles[facets], frames[pairs], corners)


def _unit(rows: Array) -> Array:
    return np.asarray(rows / tensors.length(rows.T)[:, None])


@cache
def _outlines(divisions: int, is_triangle: int) -> Array:
    """(facets, 4, 2): the (u, v) of their corners. A triangle ends with its first again."""
    outlines = []
    for i, j in product(range(divisions), repeat=2):
        if not is_triangle:
            outlines.append([(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)])
        if is_triangle and i + j < divisions:
            outlines.append([(i, j), (i + 1, j), (i, j + 1), (i, j)])
        if is_triangle and i + j < divisions - 1:
            outlines.append([(i + 1, j), (i + 1, j + 1), (i, j + 1), (i + 1, j)])
    return np.divide(outlines, divisions)
