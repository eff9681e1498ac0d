"""Uniform refinement of a swept section: each cell becomes four, and the layer stays one cell thick."""

from collections.abc import Iterator

import numpy as np

from mixedfem.mesh.refine.refinement import Children, entity_numbers
from mixedfem.mesh.repair.degenerate_cells import true_shape
from mixedfem.mesh.sweep import BACK, FRONT, MIDDLE, Sweep
from mixedfem.mesh.topology import Topology, grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import HEXAHEDRON, WEDGE, Entity, Shape


def section_children(points: Array, topology: Topology, sweep: Sweep) -> Iterator[Children]:
    for block, centres in zip(topology.blocks, entity_numbers(topology), strict=True):
        sides = sweep.sides(points[block.vertices])
        for _, rows in grouped((sides - BACK) @ 3 ** np.arange(sides.shape[1])):
            for corners in _children(block.shape, sides[rows[0]]):
                yield Children(block, rows, centres[rows][:, corners], block.shape.centres[None, corners])


def _children(shape: Shape, sides: Array) -> Iterator[list[int]]:
    """Yield the vertices of each child, as entities of a cell whose vertices are on these sides of the layer."""
    front = next(face for face in shape.faces if BACK not in sides[list(face)])
    behind = {vertex: vertex for vertex in front if sides[vertex] == MIDDLE}
    for edge in shape.edges:
        back_end, front_end = sorted(edge, key=lambda vertex: sides[vertex])
        if (sides[back_end], sides[front_end]) == (BACK, FRONT):
            behind[front_end] = back_end
    number = {frozenset(entity): i for i, entity in enumerate(shape.entities)}
    for polygon in _quartered(front):
        corners = [number[frozenset(behind[vertex] for vertex in entity)] for entity in polygon]
        corners += [number[frozenset(entity)] for entity in polygon]
        prism = HEXAHEDRON if len(polygon) == 4 else WEDGE
        found = true_shape(prism, len(corners), tuple(map(corners.index, corners)))  # it may collapse on the axis
        assert found is not None
        yield [corners[column] for column in found[1]]


def _quartered(face: Entity) -> list[list[Entity]]:
    """Return four polygons with the orientation of the face. Each corner is the centre of an entity."""
    edges: list[Entity] = list(zip(face, (*face[1:], face[0]), strict=True))
    if len(face) == 3:
        return [edges, *([(face[i],), edges[i], edges[i - 1]] for i in range(3))]
    return [[(face[i],), edges[i], face, edges[i - 1]] for i in range(4)]
