"""The mixed equations, for flux q, multipliers λ of enforced flux, and free temperatures T:

    − [ A  Gᵀ  Bᵀ + N ] [ q ]
      [ G  0   0      ] [ λ ]  =  rhs
      [ B  0   −E     ] [ T ]

E holds convection and storage, and N comes from a conductivity that depends on T. The sign makes the Schur
complement positive, as the primal matrix C + E is; for a stable pair the two are within a factor γ² of each other.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array

from mixedfem.discrete.cellwise import Coupling, Resistance
from mixedfem.discrete.enforced import EnforcedFlux
from mixedfem.solvers import krylov
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.equations import Definite, Equations
from mixedfem.tensors import Array


class Saddle(Equations):
    def __init__(
        self,
        resistance: Resistance,
        coupling: Coupling,
        enforced: EnforcedFlux,
        free: Array,
        primal: Definite,
        exchange: csr_array,
        drift: csr_array | None = None,
    ) -> None:
        self.resistance, self.coupling, self.enforced = resistance, coupling, enforced
        self.free, self.primal, self.exchange, self.drift = free, primal, exchange, drift
        self.mesh = primal.mesh
        self.anchors = np.concatenate([np.repeat(resistance.flux.anchors, 3), enforced.anchors, primal.anchors])
        self._n_flux, self._n_others = enforced.matrix.shape[1], sum(enforced.matrix.shape)

    @cached_property
    def scale(self) -> Array:
        flux = self.resistance.approximate_inverse.diagonal**-0.5
        return np.concatenate([flux, (self.enforced.matrix.power(2) @ flux**2) ** -0.5, self.primal.scale])

    def formed(self) -> csr_array:
        g, b = self.enforced.matrix, self.coupling.formed[self.free]
        drive = b.T if self.drift is None else b.T + self.drift[:, self.free]
        return -block_array(
            [[self.resistance.formed, g.T, drive], [g, None, None], [b, None, -self.exchange]], format="csr"
        )

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        """GMRES with a block triangular preconditioner, which shares its product Bᵀ T with the operator."""

        def apply(vector: Array) -> Array:
            temperature = vector[self._n_others :]
            return self._product(vector[: self._n_others], temperature, self._drive(temperature))

        cycle = krylov.gmres(
            lambda vector: self._product(*self._precondition(vector)),
            lambda vector: np.concatenate(self._precondition(vector)[:2]),
            self.scale,
        )
        solution, iterations = krylov.restarted(cycle, apply, rhs, self.scale, tolerance)
        return -solution, iterations

    def _drive(self, temperature: Array) -> Array:
        if not len(temperature):
            return np.zeros(self._n_flux)
        everywhere = np.zeros(self.coupling.temperature.size)
        everywhere[self.free] = temperature
        drive = self.coupling.drive(everywhere)
        return drive if self.drift is None else drive + self.drift @ everywhere

    def _product(self, others: Array, temperature: Array, drive: Array) -> Array:
        law = self._law(others)
        law[: self._n_flux] += drive
        if not len(temperature):
            return law
        return np.concatenate(
            [law, self.coupling.heat(others[: self._n_flux])[self.free] - self.exchange @ temperature]
        )

    def _precondition(self, vector: Array) -> tuple[Array, Array, Array]:
        temperature = -self.primal.precondition(vector[self._n_others :])
        drive, law = self._drive(temperature), vector[: self._n_others].copy()
        law[: self._n_flux] -= drive
        return self._law_inverse(law), temperature, drive

    def _law(self, others: Array) -> Array:
        """The upper left block: Fourier's law, with the enforced flux."""
        flux, multipliers, g = others[: self._n_flux], others[self._n_flux :], self.enforced.matrix
        product = self.resistance @ flux
        return np.concatenate([product + g.T @ multipliers, g @ flux]) if len(multipliers) else product

    @cached_property
    def _law_inverse(self) -> krylov.Operator:
        inverse, g = self.resistance.approximate_inverse, self.enforced.matrix

        def rough(rhs: Array) -> Array:
            flux = inverse @ rhs[: self._n_flux]
            if not g.shape[0]:
                return flux
            multipliers = self._boundary.solve(g @ flux - rhs[self._n_flux :])
            return np.concatenate([flux - inverse @ (g.T @ multipliers), multipliers])

        if inverse.is_close:
            return rough
        largest = krylov.largest_eigenvalue(lambda q: inverse @ (self.resistance @ q), self._n_flux)
        return krylov.chebyshev(self._law, rough, max(2, 1.2 * largest))

    @cached_property
    def _boundary(self) -> Factorisation:
        """The multipliers' own Schur complement lives on a surface, so it is cheap to factorise."""
        g, inverse = self.enforced.matrix, self.resistance.approximate_inverse
        schur = csr_array(g @ inverse.formed_on(np.bincount(g.indices // 3, minlength=inverse.size) > 0) @ g.T)
        return Factorisation(schur, schur.diagonal() ** -0.5, self.enforced.anchors)
