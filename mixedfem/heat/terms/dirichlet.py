"""Fixed temperatures: which unknowns they hold, and at what values."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.fem.space import Field, Space
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.terms.state import HeatState
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located, position
from mixedfem.values.value import Value


class Held(NamedTuple):
    """Some nodes of a boundary."""

    boundary: str
    value: Value
    sample: Sample

    def at(self, time: float) -> Array:
        with located(f"boundary {self.boundary!r}"):
            return self.value(self.sample.x, time)


class FixedTemperatures:
    """Where two boundaries meet at an edge with different values, the nodes there take the mean."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem = problem
        self._space = space
        mesh = space.mesh
        on_faces = []
        self._strays = []
        for name, value in problem.fixed:
            on_faces += [Held(name, value, sample) for sample in space.nodes_on(mesh.boundary(name))]
            self._strays += [Held(name, value, sample) for sample in space.stray_nodes(name)]
        self.nodes = [*on_faces, *self._strays]
        names = [name for name, _ in problem.fixed]
        self._overlaps = [
            (Held(*problem.fixed[one], sample), Held(*problem.fixed[other], sample))
            for one, other in mesh.overlapping(names)
            for sample in space.nodes_on(mesh.common_faces(names[one], names[other]))
        ]

    @cached_property
    def _each_face_once(self) -> list[Held]:
        """The same `nodes`. A face that two boundaries hold must not count twice in a mean."""
        mesh = self._space.mesh
        is_taken = np.zeros(mesh.topology.face_numbers.max() + 1, dtype=bool)
        nodes = []
        for name, value in self._problem.fixed:
            numbers = mesh.face_numbers(mesh.boundary(name))
            faces = mesh.boundary(name)[~is_taken[numbers]]
            is_taken[numbers] = True
            nodes += [Held(name, value, sample) for sample in self._space.nodes_on(faces)]
        return [*nodes, *self._strays]

    @cached_property
    def is_fixed(self) -> Array:
        return self._space.interpolate((held.sample, np.zeros(held.sample.x.shape[1:])) for held in self.nodes)[0]

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(~self.is_fixed)

    def values(self, time: float) -> Array:
        """For every temperature unknown; zero for those that are free."""
        values = self._space.interpolate((held.sample, held.at(time)) for held in self._each_face_once)[1]
        size = np.abs(values.real).max(initial=0)
        for one, other in self._overlaps:
            _require_same(one, other.at(time), repr(other.boundary), size, time)
        for held in self._strays:
            is_at_vertices = self._space.sampled(held.sample)[: len(held.sample.block.shape.corners)].any()
            if is_at_vertices:  # an edge among the nodes of a set may be where it meets another boundary
                _require_same(held, Field(self._space, values)(held.sample), "another", size, time)
        return values

    def rates(self, state: HeatState) -> Array:
        """How fast those values change, just inside the state's step, where no switch at its end can be felt."""
        assert state.stage is not None
        inward = state.stage.capacity_time - state.time
        moment = np.copysign(max(1e-6 * abs(inward), 1e-13 * abs(state.time)), inward)
        near = state.time + moment
        far = state.time + 2 * moment
        return np.asarray((self.values(far) - self.values(near)) / (far - near))

    def imposed(self, state: HeatState) -> HeatState:
        """The state with its fixed temperatures as they should be at its time."""
        return state.with_temperatures(np.where(self.is_fixed, self.values(state.time), state.T))

    def strays(self) -> dict[str, Array]:
        """For each set of nodes, a mask of the unknowns that it holds apart from its faces."""
        sets = [name for name, _ in self._problem.fixed if name in self._problem.mesh.node_sets]
        masks = {name: np.zeros(self._space.size, dtype=bool) for name in sets}
        for name, _, sample in self._strays:
            masks[name][self._space.local(sample)[0][:, self._space.sampled(sample)]] = True
        return masks


def _require_same(held: Held, others: Array, rival: str, size: float, time: float) -> None:
    differ = np.flatnonzero(np.abs((held.at(time) - others).real) > 1e-9 * size)
    if len(differ):
        place = position(held.sample.x.reshape(3, -1)[:, differ[0]])
        when = f" at t = {time:g}" if time else ""
        raise InputError(f"boundaries {held.boundary!r} and {rival} fix different temperatures at {place}{when}")
