"""A verdict from the trend of γ over a sequence of meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedfem import InputError

STABLE_BELOW = 0.1
"""A rate of fall below this counts as level. Unstable pairs fall at a rate near 1."""
UNSTABLE_ABOVE = 0.35
"""A rate above this suggests instability. The stable HC20/32 falls at a rate of 0.29 before it levels off."""
SLOWING = 0.7
"""A rate that drops below this fraction of the one before suggests that γ is levelling off."""
SAFE_GAMMA = 0.1
"""A level γ must be above this to count as stable."""
USELESS_GAMMA = 0.01
"""A γ below this counts as unstable, whatever its trend."""


@dataclass(frozen=True)
class Verdict:
    """What the trend of γ says of an element.

    Parameters
    ----------
    outcome : {"stable", "unstable", "undecided"}
    rate : float
        The exponent p in γ ∝ hᵖ.
    """

    outcome: str
    rate: float


def verdict(sizes: Sequence[float], gammas: Sequence[float]) -> Verdict:
    """Judge an element from γ on finer and finer meshes. The rate is fitted to the three finest.

    Unstable: the last γ is below 0.01; or the rate of the last step is above 0.35, and is at least 0.7 of that of the
    step before. Stable: the fitted rate and that of the last step are below 0.1, and the last γ is above 0.1. Anything
    else is undecided, and so is any trend from fewer than three meshes. It is evidence, not proof: `limit` settles it.

    Parameters
    ----------
    sizes : sequence of float
        The number of cells across each mesh, in rising order.
    gammas : sequence of float
        The value of γ on each mesh.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> import infsup
    >>> infsup.verdict([2, 4, 8], [0.4, 0.2, 0.1]).outcome
    'unstable'
    """
    n = np.asarray(sizes, dtype=float)
    gamma = np.asarray(gammas, dtype=float)
    if n.ndim != 1 or n.shape != gamma.shape or not len(n):
        raise InputError("a verdict needs one γ for each mesh size")
    if not (np.isfinite([n, gamma]).all() and n[0] > 0 and (np.diff(n) > 0).all() and (gamma >= 0).all()):
        raise InputError("the sizes, in cells across, must be positive and rising, and each γ zero or more")
    n = n[-3:]
    gamma = gamma[-3:]
    rate = float("nan")
    of_steps = np.full(2, np.nan)
    if len(n) > 1 and gamma.all():
        rate = float(-np.polyfit(np.log(n), np.log(gamma), 1)[0])
        of_steps = -np.diff(np.log(gamma)) / np.diff(np.log(n))
    last = of_steps[-1]
    keeps_falling = len(n) == 3 and last > UNSTABLE_ABOVE and last >= SLOWING * of_steps[0]
    if gamma[-1] < USELESS_GAMMA or keeps_falling:
        return Verdict("unstable", rate)
    stable = len(n) == 3 and rate < STABLE_BELOW and last < STABLE_BELOW and gamma[-1] > SAFE_GAMMA
    return Verdict("stable" if stable else "undecided", rate)
