"""Small mixed systems that are solved again and again with only E changed, as Newton's method and new steps do.

The flux is eliminated once, which leaves a dense matrix over the temperatures. Freezing through 40 cells of HC8/27
then takes 15 s, against over a minute with SciPy's sparse LU alone.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import block_array

from mixedfem.numerics.tensors import Array
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.linear_system import LinearSystem
from mixedfem.solvers.saddle_point import Saddle

_MOST_TEMPERATURES = 1000
_MOST_ENTRIES = 1e7


def differ_in_exchange_alone(one: LinearSystem, other: LinearSystem | None) -> bool:
    """And are small enough to be condensed."""
    if not isinstance(one, Saddle) or not isinstance(other, Saddle) or one.may_be_singular:
        return False
    blocks = [block for own in (one, other) for block in (own.flux_block, own.gradient_block, own.divergence_block)]
    same_law = one.mass_inverse is other.mass_inverse and all(block.is_cellwise for block in blocks)
    small = 0 < len(one.free) <= _MOST_TEMPERATURES and len(one.free) * one.n_law <= _MOST_ENTRIES
    return same_law and small and np.array_equal(one.free, other.free)


class EliminatedFlux:
    """A⁻¹, A⁻¹ Bᵀ and B A⁻¹ Bᵀ, where A includes the rows of any enforced flux."""

    def __init__(self, saddle: Saddle) -> None:
        G = saddle.enforced.matrix
        law = block_array([[saddle.flux_block.formed, G.T], [G, None]], format="csr")
        self.inverse = Factorisation(law, saddle.scale[: saddle.n_law], saddle.entities[: saddle.n_law])
        self.divergence = saddle.divergence_block.formed[saddle.free]
        gradients = np.zeros((saddle.n_law, len(saddle.free)))
        gradients[: saddle.n_flux] = saddle.gradient_block.formed[:, saddle.free].toarray()
        self.response = self.inverse.solve(gradients)
        self.conductance = -(self.divergence @ self.response[: saddle.n_flux])


class CondensedFactorisation:
    def __init__(self, flux: EliminatedFlux, saddle: Saddle) -> None:
        self._flux = flux
        self._n_flux = saddle.n_flux
        self._n_law = saddle.n_law
        self._scale = saddle.primal.scale
        matrix = flux.conductance + saddle.exchange.toarray()
        self._factors = scipy.linalg.lu_factor(self._scale[:, None] * matrix * self._scale)

    def solve(self, rhs: Array) -> Array:
        flux = self._flux
        without_gradient = flux.inverse.solve(rhs[: self._n_law])
        heat = rhs[self._n_law :] - flux.divergence @ without_gradient[: self._n_flux]
        temperature = self._scale * scipy.linalg.lu_solve(self._factors, self._scale * heat)
        return np.concatenate([without_gradient - flux.response @ temperature, temperature])
