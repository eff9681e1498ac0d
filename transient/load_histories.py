"""The history of every value that depends on time, so that steps can end on its changes, or be found to miss them."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mixedfem import InputError, Mesh
from mixedfem.fem.problem import AppliedValue, Problem
from mixedfem.numerics import adaptive_simpson
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import warn
from mixedfem.values.value import POSITION

TimeQuadrature = Sequence[tuple[float, float]]
"""The weights that a scheme gives a load within a step, as pairs (fraction of the step, weight)."""

_MAX_POINTS = 400
"""The most points at which a value that also varies in space is traced, which bounds the time."""


class LoadHistory:
    """One value from `start` to `end`. If it also varies in space, it is the mean magnitude over some points."""

    def __init__(self, mesh: Mesh, applied: AppliedValue, start: float, end: float, temperature: float) -> None:
        value = applied.value
        self.name = f"{applied.owner}: the {value.name}"
        self.adds_up = applied.adds_up
        self._rows = value.rows("t")
        self._table = value.table
        self._in_space = bool(value.depends & POSITION)
        points = _points(mesh, applied.where) if self._in_space else np.zeros((3, 1))

        def course(times: Array) -> Array:
            batches = np.array_split(times, 1 + times.size * points.size // 1_000_000)
            values = np.vstack([value.over_time(points, batch, temperature) for batch in batches])
            return np.asarray(np.abs(values).mean(axis=1) if values.shape[1] > 1 else values[:, 0])

        panels = 256 if value.is_function or points.shape[1] > 1 else 8192
        if self._table is not None:
            first = min(0, start)  # what is left of a load at a restart is measured against the whole of it
            edges = np.unique(np.clip([first, end, *self._table.knots.real], first, end))
        else:
            edges = adaptive_simpson.grid(start, end, panels, np.append(value.landmarks, start))
        self.curve = adaptive_simpson.Curve(course, edges, 1e-10, most_panels=len(edges) + 16 * panels)

    @cached_property
    def stops(self) -> Array:
        """The times at which a step should end: the rows of a table, and the instant before each jump."""
        panels = self.curve.panels
        sudden = panels.widths < 1e-7 * (self.curve.high - self.curve.low)
        large = np.abs(panels.values[2] - panels.values[0]) > 0.1 * np.ptp(panels.values)
        return self._rows if len(self._rows) else np.asarray(panels.starts[sudden & large])

    def just_after(self, times: Array) -> Array:
        """Return when a step that starts at each time first feels the load, which is after any jump at that time."""
        return times if self._table is None else self._table.just_after(times)

    @cached_property
    def size(self) -> float:
        """The integral ∫ |f| dt."""
        return float(np.abs(self.curve.panels.integrals).sum())

    @cached_property
    def variation(self) -> float:
        """The integral ∫ |f − its median| dt, which does not depend on the zero of the scale."""
        panels = self.curve.panels
        means = panels.integrals / panels.widths
        order = np.argsort(means)
        median = means[order[np.searchsorted(np.cumsum(panels.widths[order]), panels.widths.sum() / 2)]]
        return float(np.abs(means - median) @ panels.widths) + 1e-9 * self.size

    def errors(self, times: Array, quadrature: TimeQuadrature) -> Array:
        """Return the error of the scheme's integral of the load, for each step between some times."""
        starts = times[:-1]
        lengths = np.diff(times)
        earliest = self.just_after(starts)
        taken = sum(
            weight * lengths * self.curve(np.maximum(earliest, starts + fraction * lengths))
            for fraction, weight in quadrature
        )
        return np.asarray(taken - np.diff(self.curve.integral(times)))

    def warn_if_missed(self, times: Array, quadrature: TimeQuadrature, remedy: str) -> None:
        """Warn if the steps miss the load's integral. A load that is linear in each step may lag as a first-order
        scheme does.
        """
        errors = self.errors(times, quadrature)
        signs = np.sign(np.diff(self.curve.integral(times)))
        error = max(abs(errors.sum()), abs(errors @ signs))  # two pulses of opposite signs may both be missed
        unseen = np.abs(self.errors(times, [(0, 0.5), (1, 0.5)])).sum()
        if self.adds_up:
            has_corners = ((self.stops > times[0]) & (self.stops < times[-1])).any()
            lag = 0.05 if has_corners else 0.35
            if self._in_space:
                lag = np.inf
            missed = min(error, unseen) > 0.01 * self.size or error > lag * self.size
        else:
            brief = 0.01 * np.ptp(self.curve.panels.values) * (times[1] - times[0])
            missed = error > self.variation / 4 + brief and unseen > self.variation / 10
        if missed:
            worst = np.abs(errors).argmax()
            amount = f"by {100 * error / self.size:.2g} %" if self.adds_up else "badly"
            warn(
                f"{self.name} changes faster than steps of {times[1] - times[0]:.3g} s can follow, most of all from "
                f"t = {times[worst]:.6g} to {times[worst + 1]:.6g}. They miss its integral over time {amount}. {remedy}"
            )


def _points(mesh: Mesh, where: Array) -> Array:
    """Return the (3, n) Gauss points of some cells or faces, or a random choice of them if they are many."""
    random = np.random.default_rng(0)
    some = where[np.sort(random.permutation(len(where))[:_MAX_POINTS])]
    each = _MAX_POINTS / max(1, len(some))
    if where.ndim == 1:
        chunks = mesh.cell_values(max(2, int(np.cbrt(each))), some)
    else:
        chunks = mesh.face_values(max(2, int(np.sqrt(each))), some)
    points = np.hstack([np.empty((3, 0)), *(chunk.x.reshape(3, -1) for chunk in chunks)])
    points = mesh.comm.concatenate(points.T)  # so that all ranks choose the same steps
    return np.asarray(random.permutation(points)[:_MAX_POINTS].T) if points.size else mesh.bounds[:1].T


def loads_of(problem: Problem[Any, Any], start: float, end: float, temperature: float = 0.0) -> list[LoadHistory]:
    """Return the histories of the values that depend on time.

    One that also depends on T is taken at this temperature.
    """
    loads = []
    for applied in problem.values():
        if "t" in applied.value.depends:
            with suppress(InputError):  # the run will say so itself if it gets there, and keep the steps before
                loads.append(LoadHistory(problem.mesh, applied, start, end, temperature))
    return loads
