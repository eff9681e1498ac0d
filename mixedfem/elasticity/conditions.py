"""The supports and loads of an elastic body. Their values may vary with x, y, z and t."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mixedfem.fem.problem import BoundaryCondition
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Selector
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import Value, ValueLike, Vector


class Condition(BoundaryCondition):
    """The base class of the boundary conditions of an elastic problem."""


class Displacement(Condition):
    """A Dirichlet condition, which prescribes the components of the displacement that are given.

    Parameters
    ----------
    x, y, z : value, optional
        In m. At least one must be given.
    where : callable or str, optional
        Of x, y and z in m. Only the nodes of the boundary at which it is true are held, such as an edge's.

    Examples
    --------
    >>> from primal.elasticity import Displacement
    >>> clamped = Displacement(x=0, y=0, z=0)
    >>> on_rollers = Displacement(z=0)
    """

    holds_nodes = True

    def __init__(
        self,
        *,
        x: ValueLike | None = None,
        y: ValueLike | None = None,
        z: ValueLike | None = None,
        where: Selector | None = None,
    ) -> None:
        self.by_axis = {
            axis: Value(given, f"displacement {'xyz'[axis]}", variables="xyzt")
            for axis, given in enumerate((x, y, z))
            if given is not None
        }
        if not self.by_axis:
            raise InputError("a displacement needs at least one of x, y and z")
        self.values = tuple(self.by_axis.values())
        self.where = Value(1 if where is None else where, "where", variables="xyz")


class Symmetry(Condition):
    """A plane, at any angle, that the body may slide along but not leave."""


class Force(Condition, ABC):
    """The base class of the conditions that apply a traction."""

    adds_up = True

    @abstractmethod
    def traction(self, chunk: CellValues, time: float) -> Array: ...


class Traction(Force):
    """A prescribed force per unit area.

    Parameters
    ----------
    vector : three values, or a function that returns three
        In Pa.
    """

    def __init__(self, vector: Any) -> None:
        self.vector = Vector(vector, "traction")
        self.values = tuple(self.vector.entries)

    def traction(self, chunk: CellValues, time: float) -> Array:
        return self.vector(chunk.x, time)


class Pressure(Force):
    """A force per unit area that acts against the outward normal.

    Parameters
    ----------
    value : value
        In Pa. It pushes on the body when it is positive.
    """

    def __init__(self, value: ValueLike) -> None:
        self._value = Value(value, "pressure", variables="xyzt")
        self.values = (self._value,)

    def traction(self, chunk: CellValues, time: float) -> Array:
        return np.asarray(-self._value(chunk.x, time) * chunk.normal)
