"""Mortar integration: the overlaps of two sets of faces that lie against each other without common nodes.

Each pair of faces is projected along their mean normal, and one outline is clipped by the other. Gauss points in the
intersection are then projected along that normal onto both true faces.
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
"""The most facets along an edge of a curved face, which bounds the number of overlaps."""
_PARALLEL = np.radians(2)
"""Faces within this angle of each other are parallel, and a small gap between them is reported."""
_MORE_POINTS_IF_TAPERED = 4
"""The extra Gauss points on a flat face that is not a parallelogram. With them a patch test holds to 1e-9."""
_NEWTON_STEPS = 20
"""The most steps of the projection onto a face, which takes about four."""
_NEWTON_TOLERANCE = 1e-9
"""After a step this small in (u, v), the quadratic convergence has left only rounding."""


class PointPairs(NamedTuple):
    """Quadrature points on the two sides of a joint. The cells of each side are of one block and one material."""

    cells: Array
    """The cells of the two sides, with the shape (2, n)."""
    sides: tuple[int, int]
    points: tuple[Array, Array]
    """The reference coordinates on each side, with the shape (n, points, 3), or (points, 3) if all are alike."""
    areas: Array
    """The area that each point stands for, with the shape (n, points)."""


@dataclass(frozen=True)
class _Pieces:
    """The quadrilaterals into which overlaps are cut, each in its own plane."""

    faces: Array
    """The positions of the two faces of each piece among all the faces, with the shape (n, 2)."""
    starts: Array
    """A point (u, v) near the piece on each of its faces, with the shape (n, 2, 2)."""
    frames: Array
    """Two directions in each plane and its normal, as the rows of an (n, 3, 3) array. The origin is the first face's.
    """
    corners: Array

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Overlaps:
    """The overlaps of outer `faces` with `others`, or with each other if no others are given.

    Attributes
    ----------
    first, second : (pieces, 2)
        The two faces of each piece.
    areas, gaps : (pieces,)
        The area of each piece, and the gap across it, which is negative where the faces penetrate.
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
        pieces = _Pieces(*(np.concatenate([getattr(batch, key.name) for batch in batches]) for key in fields(_Pieces)))
        measured = [self._measured(pieces[rows]) for rows in _in_chunks(np.arange(len(pieces.faces)), 1)]
        areas, gaps, places = (np.concatenate(arrays) for arrays in zip(*measured, strict=True))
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
        """Yield the quadrature points of the pieces, in chunks. `material_ids` gives the material of each cell."""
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
                (first, second), _, areas = self._projected(self._pieces[rows], n)
                points = shapes[0].on(shapes[0].faces[one], first), shapes[1].on(shapes[1].faces[other], second)
                yield PointPairs(maps.faces[faces[rows].T, 0], (one, other), points, areas)

    def _measured(self, pieces: _Pieces) -> tuple[Array, Array, Array]:
        """Return the area and the gap of each piece, and an (n, 2, 3) array of a point on each side."""
        uv, heights, areas = self._projected(pieces, 1)
        places = np.concatenate([self._maps.at(pieces.faces[:, side], uv[side]) for side in range(2)], axis=1)
        return areas[:, 0].real, (heights[1] - heights[0])[:, 0].real, places.real

    def _projected(self, pieces: _Pieces, n: int) -> tuple[list[Array], list[Array], Array]:
        """Project n × n Gauss points onto both sides, and return their (u, v), their heights and their areas."""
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
            uv, area = _inverse_projection(
                targets, coefficients, pieces.starts[:, side, None], bool(maps.is_affine[faces].all())
            )
            found.append(uv)
            heights.append((monomials(uv) @ coefficients[..., 2:])[..., 0])
            stretches.append(np.sqrt(np.sum(area**2, axis=-1) / area[..., 2] ** 2))
        return found, heights, self._mesh.copies * in_the_plane * (stretches[0] + stretches[1]) / 2

    def _face_each_other(self, faces: Array, gaps: Array, places: Array) -> Array:
        """Return which pairs are in contact, as opposed to being the far sides of two thin layers."""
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
    """Return the four bilinear functions at the Gauss points of a square, their two derivatives, and the weights."""
    points, weights = gauss.on_entity(HEXAHEDRON, (0, 1, 2, 3), n)
    u, v = (points[:, :2].T + 1) / 2
    values = [(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v]
    return np.transpose(values), np.transpose([v - 1, 1 - v, v, -v]), np.transpose([u - 1, -u, u, 1 - u]), weights


def _inverse_projection(targets: Array, coefficients: Array, uv: Array, is_affine: bool) -> tuple[Array, Array]:
    """Find by Newton's method the (u, v) that project onto the targets, and return them with ∂x/∂u × ∂x/∂v."""
    for _ in range(_NEWTON_STEPS):
        by_u, by_v = tangents(coefficients, uv)
        miss = targets - monomials(uv) @ coefficients[..., :2]
        step = np.stack([polygons.cross(miss, by_v), polygons.cross(by_u, miss)], axis=-1)
        step /= polygons.cross(by_u, by_v)[..., None]
        uv = uv + step
        if is_affine or np.abs(step).max(initial=0) < _NEWTON_TOLERANCE:
            break
    return uv, np.cross(by_u, by_v)


class _Facets:
    """Flat facets that approximate faces. The first `n_first` faces are of one side, and the rest of the other."""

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
            pattern = _outlines(*divmod(key, 2))
            owners.append(np.repeat(faces[chosen], len(pattern)))
            outlines.append(np.tile(pattern, (len(chosen), 1, 1)))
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
        subjects, windows = ((self._corners[side] - origins) @ frames[:, :2].swapaxes(1, 2) for side in (one, other))
        pairs, corners = polygons.intersections(subjects, windows[:, ::-1])
        facets = np.column_stack([one, other])[pairs]
        return _Pieces(self._owners[facets], self._middles[facets], frames[pairs], corners)


def _unit(rows: Array) -> Array:
    return np.asarray(rows / tensors.length(rows.T)[:, None])


@cache
def _outlines(divisions: int, is_triangle: int) -> Array:
    """Return the (facets, 4, 2) coordinates (u, v) of the corners of facets. A triangle repeats its first corner."""
    outlines = []
    for i, j in product(range(divisions), repeat=2):
        if not is_triangle:
            outlines.append([(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)])
        if is_triangle and i + j < divisions:
            outlines.append([(i, j), (i + 1, j), (i, j + 1), (i, j)])
        if is_triangle and i + j < divisions - 1:
            outlines.append([(i + 1, j), (i + 1, j + 1), (i, j + 1), (i + 1, j)])
    return np.divide(outlines, divisions)
