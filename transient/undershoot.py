"""A check for temperatures that the maximum principle forbids, with advice on how to avoid them."""

from collections.abc import Sequence

import numpy as np

from mixedfem.heat.equations import checks
from mixedfem.numerics import tensors
from mixedfem.runtime.errors import warn
from transient.schemes import Instant, Step

_CELL_TIME = 1 / 4
"""A backward Euler step of this many times ρc h²/k lets a front cross a cell of size h without a dip ahead of it.
For H8 in one dimension the exact limit is 1/6; mixed elements need a little more."""


class UndershootCheck:
    """Reports an undershoot or overshoot in a transient run.

    Adaptive steps are short after a shock, and show a dip that longer ones would pass over. It decays, and so is
    reported only if it is in what the run stores: at a probe, in a series of fields, or at the end.
    """

    def __init__(self, start: Instant, *, chosen_steps: bool, keeps_fields: bool) -> None:
        self._initial = start.extremes
        self._low, self._high = self._initial
        self._chosen_steps = chosen_steps
        self._keeps_fields = keeps_fields
        self._met = self._initial
        self._worst: tuple[float, Step, tuple[float, float]] | None = None
        self._warned = False
        self._loads_vary = any(applied.value.depends & {"t", "T"} for applied in start.state.system.problem.values())
        self._has_bounds = False

    def check(self, step: Step, at_probes: Sequence[float], *, is_last: bool) -> None:
        if self._warned or (self._low, self._high) == (-np.inf, np.inf):
            return
        if self._loads_vary or not self._has_bounds:
            self._has_bounds = True
            for _, instant in step.instants:
                low, high = checks.bounds(instant.state)
                self._low = min(self._low, low)
                self._high = max(self._high, high)
        extremes = step.end.extremes
        if not self._chosen_steps:
            self._warn(step, extremes, self._initial)
            return

        self._met = min(self._met[0], extremes[0]), max(self._met[1], extremes[1])
        kept = extremes if is_last or self._keeps_fields else at_probes
        excess = max((max(self._low - value, value - self._high) for value in kept), default=0.0)
        if excess > (self._worst[0] if self._worst else 0):
            self._worst = excess, step, (min(kept), max(kept))
        if is_last and self._worst:
            _, worst_step, worst_kept = self._worst
            if checks.excursion(worst_kept, (self._low, self._high), self._met):
                self._warn(worst_step, worst_step.end.extremes, self._met)

    def _warn(self, step: Step, extremes: tuple[float, float], met: tuple[float, float]) -> None:
        found = checks.excursion(extremes, (self._low, self._high), met)
        if found:
            self._warned = True
            state = step.end.state
            cells = checks.steepest_cells(state.field("T"), found)
            _, place, advice = state.system.mesh.comm.max(
                (change, place, _advice(step, cell, self._chosen_steps)) for change, place, cell in cells
            )
            warn(f"at t = {step.end.time:.4g} {found.describe(place)}. {advice}")


def _advice(step: Step, number: int, chosen_steps: bool) -> str:
    state = step.end.state
    (chunk,) = state.system.mesh.cell_values(2, np.array([number]), state.system.material_ids)
    cell = state.cell(chunk)
    direction = state.field("T").gradient(chunk).mean(axis=2, keepdims=True) + np.finfo(float).tiny ** 0.25
    direction /= tensors.length(direction)
    diffusivity = tensors.dot(direction, tensors.times(cell.k, direction)).mean() / cell.rho_c.mean()
    size = np.ptp(tensors.dot(direction, chunk.nodes))
    shortest = _CELL_TIME * size**2 / diffusivity
    other_scheme = len(step.instants) > 1
    if chosen_steps:
        advice = (
            f"A cell {size:.3g} thick cannot show what happens within about {shortest:.3g} s of a sudden change. "
            "Disregard those moments, or use thinner cells there"
        )
    elif step.length < 0.99 * shortest:
        scheme = "backward Euler with " if other_scheme else ""
        advice = (
            f"The step of {step.length:.3g} s is too short for a cell {size:.3g} thick. Use "
            f"{scheme}steps of {shortest:.3g} s or more, or cells there of "
            f"{size * np.sqrt(step.length / shortest):.3g} or less"
        )
    elif other_scheme:
        advice = f"This scheme rings after a shock. Backward Euler does not, with steps of {shortest:.3g} s or more"
    else:
        advice = "The mesh is too coarse or too skewed there"
    return advice
