"""Dirichlet values of the temperature: which degrees of freedom are prescribed, and to what."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.fem.dirichlet import Dirichlet
from mixedfem.fem.space import Field, Space
from mixedfem.heat.model.problem import Problem
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located, position
from mixedfem.values.value import Value

_DIFFERENCE_STEP = 1e-6
"""The step of a finite difference in time, as a fraction of half the time step."""
_TIME_ROUNDING = 1e-13
"""Times that differ by less than this fraction cannot be told apart reliably."""
_SAME_VALUE = 1e-9
"""Two prescribed temperatures agree if they differ by less than this fraction of the largest."""


class DirichletNodes(NamedTuple):
    """A chunk of the nodes of a boundary with a prescribed temperature."""

    boundary: str
    value: Value
    chunk: CellValues

    def at(self, time: float) -> Array:
        with located(f"boundary {self.boundary!r}"):
            return self.value(self.chunk.x, time)


class DirichletTemperatures(Dirichlet):
    """The Dirichlet values of a heat problem.

    Where two boundaries meet with different values, the nodes take the mean.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem = problem
        super().__init__("T", space)
        mesh = space.mesh
        on_faces = []
        self._isolated = []
        for name, value in problem.dirichlet:
            on_faces += [DirichletNodes(name, value, chunk) for chunk in space.nodes_on(mesh.boundary(name))]
            self._isolated += [DirichletNodes(name, value, chunk) for chunk in space.isolated_nodes(name)]
        self.nodes = [*on_faces, *self._isolated]
        names = [name for name, _ in problem.dirichlet]
        self._overlaps = [
            (DirichletNodes(*problem.dirichlet[one], chunk), DirichletNodes(*problem.dirichlet[other], chunk))
            for one, other in mesh.overlapping(names)
            for chunk in space.nodes_on(mesh.common_faces(names[one], names[other]))
        ]

    @cached_property
    def _each_face_once(self) -> list[DirichletNodes]:
        """The `nodes` with each face listed once, so that a face of two boundaries does not count twice in a mean."""
        mesh = self.space.mesh
        is_taken = np.zeros(mesh.topology.face_numbers.max() + 1, dtype=bool)
        nodes = []
        for name, value in self._problem.dirichlet:
            numbers = mesh.face_numbers(mesh.boundary(name))
            faces = mesh.boundary(name)[~is_taken[numbers]]
            is_taken[numbers] = True
            nodes += [DirichletNodes(name, value, chunk) for chunk in self.space.nodes_on(faces)]
        return [*nodes, *self._isolated]

    @cached_property
    def is_fixed(self) -> Array:
        return self.space.interpolate((held.chunk, np.zeros(held.chunk.x.shape[1:])) for held in self.nodes)[0]

    def samples(self, boundary: str, time: float) -> list[Array]:
        """Return the prescribed temperatures of a boundary at the only points where they count."""
        return [dirichlet.at(time) for dirichlet in self.nodes if dirichlet.boundary == boundary]

    def values(self, time: float) -> Array:
        """Return the prescribed value of every temperature unknown, with zero for the free ones."""
        values = self.space.interpolate((held.chunk, held.at(time)) for held in self._each_face_once)[1]
        size = np.abs(values.real).max(initial=0)
        for one, other in self._overlaps:
            _require_same(one, other.at(time), repr(other.boundary), size, time)
        for held in self._isolated:
            is_at_vertices = self.space.functions_with_nodes_in(held.chunk)[: len(held.chunk.block.shape.corners)].any()
            if is_at_vertices:  # an edge among the nodes of a set may be where it meets another boundary
                _require_same(held, Field(self.space, values)(held.chunk), "another", size, time)
        return values

    def rates(self, time: float, inside: float) -> Array:
        """Return the rate of change of the values, on the side of a time that faces another time `inside` its step.

        The difference does not reach the time itself, so a switch of the values there has no effect.
        """
        inward = inside - time
        moment = np.copysign(max(_DIFFERENCE_STEP * abs(inward), _TIME_ROUNDING * abs(time)), inward)
        near = time + moment
        far = time + 2 * moment
        return np.asarray((self.values(far) - self.values(near)) / (far - near))

    def isolated(self) -> dict[str, Array]:
        """Return for each node set a mask of the unknowns that it prescribes apart from its faces."""
        sets = [name for name, _ in self._problem.dirichlet if name in self._problem.mesh.node_sets]
        masks = {name: np.zeros(self.space.size, dtype=bool) for name in sets}
        for name, _, chunk in self._isolated:
            masks[name][self.space.local(chunk)[0][:, self.space.functions_with_nodes_in(chunk)]] = True
        return masks


def _require_same(held: DirichletNodes, others: Array, rival: str, size: float, time: float) -> None:
    differ = np.flatnonzero(np.abs((held.at(time) - others).real) > _SAME_VALUE * size)
    if len(differ):
        place = position(held.chunk.x.reshape(3, -1)[:, differ[0]])
        when = f" at t = {time:g}" if time else ""
        raise InputError(f"boundaries {held.boundary!r} and {rival} fix different temperatures at {place}{when}")
