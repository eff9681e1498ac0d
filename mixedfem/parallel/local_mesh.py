"""The cells that one rank works on."""

from __future__ import annotations

import zlib

import numpy as np

from mixedfem.mesh.geometry import Block
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import Topology, distinct
from mixedfem.numerics.tensors import Array
from mixedfem.parallel import partition
from mixedfem.parallel.mpi import MpiCommunicator


class LocalMesh(Mesh):
    """The cells of a `whole` mesh whose entry in `owners` is this rank. The whole may itself be a `DistributedMesh`.

    Cells and points keep their order, so that ranks agree on the orientation of a common edge or face. It has every
    name of the whole mesh, even if none of the cells or faces is here.
    """

    comm: MpiCommunicator

    def __init__(self, whole: Mesh, comm: MpiCommunicator, owners: Array) -> None:
        self.comm = comm
        self._whole = whole
        self.sweep = whole.sweep
        self._owners = owners
        is_here = owners == comm.rank
        self._cells = np.flatnonzero(is_here)

        own_nodes = [block.nodes[is_here[block.cells]] for block in whole.blocks]
        self._points_in_whole = distinct(np.concatenate([nodes.ravel() for nodes in own_nodes]))
        local_point = np.full(len(whole.points), -1, dtype=own_nodes[0].dtype)
        local_point[self._points_in_whole] = np.arange(len(self._points_in_whole))
        if is_here.all():
            self.points = whole.points
            self.blocks = whole.blocks
            self.topology = whole.topology
        else:
            self.points = whole.points[self._points_in_whole]
            self.blocks = []
            for block, nodes in zip(whole.blocks, own_nodes, strict=True):
                if len(nodes):
                    start = sum(map(len, self.blocks))
                    self.blocks.append(Block(block.shape, local_point[nodes], start, copies=block.copies))
            self.topology = Topology(self.blocks)

        self._regions = {name: self.local_cells(cells[is_here[cells]]) for name, cells in whole.regions.items()}
        self._boundaries = {name: self.local_faces(faces) for name, faces in whole.boundaries.items()}

        neighbours = []
        vertices = []
        for block in whole.blocks:
            row, corner = np.nonzero((local_point >= 0)[block.vertices] & ~is_here[block.cells, None])
            neighbours.append(owners[block.start + row])
            vertices.append(local_point[block.vertices[row, corner]])
        self.common_vertices = np.concatenate(neighbours), np.concatenate(vertices)
        """Pairs of another rank and a local vertex that it has too."""

    @classmethod
    def share_of(cls, whole: Mesh, comm: MpiCommunicator, tied: Array) -> LocalMesh:
        """Return this rank's share of a mesh that every rank holds.

        The (2, n) pairs of `tied` cells stay on one rank.
        """
        checksum = zlib.crc32(np.ascontiguousarray(whole.points).data)
        with comm.synchronised("sharing a mesh", whole.n_cells, checksum):
            owners = comm.on_root(lambda: partition.owners(whole, comm.size, tied))
        return cls(whole, comm, owners)

    @property
    def whole(self) -> Mesh:
        return self._whole

    @property
    def cell_numbers(self) -> Array:
        return self._cells

    @property
    def n_global_cells(self) -> int:
        return self._whole.n_global_cells

    def cell_identities(self, cells: Array) -> Array:
        return self._whole.cell_identities(self._cells[cells])

    def vertex_identities(self, vertices: Array) -> Array:
        return self._whole.vertex_identities(self._points_in_whole[vertices])

    def describe(self, cell: int) -> str:
        return self._whole.describe(int(self._cells[cell]))

    def local_cells(self, cells: Array) -> Array:
        places = np.minimum(np.searchsorted(self._cells, cells), len(self._cells) - 1)
        return np.where(self._cells[places] == cells, places, -1)

    def gather_cell_data(self, rows: Array) -> Array:
        """Return the data of all cells of the whole mesh, which each rank requests from their owners."""
        wanted = [np.flatnonzero(self._owners == rank) for rank in range(self.comm.size)]
        asked = self.comm.alltoall([self._whole.cell_identities(cells) for cells in wanted])
        identities = self.cell_identities(np.arange(self.n_cells))
        order = np.argsort(identities)
        answers = [rows[order[np.searchsorted(identities, theirs, sorter=order)]] for theirs in asked]
        values = np.empty((self._whole.n_cells, *rows.shape[1:]), rows.dtype)
        values[np.concatenate(wanted)] = np.concatenate(self.comm.alltoall(answers))
        return values
