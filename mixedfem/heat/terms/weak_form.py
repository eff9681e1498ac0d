"""The equations of heat conduction, term by term. Numbers are those of Mijuca, Žiberna and Medjo (2006).

For all flux functions V and all temperature functions P,

    ∫ V·k⁻¹q + ∫ V·∇T                                  = 0      Fourier's law
    ∫ P ρc ∂T/∂t − ∫ ∇P·q − ∫ P f + ∮ P (outward flux) = 0      the heat balance

In the paper's blocks (13), that is

    A q + Bᵀ T                      = 0
    S ∂T/∂t − B q + D T − F + H − K = 0

The primal method puts −k∇T for q in the heat balance, and so has C T for −B q.
"""

from mixedfem.fem.forms import Integrand, dot, grad, times
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.numerics.tensors import Array

STEFAN_BOLTZMANN = 5.670374419e-8
"""The Stefan–Boltzmann constant σ, in W/(m² K⁴)."""


# The blocks.


def flux_mass(V: Array, q: Array, cell: HeatCell) -> Integrand:
    """The flux mass matrix A of equation (14)."""
    return dot(V, times(cell.resistivity, q))


def coupling(P: Array, V: Array, cell: HeatCell) -> Integrand:
    """The matrix B of equation (14), which gives the heat that a flux carries between temperature nodes."""
    return dot(grad(P), V)


def conduction(P: Array, T: Array, cell: HeatCell) -> Integrand:
    """The matrix C of equation (18), which is the matrix of the primal method and the norm of the inf-sup test."""
    return dot(grad(P), times(cell.k, grad(T)))


def convection(P: Array, T: Array, cell: HeatCell) -> Integrand:
    """The convection matrix D of equation (14)."""
    return cell.h * P * T


def capacity(P: Array, T: Array, cell: HeatCell) -> Integrand:
    """The capacity matrix S of equation (14), without the paper's 1/Δt."""
    return cell.rho_c * P * T


def source(P: Array, cell: HeatCell) -> Integrand:
    """The source vector F of equation (14). The paper gives it the wrong sign in (13) and (17)."""
    return P * cell.f


def outflow(P: Array, cell: HeatCell) -> Integrand:
    """The vector H of equation (14), where the paper has the film coefficient in place of the outward flux."""
    return -P * cell.inward


def surroundings(P: Array, cell: HeatCell) -> Integrand:
    """The vector K of equation (14), which holds the ambient temperature."""
    return cell.h * cell.ambient * P


def normal_flux(P: Array, V: Array, cell: HeatCell) -> Integrand:
    """The matrix N of the heat that a flux carries out through a face. The paper does not have it."""
    return P * dot(V, cell.chunk.affine_normal)


# Nonlinear terms, which have no block.


def radiation(P: Array, cell: HeatCell) -> Integrand:
    """The radiation term of equation (6), in absolute temperatures."""
    return P * cell.emissivity * _black_body(cell)


def stored_heat(P: Array, cell: HeatCell) -> Integrand:
    """The stored heat ∫ ρc dT. It is S (T − T_old) for a constant ρc, and lets no step jump over a latent heat."""
    return P * cell.heat_stored


def _black_body(cell: HeatCell) -> Integrand:
    surface, ambient = cell.absolute_temperatures
    return STEFAN_BOLTZMANN * ((surface**2) ** 2 - (ambient**2) ** 2)  # NumPy is quick at squares alone


# The derivatives that Newton's method needs: the change of each term, through its coefficients, when T changes by dT.


def change_of_flux_mass(V: Array, dT: Array, cell: HeatCell) -> Integrand:
    """The derivative of A q with respect to T, by d(k⁻¹) = −k⁻¹ dk k⁻¹."""
    change = times(cell.resistivity, times(cell.dk_dT, times(cell.resistivity, cell.q)))
    return -dot(V, change) * dT


def change_of_conduction(P: Array, dT: Array, cell: HeatCell) -> Integrand:
    return dot(grad(P), times(cell.dk_dT, grad(cell.T))) * dT


def change_of_convection(P: Array, dT: Array, cell: HeatCell) -> Integrand:
    return P * cell.slope(cell.condition.h) * (cell.T - cell.ambient) * dT


def change_of_source(P: Array, dT: Array, cell: HeatCell) -> Integrand:
    return P * cell.slope(cell.material.source) * dT


def change_of_outflow(P: Array, dT: Array, cell: HeatCell) -> Integrand:
    return -P * cell.slope(cell.condition.inward) * dT


def change_of_radiation(P: Array, dT: Array, cell: HeatCell) -> Integrand:
    surface, _ = cell.absolute_temperatures
    by_emissivity = cell.slope(cell.condition.emissivity) * _black_body(cell)
    return P * (4 * STEFAN_BOLTZMANN * cell.emissivity * surface**2 * surface + by_emissivity) * dT
