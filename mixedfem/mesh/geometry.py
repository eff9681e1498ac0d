"""Blocks of cells, and their geometry at quadrature points, in chunks that fit the cache."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import Quadrature, gauss_quadrature
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.machine import serial_blas

POINTS_PER_CHUNK = 12_000
"""The points of a chunk of curved cells, whose arrays then fit the cache."""
POINTS_PER_AFFINE_CHUNK = 60_000
"""A chunk of affine cells can be larger, because it has one Jacobian for each cell."""
POINTS_PER_FACE_CHUNK = 25_000
"""The points of a chunk of faces, which has fewer arrays than one of cells."""
_STRAIGHT = 1e-12
"""A cell is affine if its nodes are within this fraction of its size of a linear map."""
_INWARD = 1e-6
"""The fraction of the way to its centre by which a point is moved to be inside its cell."""


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape and node count. They are cells `start`, `start + 1`, … of the mesh."""

    shape: Shape
    nodes: Array
    start: int = 0
    labels: Array | None = None
    """The numbers that the cells have in their file."""
    copies: float = 1.0
    """The number of times that each cell counts in an integral. The layer of a revolved section stands for the whole
    body.
    """

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def basis(self) -> Basis:
        return lagrange(self.shape, self.nodes.shape[1])

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : len(self.shape.corners)]

    @property
    def cells(self) -> slice:
        return slice(self.start, self.start + len(self))

    def holds(self, cells: Array) -> Array:
        """Return a mask of those of some cells that are in this block."""
        return np.asarray((cells >= self.start) & (cells < self.start + len(self)))

    def centres(self, points: Array, rows: Array | slice, entity: int) -> Array:
        """Return the centre of one entity of some cells. That of a face is exactly in its plane, so that x == 1 can
        pick it.
        """
        weights = self.basis.values(self.shape.centres[entity]).round(14)
        nodes = points.real[self.nodes[rows][:, weights != 0]]
        return np.asarray(nodes[:, 0] + weights[weights != 0] @ (nodes - nodes[:, :1]))

    def affine_cells(self, points: Array) -> Array:
        """Return a mask of the affine cells of the block."""
        firsts = range(0, len(self) or 1, POINTS_PER_CHUNK)
        with serial_blas():
            return np.concatenate([self.is_affine(points, slice(i, i + POINTS_PER_CHUNK)) for i in firsts])

    def is_affine(self, points: Array, rows: Array | slice) -> Array:
        """Return whether the Jacobian is constant in each of some cells. With a complex step, none counts as affine."""
        nodes = points.real.take(self.nodes[rows].T, axis=0)
        offsets = (nodes - nodes[0]).reshape(len(nodes), -1)
        bends = np.abs(_bending(self.shape, len(nodes)) @ offsets).max(axis=0, initial=0).reshape(-1, 3).sum(axis=1)
        sizes = np.abs(offsets[: len(self.shape.corners)]).max(axis=0).reshape(-1, 3).sum(axis=1)
        return np.asarray((bends <= _STRAIGHT * sizes) & np.isrealobj(points))

    def chunks(
        self,
        points: Array,
        quadrature: Quadrature,
        rows: Array | None = None,
        material_id: int = 0,
        size_in_points: int = POINTS_PER_CHUNK,
    ) -> Iterator["CellValues"]:
        rows = np.arange(len(self)) if rows is None else rows
        size = max(1, size_in_points // len(quadrature.weights))
        for first in range(0, len(rows), size):
            yield CellValues(points, self, rows[first : first + size], quadrature, material_id)


@cache
def _bending(shape: Shape, n_nodes: int) -> Array:
    """Return the matrix that turns values at the nodes into their residual from the nearest linear function."""
    linear = np.column_stack([np.ones(n_nodes), shape.centres[:n_nodes]])
    return np.asarray(np.eye(n_nodes) - linear @ np.linalg.pinv(linear))


def face_centres(points: Array, blocks: Sequence[Block], faces: Array) -> Array:
    """Return the (faces, 3) centres of faces that are given as rows (cell, side)."""
    centres = np.empty((len(faces), 3))
    for block in blocks:
        in_block = block.holds(faces[:, 0])
        for side, face in enumerate(block.shape.faces):
            chosen = np.flatnonzero(in_block & (faces[:, 1] == side))
            centres[chosen] = block.centres(points, faces[chosen, 0] - block.start, block.shape.entities.index(face))
    return centres


class CellValues:
    """The geometry at the quadrature points of a chunk of cells of one block and one material.

    Arrays end in (cells, points). In affine cells, the cofactor and the determinant have one point, which stands for
    all. Both are multiplied by the block's `copies`, which therefore enters every integral and no gradient.
    """

    def __init__(self, points: Array, block: Block, rows: Array, quadrature: Quadrature, material_id: int = 0) -> None:
        self.block = block
        self.rows = rows
        self.quadrature = quadrature
        self.material_id = material_id
        self._points = points
        self._cofactor: Array | None = None
        self._determinant: Array | None = None

    @property
    def cells(self) -> Array:
        return self.block.start + self.rows

    @property
    def nodes(self) -> Array:
        """The (3, cells, nodes) coordinates of the nodes."""
        numbers = self.block.nodes.take(self.rows, axis=0)
        return np.ascontiguousarray(np.moveaxis(self._points.take(numbers, axis=0), -1, 0))

    @cached_property
    def x(self) -> Array:
        return self.quadrature.value_of(self.block.basis, self.nodes)

    @property
    def x_just_inside(self) -> Array:
        """The points, each moved a millionth of the way to the middle of its cell."""
        points = self.quadrature.points
        moved = points + _INWARD * (self.block.shape.vertices.mean(axis=0) - points)
        return Quadrature(moved).value_of(self.block.basis, self.nodes)

    @property
    def jacobian(self) -> Array:
        """The Jacobian ∂xᵢ/∂ξⱼ. It is computed from offsets within the cell, so a mesh far from the origin loses no
        digits.
        """
        nodes = self.nodes
        return self.quadrature.gradient_of(self.block.basis, nodes - nodes[:, :, :1])

    @property
    def affine_jacobian(self) -> Array:
        """The Jacobian at one point, from the vertices alone."""
        shape = self.block.shape
        n = len(shape.corners)
        corners = self._points.take(self.block.nodes.take(self.rows, axis=0)[:, :n].T, axis=0)
        gradients = gauss_quadrature(shape, 1).gradients(lagrange(shape, n))[:, 1:, 0]
        along_axes = gradients @ (corners[1:] - corners[0]).reshape(n - 1, -1)
        return np.ascontiguousarray(along_axes.reshape(3, -1, 1, 3).transpose(3, 0, 1, 2))

    @property
    def cofactor(self) -> Array:
        """The cofactor matrix det J · ∂ξⱼ/∂xᵢ."""
        if self._cofactor is None:
            self._cofactor, self._determinant = self._metric()
        return self._cofactor

    @property
    def determinant(self) -> Array:
        if self._determinant is None:
            self._cofactor, self._determinant = self._metric()
        return self._determinant

    @property
    def jacobian_determinant(self) -> Array:
        """The determinant of the Jacobian of one cell, without the block's `copies`."""
        return self.determinant / self.block.copies

    def forget_cofactor(self) -> None:
        """Free the cofactor matrix, to save memory. It is computed again if it is needed."""
        self._cofactor = None

    def inverse_jacobian(self) -> Array:
        """Return ∂ξⱼ/∂xᵢ."""
        return np.asarray(self.cofactor / self.determinant)

    @cached_property
    def is_affine(self) -> bool:
        """Whether all its cells are affine. A mesh that knows this sets it."""
        return bool(self.block.is_affine(self._points, self.rows).all())

    def _metric(self) -> tuple[Array, Array]:
        jacobian = self.affine_jacobian if len(self.quadrature.weights) > 1 and self.is_affine else self.jacobian
        cofactor = tensors.cofactor(jacobian)
        if self.block.copies != 1:
            cofactor *= self.block.copies
        return cofactor, tensors.dot(jacobian[0], cofactor[0])

    @property
    def measure(self) -> Array:
        """The volume, or on a face the area, that each point stands for."""
        return np.asarray(self.quadrature.weights * self.stretch)

    @property
    def stretch(self) -> Array:
        """The ratio of the volume, or on a face of the area, to that of the reference cell."""
        return self.determinant if self.quadrature.side is None else self._area_stretch

    @property
    def normal(self) -> Array:
        """The outward unit normal at every point."""
        return np.asarray(self.affine_normal * np.ones(self.quadrature.points.shape[-2]))

    @property
    def affine_normal(self) -> Array:
        """The outward unit normal, which in affine cells has one point."""
        return np.asarray(self._area / self._area_stretch)

    @cached_property
    def _area(self) -> Array:
        return tensors.einsum("ijcq,j->icq", self.cofactor, self.block.shape.normals[self.quadrature.side])

    @cached_property
    def _area_stretch(self) -> Array:
        return tensors.length(self._area)

    def physical(self, gradient: Array) -> Array:
        """Map a (…, 3, cells, points) gradient from the reference axes to x, y and z."""
        if self.determinant.shape[-1] == 1:  # an affine cell has one inverse, which is then the less to divide
            return tensors.einsum("ijcq,...jcq->...icq", self.inverse_jacobian(), gradient)
        return np.asarray(tensors.einsum("ijcq,...jcq->...icq", self.cofactor, gradient) / self.determinant)
