"""Checks of a solution: the maximum principle, values that the mesh cannot resolve, and the heat balance."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mixedfem.fem import term_checks
from mixedfem.fem.forms import ONE
from mixedfem.fem.load_term import LoadTerm
from mixedfem.fem.space import Field
from mixedfem.heat.equations import null_space
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.terms.loads import ConvectionTerm, RadiationTerm
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import located, position, warn
from mixedfem.values.value import POSITION

_NOTICEABLE = 0.01
"""An overshoot is reported from this fraction of the range of the temperature."""
_BETWEEN_NODES = 0.25
"""A temperature may leave the range of its values at the nodes by this fraction of its own, and no more."""


def bounds(state: HeatState) -> tuple[float, float]:
    """Return the lowest and the highest temperature that the maximum principle allows.

    A bound is infinite if heat is put in or taken out at a given rate, and both are if the problem has a user's terms.
    """
    system = state.system
    if system.problem.terms:
        return -np.inf, np.inf
    levels = [np.empty(0), *(dirichlet.at(state.time) for dirichlet in system.constraints.nodes)]
    for term in system.loads:
        for cell in term.cells(state):
            if isinstance(term, ConvectionTerm | RadiationTerm):
                levels.append(cell.ambient)
            else:
                losses = term.residual(ONE, cell)
                levels.append(np.copysign(np.inf, -losses[losses != 0]))
    return system.mesh.comm.min_max(np.concatenate(levels, axis=None))


@dataclass(frozen=True)
class Excursion:
    """A temperature that is out of bounds, above them if `sign` is 1 and below if it is −1."""

    temperature: float
    sign: int
    fraction: float
    """The excess, as a fraction of the range of the temperature."""

    def describe(self, place: str) -> str:
        return (
            f"the temperature {'overshoots' if self.sign > 0 else 'undershoots'} to {self.temperature:.7g} near "
            f"{place}, which is {100 * self.fraction:.2g} % of its range beyond what the loads allow"
        )


def excursion(found: tuple[float, float], allowed: tuple[float, float], met: Iterable[float] = ()) -> Excursion | None:
    """Compare the extreme temperatures with those that are allowed.

    The excess is measured against the allowed range. If that is infinite, the range of the temperatures `met` so far is
    used.
    """
    coldest, hottest = found
    limits = [limit for limit in allowed if np.isfinite(limit)]
    size = np.ptp(limits if len(limits) == 2 else [*met, *limits, coldest, hottest])
    excess, sign = max((allowed[0] - coldest, -1), (hottest - allowed[1], 1))
    if size > 1e-9 * max(-coldest, hottest) and excess > _NOTICEABLE * size:
        return Excursion(hottest if sign > 0 else coldest, sign, excess / size)
    return None


def steepest_cells(T: Field, found: Excursion) -> list[tuple[float, str, int]]:
    """Return (change of T, node, cell) for the steepest cell at the worst node. Other ranks get an empty list."""
    candidates = []
    for chunk in T.space.samples_in(T.space.mesh.region("all")):
        values = found.sign * T(chunk)
        at_worst = values.max(axis=1) >= found.sign * found.temperature - 1e-9 * np.ptp(values)
        for cell in np.flatnonzero(at_worst):
            place = position(chunk.x[:, cell, values[cell].argmax()])
            candidates.append((float(np.ptp(values[cell])), place, int(chunk.cells[cell])))
    return sorted(candidates)[-1:]


def check_own_terms(state: HeatState) -> None:
    for term in state.system.problem.terms:
        term_checks.check(term, state)


def warn_if_out_of_bounds(steady: HeatState) -> None:
    found = excursion(steady.system.space.extremes(steady.T), bounds(steady))
    if found:
        _, place, _ = steady.system.mesh.comm.max(steepest_cells(steady.field("T"), found))
        warn(
            f"{found.describe(place)}. The cells there are too coarse for the change of temperature across them: "
            "refine the mesh towards that point"
        )


def warn_of_what_the_mesh_misses(state: HeatState, *, storing: bool = False) -> None:
    """Warn of jumps within a material, and of peaks of a prescribed temperature between the nodes."""
    system = state.system
    mesh = system.mesh
    for name, value in system.problem.dirichlet:
        if value.depends & POSITION:
            at_nodes = system.constraints.samples(name, state.time)
            n_faces = max(1, len(system.problem.mesh.boundary(name)))
            chunks = mesh.face_values(int(np.clip(np.sqrt(100_000 / n_faces), 3, 30)), mesh.boundary(name))
            with located(f"boundary {name!r}"):
                between = [value(chunk.x, state.time) for chunk in chunks]
            warn_if_between_nodes(state.field("T"), at_nodes, between, f"boundary {name!r}: the temperature")
    middle = sum(system.space.extremes(state.T)) / 2
    system.problem.warn_of_jumps(system.flux_patches, middle, state.time, storing=storing)


def warn_if_between_nodes(T: Field, at_nodes: list[Array], between: list[Array], what: str) -> None:
    """Warn of a peak or a dip between the nodes, in a value that the solver knows only at the nodes."""
    mesh = T.space.mesh
    low, high = mesh.comm.min_max(np.concatenate([[], *at_nodes], axis=None).real)
    least, most = mesh.comm.min_max(np.concatenate([[], *between], axis=None).real)
    coldest, hottest = T.space.extremes(T.coefficients.real)
    missed, reached = max((low - least, least), (most - high, most))
    span = max(high, most) - min(low, least)
    negligible = _NOTICEABLE * (hottest - coldest) + 1e-9 * max(-coldest, hottest)
    if missed > max(_BETWEEN_NODES * span, negligible):
        warn(
            f"{what} reaches {reached:.4g} between the nodes, but at them it is only from {low:.4g} to {high:.4g}, "
            "and the nodes are all that count. Refine the mesh there"
        )


def warn_if_out_of_balance(state: HeatState, tolerance: float) -> None:
    """Warn if rounding spoils the heat balance, as it does under an extreme film coefficient or conductivity."""
    system = state.system
    given = [term for term in system.loads if isinstance(term, LoadTerm) and term.is_constant]
    low, high = system.space.extremes(state.T.real)
    has_a_gradient = high - low > 1e-6 * max(-low, high) and null_space.n_pieces(system) == 1
    if not (has_a_gradient or system.mesh.comm.any(system.residual(state, given).any())):
        return  # there may be no flow but rounding's own
    imbalance, flows = system.imbalance(state, 1.0)
    # What single nodes are out by may cancel in the sum. An iteration leaves far more of it than of the sum.
    at_nodes = system.space.norm(
        system.space.scatter_reverse(system.space.one * state.losses) * ~system.constraints.is_fixed
    )
    if imbalance > max(2e-5, 100 * tolerance) * flows or at_nodes > max(2e-3, 1e7 * tolerance) * flows:
        warn(
            f"rounding leaves the body out of balance by {max(imbalance, at_nodes):.2g} W, and its results are no "
            "more exact than that. Look for an extreme film coefficient or conductivity"
        )
