"""A mesh as a file gives it, and the steps from there to a Mesh that all formats share."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mixedfem.io.readers import midside
from mixedfem.io.readers.midside import LEFT_OUT
from mixedfem.mesh.geometry import Block
from mixedfem.mesh.input_arrays import as_points
from mixedfem.mesh.mesh import BYTES_PER_NODE_OF_A_CELL, Mesh
from mixedfem.mesh.node_sets import NodeSet
from mixedfem.mesh.repair import degenerate_cells, unmerged_faces
from mixedfem.mesh.repair.validity import inspect, upright
from mixedfem.mesh.sweep import Sweep
from mixedfem.mesh.topology import Topology, distinct, face_codes, renumber_rows
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import NODE_COUNTS, Shape
from mixedfem.runtime.errors import InputError, position, warn
from mixedfem.runtime.files import plain_name
from mixedfem.runtime.machine import require_memory

SHAPE_WITH = {n: shape for shape, counts in NODE_COUNTS.items() for n in counts}
"""The shape of a solid cell by its number of nodes, which no two shapes share."""
AXISYMMETRIC = "axisymmetric"
PLANE_STRESS = "plane stress"


def node_order(shape: Shape, further: str) -> list[int]:
    """Return the columns that put a format's nodes in VTK's order.

    `further` lists the format's nodes after the vertices, each as the vertices of its edge, face or cell: "01 12 …".
    """
    theirs = [{vertex} for vertex in range(len(shape.corners))] + [set(map(int, word)) for word in further.split()]
    return [theirs.index(set(entity)) for entity in shape.entities[: len(theirs)]]


def in_vtk_order(nodes: Array, further: Mapping[str, str]) -> Array:
    """Reorder the nodes of solid cells, from a format that has this `node_order` for each shape."""
    shape = SHAPE_WITH[nodes.shape[1]]
    return nodes[:, node_order(shape, further[shape.name])[: nodes.shape[1]]]


def joined(arrays: Iterable[Array], *width: int) -> Array:
    return np.concatenate([np.empty((0, *width), dtype=np.int64), *arrays])


def corners_of_sheets(nodes: Array) -> int:
    return 3 if nodes.shape[1] in (3, 6, 7) else 4


def outlines(faces: Array) -> Array:
    """Return four vertices for each triangle or quadrilateral of any order. A triangle repeats its last."""
    return faces[:, [0, 1, 2, 2] if corners_of_sheets(faces) == 3 else [0, 1, 2, 3]]


def edges_of(sheets: Array) -> Array:
    """Return the (sheets, edges, 2) vertices of the edges. Edge i starts at vertex i."""
    vertices = sheets[:, : corners_of_sheets(sheets)]
    return np.stack([vertices, np.roll(vertices, -1, axis=1)], axis=2)


def outer_edges(sheets: Array, among: Iterable[Array]) -> Array:
    """Return those edges of some sheets that belong to a single sheet among some blocks."""
    edges = edges_of(sheets).reshape(-1, 2)
    return np.asarray(edges[is_outer(edges, among)])


def is_outer(edges: Array, among: Iterable[Array]) -> Array:
    """Return for each edge whether it belongs to a single sheet among some blocks."""
    every = joined((edges_of(block).reshape(-1, 2) for block in among), 2)
    numbers = renumber_rows(np.vstack([every, edges]))[0]
    return np.asarray(np.bincount(numbers[: len(every)])[numbers[len(every) :]] == 1)


def side_vertices(nodes: Array, sides: Mapping[str, str], side: int) -> Array | None:
    """Return the `outlines` of one side of these cells, or None if they have no such side.

    `sides` lists for each shape the format's sides, which count from 1, each as four vertices: "0123 4567 …".
    """
    listed = sides.get(SHAPE_WITH[nodes.shape[1]].name, "").split()
    return nodes[:, list(map(int, listed[side - 1]))] if 1 <= side <= len(listed) else None


class Numbering:
    """The map to positions from a file's own numbers, which may have gaps and come in any order."""

    def __init__(self, numbers: Array, what: str, fault: Callable[[str], InputError]) -> None:
        self._what = what
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        repeated = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]
        if len(repeated):
            raise fault(f"{what} {repeated[0]} is defined twice")
        self._gapless = len(numbers) and int(self._sorted[-1]) - int(self._sorted[0]) == len(numbers) - 1

    def __call__(self, numbers: Array | range, fault: Callable[[str], InputError]) -> Array:
        """Return the positions of some numbers. For a range, only those that exist count."""
        if isinstance(numbers, range):
            within = slice(*np.searchsorted(self._sorted, [numbers.start, numbers.stop]))
            return np.asarray(self._order[within][(self._sorted[within] - numbers.start) % numbers.step == 0])
        place, defined = self._places(numbers)
        if not defined.all():
            raise fault(f"{self._what} {numbers[~defined][0]} is used but not defined")
        return np.asarray(self._order[place])

    def has(self, numbers: Array) -> Array:
        return self._places(numbers)[1]

    def of_cells(self, nodes: Array, fault: Callable[[str], InputError], dimension: int = 3) -> Array:
        """Return the positions of the nodes of solids or of sheets. A 0 after the vertices is an omitted node."""
        if nodes.all() or self.has(np.zeros(1, dtype=int)).all():
            return self(nodes, fault)
        n_corners = len(SHAPE_WITH[nodes.shape[1]].corners) if dimension == 3 else corners_of_sheets(nodes)
        given = (nodes != 0) | (np.arange(nodes.shape[1]) < n_corners)
        positions = np.full(nodes.shape, LEFT_OUT)
        positions[given] = self(nodes[given], fault)
        return positions

    def _places(self, numbers: Array) -> tuple[Array, Array]:
        """Return where each number would be among the sorted ones, and whether it is there."""
        if not len(self._sorted):
            return numbers, np.zeros(numbers.shape, dtype=bool)
        place = numbers - self._sorted[0] if self._gapless else np.searchsorted(self._sorted, numbers)
        return place, self._sorted.take(place, mode="clip") == numbers


class UncheckedMesh(Mesh):
    """A mesh to describe and not to solve on: its cells may be flat or tangled, or may overlap."""

    def _check(self) -> None:
        pass


def _lists() -> defaultdict[str, list[Array]]:
    return defaultdict(list)


@dataclass
class MeshData:
    """A mesh as a reader collects it. Points are counted from 0, and cells in the order in which they are added."""

    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    regions: defaultdict[str, list[Array]] = field(default_factory=_lists)
    faces: defaultdict[str, list[Array]] = field(default_factory=_lists)
    """The named faces, as `outlines` gives them."""
    node_sets: defaultdict[str, list[Array]] = field(default_factory=_lists)
    sheets: list[tuple[Array, Array]] = field(default_factory=list)
    """Blocks of the nodes and the numbers of every shell or plane element, whether it is in a group or not."""
    edges: defaultdict[str, list[Array]] = field(default_factory=_lists)
    """The named edges, as pairs of vertices. They count only in a plane section."""
    sheet_faces: defaultdict[str, list[Array]] = field(default_factory=_lists)
    """The outlines of shells whose upper or lower face is in a surface. They count only on the faces of solids."""
    sheet_edges: set[str] = field(default_factory=set)
    """The names of the surfaces that have edges of shells among `edges`."""
    idealisation: str = ""
    """What the file's plane elements are for, if it says: AXISYMMETRIC or PLANE_STRESS."""
    sweep: Sweep | None = None

    def add_cells(self, nodes: Array, labels: Array) -> Array:
        """Add cells in VTK's node order, with the file's numbers as `labels`, and return the numbers that they get."""
        start = self.blocks[-1].cells.stop if self.blocks else 0
        if len(nodes):
            self.blocks.append(Block(SHAPE_WITH[nodes.shape[1]], nodes, start, labels))
        return start + np.arange(len(nodes))

    def add_sheets(self, nodes: Array, labels: Array) -> Array:
        """Add triangles or quadrilaterals of any order, and return their outlines."""
        if len(nodes):
            self.sheets.append((nodes, labels))
        return outlines(nodes)

    def add(self, dimension: int, nodes: Array, labels: Array) -> tuple[defaultdict[str, list[Array]], Array]:
        """Add lines, sheets or solids. Return the groups of their kind, and what stands for each element in those."""
        if dimension == 1:
            return self.edges, nodes[:, :2]
        if dimension == 2:
            return self.faces, self.add_sheets(nodes, labels)
        return self.regions, self.add_cells(nodes, labels)

    def either_way_up(self, shapes: Collection[Shape]) -> None:
        """Mend whole blocks of mirrored cells silently, for a format whose writers differ on these shapes."""
        points = as_points(self.points, "nodes")
        for i, block in enumerate(self.blocks):
            if block.shape in shapes and len(mirrored := inspect(points, [block]).mirrored) == len(block):
                self.blocks[i] = upright([block], block.start + mirrored)[0]

    def finished(self, scale: float, merge: bool, kind: type[Mesh] = Mesh) -> Mesh:
        if not self.blocks:
            raise InputError("there are no solid cells: mesh the volume, and put it in a group if the faces are in any")
        n_cells = self.blocks[-1].cells.stop
        size = sum(block.nodes.size for block in self.blocks)
        require_memory(BYTES_PER_NODE_OF_A_CELL * size, f"a mesh of {n_cells} cells", InputError)
        points, blocks = midside.filled(as_points(self.points, "nodes"), self.blocks)
        points = as_points(points * scale, "nodes")
        regions = {name: joined(cells) for name, cells in _plainly_named(self.regions).items()}
        if len(distinct(regions.get("all", np.arange(n_cells)))) < n_cells:
            warn('the group "all" is not the whole mesh, and so is called "all_"')
            regions["all_"] = regions.pop("all")

        same = np.arange(len(points))
        if merge:
            same = degenerate_cells.representatives(unmerged_faces.coincident(points, Topology(blocks)), len(points))
        cells = [(block.shape.name, same[block.nodes] if merge else block.nodes) for block in blocks]
        labels = joined(block.labels for block in blocks if block.labels is not None)
        mesh = kind(points, cells, regions=regions, labels=labels).swept(self.sweep and self.sweep.scaled(scale))

        boundaries = self._boundaries(mesh, same, points)
        node_sets = {}
        for name, members in _plainly_named(self.node_sets).items():
            nodes = mesh.own_points(same[joined(members)])
            covered = NodeSet(mesh, nodes)
            if name in boundaries:
                if not len(covered.strays) and np.array_equal(face_codes(boundaries[name]), face_codes(covered.faces)):
                    continue
                name = f"{name}.nodes"
            boundaries[name] = covered.faces
            node_sets[name] = nodes
        return mesh.with_faces(boundaries, node_sets)

    def _boundaries(self, mesh: Mesh, same: Array, points: Array) -> dict[str, Array]:
        """Return the faces of each group, and warn of sheets that are on no solid, since they would have conducted."""
        for name in sorted(self.sheet_edges):
            warn(f"the sides of {name!r} that are edges of shells are left out, because only solids have boundaries")
        groups = {name: self.faces[name] + self.sheet_faces[name] for name in self.faces | self.sheet_faces}
        rows = {name: same[joined(faces, 4)] for name, faces in _plainly_named(groups).items()}
        sheets = same[joined((outlines(nodes) for nodes, _ in self.sheets), 4)]
        every_sheet = "\0"
        found = mesh.faces_outlined(rows | {every_sheet: sheets})
        loose = found.pop(every_sheet)[1]
        for name, (_, strays) in found.items():
            if len(strays):
                n_faces = len(rows[name])
                warn(f"{len(strays)} of the {n_faces} faces of {name!r} are on no solid cell, and are left out")
        if len(loose) > sum(len(strays) for _, strays in found.values()):
            warn(
                f"{len(loose)} shell or plane element(s) are on no solid cell, and are left out; the first is at "
                f"{position(points[sheets[loose[0]]].mean(axis=0))}. Only solids conduct: mesh a fin or a sheet as one"
            )
        return {name: faces for name, (faces, _) in found.items()}


def _plainly_named(groups: Mapping[str, list[Array]]) -> dict[str, list[Array]]:
    renamed = _lists()
    for name, members in groups.items():
        renamed[plain_name(name)] += members
    return renamed
