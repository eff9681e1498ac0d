"""The words in which a weak form is written. A form is a plain function that returns its integrand:

    def coupling(P, V, cell):
        return dot(grad(P), V)

Its test and trial functions, and all that it takes from the `cell`, are NumPy arrays. The components of a vector
come first. The last two axes are the cells and their points, and the two before them belong to the assembler, so a
form just multiplies and adds. It must be linear in its test function, and in its trial function.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixedfem.errors import InputError, located
from mixedfem.fem.space import Field
from mixedfem.mesh.geometry import Sample
from mixedfem.tensors import Array, einsum, times
from mixedfem.values import Value

__all__ = ["average", "div", "dot", "grad", "jump", "times"]


class Function(np.ndarray[Any, Any]):
    """Values that know their gradient. Whatever is computed from them is a plain array."""

    gradient: Callable[[], Array]

    @classmethod
    def of(cls, values: Array, gradient: Callable[[], Array]) -> Function:
        function = values.view(cls)
        function.gradient = gradient
        return function

    def __array_wrap__(self, result: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(result)


ONE = Function.of(np.ones((1, 1, 1, 1)), lambda: np.zeros((3, 1, 1, 1, 1)))
"""As a test function, it turns a residual into its total."""


class Sides(NamedTuple):
    """A function, or a cell, on each side of a face. The first side's normal points to the second."""

    first: Any
    second: Any


class FacePair(Sides):
    """What a form sees of faces between cells. `x`, `normal` and `time` are the first side's; all else is a pair."""

    def __getattr__(self, name: str) -> Any:
        if name in ("x", "normal", "time"):
            return getattr(self.first, name)
        return Sides(getattr(self.first, name), getattr(self.second, name))


def grad(u: Any) -> Any:
    """The gradient.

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
        return Sides(*map(grad, u))
    if not hasattr(u, "gradient"):
        raise InputError("grad takes a test function, a trial function or a field, not what is computed from one")
    return u.gradient()


def div(u: Array) -> Array:
    """The divergence.

    Parameters
    ----------
    u : array
        A test function, a trial function or a field, with three components.

    Returns
    -------
    array
        In the unit of u per metre.
    """
    return einsum("ii...->...", grad(u))


def dot(u: Any, v: Any) -> Array:
    """The scalar product.

    Parameters
    ----------
    u, v : array
        Vectors, with their components along the first axis. One may be a constant, such as `(1, 0, 0)`.

    Returns
    -------
    array
        Σ uᵢ vᵢ.
    """
    return einsum("i...,i...->...", np.asarray(u), np.asarray(v))


def jump(u: Sides) -> Array:
    """The jump across a face.

    Parameters
    ----------
    u : pair of arrays
        A function on the two sides, as a term `between_cells` is given it.

    Returns
    -------
    array
        Its value on the first side, less that on the second.
    """
    return np.asarray(u[0] - u[1])


def average(u: Sides) -> Array:
    """The mean of the two sides of a face.

    Parameters
    ----------
    u : pair of arrays
        A function on the two sides, as a term `between_cells` is given it.

    Returns
    -------
    array
    """
    return np.asarray((u[0] + u[1]) / 2)


def as_vector(values: Array) -> Array:
    """(components…, cells, points), with room made for the assembler's axes."""
    return values[..., None, None, :, :]


def at_points(values: Array) -> Array:
    """The reverse of `as_vector`."""
    return np.asarray(values[..., 0, 0, :, :])


class Cell:
    """What a form sees of some cells, or of some faces, all of one material. `owner` is named in any refusal."""

    def __init__(self, sample: Sample, time: float = 0.0, owner: str = "") -> None:
        self.sample = sample
        self.time = time
        self.owner = owner

    @cached_property
    def x(self) -> Array:
        """The position."""
        return as_vector(self.sample.x)

    @cached_property
    def normal(self) -> Array:
        """On a face, the outward one."""
        return as_vector(self.sample.normal)

    def function(self, field: Field) -> Function:
        values = field(self.sample)
        is_scalar = field.coefficients.ndim == 1
        return Function.of(values if is_scalar else as_vector(values), lambda: as_vector(field.gradient(self.sample)))

    def arguments(self, depends: frozenset[str]) -> tuple[Array, float, Array]:
        """(x, t, T) for a value, sparing the work of those that it does not depend on."""
        x = self.sample.x if depends else np.zeros((3, 1, 1))
        return x, self.time, np.asarray(self.temperature()) if "T" in depends else x[0]

    def temperature(self) -> Array:
        """At which values are taken."""
        raise NotImplementedError

    def evaluate(self, value: Value) -> Array:
        with located(self.owner):
            return value(*self.arguments(value.depends))

    def slope(self, value: Value) -> Array:
        """Its derivative with respect to T."""
        with located(self.owner):
            return value.slope(*self.arguments(value.depends))
