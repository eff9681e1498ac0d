"""Models that a mesh cannot follow. The estimate sees their error, and refinement removes it."""

import numpy as np
import pytest

import mixedfem as mf
import primal
from tests.fem.test_peaks import SPOT, chip
from tests.heat.reconstruction.test_balanced_flux import energy_error
from tests.models import shape_for, solve


def test_refinement_finds_a_hot_spot_that_is_small_in_watts():
    """The peak is from a cosine series."""
    solution = mf.adapt(chip(inward=f"1e6 + where({SPOT.format(1e-4)}, 1.25e7, 0)"), primal.solve, accuracy=0.01)
    assert solution.heat_in("zmax") == pytest.approx(100.5, abs=0.05)
    assert solution.temperature_range()[1] == pytest.approx(34.95, abs=0.3)


@pytest.mark.parametrize("element", ["H8", "W6", "HC8/27"])
def test_the_estimate_sees_the_error_along_a_wire_that_is_one_cell_long(element):
    """T = 2x − x², so the flux of the linear interpolant is 50 % off."""
    mesh = mf.box((1, 2, 2), (1, 0.02, 0.02), shape=shape_for(element))
    wire = mf.Problem(mesh, {"all": mf.Material(1, source=2)}, {"xmin": mf.Temperature(0), "xmax": mf.Temperature(1)})
    assert solve(wire, element).error_estimate().relative == pytest.approx(0.5, rel=0.05)
    refined = mf.adapt(wire, lambda problem: solve(problem, element), accuracy=0.3)
    assert refined.temperature((0.5, 0.01, 0.01)) == pytest.approx(0.75, abs=0.05)  # from 0.5


def test_the_estimate_sees_linear_elements_lock_in_skew_layers():
    r, c, s = 1e5, np.cos(0.5), np.sin(0.5)
    across, along = f"2 * ({c} * y - {s} * x)", f"2 * ({c} * x + {s} * y) / {r**0.5}"
    k = r * np.eye(3) - (r - 1) * np.outer((-s, c, 0), (-s, c, 0))
    exact = mf.Manufactured(f"sin({across}) * cosh({along})", conductivity=k.tolist())
    outward = {"xmin": -exact.flux[0], "xmax": exact.flux[0], "ymin": -exact.flux[1], "ymax": exact.flux[1]}
    films = {name: mf.Convection(1, exact.temperature - flux) for name, flux in outward.items()}
    solution = primal.solve(mf.Problem(mf.box((8, 8, 1), (1, 1, 1 / 8)), {"all": mf.Material(k)}, films))
    assert 0.5 < solution.error_estimate().relative / energy_error(solution, exact.flux, k) < 2


def test_linear_tetrahedra_are_refined_locally():
    mesh = mf.box((4, 4, 4), shape="tet").with_boundary("pad", "z == 1 and x < 0.25 and y < 0.25")
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, {"pad": mf.Flux(1), "zmin": mf.Temperature(0)})
    levels = []
    with pytest.warns(UserWarning, match="is not met"):
        mf.adapt(problem, primal.solve, accuracy=0.02, max_unknowns=700, on_step=levels.append)
    assert levels[1].solution.mesh.n_cells < 4 * mesh.n_cells
