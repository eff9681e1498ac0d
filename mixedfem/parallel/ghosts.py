"""Finding the ghost degrees of freedom, which a space shares with other ranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mixedfem.fem.dofmap import DofMap
from mixedfem.numerics.tensors import Array
from mixedfem.parallel.index_map import DistributedIndexMap
from mixedfem.parallel.local_mesh import LocalMesh
from mixedfem.parallel.mpi import MpiCommunicator


class _OnTheCut(NamedTuple):
    dofs: Array
    corners: Array
    """Four vertices of the entity of each degree of freedom. An entity with fewer repeats its last."""
    keys: Array
    """A row for each degree of freedom that is the same on all ranks."""


def index_map_of(dofmap: DofMap, comm: MpiCommunicator) -> DistributedIndexMap:
    """Build the index map. Each rank sends the higher ones what it has on their common vertices, and they match it."""
    mesh = dofmap.mesh
    assert isinstance(mesh, LocalMesh)
    neighbours, vertices = mesh.common_vertices
    ours = _on_vertices(dofmap, mesh, vertices)
    messages: list[tuple[Array, Array] | None] = [None] * comm.size
    for rank in np.unique(neighbours[neighbours > comm.rank]):
        common = np.isin(ours.corners, vertices[neighbours == rank]).all(axis=1)
        messages[rank] = ours.dofs[common], ours.keys[common]

    n = len(ours.dofs)
    owners = np.full(n, -1)
    places = np.full(n, -1)
    received = list(enumerate(comm.alltoall(messages)))
    for rank, message in reversed(received):  # so that the lowest rank has the last word
        if message is not None:
            their_dofs, their_keys = message
            labels = np.unique(np.vstack([ours.keys, their_keys]), axis=0, return_inverse=True)[1].ravel()
            _, here, there = np.intersect1d(labels[:n], labels[n:], return_indices=True)
            owners[here] = rank
            places[here] = their_dofs[there]
    ghosts = owners >= 0
    return DistributedIndexMap(comm, dofmap.size, ours.dofs[ghosts], owners[ghosts], places[ghosts])


def _on_vertices(dofmap: DofMap, mesh: LocalMesh, vertices: Array) -> _OnTheCut:
    """Return the degrees of freedom of the entities whose vertices are all among the given ones."""
    marked = np.zeros(len(mesh.points), dtype=bool)
    marked[vertices] = True
    found = [np.empty((0, 7), dtype=int)]
    for block in mesh.blocks:
        near = np.flatnonzero(marked[block.vertices].any(axis=1))
        for entity in block.shape.entities[:-1]:
            rows = near[marked[block.nodes[near][:, entity]].all(axis=1)]
            corners = np.sort(block.nodes[rows][:, entity], axis=1)[:, np.minimum(range(4), len(entity) - 1)]
            patch = np.zeros_like(rows) if dofmap.patches is None else dofmap.patches[block.start + rows]
            functions = dofmap.bases[block.shape].members.get(entity, [])
            for slot, dofs in enumerate(np.sort(dofmap.dofs[block][rows][:, functions], axis=1).T):
                found.append(np.column_stack([dofs, corners, patch, np.full_like(rows, slot)]))
    table = np.vstack(found)
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    corners = table[:, 1:5]
    return _OnTheCut(table[:, 0], corners, np.hstack([mesh.vertex_identities(corners), table[:, 5:]]))
