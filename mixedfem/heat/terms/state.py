"""What the terms of heat conduction are evaluated for: a discretised problem, and its unknowns at an instant."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from mixedfem.fem.space import Field, Space
from mixedfem.fem.system import State, System
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.dirichlet import DirichletTemperatures
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array


class Discretisation(System):
    """A heat problem with a space for its temperature "T", and perhaps one for its flux "q"."""

    problem: Problem
    primal_weight = 1.0
    """α, the weight of −k∇T in the flux of the heat balance. The unknown flux q has the weight 1 − α."""

    @property
    def space(self) -> Space:
        """The space of the temperature."""
        return self.spaces["T"]

    @property
    @abstractmethod
    def constraints(self) -> DirichletTemperatures: ...

    @property
    def with_capacity(self) -> Array:
        """The free functions that store heat."""
        return self.constraints.free

    def eliminated_fields(self, state: ThermalState) -> dict[str, Field]:
        """Return the fields that follow from the unknowns of a state, and are not among them."""
        return {}


@dataclass(frozen=True, eq=False)
class Stage:
    """An implicit stage of a time step, in which a node stores heat at the rate (E(T) − E(before)) / span − known."""

    before: Array
    span: float
    known: Array | float
    capacity_time: float


@dataclass(frozen=True, eq=False)
class ThermalState(State):
    """The unknowns of a heat problem at one time. A state with no `stage` is steady."""

    system: Discretisation
    stage: Stage | None = None
    about: Array | None = None
    """The temperatures at which the conductivity is frozen, if it is."""

    @property
    def T(self) -> Array:
        return self["T"]

    def with_temperatures(self, T: Array) -> Self:
        return self.with_field("T", T)

    @cached_property
    def median_temperature(self) -> float:
        """The median over the vertices."""
        n_vertices = self.system.mesh.topology.numbers(1)[1]
        one = self.system.space.one[:n_vertices]
        return float(np.median(self.T[:n_vertices].real / np.where(one, one, 1)))

    @property
    def shifted_temperature(self) -> Array:
        """T less its median. Conduction ignores the shift, which preserves the digits of small differences."""
        return np.asarray(self.T - self.median_temperature * self.system.space.one)

    @property
    def dirichlet_rates(self) -> Array:
        """The rate of change of the Dirichlet values, just inside this state's time step."""
        assert self.stage is not None
        return self.system.constraints.rates(self.time, self.stage.capacity_time)

    @property
    def has_variable_conductivity(self) -> bool:
        """Whether a Jacobian must include the derivative of k with respect to T."""
        return "T" in self.system.problem.conductivity_depends and self.about is None

    def key(self, depends: frozenset[str]) -> tuple[object, ...]:
        time = self.time if "t" in depends else None
        if "T" not in depends:
            return (time,)
        return time, self._temperature_key

    @cached_property
    def _temperature_key(self) -> tuple[bytes, bytes | None]:
        """One copy of the temperatures, which all caches share as their key."""
        return self.T.tobytes(), None if self.about is None else self.about.tobytes()

    @cached_property
    def fields(self) -> dict[str, Field]:
        fields = {name: self.field(name) for name in self.system.spaces} | self.system.eliminated_fields(self)
        if self.stage is not None:
            fields["before"] = Field(self.system.space, self.stage.before)
        if self.about is not None:
            fields["about"] = Field(self.system.space, self.about)
        return fields

    def cell(self, chunk: CellValues, owner: str = "") -> HeatCell:
        return HeatCell(chunk, self.system.problem, self.time, self.fields, owner)

    def detached_cell(self, depends: frozenset[str]) -> Callable[[CellValues], HeatCell]:
        """Return a function like `cell` that holds neither the state nor its system, for a matrix that is cached."""
        fields = self.fields if "T" in depends else {}
        return partial(HeatCell, problem=self.system.problem, time=self.time, fields=fields)
