"""Loads with a peak that falls between the quadrature points."""

import pytest

import mixedfem as mf
import primal
from tests.models import solve

SPOT = "abs(x - 0.005) < {0} and abs(y - 0.005) < {0}"


def chip(source=0, inward=1e6):
    mesh = mf.box((6, 6, 1), (0.01, 0.01, 0.0005), shape="tet", order=2)
    boundaries = {"zmax": mf.Flux(inward), "zmin": mf.Convection(5e4, 0)}
    return mf.Problem(mesh, {"all": mf.Material(130, source=source)}, boundaries)


@pytest.mark.parametrize("element", ["T10", "TC4/10"])
def test_a_source_with_a_spot_between_all_quadrature_points_is_counted(element):
    solution = solve(chip(source=f"2e9 + where({SPOT.format(2e-5)}, 6.25e11, 0)", inward=0), element)
    assert solution.heat_generated() == pytest.approx(100.5, abs=0.2)
    assert solution.error_estimate().relative > 0.05


def test_a_spot_that_no_subdivision_reaches_is_reported():
    with pytest.warns(UserWarning, match="has a peak near .* too narrow"):
        primal.solve(chip(source="2e9 + where(abs(x - 0.0043) < 1e-7 and abs(y - 0.0061) < 1e-7, 2e16, 0)"))


def test_a_spot_that_is_written_in_millimetres_is_counted():
    spot = "abs(1000 * x - 4.3) < 0.1 and abs(1000 * y - 6.1) < 0.1"
    assert primal.solve(chip(inward=f"1e6 + where({spot}, 1.25e7, 0)")).heat_in("zmax") == pytest.approx(
        100.5, abs=0.05
    )
