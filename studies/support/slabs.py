"""Series solutions for slabs, from which the transient benchmarks are put together."""

import numpy as np
from scipy.optimize import brentq

from mixedfem.numerics.tensors import Array


def wave_numbers(left: float, right: float, count: int = 60) -> Array:
    """Return λ of the modes cos(λx − atan(left / λ)) of a unit slab with these Biot numbers at its two ends."""

    def mismatch(wave: float, n: int) -> float:
        return float(wave - np.arctan2(left, wave) - np.arctan2(right, wave) - n * np.pi)

    return np.array([brentq(mismatch, n * np.pi + 1e-9, (n + 1) * np.pi + 1e-9, (n,), 1e-15) for n in range(count)])


def decay(start: np.polynomial.Polynomial, left: float, right: float, x: float, fourier: float) -> float:
    """Return what remains at x, at a Fourier number, of the profile `start` in a unit slab that is cooled towards 0."""
    waves = wave_numbers(left, right)[:, None]
    roots, weights = np.polynomial.legendre.leggauss(200)
    points = (roots + 1) / 2
    phases = np.arctan2(left, waves)
    modes = np.cos(waves * points - phases)
    amplitudes = (modes * start(points)) @ weights / (modes**2 @ weights)
    return float(amplitudes @ (np.cos(waves * x - phases) * np.exp(-(waves**2) * fourier))[:, 0])


def cooling(biot: float, x: float, fourier: float) -> float:
    """Return `decay` for a uniform start of 1, with x measured from the middle plane in half-thicknesses."""
    return decay(np.polynomial.Polynomial([1]), 0, biot, x, fourier)
