"""The hierarchical functions of every shape, and the nodal (Lagrange) functions that follow from them."""

from functools import cache
from typing import Any

import numpy as np
import sympy

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import COORDINATES, Basis
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, WEDGE, Entity, Shape

xi, eta, zeta = COORDINATES


def _segment(coordinate: Any) -> tuple[Any, Any]:
    return (1 - coordinate) / 2, (1 + coordinate) / 2


# These shapes are products of simplices; here are the barycentric coordinates of each factor.
_FACTORS = {
    HEXAHEDRON: (_segment(xi), _segment(eta), _segment(zeta)),
    WEDGE: ((1 - xi - eta, xi, eta), _segment(zeta)),
    TETRAHEDRON: ((1 - xi - eta - zeta, xi, eta, zeta),),
}


def centre(shape: Shape, entity: Entity) -> tuple[Any, ...]:
    return tuple(sympy.Rational(sum(shape.corners[v][axis] for v in entity), len(entity)) for axis in range(3))


def _at(function: Any, point: tuple[Any, ...]) -> Any:
    return function.xreplace(dict(zip(COORDINATES, point, strict=True)))


@cache
def hierarchical(shape: Shape, entity: Entity) -> Any:
    """Return the simplest function that is 1 at an entity's centre, and 0 on every face that does not hold the entity.

    On the hexahedron it is the paper's: (1 ± ξ)/2 or 1 − ξ² along each axis.
    """
    if shape is PYRAMID:
        return _on_pyramid(entity)
    point = centre(shape, entity)
    return sympy.prod(c / _at(c, point) for factor in _FACTORS[shape] for c in factor if _at(c, point))


def along(shape: Shape, edge: Entity) -> Any:
    """Return a function that runs from −1 to 1 along an edge, and agrees on the faces of any two shapes there."""
    first, second = (hierarchical(shape, (vertex,)) for vertex in edge)
    if shape is TETRAHEDRON or (shape is PYRAMID and 4 in edge):
        return second - first
    if shape is WEDGE and centre(shape, edge)[2]:
        in_the_triangle = _FACTORS[WEDGE][0]
        return in_the_triangle[edge[1] % 3] - in_the_triangle[edge[0] % 3]
    ends = shape.vertices[list(edge)]
    return COORDINATES[int(abs(ends[1] - ends[0]).argmax())]


def _on_pyramid(entity: Entity) -> Any:
    """Return a rational function with polynomial traces, since no polynomials fit both a square and triangles."""
    base = tuple(vertex for vertex in entity if vertex != 4)
    if not base:
        return zeta
    bottom = hierarchical(HEXAHEDRON, base)
    shrunk = _at(bottom, (xi / (1 - zeta), eta / (1 - zeta), -1)) * (1 - zeta) ** min(len(base), 2)
    return (sympy.Rational(27, 4) if len(entity) == 3 else 4) * zeta * shrunk if 4 in entity else shrunk


@cache
def lagrange(shape: Shape, n_nodes: int) -> Basis:
    """Return the nodal basis of a VTK cell, in which each function is 1 at its own node and 0 at the others."""
    nodal: dict[Entity, Any] = {}
    for entity in reversed(shape.entities[:n_nodes]):
        simplest = hierarchical(shape, entity)
        higher = (other for other in nodal if set(entity) < set(other))
        nodal[entity] = simplest - sum(_at(simplest, centre(shape, other)) * nodal[other] for other in higher)
    # Products are quicker to evaluate than sums; but the pyramid's would cancel badly near its apex.
    tidy = sympy.factor if shape is not PYRAMID and n_nodes > len(shape.corners) else lambda function: function
    return Basis(shape, map(tidy, reversed(nodal.values())))


def coefficients_in(basis: Basis, lower: Basis) -> Array:
    """Return the (functions, lower functions) coefficients that the functions of a lower basis have in a basis."""
    return np.asarray((lower.values(basis.nodes) @ basis.interpolation).round(12).T)
