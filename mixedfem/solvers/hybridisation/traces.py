"""The degrees of freedom on faces: the moments of the outflow of a Raviart–Thomas flux, and their multipliers."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array, csr_array

from mixedfem.fem.dofmap import INTERIOR
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum, scatter_add
from mixedfem.reference.basis import ROUNDING, Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.policy import POLICY


class ReferenceTables(NamedTuple):
    """The matrices of a Raviart–Thomas basis that are the same in every cell."""

    sides: Array
    """The side of each function of a face. These functions come first in the basis."""
    outflows: Array
    """The total outflow of each function."""
    divergence_free: Array
    """An orthonormal basis of the coefficients of fluxes with no divergence, in rows."""
    with_divergence: Array
    """Turns the moments ∫ f div V into the coefficients of a flux whose divergence is the projection of f."""

    @property
    def n_traces(self) -> int:
        return len(self.sides)


@cache
def reference_tables(basis: Basis) -> ReferenceTables:
    rule = gauss_quadrature(basis.shape, basis.gauss_points)
    divergences = rule.values(basis)
    gram = basis.gram(basis.gauss_points)
    sides = [side for side, face in enumerate(basis.shape.faces) for _ in basis.members[face]]
    return ReferenceTables(
        np.array(sides),
        divergences @ rule.weights,
        scipy.linalg.null_space(gram, rcond=ROUNDING).T,
        np.linalg.pinv(gram, rcond=ROUNDING, hermitian=True),
    )


class Traces:
    """The numbering of the moments on the faces of a Raviart–Thomas `space`.

    A flux is a (cells, functions) table of coefficients, each of which counts outward from its own cell. The
    multipliers are zero on the `fixed` faces. Each of the `joined` pairs of faces is treated as one face.
    """

    def __init__(self, space: Space, fixed: Array, joined: Iterable[tuple[CellValues, CellValues]]) -> None:
        self.space = space
        self.mesh = mesh = space.mesh
        self.size = int(np.count_nonzero(space.dofmap.entities != INTERIOR))
        self.index_map = space.dofmap.index_map.only(np.arange(self.size))
        self.n_functions = max(map(len, space.bases.values()))
        self.width = max(reference_tables(basis).n_traces for basis in space.bases.values())
        self.numbers = np.full((mesh.n_cells, self.width), self.size, dtype=np.int32)
        """The (cells, width) numbers of the moments. A shape that has fewer is padded with `size`."""
        self.one = np.zeros(self.size)
        """The moments of the constant 1."""
        for block, dofs in space.dofmap.dofs.items():
            tables = reference_tables(space.basis(block))
            self.numbers[block.cells, : tables.n_traces] = dofs[:, : tables.n_traces]
            self.one[dofs[:, : tables.n_traces]] = tables.outflows[: tables.n_traces]
        for first, second in joined:
            overlaps = self.values(first) * first.quadrature.weights @ self.values(second).T
            self.numbers[first.cells, self.functions(first)] = self.on(second)[:, overlaps.argmax(axis=1)]
        on_fixed_faces = np.concatenate([np.empty(0, dtype=int), *map(self.on, mesh.face_values(1, fixed))], axis=None)
        self.is_fixed = self.index_map.scatter_reverse(np.bincount(on_fixed_faces, minlength=self.size)) > 0
        is_used = np.bincount(self.numbers.ravel(), minlength=self.size)[: self.size] > 0
        self.free = np.flatnonzero(is_used & ~self.is_fixed).astype(np.int32)

    @property
    def is_large(self) -> bool:
        return POLICY.is_large(self.mesh.n_global_cells * self.width**2)

    def functions(self, face: CellValues) -> slice:
        """Return the functions of a cell that belong to the face of a chunk."""
        assert face.quadrature.side is not None
        members = self.space.basis(face.block).members[face.block.shape.faces[face.quadrature.side]]
        return slice(members[0], members[-1] + 1)

    def on(self, face: CellValues) -> Array:
        """Return the (faces, functions) numbers of the moments of some faces."""
        return self.numbers[face.cells, self.functions(face)]

    def values(self, face: CellValues) -> Array:
        """Return the (functions, points) normal components of the functions of a face, on the reference cell."""
        normal = face.block.shape.normals[face.quadrature.side]
        return np.tensordot(normal, self.space.gradients(face)[:, self.functions(face)], axes=1)

    def summed(self, flux: Array) -> Array:
        """Return the moments of all that this rank's cells send through each face."""
        return scatter_add(self.numbers, flux[:, : self.width], self.size + 1)[:-1]

    def density(self, moments: Array, face: CellValues) -> Array:
        """Return the (faces, points) flow through a unit of area, from a vector of moments."""
        return np.asarray(moments[self.on(face)] @ self.values(face) / face.stretch)

    def moments(self, densities: Iterable[tuple[CellValues, Array]]) -> Array:
        """Return the moments of flows through a unit of area, which are given at the points of faces."""
        numbers = [np.empty(0, dtype=int)]
        moments = [np.empty(0)]
        for face, density in densities:
            numbers.append(self.on(face))
            moments.append(density * face.measure @ self.values(face).T)
        return scatter_add(np.concatenate(numbers, axis=None), np.concatenate(moments, axis=None), self.size)

    def face_matrices(self, face: CellValues, weights: Array) -> Array:
        """Return the (faces, functions, functions) sums of products of the functions, with (faces, points) weights."""
        values = self.values(face)
        return np.tensordot(weights, einsum("iq,jq->qij", values, values), axes=1)

    def assembled(self, pieces: Iterable[tuple[Array, Array]]) -> csr_array:
        """Sum pairs of (n, m) numbers and (n, m, m) matrices into a sparse matrix."""
        entries = [(np.empty(0), np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32))]
        for numbers, matrices in pieces:
            values, rows, columns = np.broadcast_arrays(matrices, numbers[:, :, None], numbers[:, None, :])
            entries.append((values.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((values, (rows, columns)), (self.size, self.size)).tocsr()

    def from_vertices(self) -> csr_array:
        """Return the (moments, vertices) prolongation from the linear element."""
        vertices, n_vertices = self.mesh.topology.numbers(1)
        width = max(len(face) for shape in self.space.bases for face in shape.faces)
        columns = np.zeros((self.size, width), dtype=np.int32)
        entries = np.zeros((self.size, width))
        for (block, dofs), of_block in zip(self.space.dofmap.dofs.items(), vertices, strict=True):
            basis = self.space.basis(block)
            for side, face in enumerate(block.shape.faces):
                rule = gauss_quadrature(block.shape, basis.gauss_points, side)
                chunk = CellValues(self.mesh.points, block, np.arange(0), rule)
                linear = rule.values(lagrange(block.shape, len(block.shape.corners)))[list(face)]
                rows = dofs[:, self.functions(chunk)]
                vertices_of_faces = of_block[:, face]
                for of_function, weights in zip(rows.T, self.values(chunk) * rule.weights @ linear.T, strict=True):
                    columns[of_function, : len(face)] = vertices_of_faces
                    entries[of_function, : len(face)] = weights * (np.abs(weights) > ROUNDING)
        starts = width * np.arange(self.size + 1, dtype=np.int32)
        transfer = csr_array((entries.ravel(), columns.ravel(), starts), (self.size, n_vertices))
        transfer.eliminate_zeros()
        return transfer
