"""The sets of hierarchical functions that the symmetries of a cell turn into one another, up to their signs.

A set is named by where its functions belong, and by their degrees. On the hexahedron those are the degrees along the
axes: "face 123" is linear across a face, and quadratic and cubic along it. On the tetrahedron they are the powers of
the barycentric coordinates: "face 112". There an edge has one function of each degree: "edge 3". The wedge has the
edges and the triangles of the tetrahedron, and quadrilaterals with two degrees: "face 23". Its "interior 1123" has
three powers on the triangle, and then the degree along the axis.
"""

from itertools import combinations, combinations_with_replacement, permutations, product
from typing import Any

import sympy

from mixedfem.reference.basis import COORDINATES
from mixedfem.reference.families import hierarchical, lagrange
from mixedfem.reference.shapes import HEXAHEDRON, TETRAHEDRON, WEDGE, Shape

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
    if shape is WEDGE:
        for pair in combinations_with_replacement(range(2, degree + 1), 2):
            found[_name(2, pair)] = 3 * len(set(pair))
        for triple in combinations_with_replacement(range(1, degree), 3):
            if sum(triple) <= degree:
                n_orders = len(set(permutations(triple)))
                found[_name(2, triple)] = 2 * n_orders
                found |= {_name(3, (*triple, n)): n_orders for n in range(2, degree + 1)}
        return found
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
    if shape is WEDGE:
        return _on_the_wedge(place, tuple(map(int, digits)))
    corner = lagrange(TETRAHEDRON, 4).functions
    if place == "edge":
        degree = int(digits)
        return [hierarchical(shape, (i, j)) * _above_quadratic(corner[j] - corner[i], degree) for i, j in shape.edges]
    entities = shape.faces if place == "face" else [shape.interior]
    return [
        hierarchical(shape, entity) * sympy.prod(corner[v] ** (n - 1) for v, n in zip(entity, order, strict=True))
        for entity, order in product(entities, orders)
    ]


def _on_the_wedge(place: str, digits: tuple[int, ...]) -> list[Any]:
    """Return products of functions on the triangle and functions along the axis."""
    xi, eta, zeta = COORDINATES
    corner = 1 - xi - eta, xi, eta

    def on_sides(degree: int) -> list[Any]:
        return [4 * a * b * _above_quadratic(b - a, degree) for a, b in combinations(corner, 2)]

    def inside(powers: tuple[int, ...]) -> list[Any]:
        return [27 * sympy.prod(map(pow, corner, order)) for order in sorted(set(permutations(powers)))]

    if place == "edge":
        factors = [(on_sides(digits[0]), 1), (list(corner), digits[0])]
    elif len(digits) == 2:
        factors = [(on_sides(across), up) for across, up in sorted(set(permutations(digits)))]
    else:
        factors = [(inside(digits[:3]), 1 if place == "face" else digits[3])]
    return [f * g for in_the_triangle, degree in factors for f, g in product(in_the_triangle, _along(zeta, degree))]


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
