"""Mesh partitioning: the rank that each cell belongs to."""

import numpy as np
from scipy.sparse import coo_array

from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import components
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError

_FEWEST_FOR_A_GRAPH = 100
"""The fewest cells for each rank with which METIS is used. With fewer it may leave a rank empty."""


def owners(mesh: Mesh, n_ranks: int, tied: Array) -> Array:
    """Return a rank for each cell, with few faces between ranks. The (2, n) pairs of `tied` cells get the same rank."""
    groups = components(tied[0], tied[1], mesh.n_cells)
    sizes = np.bincount(groups)
    if n_ranks > len(sizes):
        count = ", when all those of a contact count as one" if tied.size else ""
        raise InputError(f"there are {n_ranks} ranks for {len(sizes)} cell(s){count}; each needs one")
    if n_ranks == 1:
        return np.zeros(mesh.n_cells, dtype=np.int32)
    ranks = _by_metis(mesh, groups, n_ranks) if len(sizes) >= _FEWEST_FOR_A_GRAPH * n_ranks else None
    if ranks is None:
        leaders = np.unique(groups, return_index=True)[1]
        ranks = bisected(mesh.cell_centres()[leaders], n_ranks)
    return np.asarray(ranks[groups])


def _by_metis(mesh: Mesh, groups: Array, n_ranks: int) -> Array | None:
    """Return a rank for each group of cells, or None if METIS is not installed or leaves a rank empty."""
    try:
        import pymetis
    except ImportError:
        return None
    sizes = np.bincount(groups)
    one, other = (groups[faces[:, 0]] for faces in mesh.topology.inner_faces())
    apart = one != other
    links = coo_array((np.ones(apart.sum(), dtype=np.int32), (one[apart], other[apart])), (len(sizes), len(sizes)))
    graph = (links + links.T).tocsr()
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    ranks = np.asarray(pymetis.part_graph(n_ranks, adjacency, vweights=sizes)[1], dtype=np.int32)
    return ranks if np.bincount(ranks, minlength=n_ranks).all() else None


def bisected(centres: Array, n: int) -> Array:
    """Return a part from 0 to n − 1 for each cell, by recursive coordinate bisection."""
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
