"""Constraints G q = g on the normal component of a vector field, at the nodes of a boundary.

Every face at a node asks for n·q = −inward. Weighted by the angle that each face takes up there, these give the
least-squares system N q = r, with N = Σ w n nᵀ. Its strong eigenvectors are the constrained directions: one on a smooth
or gently faceted wall, two on an edge, and three at a corner. A uniform field satisfies the constraints exactly.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.surface import CREASE
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located
from mixedfem.values.value import Value

_SEEDS = np.linalg.qr(np.sqrt([[2, 3, 5], [7, 11, 13], [17, 23, 19]]) % 1)[0].T


class NormalConstraints:
    """The constraints of an enforced flux. `matrix` is G, and has `size` rows."""

    def __init__(self, flux: Space, boundaries: Sequence[tuple[str, Value]]) -> None:
        self._flux = flux
        self._pieces = [
            (name, value, chunk) for name, value in boundaries for chunk in flux.nodes_on(flux.mesh.boundary(name))
        ]
        self.matrix = csr_array((0, flux.n_unknowns))
        self.functions = np.empty(0, dtype=int)
        """The function at whose node each row holds."""
        if boundaries:
            self._make_rows([chunk for _, _, chunk in self._pieces])
        self.size: int = self.matrix.shape[0]

    def _make_rows(self, chunks: Sequence[CellValues]) -> None:
        flux = self._flux
        self._listed = np.concatenate([np.empty(0, dtype=int), *(_node_numbers(flux, chunk) for chunk in chunks)], None)
        nodes, first_listed = np.unique(self._listed, return_index=True)
        ours = flux.counted_once(np.bincount(nodes, minlength=flux.size) > 0)[nodes]
        self._nodes = nodes[ours]

        normals = np.hstack([np.empty((3, 0)), *(chunk.normal.reshape(3, -1) for chunk in chunks)])
        angles = np.concatenate([np.empty(0), *(_angles(flux, chunk) for chunk in chunks)], axis=None)
        self._weighted = angles * normals
        gram = self._per_node(self._weighted[:, None] * normals)
        projector, n_directions = _strong_directions(gram)
        self._row_node, direction = np.nonzero(np.arange(3) < n_directions[:, None])
        frames = _orthonormal(projector, n_directions)[self._row_node, direction]
        regular = (gram + np.eye(3) - projector)[self._row_node]
        self._solved = np.linalg.solve(regular, frames[:, :, None])[:, :, 0]
        if not chunks:
            return

        values = _values_at_nodes(flux, chunks)[first_listed[ours][self._row_node]].tocoo()
        entries = values.data[:, None] * frames[values.row]
        rows, columns = np.broadcast_arrays(values.row[:, None], 3 * values.col[:, None] + np.arange(3))
        shape = len(frames), flux.n_unknowns
        self.matrix = coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape).tocsr()
        self.functions = self._nodes[self._row_node]

    @property
    def entities(self) -> Array:
        return np.asarray(self._flux.dofmap.entities[self.functions]) if self.size else self.functions

    @property
    def touched(self) -> Array:
        """A mask of the functions that appear in some row."""
        return np.bincount(self.matrix.indices // 3, minlength=self._flux.size) > 0

    def values(self, time: float) -> Array:
        """Return the right-hand side g at a time."""
        inward = [np.empty(0)]
        for name, value, chunk in self._pieces:
            with located(f"boundary {name!r}"):
                inward.append(value(chunk.x, time).ravel())
        asked = self._per_node(-np.concatenate(inward) * self._weighted)
        return tensors.einsum("ri,ri->r", self._solved, asked[self._row_node])

    def _per_node(self, listed: Array) -> Array:
        """Sum values that are listed for each face of each node, (components…, listed nodes), into (nodes,
        components…).
        """
        flux = self._flux
        components = listed.shape[:-1]
        sums = [
            flux.scatter_reverse(tensors.scatter_add(self._listed, listed[i], flux.size))
            for i in np.ndindex(components)
        ]
        return np.reshape(np.stack(sums, axis=-1)[self._nodes], (-1, *components))


def least_change(flux: Space, changes: Sequence[tuple[CellValues, Array]]) -> Array:
    """Return the (functions, 3) change of a nodal flux that comes nearest to given changes of q·n at nodes of faces.

    Nodes on re-entrant edges are left as they are, because the flux is singular there.
    """
    columns = [np.empty((18, 0))]
    for chunk, change in changes:
        weighted = _angles(flux, chunk) * chunk.normal
        to_the_centre = chunk.x.mean(axis=2, keepdims=True) - chunk.x
        inward = _angles(flux, chunk) * to_the_centre.real / np.maximum(tensors.length(to_the_centre.real), 1e-300)
        gram = (weighted[:, None] * chunk.normal).reshape(9, *change.shape)
        columns.append(np.concatenate([gram, weighted * change, weighted, inward]).reshape(18, -1))
    nodes = flux.functions_at(chunk for chunk, _ in changes)
    on_faces = np.flatnonzero(flux.scatter_reverse(np.bincount(nodes, minlength=flux.size)))
    rows = (np.concatenate([piece[row] for piece in columns]) for row in range(18))
    sums = np.array([flux.scatter_reverse(tensors.scatter_add(nodes, row, flux.size))[on_faces] for row in rows])
    gram, asked, outward, inward = np.split(sums.T, [9, 12, 15], axis=1)
    gram = gram.reshape(-1, 3, 3)
    projector, n_directions = _strong_directions(gram)
    is_re_entrant = (n_directions > 1) & (np.sum(outward * inward, axis=1).real > 0)
    found = np.zeros((flux.size, 3), dtype=sums.dtype)
    found[on_faces] = np.linalg.solve(gram + np.eye(3) - projector, projector @ asked[:, :, None])[:, :, 0]
    found[on_faces[is_re_entrant]] = 0
    return found


def _node_numbers(flux: Space, chunk: CellValues) -> Array:
    """Return a number for each node of the faces, on which all faces that share the node agree."""
    numbers = flux.local(chunk)[0]
    basis = flux.basis(chunk.block)
    for entity, functions in basis.members.items():
        if len(entity) == 2:
            ends = chunk.block.nodes[chunk.rows][:, entity]
            along = np.sort(numbers[:, functions], axis=1)
            numbers[:, functions] = np.where(ends[:, :1] < ends[:, 1:], along, along[:, ::-1])
    return np.asarray(numbers[:, flux.functions_with_nodes_in(chunk)])


def _angles(flux: Space, chunk: CellValues) -> Array:
    """Return the angle of each face at each of its vertices, and π at its other nodes."""
    assert chunk.quadrature.side is not None
    face = chunk.block.shape.faces[chunk.quadrature.side]
    entities = flux.basis(chunk.block).entities
    with_nodes = [entity for entity, on in zip(entities, flux.functions_with_nodes_in(chunk), strict=True) if on]
    angles = np.full((len(chunk.rows), len(with_nodes)), np.pi, dtype=chunk.nodes.dtype)
    for column, entity in enumerate(with_nodes):
        if len(entity) == 1:
            i = face.index(entity[0])
            a, b = (chunk.nodes[:, :, face[j % len(face)]] - chunk.nodes[:, :, face[i]] for j in (i - 1, i + 1))
            angles[:, column] = np.arccos((1 - 1e-15) * tensors.dot(a, b) / (tensors.length(a) * tensors.length(b)))
    return angles


def _values_at_nodes(flux: Space, chunks: Sequence[CellValues]) -> csr_array:
    """Return the values of all functions at the nodes of the faces, with a row for each node of each face."""
    rows = []
    columns = []
    values = []
    first = 0
    for chunk in chunks:
        numbers, signs = flux.local(chunk)
        table = flux.values(chunk)
        function, node = np.nonzero(np.abs(table) > 1e-12)
        rows.append(first + table.shape[1] * np.arange(len(numbers))[:, None] + node)
        columns.append(numbers[:, function])
        values.append(table[function, node] * (np.ones_like(numbers) if signs is None else signs)[:, function])
        first += table.shape[1] * len(numbers)
    row, column, value = (np.concatenate([piece.ravel() for piece in part]) for part in (rows, columns, values))
    return coo_array((value, (row, column)), shape=(first, flux.size)).tocsr()


def _strong_directions(gram: Array) -> tuple[Array, Array]:
    """Return the projector onto the eigenvectors that are constrained, and their number."""
    strengths, vectors = np.linalg.eigh(gram.real)
    kept = strengths > np.tan(CREASE / 2) ** 2 * strengths[:, -1:]
    inner = np.eye(3) * kept[:, None, :]
    if np.iscomplexobj(gram):  # eigh is not analytic, so a complex step goes by first-order perturbation
        across = kept[:, :, None] != kept[:, None, :]
        gaps = np.where(across, np.abs(strengths[:, :, None] - strengths[:, None, :]), np.inf)
        inner = inner + 1j * (vectors.swapaxes(1, 2) @ gram.imag @ vectors) / gaps
    return vectors @ inner @ vectors.swapaxes(1, 2), kept.sum(axis=1)


def _orthonormal(projector: Array, n_directions: Array) -> Array:
    """Return (nodes, directions, 3) orthonormal frames. Unlike eigenvectors, they vary smoothly with the mesh."""
    frames = np.zeros_like(projector)
    for k, seed in enumerate(_SEEDS):
        nodes = n_directions > k
        vector = projector[nodes] @ seed - tensors.einsum("nki,nk->ni", frames[nodes], frames[nodes] @ seed)
        frames[nodes, k] = vector / tensors.length(vector.T)[:, None]
    return frames
