"""A watch for temperatures that the maximum principle forbids, with advice on how to avoid them."""

import numpy as np

from mixedfem import tensors
from mixedfem.discrete.space import Field
from mixedfem.errors import doubt, position
from mixedfem.reference.rules import node_rule
from transient.schemes import Instant, Step

_NOTICEABLE = 0.01
_CELL_TIME = 1 / 4
"""A backward Euler step of this many times ρc h²/k lets a front cross a cell of size h without a dip ahead of it.
For H8 in one dimension the exact limit is 1/6; mixed elements need a little more."""


class Watch:
    def __init__(self, start: Instant) -> None:
        self._initial = self._low, self._high = start.system.space.extremes(start.T)
        self._warned = False

    def check(self, step: Step) -> None:
        if self._warned or (self._low, self._high) == (-np.inf, np.inf):
            return
        for _, instant in step.instants:
            low, high = instant.system.supply.bounds(instant.T, instant.time)
            self._low, self._high = min(self._low, low), max(self._high, high)
        coldest, hottest = step.end.system.space.extremes(step.end.T)
        limits = [limit for limit in (self._low, self._high) if np.isfinite(limit)]
        size = np.ptp(limits if len(limits) == 2 else [*self._initial, *limits, coldest, hottest])
        excess, sign = max((self._low - coldest, -1), (hottest - self._high, 1))
        if size > 1e-9 * max(-coldest, hottest) and excess > _NOTICEABLE * size:
            self._warned = True
            place, advice = _diagnosis(step, sign)
            doubt(
                f"at t = {step.end.time:.4g} the temperature {'overshoots' if sign > 0 else 'undershoots'} to "
                f"{hottest if sign > 0 else coldest:.4g} near {place}, which is {100 * excess / size:.2g} % of its "
                f"range beyond what the loads allow. {advice}"
            )


def _diagnosis(step: Step, sign: int) -> tuple[str, str]:
    """From the steepest of the cells at the worst node: its size, and its diffusivity, along the gradient."""
    system, T = step.end.system, step.end.T
    mesh, field = system.problem.mesh, Field(system.space, T)
    worst = sign * system.space.extremes(T)[sign > 0]
    found = []
    for s in mesh.cell_samples(lambda b: node_rule(system.space.basis(b)), mesh.region("all"), system.problem.parts):
        values = sign * field(s)
        for cell in np.flatnonzero(values.max(axis=1) >= worst - 1e-9 * np.ptp(values)):
            found.append((np.ptp(values[cell]), s.cells[cell], s.x[:, cell, values[cell].argmax()]))
    steepest = sorted(found, key=lambda candidate: candidate[0])[-1:]
    own = [(slope, position(point), _advice(step, cell)) for slope, cell, point in steepest]
    return max(entry for entries in system.team.gather(own) for entry in entries)[1:]


def _advice(step: Step, cell: int) -> str:
    system, T, time = step.end.system, step.end.T, step.end.time
    mesh, field = system.problem.mesh, Field(system.space, T)
    (s,) = mesh.cell_samples(2, np.array([cell]), system.problem.parts)
    direction = field.gradient(s).mean(axis=2, keepdims=True) + np.finfo(float).tiny ** 0.25
    direction /= tensors.length(direction)
    k = tensors.dot(direction, tensors.times(system.conductivity(T, time)(s), direction)).mean()
    diffusivity = k / system.supply.volumetric_capacity(T, time)(s).mean()
    size = np.ptp(tensors.dot(direction, s.nodes))
    shortest = _CELL_TIME * size**2 / diffusivity
    other_scheme = len(step.instants) > 1
    if step.length < 0.99 * shortest:
        advice = (
            f"The step of {step.length:.3g} s is too short for a cell {size:.3g} thick. Use "
            f"{'backward Euler with ' * other_scheme}steps of {shortest:.3g} s or more, or cells there of "
            f"{size * np.sqrt(step.length / shortest):.3g} or less"
        )
    elif other_scheme:
        advice = f"This scheme rings after a shock. Backward Euler does not, with steps of {shortest:.3g} s or more"
    else:
        advice = "The mesh is too coarse or too skewed there"
    return advice
