"""A verdict from the trend of γ over a sequence of meshes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedfem import InputError

STABLE_BELOW = 0.1
UNSTABLE_ABOVE = 0.2
SAFE_GAMMA = 0.1
USELESS_GAMMA = 0.01


@dataclass(frozen=True)
class Verdict:
    """What the trend of γ says of an element.

    Parameters
    ----------
    outcome : {"stable", "unstable", "undecided"}
    rate : float
        p in γ ∝ hᵖ.
    """

    outcome: str
    rate: float


def verdict(sizes: Sequence[float], gammas: Sequence[float]) -> Verdict:
    """Judge an element from γ on finer and finer meshes. The rate is fitted to the three finest.

    Unstable: the rate is above 0.2, or the last γ is below 0.01. Stable: the rate, and that of the last step alone,
    are below 0.1, and the last γ is above 0.1. Anything else is undecided, and so is any trend from fewer than
    three meshes. It is evidence, not proof.

    Parameters
    ----------
    sizes : sequence of float
        How many cells across each mesh is, rising.
    gammas : sequence of float
        γ on each.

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
    last = float("nan")
    if len(n) > 1 and gamma.all():
        rate, last = (float(-np.polyfit(np.log(n[first:]), np.log(gamma[first:]), 1)[0]) for first in (0, -2))
    if gamma[-1] < USELESS_GAMMA or (len(n) == 3 and rate > UNSTABLE_ABOVE):
        return Verdict("unstable", rate)
    stable = len(n) == 3 and rate < STABLE_BELOW and last < STABLE_BELOW and gamma[-1] > SAFE_GAMMA
    return Verdict("stable" if stable else "undecided", rate)
