"""Uniform refinement: every edge is halved."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.refine.refinement import Children, entity_numbers
from mixedfem.mesh.topology import Topology, grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import HEXAHEDRON, NODE_COUNTS, PYRAMID, TETRAHEDRON, WEDGE, Entity, Shape

_DIAGONALS = ((4, 9), (5, 7), (6, 8))
"""The diagonals of the octahedron inside a tetrahedron, as pairs of mid-edge nodes."""
_MIDDLES: dict[Shape, list[list[Entity]]] = {
    HEXAHEDRON: [[]],
    WEDGE: [[(6, 7, 8, 15, 16, 17), (15, 16, 17, 9, 10, 11)]],
    PYRAMID: [[(12, 11, 10, 9, 13), (5, 9, 10, 13), (6, 10, 11, 13), (7, 11, 12, 13), (8, 12, 9, 13)]],
    TETRAHEDRON: [
        [(4, 9, 5, 6), (4, 9, 6, 7), (4, 9, 7, 8), (4, 9, 8, 5)],
        [(5, 7, 6, 4), (5, 7, 9, 6), (5, 7, 8, 9), (5, 7, 4, 8)],
        [(6, 8, 4, 5), (6, 8, 5, 9), (6, 8, 9, 7), (6, 8, 7, 4)],
    ],
}
"""The children that remain when a half-size copy is cut off at each vertex. A tetrahedron has a set per diagonal."""


@cache
def children(shape: Shape, way: int = 0) -> list[Entity]:
    """Return the vertices of each child, as nodes of the fully quadratic cell."""
    nodes = shape.centres[: NODE_COUNTS[shape].complete]
    midpoints = (shape.vertices[:, None] + shape.vertices[None]) / 2
    copies = np.abs(midpoints[:, :, None] - nodes).sum(axis=-1).argmin(axis=-1)
    return [*map(tuple, copies.tolist()), *_MIDDLES[shape][way]]


def uniform_children(points: Array, topology: Topology) -> Iterator[Children]:
    """Yield the children of all cells. The new vertices are the centres of the old cells' entities."""
    for block, centres in zip(topology.blocks, entity_numbers(topology), strict=True):
        for way, rows in grouped(_ways(points, block)):
            for corners in children(block.shape, way):
                yield Children(block, rows, centres[rows][:, corners], block.shape.centres[None, list(corners)])


def _ways(points: Array, block: Block) -> Array:
    """Return the shortest diagonal of each tetrahedron. Cutting along it keeps the cells from growing flatter."""
    if block.shape is not TETRAHEDRON:
        return np.zeros(len(block), dtype=int)
    middles = points.real[block.vertices][:, np.array(TETRAHEDRON.edges)].mean(axis=2)
    one, other = np.transpose(_DIAGONALS) - len(TETRAHEDRON.corners)
    lengths = np.linalg.norm(middles[:, one] - middles[:, other], axis=2)
    return np.asarray(np.argmax(lengths <= (1 + 1e-9) * lengths.min(axis=1, keepdims=True), axis=1))
