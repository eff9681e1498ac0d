"""Fixed temperatures: which unknowns they hold, and at what values."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mixedfem.discrete.space import Field, Space
from mixedfem.errors import InputError, doubt, located, position
from mixedfem.meshes.geometry import Sample
from mixedfem.physics.problem import Problem
from mixedfem.tensors import Array
from mixedfem.values import POSITION, Value

_BETWEEN_NODES = 0.25
"""A fixed temperature may leave the range of its values at the nodes by this fraction of its own, and no more."""


class FixedTemperatures:
    """Where two boundaries meet at an edge with different values, the nodes there take the mean."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem = problem
        self._space = space
        mesh = problem.mesh
        self._on_faces = [
            (name, value, sample) for name, value in problem.fixed for sample in space.nodes_on(mesh.boundary(name))
        ]
        self._on_strays = [(name, value, sample) for name, value in problem.fixed for sample in space.stray_nodes(name)]
        self._overlaps = []
        for one, other in combinations(problem.fixed, 2):
            common = mesh.common_faces(one[0], other[0])
            self._overlaps += [(one, other, sample) for sample in space.nodes_on(common)]

    def __call__(self, time: float) -> tuple[Array, Array]:
        """Which unknowns are fixed, and a vector with their values."""
        is_fixed, values = self._space.interpolate((s, given) for _, s, given in self._pieces(time))
        size = np.abs(values.real).max(initial=0)
        for (name, value), (other_name, other), sample in self._overlaps:
            _require_same(value(sample.x, time), other(sample.x, time), size, sample, time, name, repr(other_name))
        for name, value, sample in self._on_strays:
            if self._space.sampled(sample)[: len(sample.block.shape.corners)].any():  # edges may be between boundaries
                held = Field(self._space, values)(sample)
                _require_same(value(sample.x, time), held, size, sample, time, name, "another")
        return is_fixed, values

    def _pieces(self, time: float) -> Iterator[tuple[str, Sample, Array]]:
        for name, value, sample in (*self._on_faces, *self._on_strays):
            with located(f"boundary {name!r}"):
                yield name, sample, value(sample.x, time)

    def levels(self, time: float) -> list[Array]:
        """The values at the nodes."""
        return [values for _, _, values in self._pieces(time)]

    def strays(self) -> dict[str, Array]:
        """For each set of nodes, a mask of the unknowns that it holds apart from its faces."""
        masks = {name: np.zeros(self._space.size, dtype=bool) for name in self._problem.mesh.whole.node_sets}
        masks = {name: masks[name] for name, _ in self._problem.fixed if name in masks}
        for name, _, sample in self._on_strays:
            masks[name][self._space.local(sample)[0][:, self._space.sampled(sample)]] = True
        return masks

    def warn_if_between_nodes(self, T: Array, time: float) -> None:
        for name, value in self._problem.fixed:
            if value.depends & POSITION:
                at_nodes = [value(sample.x, time) for own, _, sample in self._on_faces if own == name]
                self._warn_of(name, value, at_nodes, T, time)

    def _warn_of(self, name: str, value: Value, at_nodes: list[Array], T: Array, time: float) -> None:
        mesh = self._problem.mesh
        n = int(np.clip(np.sqrt(100_000 / max(1, len(mesh.whole.boundary(name)))), 3, 30))
        with located(f"boundary {name!r}"):
            between = [value(sample.x, time) for sample in mesh.face_samples(n, mesh.boundary(name))]
        warn_if_between_nodes(Field(self._space, T), at_nodes, between, f"boundary {name!r}: the temperature")


def warn_if_between_nodes(T: Field, at_nodes: list[Array], between: list[Array], what: str) -> None:
    """Tell of a peak or a dip in a value that is known to the solver at the nodes alone."""
    team = T.space.mesh.team
    coldest, hottest = T.space.extremes(T.coefficients.real)
    low, high = team.extremes(np.concatenate([[], *(values.real.ravel() for values in at_nodes)]))
    least, most = team.extremes(np.concatenate([[], *(values.real.ravel() for values in between)]))
    missed, reached = max((low - least, least), (most - high, most))
    span = max(high, most) - min(low, least)
    if missed > _BETWEEN_NODES * span and missed > 0.01 * (hottest - coldest) + 1e-9 * max(-coldest, hottest):
        doubt(
            f"{what} reaches {reached:.4g} between the nodes, but at them it is only from {low:.4g} to {high:.4g}, "
            "and the nodes are all that count. Refine the mesh there"
        )


def _require_same(one: Array, other: Array, size: float, sample: Sample, time: float, name: str, rival: str) -> None:
    differ = np.flatnonzero(np.abs((one - other).real) > 1e-9 * size)
    if len(differ):
        raise InputError(
            f"boundaries {name!r} and {rival} fix different temperatures at "
            f"{position(sample.x.reshape(3, -1)[:, differ[0]])}" + (f" at t = {time:g}" if time else "")
        )
