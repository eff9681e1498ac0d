"""Distributed meshes, which no rank holds whole. The first rank distributes the cells, and each refines its own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mixedfem.mesh.mesh import BYTES_PER_NODE_OF_A_CELL, Mesh
from mixedfem.mesh.topology import components
from mixedfem.numerics.tensors import Array
from mixedfem.parallel import partition
from mixedfem.parallel.local_mesh import LocalMesh
from mixedfem.parallel.mpi import MpiCommunicator
from mixedfem.parallel.submesh import Submesh
from mixedfem.runtime.errors import InputError
from mixedfem.runtime.machine import require_memory

_ENOUGH_TO_SHARE = 300
"""The fewest cells for each rank. A coarser mesh could not be partitioned evenly, and is refined first."""
_MAX_CORNERS = 8
"""A hexahedron has the most vertices of any cell."""


class DistributedMesh(Mesh):
    """One rank's cells with their halo. A Problem is posed on it as on a whole mesh, and solved on the `owned` cells.

    It has all cells around each vertex of an owned cell. The outside of the halo is not the surface of the body.
    """

    is_distributed = True
    comm: MpiCommunicator

    def __init__(self, submesh: Submesh, comm: MpiCommunicator) -> None:
        self._of_cells = submesh.of_cells
        names = {"regions": submesh.regions, "boundaries": submesh.boundaries}
        super().__init__(submesh.points, submesh.cells, labels=submesh.of_cells.labels, **names)
        self.comm = comm
        self._owned = LocalMesh(self, comm, submesh.of_cells.owners)
        self._n_cells_in_all = int(self._owned.comm.sum(self._owned.n_cells))

    @property
    def owned(self) -> Mesh:
        return self._owned

    @property
    def n_global_cells(self) -> int:
        return self._n_cells_in_all

    @property
    def leeways(self) -> Array:
        return np.asarray(self._of_cells.leeways[self.topology.outer_faces[:, 0]])

    def cell_identities(self, cells: Array) -> Array:
        return np.asarray(self._of_cells.identities[cells])

    def vertex_identities(self, vertices: Array) -> Array:
        return np.asarray(self._first_corners[vertices])

    @cached_property
    def _first_corners(self) -> Array:
        """A number for each vertex, made of the lowest identity of a cell around it and of its corner in that cell."""
        first = np.full(len(self.points), np.iinfo(np.int64).max)
        for block in self.blocks:
            corners = np.arange(block.vertices.shape[1])
            np.minimum.at(first, block.vertices, _MAX_CORNERS * self._of_cells.identities[block.cells, None] + corners)
        return first

    def unified(self, labels: Array) -> Array:
        ours = labels.astype(np.int64) * self.comm.size + self.comm.rank
        owners = self._owned.gather_cell_data(ours[self._owned.cell_numbers])
        in_halo = ours != owners
        alone = np.unique(ours).repeat(2).reshape(-1, 2)
        links = self.comm.concatenate(np.vstack([alone, np.unique(np.column_stack([ours, owners])[in_halo], axis=0)]))
        known = np.unique(links)
        one, other = np.searchsorted(known, links.T)
        return np.asarray(components(one, other, len(known))[np.searchsorted(known, ours)])


def submeshes_of(mesh: Mesh, times: int, n_ranks: int) -> list[tuple[Submesh, int]]:
    """Return the submesh of each rank, and the number of refinements that are left for that rank to make."""
    while times and mesh.n_cells < _ENOUGH_TO_SHARE * n_ranks:
        mesh = mesh.refined()
        times -= 1
    size = BYTES_PER_NODE_OF_A_CELL * sum(block.nodes.size for block in mesh.blocks) * 8.0 ** min(times, 99) / n_ranks
    require_memory(size, f"each rank's share of {mesh.n_cells} cells, refined {times} time(s),", InputError)
    whole = Submesh.of(mesh, partition.owners(mesh, n_ranks, np.empty((2, 0), dtype=int)))
    return [(whole.for_rank(rank), times) for rank in range(n_ranks)]


def distributed(submeshes: list[tuple[Submesh, int]] | None, comm: MpiCommunicator) -> DistributedMesh | None:
    """Send the first rank's `submeshes`, which are consumed, and return this rank's mesh. Return None if there are
    none.
    """
    received = comm.alltoall(submeshes or [None] * comm.size)[0]
    if submeshes:
        submeshes.clear()
    if received is None:
        return None
    submesh, times = received
    for _ in range(times):
        submesh = submesh.refined().for_rank(comm.rank)
    return DistributedMesh(submesh, comm)
