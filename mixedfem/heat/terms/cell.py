"""The data that the forms of heat conduction see in a cell or on a face: fields, material and boundary condition."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem.fem.forms import Cell, grad
from mixedfem.fem.space import Field
from mixedfem.heat.model.conditions import require_physical
from mixedfem.heat.model.problem import Problem
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located
from mixedfem.values.value import POSITION, derivative

_JUMP = 1e-3
"""A conductivity on a face has jumped if it differs by this fraction from its value just inside the cell."""


class HeatCell(Cell):
    """The data of a chunk. `fields` needs only those that are used.

    They are "T" and "q", the temperature "before" a time step, and the one "about" which the conductivity is frozen.
    """

    condition: Any = None
    """The boundary condition whose term is being integrated, on a face."""
    warmth: Array | float = 0.0

    def __init__(
        self, chunk: CellValues, problem: Problem, time: float, fields: Mapping[str, Field], owner: str = ""
    ) -> None:
        super().__init__(chunk, time, owner or problem.material_name(chunk.material_id))
        self.problem = problem
        self.material = problem.material(chunk.material_id)
        self._fields = fields

    @cached_property
    def T(self) -> Array:
        return self.function(self._fields["T"])

    @cached_property
    def q(self) -> Array:
        """The flux, which in a primal system is −k∇T."""
        if "q" in self._fields:
            return self.function(self._fields["q"])
        return -tensors.times(self.k, grad(self.T))

    def temperature(self) -> Array:
        return self.T

    def temperature_of_properties(self) -> Array:
        T = self._fields["about"](self.chunk) if "about" in self._fields else np.asarray(self.T)
        return np.asarray(T + self.warmth)

    def warmer(self, by: Array) -> "HeatCell":
        """Return a cell with the same fields, and with the conductivity of a higher temperature."""
        cell = HeatCell(self.chunk, self.problem, self.time, self._fields, self.owner)
        cell.warmth = by
        return cell

    @cached_property
    def k(self) -> Array:
        """The conductivity. On a face where it jumps, it is the value on the cell's own side."""
        conductivity = self.material.conductivity
        x, time, T = self.arguments(conductivity.depends)
        if "T" in conductivity.depends:
            T = self.temperature_of_properties()
        with located(self.owner):
            k = conductivity(x, time, T)
            if not (conductivity.depends & POSITION and self.chunk.quadrature.may_touch_faces):
                return k
            inside = conductivity(self.chunk.x_just_inside, time, T)
        return np.where(np.abs(k - inside) > _JUMP * np.abs(inside), inside, k)

    @cached_property
    def normal_k(self) -> Array:
        """The conductivity along the normal of a face, n·k n."""
        normal = self.chunk.normal
        return tensors.dot(normal, tensors.times(self.k, normal))

    @property
    def mean_k(self) -> Array:
        """One mean conductivity for each cell."""
        k = tensors.einsum("ii...->...", self.k) / 3 if tensors.is_tensor(self.k) else self.k
        return np.broadcast_to(k.mean(axis=-1), self.chunk.rows.shape)

    @cached_property
    def resistivity(self) -> Array:
        """The inverse of the conductivity."""
        return tensors.inverse(self.k)

    @property
    def dk_dT(self) -> Array:
        with located(self.owner):
            return derivative(lambda T: self.material.conductivity(self.chunk.x, self.time, T), np.asarray(self.T))

    @property
    def rho_c(self) -> Array:
        with located(self.owner):
            return self.material.capacity(*self.arguments(self.material.capacity.depends))

    @property
    def heat_stored(self) -> Array:
        """The heat ∫ ρc dT that has been stored since the beginning of the time step, in J/m³."""
        before = self._fields["before"](self.chunk)
        with located(self.owner):
            return self.material.capacity.heat_to_warm(self.chunk.x, self.time, before, np.asarray(self.T))

    @property
    def f(self) -> Array:
        return self.evaluate(self.material.source)

    @property
    def inward(self) -> Array:
        return self.evaluate(self.condition.inward)

    @property
    def h(self) -> Array:
        return self.evaluate(self.condition.h)

    @property
    def ambient(self) -> Array:
        return self.evaluate(self.condition.ambient)

    @property
    def emissivity(self) -> Array:
        return self.evaluate(self.condition.emissivity)

    @cached_property
    def absolute_temperatures(self) -> tuple[Array, Array]:
        """The absolute temperatures of the surface and of its surroundings."""
        zero = self.problem.absolute_zero
        ambient = self.ambient
        with located(self.owner):
            if min(ambient.real.min(), np.asarray(self.T).real.min()) < zero:
                where = self.chunk.x if self.condition.ambient.depends else None
                require_physical(ambient, zero, "the ambient temperature", where)
                advice = ". If no load can make it so cold, the mesh is too coarse there"
                require_physical(self.T, zero, "the radiating surface", self.chunk.x, advice)
        return self.T - zero, ambient - zero
