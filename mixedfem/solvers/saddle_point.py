"""The saddle-point system of a mixed method, and its block preconditioner.

For the dual field σ, the multipliers λ of its nodal constraints, and the free unknowns u of the primal field, it is

    [  A  Gᵀ  Bᵀ ] [ σ ]
    [  G  0   0  ] [ λ ]
    [ −B  0   E  ] [ u ]

In heat conduction σ is the flux, u is the temperature, and E holds convection and capacity. The Schur complement is
B A⁻¹ Bᵀ + E. For a stable pair it is within a factor γ² of the primal matrix C + E, which therefore preconditions it.
Stabilisation adds to all four corners, and puts the Schur complement between α C + E and C + E.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import block_array, csr_array

from mixedfem.fem.normal_constraints import NormalConstraints
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.machine import background_worker, in_place
from mixedfem.solvers import krylov
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.linear_system import LinearSystem, MultigridCache, SPDSystem
from mixedfem.solvers.preconditioners.line_jacobi import LineJacobi
from mixedfem.solvers.preconditioners.mass_inverse import DiagonalInverse, MassInverse
from mixedfem.solvers.restricted_matrix import RestrictedMatrix

DualInverse: TypeAlias = MassInverse | LineJacobi | DiagonalInverse
"""An approximate inverse of A."""

_OVERSHOOT = 1.2
"""The factor on the multigrid cycle. The Schur complement is smaller than C + E, and a cycle falls short of C⁻¹."""
_ROUGH_INVERSE_EFFORT = 2.5
"""How many times as long a solve takes if the dual block needs Chebyshev's iteration."""
_EIGENVALUE_MARGIN = 1.2
"""The power method underestimates the largest eigenvalue, by less than this factor."""


class Blocks(NamedTuple):
    """The four corners of the system, over all unknowns of the two fields."""

    upper_left: Operator
    upper_right: Operator
    lower_left: Operator
    lower_right: Operator

    @classmethod
    def of(cls, jacobian: Jacobian, dual: str, primal: str) -> Blocks:
        """Take them from a Jacobian, by the names of the two fields. The lower ones are zero if they are missing."""
        n_dual, n_primal = jacobian[dual, primal].shape
        lower_left = jacobian.get((primal, dual), Operator((n_primal, n_dual)))
        lower_right = jacobian.get((primal, primal), Operator((n_primal, n_primal)))
        return cls(jacobian[dual, dual], jacobian[dual, primal], lower_left, lower_right)


class SaddlePointSystem(LinearSystem):
    """The "upper" unknowns are those of the dual field and the multipliers together.

    `mass_inverse` approximates A⁻¹, and the `primal` system approximates the Schur complement. `names` are those of
    the dual and the primal field in PETSc's options.
    """

    def __init__(
        self,
        blocks: Blocks,
        mass_inverse: DualInverse,
        constraints: NormalConstraints,
        primal: SPDSystem,
        *,
        may_be_singular: bool = False,
        names: tuple[str, str] = ("dual", "primal"),
    ) -> None:
        self.blocks = blocks
        self.mass_inverse = mass_inverse
        self.constraints = constraints
        self.primal = primal
        self.may_be_singular = may_be_singular
        self.names = names
        self.mesh = primal.mesh
        self.free = primal.space.unknowns_of(primal.free)
        self.n_dual = mass_inverse.space.n_unknowns
        self.n_upper = self.n_dual + constraints.size
        self.lower_right = RestrictedMatrix(primal.space, primal.free, blocks.lower_right)

    def transposed(self) -> SaddlePointSystem:
        upper_left, upper_right, lower_left, lower_right = (block.transposed() for block in self.blocks)
        blocks = Blocks(upper_left, lower_left, upper_right, lower_right)
        options = self.mass_inverse, self.constraints, self.primal
        return SaddlePointSystem(blocks, *options, may_be_singular=self.may_be_singular, names=self.names)

    @property
    def entities(self) -> Array:
        dual = self.mass_inverse.space
        of_dual = np.repeat(dual.dofmap.entities, dual.components)
        return np.concatenate([of_dual, self.constraints.entities, self.primal.entities])

    @cached_property
    def upper_index_map(self) -> IndexMap:
        dual = self.mass_inverse.space
        of_dual = dual.dofmap.index_map.repeated(dual.components)
        return of_dual.followed_by(of_dual.unshared(self.constraints.size))

    @cached_property
    def index_map(self) -> IndexMap:
        return self.upper_index_map.followed_by(self.primal.index_map)

    @cached_property
    def scale(self) -> Array:
        diagonal = self.mass_inverse.diagonal
        of_multipliers = self.constraints.matrix.power(2) @ (1 / diagonal) if self.constraints.size else []
        scale = np.concatenate([diagonal, of_multipliers, self.primal.scale])
        upper = scale[: self.n_upper]
        np.reciprocal(np.sqrt(upper, out=upper), out=upper)
        return scale

    @cached_property
    def has_close_inverse(self) -> bool:
        """Whether one pass of the mass inverse is good enough for the upper left block."""
        return self.mass_inverse.is_close and self.blocks.upper_left.assembled is None

    @property
    def effort(self) -> float:
        return 1 if self.has_close_inverse else _ROUGH_INVERSE_EFFORT

    def formed(self) -> csr_array:
        G = self.constraints.matrix
        blocks = [
            [self.blocks.upper_left.formed, G.T, self.blocks.upper_right.formed[:, self.free]],
            [G, None, None],
            [self.blocks.lower_left.formed[self.free], None, self.lower_right.entries],
        ]
        return block_array(blocks, format="csr")

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        """Solve by GMRES with a block triangular preconditioner, which shares its product Bᵀ u with the operator."""
        n = self.n_upper
        guess = np.empty(len(rhs))
        overshoot = _OVERSHOOT if self.has_close_inverse else 1

        def precondition(vector: Array, product: Array) -> Array:
            with background_worker() as submit:  # multigrid leaves a core idle, and new memory is slow to clear
                submit(product.fill, 0)
                guess[n:] = overshoot * self._schur_inverse(vector[n:])
            self.add_upper_right(guess[n:], product)
            in_place(np.subtract, vector[:n], product[:n])
            self._upper_inverse(vector[:n], guess[:n])
            return guess

        def apply_preconditioned(vector: Array, out: Array) -> Array:
            return self._add_other_blocks(precondition(vector, out), out)

        cycle = krylov.gmres(apply_preconditioned, precondition, self.scale)
        return krylov.restarted(cycle, self.apply, rhs, self.scale, tolerance, max_iterations=self.max_iterations)

    def apply(self, vector: Array) -> Array:
        return self._add_other_blocks(vector, self.add_upper_right(vector[self.n_upper :], np.zeros_like(vector)))

    def reuse_multigrid(self, cycles: MultigridCache) -> None:
        self.primal.reuse_multigrid(cycles)

    def add_upper_left(self, vector: Array, onto: Array) -> Array:
        """Add the product of the upper unknowns with their own blocks, A and G."""
        n = self.n_dual
        G = self.constraints.matrix
        self.blocks.upper_left.add_product(vector[:n], onto[:n])
        if self.constraints.size:
            onto[:n] += G.T @ vector[n:]
            onto[n:] += G @ vector[:n]
        return onto

    def add_upper_right(self, primal: Array, onto: Array) -> Array:
        """Add the product Bᵀ u."""
        if self.primal.index_map.total:
            everywhere = np.zeros(self.primal.space.n_unknowns)
            everywhere[self.free] = primal
            self.blocks.upper_right.add_product(everywhere, onto[: self.n_dual])
        return onto

    def apply_lower_left(self, vector: Array) -> Array:
        """Return the product −B σ."""
        return np.asarray((self.blocks.lower_left @ vector[: self.n_dual])[self.free])

    def _add_other_blocks(self, vector: Array, out: Array) -> Array:
        """Complete a product that has only its upper right part so far."""
        n = self.n_upper
        self.add_upper_left(vector[:n], out[:n])
        if len(self.free):
            out[n:] = self.apply_lower_left(vector) + self.lower_right.product(vector[n:])
        return out

    @cached_property
    def _schur_inverse(self) -> krylov.Product:
        """An approximate inverse of the Schur complement."""
        primal = self.primal
        if primal.is_plane and len(self.free):
            return Factorisation(primal.matrix, primal.scale, primal.entities).without_refinement
        return primal.precondition

    @cached_property
    def _upper_inverse(self) -> krylov.ProductInto:
        """An approximate inverse of the upper left blocks."""
        inverse = self.mass_inverse
        G = self.constraints.matrix
        n = self.n_dual
        # The Schur complement of the multipliers lives on a surface, so it is cheap to factorise.
        schur = csr_array(G @ inverse.formed_on(self.constraints.touched) @ G.T) if G.shape[0] else None
        surface = None if schur is None else Factorisation(schur, schur.diagonal() ** -0.5, self.constraints.entities)

        def one_pass(rhs: Array, out: Array) -> Array:
            dual = inverse.apply(rhs[:n], out[:n])
            if surface is not None:
                out[n:] = surface.solve(G @ dual - rhs[n:])
                dual -= inverse.apply(G.T @ out[n:], rhs[:n])
            return out

        if self.has_close_inverse:
            return one_pass
        largest = krylov.largest_eigenvalue(lambda x: inverse.apply(self.blocks.upper_left @ x, x), n)
        upper_bound = max(2, _EIGENVALUE_MARGIN * largest)
        return krylov.chebyshev(self.add_upper_left, one_pass, inverse.smallest_eigenvalue, upper_bound)
