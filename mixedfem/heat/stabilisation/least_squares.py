"""The least-squares terms that are added to Fourier's law, so that a continuous flux obeys the heat balance too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.operators import WeightedProduct
from mixedfem.fem.terms import TIME_AND_TEMPERATURE, Term
from mixedfem.heat.stabilisation.cell_terms import WeightedDivergence, WeightedLoss, WeightedStorage
from mixedfem.heat.stabilisation.face_terms import FaceTerm, faces_not_fixed
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.fourier_law import FluxMass
from mixedfem.heat.terms.heat_balance import Storage
from mixedfem.heat.terms.state import Discretisation, ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.solvers.preconditioners.line_jacobi import LineJacobi

_HEAVIER_FACES = 1.5
"""The weight of the face terms in the preconditioner. They hold the largest eigenvalues, and this saves 5 %."""


class LeastSquaresTerms:
    """The cell and face terms of a system with the fields "q" and "T", whose flux is continuous within `patches`."""

    def __init__(
        self, system: Discretisation, tau: Tau, loads: Sequence[Term], storage: Storage, patches: Array | None
    ) -> None:
        problem = system.problem

        depends = problem.conductivity_depends
        faces = system.faces(faces_not_fixed(problem, system.mesh, patches))
        self.tau = tau
        self.divergence = WeightedDivergence(self.tau, depends)
        self.storage = WeightedStorage(self.tau, storage, depends)
        self.on_faces = FaceTerm(self.tau, faces, [load for load in loads if load.boundary is not None], depends)
        losses = [WeightedLoss(self.tau, load, depends) for load in loads if load.boundary is None]
        self.terms: list[Term] = [self.divergence, *losses, self.on_faces, self.storage]
        self._inverse: Cache[LineJacobi] = Cache()

    def matrices(self, mass: FluxMass, state: ThermalState) -> list[PartiallyAssembled | WeightedProduct]:
        """Return the matrices whose sum is the flux block."""
        return [mass.matrix(state), self.divergence.matrix(state), self.on_faces.matrix(state)]

    def approximate_inverse(self, mass: FluxMass, state: ThermalState, *, along_lines: bool = True) -> LineJacobi:
        def make() -> LineJacobi:
            space = state.system.spaces["q"]
            lines = self.tau.lines(state, space) if along_lines else np.arange(space.size)
            N = self.on_faces.matrix(state)
            on_faces = WeightedProduct(N.left, _HEAVIER_FACES * N.weights, N.right, N.space)
            return LineJacobi(space, [mass.matrix(state), self.divergence.matrix(state), on_faces], lines)

        return self._inverse(state.key(mass.depends & TIME_AND_TEMPERATURE), make)
