"""The balanced flux in anisotropic materials and in corners."""

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.values.value import Vector
from tests.models import shape_for


def energy_error(solution, flux, k):
    points = np.random.default_rng(0).uniform(*solution.mesh.corners[[0, -1]], (4000, 3))
    exact = Vector(flux, "q")(points.T).T
    error, whole = (np.sum(q @ np.linalg.inv(k) * q) for q in (solution.flux(points) - exact, exact))
    return np.sqrt(error / whole)


@pytest.mark.parametrize("element", ["H8", "H20", "T4", "T10"])
@pytest.mark.parametrize("fibre", [(1, 0, 0), (np.cos(0.5), np.sin(0.5), 0), (0.6, 0.48, 0.64)])
def test_the_balanced_flux_beats_the_raw_one_in_a_fibrous_material(fibre, element):
    k = np.eye(3) + 9999 * np.outer(fibre, fibre)
    exact = mf.Manufactured("exp(x + y/2) * sin(2*z + 1)", conductivity=k.tolist())
    raw = primal.solve(exact.problem(mf.box((4, 4, 4), shape=shape_for(element))), element)
    assert energy_error(raw.recovered("balanced"), exact.flux, k) < 0.5 * energy_error(raw, exact.flux, k)


@pytest.mark.filterwarnings("ignore:the temperature undershoots")
def test_the_balanced_flux_meets_the_conditions_in_the_corner_of_a_thermal_bridge():
    """The aluminium angle of ISO 10211's case 2, in cells much longer than it is thick."""
    xs, ys = np.array([[0, 1.5, 10, 20, 30, 40], [0, 1.5, 10, 20, 30, 36.5]]) / 1000
    mesh = mf.box((5, 5, 1), (5, 5, 0.01), shape="tet", order=2)
    mesh = mesh.mapped(lambda x, y, z: (np.interp(x, range(6), xs), np.interp(y, range(6), ys), z))
    materials = {"all": mf.Material(0.029), "angle": mf.Material(230)}
    films = {"ymin": mf.Convection(1 / 0.11, 20), "ymax": mf.Convection(1 / 0.006, 0)}
    solution = primal.solve(mf.Problem(mesh.with_region("angle", "min(x, y) < 0.0015"), materials, films))
    expected = [0, (20 - solution.temperature((0, 0, 0))) / 0.11, 0]
    assert solution.recovered("balanced").flux((0, 0, 0)) == pytest.approx(expected, abs=0.05)
