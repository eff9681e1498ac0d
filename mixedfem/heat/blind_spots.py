"""Where the error estimate is known to be too low, and the warnings that say so."""

from __future__ import annotations

import numpy as np

from mixedfem import tensors
from mixedfem.errors import position, warn
from mixedfem.heat.cell import HeatCell
from mixedfem.heat.state import HeatState
from mixedfem.heat.tau import Tau
from mixedfem.mesh.pinches import pinched_cells
from mixedfem.tensors import Array

_SLENDER_IF_LINEAR = 8
_SLENDER_IF_QUADRATIC = 4
"""A needle's length over its width."""
_SHORTFALL = 0.25
_PINCHING_CONTRAST = 15
"""At a chequerboard's edge the estimate is half of the true error where k jumps by about 20."""
_NOTICED_SHARE = 0.1
_TOO_LOW = "the error estimate may be many times too low"


def unseen_flux(q: Array, cell: HeatCell, tau: Tau, is_quadratic: bool) -> Array:
    """The part of a flux that runs along a cell whose τ is too small for the error in that direction."""
    extents = tau.extents(cell)
    is_too_flat = extents.shortfall.real > _SHORTFALL
    slenderness = np.sqrt(2 * extents.squared_diagonal.real / extents.squared_width.real)
    is_a_needle = slenderness > (_SLENDER_IF_QUADRATIC if is_quadratic else _SLENDER_IF_LINEAR)
    if not (is_too_flat | is_a_needle).any():
        return np.zeros(0)
    return np.where(is_too_flat, q, is_a_needle * tau.along_the_length(cell, q))


def warn_of_thin_cells(unseen_share: float, estimate: float) -> None:
    """If the unseen flux has a fair share of the energy, or is ten times the estimate."""
    if unseen_share > np.clip((10 * estimate) ** 2, 1e-12, _NOTICED_SHARE):
        warn(
            f"{_TOO_LOW}: the heat runs along cells like needles, or through cells that are thinner than their sag or "
            "than a thousandth of their width. Refine the mesh, and compare"
        )


def warn_of_pinches(state: HeatState, errors: Array) -> None:
    """If they have a fair share of the `errors`, which are given for the whole mesh."""
    system = state.system
    whole = system.problem.mesh
    conductivities = np.empty(system.mesh.n_cells)
    for cell in state.cells(system.cells):
        k = tensors.einsum("ii...->...", cell.k) / 3 if tensors.is_tensor(cell.k) else cell.k
        conductivities[cell.sample.cells] = k.real.mean(axis=-1)
    held = np.vstack([np.empty((0, 2), dtype=int), *(whole.boundary(name) for name, _ in system.problem.fixed)])
    cells = pinched_cells(whole, system.mesh.for_all_cells(conductivities), held, _PINCHING_CONTRAST)
    if np.sum(errors[cells] ** 2) > _NOTICED_SHARE * np.sum(errors**2) > 1e-18:
        place = position(whole.cell_centres()[cells[errors[cells].argmax()]])
        warn(
            f"{_TOO_LOW}: near {place} a good conductor touches another, or a fixed temperature, only at an edge or "
            "a point. The mesh lets far more heat through there than it should. Give the contact its real width"
        )
