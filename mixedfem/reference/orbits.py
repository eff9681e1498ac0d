"""The sets of hierarchical functions that the symmetries of a cell turn into one another, up to their signs.

A set is named by where its functions belong, and by their degrees. On the hexahedron those are the degrees along the
axes: "face 123" is linear across a face, and quadratic and cubic along it. On the tetrahedron they are the powers of
the barycentric coordinates: "face 112". There an edge has one function of each degree: "edge 3".
"""

from itertools import combinations_with_replacement, permutations, product
from typing import Any

import sympy

from mixedfem.reference.basis import COORDINATES
from mixedfem.reference.families import hierarchical, lagrange
from mixedfem.reference.shapes import HEXAHEDRON, TETRAHEDRON, Shape

_PLACES = ("vertex", "edge", "face", "interior")


def sizes(shape: Shape, degree: int) -> dict[str, int]:
    """Return the number of functions in each set, up to a degree."""
    found = {}
    if shape is HEXAHEDRON:
        for degrees in list(combinations_with_replacement(range(1, degree + 1), 3))[1:]:
            n_linear = degrees.count(1)
            found[_name(3 - n_linear, degrees)] = len(set(permutations(degrees))) * 2**n_linear
        return found
    found = {_name(1, (n,)): len(shape.edges) for n in range(2, degree + 1)}
    for n_vertices, n_entities in (3, len(shape.faces)), (4, 1):
        for powers in combinations_with_replacement(range(1, degree), n_vertices):
            if sum(powers) <= degree:
                found[_name(n_vertices - 1, powers)] = n_entities * len(set(permutations(powers)))
    return found


def functions(shape: Shape, name: str) -> list[Any]:
    place, digits = name.split()
    orders = sorted(set(permutations(map(int, digits))))
    if shape is HEXAHEDRON:
        return [sympy.prod(factors) for order in orders for factors in product(*map(_along, COORDINATES, order))]
    corner = lagrange(TETRAHEDRON, 4).functions
    if place == "edge":
        degree = int(digits)
        return [hierarchical(shape, (i, j)) * _above_quadratic(corner[j] - corner[i], degree) for i, j in shape.edges]
    entities = shape.faces if place == "face" else [shape.interior]
    return [
        hierarchical(shape, entity) * sympy.prod(corner[v] ** (n - 1) for v, n in zip(entity, order, strict=True))
        for entity, order in product(entities, orders)
    ]


def _name(dimension: int, degrees: tuple[int, ...]) -> str:
    return f"{_PLACES[dimension]} {''.join(map(str, degrees))}"


def _along(coordinate: Any, degree: int) -> list[Any]:
    if degree == 1:
        return [(1 - coordinate) / 2, (1 + coordinate) / 2]
    return [(1 - coordinate**2) * _above_quadratic(coordinate, degree)]


def _above_quadratic(coordinate: Any, degree: int) -> Any:
    """Return the factor that turns 1 − ξ² into the integrated Legendre polynomial of a degree."""
    x = sympy.Dummy()
    slope = sympy.legendre(degree - 1, x).diff(x)
    return (slope / slope.subs(x, 1)).subs(x, coordinate)
