"""A submesh as plain arrays, which can be sent to a rank, refined, and reduced to the cells that the rank needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.input_arrays import as_blocks
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.refine.refinement import Refinement
from mixedfem.mesh.refine.uniform import uniform_children
from mixedfem.mesh.topology import Topology, distinct, renumber
from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import SHAPES

_MAX_CHILDREN = 10
"""A pyramid is refined into the most children."""


class CellData(NamedTuple):
    """Arrays with an entry for each cell, which its children inherit."""

    identities: Array
    """A number that is the same on every rank that holds the cell."""
    owners: Array
    labels: Array
    """The number by which messages name the cell."""
    leeways: Array
    """The distance, in m, by which the true wall may lie outside the facets of the cell."""

    def of(self, cells: Array) -> CellData:
        return CellData(*(values[cells] for values in self))


@dataclass(frozen=True)
class Submesh:
    """Some cells of a mesh, with their names and their data."""

    points: Array
    cells: list[tuple[str, Array]]
    regions: Mapping[str, Array]
    boundaries: Mapping[str, Array]
    of_cells: CellData

    @classmethod
    def of(cls, mesh: Mesh, owners: Array) -> Submesh:
        numbers = mesh.cell_numbers
        labels = np.concatenate(
            [numbers[block.cells] if block.labels is None else block.labels for block in mesh.blocks]
        )
        leeways = np.zeros(mesh.n_cells, dtype=np.float32)
        np.maximum.at(leeways, mesh.topology.outer_faces[:, 0], mesh.leeways)
        of_cells = CellData(numbers.astype(np.int64), owners, labels, leeways)
        return cls(mesh.points, mesh.cells, dict(mesh.regions), dict(mesh.boundaries), of_cells)

    def for_rank(self, rank: int) -> Submesh:
        """Return a rank's own cells, the halo of cells that share a vertex with them, and the `_specimens`."""
        is_own = self.of_cells.owners == rank
        is_touched = np.zeros(len(self.points), dtype=bool)
        for block in self._blocks:
            is_touched[block.vertices[is_own[block.cells]]] = True
        is_kept = np.concatenate([is_touched[block.vertices].any(axis=1) for block in self._blocks])
        is_kept[self._specimens] = True
        return self._only(is_kept)

    def refined(self) -> Submesh:
        """Refine uniformly. Every rank that holds a cell cuts it alike, and orders its children alike."""
        finer = Refinement(self.points, uniform_children(self.points, Topology(self._blocks)))
        by_parent = np.argsort(finer.parents, kind="stable")
        parents = finer.parents[by_parent]
        inherited = self.of_cells.of(finer.parents)
        identities = _MAX_CHILDREN * inherited.identities
        identities[by_parent] += np.arange(len(parents)) - np.searchsorted(parents, parents)
        names = finer.regions(self.regions), finer.boundaries(self.boundaries)
        blocks = as_blocks([(SHAPES[name], nodes) for name, nodes in finer.cells], None)
        cells = [(block.shape.name, block.nodes) for block in blocks]
        return Submesh(finer.points, cells, *names, inherited._replace(identities=identities))

    @property
    def _blocks(self) -> list[Block]:
        starts = np.cumsum([0, *(len(nodes) for _, nodes in self.cells)]).tolist()
        return [Block(SHAPES[name], nodes, start) for (name, nodes), start in zip(self.cells, starts, strict=False)]

    @cached_property
    def _specimens(self) -> Array:
        """A cell of each block, of each boundary and of each overlap of regions.

        With these every rank chooses the same elements, and finds the same names in use, as if it held the whole.
        """
        overlaps = np.zeros(len(self.of_cells.owners), dtype=np.int64)
        for cells in self.regions.values():
            overlaps *= 2
            overlaps[cells] += 1
            overlaps = renumber(overlaps)[0]
        of_boundaries = [faces[:1, 0] for faces in self.boundaries.values()]
        of_blocks = [block.start for block in self._blocks]
        return np.concatenate([of_blocks, np.unique(overlaps, return_index=True)[1], *of_boundaries])

    def _only(self, is_kept: Array) -> Submesh:
        kept = [block.nodes[is_kept[block.cells]] for block in self._blocks]
        used = distinct(np.concatenate(kept, axis=None))
        new_point = np.empty(len(self.points), dtype=np.int32)
        new_point[used] = np.arange(len(used))
        cells = [(name, new_point[nodes]) for (name, _), nodes in zip(self.cells, kept, strict=True)]
        new_cell = np.cumsum(is_kept) - 1
        regions = {name: new_cell[members[is_kept[members]]] for name, members in self.regions.items()}
        boundaries = {}
        for name, faces in self.boundaries.items():
            here = faces[is_kept[faces[:, 0]]]
            boundaries[name] = np.column_stack([new_cell[here[:, 0]], here[:, 1]])
        return Submesh(self.points[used], cells, regions, boundaries, self.of_cells.of(is_kept))
