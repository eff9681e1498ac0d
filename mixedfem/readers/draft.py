"""A mesh as a file gives it, and the steps from there to a Mesh that all formats share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mixedfem.errors import InputError, doubt
from mixedfem.machine import require_memory
from mixedfem.meshes import collapse, seams, validity
from mixedfem.meshes.geometry import Block
from mixedfem.meshes.mesh import Mesh, as_points
from mixedfem.meshes.topology import Topology, distinct, face_codes
from mixedfem.readers.source import plain_name
from mixedfem.reference.shapes import NODE_COUNTS, Entity, Shape
from mixedfem.tensors import Array

SHAPE_WITH = {n: shape for shape, counts in NODE_COUNTS.items() for n in counts}
"""No two solid cells have the same number of nodes."""

_BYTES_PER_NODE_OF_A_CELL = 120


def node_order(shape: Shape, further: str) -> list[int]:
    """The columns that put a format's nodes in VTK's order.

    `further` lists the format's nodes after the vertices, each as the vertices of its edge, face or cell: "01 12 …".
    """
    theirs = [{vertex} for vertex in range(len(shape.corners))] + [set(map(int, word)) for word in further.split()]
    return [theirs.index(set(entity)) for entity in shape.entities[: len(theirs)]]


def joined(arrays: Iterable[Array], *width: int) -> Array:
    return np.concatenate([np.empty((0, *width), dtype=np.int64), *arrays])


def outlines(faces: Array) -> Array:
    """Four vertices for each triangle or quadrilateral of any order. A triangle repeats its last."""
    return faces[:, [0, 1, 2, 2] if faces.shape[1] in (3, 6, 7) else [0, 1, 2, 3]]


class Numbering:
    """Positions from a file's own numbers, which may have gaps and come in any order."""

    def __init__(self, numbers: Array, what: str, fault: Callable[[str], InputError]) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted, self._what = numbers[self._order], what
        for twice in self._sorted[1:][self._sorted[1:] == self._sorted[:-1]][:1]:
            raise fault(f"{what} {twice} is defined twice")
        self._gapless = len(numbers) and int(self._sorted[-1]) - int(self._sorted[0]) == len(numbers) - 1

    def __call__(self, numbers: Array | range, fault: Callable[[str], InputError]) -> Array:
        """Of a range, those that exist."""
        if isinstance(numbers, range):
            within = slice(*np.searchsorted(self._sorted, [numbers.start, numbers.stop]))
            return np.asarray(self._order[within][(self._sorted[within] - numbers.start) % numbers.step == 0])
        rank = numbers - self._sorted[0] if self._gapless else np.searchsorted(self._sorted, numbers)
        absent = self._sorted.take(rank, mode="clip") != numbers if len(self._sorted) else np.ones(numbers.shape, bool)
        if absent.any():
            raise fault(f"{self._what} {numbers[absent][0]} is used but not defined")
        return np.asarray(self._order[rank])


def _lists() -> defaultdict[str, list[Array]]:
    return defaultdict(list)


@dataclass
class Draft:
    """Points are counted from 0, and cells in the order in which they are added."""

    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    regions: defaultdict[str, list[Array]] = field(default_factory=_lists)
    faces: defaultdict[str, list[Array]] = field(default_factory=_lists)
    """As `outlines`."""
    node_sets: defaultdict[str, list[Array]] = field(default_factory=_lists)

    def add_cells(self, nodes: Array) -> Array:
        """Cells in VTK's node order. Returns their numbers."""
        start = self.blocks[-1].cells.stop if self.blocks else 0
        if len(nodes):
            self.blocks.append(Block(SHAPE_WITH[nodes.shape[1]], nodes, start))
        return start + np.arange(len(nodes))

    def finished(self, scale: float, merge: bool) -> Mesh:
        if not self.blocks:
            raise InputError("there are no solid cells: mesh the volume, and put it in a group if the faces are in any")
        n_cells, size = self.blocks[-1].cells.stop, sum(block.nodes.size for block in self.blocks)
        require_memory(_BYTES_PER_NODE_OF_A_CELL * size, f"a mesh of {n_cells} cells", InputError)
        points = as_points(as_points(self.points, "nodes") * scale, "nodes")
        regions = {name: joined(cells) for name, cells in _plainly_named(self.regions).items()}
        if len(distinct(regions.get("all", np.arange(n_cells)))) < n_cells:
            doubt('the group "all" is not the whole mesh, and so is called "all_"')
            regions["all_"] = regions.pop("all")

        same = np.arange(len(points))
        if merge:
            same = collapse.representatives(seams.coincident(points, Topology(self.blocks)), len(points))
        mesh = Mesh(points, [(block.shape.name, same[block.nodes]) for block in self.blocks], regions=regions)
        validity.check_overlap(mesh.points, mesh.topology)
        seams.warn_of_seams(mesh.points, mesh.topology)

        boundaries = {}
        rows = {name: same[joined(faces, 4)] for name, faces in _plainly_named(self.faces).items()}
        for name, (faces, strays) in mesh._faces_outlined(rows).items():
            if len(strays):
                doubt(
                    f"{len(strays)} of the {len(rows[name])} faces of {name!r} are on no solid cell, and are left out"
                )
            boundaries[name] = faces
        outer = _outer_nodes(mesh) if self.node_sets else []
        for name, nodes in _plainly_named(self.node_sets).items():
            own = mesh._new_point[same[joined(nodes)]]
            faces = _covered(outer, own[own >= 0], mesh)
            if len(np.setxor1d(face_codes(boundaries.setdefault(name, faces)), face_codes(faces))):
                boundaries[f"{name}.nodes"] = faces
        return mesh._with_faces(boundaries)


def _plainly_named(groups: Mapping[str, list[Array]]) -> dict[str, list[Array]]:
    renamed = _lists()
    for name, members in groups.items():
        renamed[plain_name(name)] += members
    return renamed


def _outer_nodes(mesh: Mesh) -> list[tuple[Array, Array, Array]]:
    """(faces, their vertices, their mid-edge nodes) for groups of outer faces."""
    groups = []
    for block in mesh.blocks:
        entities: Sequence[Entity] = block.shape.entities[: block.nodes.shape[1]]
        for side, face in enumerate(block.shape.faces):
            rows = np.flatnonzero(mesh.topology.sharing[block.cells, side] == 1)
            edges = [i for i, entity in enumerate(entities) if len(entity) == 2 and set(entity) <= set(face)]
            faces = np.column_stack([block.start + rows, np.full(len(rows), side)])
            groups.append((faces, block.nodes[rows][:, face], block.nodes[rows][:, edges]))
    return groups


def _covered(outer: Sequence[tuple[Array, Array, Array]], nodes: Array, mesh: Mesh) -> Array:
    """The outer faces that a set of nodes covers. A set of vertices alone needs no mid-edge nodes."""
    marked = np.zeros(len(mesh.points), dtype=bool)
    marked[nodes] = True
    vertices_only = not any(marked[middles].any() for _, _, middles in outer)
    return joined(
        (
            faces[marked[vertices].all(axis=1) & (vertices_only | marked[middles].all(axis=1))]
            for faces, vertices, middles in outer
        ),
        2,
    )
