"""The boundary conditions of heat conduction. The way that each enters the equations is in `weak_form`."""

from __future__ import annotations

import numpy as np

from mixedfem.fem.problem import BoundaryCondition
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, position
from mixedfem.values.value import FRACTION, NOT_NEGATIVE, Value, ValueLike

ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


class Condition(BoundaryCondition):
    """The base class of the boundary conditions of a heat problem."""

    is_exclusive = False
    """Whether it would overrule any other condition on its faces."""


class Temperature(Condition):
    """A prescribed temperature, which is a Dirichlet condition.

    Parameters
    ----------
    value : float, str, callable or Table
        In °C or K. It may vary with x, y, z and t.
    """

    holds_nodes = True
    is_exclusive = True

    def __init__(self, value: ValueLike) -> None:
        self.value = Value(value, "temperature", variables="xyzt")
        self.values = (self.value,)


class Flux(Condition):
    """A prescribed heat flux, which is a Neumann condition.

    Parameters
    ----------
    inward : float, str, callable or Table
        The W/m² that enter the body. It may vary with x, y, z and t, and unless it is enforced with T.
    enforce : bool
        Whether a mixed element also holds q·n to it at every flux node.
    """

    adds_up = True

    def __init__(self, inward: ValueLike, *, enforce: bool = False) -> None:
        if not isinstance(enforce, bool | np.bool_):
            raise InputError(f"enforce must be true or false, not {enforce!r}")
        self.enforce = bool(enforce)
        self.is_exclusive = self.enforce
        self.inward = Value(inward, "inward flux", variables="xyzt" if enforce else "xyztT")
        self.values = (self.inward,)


class Power(Condition):
    """Watts that enter the body, spread evenly over a boundary. They are exact, whatever area the mesh gives it.

    Parameters
    ----------
    watts : float, str, callable or Table
        In W. It may vary with t.
    """

    adds_up = True

    def __init__(self, watts: ValueLike) -> None:
        self.watts = Value(watts, "power", variables="t")
        self.values = (self.watts,)


class Convection(Condition):
    """Convection to a fluid, by which h (ambient − T) W/m² enter the body. It is a Robin condition.

    Parameters
    ----------
    h : float, str, callable or Table
        The film coefficient, in W/(m² K). It may vary with x, y, z, t and T.
    ambient : float, str, callable or Table
        The temperature of the fluid, in °C or K. It may vary with x, y, z and t.
    """

    def __init__(self, h: ValueLike, ambient: ValueLike) -> None:
        self.h = Value(h, "film coefficient h", limit=NOT_NEGATIVE)
        self.ambient = Value(ambient, "ambient temperature", variables="xyzt")
        self.values = (self.h, self.ambient)


class Radiation(Condition):
    """Radiation to the surroundings, by which εσ (ambient⁴ − T⁴) W/m² enter the body, in absolute temperatures.

    Parameters
    ----------
    emissivity : float, str, callable or Table
        ε, from 0 to 1. It may vary with x, y, z, t and T.
    ambient : float, str, callable or Table
        The temperature of the surroundings, in the Problem's `temperature_unit`. It may vary with x, y, z and t.
    """

    def __init__(self, emissivity: ValueLike, ambient: ValueLike) -> None:
        self.emissivity = Value(emissivity, "emissivity", limit=FRACTION)
        self.ambient = Value(ambient, "ambient temperature", variables="xyzt")
        self.values = (self.emissivity, self.ambient)


def require_physical(temperature: Array, zero: float, what: str, x: Array | None = None, advice: str = "") -> None:
    """Refuse a temperature below `zero`, which is absolute zero in its unit."""
    temperature = np.asarray(temperature).real
    coldest = int(np.argmin(temperature))
    if temperature.flat[coldest] < zero:
        place = "" if x is None else f" at {position(x.reshape(3, -1)[:, coldest])}"
        raise InputError(f"{what} is below absolute zero{place}: {temperature.flat[coldest]:g}{advice}")
