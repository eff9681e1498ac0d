"""How a boundary is held or loaded. Values may vary with x, y, z and t."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixedfem import InputError
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.mesh import Selector
from mixedfem.tensors import Array
from mixedfem.values import Value, ValueLike, Vector


class Condition:
    """What an elastic Problem takes for a boundary."""

    _given: Sequence[Value] = ()


class Displacement(Condition):
    """The components that are given are fixed. With `where`, only at those nodes of the boundary, such as an edge's.

    >>> clamped, on_rollers = Displacement(x=0, y=0, z=0), Displacement(z=0)
    """

    def __init__(
        self,
        *,
        x: ValueLike | None = None,
        y: ValueLike | None = None,
        z: ValueLike | None = None,
        where: Selector | None = None,
    ) -> None:
        given = {axis: value for axis, value in enumerate((x, y, z)) if value is not None}
        if not given:
            raise InputError("a displacement needs at least one of x, y and z")
        self._values = {axis: Value(v, f"displacement {'xyz'[axis]}", variables="xyzt") for axis, v in given.items()}
        self._given = list(self._values.values())
        self._where = Value(1 if where is None else where, "where", variables="xyz")


class Symmetry(Condition):
    """A plane, at any angle, that the body may slide along but not leave."""


class Load(Condition, ABC):
    _depends: frozenset[str]

    @abstractmethod
    def _traction(self, sample: Sample, time: float) -> Array: ...


class Traction(Load):
    """A force on each unit of area: three values, or a function that returns three."""

    def __init__(self, vector: Any) -> None:
        self._vector = Vector(vector, "traction")
        self._given = self._vector.parts
        self._depends = self._vector.depends

    def _traction(self, sample: Sample, time: float) -> Array:
        return self._vector(sample.x, time)


class Pressure(Load):
    """It pushes on the body when it is positive."""

    def __init__(self, value: ValueLike) -> None:
        self._value = Value(value, "pressure", variables="xyzt")
        self._given = [self._value]
        self._depends = self._value.depends

    def _traction(self, sample: Sample, time: float) -> Array:
        return np.asarray(-self._value(sample.x, time) * sample.normal)
