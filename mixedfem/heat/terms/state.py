"""The unknowns of a heat system at an instant, with what else its residual depends on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from mixedfem.fem.space import Field
from mixedfem.fem.system import State
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array

if TYPE_CHECKING:
    from mixedfem.heat.systems.system import System


@dataclass(frozen=True, eq=False)
class Stage:
    """An implicit stage of a time step: each node stores heat at the rate (E(T) − E(before)) / span − known."""

    before: Array
    span: float
    known: Array | float
    capacity_time: float


@dataclass(frozen=True, eq=False)
class HeatState(State):
    """The temperatures come last in its vector. With no `stage` it is steady."""

    system: System
    stage: Stage | None = None
    about: Array | None = None
    """The temperatures at which the conductivity is frozen, if it is."""

    @property
    def T(self) -> Array:
        return self["T"]

    def with_temperatures(self, T: Array) -> HeatState:
        return self.moved_to(np.concatenate([self.vector[: self.system.slices["T"].start], T]))

    @cached_property
    def median_temperature(self) -> float:
        """Over the vertices."""
        n_vertices = self.system.mesh.topology.numbers(1)[1]
        one = self.system.space.one[:n_vertices]
        return float(np.median(self.T[:n_vertices].real / np.where(one, one, 1)))

    @property
    def temperature_differences(self) -> Array:
        """Conduction ignores a uniform temperature, and taking one off keeps the digits of small differences."""
        return np.asarray(self.T - self.median_temperature * self.system.space.one)

    @cached_property
    def losses(self) -> Array:
        """The residual of the heat balance. It is kept, for a solved state has it checked more than once."""
        system = self.system
        return system.residual(self, [term for term in system.terms if term.test == "T"])[system.slices["T"]].copy()

    @cached_property
    def gains(self) -> Array:
        """The watts that each node gains by conduction and from the loads."""
        return -self.system.residual(replace(self, stage=None))[self.system.slices["T"]]

    @cached_property
    def rate_of_change(self) -> Field:
        """∂T/∂t at this instant of a transient run, whatever the scheme: S ∂T/∂t is what each free node gains."""
        system = self.system
        return Field(system.space, system.storage.change_for(self.gains, system.fixed.rates(self), self))

    @property
    def conductivity_follows_T(self) -> bool:
        """Whether a Jacobian must allow for the change of k."""
        return "T" in self.system.problem.conductivity_depends and self.about is None

    def key(self, depends: frozenset[str]) -> tuple[object, ...]:
        time = self.time if "t" in depends else None
        if "T" not in depends:
            return (time,)
        return time, self._temperature_key

    @cached_property
    def _temperature_key(self) -> tuple[bytes, bytes | None]:
        """One copy serves all that keep something."""
        return self.T.tobytes(), None if self.about is None else self.about.tobytes()

    @cached_property
    def fields(self) -> dict[str, Field]:
        fields = {name: self.field(name) for name in self.system.spaces}
        if self.stage is not None:
            fields["before"] = Field(self.system.space, self.stage.before)
        if self.about is not None:
            fields["about"] = Field(self.system.space, self.about)
        return fields

    def cell(self, sample: Sample, owner: str = "") -> HeatCell:
        return HeatCell(sample, self.system.problem, self.time, self.fields, owner)

    def detached_cell(self, depends: frozenset[str]) -> Callable[[Sample], HeatCell]:
        """`cell`, for a matrix that may be kept, and must not keep the state or its system alive."""
        fields = self.fields if "T" in depends else {}
        return partial(HeatCell, problem=self.system.problem, time=self.time, fields=fields)
