"""Reliability checks of the error estimate: the cases in which it is known to be too low, and their warnings."""

from __future__ import annotations

import numpy as np

from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.stabilisation.tau import Tau
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.mesh.repair.non_manifold import non_manifold_cells
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import position, warn

_SLENDER = 2.5
"""In a needle that is s times as long as it is wide, the estimate sees about this over s of the error along it."""
_PER_SHORTFALL = 16
"""The measured ratio of the unseen to the seen energy, for each unit by which τ falls short in a flat cell."""
_NOTICED_STEP = 0.05
"""A step between two Dirichlet values is reported from this fraction of the range of the temperature."""
_NON_MANIFOLD_CONTRAST = 15
"""At a chequerboard's edge the estimate is half of the true error where k jumps by about 20."""
_NOTICED_SHARE = 0.1
"""Non-manifold vertices are reported if their cells hold this share of the squared error."""
_TOO_LOW = "the error estimate may be many times too low"


def hidden_error(distance: Array, cell: HeatCell, tau: Tau, *, may_lock: bool) -> Array:
    """Estimate the error that is not seen in some cells, because their τ is too small, from the error that is.

    Linear elements `may_lock` in an anisotropic material, where an error across a needle causes a larger one along it.
    """
    extents = tau.extents(cell)
    slenderness = np.sqrt(2 * extents.squared_diagonal.real / extents.squared_width.real)
    in_needles = np.where(slenderness > 1.6 * _SLENDER, slenderness / _SLENDER, 0)
    in_flat_cells = np.sqrt(_PER_SHORTFALL * np.maximum(extents.shortfall.real - 0.1, 0))
    if not (in_needles.any() or in_flat_cells.any()):
        return np.zeros(0)
    along = distance if may_lock else tau.along_the_length(cell, distance)
    return np.asarray(in_needles * along + in_flat_cells * distance)


def hides_most(hidden_energy: float, seen_energy: float) -> bool:
    return hidden_energy > 2 * seen_energy


def warn_of_thin_cells() -> None:
    warn(
        f"{_TOO_LOW}: the error is along cells like needles, or in cells that are thinner than their sagitta or than "
        "a thousandth of their width. Refine the mesh, and compare"
    )


def warn_of_steps(state: HeatState) -> None:
    """Warn if two Dirichlet values meet with a step, where the true flux has no finite energy."""
    system = state.system
    T = state.field("T")
    steps = [(0.0, "")]
    for dirichlet in system.constraints.nodes:
        at_nodes = np.abs((dirichlet.at(state.time) - T(dirichlet.chunk)).real)
        steps.append((at_nodes.max(), position(dirichlet.chunk.x.reshape(3, -1)[:, at_nodes.argmax()])))
    step, place = system.mesh.comm.max(steps)
    low, high = system.space.extremes(state.T.real)
    if step > _NOTICED_STEP * (high - low) and state.stage is None:
        warn(
            f"{_TOO_LOW}: two fixed temperatures meet with a step at {place}. The heat between them has no limit as "
            "the mesh is refined. Leave a gap, or put a film on one of them"
        )


def warn_of_non_manifold_vertices(state: HeatState, errors: Array) -> None:
    """Warn if good conductors touch only at edges or points, and the cells there hold a fair share of the `errors`."""
    system = state.system
    mesh = system.mesh
    whole = mesh.whole
    conductivities = np.empty(mesh.n_cells)
    for cell in state.cells(system.cells):
        conductivities[cell.chunk.cells] = cell.mean_k.real
    dirichlet = np.vstack(
        [np.empty((0, 2), dtype=int), *(whole.boundary(name) for name, _ in system.problem.dirichlet)]
    )
    cells = mesh.local_cells(
        non_manifold_cells(whole, mesh.gather_cell_data(conductivities), dirichlet, _NON_MANIFOLD_CONTRAST)
    )
    cells = cells[cells >= 0]
    if mesh.comm.total([errors[cells] ** 2]) > _NOTICED_SHARE * mesh.comm.total([errors**2]) > 1e-18:
        worst = cells[np.argsort(-errors[cells], kind="stable")[:1]]
        _, place = mesh.comm.max((errors[cell], position(mesh.cell_centres()[cell])) for cell in worst)
        warn(
            f"{_TOO_LOW}: near {place} a good conductor touches another, or a fixed temperature, only at an edge or "
            "a point. The mesh lets far more heat through there than it should. Give the contact its real width"
        )
