"""The parts and instances of an Abaqus model, each with its own numbers and names, and the one mesh that they make."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mixedfem.io.readers.mesh_data import (
    SHAPE_WITH,
    MeshData,
    Numbering,
    corners_of_sheets,
    edges_of,
    joined,
    node_order,
    outer_edges,
    outlines,
    side_vertices,
)
from mixedfem.io.readers.midside import LEFT_OUT
from mixedfem.io.readers.source import LineRange
from mixedfem.mesh.topology import Topology, distinct, grouped
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, warn
from mixedfem.runtime.machine import require_memory

_FACES = {
    "hexahedron": "0123 4567 0154 1265 2376 3047",
    "wedge": "0122 3455 0143 1254 2035",
    "pyramid": "0123 0144 1244 2344 3044",
    "tetrahedron": "0122 0133 1233 2033",
}
"""The vertices of the faces S1, S2 and so on of each shape."""
_C3D27 = "01 12 23 03 45 56 67 47 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347"
"""The order of the further nodes of a C3D27. Every other element has its nodes in VTK's order."""
THEIR_NODES = "their nodes"
THEMSELVES = "the nodes themselves"
_BEHIND_A_SURFACE = re.compile(r"_.*_s\d")
"""The sets that Abaqus/CAE writes for each face label of a surface, which would only clutter the regions."""


@dataclass(frozen=True)
class Elements:
    dimension: int
    """The dimension is 3 for solids, 2 for shells and plane elements, 1 for bars, and 0 for any other kind."""
    numbers: Array
    nodes: Array
    place: LineRange
    is_shell: bool = False


@dataclass(frozen=True, eq=False)
class Members:
    """Some nodes or elements.

    `face` is a label such as "S2", or `THEIR_NODES` for elements, or `THEMSELVES` for nodes.
    """

    scope: "Scope"
    numbers: Array | range
    place: LineRange
    face: str = ""


@dataclass
class Group:
    name: str
    members: dict[Members, None] = field(default_factory=dict)

    def add(self, *members: Members) -> None:
        self.members |= dict.fromkeys(members)


@dataclass(eq=False)
class Scope:
    name: str
    nodes: list[tuple[Array, Array]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    groups: defaultdict[str, dict[str, Group]] = field(default_factory=lambda: defaultdict(dict))
    """The groups by their kind (NSET, ELSET or SURFACE), and by their name in lower case."""

    def instance(self, name: str) -> "Scope":
        scope = Scope(name, list(self.nodes), list(self.elements))
        for kind, groups in self.groups.items():
            for key, group in groups.items():
                scope.groups[kind][key] = Group(group.name, {replace(m, scope=scope): None for m in group.members})
        return scope


class _Placed:
    """A scope whose nodes and cells have been given their places in a MeshData."""

    def __init__(self, scope: Scope, data: MeshData, first_point: int, path: Path) -> None:
        def fault(message: str) -> InputError:
            place = f"{path}, instance {scope.name!r}" if scope.name else path
            return InputError(f"{place}: {message}")

        numbers = joined(numbers for numbers, _ in scope.nodes)
        self.points = np.vstack([np.empty((0, 3)), *(points for _, points in scope.nodes)])
        if len(distinct(numbers)) < len(numbers):
            last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
            earlier = np.delete(numbers, last)
            warn(f"{fault(f'node {earlier[0]} is defined twice')}. For it and any other such, the last place counts")
            numbers = numbers[last]
            self.points = self.points[last]

        self._first_point = first_point
        self._nodes = Numbering(numbers, "node", fault)
        self._elements = Numbering(joined(block.numbers for block in scope.elements), "element", fault)
        self._starts = np.cumsum([0, *(len(block.numbers) for block in scope.elements)])
        self.elements = scope.elements
        self.nodes: list[Array] = []
        self.cells: dict[int, Array] = {}
        self.outlines: list[Array] = []
        for i, block in enumerate(scope.elements):
            if block.dimension < 2:
                nodes = self._nodes(block.nodes, block.place.fault)
            else:
                nodes = self._nodes.of_cells(block.nodes, block.place.fault, block.dimension)
            nodes[nodes != LEFT_OUT] += first_point
            self.nodes.append(nodes)
            if block.dimension == 2:
                self.outlines.append(data.add_sheets(nodes, block.numbers))
            elif block.dimension == 3:
                columns = node_order(SHAPE_WITH[27], _C3D27) if nodes.shape[1] == 27 else slice(None)
                self.cells[i] = data.add_cells(nodes[:, columns], block.numbers)

    def members(self, members: Members) -> Array:
        """Return the points of a set of nodes."""
        return np.asarray(self._first_point + _defined(self._nodes, members, "node"))

    def rows(self, members: Members) -> Iterator[tuple[int, Array]]:
        """Yield each block of elements that has some of the members, with their rows in it."""
        found = _defined(self._elements, members, "element")
        blocks = grouped(np.searchsorted(self._starts, found, side="right") - 1)
        return ((block, found[chosen] - self._starts[block]) for block, chosen in blocks)


def _defined(numbering: Numbering, members: Members, what: str) -> Array:
    """Return the positions of the members. As in CalculiX, a set may name what is not defined."""
    numbers = members.numbers
    if not isinstance(numbers, range) and not (defined := numbering.has(numbers)).all():
        absent = numbers[~defined]
        members.place.warn(f"{what} {absent[0]} is not defined; {len(absent)} such member(s) of the set are ignored")
        numbers = numbers[defined]
    return numbering(numbers, members.place.fault)


def flattened(model: Scope, instances: Sequence[Scope], path: Path) -> MeshData:
    """Make one mesh, in which each instance is a region.

    An instance's set is called "instance.set", and "set" means that set of every instance.
    """
    scopes = [model, *instances]
    data = MeshData()
    placed = {}
    n_points = 0
    nodes_of_cells = sum(block.nodes.size for scope in scopes for block in scope.elements)
    require_memory(100.0 * nodes_of_cells, f"{path}: the mesh", InputError)
    for scope in scopes:
        placed[scope] = _Placed(scope, data, n_points, path)
        n_points += len(placed[scope].points)
        if scope is not model and placed[scope].cells:
            data.regions[scope.name] += placed[scope].cells.values()
    data.points = np.vstack([placed[scope].points for scope in scopes])
    if not data.blocks:
        data.faces |= {scope.name: placed[scope].outlines for scope in instances if placed[scope].outlines}
    topology = Topology(data.blocks)
    surfaces_of_nodes: defaultdict[str, list[Array]] = defaultdict(list)
    for kind, group, names in _named_groups(model, scopes):
        for members in group.members:
            if members.scope not in placed:
                raise members.place.fault(f"part {members.scope.name!r} has no instance")
            for named, found in _resolved(kind, members, placed[members.scope], data, topology):
                if kind == "SURFACE" and named is data.node_sets:
                    named = surfaces_of_nodes
                elif kind == "SURFACE" and named is data.edges:
                    data.sheet_edges.add(names[-1])
                for name in names:
                    named[name].append(found)
    for name, nodes in surfaces_of_nodes.items():  # a surface and a set of nodes may have one name, and differ
        if name in data.node_sets and len(np.setxor1d(joined(nodes), joined(data.node_sets[name]))):
            data.node_sets[f"{name}.nodes"] = data.node_sets[name]
        data.node_sets[name] = nodes
    return data


def _named_groups(model: Scope, scopes: Sequence[Scope]) -> Iterator[tuple[str, Group, list[str]]]:
    """Yield the kind of each group, the group, and the names that it has in the mesh."""
    spellings: dict[str, str] = {}
    for scope in scopes:
        for kind, groups in scope.groups.items():
            for key, group in groups.items():
                short_name = spellings.setdefault(key, group.name)
                names = [] if scope is model else [f"{scope.name}.{group.name}"]
                if scope is model or key not in model.groups[kind]:
                    names.append(short_name)
                if not (kind == "ELSET" and _BEHIND_A_SURFACE.fullmatch(key)):
                    yield kind, group, names


def _resolved(
    kind: str, members: Members, placed: _Placed, data: MeshData, topology: Topology
) -> Iterator[tuple[defaultdict[str, list[Array]], Array]]:
    """Yield the kinds of group of the mesh that the members go to, each with what stands for them there."""
    if members.face == THEMSELVES or (kind == "NSET" and not members.face):
        yield data.node_sets, placed.members(members)
        return
    for block, rows in placed.rows(members):
        nodes = placed.nodes[block][rows]
        dimension = placed.elements[block].dimension
        if members.face == THEIR_NODES:
            yield data.node_sets, distinct(nodes[nodes != LEFT_OUT])
        elif dimension == 1:
            yield data.edges, nodes[:, [0, -1]]
        elif dimension == 2 and kind == "SURFACE":
            edge = _edge_labelled(members, corners_of_sheets(nodes), is_shell=placed.elements[block].is_shell)
            if edge is not None:
                yield data.edges, edges_of(nodes)[:, edge]
            elif members.face or data.blocks:
                yield data.sheet_faces, outlines(nodes)
            else:
                yield data.edges, outer_edges(nodes, [sheets for sheets, _ in data.sheets])
        elif dimension == 2:
            yield data.faces, outlines(nodes)
        elif dimension == 3 and kind == "ELSET":
            yield data.regions, placed.cells[block][rows]
        elif dimension == 3 and not members.face:  # with no label, the faces that are on the outside
            cells = placed.cells[block][rows]
            cell, side = np.nonzero(topology.sharing[cells] == 1)
            vertices = topology.face_vertices(np.column_stack([cells[cell], side]))
            yield data.faces, np.where(vertices < 0, vertices[:, :1], vertices)
        elif dimension == 3:
            label = re.fullmatch(r"S(\d)", members.face)
            faces = side_vertices(nodes, _FACES, int(label[1])) if label else None
            if faces is None:
                shape = SHAPE_WITH[nodes.shape[1]]
                raise members.place.fault(f"a {shape.name} has the faces S1 to S{len(shape.faces)}, not {members.face}")
            yield data.faces, faces


def _edge_labelled(members: Members, n_edges: int, *, is_shell: bool) -> int | None:
    """Return the edge of a sheet that a label names, counted from 0, or None for one of its two faces or no label.

    Abaqus calls the edges of a shell E1, E2 and so on. In CalculiX, S1 and S2 are its faces, and its edges follow.
    """
    faces = ["", "SPOS", "SNEG", "POS", "NEG", "SP", "SN", *(("S1", "S2") if is_shell else ())]
    first = 3 if is_shell else 1
    edges = {label: i for i in range(n_edges) for label in (f"E{i + 1}", f"S{i + first}")}
    if members.face not in faces and members.face not in edges:
        kind = "shells" if is_shell else "plane elements"
        raise members.place.fault(f"these {kind} have the sides S1 to S{first + n_edges - 1}, not {members.face}")
    return edges.get(members.face)
