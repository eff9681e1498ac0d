"""Node sets, which input decks use as boundaries: the faces that a set covers, and the nodes that those leave out."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.surface import Surface
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import Entity
from mixedfem.runtime.errors import position, warn


def _columns(block: Block, entity: Entity) -> list[int]:
    """Return the columns of a block that hold the vertex and mid-edge nodes of an entity."""
    with_nodes = block.shape.entities[: block.nodes.shape[1]]
    return [i for i, candidate in enumerate(with_nodes) if len(candidate) <= 2 and set(candidate) <= set(entity)]


class NodeSet:
    """A set of nodes of a mesh.

    On a quadratic mesh, a set of vertices alone also has the mid-edge nodes between them.
    """

    def __init__(self, mesh: Mesh, nodes: Array) -> None:
        self._mesh = mesh
        self._nodes = nodes
        self._member = np.zeros(len(mesh.points), dtype=bool)
        self._member[nodes] = True

    @cached_property
    def _vertices_only(self) -> bool:
        return not any(self._member[block.nodes[:, len(block.shape.corners) :]].any() for block in self._mesh.blocks)

    def _covers(self, block: Block, rows: Array, entity: Entity) -> Array:
        columns = list(entity) if self._vertices_only else _columns(block, entity)
        return np.asarray(self._member[block.nodes[rows[:, None], columns]].all(axis=1))

    @cached_property
    def faces(self) -> Array:
        """The outer faces that it covers."""
        return self._covered(self._mesh.surface)

    def _covered(self, faces: Array) -> Array:
        covered = np.zeros(len(faces), dtype=bool)
        for block, side, chosen in self._by_side(faces):
            covered[chosen] = self._covers(block, faces[chosen, 0] - block.start, block.shape.faces[side])
        return np.asarray(faces[covered])

    def _by_side(self, faces: Array) -> Iterator[tuple[Block, int, Array]]:
        for block in self._mesh.blocks:
            in_block = block.holds(faces[:, 0])
            for side in range(len(block.shape.faces)):
                yield block, side, np.flatnonzero(in_block & (faces[:, 1] == side))

    @cached_property
    def _incidence(self) -> tuple[Array, Array]:
        """The pairs of a position among `faces` and a node on that face."""
        faces = []
        nodes = []
        for block, side, chosen in self._by_side(self.faces):
            on_side = block.nodes[self.faces[chosen, :1] - block.start, np.flatnonzero(block.basis.on_face(side))]
            faces.append(np.repeat(chosen, on_side.shape[1]))
            nodes.append(on_side.ravel())
        return np.concatenate(faces), np.concatenate(nodes)

    @cached_property
    def strays(self) -> Array:
        """The nodes that are on none of its faces: along an edge, on a plane inside the body, or alone."""
        return np.setdiff1d(self._nodes, self._incidence[1])

    def isolated_entities(self) -> Iterator[tuple[Block, Entity, Array]]:
        """Yield (block, entity, cells) for the stray nodes, and for covered entities that have no node of their own."""
        if not len(self.strays):
            return
        is_stray = np.zeros(len(self._member), dtype=bool)
        is_stray[self.strays] = True
        for block in self._mesh.blocks:
            rows = np.flatnonzero(self._member[block.nodes].any(axis=1))
            for i, entity in enumerate(block.shape.entities):
                if len(entity) == 1 or (i < block.nodes.shape[1] and not self._vertices_only):
                    held = is_stray[block.nodes[rows, i]]
                else:
                    held = self._covers(block, rows, entity)
                if held.any():
                    yield block, entity, block.start + rows[held]

    @property
    def inner_faces(self) -> Array:
        """The interior faces that it covers, if it has stray nodes."""
        if not len(self.strays):
            return np.empty((0, 2), dtype=int)
        faces = self._mesh.topology.faces_among(self._nodes)
        return self._covered(faces[self._mesh.is_inner(faces)])

    @cached_property
    def uncertain_faces(self) -> Array:
        """The faces that may be covered by accident, because every node of their wall is on another wall too.

        A set of the top and the bottom of one layer of cells has all the nodes of the rim as well.
        """
        walls = Surface(self._mesh.points, self._mesh.topology, self.faces).walls
        face, node = self._incidence
        wall_and_node = np.unique(np.column_stack([walls[face], node])[self._member[node]], axis=0)
        wall, node = wall_and_node.T
        with_a_node_of_their_own = wall[np.bincount(node)[node] == 1]
        return np.asarray(self.faces[~np.isin(walls, with_a_node_of_their_own)])


def inner_faces_of(mesh: Mesh, name: str) -> Array:
    """Return the faces of a boundary that are inside the body."""
    if name in mesh.node_sets:
        return NodeSet(mesh, mesh.node_sets[name]).inner_faces
    faces = mesh.boundary(name)
    return np.asarray(faces[mesh.is_inner(faces)])


def warn_if_no_surface(mesh: Mesh, name: str, what: str) -> None:
    """Warn if a boundary that carries `what`, which acts on faces, is a node set that is not just faces."""
    if name not in mesh.node_sets:
        return
    nodes = NodeSet(mesh, mesh.node_sets[name])
    remedy = "Name the faces with a *SURFACE in the deck, or pick them with where"
    if len(nodes.strays):
        warn(
            f"boundary {name!r} is a set of nodes, of which {len(nodes.strays)} are on no outer face that it covers, "
            f"the first at {position(mesh.points[nodes.strays[0]])}. Its {what} does not reach them. {remedy}"
        )
    if len(nodes.uncertain_faces):
        warn(
            f"boundary {name!r} is a set of nodes, and covers {len(nodes.uncertain_faces)} face(s) that it may not be "
            f"meant to, such as the rim of one layer of cells; the first is at "
            f"{position(mesh.face_centres(nodes.uncertain_faces[:1])[0])}. With them its {what} acts on an area of "
            f"{mesh.area(name).real:.6g}. {remedy}"
        )
