"""Uniform refinement: every edge is halved, and the new nodes lie where the old cells put them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import SIDES, Topology, face_codes, grouped
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import HEXAHEDRON, NODE_COUNTS, PYRAMID, TETRAHEDRON, WEDGE, Entity, Shape
from mixedfem.tensors import Array

_DIAGONALS = ((4, 9), (5, 7), (6, 8))
"""Of the octahedron inside a tetrahedron: pairs of the mid-edge nodes."""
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
"""What is left once a half-size copy of a cell is cut off at each vertex. A tetrahedron has a way for each diagonal."""
_WITH_CORNERS = {len(shape.corners): shape for shape in _MIDDLES}


@cache
def children(shape: Shape, way: int = 0) -> list[Entity]:
    """The vertices of each, among the nodes of the fully quadratic cell."""
    nodes = shape.centres[: NODE_COUNTS[shape].complete]
    halves = (shape.vertices[:, None] + shape.vertices[None]) / 2
    copies = np.abs(halves[:, :, None] - nodes).sum(axis=-1).argmin(axis=-1)
    return [*map(tuple, copies.tolist()), *_MIDDLES[shape][way]]


class Brood(NamedTuple):
    """One child of each of some rows of a block."""

    parent: Block
    rows: Array
    corners: Entity

    @property
    def shape(self) -> Shape:
        return _WITH_CORNERS[len(self.corners)]

    @property
    def entities(self) -> tuple[Entity, ...]:
        """Those of the child that have a node. It is of its parent's order."""
        richness = NODE_COUNTS[self.parent.shape].index(self.parent.nodes.shape[1])
        return self.shape.entities[: NODE_COUNTS[self.shape][richness]]

    def places(self, entities: Sequence[Entity]) -> Array:
        """(entities, 3): their centres, in the parent's reference cell."""
        vertices = self.parent.shape.centres[list(self.corners)]
        return np.array([vertices[list(entity)].mean(axis=0) for entity in entities])


class Refinement:
    def __init__(self, points: Array, topology: Topology) -> None:
        broods = [brood for block in topology.blocks for brood in _broods(points, block)]
        self._broods = sorted(broods, key=lambda brood: (-len(brood.corners), len(brood.entities)))
        self.parents = np.concatenate([brood.parent.start + brood.rows for brood in self._broods])
        """For each new cell, the old one that it is in."""

        complete = dict(zip(topology.blocks, _entity_numbers(topology), strict=True))
        linear = [Block(brood.shape, complete[brood.parent][brood.rows][:, brood.corners]) for brood in self._broods]
        if all(len(brood.entities) == len(brood.corners) for brood in self._broods):
            self._nodes = [block.nodes for block in linear]
        else:
            numbers = _entity_numbers(Topology(linear))
            self._nodes = [own[:, : len(brood.entities)] for own, brood in zip(numbers, self._broods, strict=True)]

        self.points = np.zeros((max(int(nodes.max()) for nodes in self._nodes) + 1, 3), points.dtype)
        for brood, nodes in zip(self._broods, self._nodes, strict=True):
            weights = brood.parent.basis.values(brood.places(brood.entities)).round(14)
            old = points[brood.parent.nodes[brood.rows]]
            nearest = old[:, weights.argmax(axis=0)]  # from here, a flat face stays exactly in its plane
            for column, own in enumerate(weights.T):
                self.points[nodes[:, column]] = nearest[:, column] + own @ (old - nearest[:, column, None])
        self.cells = [(brood.shape.name, nodes) for brood, nodes in zip(self._broods, self._nodes, strict=True)]

    def regions(self, old: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.flatnonzero(np.isin(self.parents, cells)) for name, cells in old.items()}

    def boundaries(self, old: Mapping[str, Array]) -> dict[str, Array]:
        faces = []
        parents_sides = []
        first = 0
        for brood in self._broods:
            cells = first + np.arange(len(brood.rows))
            first += len(cells)
            on_side = np.abs(brood.parent.shape.outside(brood.places(brood.shape.faces))) < 1e-9
            for side, parents_side in np.argwhere(on_side):
                faces.append(np.column_stack([cells, np.full_like(cells, side)]))
                parents_sides.append(np.full_like(cells, parents_side))
        new = np.vstack(faces)
        codes = SIDES * self.parents[new[:, 0]] + np.concatenate(parents_sides)
        return {name: new[np.isin(codes, face_codes(own))] for name, own in old.items()}

    def nodes_among(self, old: Array, faces: Array) -> Array:
        """The new nodes of a set that covers these old faces. Its other nodes, the strays, hold what is between them.

        A set of vertices alone, on a quadratic mesh, is taken to have the nodes between them too.
        """
        parents = {brood.parent for brood in self._broods}
        has_middles = any(np.isin(block.nodes[:, len(block.shape.corners) :], old).any() for block in parents)
        strays = np.setdiff1d(old, np.concatenate([_nodes_on(block, faces) for block in parents]))
        found = []
        for brood, nodes in zip(self._broods, self._nodes, strict=True):
            shape = brood.parent.shape
            places = brood.places(brood.entities)
            old_nodes = (brood.parent.nodes if has_middles else brood.parent.vertices)[brood.rows]
            is_member = np.isin(old_nodes, old)
            is_stray = np.isin(old_nodes, strays)
            sides = SIDES * (brood.parent.start + brood.rows[:, None]) + np.arange(len(shape.faces))
            is_covered = np.isin(sides, face_codes(faces))
            rests_on = np.abs(lagrange(shape, old_nodes.shape[1]).values(places).T) > 1e-9
            on_side = np.abs(shape.outside(places)) < 1e-9
            for column, (under, on) in enumerate(zip(rests_on, on_side, strict=True)):
                among_strays = is_member[:, under].all(axis=1) & is_stray[:, under].any(axis=1)
                found.append(nodes[among_strays | is_covered[:, on].any(axis=1), column])
        return np.concatenate(found)


def _nodes_on(block: Block, faces: Array) -> Array:
    own = faces[block.holds(faces[:, 0])]
    on_side = np.array([block.basis.on_face(side) for side in range(len(block.shape.faces))])
    return np.asarray(block.nodes[own[:, 0] - block.start][on_side[own[:, 1]]])


def _broods(points: Array, block: Block) -> Iterator[Brood]:
    ways = np.zeros(len(block), dtype=int)
    if block.shape is TETRAHEDRON:  # along the shortest diagonal, so that the cells do not grow flatter
        middles = points.real[block.vertices][:, np.array(TETRAHEDRON.edges)].mean(axis=2)
        one, other = np.transpose(_DIAGONALS) - len(TETRAHEDRON.corners)
        lengths = np.linalg.norm(middles[:, one] - middles[:, other], axis=2)
        ways = np.argmax(lengths <= (1 + 1e-9) * lengths.min(axis=1, keepdims=True), axis=1)
    for way, rows in grouped(ways):
        for corners in children(block.shape, way):
            yield Brood(block, rows, corners)


def _entity_numbers(topology: Topology) -> list[Array]:
    """For each block, a number for each vertex, edge, face and interior of each cell, on which neighbours agree."""
    columns: list[list[Array]] = [[] for _ in topology.blocks]
    first = 0
    for n_vertices in (1, 2, 4, 3):  # the order of a shape's entities
        numbers, count = topology.numbers(n_vertices)
        for own, of_block in zip(columns, numbers, strict=True):
            own.append(first + of_block.astype(np.int64))
        first += count
    for own, block in zip(columns, topology.blocks, strict=True):
        own.append(first + np.arange(len(block))[:, None])
        first += len(block)
    return [np.hstack(own) for own in columns]
