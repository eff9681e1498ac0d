"""Polynomials on a reference cell as arrays of coefficients, for bases that are too large to handle with SymPy.

On the pyramid the variables are the collapsed coordinates ξ/(1 − ζ), η/(1 − ζ) and 1 − ζ, in which its rational
functions are polynomials.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy

from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import COORDINATES, Basis, off_the_apex
from mixedfem.reference.shapes import PYRAMID, Shape

_NEGLIGIBLE = 1e-13
"""A coefficient below this fraction of the largest is rounding."""


def powers_where(highest: int, is_included: Callable[[int, int, int], bool]) -> Array:
    """Return the (monomials, 3) powers, none above `highest`, that meet a condition."""
    return np.array([powers for powers in product(range(highest + 1), repeat=3) if is_included(*powers)])


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Polynomials with (functions, monomials) `coefficients`, over monomials that have (monomials, 3) `powers`."""

    shape: Shape
    powers: Array
    coefficients: Array

    @classmethod
    def monomials(cls, shape: Shape, powers: Array) -> Polynomials:
        return cls(shape, powers, np.eye(len(powers)))

    def __call__(self, points: Array) -> Array:
        """Return the (functions, …) values at reference points (…, 3)."""
        variables = off_the_apex(self.shape, points)
        if self.shape is PYRAMID:
            xi, eta, zeta = variables
            variables = np.array([xi / (1 - zeta), eta / (1 - zeta), 1 - zeta])
        monomials = np.ones((len(self.powers), *variables.shape[1:]), variables.dtype)
        for variable, powers in zip(variables, self.powers.T, strict=True):
            distinct, places = np.unique(powers, return_inverse=True)
            monomials *= np.array([variable ** int(power) for power in distinct])[places]
        return np.tensordot(self.coefficients, monomials, axes=1)

    def combined(self, matrix: Array) -> Polynomials:
        """Return the combinations of these polynomials that the rows of a matrix give."""
        return Polynomials(self.shape, self.powers, matrix @ self.coefficients)

    def derivative(self, axis: int) -> Polynomials:
        """Return the derivatives along one reference axis."""
        factors = self.powers[:, axis]
        lowered = self.powers - np.eye(3, dtype=int)[axis]
        if self.shape is PYRAMID and axis == 2:
            factors = self.powers @ [1, 1, -1]
        elif self.shape is PYRAMID:
            lowered[:, 2] -= 1
        return Polynomials(self.shape, np.where(factors[:, None], lowered, 0), self.coefficients * factors)


class PolynomialBasis(Basis):
    """Scalar functions on a reference cell that are given by their coefficients."""

    def __init__(self, polynomials: Polynomials, nodes: Array | None = None) -> None:
        self.shape = polynomials.shape
        self._polynomials = polynomials
        self._given_nodes = nodes
        if nodes is not None:
            self.nodes = nodes

    def __reduce__(self) -> tuple[Any, ...]:
        return PolynomialBasis, (self._polynomials, self._given_nodes)

    def __len__(self) -> int:
        return len(self._polynomials.coefficients)

    @cached_property
    def functions(self) -> tuple[Any, ...]:  # type: ignore[override]
        """The functions as SymPy expressions, for a user who wants to read or to enrich them."""
        xi, eta, zeta = COORDINATES
        variables = (xi / (1 - zeta), eta / (1 - zeta), 1 - zeta) if self.shape is PYRAMID else COORDINATES
        monomials = [sympy.prod(map(pow, variables, powers)) for powers in self._polynomials.powers.tolist()]
        rows = self._polynomials.coefficients
        rows = np.where(np.abs(rows) > _NEGLIGIBLE * np.abs(rows).max(), rows, 0).tolist()
        return tuple(sympy.Add(*(c * m for c, m in zip(row, monomials, strict=True) if c)) for row in rows)

    def values(self, points: Array) -> Array:
        return self._polynomials(points)

    def gradients(self, points: Array) -> Array:
        return np.array([derivative(points) for derivative in self._derivatives])

    @cached_property
    def _derivatives(self) -> list[Polynomials]:
        return [self._polynomials.derivative(axis) for axis in range(3)]
