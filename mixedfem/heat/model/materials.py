"""The thermal properties of a material."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.heat.model.axes import Axes, Cylindrical, Rotated
from mixedfem.heat.model.capacity import Capacity
from mixedfem.mesh.sweep import Sweep
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.values.value import POSITIVE, Value, ValueArray, ValueLike


class Material:
    """The properties in the heat equation ρc ∂T/∂t + div q = f, with q = −k ∇T.

    Each is a number, an expression, a Table, or a function whose parameters are named from x, y, z, t and T.

    Parameters
    ----------
    conductivity : value, three values, or 3 × 3 values
        k, in W/(m K). Three are along x, y and z; a 3 × 3 must be symmetric.
    density : value, optional
        ρ, in kg/m³. Only a transient run needs it.
    specific_heat : value, optional
        c, in J/(kg K). Only a transient run needs it. A latent heat is a peak of it.
    source : value
        f, in W/m³.
    power : value, optional
        Watts that are spread evenly over the material's cells, beside any source. It may vary with t alone.
    axes : Cylindrical, or 3 × 3, optional
        Those along which the conductivity is given, in place of x, y and z. Each row is a direction.

    Examples
    --------
    >>> import mixedfem as mf
    >>> steel = mf.Material(conductivity="54 - 0.033 * T", density=7800, specific_heat=460)
    """

    def __init__(
        self,
        conductivity: ValueLike | Sequence[Any] | Array,
        *,
        density: ValueLike | None = None,
        specific_heat: ValueLike | None = None,
        source: ValueLike = 0,
        power: ValueLike | None = None,
        axes: Cylindrical | ArrayLike | None = None,
    ) -> None:
        turned = axes if isinstance(axes, Cylindrical | None) else Rotated(axes)
        self.conductivity = Conductivity(ValueArray(conductivity, "conductivity"), turned)
        self.power = None if power is None else Value(power, "power", variables="t")
        self.source = Value(source, "source")
        factors = {"density": density, "specific_heat": specific_heat}
        self.capacity = Capacity(
            {name: Value(given, name, limit=POSITIVE) for name, given in factors.items() if given is not None}
        )


class Conductivity:
    """A conductivity, which is checked to be symmetric and positive definite wherever it is evaluated."""

    def __init__(self, given: ValueArray, axes: Axes | None, sweep: Sweep | None = None) -> None:
        self.axes = axes
        self._given = given
        self._sweep = sweep
        if self._given.shape not in ((), (3,), (3, 3)):
            raise InputError(f"conductivity must be one value, three, or 3 × 3, not of shape {self._given.shape}")
        self.entries = self._given.entries
        self.depends = self._given.depends | (axes.depends if axes else frozenset())
        self._constant = None if self.depends else self._checked(np.zeros((3, 1, 1)), 0.0, None)

    def __call__(self, x: Array, time: float, temperature: Array | None) -> Array:
        """Return k as (cells, points) if it is isotropic, and else as (3, 3, cells, points). A constant has axes of
        size 1.
        """
        return self._checked(x, time, temperature) if self._constant is None else self._constant

    def in_a_section(self, sweep: Sweep, point: Array) -> Conductivity:
        """Return the conductivity as it acts in the layer of a plane section that holds the given point."""
        axes = self.axes.in_a_section(sweep, point) if isinstance(self.axes, Cylindrical) else self.axes
        return Conductivity(self._given, axes, sweep)

    def _checked(self, x: Array, time: float, temperature: Array | None) -> Array:
        k = self._given(x, time, temperature)
        if k.ndim == 3:
            k = np.eye(3)[:, :, None, None] * k
        fault = tensors.first_not_symmetric_positive_definite(k.real if tensors.is_tensor(k) else k.real[None, None])
        if fault:
            lacking, point = fault
            value = k.real.reshape(*k.shape[:-2], -1)[..., point].tolist()
            raise InputError(f"conductivity is not {lacking}{self._given.place(x, time, temperature, point)}: {value}")
        if not tensors.is_tensor(k):
            return k
        if self.axes is not None:
            axes = self.axes(x)
            k = tensors.einsum("ai...,aj...->ij...", axes, tensors.einsum("ab...,bj...->aj...", k, axes))
        k = (k + k.swapaxes(0, 1)) / 2
        return k if self._sweep is None else _in_the_plane(k, self._sweep)


def _in_the_plane(k: Array, sweep: Sweep) -> Array:
    """Refuse a k that drives heat out of a section.

    In a revolved one the radial k replaces the hoop k, which is idle.
    """
    across = sweep.normal
    if (np.abs(k[across, sweep.in_plane].real) > 1e-6 * np.trace(k.real)).any():
        raise InputError(
            f"this conductivity would drive heat out of the plane of the mesh, which is {sweep}. Mesh the solid"
        )
    if sweep.radial is not None:
        k[across, across] = k[sweep.radial, sweep.radial]
    return k
