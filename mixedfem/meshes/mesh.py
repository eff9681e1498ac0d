"""The mesh: points, blocks of cells, and named sets of cells and faces."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.errors import InputError, known_name, located, position
from mixedfem.meshes import collapse, seams, validity
from mixedfem.meshes.geometry import POINTS_PER_CHUNK, Block, Sample, face_centres
from mixedfem.meshes.locate import Locator
from mixedfem.meshes.topology import Topology, distinct, faces_coded, grouped
from mixedfem.parallel.team import ALONE, Team
from mixedfem.reference.rules import Rule, gauss_rule
from mixedfem.reference.shapes import NODE_COUNTS, SHAPES, Shape, shape_named
from mixedfem.tensors import Array, inexact
from mixedfem.values import Value

Selector = Callable[..., Any] | str


class Mesh:
    """Cells of any of the four shapes, linear or quadratic, in VTK node order. A mesh never changes.

    `cells` maps a shape's name to an array of node numbers, one row to a cell (or is a list of such pairs).
    `regions` maps names to cell numbers, counted through `cells` in order. `boundaries` maps names to faces,
    each a row of node numbers that starts with the face's vertices, or a pair (cell, side).

    `labels` are the numbers by which messages name the cells, such as those of a file.

    Unused points are dropped, collapsed cells become the shape that they are, and mirrored cells are mended.
    """

    team = ALONE
    """The ranks between which a mesh is shared, if this is a share of one."""

    def __init__(
        self,
        points: ArrayLike,
        cells: Mapping[str, ArrayLike] | Iterable[tuple[str, ArrayLike]],
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, Any] | None = None,
        labels: ArrayLike | None = None,
    ) -> None:
        points = as_points(points, "points")
        pairs = cells.items() if isinstance(cells, Mapping) else cells
        given = _blocks([checked_cells(name, nodes, len(points)) for name, nodes in pairs], labels)
        topology = Topology(given)
        outlines = {}
        for name, faces in (boundaries or {}).items():
            with located(f"boundary {name!r}"):
                outlines[str(name)] = _outlines(faces, topology, len(points))

        same = collapse.welds(points, given)
        groups = list(collapse.uncollapsed(points, [replace(block, nodes=same[block.nodes]) for block in given]))
        old_cell = np.concatenate([old for _, _, old in groups])
        new_cell = np.argsort(old_cell)
        used = np.zeros(len(points), dtype=bool)
        for _, nodes, _ in groups:
            used[nodes] = True
        # The number that each given point has here, or −2; and, last, −1 for the padding of a triangle.
        self._new_point = np.append(np.where(used, np.cumsum(used) - 1, -2)[same], -1)

        self.points = _frozen(points[used])
        self._labels = None if labels is None else np.asarray(labels)[old_cell]
        blocks = _blocks([(shape, self._new_point[nodes]) for shape, nodes, _ in groups], self._labels)
        self.inspection = validity.inspect(self.points, blocks)
        self.blocks = validity.upright(blocks, self.inspection.mirrored)
        self.topology = Topology(self.blocks)
        self._check()
        self.node_sets: Mapping[str, Array] = {}
        """The nodes of those boundaries that a file gave as nodes."""
        self._regions = {"all": _frozen(np.arange(self.n_cells))}
        for name, members in (regions or {}).items():
            self._add_region(str(name), new_cell[indices(members, self.n_cells, f"region {name!r}", "cell")])
        self._boundaries: dict[str, Array] = {}
        for name, (faces, strays) in self._faces_outlined(outlines).items():
            if len(strays):
                raise InputError(f"boundary {name!r}: face {strays[0]} is a face of no cell")
            self._boundaries[name] = _frozen(faces)

    @property
    def n_cells(self) -> int:
        return self.topology.n_cells

    @property
    def cells(self) -> list[tuple[str, Array]]:
        """(shape, node numbers) for each block of cells."""
        return [(block.shape.name, block.nodes) for block in self.blocks]

    @property
    def regions(self) -> Mapping[str, Array]:
        """The cell numbers of each region. "all" is always one."""
        return MappingProxyType(self._regions)

    @property
    def boundaries(self) -> Mapping[str, Array]:
        """The faces of each boundary, as rows (cell, side)."""
        return MappingProxyType(self._boundaries)

    def volume(self, region: str = "all") -> float:
        return total(sample.measure for sample in self.cell_samples(self._exact, self.region(region)))

    def area(self, boundary: str) -> float:
        return total(sample.measure for sample in self.face_samples(self._exact + 1, self.boundary(boundary)))

    def with_region(self, name: str, where: Selector) -> Self:
        """A mesh with one more region: the cells at whose centre `where(x, y, z)`, or an expression, is true."""
        with located(f"region {name!r}"):
            chosen = _select(where, self.cell_centres(), "cell")
        mesh = copy.copy(self)
        mesh._regions = dict(self._regions)
        mesh._add_region(name, chosen)
        return mesh

    def with_boundary(self, name: str, where: Selector) -> Self:
        """A mesh with one more boundary: the outer faces at whose centre `where(x, y, z)` is true."""
        outer = self.topology.outer_faces
        with located(f"boundary {name!r}"):
            chosen = _select(where, self.face_centres(outer), "outer face")
        return self._with_faces({name: outer[chosen]})

    def mapped(self, to: Callable[[Array, Array, Array], Any]) -> "Mesh":
        """The mesh with every node moved to `to(x, y, z)`. Names stay with their cells and faces."""
        moved = to(*self.points.T.copy())
        try:
            points = np.column_stack([np.broadcast_to(coordinate, len(self.points)) for coordinate in moved])
        except (TypeError, ValueError):
            raise InputError("a map must return three coordinates, each with one value for every node") from None
        return self._rebuilt(points, self.cells)

    def linear(self) -> "Mesh":
        """The mesh with straight edges: only the vertices are kept."""
        return self._with_nodes({shape: len(shape.corners) for shape in self.shapes})

    def merged(self, *, tolerance: float = seams.TOLERANCE) -> "Mesh":
        """Parts that touch, joined: nodes closer than `tolerance` times their shortest edge become one."""
        same = collapse.representatives(seams.coincident(self.points, self.topology, tolerance), len(self.points))
        return self._rebuilt(self.points, [(name, same[nodes]) for name, nodes in self.cells], same)

    def __repr__(self) -> str:
        cells = " + ".join(f"{len(block)} {block.shape.name}{block.nodes.shape[1]}" for block in self.blocks)
        return f"<Mesh of {cells}; regions {list(self._regions)}; boundaries {list(self._boundaries)}>"

    # What follows serves the other modules.

    @property
    def whole(self) -> "Mesh":
        return self

    @property
    def cell_numbers(self) -> Array:
        """In the whole mesh."""
        return self._regions["all"]

    @property
    def shapes(self) -> list[Shape]:
        return [shape for shape in SHAPES.values() if any(block.shape is shape for block in self.blocks)]

    @property
    def order(self) -> int:
        return 1 if any(block.nodes.shape == block.vertices.shape for block in self.blocks) else 2

    def region(self, name: str) -> Array:
        return self._regions[known_name("region", name, self._regions)]

    def boundary(self, name: str) -> Array:
        return self._boundaries[known_name("boundary", name, self._boundaries)]

    def common_faces(self, one: str, other: str) -> Array:
        """The faces that two boundaries have in common."""
        numbers = [self.topology.face_numbers[tuple(self.boundary(name).T)] for name in (one, other)]
        return np.asarray(self.boundary(one)[np.isin(*numbers)])

    @cached_property
    def seams(self) -> str | None:
        """What a user must be told of cells that touch but are not joined, if there are any."""
        return seams.describe(self.points, self.topology)

    def describe(self, cell: int) -> str:
        return validity.describe_cell(self.points, self.blocks, cell)

    def cell_centres(self) -> Array:
        return np.vstack([block.centres(self.points, slice(None), -1) for block in self.blocks])

    def face_centres(self, faces: Array) -> Array:
        return face_centres(self.points, self.blocks, faces)

    def cell_samples(
        self, rule: int | Callable[[Block], Rule], cells: Array, parts: Array | None = None
    ) -> Iterator[Sample]:
        """Chunks of these cells, with a Gauss rule of so many points along an axis, or with any other rule."""
        for block, _, part, chosen in self._grouped(cells, np.zeros_like(cells), parts):
            points = gauss_rule(block.shape, rule) if isinstance(rule, int) else rule(block)
            yield from block.samples(self.points, points, cells[chosen] - block.start, part)

    def face_samples(
        self, rule: int | Callable[[Block, int], Rule], faces: Array, parts: Array | None = None
    ) -> Iterator[Sample]:
        for block, side, part, chosen in self._grouped(faces[:, 0], faces[:, 1], parts):
            points = gauss_rule(block.shape, rule, side) if isinstance(rule, int) else rule(block, side)
            yield from block.samples(self.points, points, faces[chosen, 0] - block.start, part)

    def point_samples(
        self, points: Array, parts: Array | None = None, *, skip_outside: bool = False
    ) -> Iterator[tuple[Array, Sample]]:
        """Chunks of (which of the points, the sample that holds them)."""
        cells, reference = self.whole.locator.find(points)
        if not skip_outside and (cells < 0).any():
            box = " to ".join(position(corner) for corner in (f(self.whole.points.real, 0) for f in (np.min, np.max)))
            raise InputError(f"point {position(points[np.argmin(cells)])} is outside the mesh, which spans {box}")
        cells = self._own(cells)
        for block, _, part, chosen in self._grouped(cells, np.zeros_like(cells), parts):
            for some in np.array_split(chosen, 1 + len(chosen) // POINTS_PER_CHUNK):
                yield some, Sample(self.points, block, cells[some] - block.start, Rule(reference[some, None]), part)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.points, self.blocks)

    @property
    def _exact(self) -> int:
        return max(block.basis.gauss_points for block in self.blocks)

    def _own(self, cells: Array) -> Array:
        """From numbers in the whole mesh; −1 for a cell that is on another rank."""
        return cells

    def _grouped(self, cells: Array, sides: Array, parts: Array | None) -> Iterator[tuple[Block, int, int, Array]]:
        """(block, side, part, positions in `cells`) for each combination that occurs."""
        for block in self.blocks:
            here = np.flatnonzero(block.holds(cells))
            keys = sides[here] + (0 if parts is None else 8 * parts[cells[here]])
            for key, group in grouped(keys):
                part, side = divmod(key, 8)
                yield block, side, part, here[group]

    def _check(self) -> None:
        validity.require_valid(self.points, self.topology, self.inspection)

    def _add_region(self, name: str, cells: Array) -> None:
        members = distinct(cells)
        if name == "all" and len(members) < self.n_cells:
            raise InputError('the region "all" is the whole mesh; give these cells another name')
        self._regions[name] = _frozen(members)

    def _with_faces(self, boundaries: Mapping[str, Array], node_sets: Mapping[str, Array] | None = None) -> Self:
        mesh = copy.copy(self)
        mesh._boundaries = self._boundaries | {name: _frozen(faces) for name, faces in boundaries.items()}
        kept = {name: nodes for name, nodes in self.node_sets.items() if name not in boundaries}
        mesh.node_sets = kept | dict(node_sets or {})
        return mesh

    def _own_points(self, given: Array) -> Array:
        """The numbers that these of the given points have here, without those that were dropped."""
        numbers = self._new_point[given]
        return distinct(numbers[numbers >= 0])

    def _faces_outlined(self, outlines: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
        """From rows of four of the given points: the faces, and which rows are a face of no cell."""
        rows = self._new_point[np.vstack([np.empty((0, 4), dtype=int), *outlines.values()])]
        strangers = (rows == -2).any(axis=1)
        rows = np.sort(np.maximum(rows, -1), axis=1)
        rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
        has_area = strangers | ((rows >= 0).sum(axis=1) > 2)  # a collapsed cell has faces with none
        codes = np.where(strangers, -1, self.topology.find_faces(rows))
        found, first = {}, 0
        for name, outline in outlines.items():
            own = first + np.flatnonzero(has_area[first : first + len(outline)])
            found[name] = faces_coded(distinct(codes[own][codes[own] >= 0])), own[codes[own] < 0] - first
            first += len(outline)
        return found

    def _with_nodes(self, most: Mapping[Shape, int]) -> "Mesh":
        """With no more than so many nodes in a cell of each shape."""
        if all(block.nodes.shape[1] <= most[block.shape] for block in self.blocks):
            return self
        return self._rebuilt(self.points, [(b.shape.name, b.nodes[:, : most[b.shape]]) for b in self.blocks])

    def _rebuilt(self, points: Array, cells: Sequence[tuple[str, Array]], same: Array | None = None) -> "Mesh":
        """With the same names. `same` gives the point that stands for each, if some were merged."""
        mesh = Mesh(points, cells, regions=self._regions, boundaries=self._boundaries, labels=self._labels)
        mesh.node_sets = {
            name: mesh._own_points(nodes if same is None else same[nodes]) for name, nodes in self.node_sets.items()
        }
        return mesh


def total(pieces: Iterable[Array], team: Team = ALONE) -> float:
    """The sum of everything: a float, unless a complex step is passing through."""
    result: float = team.sum(np.sum([piece.sum() for piece in pieces]).item())
    return result


def as_points(points: ArrayLike, name: str) -> Array:
    try:
        array = inexact(points)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, three to a point") from None
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} must have the shape (n, 3), not {array.shape}")
    for row in np.flatnonzero(~(np.abs(array) < 1e50).all(axis=1))[:1]:
        raise InputError(f"{name}: point {row} is {position(array[row])}, which is not finite or is too large")
    return array


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def indices(values: Any, size: int, place: str, what: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{place}: the rows differ in length") from None
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{place}: {what} numbers must be integers")
    if array.size and (array.min() < 0 or array.max() >= size):
        wrong = array[(array < 0) | (array >= size)][0]
        raise InputError(f"{place}: there is no {what} {wrong}; they are numbered 0 to {size - 1}")
    return array.astype(np.int64, copy=False)


def checked_cells(name: str, nodes: ArrayLike, n_points: int) -> tuple[Shape, Array]:
    shape = shape_named(name)
    array = indices(nodes, n_points, f"{name} cells", "point")
    if array.size and (array.ndim != 2 or array.shape[1] not in NODE_COUNTS[shape]):
        counts = " or ".join(map(str, sorted(set(NODE_COUNTS[shape]))))
        raise InputError(f"{name} cells need rows of {counts} nodes, not an array of shape {array.shape}")
    return shape, array


def _blocks(groups: Sequence[tuple[Shape, Array]], labels: ArrayLike | None) -> list[Block]:
    """Blocks in the order given, with like neighbours joined."""
    runs: list[tuple[Shape, list[Array]]] = []
    for shape, nodes in (group for group in groups if len(group[1])):
        if not runs or (runs[-1][0], runs[-1][1][0].shape[1]) != (shape, nodes.shape[1]):
            runs.append((shape, []))
        runs[-1][1].append(nodes)
    if not runs:
        raise InputError("the mesh has no solid cells")
    blocks: list[Block] = []
    for shape, arrays in runs:
        blocks.append(Block(shape, _frozen(np.vstack(arrays)), blocks[-1].cells.stop if blocks else 0))
    if labels is None:
        return blocks
    if np.shape(labels) != (blocks[-1].cells.stop,):
        raise InputError(f"labels must have one entry for each of the {blocks[-1].cells.stop} cells")
    return [replace(block, labels=np.asarray(labels)[block.cells]) for block in blocks]


def _outlines(faces: Any, topology: Topology, n_points: int) -> Array:
    """(faces, 4) vertex numbers, a triangle's padded with −1, from any of the forms that faces are given in."""
    groups: list[Any]
    if isinstance(faces, np.ndarray):
        groups = [faces]
    elif len(faces) and np.ndim(faces[0]) == 2:
        groups = list(faces)
    else:
        groups = [[face for face in faces if len(face) == width] for width in {len(face) for face in faces}]
    outlines = [np.empty((0, 4), dtype=np.int64)]
    for group in (np.asarray(group) for group in groups if len(group)):
        width = group.shape[1] if group.ndim == 2 else 0
        if width == 2:
            cells = indices(group[:, 0], topology.n_cells, "faces", "cell")
            n_sides = np.repeat([len(b.shape.faces) for b in topology.blocks], [len(b) for b in topology.blocks])
            if (indices(group[:, 1], 6, "faces", "side") >= n_sides[cells]).any():
                raise InputError("a face names a side that its cell does not have")
            outlines.append(topology.face_vertices(group.astype(np.int64)))
        elif width in (3, 6, 4, 8, 9):
            corners = indices(group, n_points, "faces", "point")[:, : 3 if width in (3, 6) else 4]
            outlines.append(np.pad(corners, ((0, 0), (0, 4 - corners.shape[1])), constant_values=-1))
        else:
            raise InputError("a face is a row of 3, 4, 6, 8 or 9 nodes, or a pair (cell, side)")
    return np.vstack(outlines)


def _select(where: Selector, centres: Array, what: str) -> Array:
    value = Value(where, "the selection", variables="xyz")
    chosen = np.flatnonzero(value(centres.T))
    if not len(chosen):
        box = f"{position(centres.min(axis=0))} to {position(centres.max(axis=0))}"
        raise InputError(f"the selection picks no {what}; their centres span {box}")
    return chosen
