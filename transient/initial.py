"""The initial condition of a transient run, and the time that goes with it."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from mixedfem import InputError, Solution, System
from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.fem.space import Field
from mixedfem.heat.equations import checks, solving
from mixedfem.heat.model.conditions import require_physical
from mixedfem.heat.results.solution import temperature_on
from mixedfem.io.readers.vtk import stored_temperature
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located, warn
from mixedfem.solvers.solver import Solver
from mixedfem.values.value import Value, ValueLike
from transient.record import checked_span

Given: TypeAlias = ValueLike | Solution | PathLike[str]


def is_a_file(given: object) -> bool:
    return isinstance(given, PathLike) or (
        isinstance(given, str) and given.lower().endswith((*stored_temperature.SUFFIXES, ".pvd", ".csv"))
    )


class Initial:
    """An initial temperature: a value, a Solution, a result file, or the word "steady"."""

    def __init__(self, given: Given) -> None:
        self._given = given
        self.is_a_solution = is_a_file(given) or isinstance(given, Solution)
        self._fields: Fields | None = given.fields if isinstance(given, Solution) else None
        if isinstance(given, str | PathLike) and is_a_file(given):
            with located("initial"):
                if Path(given).suffix.lower() not in stored_temperature.SUFFIXES:
                    raise InputError(
                        f"a run can start from a .vtu or a .pvtu, such as a step of a series, and not from {given}"
                    )
                self._fields = stored_temperature.temperature(Path(given))

    def span(self, start: float | None, end: float) -> tuple[float, float]:
        """Return the first and the last time. A file sets the clock, unless a start is given."""
        if self._fields is None or isinstance(self._given, Solution) or start is not None:
            return checked_span(start, end, self._given.time if isinstance(self._given, Solution) else 0.0)
        if self._fields.time is None:
            warn(f"{self._given} does not say what time it is from, so the clock starts at 0: give start, even if 0")
        with located(f"the clock goes on from the time of {self._given}"):
            return checked_span(self._fields.time or 0.0, end, 0.0)

    def temperatures(self, system: System, start: float, method: str) -> Array:
        if isinstance(self._given, str) and self._given.lower() == "steady":
            steady = solving.steady_state(system, Solver(method), start).state
            checks.warn_if_out_of_bounds(steady)
            return steady.T
        with located("initial"):
            if self._fields is None:
                T = _interpolated(Value(self._given, "the temperature", variables="xyz"), system)  # type: ignore[arg-type]
            else:
                T = _carried_over(self._fields, system)
            extremes = np.array(system.space.extremes(T.coefficients))
            require_physical(extremes, system.problem.absolute_zero, "the temperature")
        return T.coefficients


def _carried_over(fields: Fields, system: System) -> Field:
    whole = system.mesh.whole
    sides = whole.topology.pieces * len(system.problem.materials) + system.problem.material_ids
    unit = system.problem.temperature_unit
    return system.space.field_of(temperature_on(fields, system.mesh, unit, sides if system.problem.contacts else None))


def _interpolated(value: Value, system: System) -> Field:
    mesh = system.mesh
    if mesh.sweep is not None:
        mesh.sweep.require_even(value, mesh.whole.cell_centres())
    if value.constant is not None:
        return Field(system.space, value.constant.item() * system.space.one)
    inward = 1e-9 if system.problem.contacts else 0.0  # so that a node on a joint takes the value of its own side
    T = system.space.field_of(
        lambda chunk: value(chunk.x + inward * (chunk.nodes.mean(axis=2, keepdims=True) - chunk.x))
    )
    points_along_an_axis = int(np.clip(np.cbrt(300_000 / mesh.n_global_cells), 2, 12))
    between = [value(chunk.x) for chunk in mesh.cell_values(points_along_an_axis, mesh.region("all"))]
    at_nodes = [np.array(system.space.extremes(T.coefficients))]
    checks.warn_if_between_nodes(T, at_nodes, between, "the initial temperature")
    return T
