"""Raviart–Thomas bases of any order, whose normal component is continuous between cells. Order 0 is the lowest.

The functions of the faces come first, face by face. Each has a constant divergence, and its normal components are
orthonormal on its face and zero on the others. A coefficient is therefore a moment of the flow out through that face.

The spaces are those of Nédélec (1980 and 1986). No polynomials fit a pyramid, so there the space holds the polynomials
of the order, and the smallest rational functions that have the normal components and divergences of a tetrahedron and
a hexahedron.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.linalg

from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.basis import ROUNDING, Discontinuous
from mixedfem.reference.higher_degree import lagrange_of_degree
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.polynomials import PolynomialBasis, Polynomials, powers_where
from mixedfem.reference.shapes import HEXAHEDRON, PYRAMID, TETRAHEDRON, Shape
from mixedfem.reference.vector_basis import VectorBasis

Vectors = Sequence[Polynomials]
"""The three components of some vector-valued functions."""


@cache
def raviart_thomas(shape: Shape, order: int) -> VectorBasis:
    """Return the basis whose normal components and divergences are polynomials of degree `order`."""
    span = _Span(_spanning_set(shape, order), order)
    if shape is PYRAMID:
        span = _smallest_on_the_pyramid(span, order)
    traces = span.trace_moments()
    divergences = span.divergences()
    root = np.sqrt(span.weights / span.weights.sum())
    varying = divergences - np.outer(divergences @ root, root)
    of_faces = np.linalg.pinv(np.hstack([traces, varying]), rcond=ROUNDING)[: traces.shape[1]]
    of_the_interior = _null_space(traces)
    functions = np.vstack([of_faces, of_the_interior])
    basis = VectorBasis([PolynomialBasis(part.combined(functions)) for part in span.vectors], Mapping.CONTRAVARIANT)
    basis.degree = order
    basis.gauss_points = order + 2
    return basis


def _spanning_set(shape: Shape, order: int) -> Vectors:
    powers = powers_where(order + 1, lambda i, j, k: True)
    i, j, k = powers.T
    if shape is HEXAHEDRON:
        along = [(powers <= order + unit).all(axis=1) for unit in np.eye(3)]
    elif shape is TETRAHEDRON:
        along = [i + j + k <= order] * 3
    elif shape is PYRAMID:
        along = [np.ones(len(powers), dtype=bool)] * 3
    else:
        along = [(i + j <= order) & (k <= order)] * 2 + [i + j <= order]
    monomials = np.eye(len(powers))
    functions = [np.outer(np.eye(3)[axis], row) for axis in range(3) for row in monomials[along[axis]]]

    # In the axes of a simplex, the position vector times each monomial of the highest degree is added.
    n_axes = {HEXAHEDRON: 0, PYRAMID: 0, TETRAHEDRON: 3}.get(shape, 2)
    for highest in powers[(powers[:, :n_axes].sum(axis=1) == order) & (k <= order)] if n_axes else ():
        raised = highest + np.eye(3, dtype=int)
        functions.append((powers == raised[:, None]).all(axis=2) * (np.arange(3) < n_axes)[:, None])
    return [Polynomials(shape, powers, coefficients) for coefficients in np.swapaxes(functions, 0, 1)]


class _Span:
    """An orthonormal basis of the span of some functions. Its tables are multiplied by the roots of the weights."""

    def __init__(self, vectors: Vectors, order: int) -> None:
        self.shape = vectors[0].shape
        self.order = order
        self.points, self.weights = gauss.in_cell(self.shape, order + 3)
        self.vectors = vectors
        left, sizes, _ = np.linalg.svd(self.values(), full_matrices=False)
        is_independent = sizes > ROUNDING * sizes[0]
        self.vectors = self.combined((left / sizes).T[is_independent])

    def combined(self, matrix: Array) -> Vectors:
        return [part.combined(matrix) for part in self.vectors]

    def values(self) -> Array:
        return np.hstack([part(self.points) * np.sqrt(self.weights) for part in self.vectors])

    def divergences(self) -> Array:
        derivatives = [part.derivative(axis)(self.points) for axis, part in enumerate(self.vectors)]
        return np.asarray(sum(derivatives) * np.sqrt(self.weights))

    def traces(self) -> list[tuple[Array, Array]]:
        """Return for each face the normal components of the functions, and the orthonormal polynomials there."""
        found = []
        for face, normal in zip(self.shape.faces, self.shape.normals, strict=True):
            coordinates, weights, polynomials = _orthonormal_on_a_face(len(face), self.order)
            values = np.tensordot(normal, [part(self.shape.on(face, coordinates)) for part in self.vectors], axes=1)
            found.append((values * np.sqrt(weights), polynomials))
        return found

    def trace_moments(self) -> Array:
        return np.hstack([values @ polynomials.T for values, polynomials in self.traces()])


@cache
def _orthonormal_on_a_face(n_vertices: int, degree: int) -> tuple[Array, Array, Array]:
    """Return the points and weights of a face, and orthonormal polynomials at them, times the roots of the weights.

    They are the nodal polynomials after Löwdin's symmetric orthogonalisation, so turning the face only permutes them.
    """
    shape = TETRAHEDRON if n_vertices == 3 else HEXAHEDRON
    points, weights = gauss.on_entity(shape, tuple(range(n_vertices)), degree + 3)
    coordinates = points[:, :2] if n_vertices == 3 else (points[:, :2] + 1) / 2
    powers = powers_where(degree, lambda i, j, k: k == 0 and (n_vertices == 4 or i + j <= degree))[:, :2]
    nodes = powers / max(degree, 1)
    at_nodes, at_points = (np.prod(where ** powers[:, None], axis=2) for where in (nodes, coordinates))
    left, _, right = np.linalg.svd(np.linalg.solve(at_nodes, at_points) * np.sqrt(weights), full_matrices=False)
    return coordinates, weights, left @ right


def _smallest_on_the_pyramid(candidates: _Span, order: int) -> _Span:
    """Reduce all rational functions of a degree to the space that the module describes."""
    powers = powers_where(order, lambda i, j, k: i + j + k <= order)
    monomials = np.prod(candidates.points ** powers[:, None], axis=2) * np.sqrt(candidates.weights)
    polynomials = scipy.linalg.orth(monomials.T).T
    wanted = [*candidates.traces(), (candidates.divergences(), polynomials)]
    beyond = np.hstack([values - values @ allowed.T @ allowed for values, allowed in wanted])
    fitting = _Span(candidates.combined(_null_space(beyond)), order)
    smallest = np.hstack([fitting.trace_moments(), fitting.divergences() @ polynomials.T]).T
    of_polynomials = np.kron(np.eye(3), polynomials) @ fitting.values().T
    return _Span(fitting.combined(np.vstack([smallest, of_polynomials])), order)


def _null_space(table: Array) -> Array:
    """Return orthonormal combinations of the rows of a table that are zero."""
    return np.asarray(scipy.linalg.null_space(table.T, rcond=ROUNDING).T)


@cache
def divergences(shape: Shape, order: int) -> Discontinuous:
    """Return a basis of the divergences of the space of an order up to 2, for the dual method's temperature."""
    like = TETRAHEDRON if shape is PYRAMID else shape
    return Discontinuous(shape, lagrange_of_degree(like, order).functions if order else [1])
