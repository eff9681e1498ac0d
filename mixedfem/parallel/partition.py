"""One rank's part of a mesh."""

import zlib

import numpy as np

from mixedfem.errors import InputError
from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import Topology, components, distinct
from mixedfem.ranks import Communicator
from mixedfem.tensors import Array


def bisected(centres: Array, n: int) -> Array:
    """A part from 0 to n − 1 for each cell, in equal numbers, by cutting across the widest spread again and again."""
    parts = np.zeros(len(centres), dtype=np.int32)
    pending = [(np.arange(len(centres)), 0, n)]
    while pending:
        cells, first, count = pending.pop()
        parts[cells] = first
        if count > 1:
            widest = centres[cells].std(axis=0).argmax()
            cells = cells[np.argsort(centres[cells, widest], kind="stable")]
            half = count // 2
            cut = len(cells) * half // count
            pending += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return parts


class LocalMesh(Mesh):
    """Cells and points keep their order, so that ranks agree on which way a common edge or face is turned.

    It has every name of the whole mesh, even if none of the cells or faces is here. The pairs of cells that are
    `tied`, (2, n), stay on one rank.
    """

    def __init__(self, whole: Mesh, communicator: Communicator, tied: Array) -> None:
        groups = components(tied[0], tied[1], whole.n_cells)
        leaders = np.unique(groups, return_index=True)[1]
        if communicator.size > len(leaders):
            count = ", when all those of a contact count as one" if tied.size else ""
            raise InputError(f"there are {communicator.size} ranks for {len(leaders)} cell(s){count}; each needs one")
        checksum = zlib.crc32(np.ascontiguousarray(whole.points).data)
        with communicator.together("sharing a mesh", whole.n_cells, checksum):
            ranks = bisected(whole.cell_centres()[leaders], communicator.size)[groups]
        self.communicator = communicator
        self._whole = whole
        is_here = ranks == communicator.rank
        self._cells = np.flatnonzero(is_here)

        own_nodes = [block.nodes[is_here[block.cells]] for block in whole.blocks]
        self.point_numbers = distinct(np.concatenate([nodes.ravel() for nodes in own_nodes]))
        """In the whole mesh."""
        local_point = np.full(len(whole.points), -1)
        local_point[self.point_numbers] = np.arange(len(self.point_numbers))
        self.points = whole.points[self.point_numbers]
        self.blocks = []
        for block, nodes in zip(whole.blocks, own_nodes, strict=True):
            if len(nodes):
                self.blocks.append(Block(block.shape, local_point[nodes], sum(map(len, self.blocks))))
        self.topology = Topology(self.blocks)

        self._regions = {name: self.local_cells(cells[is_here[cells]]) for name, cells in whole.regions.items()}
        self._boundaries = {}
        for name, faces in whole.boundaries.items():
            cells, sides = faces[is_here[faces[:, 0]]].T
            self._boundaries[name] = np.column_stack([self.local_cells(cells), sides])

        neighbours = []
        vertices = []
        for block in whole.blocks:
            row, corner = np.nonzero((local_point >= 0)[block.vertices] & ~is_here[block.cells, None])
            neighbours.append(ranks[block.start + row])
            vertices.append(local_point[block.vertices[row, corner]])
        self.common_vertices = np.concatenate(neighbours), np.concatenate(vertices)
        """Pairs (another rank, a vertex here that it has too)."""

    @property
    def whole(self) -> Mesh:
        return self._whole

    @property
    def cell_numbers(self) -> Array:
        return self._cells

    def describe(self, cell: int) -> str:
        return self._whole.describe(int(self._cells[cell]))

    def local_cells(self, cells: Array) -> Array:
        places = np.minimum(np.searchsorted(self._cells, cells), len(self._cells) - 1)
        return np.where(self._cells[places] == cells, places, -1)
