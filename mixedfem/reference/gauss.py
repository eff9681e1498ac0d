"""Gauss rules with n points along each axis, exact to degree 2n − 1.

Triangles, tetrahedra and pyramids are squares and cubes with a side collapsed; Gauss-Jacobi weights absorb
the Jacobian of the collapse. The pyramid's rational functions are polynomials in the same coordinates.
"""

from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, Entity, Shape


def _line(n: int, power: int, divisions: int) -> tuple[Array, Array]:
    """Return a rule on [0, 1] for the weight (1 − u)^power, with n points in each of so many equal parts."""
    if divisions == 1:
        roots, weights = roots_jacobi(n, power, 0)
        return (roots + 1) / 2, weights / 2 ** (power + 1)
    points, weights = _line(n, 0, 1)
    points = ((np.arange(divisions)[:, None] + points) / divisions).ravel()
    return points, np.tile(weights, divisions) / divisions * (1 - points) ** power


def _product(n: int, divisions: int, *powers: int) -> tuple[Array, Array]:
    """Return a tensor-product rule on [0, 1]ᵈ for the weight Π (1 − uᵢ)^powerᵢ."""
    rules = [_line(n, power, divisions) for power in powers]
    points = np.meshgrid(*[points for points, _ in rules], indexing="ij")
    weights = np.meshgrid(*[weights for _, weights in rules], indexing="ij")
    return np.reshape(points, (len(powers), -1)), np.prod(weights, axis=0).ravel()


@cache
def in_cell(shape: Shape, n: int, divisions: int = 1) -> tuple[Array, Array]:
    """Return the points and weights of a rule over a reference cell."""
    if shape is HEXAHEDRON:
        (u, v, w), weights = _product(n, divisions, 0, 0, 0)
        return np.column_stack([2 * u - 1, 2 * v - 1, 2 * w - 1]), 8 * weights
    if shape is TETRAHEDRON:
        (u, v, w), weights = _product(n, divisions, 0, 1, 2)
        return np.column_stack([u * (1 - v) * (1 - w), v * (1 - w), w]), weights
    if shape is PYRAMID:
        (u, v, w), weights = _product(n, divisions, 0, 0, 2)
        return np.column_stack([(2 * u - 1) * (1 - w), (2 * v - 1) * (1 - w), w]), 4 * weights
    (u, v, w), weights = _product(n, divisions, 0, 1, 0)
    return np.column_stack([u * (1 - v), v, 2 * w - 1]), 2 * weights


@cache
def on_entity(shape: Shape, entity: Entity, n: int, divisions: int = 1) -> tuple[Array, Array]:
    """Return a rule on an entity.

    The weights sum to 1 on a vertex, an edge or a quadrilateral, and to ½ on a triangle.
    """
    if entity == shape.interior:
        return in_cell(shape, n, divisions)
    if len(entity) == 1:
        return shape.vertices[list(entity)], np.ones(1)
    if len(entity) == 2:
        (u,), weights = _product(n, divisions, 0)
        return shape.on(entity, np.column_stack([u, 0 * u])), weights
    if len(entity) == 3:
        (u, v), weights = _product(n, divisions, 0, 1)
        return shape.on(entity, np.column_stack([u * (1 - v), v])), weights
    (u, v), weights = _product(n, divisions, 0, 0)
    return shape.on(entity, np.column_stack([u, v])), weights
