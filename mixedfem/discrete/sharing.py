"""Which unknowns of a space are the same as unknowns on other ranks."""

from collections.abc import Mapping

import numpy as np

from mixedfem.meshes.geometry import Block
from mixedfem.meshes.mesh import Mesh
from mixedfem.meshes.partition import Share
from mixedfem.parallel.layout import Layout
from mixedfem.reference.basis import Basis
from mixedfem.reference.shapes import Shape
from mixedfem.tensors import Array


def layout_of(
    mesh: Mesh, bases: Mapping[Shape, Basis], unknowns: Mapping[Block, Array], parts: Array | None, size: int
) -> Layout:
    """Each rank tells the higher ones what it has on their common vertices, and they look for the same."""
    team = mesh.team
    if not isinstance(mesh, Share):
        return Layout(team, size)
    ranks, vertices = mesh.contacts
    numbers, corners, keys = _on_vertices(mesh, vertices, bases, unknowns, parts)
    parcels: list[tuple[Array, Array] | None] = [None] * team.size
    for rank in np.unique(ranks[ranks > team.rank]):
        common = np.isin(corners, vertices[ranks == rank]).all(axis=1)
        parcels[rank] = numbers[common], keys[common]
    owners, places = np.full((2, len(numbers)), -1)
    for rank, parcel in reversed(list(enumerate(team.exchange(parcels)))):
        if parcel is not None:
            labels = np.unique(np.vstack([keys, parcel[1]]), axis=0, return_inverse=True)[1].ravel()
            _, ours, theirs = np.intersect1d(labels[: len(keys)], labels[len(keys) :], return_indices=True)
            owners[ours], places[ours] = rank, parcel[0][theirs]
    return Layout(team, size, *(column[owners >= 0] for column in (numbers, owners, places)))


def _on_vertices(
    mesh: Share, vertices: Array, bases: Mapping[Shape, Basis], unknowns: Mapping[Block, Array], parts: Array | None
) -> tuple[Array, Array, Array]:
    """The unknowns of the entities among these vertices; their four corners; and a key that is alike on all ranks."""
    marked = np.zeros(len(mesh.points), dtype=bool)
    marked[vertices] = True
    found = [np.empty((0, 7), dtype=int)]
    for block in mesh.blocks:
        near = np.flatnonzero(marked[block.vertices].any(axis=1))
        for entity in block.shape.entities[:-1]:
            rows = near[marked[block.nodes[near][:, entity]].all(axis=1)]
            corners = np.sort(block.nodes[rows][:, entity], axis=1)[:, np.minimum(range(4), len(entity) - 1)]
            part = np.zeros_like(rows) if parts is None else parts[block.start + rows]
            own = np.sort(unknowns[block][rows][:, bases[block.shape].members.get(entity, [])], axis=1)
            found += [np.column_stack([u, corners, part, np.full_like(rows, slot)]) for slot, u in enumerate(own.T)]
    table = np.vstack(found)
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    return table[:, 0], table[:, 1:5], np.hstack([mesh.point_numbers[table[:, 1:5]], table[:, 5:]])
