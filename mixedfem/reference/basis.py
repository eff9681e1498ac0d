"""A basis: SymPy expressions on a reference cell, each tied to a vertex, an edge, a face or the interior."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, SupportsIndex

import numpy as np
import scipy.linalg
import sympy

from mixedfem.numerics.tensors import Array
from mixedfem.reference import gauss
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import PYRAMID, Entity, Shape
from mixedfem.runtime.errors import InputError

COORDINATES = sympy.symbols("xi eta zeta")
ROUNDING = 1e-9
"""Values below this fraction of the size of a function count as zero on the reference cell."""

_SPELLINGS = dict(zip(("xi", "eta", "zeta", "x", "y", "z", "ξ", "η", "ζ"), COORDINATES * 3, strict=True))
_MAX_POINTS = 8
"""The most Gauss points along an axis, which integrate the square of a function of degree 7."""


class Basis:
    """Scalar functions on a reference cell. They are tabulated with NumPy, from their SymPy expressions."""

    mapping = Mapping.IDENTITY
    is_continuous = True
    """Whether neighbours share all of the trace that the mapping keeps."""
    sample_points: Array | None = None
    """The points at which a field in the cell is looked at, if those are not the nodes."""

    def __init__(self, shape: Shape, functions: Iterable[Any]) -> None:
        self.shape = shape
        self.functions = tuple(_in_reference_coordinates(function, i) for i, function in enumerate(functions))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shape, self.functions)

    def __len__(self) -> int:
        return len(self.functions)

    def values(self, points: Array) -> Array:
        """Return the (functions, …) values at reference points (…, 3)."""
        return self._tabulate(self._values, points)[0]  # type: ignore[no-any-return]

    def gradients(self, points: Array) -> Array:
        """Return the (3, functions, …) derivatives along the reference axes."""
        return self._tabulate(self._gradients, points)

    def trace(self, entity: Entity, points: Array) -> Array:
        """Return the part of the functions that neighbours share, at (points, 3) on an entity. It is their values."""
        return self.values(points)

    def describe(self, index: SupportsIndex) -> str:
        return f"function {index}, {self.functions[index]},"

    @cached_property
    def degree(self) -> int:
        """The highest degree up to which the functions span all polynomials. It sets the order of convergence."""
        return sum(self._first_missing_monomial(_MAX_POINTS)) - 1

    def samples(self, points: Array) -> Array:
        """Return a row for each function, with its values at (points, 3), one component after another."""
        return self.values(points)

    def contains(self, polynomial: Array, points: Array) -> bool:
        """Return whether the functions span a polynomial in each component. It is given by its values at points."""
        span = np.linalg.qr(self.samples(points).T)[0]
        targets = np.kron(np.eye(len(span) // len(points)), polynomial[:, None])
        return bool(np.abs(targets - span @ (span.T @ targets)).max() <= ROUNDING)

    def _first_missing_monomial(self, degree: int) -> tuple[int, ...]:
        """Return the powers of the lowest monomial that the functions do not span, or (degree + 1, 0, 0)."""
        points = gauss.in_cell(self.shape, _MAX_POINTS)[0]
        for powers in sorted(product(range(degree + 1), repeat=3), key=sum):
            if sum(powers) <= degree and not self.contains(np.prod(points**powers, axis=1), points):
                return powers
        return degree + 1, 0, 0

    @cached_property
    def entities(self) -> tuple[Entity, ...]:
        """The lowest entity on which each function is not zero."""
        lowest = np.argmax(self.support, axis=0)
        return tuple(self.shape.entities[i] for i in lowest)

    @cached_property
    def support(self) -> Array:
        """An (entities, functions) mask of where each function is not zero."""
        shape = self.shape
        traces = (self.trace(entity, gauss.on_entity(shape, entity, _MAX_POINTS)[0]) for entity in shape.entities)
        sizes = np.array([np.abs(trace).max(axis=1) for trace in traces])
        return np.asarray(sizes > ROUNDING * sizes[-1])

    @cached_property
    def members(self) -> dict[Entity, list[int]]:
        """The functions of each entity that has any, lowest entities first."""
        found = {e: [i for i, home in enumerate(self.entities) if home == e] for e in self.shape.entities}
        return {entity: functions for entity, functions in found.items() if functions}

    @cached_property
    def one(self) -> Array:
        """The coefficients of the constant 1."""
        return np.asarray(self.interpolation.sum(axis=0).round(13))

    def of_face(self, side: int) -> Array:
        """Return a mask of the functions that belong to a face, or to its edges and vertices."""
        return np.array([set(entity) <= set(self.shape.faces[side]) for entity in self.entities])

    def on_face(self, side: int) -> Array:
        """Return a mask of the functions that are not zero on a face. In a continuous basis they belong to it."""
        return self.of_face(side)

    def values_on_face(self, side: int, points: Array) -> Array:
        """Return the values at points of a face. Those that vanish there are exactly zero."""
        values = self.values(points)
        values[~self.on_face(side)] = 0
        return values

    @cached_property
    def gauss_points(self) -> int:
        """The fewest Gauss points along an axis that integrate every product of two functions."""
        for n in range(2, _MAX_POINTS):
            coarse = self.gram(n)
            fine = self.gram(n + 1)
            if np.all(np.abs(coarse - fine) <= ROUNDING * np.sqrt(np.outer(fine.diagonal(), fine.diagonal()))):
                return n
        return _MAX_POINTS

    def gram(self, n: int) -> Array:
        points, weights = gauss.in_cell(self.shape, n)
        values = self.values(points)
        return np.asarray((values * weights) @ values.T)

    def inexactly_integrated(self) -> str | None:
        """Describe the worst function, if the Gauss points do not integrate its square and that of its gradient
        exactly.
        """
        if self.gauss_points < _MAX_POINTS and all(f.is_polynomial(*COORDINATES) for f in self.functions):
            return None
        squares = []
        for n in self.gauss_points, _MAX_POINTS + 5:
            points, weights = gauss.in_cell(self.shape, n)
            squares.append([self.values(points) ** 2 @ weights, np.sum(self.gradients(points) ** 2, axis=0) @ weights])
        used, finer = np.array(squares)
        errors = np.max(np.abs(used - finer) / np.where(finer, finer, 1), axis=0)
        if errors.max() <= ROUNDING:
            return None
        return f"{self.describe(errors.argmax())} is integrated to only {errors.max():.0e} of its size"

    @cached_property
    def nodes(self) -> Array:
        """One point for each function, on its entity, such that values there fix the coefficients."""
        nodes = np.empty((len(self), 3))
        for entity, functions in self.members.items():
            m = len(functions)
            if len(entity) == 2:
                points = self.shape.on(entity, np.outer(np.arange(1, m + 1) / (m + 1), [1, 0]))
            else:
                points = self.shape.centres[[self.shape.entities.index(entity)]]
            points_tell_apart = np.linalg.matrix_rank(self.values(points)[functions], tol=ROUNDING) == m
            if not points_tell_apart:
                points = gauss.on_entity(self.shape, entity, self.gauss_points)[0]
                points = points[scipy.linalg.qr(self.values(points)[functions], pivoting=True)[2][:m]]
            nodes[functions] = points
        return nodes

    @cached_property
    def interpolation(self) -> Array:
        """The matrix that turns a row of values at the nodes into a row of coefficients."""
        return np.linalg.inv(self.at_nodes)

    @cached_property
    def at_nodes(self) -> Array:
        """The (functions, nodes) values at the nodes."""
        return self.values(self.nodes)

    @cached_property
    def orthogonalised(self) -> "Basis":
        """The same space, in a basis whose mass matrix is nearly diagonal.

        On every edge, then on every face, then inside, the functions of the surrounding lower entities are
        made orthogonal to those of the entity. Each step looks at traces alone, so continuity is kept.
        """
        mixing = np.eye(len(self))
        for entity, functions in self.members.items():
            lower = [i for i, other in enumerate(self.entities) if set(other) < set(entity)]
            points, weights = gauss.on_entity(self.shape, entity, self.gauss_points)
            values = mixing @ self.values(points)
            gram = (values * weights) @ values[functions].T
            mixing[np.ix_(lower, functions)] -= gram[lower] @ np.linalg.inv(gram[functions])
        return _Recombined(self, mixing)

    def check(self, degree: int) -> None:
        """Refuse functions that are not independent, or that miss a polynomial of the given degree."""
        points = gauss.in_cell(self.shape, _MAX_POINTS)[0]
        with np.errstate(all="ignore"):
            values = np.hstack([self.samples(points), self.samples(self.shape.centres)])
        unfit = ~np.isfinite(values).all(axis=1) | values.imag.any(axis=1)
        if unfit.any():
            raise InputError(f"{self.describe(unfit.argmax())} is not finite and real all over the cell")
        values = self.samples(points).T
        triangle = np.linalg.qr(values)[1]
        dependent = np.abs(triangle.diagonal()) <= ROUNDING * np.linalg.norm(values, axis=0)
        if dependent.any():
            culprit = self.describe(dependent.argmax())
            raise InputError(f"{culprit} is not independent: it is a combination of those before it")
        powers = self._first_missing_monomial(degree)
        if sum(powers) <= degree:
            missing = sympy.prod(c**p for c, p in zip(COORDINATES, powers, strict=True))
            raise InputError(f"the functions are not complete: no combination of them equals {missing}")

    @cached_property
    def _values(self) -> Callable[..., Any]:
        return _compile([self.functions])

    @cached_property
    def _gradients(self) -> Callable[..., Any]:
        return _compile([[function.diff(axis) for function in self.functions] for axis in COORDINATES])

    def _tabulate(self, evaluate: Callable[..., Any], points: Array) -> Array:
        xi, eta, zeta = off_the_apex(self.shape, points)
        entries = [entry for row in evaluate(xi, eta, zeta) for entry in row]
        table = np.empty((len(entries), *np.shape(xi)), dtype=np.result_type(float, *entries))
        for i, entry in enumerate(entries):
            table[i] = entry
        return table.reshape(len(entries) // len(self), len(self), *np.shape(xi))


class Discontinuous(Basis):
    """A basis whose functions all belong to the interior, and so are joined to no function of a neighbour."""

    is_continuous = False

    @cached_property
    def support(self) -> Array:
        support = np.zeros((len(self.shape.entities), len(self)), dtype=bool)
        support[-1] = True
        return support

    def on_face(self, side: int) -> Array:
        return np.ones(len(self), dtype=bool)

    @cached_property
    def orthogonalised(self) -> Basis:
        return _Recombined(self, np.linalg.inv(np.linalg.cholesky(self.gram(self.gauss_points))))


class Nonconforming(Basis):
    """A basis of which neighbours share only the mean over their common face, as that of Crouzeix and Raviart is.

    A function belongs to the face over which its mean is not zero, or else to the interior.
    """

    is_continuous = False

    def trace(self, entity: Entity, points: Array) -> Array:
        if entity == self.shape.interior:
            return self.values(points)
        is_a_face = len(entity) > 2
        return np.outer(self._mean(entity) if is_a_face else np.zeros(len(self)), np.ones(len(points)))

    def on_face(self, side: int) -> Array:
        return np.ones(len(self), dtype=bool)

    @cached_property
    def interpolation(self) -> Array:
        """It takes the value at the centre of a face for the mean over that face."""
        table = self.values(self.nodes)
        for i, entity in enumerate(self.entities):
            if entity != self.shape.interior:
                table[:, i] = self._mean(entity)
        return np.linalg.inv(table)

    def _mean(self, face: Entity) -> Array:
        points, weights = gauss.on_entity(self.shape, face, _MAX_POINTS)
        return np.asarray(self.values(points) @ weights / weights.sum())


class _Recombined(Basis):
    """Combinations of the functions of a basis, each of which stays with its entity and its node."""

    def __init__(self, original: Basis, mixing: Array) -> None:
        self.shape = original.shape
        self.entities = original.entities
        self.nodes = original.nodes
        self.gauss_points = original.gauss_points
        self._original = original
        self._mixing = mixing

    def __len__(self) -> int:
        return len(self._original)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recombined, (self._original, self._mixing)

    def on_face(self, side: int) -> Array:
        return self._original.on_face(side)

    def values(self, points: Array) -> Array:
        return np.tensordot(self._mixing, self._original.values(points), axes=1)

    def gradients(self, points: Array) -> Array:
        return np.array([np.tensordot(self._mixing, table, axes=1) for table in self._original.gradients(points)])


def off_the_apex(shape: Shape, points: Array) -> Array:
    """Return the (3, …) coordinates of points (…, 3). The apex of a pyramid is moved a little way down its axis.

    The functions of a pyramid divide by 1 − ζ, so there they are taken as their limit along the axis.
    """
    coordinates = np.array(np.moveaxis(points, -1, 0), dtype=np.result_type(points, float), order="C")
    if shape is not PYRAMID:
        return coordinates
    below = np.reshape([0, 0, 1 - 1e-15], (3, *np.ones(points.ndim - 1, dtype=int)))
    return np.where(np.abs(1 - coordinates[2].real) < 1e-14, below, coordinates)


def _compile(rows: Sequence[Sequence[Any]]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = sympy.lambdify(COORDINATES, [list(row) for row in rows], [np], docstring_limit=0)
    return compiled


def _in_reference_coordinates(function: Any, index: int) -> Any:
    if isinstance(function, int | float):
        return sympy.Number(function)
    if isinstance(function, list | tuple | np.ndarray | sympy.MatrixBase | sympy.NDimArray):
        raise InputError(
            f"function {index} is a vector, and a scalar is expected. A flux of vectors needs the mapping "
            '"contravariant" or "covariant"'
        )
    if not isinstance(function, sympy.Expr):
        raise InputError(f"function {index}, {function!r}, is not a SymPy expression")
    for symbol in function.free_symbols:
        if symbol.name not in _SPELLINGS:
            raise InputError(f"function {index}, {function}, uses {symbol}; the coordinates are xi, eta and zeta")
    return function.xreplace({symbol: _SPELLINGS[symbol.name] for symbol in function.free_symbols})
