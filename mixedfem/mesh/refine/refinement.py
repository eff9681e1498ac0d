"""The construction of a finer mesh from the children of cells. The new nodes lie on the geometry of the old cells."""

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
_ROUNDING = 1e-13
"""Reference coordinates and basis values below this are zero."""


class Children(NamedTuple):
    """New cells of one shape, one in each of some `rows` of the parent block. A row may occur more than once."""

    parent: Block
    rows: Array
    vertices: Array
    """The (rows, corners) vertex numbers, on which neighbours agree."""
    corners: Array
    """The positions of the vertices in the parent's reference cell, with the shape (rows or 1, corners, 3)."""

    @property
    def shape(self) -> Shape:
        return _WITH_CORNERS[self.vertices.shape[1]]

    @property
    def entities(self) -> tuple[Entity, ...]:
        """The entities of a child that have a node. A child has the order of its parent."""
        richness = NODE_COUNTS[self.parent.shape].index(self.parent.nodes.shape[1])
        return self.shape.entities[: NODE_COUNTS[self.shape][richness]]

    def place(self, entity: Entity) -> Array:
        """Return the (rows or 1, 3) centre of an entity, in the parent's reference cell."""
        return np.asarray(self.corners[:, list(entity)].mean(axis=1))

    def sides_under(self, entity: Entity) -> Array:
        """Return a (rows or 1, sides) mask of the parent's sides on which an entity lies."""
        return np.asarray(np.abs(self.parent.shape.outside(self.place(entity))) < _ROUNDING)


class Refinement:
    """The points and cells of a refined mesh, with their relation to the old ones."""

    def __init__(self, points: Array, groups: Iterable[Children]) -> None:
        self._groups = sorted(
            groups,
            key=lambda group: (
                -len(group.shape.corners),
                len(group.entities),
            ),
        )
        self.parents = np.concatenate([group.parent.start + group.rows for group in self._groups])
        """The old cell that each new cell is in."""

        self._nodes = [group.vertices for group in self._groups]
        if any(len(group.entities) > len(group.shape.corners) for group in self._groups):
            numbers = entity_numbers(Topology([Block(group.shape, group.vertices) for group in self._groups]))
            self._nodes = [
                of_group[:, : len(group.entities)] for of_group, group in zip(numbers, self._groups, strict=True)
            ]

        self.points = np.zeros((max(int(nodes.max()) for nodes in self._nodes) + 1, 3), points.dtype)
        for group, nodes in zip(self._groups, self._nodes, strict=True):
            old = points[group.parent.nodes[group.rows]]
            for column, entity in enumerate(group.entities):
                weights = group.parent.basis.values(group.place(entity)).T.round(14)
                # From the nearest node, a flat face stays exactly in its plane.
                nearest = old[np.arange(len(old)), weights.argmax(axis=1)]
                self.points[nodes[:, column]] = nearest + (weights[:, None] @ (old - nearest[:, None]))[:, 0]
        self.cells = [(group.shape.name, nodes) for group, nodes in zip(self._groups, self._nodes, strict=True)]

    def regions(self, old: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.flatnonzero(np.isin(self.parents, cells)) for name, cells in old.items()}

    def boundaries(self, old: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.argwhere(np.isin(self.parent_faces, face_codes(faces))) for name, faces in old.items()}

    @cached_property
    def parent_faces(self) -> Array:
        """The code of the old face that each (new cell, side) lies in, or −1."""
        codes = np.full((len(self.parents), SIDES), -1)
        for first, group in self._numbered():
            for side, face in enumerate(group.shape.faces):
                under = group.sides_under(face)
                rows, parents_side = np.nonzero(np.broadcast_to(under, (len(group.rows), under.shape[1])))
                codes[first + rows, side] = SIDES * self.parents[first + rows] + parents_side
        return codes

    def nodes_among(self, old: Array, faces: Array) -> Array:
        """Return the new nodes of a node set that covers these old faces, and of what lies between its stray nodes.

        On a quadratic mesh, a set of vertices alone also has the nodes between them.
        """
        parents = {group.parent for group in self._groups}
        has_middles = any(np.isin(block.nodes[:, len(block.shape.corners) :], old).any() for block in parents)
        strays = np.setdiff1d(old, np.concatenate([_nodes_on(block, faces) for block in parents]))
        found = []
        for group, nodes in zip(self._groups, self._nodes, strict=True):
            shape = group.parent.shape
            old_nodes = (group.parent.nodes if has_middles else group.parent.vertices)[group.rows]
            is_member = np.isin(old_nodes, old)
            is_stray = np.isin(old_nodes, strays)
            sides = SIDES * (group.parent.start + group.rows[:, None]) + np.arange(len(shape.faces))
            is_covered = np.isin(sides, face_codes(faces))
            for column, entity in enumerate(group.entities):
                rests_on = np.abs(lagrange(shape, old_nodes.shape[1]).values(group.place(entity)).T) > _ROUNDING
                among_strays = (is_member | ~rests_on).all(axis=1) & (is_stray & rests_on).any(axis=1)
                found.append(nodes[among_strays | (is_covered & group.sides_under(entity)).any(axis=1), column])
        return np.concatenate(found)

    def in_parents(self, cells: Array, points: Array) -> Iterator[tuple[Array, Array, Quadrature]]:
        """Yield, for reference points of new cells, those cells' positions, and each point's old cell and place."""
        for first, group in self._numbered():
            chosen = np.flatnonzero((cells >= first) & (cells < first + len(group.rows)))
            if len(chosen):
                rows = cells[chosen] - first
                corners = np.broadcast_to(group.corners, (*group.vertices.shape, 3))[rows]
                places = lagrange(group.shape, len(group.shape.corners)).values(points).T @ corners
                parents = np.repeat(group.rows[rows], len(points))
                yield chosen, group.parent.start + parents, Quadrature(places.reshape(-1, 1, 3))

    def _numbered(self) -> Iterator[tuple[int, Children]]:
        """Yield each group of children with the number of its first cell."""
        first = 0
        for group in self._groups:
            yield first, group
            first += len(group.rows)


def _nodes_on(block: Block, faces: Array) -> Array:
    in_block = faces[block.holds(faces[:, 0])]
    on_side = np.array([block.basis.on_face(side) for side in range(len(block.shape.faces))])
    return np.asarray(block.nodes[in_block[:, 0] - block.start][on_side[in_block[:, 1]]])


def entity_numbers(topology: Topology) -> list[Array]:
    """Return for each block a number for each vertex, edge, face and interior, on which neighbours agree."""
    columns: list[list[Array]] = [[] for _ in topology.blocks]
    first = 0
    for n_vertices in (1, 2, 4, 3):  # the order of a shape's entities
        numbers, count = topology.numbers(n_vertices)
        for columns_of_block, of_block in zip(columns, numbers, strict=True):
            columns_of_block.append(first + of_block.astype(np.int64))
        first += count
    for columns_of_block, block in zip(columns, topology.blocks, strict=True):
        columns_of_block.append(first + np.arange(len(block))[:, None])
        first += len(block)
    return [np.hstack(columns_of_block) for columns_of_block in columns]
