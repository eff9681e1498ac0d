"""The operators in which a weak form is written. A form is a plain function that returns its integrand:

    def coupling(P, V, cell):
        return dot(grad(P), V)

Its test and trial functions, and all that it takes from the `cell`, are NumPy arrays. The components of a vector
come first. The last two axes are the cells and their points, and the two before them belong to the assembler, so a
form just multiplies and adds. It must be linear in its test function, and in its trial function.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from mixedfem.fem.space import Field
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.mappings import Mapping
from mixedfem.runtime.errors import InputError, located
from mixedfem.values.value import Value

Integrand: TypeAlias = Any
"""The result of a form: an array with a number for each point, and for each unit value of the arguments."""


class Function(np.ndarray[Any, Any]):
    """The values of a function, with the means to find its derivatives. Arithmetic on it gives a plain array."""

    gradient: Callable[[], Array]
    divergence: Callable[[], Array] | None = None
    """Gives the divergence, if that is not to be taken from the gradient."""

    @classmethod
    def of(
        cls, values: Array, gradient: Callable[[], Array], divergence: Callable[[], Array] | None = None
    ) -> Function:
        function = values.view(cls)
        function.gradient = gradient
        function.divergence = divergence
        return function

    def __array_wrap__(self, result: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(result)


ONE = Function.of(np.ones((1, 1, 1, 1)), lambda: np.zeros((3, 1, 1, 1, 1)))
"""The constant 1. As a test function, it turns a residual into its total."""


class Sides:
    """A pair of values, one on each side of a face.

    Arithmetic acts on each, until `jump` or `average` combines them.
    """

    __array_ufunc__ = None  # so that an array on the left leaves the operation to us

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second

    def __add__(self, other: Any) -> Sides:
        return side_by_side(operator.add, self, other)

    def __sub__(self, other: Any) -> Sides:
        return side_by_side(operator.sub, self, other)

    def __rsub__(self, other: Any) -> Sides:
        return side_by_side(operator.sub, other, self)

    def __mul__(self, other: Any) -> Sides:
        return side_by_side(operator.mul, self, other)

    def __truediv__(self, other: Any) -> Sides:
        return side_by_side(operator.truediv, self, other)

    def __rtruediv__(self, other: Any) -> Sides:
        return side_by_side(operator.truediv, other, self)

    def __pow__(self, other: Any) -> Sides:
        return side_by_side(operator.pow, self, other)

    def __neg__(self) -> Sides:
        return side_by_side(operator.neg, self)

    def __getitem__(self, component: int) -> Sides:
        return side_by_side(operator.getitem, self, component)

    __radd__ = __add__
    __rmul__ = __mul__


def side_by_side(operation: Callable[..., Any], *operands: Any) -> Sides:
    firsts = [operand.first if isinstance(operand, Sides) else operand for operand in operands]
    seconds = [operand.second if isinstance(operand, Sides) else operand for operand in operands]
    return Sides(operation(*firsts), operation(*seconds))


class FacePair:
    """The data that a form sees on faces between cells. `x`, `normal` and `time` are single, and all else is a pair."""

    def __init__(self, first: Cell, second: Cell) -> None:
        self.first = first
        self.second = second

    def __getattr__(self, name: str) -> Any:
        if name in ("x", "normal", "time"):
            return getattr(self.first, name)
        return Sides(getattr(self.first, name), getattr(self.second, name))


def grad(u: Any) -> Any:
    """Return the gradient of a function.

    Parameters
    ----------
    u : array
        A test function, a trial function, or a field of the cell such as `cell.T`; or a pair of them.

    Returns
    -------
    array
        ∂u/∂xⱼ along its first axis; or for a vector, ∂uᵢ/∂xⱼ along its first two. In the unit of u per metre.
    """
    if isinstance(u, Sides):
        return side_by_side(grad, u)
    if not hasattr(u, "gradient"):
        raise InputError("grad takes a test function, a trial function or a field, not what is computed from one")
    return u.gradient()


def div(u: Any) -> Any:
    """Return the divergence of a vector function.

    Parameters
    ----------
    u : array
        A test function, a trial function or a field, with three components.

    Returns
    -------
    array
        In the unit of u per metre.
    """
    if isinstance(u, Sides):
        return side_by_side(div, u)
    if getattr(u, "divergence", None):
        return u.divergence()
    gradient = grad(u)
    if gradient.ndim != 6:
        raise InputError("div takes a vector, such as the flux, and not a scalar")
    return einsum("ii...->...", gradient)


def dot(u: Any, v: Any) -> Any:
    """Return the scalar product of two vectors.

    Parameters
    ----------
    u, v : array
        Vectors, with their components along the first axis. Either may be three values, such as `(u, 0, 0)`.

    Returns
    -------
    array
        Σ uᵢ vᵢ.
    """
    if isinstance(u, Sides) or isinstance(v, Sides):
        return side_by_side(dot, u, v)
    return einsum("i...,i...->...", _stacked(u), _stacked(v))


def inner(u: Any, v: Any) -> Any:
    """Return the scalar product of two matrices, such as the gradients of two vectors.

    Parameters
    ----------
    u, v : array
        Matrices, with their components along the first two axes.

    Returns
    -------
    array
        Σ uᵢⱼ vᵢⱼ.
    """
    if isinstance(u, Sides) or isinstance(v, Sides):
        return side_by_side(inner, u, v)
    if isinstance(u, Function) or isinstance(v, Function):
        raise InputError("inner takes two matrices, such as the gradients of vectors: for two vectors use dot")
    return einsum("ij...,ij...->...", u, v)


def times(k: Any, v: Any) -> Any:
    """Apply a number or a tensor, such as a conductivity, to a vector.

    Parameters
    ----------
    k : array
        `cell.k`, or a number at each point; or a constant: one number, three along the axes, or 3 × 3.
    v : array
        A vector, with its components along the first axis.

    Returns
    -------
    array
        A vector, in the product of their units.
    """
    if isinstance(k, Sides) or isinstance(v, Sides):
        return side_by_side(times, k, v)
    k = np.asarray(k)
    if k.shape == (3,):
        k = np.diag(k)
    if k.shape == (3, 3):  # no quadrature of a form has three points
        k = k[:, :, None, None]
    return tensors.times(k, _stacked(v))


def _stacked(vector: Any) -> Array:
    if not isinstance(vector, list | tuple):
        return np.asarray(vector)
    *components, _ = np.broadcast_arrays(*vector, ONE)
    return np.array(components)


def _pair(u: Any, operation: str) -> Sides:
    if not isinstance(u, Sides):
        raise InputError(f"{operation} takes a function or a field of a term between cells, which has two sides")
    return u


def jump(u: Sides) -> Array:
    """Return the jump of a function across a face.

    Parameters
    ----------
    u : pair of arrays
        A function on the two sides, as a term `between_cells` is given it.

    Returns
    -------
    array
        Its value on the first side, less that on the second.
    """
    pair = _pair(u, "jump")
    return np.asarray(pair.first - pair.second)


def average(u: Sides) -> Array:
    """Return the mean of a function over the two sides of a face.

    Parameters
    ----------
    u : pair of arrays
        A function on the two sides, as a term `between_cells` is given it.

    Returns
    -------
    array
    """
    pair = _pair(u, "average")
    return np.asarray((pair.first + pair.second) / 2)


def as_vector(values: Array) -> Array:
    """Insert the assembler's two axes into a (components…, cells, points) array. The result is read-only."""
    view = values[..., None, None, :, :]
    view.flags.writeable = False
    return view


def at_points(values: Array) -> Array:
    """Remove the assembler's two axes, which reverses `as_vector`."""
    return np.asarray(values[..., 0, 0, :, :])


class Cell:
    """The data that a form sees in a chunk of cells or faces of one material. Error messages name the `owner`."""

    def __init__(self, chunk: CellValues, time: float = 0.0, owner: str = "") -> None:
        self.chunk = chunk
        self.time = time
        self.owner = owner

    @cached_property
    def x(self) -> Array:
        """The positions of the quadrature points."""
        return as_vector(self.chunk.x)

    @cached_property
    def normal(self) -> Array:
        """The outward unit normal, on a face."""
        if self.chunk.quadrature.side is None:
            raise InputError("only a term on a boundary or between cells has a normal")
        return as_vector(self.chunk.normal)

    def function(self, field: Field) -> Function:
        """Return a field at the points, in the form that `grad` and `div` take."""
        chunk = self.chunk  # a function that held the cell itself would keep it from being freed
        values = field(chunk)
        is_mapped = field.space.mapping is not Mapping.IDENTITY
        return Function.of(
            as_vector(values) if is_mapped or field.coefficients.ndim > 1 else values,
            lambda: as_vector(field.gradient(chunk)),
            partial(field.divergence, chunk) if is_mapped else None,
        )

    def arguments(self, depends: frozenset[str]) -> tuple[Array, float, Array]:
        """Return (x, t, T) for a value. Those that it does not depend on are not computed."""
        x = self.chunk.x if depends else np.zeros((3, 1, 1))
        return x, self.time, np.asarray(self.temperature()) if "T" in depends else x[0]

    def temperature(self) -> Array:
        """Return the temperature at which values are evaluated."""
        raise NotImplementedError

    def evaluate(self, value: Value) -> Array:
        """Evaluate a value at the quadrature points."""
        if value.constant is not None:
            return value.constant
        with located(self.owner):
            return value(*self.arguments(value.depends))

    def slope(self, value: Value) -> Array:
        """Return the derivative of a value with respect to T."""
        with located(self.owner):
            return value.slope(*self.arguments(value.depends))
