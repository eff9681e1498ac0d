"""Quadrature rules on a reference cell, with bases tabulated on them once."""

from functools import cache

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.basis import Basis
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import Shape


class Quadrature:
    """A set of points and weights.

    Points are (points, 3) if they serve every cell, and otherwise (cells, points, 3).
    """

    def __init__(self, points: Array, weights: Array | None = None, side: int | None = None) -> None:
        self.points = points
        self.weights = np.ones(points.shape[-2]) if weights is None else weights
        self.side = side
        self.may_touch_faces = weights is None or side is not None
        """Whether a point may lie on a face. Only a rule for the whole cell is known to stay inside it."""
        self._values: dict[Basis, Array] = {}
        self._gradients: dict[Basis, Array] = {}

    def values(self, basis: Basis) -> Array:
        if basis not in self._values:
            self._values[basis] = self._tabulated(basis)
        return self._values[basis]

    def _tabulated(self, basis: Basis) -> Array:
        if self.side is None or basis.mapping is not Mapping.IDENTITY:
            return basis.values(self.points)
        return basis.values_on_face(self.side, self.points)

    def gradients(self, basis: Basis) -> Array:
        if basis not in self._gradients:
            self._gradients[basis] = basis.gradients(self.points)
        return self._gradients[basis]

    def value_of(self, basis: Basis, coefficients: Array) -> Array:
        """Return the (…, cells, points) values of a field with the coefficients (…, cells, functions)."""
        return _combine(coefficients, self.values(basis))

    def gradient_of(self, basis: Basis, coefficients: Array) -> Array:
        """Return the (…, 3, cells, points) gradient of a field along the reference axes."""
        tables = self.gradients(basis)
        if self.points.ndim == 2:
            return np.asarray(coefficients[..., None, :, :] @ tables)
        return np.stack([_combine(coefficients, table) for table in tables], axis=-3)


def _combine(coefficients: Array, table: Array) -> Array:
    return np.asarray(coefficients @ table if table.ndim == 2 else np.einsum("...cf,fcq->...cq", coefficients, table))


class GaussQuadrature(Quadrature):
    """The Gauss rule of a cell or of one of its faces, with n points in each of so many divisions of an axis."""

    def __init__(self, shape: Shape, n: int, side: int | None, divisions: int, closed: bool) -> None:
        entity = shape.interior if side is None else shape.faces[side]
        super().__init__(*gauss.on_entity(shape, entity, n, divisions, closed=closed), side)
        self.n = n
        self.divisions = divisions


@cache
def gauss_quadrature(
    shape: Shape, n: int, side: int | None = None, divisions: int = 1, *, closed: bool = False
) -> GaussQuadrature:
    """Return a Gauss rule, or Lobatto's `closed` one. All callers share it, and with it the tables of their bases."""
    return GaussQuadrature(shape, n, side, divisions, closed)


class NodeQuadrature(Quadrature):
    """The nodes of some `functions` of a basis, which are given as a mask."""

    def __init__(self, basis: Basis, functions: Array, side: int | None = None) -> None:
        super().__init__(basis.nodes[functions], side=side)
        self.functions = functions
        self._basis = basis

    def _tabulated(self, basis: Basis) -> Array:
        if basis is self._basis and self.side is None:
            return np.ascontiguousarray(basis.at_nodes[:, self.functions])
        return super()._tabulated(basis)


@cache
def at_nodes(basis: Basis) -> NodeQuadrature:
    return NodeQuadrature(basis, np.ones(len(basis), dtype=bool))


@cache
def at_nodes_of_face(basis: Basis, side: int) -> NodeQuadrature:
    """Return the nodes of the functions that belong to a face, or to its edges and vertices."""
    return NodeQuadrature(basis, basis.of_face(side), side)


@cache
def at_sample_points(basis: Basis) -> Quadrature:
    return at_nodes(basis) if basis.sample_points is None else Quadrature(basis.sample_points)
