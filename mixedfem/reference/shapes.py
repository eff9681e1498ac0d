"""The four reference cells, in VTK's order of vertices, edges and faces."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import unknown

Entity = tuple[int, ...]
"""A vertex, an edge, a face or the interior of a cell, as the vertices that span it."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell, with its vertices, edges and faces."""

    name: str
    corners: tuple[tuple[int, int, int], ...]
    edges: tuple[Entity, ...]
    faces: tuple[Entity, ...]  # anticlockwise seen from outside; quadrilaterals first
    mirror: Entity  # a vertex order that turns the cell inside out

    def __reduce__(self) -> str:
        """Pickle a shape as the name of its constant, because shapes are compared by identity."""
        return self.name.upper()

    @cached_property
    def vertices(self) -> Array:
        return np.array(self.corners, dtype=float)

    @cached_property
    def entities(self) -> tuple[Entity, ...]:
        """The vertices, the edges, the faces and the interior. Node i of a VTK cell is the centre of entity i."""
        everything = tuple(range(len(self.corners)))
        return (*((vertex,) for vertex in everything), *self.edges, *self.faces, everything)

    @property
    def interior(self) -> Entity:
        return self.entities[-1]

    @cached_property
    def centres(self) -> Array:
        return np.array([self.vertices[list(entity)].mean(axis=0) for entity in self.entities])

    @cached_property
    def normals(self) -> Array:
        """The outward normal of each face. Its length is the area of the parallelogram on two sides of the face."""
        first, second, last = (self.vertices[[face[i] for face in self.faces]] for i in (0, 1, -1))
        return np.cross(second - first, last - first)

    def outside(self, points: Array) -> Array:
        """Return the (points, faces) distances of points beyond the faces, along `normals`."""
        offsets = np.sum(self.normals * self.vertices[[face[0] for face in self.faces]], axis=1)
        return np.asarray(points @ self.normals.T - offsets)

    def on(self, entity: Entity, coordinates: Array) -> Array:
        """Return points of an edge or a face, from coordinates (u, v) along the two sides at its first vertex."""
        first, second, last = self.vertices[[entity[0], entity[1], entity[-1]]]
        across = last - first if len(entity) > 2 else np.zeros(3)
        return np.asarray(first + coordinates @ np.array([second - first, across]))

    def renumbered(self, vertices: Entity, n_nodes: int) -> list[int]:
        """Return the order of all the nodes of a cell whose vertices are taken in the given order."""
        index = {frozenset(entity): i for i, entity in enumerate(self.entities)}
        return [index[frozenset(vertices[v] for v in entity)] for entity in self.entities[:n_nodes]]

    def describe(self, entity: Entity) -> str:
        if entity == self.interior:
            return "the interior"
        centre = ", ".join(f"{c:.3g}" for c in self.vertices[list(entity)].mean(axis=0))
        kind = {1: "vertex", 2: "edge"}.get(len(entity), "face")
        return f"the {kind} at ({centre})"


HEXAHEDRON = Shape(
    "hexahedron",
    corners=((-1, -1, -1), (1, -1, -1), (1, 1, -1), (-1, 1, -1), (-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1)),
    edges=((0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)),
    faces=((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)),
    mirror=(0, 3, 2, 1, 4, 7, 6, 5),
)
WEDGE = Shape(
    "wedge",
    corners=((0, 0, -1), (1, 0, -1), (0, 1, -1), (0, 0, 1), (1, 0, 1), (0, 1, 1)),
    edges=((0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)),
    faces=((0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5), (0, 2, 1), (3, 4, 5)),
    mirror=(0, 2, 1, 3, 5, 4),
)
PYRAMID = Shape(
    "pyramid",
    corners=((-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0), (0, 0, 1)),
    edges=((0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 4), (2, 4), (3, 4)),
    faces=((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    mirror=(0, 3, 2, 1, 4),
)
TETRAHEDRON = Shape(
    "tetrahedron",
    corners=((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    edges=((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)),
    faces=((0, 1, 3), (1, 2, 3), (2, 0, 3), (0, 2, 1)),
    mirror=(0, 2, 1, 3),
)

SHAPES = {shape.name: shape for shape in (HEXAHEDRON, WEDGE, PYRAMID, TETRAHEDRON)}


class NodeCounts(NamedTuple):
    linear: int
    serendipity: int
    """The count with mid-edge nodes."""
    complete: int
    """The count of the fully quadratic cell."""


NODE_COUNTS = {
    HEXAHEDRON: NodeCounts(8, 20, 27),
    WEDGE: NodeCounts(6, 15, 18),
    PYRAMID: NodeCounts(5, 13, 14),
    TETRAHEDRON: NodeCounts(4, 10, 10),
}

_ALIASES = {"hex": HEXAHEDRON, "tet": TETRAHEDRON, "tetra": TETRAHEDRON, "prism": WEDGE}


def shape_named(name: str) -> Shape:
    """Return the shape of a name. The names of meshio, such as "tetra10", are understood too."""
    shape = (SHAPES | _ALIASES).get(str(name).lower().rstrip("0123456789"))
    if shape is None:
        raise unknown("cell shape", name, SHAPES)
    return shape
