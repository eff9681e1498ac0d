"""The weak form of a contact: Nitsche's method, in Juntunen and Stenberg's form for any conductance h.

Let σ = −k∇T·n be the heat that leaves each side, and give each side a small resistance ρ. Then T + ρσ is the
temperature a little way behind a face, and the heat that crosses from the first side to the second is

    j = [T + ρσ] / (1/h + ρ₁ + ρ₂)

where [ ] is the first side's value less the second's. For the true solution that is h [T], whatever ρ is, and it stays
finite for a perfect joint. The heat balance gains

    ∮ j [P] + Σ_sides ρ (what j takes out of the side − σ(T)) σ(P)

The second part is zero for the true solution, and makes the form symmetric. The form is positive if each ρ is less
than an inverse inequality allows, which is computed from the element and the cell: nothing is left to tune.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from mixedfem.fem.forms import FacePair, Integrand, Sides, average, dot, grad, jump, times
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.numerics.tensors import Array
from mixedfem.reference.basis import Basis
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.runtime.errors import located
from mixedfem.values.value import Value


def contact(P: Sides, T: Sides, joint: JointCell) -> Integrand:
    """Return the integrand of the contact term."""
    j = crossing(T, joint)
    mismatch = Sides(j, -j) - leaving(T, joint)
    return j * jump(P) + joint.symmetry * 2 * average(joint.resistance * mismatch * leaving(P, joint))


def crossing(T: Sides, joint: JointCell) -> Integrand:
    """Return the heat flux j across the joint, in W/m²."""
    return joint.conductance * jump(T + joint.resistance * leaving(T, joint))


def leaving(T: Sides, joint: JointCell) -> Integrand:
    """Return the flux σ that leaves each side."""
    return -dot(joint.conormals, grad(T))


class JointCell(FacePair):
    """The data that the contact forms see. `depths` are ρ times the normal conductivity, before ρ fades."""

    def __init__(self, first: HeatCell, second: HeatCell, depths: Sides, h: Value | None, symmetry: int) -> None:
        super().__init__(first, second)
        self.sides = first, second
        self.depths = depths
        self.symmetry = symmetry
        """It is 1 for the symmetric form, and −1 for the skew one, which is positive even for an unstable element."""
        self._h = h

    def warmer(self, side: int, by: Array) -> JointCell:
        """Return the joint with the properties of one side taken at a higher temperature."""
        first, second = (face.warmer(by) if i == side else face for i, face in enumerate(self.sides))
        return JointCell(first, second, self.depths, self._h, self.symmetry)

    @cached_property
    def conormals(self) -> Sides:
        """The conormal k n of each side."""
        return Sides(*(times(side.k, side.normal) for side in self.sides))

    @cached_property
    def h(self) -> Array | None:
        if self._h is None:
            return None
        x = (self.first.chunk.x + self.second.chunk.x) / 2
        T = sum(side.temperature_of_properties() for side in self.sides) / 2 if "T" in self._h.depends else x[0]
        with located(self.first.owner):
            return self._h(x, self.first.time, np.asarray(T))

    @cached_property
    def resistance(self) -> Sides:
        """The resistance ρ of each side. It fades where 1/h is larger, which leaves the plain form h [T] [P]."""
        most = self.depths / Sides(*(side.normal_k for side in self.sides))
        if self.h is None:
            return most
        stiffness = self.h * (most.first + most.second)
        fading: Array = stiffness / (1 + stiffness)
        return Sides(most.first * fading, most.second * fading)

    @cached_property
    def conductance(self) -> Array:
        """The conductance 1 / (1/h + ρ₁ + ρ₂)."""
        in_series = self.resistance.first + self.resistance.second
        return np.asarray(1 / in_series if self.h is None else self.h / (1 + self.h * in_series))


@cache
def trace_constant(basis: Basis, side: int) -> float:
    """Return the constant of the inverse trace inequality for the derivatives of a basis on a face of its cell."""
    means = []
    for where in None, side:
        quadrature = gauss_quadrature(basis.shape, basis.gauss_points, where)
        derivatives = quadrature.gradients(basis).reshape(-1, len(quadrature.weights))
        means.append(derivatives * quadrature.weights @ derivatives.T / quadrature.weights.sum())
    squares, vectors = np.linalg.eigh(means[0])
    is_there = squares > 1e-11 * squares[-1]
    orthonormal = vectors[:, is_there] / np.sqrt(squares[is_there])
    return float(np.linalg.eigvalsh(orthonormal.T @ means[1] @ orthonormal)[-1])
