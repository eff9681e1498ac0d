"""Iteration over the cells and faces of a mesh, in chunks of one block, one side and one material each."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from mixedfem.mesh.geometry import (
    POINTS_PER_AFFINE_CHUNK,
    POINTS_PER_CHUNK,
    POINTS_PER_FACE_CHUNK,
    Block,
    CellValues,
    face_centres,
)
from mixedfem.mesh.search.box_tree import space_filling_order
from mixedfem.mesh.topology import grouped
from mixedfem.numerics.tensors import Array
from mixedfem.reference.quadrature import Quadrature, gauss_quadrature

_SCATTERED = 4
"""The mean step from one cell to the next, in cell sizes, beyond which the cells are sorted along a curve."""


class CellIteration:
    """The methods of a mesh that yield `CellValues`."""

    points: Array
    blocks: list[Block]

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return self.blocks[-1].start + len(self.blocks[-1])

    def cell_centres(self) -> Array:
        return np.vstack([block.centres(self.points, slice(None), -1) for block in self.blocks])

    def face_centres(self, faces: Array) -> Array:
        return face_centres(self.points, self.blocks, faces)

    def face_areas(self, faces: Array) -> Array:
        areas = np.empty(len(faces), self.points.dtype)
        for block, side, _, chosen in self._grouped(faces[:, 0], faces[:, 1], None):
            quadrature = gauss_quadrature(block.shape, self._exact, side)
            chunks = block.chunks(self.points, quadrature, faces[chosen, 0] - block.start)
            areas[chosen] = np.concatenate([chunk.measure.sum(axis=1) for chunk in chunks])
        return areas

    def values_in(self, cells: Array, quadrature: Quadrature, material_id: int) -> CellValues:
        """Return the values in some cells that are all in one block."""
        block = next(block for block in self.blocks if cells[0] < block.cells.stop)
        return CellValues(self.points, block, cells - block.start, quadrature, material_id)

    def cell_values(
        self,
        quadrature: int | Quadrature | Callable[[Block], Quadrature],
        cells: Array,
        material_ids: Array | None = None,
        size_in_points: int = POINTS_PER_CHUNK,
    ) -> Iterator[CellValues]:
        """Yield chunks of some cells, with so many Gauss points along an axis, or with any other quadrature."""
        for block, _, material_id, chosen in self._grouped(cells, np.zeros_like(cells), material_ids):
            if isinstance(quadrature, int):
                rule: Quadrature = gauss_quadrature(block.shape, quadrature)
            else:
                rule = quadrature if isinstance(quadrature, Quadrature) else quadrature(block)
            yield from block.chunks(self.points, rule, cells[chosen] - block.start, material_id, size_in_points)

    def chunks(
        self, quadrature: int | Callable[[Block], Quadrature], cells: Array, material_ids: Array | None = None
    ) -> Iterator[CellValues]:
        """Yield chunks of some cells in spatial order, with the affine cells apart, because they take far less work."""
        cells = self._all_in_order if len(cells) == self.n_cells else self._in_order_of_place(cells)
        is_affine = self.is_affine[cells]
        if 2 * is_affine.sum() >= len(cells):  # a few among many would only scatter the chunks
            yield from map(
                self._with_affinity,
                self.cell_values(quadrature, cells[is_affine], material_ids, POINTS_PER_AFFINE_CHUNK),
            )
            cells = cells[~is_affine]
        yield from map(self._with_affinity, self.cell_values(quadrature, cells, material_ids))

    def face_values(
        self, quadrature: int | Callable[[Block, int], Quadrature], faces: Array, material_ids: Array | None = None
    ) -> Iterator[CellValues]:
        """Yield chunks of faces, which are given as rows (cell, side)."""
        for block, side, material_id, chosen in self._grouped(faces[:, 0], faces[:, 1], material_ids):
            if isinstance(quadrature, int):
                rule: Quadrature = gauss_quadrature(block.shape, quadrature, side)
            else:
                rule = quadrature(block, side)
            rows = faces[chosen, 0] - block.start
            yield from map(
                self._with_affinity, block.chunks(self.points, rule, rows, material_id, POINTS_PER_FACE_CHUNK)
            )

    def _with_affinity(self, chunk: CellValues) -> CellValues:
        """Tell a chunk whether its cells are affine, which the mesh already knows."""
        chunk.is_affine = bool(self.is_affine[chunk.cells].all())
        return chunk

    def values_at(
        self, cells: Array, reference: Array, material_ids: Array | None
    ) -> Iterator[tuple[Array, CellValues]]:
        """Yield chunks of single points, given the cell and the reference coordinates of each, with their positions."""
        for block, _, material_id, chosen in self._grouped(cells, np.zeros_like(cells), material_ids):
            for some in np.array_split(chosen, 1 + len(chosen) // POINTS_PER_CHUNK):
                quadrature = Quadrature(reference[some, None])
                yield some, CellValues(self.points, block, cells[some] - block.start, quadrature, material_id)

    @cached_property
    def is_affine(self) -> Array:
        """A mask of the affine cells."""
        return np.concatenate([block.affine_cells(self.points) for block in self.blocks])

    @cached_property
    def _all_in_order(self) -> Array:
        return self._in_order_of_place(np.arange(self.n_cells))

    @cached_property
    def places_of_cells(self) -> Array:
        """The position of each cell in the spatial order that `chunks` uses."""
        places = np.empty(self.n_cells, dtype=np.int32)
        places[self._all_in_order] = np.arange(self.n_cells)
        return places

    @cached_property
    def is_scattered(self) -> bool:
        """Whether the spatial order differs from the mesh's own."""
        return bool((np.diff(self._all_in_order) < 0).any())

    def _in_order_of_place(self, cells: Array) -> Array:
        """Sort cells along a space-filling curve, so that successive cells share nodes. A grid is left as it is."""
        if len(cells) < POINTS_PER_CHUNK:
            return cells
        places = self.points.real.T.take(np.concatenate([block.nodes[:, 0] for block in self.blocks])[cells], axis=1)
        steps = np.abs(np.diff(places[:, :: 1 + len(cells) // 10**6])).max(axis=0)
        is_scattered = steps.mean() > _SCATTERED * np.ptp(places, axis=1).max() / np.cbrt(len(cells))
        return cells[space_filling_order(places.T)] if is_scattered else cells

    @property
    def _exact(self) -> int:
        return max(block.basis.gauss_points for block in self.blocks)

    def _grouped(
        self, cells: Array, sides: Array, material_ids: Array | None
    ) -> Iterator[tuple[Block, int, int, Array]]:
        """Yield (block, side, material, positions in `cells`) for each combination that occurs."""
        for block in self.blocks:
            here = np.flatnonzero(block.holds(cells))
            keys = sides[here] + (0 if material_ids is None else 8 * material_ids[cells[here]])
            for key, group in grouped(keys):
                material_id, side = divmod(key, 8)
                yield block, side, material_id, here[group]
