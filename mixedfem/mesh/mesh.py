"""The mesh: points, blocks of cells, and named sets of cells and faces."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.input_arrays import (
    DROPPED,
    as_blocks,
    as_points,
    by_shape,
    checked_cells,
    frozen,
    indices,
    is_a_mask,
    outlines_of,
)
from mixedfem.mesh.interfaces import cutting
from mixedfem.mesh.refine.bisection import bisections
from mixedfem.mesh.refine.refinement import Refinement
from mixedfem.mesh.refine.uniform import uniform_children
from mixedfem.mesh.refine.uniform_section import section_children
from mixedfem.mesh.repair import degenerate_cells, validity
from mixedfem.mesh.repair.unmerged_faces import coincident
from mixedfem.mesh.search.queries import GeometricQueries, span
from mixedfem.mesh.surface import TOLERANCE
from mixedfem.mesh.sweep import Sweep
from mixedfem.mesh.topology import Topology, distinct, face_codes, faces_coded, overlapping_sets
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import NODE_COUNTS, SHAPES, TETRAHEDRON, Shape
from mixedfem.runtime.errors import InputError, known_name, located
from mixedfem.runtime.machine import require_memory
from mixedfem.values import symbolic
from mixedfem.values.value import Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Selector = Callable[..., Any] | str

BYTES_PER_NODE_OF_A_CELL = 120
"""The measured peak memory of making a mesh, by which a refinement that cannot fit is refused."""


class Mesh(GeometricQueries):
    """Cells of any of the four shapes, linear or quadratic, in VTK node order. A mesh never changes.

    Unused points are dropped, collapsed cells become the shape that they are, and mirrored cells are mended.

    Parameters
    ----------
    points : array_like, (n, 3)
        In m.
    cells : mapping, or sequence of pairs
        From "hexahedron", "wedge", "pyramid" or "tetrahedron" to node numbers, one row to a cell.
    regions : mapping, optional
        From names to cell numbers, counted through `cells` in order.
    boundaries : mapping, optional
        From names to faces. Each is a row of node numbers that starts with its vertices, or a pair (cell, side).
    labels : array_like, optional
        The numbers by which messages name the cells, such as those of a file.

    Examples
    --------
    >>> import mixedfem as mf
    >>> corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 6)]
    >>> mesh = mf.Mesh(corners, {"tetrahedron": [(0, 1, 2, 3)]}, boundaries={"base": [(0, 1, 2)]})
    >>> print(f"{mesh.volume():.1f} m³, {mesh.area('base'):.1f} m²")
    1.0 m³, 0.5 m²
    """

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
        given = as_blocks([checked_cells(name, nodes, len(points)) for name, nodes in by_shape(cells)], labels)
        topology = Topology(given)
        outlines = {}
        for name, faces in (boundaries or {}).items():
            with located(f"boundary {name!r}"):
                outlines[str(name)] = outlines_of(faces, topology, len(points))

        sound = degenerate_cells.sound_cells(points, given)
        del given, topology  # on a large mesh each copy of the cells counts
        self._new_point = sound.new_point
        """The number that each given point has in this mesh."""
        self.points = frozen(sound.points)
        self._labels = None if labels is None else np.asarray(labels)[sound.old_cell]
        blocks = as_blocks(sound.groups, self._labels)
        new_cell = np.argsort(sound.old_cell)
        del sound
        self.inspection = validity.inspect(self.points, blocks)
        self.is_affine = self.inspection.is_affine & np.isrealobj(self.points)
        self.blocks = validity.upright(blocks, self.inspection.mirrored)
        self.topology = Topology(self.blocks)
        self._check()
        self.node_sets: Mapping[str, Array] = {}
        """The nodes of those boundaries that a file gave as nodes."""
        self._regions = {"all": frozen(np.arange(self.n_cells))}
        for name, members in (regions or {}).items():
            self._add_region(str(name), new_cell[indices(members, self.n_cells, f"region {name!r}", "cell")])
        self._boundaries: dict[str, Array] = {}
        for name, (faces, strays) in self.faces_outlined(outlines).items():
            if len(strays):
                raise InputError(f"boundary {name!r}: face {strays[0]} is a face of no cell")
            self._boundaries[name] = frozen(faces)

    @property
    def cells(self) -> list[tuple[str, Array]]:
        """The shape and the node numbers of each block of cells."""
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
        """Return the volume of a region.

        Parameters
        ----------
        region : str

        Returns
        -------
        float
            In m³.
        """
        return self.comm.total(chunk.measure for chunk in self.chunks(self._exact, self.region(region)))

    def area(self, boundary: str) -> float:
        """Return the area of a boundary.

        Parameters
        ----------
        boundary : str

        Returns
        -------
        float
            In m².
        """
        return self.comm.total(chunk.measure for chunk in self.face_values(self._exact + 1, self.boundary(boundary)))

    def with_region(self, name: str, where: Selector) -> Self:
        """Return a mesh with one more region.

        Parameters
        ----------
        name : str
        where : callable or str
            A function or an expression of x, y and z in m. It picks the cells at whose centre it is true.

        Returns
        -------
        Mesh
        """
        with located(f"region {name!r}"):
            chosen = self._select(where, self.cell_centres(), "cell")
        mesh = copy.copy(self)
        mesh._regions = dict(self._regions)
        mesh._add_region(name, chosen)
        return mesh

    def with_boundary(self, name: str, where: Selector) -> Self:
        """Return a mesh with one more boundary.

        Parameters
        ----------
        name : str
        where : callable or str
            A function or an expression of x, y and z in m. It picks the outer faces at whose centre it is true.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import mixedfem as mf
        >>> mesh = mf.box((4, 4, 1)).with_boundary("pad", lambda x, y, z: (z == 1) & (x < 0.5))
        >>> print(f"{mesh.area('pad'):.2f}")
        0.50
        """
        outer = self.surface
        with located(f"boundary {name!r}"):
            chosen = self._select(where, self.face_centres(outer), "outer face")
        return self.with_faces({name: outer[chosen]})

    def mapped(self, to: Callable[[Array, Array, Array], Any]) -> Mesh:
        """Return the mesh with every node moved. Names stay with their cells and faces.

        Parameters
        ----------
        to : callable
            From arrays x, y and z to the new three, all in m.

        Returns
        -------
        Mesh
        """
        if self.sweep is not None:
            raise InputError(f"this mesh is {self.sweep}, and cannot be mapped: move the nodes of the section")
        moved = to(*self.points.T.copy())
        try:
            points = np.column_stack([np.broadcast_to(coordinate, len(self.points)) for coordinate in moved])
        except (TypeError, ValueError):
            raise InputError("a map must return three coordinates, each with one value for every node") from None
        return self._rebuilt(points, self.cells)

    def linear(self) -> Mesh:
        """Return the mesh with straight edges, in which only the vertices are kept.

        Returns
        -------
        Mesh
        """
        return self.with_nodes({shape: len(shape.corners) for shape in self.shapes})

    def merged(self, *, tolerance: float = TOLERANCE) -> Mesh:
        """Return the mesh with the parts that touch joined.

        Parameters
        ----------
        tolerance : float
            Nodes that are closer than this fraction of their shortest edge become one.

        Returns
        -------
        Mesh
        """
        same = degenerate_cells.representatives(coincident(self.points, self.topology, tolerance), len(self.points))
        return self._rebuilt(self.points, [(name, same[nodes]) for name, nodes in self.cells], same)

    def refined(self, times: int = 1, *, where: Selector | ArrayLike | None = None) -> Mesh:
        """Return the mesh with cells of half the size. Each cell becomes eight, a pyramid ten, and a cell of a section
        four.

        Names are kept, and so is the shape of curved cells. Straight facets of a curved body stay as they are.

        Parameters
        ----------
        times : int
            How often. With 0 it is the mesh itself.
        where : array_like, callable or str, optional
            For a mesh of tetrahedra: these cells alone, and as many neighbours as must be cut to fit them. Their
            numbers, or True or False for each; or a function or an expression of x, y and z in m, which picks the
            cells at whose centre it is true, afresh each time.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import mixedfem as mf
        >>> mf.box((2, 1, 1)).refined(2).n_cells
        128
        >>> mf.box((4, 1, 1), (4, 1, 1), shape="tetrahedron").refined(where="x < 1").n_cells
        90
        """
        if isinstance(times, bool) or not isinstance(times, numbers.Integral) or times < 0:
            raise InputError(f"times must be a whole number, 0 or more, not {times!r}")
        cuts = None if where is None else 3 * self._chosen_for_bisection(where)
        self._require_room(cuts, times)
        mesh = self
        for done in range(times):
            if done and _is_a_selector(where):
                cuts = 3 * mesh._chosen_for_bisection(where)
            mesh, refinement = mesh.refined_once(cuts)
            cuts = None if cuts is None else cuts[refinement.parents]
        return mesh

    def write(self, path: str | PathLike[str]) -> None:
        """Write the mesh with all its names, for ParaView or for `read_mesh`.

        Parameters
        ----------
        path : str or path
            By suffix: .vtu, or a picture (.png, .pdf, .svg).
        """
        from mixedfem.io import meshes

        meshes.write(self, Path(path))

    def plot(self, *, path: str | PathLike[str] | None = None) -> Figure:
        """Draw which name is which face, and which cells: from two opposite sides, or as the section that it is.

        Parameters
        ----------
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io import meshes

        return meshes.plot(self, path)

    def __copy__(self) -> Self:
        mesh = object.__new__(type(self))
        vars(mesh).update(vars(self))
        return mesh

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is found again on demand. The clearances of a refined mesh come from its parent."""
        if self.comm.uses_petsc:
            raise InputError("a mesh that is shared between MPI ranks cannot be pickled: write its results instead")
        is_cached = {name: isinstance(getattr(type(self), name, None), cached_property) for name in vars(self)}
        return {name: value for name, value in vars(self).items() if not is_cached[name] or name == "_clearances"}

    def __repr__(self) -> str:
        cells = " + ".join(f"{len(block)} {block.shape.name}{block.nodes.shape[1]}" for block in self.blocks)
        cells += "" if self.sweep is None else f", {self.sweep}"
        return f"<Mesh of {cells}; regions {list(self._regions)}; boundaries {list(self._boundaries)}>"

    # What follows serves the other modules.

    @property
    def whole(self) -> Mesh:
        """The mesh of the Problem, of which this mesh may hold one rank's cells."""
        return self

    @property
    def owned(self) -> Mesh:
        """The mesh without its halo, if it `is_distributed`."""
        return self

    @property
    def cell_numbers(self) -> Array:
        """The number of each cell in the whole mesh."""
        return self._regions["all"]

    @property
    def n_global_cells(self) -> int:
        return self.n_cells

    @property
    def shapes(self) -> list[Shape]:
        return [shape for shape in SHAPES.values() if any(block.shape is shape for block in self.blocks)]

    @property
    def is_of_tetrahedra(self) -> bool:
        return self.shapes == [TETRAHEDRON] and self.sweep is None

    @property
    def order(self) -> int:
        return 1 if any(block.nodes.shape == block.vertices.shape for block in self.blocks) else 2

    @property
    def node_counts(self) -> dict[Shape, int]:
        """For each shape, the most nodes that all cells have. A quadratic tetrahedron fits either richer kind."""
        richness = min(
            max(place for place, count in enumerate(NODE_COUNTS[block.shape]) if count == block.nodes.shape[1])
            for block in self.blocks
        )
        return {shape: NODE_COUNTS[shape][richness] for shape in self.shapes}

    def region(self, name: str) -> Array:
        return self._regions[known_name("region", name, self._regions)]

    def boundary(self, name: str) -> Array:
        return self._boundaries[known_name("boundary", name, self._boundaries)]

    def common_faces(self, one: str, other: str) -> Array:
        """Return the faces that two boundaries have in common."""
        faces = self.boundary(one)
        return np.asarray(faces[np.isin(self.face_numbers(faces), self.face_numbers(self.boundary(other)))])

    def overlapping(self, names: Sequence[str]) -> list[tuple[int, int]]:
        """Return the pairs of places in a list of boundaries at which two of them have a face in common."""
        numbers = [self.face_numbers(self.boundary(name)) for name in names]
        return overlapping_sets(numbers)

    def face_numbers(self, faces: Array) -> Array:
        """Return a number for each row (cell, side) that is the same on both sides of a face."""
        return np.asarray(self.topology.face_numbers[faces[:, 0], faces[:, 1]])

    def is_inner(self, faces: Array) -> Array:
        """Return whether each row (cell, side) has a cell on its other side."""
        return np.asarray(self.topology.sharing[faces[:, 0], faces[:, 1]] > 1)

    def describe(self, cell: int) -> str:
        return validity.describe_cell(self.points, self.blocks, cell)

    def point_values(
        self, points: Array, material_ids: Array | None = None, *, skip_outside: bool = False
    ) -> Iterator[tuple[Array, CellValues]]:
        """Locate some points, and yield chunks of them with their positions among the points."""
        points = self.in_the_layer(points)
        cells, reference = self.whole.locator.find(points)
        if not skip_outside and self.whole.comm.any((cells < 0).any()):
            cells, reference = self.whole.locator.find(self.whole.inside(points))
        return self.values_at(self.local_cells(cells), reference, material_ids)

    def swept(self, sweep: Sweep | None) -> Self:
        """Return the mesh as the layer that a sweep has made of a plane section."""
        if sweep is None:
            return self
        mesh = copy.copy(self)
        mesh.sweep = sweep
        mesh.blocks = [replace(block, copies=sweep.copies) for block in self.blocks]
        mesh.topology = Topology(mesh.blocks)
        return mesh

    @property
    def corners(self) -> Array:
        """The (8, 3) corners of the bounding box of the whole body, from the lowest to the highest."""
        return np.array(list(product(*map(self.comm.min_max, self.points.real.T))))

    @property
    def copies(self) -> float:
        """The number of copies of the mesh that make up the body."""
        return self.blocks[0].copies

    @property
    def surface(self) -> Array:
        """The outer faces, except those at which the layer of a section is cut from the body."""
        outer = self.topology.outer_faces
        return (
            outer if self.sweep is None else outer[~self.sweep.is_cut(self.points, self.topology.face_vertices(outer))]
        )

    def with_faces(self, boundaries: Mapping[str, Array], node_sets: Mapping[str, Array] | None = None) -> Self:
        mesh = copy.copy(self)
        mesh._boundaries = self._boundaries | {name: frozen(faces) for name, faces in boundaries.items()}
        kept = {name: nodes for name, nodes in self.node_sets.items() if name not in boundaries}
        mesh.node_sets = kept | dict(node_sets or {})
        return mesh

    def own_points(self, given: Array) -> Array:
        """Return the numbers that some of the given points have in this mesh, without those that were dropped."""
        here = self._new_point[given]
        return distinct(here[here >= 0])

    def faces_outlined(self, outlines: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
        """Find the faces of rows of four given points.

        Return them by name, with the rows that are a face of no cell.
        """
        given = np.vstack([np.empty((0, 4), dtype=int), *outlines.values()])
        rows = np.where(given < 0, -1, self._new_point[given])
        strangers = (rows == DROPPED).any(axis=1)
        rows = np.sort(np.maximum(rows, -1), axis=1)
        rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
        has_area = strangers | ((rows >= 0).sum(axis=1) > 2)  # a collapsed cell has faces with none
        codes = np.where(strangers, -1, self.topology.find_faces(rows))
        found = {}
        first = 0
        for name, outline in outlines.items():
            chosen = first + np.flatnonzero(has_area[first : first + len(outline)])
            found[name] = faces_coded(distinct(codes[chosen][codes[chosen] >= 0])), chosen[codes[chosen] < 0] - first
            first += len(outline)
        return found

    def refined_once(self, cuts: Array | None = None) -> tuple[Mesh, Refinement]:
        """Refine uniformly, or bisect each tetrahedron at least so many times. Return the mesh and its relation to this
        one.
        """
        self._require_room(cuts, 1)
        if cuts is not None:
            children_by_shape = bisections(self.points, self.blocks, cuts)
        elif self.sweep is not None:
            children_by_shape = section_children(self.points, self.topology, self.sweep)
        else:
            children_by_shape = uniform_children(self.points, self.topology)
        finer = Refinement(self.points, children_by_shape)
        labels = None if self._labels is None else self._labels[finer.parents]
        names = {"regions": finer.regions(self._regions), "boundaries": finer.boundaries(self._boundaries)}
        mesh = Mesh(finer.points, finer.cells, labels=labels, **names).swept(self.sweep)
        mesh.node_sets = {
            name: mesh.own_points(finer.nodes_among(nodes, self._boundaries[name]))
            for name, nodes in self.node_sets.items()
        }
        # Facets stay as they are, and so do the gaps between them.
        mesh._clearances = self._clearances[:, self._places_of_outer(finer.parent_faces[*mesh.topology.outer_faces.T])]
        return mesh, finer

    def cut(self, faces: Array, labels: Array) -> Mesh:
        """Return the mesh with the same cells and sides, separated along some faces. See `cutting.parted`."""
        nodes, originals = cutting.parted(self.topology, len(self.points), faces, labels)
        cells = [(block.shape.name, members) for block, members in zip(self.blocks, nodes, strict=True)]
        mesh = Mesh(self.points[originals], cells, regions=self._regions, labels=self._labels).swept(self.sweep)
        node_sets = {
            name: mesh.own_points(np.flatnonzero(np.isin(originals, members)))
            for name, members in self.node_sets.items()
        }
        boundaries = {}
        for name, named in self._boundaries.items():  # a face that has opened is now two
            opened = self.face_numbers(named[~mesh.is_inner(named)])
            both_sides = np.flatnonzero(np.isin(self.topology.face_numbers, opened))
            boundaries[name] = faces_coded(np.union1d(face_codes(named), both_sides))
        return mesh.with_faces(boundaries, node_sets)

    def with_nodes(self, most: Mapping[Shape, int]) -> Mesh:
        """Return the mesh with no more than so many nodes in a cell of each shape."""
        if all(block.nodes.shape[1] <= most[block.shape] for block in self.blocks):
            return self
        return self._rebuilt(self.points, [(b.shape.name, b.nodes[:, : most[b.shape]]) for b in self.blocks])

    def _check(self) -> None:
        validity.require_valid(self.points, self.topology, self.inspection)

    def _add_region(self, name: str, cells: Array) -> None:
        members = distinct(cells)
        if name == "all" and len(members) < self.n_cells:
            raise InputError('the region "all" is the whole mesh; give these cells another name')
        self._regions[name] = frozen(members)

    def _chosen_for_bisection(self, where: Selector | ArrayLike) -> Array:
        if self.sweep is not None:
            raise InputError(f"local refinement is for tetrahedra alone, and this mesh is {self.sweep}")
        if not self.is_of_tetrahedra:
            others = " and ".join(shape.name for shape in self.shapes if shape is not TETRAHEDRON)
            raise InputError(f"local refinement is for tetrahedra alone, and this mesh has {others} cells")
        if _is_a_selector(where):
            with located("where"):
                cells = self._select(where, self.cell_centres(), "cell")
        elif is_a_mask(where, self.n_cells):
            cells = np.flatnonzero(np.asarray(where))
        else:
            cells = indices(where, self.n_cells, "where", "cell")
        return np.isin(self.cell_numbers, cells)

    def _select(self, where: Selector, centres: Array, what: str) -> Array:
        value = Value(where, "the selection", variables="xyz")
        if self.sweep is not None:
            self.sweep.require_even(value, centres)
        chosen = np.flatnonzero(value(centres.T))
        if not len(chosen):
            raise InputError(f"the selection picks no {what}; their centres span {span(centres)}")
        return chosen

    def _require_room(self, cuts: Array | None, times: int) -> None:
        dimensions = 3 if self.sweep is None else 2
        growth = np.mean(2.0 ** (min(times, 99) * (dimensions if cuts is None else cuts)))
        size = BYTES_PER_NODE_OF_A_CELL * sum(block.nodes.size for block in self.blocks) * float(growth)
        require_memory(size, f"{self.n_cells} cells, refined {times} time(s),", InputError)

    def _rebuilt(self, points: Array, cells: Sequence[tuple[str, Array]], same: Array | None = None) -> Mesh:
        """Return a mesh with the same names. `same` gives the point that replaces each, if some were merged."""
        mesh = Mesh(points, cells, regions=self._regions, boundaries=self._boundaries, labels=self._labels)
        mesh = mesh.swept(self.sweep)
        mesh.node_sets = {
            name: mesh.own_points(nodes if same is None else same[nodes]) for name, nodes in self.node_sets.items()
        }
        return mesh


def _is_a_selector(where: Any) -> TypeGuard[Selector]:
    return callable(where) or isinstance(where, str) or symbolic.is_symbolic(where)
