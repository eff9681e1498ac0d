"""The search for the Bloch wave with the least γ on a periodic mesh."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.optimize import minimize

from infsup.lattice import Lattice
from mixedfem.numerics.tensors import Array

LONG = 1e-6
"""The size of a θ that stands for the limit θ → 0."""
ZERO = 2e-5
"""A γ below this is taken to tend to zero, since a wave of the size `LONG` cannot give less."""
_STARTS = 3
"""The number of grid points from which the local search starts, among short and among long waves."""
_SMALL = 30
"""With at most this many flux unknowns per unit, the narrow valleys of a sheared lattice get a finer search."""
_VALLEY_ANGLES = 16
_VALLEY_SIZES = np.geomspace(4, 4e-3, 13)
"""The directions and sizes of θ at which the floor of a valley is sampled."""
_MAX_ROUNDS = 80
"""The most rounds of the pattern search, which bounds its time."""
_POLISH = {"xatol": 1e-5, "fatol": 1e-7, "maxfev": 400}
"""The options of the last, Nelder–Mead search, which gives γ to about six digits."""


def one_of_each_pair(steps: range) -> Array:
    """Return the nonzero triples of `steps`, with one of each two opposites, and the simplest first."""
    points = [point for point in product(steps, repeat=3) if point > (0, 0, 0)]
    return np.array(sorted(points, key=lambda point: (np.abs(point).sum(), np.negative(point).tolist())), dtype=float)


CORNERS = np.pi * one_of_each_pair(range(2))
PLAIN = np.vstack([CORNERS, LONG * one_of_each_pair(range(-1, 2))])
"""The waves that symmetry singles out."""


def worst_wave(lattice: Lattice, edges: Array, seeds: Array = PLAIN) -> tuple[float, Array]:
    """Return the least γ and its wave θ. Among equally bad waves, the earliest of the `seeds` is preferred.

    A grid of short waves and of the directions of long ones is followed by a pattern search from its worst points. On a
    stretched lattice both are made twice: evenly in θ, and evenly in space.
    """
    gammas = lattice.gammas(seeds)
    if gammas.min() < ZERO:
        return 0.0, seeds[np.argmax(gammas < ZERO)]
    is_cubic = np.allclose(edges @ edges.T, np.eye(3))
    metrics = [np.eye(3)] if is_cubic else [np.eye(3), edges.T / np.linalg.norm(edges, 2)]
    n_starts, steps = (_STARTS, 3) if is_cubic or lattice.dual.folding.size > _SMALL else (4 * _STARTS, 6)
    grid = np.pi / steps * one_of_each_pair(range(1 - steps, 1 + steps))
    directions = one_of_each_pair(range(-2, 3))
    rest = np.vstack([allowed(candidates @ metric) for candidates in (grid, LONG * directions) for metric in metrics])
    if not is_cubic:
        rest = np.vstack([rest, _in_valleys(edges)])
    waves = np.vstack([seeds, rest])
    gammas = np.append(gammas, lattice.gammas(rest))

    is_long = np.linalg.norm(waves, axis=1) < 10 * LONG
    different = np.unique(np.round(gammas, 8) + is_long, return_index=True)[1]
    starts = [*different[~is_long[different]][:n_starts], *different[is_long[different]][:_STARTS]]
    found, at = _descended(lattice, waves[starts], gammas[starts], metrics)
    if not is_cubic and np.linalg.norm(best := at[found.argmin()]) > 10 * LONG:  # along the floor of a valley
        polished = minimize(
            lambda wave: lattice.gammas(allowed(wave[None]))[0], best, method="Nelder-Mead", options=_POLISH
        )
        at = np.vstack([at, allowed(polished.x)])
        found = np.append(found, polished.fun)
    waves = np.vstack([waves, at])
    gammas = np.append(gammas, found)
    worst = np.argmax(gammas < gammas.min() + 1e-7)
    return (float(gammas[worst]) if gammas[worst] >= ZERO else 0.0), waves[worst]


def _in_valleys(edges: Array) -> Array:
    """Return waves of many lengths that do not vary along the shortest extent of the unit.

    Their energy is small, so γ can fall in a valley round them that is as narrow as the unit is flat.
    """
    across = np.linalg.svd(edges)[0][:, :2].T
    angles = np.pi * np.arange(_VALLEY_ANGLES) / _VALLEY_ANGLES
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    return allowed(np.reshape(_VALLEY_SIZES[:, None, None] * directions, (-1, 3)))


def allowed(waves: Array, longest: float = LONG) -> Array:
    """Return the waves wrapped into the range from −π to π, and with a size of at least `longest`."""
    waves = np.pi - (np.pi - waves) % (2 * np.pi)
    return np.asarray(waves * np.maximum(1, longest / np.linalg.norm(waves, axis=-1, keepdims=True)))


def _descended(lattice: Lattice, waves: Array, gammas: Array, metrics: list[Array]) -> tuple[Array, Array]:
    """Run a pattern search from each wave. Steps are proportional to θ, so long and short waves turn alike."""
    random = np.random.default_rng(0)
    steps = np.full(len(waves), 0.2)
    for _ in range(_MAX_ROUNDS):
        active = np.flatnonzero(steps > np.minimum(1e-3, gammas * 1e-2))
        if not len(active) or gammas.min() < ZERO:
            break
        frames = np.vstack([np.linalg.qr(random.standard_normal((3, 3)))[0] @ metric for metric in metrics])
        reach = steps[active] * np.linalg.norm(waves[active], axis=1)
        trials = allowed(waves[active, None] + reach[:, None, None] * np.vstack([frames, -frames]))
        found = lattice.gammas(trials.reshape(-1, 3)).reshape(len(active), -1)
        is_better = found.min(axis=1) < gammas[active] - 1e-9
        moved = active[is_better]
        waves[moved] = trials[is_better, found[is_better].argmin(axis=1)]
        gammas[moved] = found[is_better].min(axis=1)
        steps[active] = np.minimum(0.3, steps[active] * np.where(is_better, 1.3, 0.5))
    return gammas, waves
