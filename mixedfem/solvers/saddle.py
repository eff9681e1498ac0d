"""The mixed equations, for flux q, multipliers λ of enforced flux, and free temperatures T:

    − [ A  Gᵀ  Bᵀ + N ] [ q ]
      [ G  0   0      ] [ λ ]  =  rhs
      [ B  0   −E     ] [ T ]

E holds convection and storage, and N comes from a conductivity that depends on T. The sign makes the Schur
complement positive, as the primal matrix C + E is; for a stable pair the two are within a factor γ² of each other.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array

from mixedfem.discrete.cellwise import Coupling, Resistance
from mixedfem.discrete.enforced import EnforcedFlux
from mixedfem.machine import cleared, in_place
from mixedfem.parallel.layout import Layout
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
        self._n_flux, self._n_others = enforced.matrix.shape[1], sum(enforced.matrix.shape)

    @property
    def anchors(self) -> Array:
        return np.concatenate([np.repeat(self.resistance.flux.anchors, 3), self.enforced.anchors, self.primal.anchors])

    @cached_property
    def law_layout(self) -> Layout:
        """Of q and λ."""
        multipliers = Layout(self.mesh.team, self.enforced.matrix.shape[0])
        return Layout.joined([self.resistance.flux.layout.repeated(3), multipliers])

    @cached_property
    def layout(self) -> Layout:
        return Layout.joined([self.law_layout, self.primal.layout])

    @cached_property
    def scale(self) -> Array:
        flux = self.resistance.approximate_inverse.diagonal**-0.5
        return np.concatenate([flux, (self.enforced.matrix.power(2) @ flux**2) ** -0.5, self.primal.scale])

    @property
    def effort(self) -> float:
        return 1 if self.resistance.approximate_inverse.is_close else 2.5

    def formed(self) -> csr_array:
        g, b = self.enforced.matrix, self.coupling.formed[self.free]
        drive = b.T if self.drift is None else b.T + self.drift[:, self.free]
        return -block_array(
            [[self.resistance.formed, g.T, drive], [g, None, None], [b, None, -self.exchange]], format="csr"
        )

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        """GMRES with a block triangular preconditioner, which shares its product Bᵀ T with the operator."""
        n, guess = self._n_others, np.empty(len(rhs))

        def precondition(vector: Array, drive: Array) -> Array:
            guess[n:] = -self.primal.precondition(vector[n:])
            in_place(np.subtract, vector[:n], self.drive(guess[n:], drive)[:n])
            self._law_inverse(vector[:n], guess[:n])
            return guess

        cycle = krylov.gmres(
            lambda vector, out: self._completed(precondition(vector, out), out),
            precondition,
            self.scale,
        )
        solution, iterations = krylov.restarted(cycle, self.times, rhs, self.scale, tolerance)
        return np.negative(solution, out=solution), iterations

    def times(self, vector: Array) -> Array:
        """By the matrix in the brackets."""
        return self._completed(vector, self.drive(vector[self._n_others :], np.empty_like(vector)))

    def drive(self, temperature: Array, out: Array) -> Array:
        """Begins a product with the part (Bᵀ + N) T."""
        cleared(out)
        if len(temperature):
            everywhere = np.zeros(self.coupling.temperature.size)
            everywhere[self.free] = temperature
            self.coupling.drive(everywhere, out[: self._n_flux])
            if self.drift is not None:
                out[: self._n_flux] += self.drift @ everywhere
        return out

    def _completed(self, vector: Array, out: Array) -> Array:
        n = self._n_others
        self.law(vector[:n], out[:n])
        if len(self.free):
            out[n:] = self.heat(vector) - self.exchange @ vector[n:]
        return out

    def heat(self, vector: Array) -> Array:
        """B q."""
        return np.asarray(self.coupling.heat(vector[: self._n_flux])[self.free])

    def law(self, others: Array, onto: Array) -> Array:
        """Adds the product with the upper left block: Fourier's law, with the enforced flux."""
        flux, multipliers, g = others[: self._n_flux], others[self._n_flux :], self.enforced.matrix
        self.resistance.times(flux, onto[: self._n_flux])
        if len(multipliers):
            onto[: self._n_flux] += g.T @ multipliers
            onto[self._n_flux :] += g @ flux
        return onto

    @cached_property
    def _law_inverse(self) -> Callable[[Array, Array], Array]:
        """Approximately, from the first argument, which is used up, into the second."""
        inverse, g, n = self.resistance.approximate_inverse, self.enforced.matrix, self._n_flux

        def rough(rhs: Array, out: Array) -> Array:
            flux = inverse.apply(rhs[:n], out[:n])
            if g.shape[0]:
                out[n:] = self._boundary.solve(g @ flux - rhs[n:])
                flux -= inverse.apply(g.T @ out[n:], rhs[:n])
            return out

        if inverse.is_close:
            return rough
        largest = krylov.largest_eigenvalue(lambda q: inverse.apply(self.resistance.times(q), q), n)
        return krylov.chebyshev(self.law, rough, max(2, 1.2 * largest))

    @cached_property
    def _boundary(self) -> Factorisation:
        """The multipliers' own Schur complement lives on a surface, so it is cheap to factorise."""
        g, inverse = self.enforced.matrix, self.resistance.approximate_inverse
        schur = csr_array(g @ inverse.formed_on(self.enforced.touched) @ g.T)
        return Factorisation(schur, schur.diagonal() ** -0.5, self.enforced.anchors)
