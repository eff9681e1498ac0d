"""A displacement at an instant, and the data that the forms of elasticity see in a cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedfem.elasticity.problem import Problem
from mixedfem.elasticity.supports import Supports
from mixedfem.elasticity.thermal_strain import ThermalStrain
from mixedfem.fem.forms import Cell, as_vector
from mixedfem.fem.space import Quantity, Space
from mixedfem.fem.system import State, System
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located


class Discretisation(System):
    """An elastic problem with a space for its displacement "u", its supports and its thermal strain."""

    problem: Problem
    space: Space
    supports: Supports
    thermal: ThermalStrain


@dataclass(frozen=True, eq=False)
class ElasticState(State):
    """The displacement at one time. With a `frequency`, in Hz, it is a natural mode, on which no load acts."""

    system: Discretisation
    frequency: float | None = None

    @cached_property
    def thermal_strain(self) -> Quantity | None:
        return None if self.frequency is not None else self.system.thermal.strain(self.time)

    def cell(self, chunk: CellValues, owner: str = "") -> ElasticCell:
        return ElasticCell(chunk, self, owner)


class ElasticCell(Cell):
    def __init__(self, chunk: CellValues, state: ElasticState, owner: str = "") -> None:
        problem = state.system.problem
        super().__init__(chunk, state.time, owner or problem.material_name(chunk.material_id))
        self.material = problem.material(chunk.material_id)
        self._state = state

    @cached_property
    def u(self) -> Array:
        return self.function(self._state.field("u"))

    def temperature(self) -> Array:
        return self._state.system.thermal.temperature(self.time)(self.chunk)

    @cached_property
    def C(self) -> Array:
        """The 6 × 6 matrix of Hooke's law."""
        hooke = self.material.hooke
        x, _, T = self.arguments(hooke.depends)
        with located(self.owner):
            return hooke(x, T)

    @property
    def rho(self) -> Array:
        assert self.material.density is not None
        return self.evaluate(self.material.density)

    @property
    def body_force(self) -> Array:
        force = self.material.body_force
        with located(self.owner):
            return as_vector(force(*self.arguments(force.depends)))

    @property
    def thermal_strain(self) -> Array:
        """The thermal strain α ΔT, with shear strains of zero."""
        strain = self._state.thermal_strain
        normal = np.zeros((3, 1, 1)) if strain is None else strain(self.chunk)
        return as_vector(np.concatenate([normal, np.zeros_like(normal)]))
