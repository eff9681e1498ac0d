"""A set of faces seen as flat facets: their normals, their neighbours, and where they fold."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mixedfem.mesh.geometry import Block, face_centres
from mixedfem.mesh.search.box_tree import BoxTree
from mixedfem.mesh.topology import Topology, components
from mixedfem.numerics.tensors import Array, einsum

CREASE = np.radians(50)
"""Faces whose normals differ by more than this meet at an edge; by less, they are one curved wall."""
TOLERANCE = 1e-3
"""Nodes or faces touch if they are closer than this fraction of the shortest edge there."""

_OPPOSED = -np.cos(np.radians(35))
"""Two faces are paired if their normals are opposed to within 35°, so that their product is below this."""
_FACES_AT_ONCE = 20_000
"""The faces that are searched for together, which bounds the memory of the candidate pairs."""


class Surface:
    """Faces (cell, side) as flat facets. Only their vertices count, so a curved face is replaced by its chord."""

    def __init__(self, points: Array, topology: Topology, faces: Array) -> None:
        self.faces = faces
        self._points = points.real
        self._blocks = topology.blocks
        vertices = topology.face_vertices(faces)
        self.is_triangle = vertices[:, 3] < 0
        self.vertices = np.where(vertices < 0, vertices[:, :1], vertices)
        """The (faces, 4) vertex numbers. A triangle ends with its first vertex again."""
        self.corners = points.real[self.vertices]
        areas = np.cross(self.corners[:, 2] - self.corners[:, 0], self.corners[:, 3] - self.corners[:, 1])
        self.normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)

    @cached_property
    def centres(self) -> Array:
        last = np.where(self.is_triangle, 0, 1)[:, None]
        return np.asarray((self.corners[:, :3].sum(axis=1) + last * self.corners[:, 3]) / (3 + last))

    @cached_property
    def smooth_neighbours(self) -> tuple[Array, Array]:
        """The pairs of faces that share an edge, and do not meet at a crease there."""
        start = self.vertices.ravel()
        end = np.roll(self.vertices, -1, axis=1).ravel()
        edges = np.flatnonzero(start != end)
        keys = (np.minimum(start, end) * (start.max(initial=0) + 1) + np.maximum(start, end))[edges]
        order = np.argsort(keys)
        owners = edges[order] // 4
        twice = np.flatnonzero(np.diff(keys[order]) == 0)
        one = owners[twice]
        other = owners[twice + 1]
        smooth = einsum("fi,fi->f", self.normals[one], self.normals[other]) > np.cos(CREASE)
        return one[smooth], other[smooth]

    @cached_property
    def walls(self) -> Array:
        """A label for each face, shared by those that no crease divides."""
        return components(*self.smooth_neighbours, len(self.faces))

    @cached_property
    def sagitta(self) -> Array:
        """The distance by which each facet may miss the curved wall that it stands for. It is zero on a flat wall."""
        one, other = self.smooth_neighbours
        turn = np.linalg.norm(self.normals[one] - self.normals[other], axis=1)
        bent = turn > 1e-9
        one = one[bent]
        other = other[bent]
        turn = turn[bent]
        chord = np.linalg.norm(self.centres[one] - self.centres[other], axis=1)
        sagitta = np.zeros(len(self.faces))
        for faces in one, other:
            np.maximum.at(sagitta, faces, chord * turn / 8)
        return sagitta

    @cached_property
    def bulge(self) -> Array:
        """The part of the `sagitta` that the curved face of a quadratic cell makes up for."""
        curved = np.flatnonzero(self.sagitta)
        bulge = np.zeros(len(self.faces))
        true_centres = face_centres(self._points, self._blocks, self.faces[curved])
        bulge[curved] = np.linalg.norm(true_centres - self.centres[curved], axis=1)
        return bulge

    @cached_property
    def thickness(self) -> Array:
        """The thickness of the cell behind each face, along the face's normal."""
        return np.asarray(self._of_cells[0])

    @cached_property
    def slack(self) -> Array:
        """The distance within which another face touches each flat face."""
        return np.asarray(TOLERANCE * self._of_cells.min(axis=0))

    @property
    def clearance(self) -> Array:
        """The same distance with a margin, as a (2, faces) array of its parts for rounding and for faceting.

        The margin for triangles is larger, because they show less of a wall's curvature than it has.
        """
        faceting = np.where(self.is_triangle, 4, 2) * np.maximum(self.sagitta - self.bulge, 0) + 0.2 * self.bulge
        single_precision = 1e-7 * np.abs(self.corners).max(axis=(1, 2))
        return np.array([self.slack + single_precision, faceting])

    @cached_property
    def _of_cells(self) -> Array:
        """The thickness and the shortest edge of the cell behind each face, with the shape (2, faces)."""
        found = np.empty((2, len(self.faces)))
        for block in self._blocks:
            here = block.holds(self.faces[:, 0])
            vertices = block.vertices[self.faces[here, 0] - block.start]
            heights = einsum("fvi,fi->fv", self._points[vertices] - self.centres[here, None], self.normals[here])
            found[:, here] = np.ptp(heights, axis=1), shortest_edges(self._points, block, vertices)
        return found


def shortest_edges(points: Array, block: Block, nodes: Array) -> Array:
    """Return the shortest edge of each cell of a block that has one of these rows of nodes."""
    edges = np.array(block.shape.edges)
    along = points.take(nodes[:, edges[:, 0]], axis=0) - points.take(nodes[:, edges[:, 1]], axis=0)
    return np.asarray(np.sqrt(einsum("cei,cei->ce", along, along).min(axis=1)))


def opposed_pairs(
    corners: Array, normals: Array, margin: Array, is_first: Array | bool = True, is_second: Array | bool = True
) -> Iterator[tuple[Array, Array]]:
    """Yield batches of pairs of facets whose normals are opposed and whose bounding boxes overlap."""
    low = corners.min(axis=1) - margin[:, None]
    high = corners.max(axis=1) + margin[:, None]
    directions = np.hstack([normals, -normals])
    nearest = directions.argmax(axis=1)
    for direction in range(6):
        facing = np.flatnonzero((nearest == direction) & is_first)
        opposing = np.flatnonzero((directions[:, direction] < -1e-3) & is_second)
        if not len(facing) or not len(opposing):
            continue
        if (low[facing].min(axis=0) > high[opposing].max(axis=0)).any():
            continue
        if (high[facing].max(axis=0) < low[opposing].min(axis=0)).any():
            continue
        tree = BoxTree(low[opposing], high[opposing])
        for batch in np.array_split(facing, 1 + len(facing) // _FACES_AT_ONCE):
            first, second = tree.overlapping(low[batch], high[batch])
            one = batch[first]
            other = opposing[second]
            opposed = einsum("fi,fi->f", normals[one], normals[other]) < _OPPOSED
            yield one[opposed], other[opposed]
