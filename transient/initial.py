"""The temperature that a march starts from, and the time that goes with it."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from mixedfem import InputError, Solution, System
from mixedfem.errors import located, warn
from mixedfem.fem.fields import Fields, moved_inward
from mixedfem.fem.space import Field
from mixedfem.heat import checks, solving
from mixedfem.heat.conditions import require_physical
from mixedfem.io.readers import stored
from mixedfem.solvers.solver import Solver
from mixedfem.tensors import Array
from mixedfem.values import Value, ValueLike
from transient.record import checked_span

Given: TypeAlias = ValueLike | Solution | PathLike[str]


def is_a_file(given: object) -> bool:
    return isinstance(given, PathLike) or (isinstance(given, str) and given.lower().endswith(stored.SUFFIXES))


class Initial:
    def __init__(self, given: Given) -> None:
        self._given = given
        self._fields: Fields | None = given.fields if isinstance(given, Solution) else None
        if isinstance(given, str | PathLike) and is_a_file(given):
            with located("initial"):
                if Path(given).suffix.lower() not in stored.SUFFIXES:
                    raise InputError(f"a march can start from a .vtu or a .pvtu, and not from {given}")
                self._fields = stored.temperature(Path(given))

    def span(self, start: float | None, end: float) -> tuple[float, float]:
        """The first and the last time. A file sets the clock, unless a start is given."""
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
                T = system.space.field_of(self._fields.on(system.mesh, "temperature", _inward(system)))
            extremes = np.array(system.space.extremes(T.coefficients))
            require_physical(extremes, system.problem.absolute_zero, "the temperature")
        return T.coefficients


def _inward(system: System) -> Array:
    """For each cell, how far toward its centre a node must be looked at, to be clear of the other side of a joint."""
    whole = system.mesh.whole
    at_points = np.zeros(len(whole.points) + 1)
    for _, conductance, joint in system.problem.assembly.interfaces:
        if conductance is not None:
            needed = np.clip(4 * joint.widest_gap / whole.thicknesses(joint.faces), 1e-9, 0.9)
            np.maximum.at(at_points, whole.topology.face_vertices(joint.faces), needed[:, None])
    return np.concatenate([at_points[block.vertices].max(axis=1) for block in whole.blocks])[system.mesh.cell_numbers]


def _interpolated(value: Value, system: System) -> Field:
    mesh = system.mesh
    inward = _inward(system)
    T = system.space.field_of(lambda sample: value(moved_inward(sample, inward)))
    if value.depends:
        points_along_an_axis = int(np.clip(np.cbrt(300_000 / mesh.whole.n_cells), 2, 12))
        between = [value(sample.x) for sample in mesh.cell_samples(points_along_an_axis, mesh.region("all"))]
        at_nodes = [np.array(system.space.extremes(T.coefficients))]
        checks.warn_if_between_nodes(T, at_nodes, between, "the initial temperature")
    return T
