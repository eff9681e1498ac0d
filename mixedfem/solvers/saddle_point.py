"""The Jacobian of a mixed system, for flux q, multipliers λ of enforced flux, and free temperatures T:

    [  A  Gᵀ  Bᵀ ] [ q ]
    [  G  0   0  ] [ λ ]
    [ −B  0   E  ] [ T ]

E holds convection and storage, and any other term adds to the block that it is in. The Schur complement is
B A⁻¹ Bᵀ + E. For a stable pair it is within a factor γ² of the primal matrix C + E, which so preconditions it.
Stabilisation adds to all four corners, and puts the Schur complement between α C + E and C + E.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array

from mixedfem.fem.normal_constraints import EnforcedFlux
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.machine import beside_the_caller, in_place
from mixedfem.solvers import krylov
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.linear_system import Cycles, LinearSystem, SPDSystem
from mixedfem.solvers.preconditioners.line_jacobi import LineJacobi
from mixedfem.solvers.preconditioners.mass_inverse import MassInverse

_OVERSHOOT = 1.2
"""The Schur complement is smaller than C + E, and a multigrid cycle falls short of the inverse."""


class Saddle(LinearSystem):
    """The flux and the multipliers together are called the *law*'s unknowns, after Fourier's."""

    def __init__(
        self,
        jacobian: Jacobian,
        mass_inverse: MassInverse | LineJacobi,
        enforced: EnforcedFlux,
        primal: SPDSystem,
        may_be_singular: bool,
    ) -> None:
        self.mass_inverse = mass_inverse
        self.enforced = enforced
        self.primal = primal
        self.may_be_singular = may_be_singular
        self.mesh = primal.mesh
        self.free = primal.free
        self.n_flux = mass_inverse.space.n_unknowns
        self.n_law = self.n_flux + enforced.size

        n_T = primal.space.size
        self.flux_block = jacobian["q", "q"]
        self.gradient_block = jacobian["q", "T"]
        self.divergence_block = jacobian.get(("T", "q"), Operator((n_T, self.n_flux)))
        self.exchange = jacobian.get(("T", "T"), Operator((n_T, n_T))).formed[self.free][:, self.free]

    @property
    def entities(self) -> Array:
        of_flux = np.repeat(self.mass_inverse.space.dofmap.entities, 3)
        return np.concatenate([of_flux, self.enforced.entities, self.primal.entities])

    @cached_property
    def law_index_map(self) -> IndexMap:
        of_flux = self.mass_inverse.space.dofmap.index_map.repeated(3)
        return of_flux.followed_by(of_flux.unshared(self.enforced.size))

    @cached_property
    def index_map(self) -> IndexMap:
        return self.law_index_map.followed_by(self.primal.index_map)

    @cached_property
    def scale(self) -> Array:
        diagonal = self.mass_inverse.diagonal
        of_multipliers = self.enforced.matrix.power(2) @ (1 / diagonal) if self.enforced.size else []
        scale = np.concatenate([diagonal, of_multipliers, self.primal.scale])
        of_the_law = scale[: self.n_law]
        np.reciprocal(np.sqrt(of_the_law, out=of_the_law), out=of_the_law)
        return scale

    @cached_property
    def has_close_inverse(self) -> bool:
        """Whether one pass of the mass inverse is good enough for the flux block."""
        return self.mass_inverse.is_close and self.flux_block.assembled is None

    @property
    def effort(self) -> float:
        return 1 if self.has_close_inverse else 2.5

    def formed(self) -> csr_array:
        G = self.enforced.matrix
        blocks = [
            [self.flux_block.formed, G.T, self.gradient_block.formed[:, self.free]],
            [G, None, None],
            [self.divergence_block.formed[self.free], None, self.exchange],
        ]
        return block_array(blocks, format="csr")

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        """GMRES with a block triangular preconditioner, which shares its product Bᵀ T with the operator."""
        n = self.n_law
        guess = np.empty(len(rhs))
        overshoot = _OVERSHOOT if self.has_close_inverse else 1

        def precondition(vector: Array, gradient: Array) -> Array:
            with beside_the_caller() as hand_over:  # multigrid leaves a core idle, and fresh memory is slow to clear
                hand_over(gradient.fill, 0)
                guess[n:] = overshoot * self._schur_inverse(vector[n:])
            self.add_gradient(guess[n:], gradient)
            in_place(np.subtract, vector[:n], gradient[:n])
            self._law_inverse(vector[:n], guess[:n])
            return guess

        def apply_preconditioned(vector: Array, out: Array) -> Array:
            return self._completed(precondition(vector, out), out)

        cycle = krylov.gmres(apply_preconditioned, precondition, self.scale)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, patience=self.patience)

    def apply(self, vector: Array) -> Array:
        return self._completed(vector, self.add_gradient(vector[self.n_law :], np.zeros_like(vector)))

    def borrow(self, cycles: Cycles) -> None:
        self.primal.borrow(cycles)

    def add_gradient(self, temperature: Array, onto: Array) -> Array:
        """Adds the part Bᵀ T of a product."""
        if self.primal.index_map.total:
            everywhere = np.zeros(self.primal.space.size)
            everywhere[self.free] = temperature
            self.gradient_block.add_product(everywhere, onto[: self.n_flux])
        return onto

    def _completed(self, vector: Array, out: Array) -> Array:
        """Adds the rest of the product."""
        n = self.n_law
        self.add_law(vector[:n], out[:n])
        if len(self.free):
            out[n:] = self.divergence(vector) + self.exchange @ vector[n:]
        return out

    def divergence(self, vector: Array) -> Array:
        """−B q."""
        return np.asarray((self.divergence_block @ vector[: self.n_flux])[self.free])

    def add_law(self, vector: Array, onto: Array) -> Array:
        """Adds the product with the upper left blocks."""
        n = self.n_flux
        G = self.enforced.matrix
        self.flux_block.add_product(vector[:n], onto[:n])
        if self.enforced.size:
            onto[:n] += G.T @ vector[n:]
            onto[n:] += G @ vector[:n]
        return onto

    @cached_property
    def _schur_inverse(self) -> krylov.Product:
        """Approximately."""
        primal = self.primal
        if primal.is_plane and len(self.free):
            return Factorisation(primal.matrix, primal.scale, primal.entities).roughly
        return primal.precondition

    @cached_property
    def _law_inverse(self) -> krylov.ProductInto:
        """Approximately."""
        inverse = self.mass_inverse
        G = self.enforced.matrix
        n = self.n_flux
        # The multipliers' own Schur complement lives on a surface, so it is cheap to factorise.
        schur = csr_array(G @ inverse.formed_on(self.enforced.touched) @ G.T) if G.shape[0] else None
        surface = None if schur is None else Factorisation(schur, schur.diagonal() ** -0.5, self.enforced.entities)

        def rough(rhs: Array, out: Array) -> Array:
            flux = inverse.apply(rhs[:n], out[:n])
            if surface is not None:
                out[n:] = surface.solve(G @ flux - rhs[n:])
                flux -= inverse.apply(G.T @ out[n:], rhs[:n])
            return out

        if self.has_close_inverse:
            return rough
        largest = krylov.largest_eigenvalue(lambda q: inverse.apply(self.flux_block @ q, q), n)
        return krylov.chebyshev(self.add_law, rough, inverse.smallest_eigenvalue, max(2, 1.2 * largest))
