"""Continuous Lagrange bases of any degree, with equally spaced nodes, on every shape.

The pyramid has the rational space of Bergot, Cohen and Duruflé (2010), whose traces fit the other three shapes.
"""

from functools import cache

import numpy as np

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.families import lagrange
from mixedfem.reference.polynomials import PolynomialBasis, Polynomials, powers_where
from mixedfem.reference.shapes import HEXAHEDRON, NODE_COUNTS, PYRAMID, TETRAHEDRON, WEDGE, Shape

MAX_DEGREE = 6
"""Beyond this degree, rounding in the coefficients would spoil the continuity between cells."""


@cache
def lagrange_of_degree(shape: Shape, degree: int) -> Basis:
    """Return the complete nodal basis of a degree. Its first functions are those of the vertices."""
    if degree <= 2:
        counts = NODE_COUNTS[shape]
        return lagrange(shape, counts.linear if degree == 1 else counts.complete)
    powers = _powers(shape, degree)
    nodes = _nodes(shape, powers, degree)
    monomials = Polynomials.monomials(shape, powers)
    nodal = np.linalg.solve(monomials(nodes).T, np.eye(len(nodes))).T
    entities = PolynomialBasis(monomials.combined(nodal)).entities
    order = np.argsort([shape.entities.index(entity) for entity in entities], kind="stable")
    basis = PolynomialBasis(monomials.combined(nodal[order]), nodes[order])
    basis.degree = degree
    basis.gauss_points = degree + 1
    return basis


def _powers(shape: Shape, degree: int) -> Array:
    conditions = {
        HEXAHEDRON: lambda i, j, k: True,
        WEDGE: lambda i, j, k: i + j <= degree,
        PYRAMID: lambda i, j, k: max(i, j) <= k,
        TETRAHEDRON: lambda i, j, k: i + j + k <= degree,
    }
    return powers_where(degree, conditions[shape])


def _nodes(shape: Shape, powers: Array, degree: int) -> Array:
    """Return the lattice of nodes, which has a point for each monomial."""
    nodes = powers / degree
    if shape is PYRAMID:
        half_widths = nodes[:, 2:]
        return np.hstack([2 * nodes[:, :2] - half_widths, 1 - half_widths])
    lowest = shape.vertices.min(axis=0)
    return np.asarray(lowest + (1 - lowest) * nodes)
