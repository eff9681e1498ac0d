"""The flat triangles that a picture is made of: on the surface of the body, or where a plane cuts its cells.

Their corners have *channels*: x, y and z, the material, the value that is drawn, and perhaps a vector for arrows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from mixedfem.fem.space import Quantity
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.search import slicing
from mixedfem.numerics.tensors import Array

PLACE = slice(0, 3)
PART = 3
"""The channel of the material."""
VALUE = 4
"""The channel of the value that is drawn."""
VECTOR = slice(5, 8)

_ENOUGH = 12_000
"""A picture with fewer cells or faces than this subdivides them, so that curves look smooth."""
_POINTS_AT_ONCE = 40_000
"""The lattice points that are evaluated together, which bounds the memory."""


@dataclass(frozen=True)
class Painter:
    """Makes the triangles and lines of a picture. Each rank does so for its cells, and all get the whole picture."""

    mesh: Mesh
    material_ids: Array
    value: Quantity
    vector: Quantity | None = None
    place: Quantity = attrgetter("x")
    degree: int = 1
    """The polynomial degree of the cells or of the field, whichever is higher."""

    def on_faces(self, faces: Array) -> Array:
        """Return the (triangles, 3, channels) triangles of some local faces (cell, side)."""
        return self._collected(
            channels[:, triangles].reshape(-1, 3, channels.shape[2])
            for channels, triangles in self._faces(faces, self._steps(len(faces)))
        )

    def edges_of(self, faces: Array) -> Array:
        """Return the outline of each face, with the shape (segments, 2, channels)."""
        pieces = []
        for channels, triangles in self._faces(faces, self._steps(len(faces))):
            edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
            edges, counts = np.unique(np.sort(edges, axis=1), axis=0, return_counts=True)
            pieces.append(channels[:, edges[counts == 1]].reshape(-1, 2, channels.shape[2]))
        return self._collected(pieces, 2)

    def on_a_plane(self, cells: Array, axis: int, level: float) -> Array:
        """Return the (triangles, 3, channels) triangles in which a plane cuts some cells."""
        n = self._steps(len(cells))
        chunks = self.mesh.cell_values(
            lambda block: slicing.in_a_cell(block.shape, n)[0], cells, self.material_ids, _POINTS_AT_ONCE
        )
        return self._collected(
            slicing.cut(self._channels(chunk), slicing.in_a_cell(chunk.block.shape, n)[1], axis, level)
            for chunk in chunks
        )

    def across_faces(self, faces: Array, cells: Array, axis: int, level: float) -> Array:
        """Return the (segments, 2, channels) lines in which a plane cuts those `faces` that are on these cells."""
        lattices = self._faces(faces[np.isin(faces[:, 0], cells)], self._steps(len(cells)))
        return self._collected((slicing.cut(channels, triangles, axis, level) for channels, triangles in lattices), 2)

    def _steps(self, count: int) -> int:
        """Return the subdivisions per edge. Unless there are very many cells, they are at least the degree."""
        count = max(1, self.mesh.comm.sum(count))
        least = self.degree if count < 10 * _ENOUGH else 1
        return max(least, 2 * min(8, int(np.sqrt(_ENOUGH / count) / 2)))

    def _faces(self, faces: Array, n: int) -> Iterator[tuple[Array, Array]]:
        lattices = self.mesh.face_values(
            lambda block, side: slicing.on_a_face(block.shape, side, n)[0], faces, self.material_ids
        )
        for chunk in lattices:
            assert chunk.quadrature.side is not None
            yield self._channels(chunk), slicing.on_a_face(chunk.block.shape, chunk.quadrature.side, n)[1]

    def _channels(self, chunk: CellValues) -> Array:
        """Return the channels in a chunk, with the shape (cells, points, channels)."""
        vector = () if self.vector is None else self.vector(chunk)
        channels = np.broadcast_arrays(*self.place(chunk), chunk.material_id, self.value(chunk), *vector)
        return np.stack(channels, axis=-1).real

    def _collected(self, pieces: Iterable[Array], corners: int = 3) -> Array:
        width = VALUE + 1 if self.vector is None else VECTOR.stop
        return self.mesh.comm.concatenate(np.concatenate([np.empty((0, corners, width)), *pieces]))


def normals_of(triangles: Array) -> Array:
    places = triangles[..., PLACE]
    normals = np.cross(places[:, 1] - places[:, 0], places[:, 2] - places[:, 0])
    return np.asarray(normals / (np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny))


def creases(triangles: Array, normals: Array, eye: Array) -> Array:
    """Return the (segments, 2, 3) edges that show a body's shape: sharp edges, its silhouette, and material joints."""
    ends = np.stack([triangles[..., PLACE], np.roll(triangles[..., PLACE], -1, axis=1)], axis=2).reshape(-1, 2, 3)
    middles = ends.sum(axis=1)
    middles -= middles.min(axis=0)
    off_round_numbers = 1 / np.pi
    cells = (middles / (middles.max(axis=0) + np.finfo(float).tiny) * (2**21 - 2) + off_round_numbers).astype(np.int64)
    keys = cells @ (1, 2**21, 2**42)
    order = np.argsort(keys)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    edges = order[twins]
    one = edges // 3
    other = order[twins + 1] // 3
    is_facing = normals @ eye > 1e-9
    is_sharp = np.einsum("ei,ei->e", normals[one], normals[other]) < np.cos(np.radians(35))
    is_a_joint = triangles[one, 0, PART] != triangles[other, 0, PART]
    is_outline = is_facing[one] != is_facing[other]
    return np.asarray(ends[edges[is_outline | ((is_sharp | is_a_joint) & is_facing[one])]])
