"""What happens at a boundary. Any value may vary, as a material's may."""

from abc import ABC, abstractmethod

import numpy as np

from mixedfem.errors import InputError, position
from mixedfem.tensors import Array
from mixedfem.values import FRACTION, NOT_NEGATIVE, Value, ValueLike

STEFAN_BOLTZMANN = 5.670374419e-8
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


class Condition:
    """What a Problem takes for a boundary."""


class Temperature(Condition):
    """T is fixed at `value`."""

    def __init__(self, value: ValueLike) -> None:
        self._value = Value(value, "temperature", variables="xyzt")


class Exchange(Condition, ABC):
    """A condition that lets heat in at a rate which is known once T is. `zero` is absolute zero in T's unit."""

    _depends: frozenset[str]
    """What the inflow depends on, besides its proportion to T under convection."""
    _slope_depends: frozenset[str]
    _values: tuple[Value, ...]

    @abstractmethod
    def _inflow(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        """W/m² into the body."""

    @abstractmethod
    def _slope(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        """The derivative of the inflow with respect to T."""


class Flux(Exchange):
    """`inward` W/m² enter the body. With `enforce`, a mixed element also holds q·n to it at every flux node."""

    def __init__(self, inward: ValueLike, *, enforce: bool = False) -> None:
        if not isinstance(enforce, bool | np.bool_):
            raise InputError(f"enforce must be true or false, not {enforce!r}")
        self._enforce = bool(enforce)
        self._inward = Value(inward, "inward flux", variables="xyzt" if enforce else "xyztT")
        self._values = (self._inward,)
        self._depends = self._inward.depends
        self._slope_depends = self._depends if "T" in self._depends else frozenset()

    def _inflow(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        return self._inward(x, time, temperature)

    def _slope(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        return self._inward.slope(x, time, temperature)


class Convection(Exchange):
    """h (ambient − T) W/m² enter the body."""

    def __init__(self, h: ValueLike, ambient: ValueLike) -> None:
        self._h = Value(h, "film coefficient h", limit=NOT_NEGATIVE)
        self._ambient = Value(ambient, "ambient temperature", variables="xyzt")
        self._values = (self._h, self._ambient)
        self._depends, self._slope_depends = self._h.depends | self._ambient.depends, self._h.depends

    def _inflow(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        return np.asarray(self._h(x, time, temperature) * (self._ambient(x, time) - temperature))

    def _slope(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        difference = self._ambient(x, time) - temperature
        return np.asarray(self._h.slope(x, time, temperature) * difference - self._h(x, time, temperature))


class Radiation(Exchange):
    """εσ (ambient⁴ − T⁴) W/m² enter the body, in absolute temperatures. The Problem needs a `temperature_unit`."""

    def __init__(self, emissivity: ValueLike, ambient: ValueLike) -> None:
        self._emissivity = Value(emissivity, "emissivity", limit=FRACTION)
        self._ambient = Value(ambient, "ambient temperature", variables="xyzt")
        self._values = (self._emissivity, self._ambient)
        self._depends = self._slope_depends = self._emissivity.depends | self._ambient.depends | {"T"}

    def _inflow(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        return np.asarray(self._emissivity(x, time, temperature) * self._black(x, time, temperature, zero))

    def _slope(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        cooling = 4 * STEFAN_BOLTZMANN * (temperature - zero) ** 3 * self._emissivity(x, time, temperature)
        return np.asarray(
            self._emissivity.slope(x, time, temperature) * self._black(x, time, temperature, zero) - cooling
        )

    def _black(self, x: Array, time: float, temperature: Array, zero: float) -> Array:
        ambient = self._ambient(x, time)
        require_physical(ambient, zero, "the ambient temperature", x if self._ambient.depends else None)
        require_physical(temperature, zero, "the radiating surface", x)
        return np.asarray(STEFAN_BOLTZMANN * ((ambient - zero) ** 4 - (temperature - zero) ** 4))


def require_physical(temperature: Array, zero: float, what: str, x: Array | None = None) -> None:
    coldest = int(np.argmin(temperature.real))
    if temperature.real.flat[coldest] < zero:
        place = "" if x is None else f" at {position(x.reshape(3, -1)[:, coldest])}"
        raise InputError(f"{what} is below absolute zero{place}: {temperature.real.flat[coldest]:g}")
