"""The sweep of the triangles and quadrilaterals of a plane mesh into one layer of solids."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixedfem.io.readers.mesh_data import (
    AXISYMMETRIC,
    PLANE_STRESS,
    MeshData,
    corners_of_sheets,
    edges_of,
    joined,
    outlines,
)
from mixedfem.io.readers.midside import LEFT_OUT
from mixedfem.mesh.input_arrays import as_points
from mixedfem.mesh.sweep import BACK, FRONT, MIDDLE, Sweep
from mixedfem.mesh.topology import distinct, renumber_rows
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, known_name, position, positive, warn

_ROUNDING = 1e-6
"""The rounding of a file's coordinates, as a fraction of the section's size."""
_ON_THE_AXIS = 1e-3
"""A node this near the axis, as a fraction of its cells' radial extent, is on it. Nodes are merged by the same rule."""
_PINHOLE = 2e-2
"""Cells cannot resolve a bore whose radius is a smaller fraction of their radial extent, so it is reported."""
_THICKEST = 10
"""The greatest thickness of a layer, as a multiple of the section's size. More would widen tolerances too far."""


class Sweeping(NamedTuple):
    """What a user asks to be done with a section: a thickness in m, an axis, or neither."""

    extrude: float | None = None
    revolve: str | None = None

    def checked(self) -> "Sweeping":
        if self.extrude is not None and self.revolve is not None:
            raise InputError("give extrude, for a plane body, or revolve, for an axisymmetric one, and not both")
        return Sweeping(
            None if self.extrude is None else positive(self.extrude, "extrude, the thickness in m,"),
            None if self.revolve is None else known_name("axis to revolve about", self.revolve, ("x", "y", "z")),
        )


def solids(data: MeshData, asked: Sweeping, scale: float, beside: Sequence[MeshData] = ()) -> MeshData:
    """Return the data unchanged if they have solids, and otherwise the swept layer of their section.

    Sections that are `beside` each other get layers of one thickness.
    """
    if data.blocks and asked != Sweeping():
        raise InputError("this mesh has solid cells, and extrude and revolve are for a plane one: leave them out")
    if data.blocks or not data.sheets:
        return data
    points = as_points(data.points, "nodes").copy()
    used = distinct(joined(nodes[nodes != LEFT_OUT] for nodes, _ in data.sheets))
    rounding = _ROUNDING * np.ptp(points[used], axis=0).max()
    normal = _normal(points[used], rounding)
    level = float(np.median(points[used, normal]))
    if asked.extrude is not None:
        if data.idealisation == AXISYMMETRIC:
            warn("the deck's elements are axisymmetric, but the section is extruded. Was revolve meant?")
        size = max(np.ptp(section.points, axis=0).max() for section in (data, *beside) if len(section.points))
        layers = max(1.0, float(asked.extrude / scale / (_THICKEST * size)))
        thickness = asked.extrude / scale / layers
        sweep = Sweep(normal, level + thickness / 2, thickness, None, data.idealisation == PLANE_STRESS, layers)
    elif asked.revolve is not None:
        radial = _radial(points[used], normal, "xyz".index(asked.revolve), rounding)
        if data.idealisation == AXISYMMETRIC and asked.revolve != _usual_axis(normal):
            warn(
                f"the deck's axisymmetric elements have their axis along {_usual_axis(normal)}, but the section is "
                f'revolved about {asked.revolve}. Was revolve = "{_usual_axis(normal)}" meant?'
            )
        _snap_to_the_axis(points, data, radial, asked.revolve, rounding)
        sweep = Sweep(normal, radial=radial)
    else:
        raise InputError(_which_key(normal, data.idealisation))
    for name in data.sheet_faces:
        warn(
            f"the sides of {name!r} that are faces of plane elements or shells are left out, because only the edges "
            "of a section are boundaries. To load those faces, mesh the body as a solid"
        )
    return _Layer(data, points, sweep).data


def _normal(points: Array, rounding: float) -> int:
    spans = np.ptp(points, axis=0)
    if spans.min() <= rounding:
        return int(2 - spans[::-1].argmin())
    offsets = points - points.mean(axis=0)
    heights = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    if np.ptp(heights) <= 10 * rounding:
        raise InputError("there are no solid cells, and the section is tilted: put it in a plane such as z = 0")
    raise InputError(
        f"there are no solid cells, and the faces are not flat: {position(points[np.abs(heights).argmax()])} is "
        f"{np.abs(heights).max():.3g} off their mean plane. Shells are not solved, and a section must be flat. For a "
        "body in space, mesh the volume, and put it in a group if the faces are in any"
    )


def _radial(points: Array, normal: int, axis: int, rounding: float) -> int:
    one, other = (name for name in "xyz" if name != "xyz"[normal])
    if axis == normal:
        raise InputError(f"the section lies across {'xyz'[axis]}, so it can be revolved about {one} or {other} alone")
    if np.abs(points[:, normal]).max() > 2 * rounding:
        name = "xyz"[normal]
        raise InputError(f"the section is at {name} = {points[0, normal]:g}, off its axis: put it at {name} = 0")
    return 3 - normal - axis


def _snap_to_the_axis(points: Array, data: MeshData, radial: int, axis: str, rounding: float) -> None:
    """Move the nodes that miss the axis by the noise of a CAD model onto it, in place, and check the others."""
    radii = points[:, radial]
    extent = np.full(len(points), np.inf)
    for nodes, _ in data.sheets:
        cell, column = np.nonzero(nodes != LEFT_OUT)
        np.minimum.at(extent, nodes[cell, column], np.ptp(radii[outlines(nodes)], axis=1)[cell])
    used = np.isfinite(extent)
    radii[used & (np.abs(radii) <= np.maximum(rounding, _ON_THE_AXIS * extent))] = 0
    low, high = radii[used].min(), radii[used].max()
    if low < 0 < high:
        raise InputError(
            f"the section crosses the {axis} axis: {'xyz'[radial]} runs from {low:g} to {high:g}. Mesh the half on "
            "one side of it"
        )
    near = np.flatnonzero(used & (radii != 0) & (np.abs(radii) < _PINHOLE * extent))
    if len(near):
        warn(
            f"the section misses the {axis} axis by {abs(radii[near[0]]):.3g} at {position(points[near[0]])}, in the "
            "units of the file, which leaves a hole that its cells cannot resolve. If the body is solid, move its "
            f"outline to {'xyz'[radial]} = 0; otherwise refine the mesh towards the hole"
        )


def _usual_axis(normal: int) -> str:
    return "y" if normal == 2 else "z"


def _which_key(normal: int, idealisation: str) -> str:
    revolve = f'revolve = "{_usual_axis(normal)}"'
    if idealisation == AXISYMMETRIC:
        return f"there are no solid cells: this is a two-dimensional mesh of axisymmetric elements, so add {revolve}"
    return (
        "there are no solid cells: this is a two-dimensional mesh. Add extrude = 0.01, or another thickness in m, for "
        f"a plane body; or {revolve}, or another axis, for an axisymmetric one. `mixedfem info` takes --extrude and "
        "--revolve"
    )


class _Sheets(NamedTuple):
    nodes: Array
    labels: Array
    outlines: Array
    """The outline of the file's element that each sheet is, or is half of."""

    def only(self, rows: Array) -> "_Sheets":
        return _Sheets(*(array[rows] for array in self))


def _each_once(section: MeshData) -> Iterator[_Sheets]:
    """Yield the sheets without repeats, which Gmsh lists for each further group, and without centre nodes."""
    for width in dict.fromkeys(nodes.shape[1] for nodes, _ in section.sheets):
        alike = [block for block in section.sheets if block[0].shape[1] == width]
        nodes, labels = map(np.concatenate, zip(*alike, strict=True))
        sheets = _Sheets(nodes[:, : 2 * corners_of_sheets(nodes)], labels, outlines(nodes))
        yield sheets.only(np.sort(np.unique(renumber_rows(sheets.outlines)[0], return_index=True)[1]))


def _split_at_the_axis(sheets: _Sheets, is_on_the_axis: Array) -> Iterator[_Sheets]:
    """Split a quadrilateral with one vertex on the axis into triangles, since its solid would have seven vertices."""
    vertices = sheets.outlines
    on_axis = is_on_the_axis[vertices]
    is_quadrilateral = (np.diff(np.sort(vertices, axis=1), axis=1) > 0).all(axis=1)
    has_an_edge_on_it = (on_axis & np.roll(on_axis, 1, axis=1)).any(axis=1)
    is_split = np.asarray(is_quadrilateral & on_axis.any(axis=1) & ~has_an_edge_on_it)
    yield sheets.only(~is_split)
    if is_split.any():
        split = sheets.only(is_split)
        turned = (on_axis[is_split].argmax(axis=1)[:, None] + np.arange(4)) % 4
        nodes = np.take_along_axis(split.nodes, np.hstack([turned, 4 + turned])[:, : split.nodes.shape[1]], axis=1)
        nodes = np.column_stack([nodes, np.full(len(nodes), LEFT_OUT)])
        for columns in ([0, 1, 2, 4, 5, -1], [0, 2, 3, -1, 6, 7]):
            yield split._replace(nodes=nodes[:, columns[: 3 if split.nodes.shape[1] == 4 else 6]])


class _Layer:
    """The swept layer. Its points are three copies of the section's: at the back, in the middle and at the front."""

    def __init__(self, section: MeshData, points: Array, sweep: Sweep) -> None:
        self._points = points
        self._sweep = sweep
        self._is_on_the_axis = sweep.half_thickness(points) == 0
        self.data = MeshData(np.vstack([sweep.placed(points, side) for side in (BACK, MIDDLE, FRONT)]), sweep=sweep)
        pieces = [piece for sheets in _each_once(section) for piece in _split_at_the_axis(sheets, self._is_on_the_axis)]
        for sheets in pieces:
            self._require_straight_on_the_axis(sheets)
            self.data.add_cells(self._prisms(sheets.nodes), sheets.labels)
        self._add_regions(section, joined((sheets.outlines for sheets in pieces), 4))
        for name, edges in section.edges.items():
            ends = joined(edges, 2)
            self.data.faces[name].append(np.hstack([self._at(BACK, ends), self._at(FRONT, ends[:, ::-1])]))
        is_vertex = np.zeros(len(points), dtype=bool)
        is_vertex[joined((sheets.outlines for sheets in pieces), 4)] = True
        for name, members in section.node_sets.items():
            nodes = joined(members)
            sides = (BACK, FRONT) if is_vertex[nodes].all() else (BACK, MIDDLE, FRONT)  # vertices alone stay so
            self.data.node_sets[name] += [self._at(side, nodes) for side in sides]

    def _at(self, side: int, nodes: Array) -> Array:
        sides = np.where(self._is_on_the_axis[nodes], MIDDLE, side)
        return np.where(nodes == LEFT_OUT, LEFT_OUT, nodes + (sides - BACK) * len(self._points))

    def _prisms(self, nodes: Array) -> Array:
        """Return right-handed hexahedra or wedges. The mesh finds the true shape of those that collapse on the axis."""
        n = corners_of_sheets(nodes)
        corners = self._points[nodes[:, :n]] - self._points[nodes[:, :1]]
        areas = np.cross(corners, np.roll(corners, -1, axis=1))[..., self._sweep.normal].sum(axis=1)
        backwards = [0, *range(n - 1, 0, -1), *range(2 * n - 1, n - 1, -1)][: nodes.shape[1]]
        nodes = np.where(areas[:, None] > 0, nodes, nodes[:, backwards])
        vertices = nodes[:, :n]
        middles = nodes[:, n:]
        columns = [self._at(BACK, vertices), self._at(FRONT, vertices)]
        if middles.size:
            columns += [self._at(BACK, middles), self._at(FRONT, middles), self._at(MIDDLE, vertices)]
        return np.hstack(columns)

    def _require_straight_on_the_axis(self, sheets: _Sheets) -> None:
        middles = sheets.nodes[:, corners_of_sheets(sheets.nodes) :]
        if middles.size:
            is_chord = self._is_on_the_axis[edges_of(sheets.nodes)].all(axis=2)
            bowed = (is_chord & ~self._is_on_the_axis[middles] & (middles != LEFT_OUT)).any(axis=1)
            if bowed.any():
                raise InputError(f"element {sheets.labels[bowed][0]} has a curved edge with both ends on the axis")

    def _add_regions(self, section: MeshData, outline_of_cell: Array) -> None:
        groups = {name: joined(faces, 4) for name, faces in section.faces.items()}
        numbers = renumber_rows(np.vstack([outline_of_cell, *groups.values()]))[0]
        of_cells, *of_groups = np.split(numbers, np.cumsum([len(outline_of_cell), *map(len, groups.values())])[:-1])
        for name, members in zip(groups, of_groups, strict=True):
            self.data.regions[name].append(np.flatnonzero(np.isin(of_cells, members)))
