"""The temperature of the hybridised dual mixed method, which has functions in the cell and others on its faces."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.linalg

from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.basis import ROUNDING, Basis
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.shapes import PYRAMID, Entity

_OFF_THE_APEX = 1e-6
"""A value at the apex of a pyramid is taken this fraction of the way to the centre of its face."""


class HybridBasis(Basis):
    """The functions of the faces, which neighbours share, followed by those of a discontinuous basis `in_cell`.

    The functions of a face are the normal components of the `flux` there. A quadrature rule on a face sees only those,
    and any other point sees only the functions of the cell.
    """

    is_continuous = False

    def __init__(self, in_cell: Basis, flux: Basis) -> None:
        self.shape = shape = flux.shape
        self.in_cell = in_cell
        self.flux = flux
        self._of_the_flux = np.flatnonzero([entity != shape.interior for entity in flux.entities])
        self.n_on_faces = len(self._of_the_flux)
        self.entities = (*(flux.entities[i] for i in self._of_the_flux), *in_cell.entities)
        self.degree = in_cell.degree
        self.sample_points = lagrange_of_degree(shape, self.degree).nodes if self.degree else shape.centres[-1:]
        self.gauss_points = max(in_cell.gauss_points, flux.gauss_points)

    def __reduce__(self) -> tuple[Any, ...]:
        return hybrid_basis, (self.in_cell, self.flux)

    def __len__(self) -> int:
        return len(self.entities)

    def describe(self, index: Any) -> str:
        return f"the normal component of {self.flux.describe(self._of_the_flux[index])}"

    def values(self, points: Array) -> Array:
        in_cell = self.in_cell.values(points)
        return np.concatenate([np.zeros((self.n_on_faces, *in_cell.shape[1:])), in_cell])

    def gradients(self, points: Array) -> Array:
        in_cell = self.in_cell.gradients(points)
        return np.concatenate([np.zeros((3, self.n_on_faces, *in_cell.shape[2:])), in_cell], axis=1)

    def values_on_face(self, side: int, points: Array) -> Array:
        values = np.zeros((len(self), *points.shape[:-1]))
        values[: self.n_on_faces] = self._normal_components(side, points)[self._of_the_flux]
        values[~self.of_face(side)] = 0
        return values

    def trace(self, entity: Entity, points: Array) -> Array:
        sides = [side for side, face in enumerate(self.shape.faces) if set(face) == set(entity)]
        if sides:
            return self.values_on_face(sides[0], points)
        return self.values(points) * (entity == self.shape.interior)

    @cached_property
    def weak_gradient(self) -> Array:
        """The (flux functions, functions) matrix ∮ V·n T − ∫ div V T. By Piola's mapping it is the same in any cell."""
        points, weights = gauss.in_cell(self.shape, self.gauss_points)
        matrix = -(self.flux.values(points) * weights) @ self.values(points).T
        for side, face in enumerate(self.shape.faces):
            points, weights = gauss.on_entity(self.shape, face, self.gauss_points)
            matrix += (self._normal_components(side, points) * weights) @ self.values_on_face(side, points).T
        return np.asarray(matrix)

    @cached_property
    def nodes(self) -> Array:
        """Points that fix the coefficients. On a face, vertices and centres are taken where they do.

        Those of the cell are inside it, where a field that jumps between cells has one value.
        """
        shape = self.shape
        nodes = np.empty((len(self), 3))
        for entity, functions in self.members.items():
            centres = shape.centres[[set(part) <= set(entity) for part in shape.entities]]
            centres = centres[~self._is_the_apex(centres)]
            of_the_outline = [] if entity == shape.interior else [centres]
            for points in centres[-1:], *of_the_outline, gauss.on_entity(shape, entity, self.gauss_points)[0]:
                table = self.trace(entity, points)[functions]
                if np.linalg.matrix_rank(table, tol=ROUNDING) == len(functions):
                    break
            nodes[functions] = points[scipy.linalg.qr(table, pivoting=True)[2][: len(functions)]]
        return nodes

    @cached_property
    def at_nodes(self) -> Array:
        table = np.empty((len(self), len(self)))
        for entity, functions in self.members.items():
            table[:, functions] = self.trace(entity, self.nodes[functions])
        return table

    def _normal_components(self, side: int, points: Array) -> Array:
        toward_the_face = self.shape.vertices[list(self.shape.faces[side])].mean(axis=0) - points
        points = points + _OFF_THE_APEX * self._is_the_apex(points)[..., None] * toward_the_face
        return np.tensordot(self.shape.normals[side], self.flux.gradients(points), axes=1)

    def _is_the_apex(self, points: Array) -> Array:
        """Return a mask of the apex of a pyramid, where the flux has another limit along each face."""
        return np.asarray((points[..., 2] > 1 - _OFF_THE_APEX**2) & (self.shape is PYRAMID))


@cache
def hybrid_basis(in_cell: Basis, flux: Basis) -> HybridBasis:
    return HybridBasis(in_cell, flux)
