"""Small mixed equations that are solved again and again with only E changed, as Newton's method and new steps do.

The flux is eliminated once, which leaves a dense matrix over the temperatures. On 40 cells of HC8/27, factorising
that takes 0.3 ms where the whole sparse matrix takes 25.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import block_array, csr_array, hstack

from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.equations import Equations
from mixedfem.solvers.saddle import Saddle
from mixedfem.tensors import Array

_MOST_TEMPERATURES = 1000
_MOST_ENTRIES = 1e7


def differ_in_exchange_alone(one: Equations, other: Equations | None) -> bool:
    """And are small enough to be condensed."""
    if not isinstance(one, Saddle) or not isinstance(other, Saddle) or one.may_be_singular:
        return False
    same_law = one.resistance is other.resistance and one.drift is None and other.drift is None
    small = 0 < len(one.free) <= _MOST_TEMPERATURES and len(one.free) * one.law_layout.size <= _MOST_ENTRIES
    return same_law and small and np.array_equal(one.free, other.free)


class EliminatedFlux:
    """A⁻¹, A⁻¹ Bᵀ and B A⁻¹ Bᵀ, where A includes the rows of any enforced flux."""

    def __init__(self, saddle: Saddle) -> None:
        n, enforced = saddle.law_layout.size, saddle.enforced.matrix
        law = block_array([[saddle.resistance.formed, enforced.T], [enforced, None]], format="csr")
        no_heat_from_multipliers = csr_array((len(saddle.free), enforced.shape[0]))
        self.coupling = hstack([saddle.coupling.formed[saddle.free], no_heat_from_multipliers], format="csr")
        self.inverse = Factorisation(law, saddle.scale[:n], saddle.anchors[:n])
        self.response = self.inverse.solve(self.coupling.T.toarray())
        self.conductance = self.coupling @ self.response


class CondensedFactorisation:
    def __init__(self, flux: EliminatedFlux, saddle: Saddle) -> None:
        self._flux = flux
        self._scale = saddle.primal.scale
        matrix = flux.conductance + saddle.exchange.toarray()
        self._factors = scipy.linalg.lu_factor(self._scale[:, None] * matrix * self._scale)

    def solve(self, rhs: Array) -> Array:
        flux = self._flux
        n = len(flux.response)
        undriven = -flux.inverse.solve(rhs[:n])
        heat = rhs[n:] + flux.coupling @ undriven
        temperature = self._scale * scipy.linalg.lu_solve(self._factors, self._scale * heat)
        return np.concatenate([undriven - flux.response @ temperature, temperature])
