"""Gauss rules with n points along each axis, exact to degree 2n − 1.

Triangles, tetrahedra and pyramids are squares and cubes with a side collapsed; Gauss-Jacobi weights absorb
the Jacobian of the collapse. The pyramid's rational functions are polynomials in the same coordinates.

The closed rule of Lobatto has one point more along each axis, and is as exact. It has points at both ends.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import roots_jacobi

from mixedfem.numerics.tensors import Array
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, Entity, Shape

_INWARD = 1e-7
"""A closed rule is shrunk by this fraction, so that a value which jumps at a face is taken on the cell's own side."""


def _line(n: int, power: int, divisions: int, closed: bool) -> tuple[Array, Array]:
    """Return a rule on [0, 1] for the weight (1 − u)^power, with n points in each of so many equal parts."""
    if divisions > 1:
        points, weights = _line(n, 0, 1, closed)
        points = (np.arange(divisions)[:, None] + points) / divisions
        weights = weights / divisions * (1 - points) ** power
        if closed:  # or else the end at which the weight vanishes would not count
            last, weights[-1] = _line(n, power, 1, closed)
            points[-1] = 1 - (1 - last) / divisions
            weights[-1] /= divisions ** (power + 1)
        return points.ravel(), weights.ravel()
    roots, weights = roots_jacobi(n, power, 0)
    if closed:
        moments = weights @ legvander(roots, n)
        roots = np.concatenate([[-1], roots_jacobi(n - 1, power + 1, 1)[0] if n > 1 else [], [1]])
        weights = np.linalg.solve(legvander(roots, n).T, moments)
    return (roots + 1) / 2, weights / 2 ** (power + 1)


def _product(n: int, divisions: int, closed: bool, *powers: int) -> tuple[Array, Array]:
    """Return a tensor-product rule on [0, 1]ᵈ for the weight Π (1 − uᵢ)^powerᵢ."""
    rules = [_line(n, power, divisions, closed) for power in powers]
    points = np.meshgrid(*[points for points, _ in rules], indexing="ij")
    weights = np.meshgrid(*[weights for _, weights in rules], indexing="ij")
    return np.reshape(points, (len(powers), -1)), np.prod(weights, axis=0).ravel()


def in_cell(shape: Shape, n: int, divisions: int = 1) -> tuple[Array, Array]:
    """Return the points and weights of a rule over a reference cell."""
    return on_entity(shape, shape.interior, n, divisions)


@cache
def on_entity(shape: Shape, entity: Entity, n: int, divisions: int = 1, *, closed: bool = False) -> tuple[Array, Array]:
    """Return a rule on an entity.

    The weights sum to 1 on a vertex, an edge or a quadrilateral, and to ½ on a triangle.
    """
    product = partial(_product, n, divisions, closed)
    points, weights = _in_cell(shape, product) if entity == shape.interior else _on_boundary(shape, entity, product)
    if closed:
        points = points + _INWARD * (np.average(points, axis=0, weights=weights) - points)
    return points, weights


def _in_cell(shape: Shape, product: Callable[..., tuple[Array, Array]]) -> tuple[Array, Array]:
    if shape is HEXAHEDRON:
        (u, v, w), weights = product(0, 0, 0)
        return np.column_stack([2 * u - 1, 2 * v - 1, 2 * w - 1]), 8 * weights
    if shape is TETRAHEDRON:
        (u, v, w), weights = product(0, 1, 2)
        return np.column_stack([u * (1 - v) * (1 - w), v * (1 - w), w]), weights
    if shape is PYRAMID:
        (u, v, w), weights = product(0, 0, 2)
        return np.column_stack([(2 * u - 1) * (1 - w), (2 * v - 1) * (1 - w), w]), 4 * weights
    (u, v, w), weights = product(0, 1, 0)
    return np.column_stack([u * (1 - v), v, 2 * w - 1]), 2 * weights


def _on_boundary(shape: Shape, entity: Entity, product: Callable[..., tuple[Array, Array]]) -> tuple[Array, Array]:
    if len(entity) == 1:
        return shape.vertices[list(entity)], np.ones(1)
    if len(entity) == 2:
        (u,), weights = product(0)
        return shape.on(entity, np.column_stack([u, 0 * u])), weights
    if len(entity) == 3:
        (u, v), weights = product(0, 1)
        return shape.on(entity, np.column_stack([u * (1 - v), v])), weights
    (u, v), weights = product(0, 0)
    return shape.on(entity, np.column_stack([u, v])), weights
