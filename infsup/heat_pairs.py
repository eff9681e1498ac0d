"""The inf-sup problems of the mixed elements of heat conduction, on a mesh and on a periodic lattice.

With a continuous temperature the norms are ∫ V·k⁻¹V and ∫ ∇T·k∇T. A discontinuous one has those of the dual mixed
method, H(div) and L2: with L the longest side of the body, they are ∫ V·k⁻¹V + L² ∫ (div V)² / k and ∫ k T² / L².
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import LinearOperator

from infsup.discrete import Discrete
from infsup.eigenproblem import Eigenproblem
from infsup.lattice import DefiniteNorm, Folding, Lattice, Seminorm, by_component, in_orthonormal_rows, root_of
from infsup.worst_conductivity import Derivatives, DirectionalLattice
from mixedfem.fem import assembly
from mixedfem.fem.forms import div
from mixedfem.heat.systems.dual import DualSystem
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.loads import ConvectionTerm, RadiationTerm
from mixedfem.mesh.topology import face_codes
from mixedfem.numerics.tensors import Array
from mixedfem.solvers.linear_system import SPDSystem
from mixedfem.solvers.solver import Solver

_INNER_TOLERANCE = 1e-9
"""The tolerance of the solves with A inside Lanczos's method, far below that of its eigenvalues."""
_CELL_SIZE = 1e-10
"""The size of a cell of the lattice over that of the body. The longest wave that is tried is still far shorter."""


def eigenproblem_of(system: MixedSystem, *, dense: bool) -> Eigenproblem:
    """Return the eigenproblem of a heat system, over its free temperatures and with any enforced flux."""
    space = system.space
    free = system.constraints.free
    state = system.uniform(0.0, 0.0)
    n_flux = system.layout.sizes["q"]
    solver = Solver("direct") if dense else Solver(tolerance=_INNER_TOLERANCE, reused=True)
    solve = solver.linear_solver(system.flux_equations(state))

    def flux_mass_inverse(rhs: Array) -> Array:
        with_multipliers = np.zeros((system.layout["T"].start, *rhs.shape[1:]))
        with_multipliers[:n_flux] = rhs
        return solve(with_multipliers)[:n_flux]

    def norm_inverse(kept: Array) -> Callable[[Array], Array]:
        return Solver(reused=True).linear_solver(SPDSystem(space, free[kept], system.C))

    gradient = system.gradient.matrix(state)
    selection = eye_array(space.size, format="csr")[free]
    if dense:
        B = selection @ gradient.formed.T
    else:
        transposed = gradient.transposed()
        shape = len(free), n_flux
        B = LinearOperator(shape, lambda q: (transposed @ q)[free], lambda T: gradient @ (selection.T @ T), dtype=float)
    piece = space.dofmap.for_each_dof(system.mesh.topology.pieces)
    floating = np.setdiff1d(piece, piece[system.constraints.is_fixed])
    constants = (piece[free, None] == floating) * space.one[free, None]
    return Eigenproblem(flux_mass_inverse, B, system.C[free][:, free], constants, norm_inverse)


def n_modes(system: MixedSystem) -> int:
    """Return the number of eigenvalues: the free temperatures, less a constant for each piece that has none fixed."""
    piece = system.space.dofmap.for_each_dof(system.mesh.topology.pieces)
    return len(system.constraints.free) - len(np.setdiff1d(piece, piece[system.constraints.is_fixed]))


def dual_on_its_mesh(system: DualSystem) -> Discrete:
    """Return the problem of a dual pair. The flux is fixed on the faces where its normal component is prescribed."""
    mesh = system.mesh
    of_divergence, of_temperature = _dual_norms(system)
    squared_length = np.ptp(mesh.bounds, axis=0).max() ** 2
    names = [name for name, _ in system.problem.dirichlet]
    names += [name for name, term in system.boundary_loads if isinstance(term, ConvectionTerm | RadiationTerm)]
    is_free = np.isin(face_codes(mesh.surface), face_codes(np.vstack([mesh.surface[:0], *map(mesh.boundary, names)])))
    A = system.A + squared_length * of_divergence
    return Discrete(
        system.fluxes(), system.in_cells, A, system.B, of_temperature / squared_length, mesh.surface[~is_free]
    )


def _dual_norms(system: DualSystem) -> tuple[csr_array, csr_array]:
    """Return the matrices of ∫ (div V)² / k and of ∫ k T², with the mean conductivity of each cell."""

    def k(cell: HeatCell) -> Array:
        return cell.mean_k[:, None]

    cells = system.cells_at_the_start
    fluxes, temperatures = system.fluxes(), system.in_cells
    return (
        assembly.matrix(lambda V, q, cell: div(V) * div(q) / k(cell), fluxes, fluxes, cells),
        assembly.matrix(lambda P, T, cell: k(cell) * P * T, temperatures, temperatures, cells),
    )


def lattice_of(system: MixedSystem | DualSystem, edges: Array) -> Lattice:
    """Return the periodic problem of a system whose mesh fills one repeating unit."""
    if isinstance(system, DualSystem):
        of_divergence, of_temperature = (matrix.toarray() for matrix in _dual_norms(system))
        fluxes = system.fluxes()
        norm = np.vstack([root_of(of_divergence), _CELL_SIZE * root_of(system.A.toarray(), 0)])
        root = root_of(of_temperature, 0)
        flux = Seminorm(norm, Folding.of(fluxes, edges).with_components(fluxes.components))
        return Lattice(
            root, in_orthonormal_rows(system.B.toarray(), root)[None], Folding.of(system.in_cells, edges), flux
        )
    A, B = _blocks(system)
    root = root_of(system.C.toarray(), 1)
    folding = Folding.of(system.spaces["q"], edges)
    if _has_alike_components(system, A):
        B, A = by_component(B), A[::3, ::3]
    else:
        B, folding = B[None], folding.with_components(system.spaces["q"].components)
    return Lattice(root, in_orthonormal_rows(B, root), Folding.of(system.space, edges), DefiniteNorm(A, folding))


def directional_lattice_of(system: MixedSystem) -> DirectionalLattice:
    """Return the problem for any direction of conduction, of a system with k = 1 whose mesh fills a unit cube."""
    flux = system.spaces["q"]
    norm = DefiniteNorm(_blocks(system)[0][::3, ::3], Folding.of(flux, np.eye(3)))
    derivatives = Derivatives.of(system.space, flux, system.gauss_points)
    return DirectionalLattice(derivatives, Folding.of(system.space, np.eye(3)), norm)


def _blocks(system: MixedSystem) -> tuple[Array, Array]:
    blocks = system.jacobian(system.uniform(0.0, 0.0), system.constitutive_terms)
    return blocks["q", "q"].formed.toarray(), blocks["q", "T"].formed.toarray().T


def _has_alike_components(system: MixedSystem, A: Array) -> bool:
    return system.spaces["q"].components == 3 and np.array_equal(A, np.kron(A[::3, ::3], np.eye(3)))
