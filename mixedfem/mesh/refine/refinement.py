"""From the children of a mesh's cells to a finer mesh, whose nodes lie where the old cells put them."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.topology import SIDES, Topology, face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import Quadrature
from mixedfem.reference.shapes import NODE_COUNTS, SHAPES, Entity, Shape

_WITH_CORNERS = {len(shape.corners): shape for shape in SHAPES.values()}


class Children(NamedTuple):
    """New cells of one shape: one in each of some rows of a block. A row may come more than once."""

    parent: Block
    rows: Array
    vertices: Array
    """(rows, corners): numbers on which neighbours agree."""
    corners: Array
    """(rows or 1, corners, 3): where those are in the parent's reference cell."""

    @property
    def shape(self) -> Shape:
        return _WITH_CORNERS[self.vertices.shape[1]]

    @property
    def entities(self) -> tuple[Entity, ...]:
        """Those of the child that have a node. It is of its parent's order."""
        richness = NODE_COUNTS[self.parent.shape].index(self.parent.nodes.shape[1])
        return self.shape.entities[: NODE_COUNTS[self.shape][richness]]

    def place(self, entity: Entity) -> Array:
        """(rows or 1, 3): its centre, in the parent's reference cell."""
        return np.asarray(self.corners[:, list(entity)].mean(axis=1))

    def sides_under(self, entity: Entity) -> Array:
        """(rows or 1, sides): whether it lies on each of the parent's."""
        return np.asarray(np.abs(self.parent.shape.outside(self.place(entity))) < 1e-13)


class Refinement:
    def __init__(self, points: Array, children_by_shape: Iterable[Children]) -> None:
        self._broods = sorted(
            children_by_shape,
            key=lambda children_of_a_shape: (
                -len(children_of_a_shape.shape.corners),
                len(children_of_a_shape.entities),
            ),
        )
        self.parents = np.concatenate(
            [children_of_a_shape.parent.start + children_of_a_shape.rows for children_of_a_shape in self._broods]
        )
        """For each new cell, the old one that it is in."""

        self._nodes = [children_of_a_shape.vertices for children_of_a_shape in self._broods]
        if any(
            len(children_of_a_shape.entities) > len(children_of_a_shape.shape.corners)
            for children_of_a_shape in self._broods
        ):
            numbers = entity_numbers(
                Topology(
                    [
                        Block(children_of_a_shape.shape, children_of_a_shape.vertices)
                        for children_of_a_shape in self._broods
                    ]
                )
            )
            self._nodes = [
                own[:, : len(children_of_a_shape.entities)]
                for own, children_of_a_shape in zip(numbers, self._broods, strict=True)
            ]

        self.points = np.zeros((max(int(nodes.max()) for nodes in self._nodes) + 1, 3), points.dtype)
        for children_of_a_shape, nodes in zip(self._broods, self._nodes, strict=True):
            old = points[children_of_a_shape.parent.nodes[children_of_a_shape.rows]]
            for column, entity in enumerate(children_of_a_shape.entities):
                weights = children_of_a_shape.parent.basis.values(children_of_a_shape.place(entity)).T.round(14)
                # From the nearest node, a flat face stays exactly in its plane.
                nearest = old[np.arange(len(old)), weights.argmax(axis=1)]
                self.points[nodes[:, column]] = nearest + (weights[:, None] @ (old - nearest[:, None]))[:, 0]
        self.cells = [
            (children_of_a_shape.shape.name, nodes)
            for children_of_a_shape, nodes in zip(self._broods, self._nodes, strict=True)
        ]

    def regions(self, old: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.flatnonzero(np.isin(self.parents, cells)) for name, cells in old.items()}

    def boundaries(self, old: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.argwhere(np.isin(self.parent_faces, face_codes(own))) for name, own in old.items()}

    @cached_property
    def parent_faces(self) -> Array:
        """(new cells, sides): the code of the old face that each new one is in, or −1."""
        codes = np.full((len(self.parents), SIDES), -1)
        for first, children_of_a_shape in self._numbered():
            for side, face in enumerate(children_of_a_shape.shape.faces):
                under = children_of_a_shape.sides_under(face)
                rows, parents_side = np.nonzero(np.broadcast_to(under, (len(children_of_a_shape.rows), under.shape[1])))
                codes[first + rows, side] = SIDES * self.parents[first + rows] + parents_side
        return codes

    def nodes_among(self, old: Array, faces: Array) -> Array:
        """The new nodes of a set that covers these old faces. Its other nodes, the strays, hold what is between them.

        A set of vertices alone, on a quadratic mesh, is taken to have the nodes between them too.
        """
        parents = {children_of_a_shape.parent for children_of_a_shape in self._broods}
        has_middles = any(np.isin(block.nodes[:, len(block.shape.corners) :], old).any() for block in parents)
        strays = np.setdiff1d(old, np.concatenate([_nodes_on(block, faces) for block in parents]))
        found = []
        for children_of_a_shape, nodes in zip(self._broods, self._nodes, strict=True):
            shape = children_of_a_shape.parent.shape
            old_nodes = (children_of_a_shape.parent.nodes if has_middles else children_of_a_shape.parent.vertices)[
                children_of_a_shape.rows
            ]
            is_member = np.isin(old_nodes, old)
            is_stray = np.isin(old_nodes, strays)
            sides = SIDES * (children_of_a_shape.parent.start + children_of_a_shape.rows[:, None]) + np.arange(
                len(shape.faces)
            )
            is_covered = np.isin(sides, face_codes(faces))
            for column, entity in enumerate(children_of_a_shape.entities):
                rests_on = (
                    np.abs(lagrange(shape, old_nodes.shape[1]).values(children_of_a_shape.place(entity)).T) > 1e-13
                )
                among_strays = (is_member | ~rests_on).all(axis=1) & (is_stray & rests_on).any(axis=1)
                found.append(
                    nodes[among_strays | (is_covered & children_of_a_shape.sides_under(entity)).any(axis=1), column]
                )
        return np.concatenate(found)

    def in_parents(self, cells: Array, points: Array) -> Iterator[tuple[Array, Array, Quadrature]]:
        """For reference points of some new cells: which of the cells, and the old cell and place of each point."""
        for first, children_of_a_shape in self._numbered():
            chosen = np.flatnonzero((cells >= first) & (cells < first + len(children_of_a_shape.rows)))
            if len(chosen):
                rows = cells[chosen] - first
                corners = np.broadcast_to(children_of_a_shape.corners, (*children_of_a_shape.vertices.shape, 3))[rows]
                places = (
                    lagrange(children_of_a_shape.shape, len(children_of_a_shape.shape.corners)).values(points).T
                    @ corners
                )
                parents = np.repeat(children_of_a_shape.rows[rows], len(points))
                yield chosen, children_of_a_shape.parent.start + parents, Quadrature(places.reshape(-1, 1, 3))

    def _numbered(self) -> Iterator[tuple[int, Children]]:
        """With the number of each one's first cell."""
        first = 0
        for children_of_a_shape in self._broods:
            yield first, children_of_a_shape
            first += len(children_of_a_shape.rows)


def _nodes_on(block: Block, faces: Array) -> Array:
    own = faces[block.holds(faces[:, 0])]
    on_side = np.array([block.basis.on_face(side) for side in range(len(block.shape.faces))])
    return np.asarray(block.nodes[own[:, 0] - block.start][on_side[own[:, 1]]])


def entity_numbers(topology: Topology) -> list[Array]:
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
