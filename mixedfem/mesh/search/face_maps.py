"""The true shapes of faces, as polynomials in the coordinates (u, v) along the two sides at a face's first vertex."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mixedfem.mesh.geometry import Block
from mixedfem.numerics.tensors import Array, einsum

_NEIGHBOURS = 12
"""The number of faces, nearest by their centres, among which the nearest point is sought."""
_FITTED_AT = np.stack(np.meshgrid(*2 * [[0, 0.25, 0.5]], indexing="ij"), axis=-1).reshape(9, 2) * [1, 0.999]
"""The points at which a face's polynomial is fitted. They are inside a triangle, and clear of a pyramid's apex."""
_STRAIGHT = 1e-10
"""A bend below this fraction of a face's size is rounding."""


def monomials(uv: Array) -> Array:
    """Return the nine monomials uⁱ vʲ of at most the second degree in each variable, along the last axis."""
    u, v = np.moveaxis(uv, -1, 0)
    return np.stack([a * b for a in (np.ones_like(u), u, u * u) for b in (1, v, v * v)], axis=-1)


def tangents(coefficients: Array, uv: Array) -> tuple[Array, Array]:
    """Return ∂x/∂u and ∂x/∂v, each (faces, points, 3), from coefficients (faces, 9, 3) and `uv` (faces, points, 2)."""
    powers = monomials(uv)
    by_u = powers[..., :6] @ (coefficients[:, 3:] * np.repeat([1, 2], 3)[:, None])
    by_v = powers[..., [0, 1, 3, 4, 6, 7]] @ (coefficients[:, [1, 2, 4, 5, 7, 8]] * np.tile([1, 2], 3)[:, None])
    return by_u, by_v


class Nearest(NamedTuple):
    """The nearest face and point for each of some targets, and whether any face is within its allowance."""

    faces: Array
    points: Array
    distances: Array
    is_allowed: Array


class FaceMaps:
    """The maps x = origin + monomials @ coefficients of faces (cell, side), which are exact for every kind of cell."""

    def __init__(self, points: Array, blocks: Sequence[Block], faces: Array) -> None:
        self.faces = faces
        self.origins = np.empty((len(faces), 3), points.dtype)
        self.coefficients = np.empty((len(faces), 9, 3), points.dtype)
        self.is_triangle = np.empty(len(faces), dtype=bool)
        for block in blocks:
            for side, face in enumerate(block.shape.faces):
                chosen = np.flatnonzero(block.holds(faces[:, 0]) & (faces[:, 1] == side))
                values = block.basis.values(block.shape.on(face, _FITTED_AT)).T
                weights = np.linalg.solve(monomials(_FITTED_AT), values).round(10)
                nodes = points[block.nodes[faces[chosen, 0] - block.start]]
                self.origins[chosen] = nodes[:, face[0]]
                self.coefficients[chosen] = weights @ (nodes - nodes[:, face[:1]])
                self.is_triangle[chosen] = len(face) == 3

    def at(self, faces: Array, uv: Array) -> Array:
        """Return the (faces, points, 3) positions at coordinates `uv`, for positions among `self.faces`."""
        return np.asarray(self.origins[faces, None] + monomials(uv) @ self.coefficients[faces])

    @cached_property
    def middles(self) -> Array:
        """The coordinates (u, v) of the centre of each face."""
        return np.where(self.is_triangle[:, None], [1 / 3, 1 / 3], [1 / 2, 1 / 2])

    @cached_property
    def sizes(self) -> Array:
        """The approximate length of a side of each face."""
        return np.asarray(np.linalg.norm(self._areas, axis=1) ** 0.5)

    @cached_property
    def normals(self) -> Array:
        """The unit normal at the centre of each face."""
        return np.asarray(self._areas / self.sizes[:, None] ** 2)

    @cached_property
    def is_affine(self) -> Array:
        """A mask of the faces whose map is affine. None counts as affine under a complex step, which may bend it."""
        bends = np.abs(self.coefficients[:, [2, 4, 5, 6, 7, 8]]).max(axis=(1, 2))
        return np.asarray((bends < _STRAIGHT * self.sizes) & np.isrealobj(self.coefficients))

    @cached_property
    def is_flat(self) -> Array:
        heights = einsum("fmi,fi->fm", self.coefficients.real, self.normals)
        return np.asarray(np.abs(heights).max(axis=1) < 1e3 * _STRAIGHT * self.sizes)

    @cached_property
    def _areas(self) -> Array:
        return np.cross(*tangents(self.coefficients.real, self.middles[:, None]))[:, 0]

    def nearest(self, targets: Array, allowances: Array | None = None) -> Nearest:
        n = min(_NEIGHBOURS, len(self.faces))
        faces = self._tree.query(targets, k=range(1, n + 1))[1].ravel()
        repeated = np.repeat(targets, n, axis=0)
        found = self._nearest_on(faces, repeated)
        distances = np.linalg.norm(found - repeated, axis=1)
        best = n * np.arange(len(targets)) + distances.reshape(-1, n).argmin(axis=1)
        is_allowed = distances <= (np.inf if allowances is None else allowances[faces])
        return Nearest(faces[best], found[best], distances[best], np.asarray(is_allowed.reshape(-1, n).any(axis=1)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.at(np.arange(len(self.faces)), self.middles[:, None])[:, 0].real)

    def _nearest_on(self, faces: Array, targets: Array) -> Array:
        """Return the nearest point of each face, by repeated projection onto its tangent plane within its edges."""
        uv = self.middles[faces]
        outline = np.where(self.is_triangle[faces, None, None], [(0, 0), (1, 0), (0, 1), (0, 1)], _SQUARE)
        edges = np.roll(outline, -1, axis=1) - outline
        for _ in range(1 if self.is_affine.all() else 5):
            jacobian = np.concatenate(tangents(self.coefficients[faces].real, uv[:, None]), axis=1)
            metric = jacobian @ jacobian.swapaxes(1, 2)
            miss = targets - self.at(faces, uv[:, None])[:, 0].real
            uv = uv + np.linalg.solve(metric, jacobian @ miss[..., None])[..., 0]
            offsets = uv[:, None] - outline
            lengths = einsum("fei,fij,fej->fe", edges, metric, edges)
            along = np.clip(einsum("fei,fij,fej->fe", edges, metric, offsets) / np.where(lengths, lengths, 1), 0, 1)
            to_edges = along[..., None] * edges - offsets
            closest = einsum("fei,fij,fej->fe", to_edges, metric, to_edges).argmin(axis=1)
            is_outside = (edges[..., 0] * offsets[..., 1] < edges[..., 1] * offsets[..., 0]).any(axis=1)
            uv = uv + is_outside[:, None] * to_edges[np.arange(len(uv)), closest]
        return np.asarray(self.at(faces, uv[:, None])[:, 0].real)


_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
