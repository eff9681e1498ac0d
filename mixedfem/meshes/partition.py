"""One rank's share of a mesh."""

import zlib

import numpy as np

from mixedfem.errors import InputError
from mixedfem.meshes.geometry import Block
from mixedfem.meshes.mesh import Mesh
from mixedfem.meshes.topology import Topology, distinct
from mixedfem.parallel.team import Team
from mixedfem.tensors import Array


def bisected(centres: Array, n: int) -> Array:
    """A part from 0 to n − 1 for each cell, in equal numbers, by cutting across the widest spread again and again."""
    parts, pending = np.zeros(len(centres), dtype=np.int32), [(np.arange(len(centres)), 0, n)]
    while pending:
        cells, first, count = pending.pop()
        parts[cells] = first
        if count > 1:
            cells = cells[np.argsort(centres[cells, centres[cells].std(axis=0).argmax()], kind="stable")]
            half, cut = count // 2, len(cells) * (count // 2) // count
            pending += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return parts


class Share(Mesh):
    """Cells and points keep their order, so that ranks agree on which way a common edge or face is turned.

    It has every name of the whole mesh, even if none of the cells or faces is here.
    """

    def __init__(self, whole: Mesh, team: Team) -> None:
        if team.size > whole.n_cells:
            raise InputError(f"there are {team.size} ranks for {whole.n_cells} cell(s); each needs at least one")
        with team.together("sharing a mesh", whole.n_cells, zlib.crc32(np.ascontiguousarray(whole.points).data)):
            self._whole, self.team, ranks = whole, team, bisected(whole.cell_centres(), team.size)
        self._cells = np.flatnonzero(ranks == team.rank)
        rows = [(block.shape, block.nodes[ranks[block.cells] == team.rank]) for block in whole.blocks]
        self.point_numbers = distinct(np.concatenate([nodes.ravel() for _, nodes in rows]))
        point = np.full(len(whole.points), -1)
        point[self.point_numbers] = np.arange(len(self.point_numbers))
        starts = np.cumsum([0, *(len(nodes) for _, nodes in rows)]).tolist()
        self.points = whole.points[self.point_numbers]
        self.blocks = [Block(s, point[nodes], i) for (s, nodes), i in zip(rows, starts, strict=False) if len(nodes)]
        self.topology = Topology(self.blocks)

        def here(cells: Array) -> Array:
            return np.asarray(ranks[cells] == team.rank)

        self._regions = {name: self._own(cells[here(cells)]) for name, cells in whole.regions.items()}
        mine = {name: faces[here(faces[:, 0])] for name, faces in whole.boundaries.items()}
        self._boundaries = {name: np.column_stack([self._own(f[:, 0]), f[:, 1]]) for name, f in mine.items()}
        contacts = []
        for block in whole.blocks:
            cell, corner = np.nonzero((point >= 0)[block.vertices] & (ranks[block.cells, None] != team.rank))
            contacts.append((ranks[block.start + cell], point[block.vertices[cell, corner]]))
        self.contacts: tuple[Array, ...] = tuple(map(np.concatenate, zip(*contacts, strict=True)))
        """Pairs (another rank, a vertex of this share that it has too)."""

    @property
    def whole(self) -> Mesh:
        return self._whole

    @property
    def cell_numbers(self) -> Array:
        return self._cells

    def describe(self, cell: int) -> str:
        return self._whole.describe(int(self._cells[cell]))

    def _own(self, cells: Array) -> Array:
        places = np.minimum(np.searchsorted(self._cells, cells), len(self._cells) - 1)
        return np.where(self._cells[places] == cells, places, -1)
