"""The heat flows of time steps, and steps that are subdivided."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import mixedfem as mf
import primal
import transient
from tests.models import assemble


@pytest.mark.parametrize("element", ["H20", "HC20/39"])
def test_heat_flows_have_the_order_of_the_scheme_and_joules_stay_exact(element):
    """T = (1 + x²) sin(3t + 1) is exact in space."""
    material = mf.Material(1, density=1, specific_heat=1, source="3 * (1 + x**2) * cos(3*t + 1) - 2 * sin(3*t + 1)")
    mesh = mf.box((2, 1, 1)).with_region("left", "x < 0.5")
    problem = mf.Problem(mesh, {"all": material, "left": material}, {"xmax": mf.Temperature("2 * sin(3*t + 1)")})
    errors = []
    for steps in 32, 64:
        history = transient.march(assemble(problem, element), "(1 + x**2) * sin(1)", 1, steps, scheme="crank-nicolson")
        errors.append(np.array([history.heat_in("xmax")[-1] / 2, history.heat_between("all", "left")[-1]]) - np.sin(4))
        assert history.stored_energy == pytest.approx(history.energy_in() + history.energy_generated, abs=1e-10)
    assert errors[0] / errors[1] == pytest.approx([4, 4], rel=0.1)


def test_a_step_in_which_newton_fails_is_subdivided_and_the_times_are_kept():
    """Neumann's solution for water at 10 °C that freezes from a wall at −20 °C."""
    ice, water = 2.2 / 2.1e6, 0.6 / 4.2e6

    def stefan(a):
        into_ice = 2.2 * 20 * np.exp(-a * a / ice) / erf(a / ice**0.5) / (np.pi * ice) ** 0.5
        from_water = 0.6 * 10 * np.exp(-a * a / water) / erfc(a / water**0.5) / (np.pi * water) ** 0.5
        return into_ice - from_water - 334e6 * a

    capacity = mf.Table([(-0.05, 2100), (0, 334e3 / 0.05 + 3150), (0.05, 4200)])
    material = mf.Material(mf.Table([(-0.25, 2.2), (0.25, 0.6)]), density=1000, specific_heat=capacity)
    problem = mf.Problem(mf.box((50, 1, 1), (0.1, 0.01, 0.01)), {"all": material}, {"xmin": mf.Temperature(-20)})
    history = transient.march(primal.assemble(problem), 10, 3600, steps=36)
    front = brentq(lambda x: history.final.temperature((x, 0, 0)), 0, 0.1)
    assert front == pytest.approx(2 * brentq(stefan, 1e-5, 1e-3) * 60, rel=0.01)
    assert history.times == pytest.approx(100 * np.arange(37))
    assert history.stored_energy == pytest.approx(history.energy_in(), rel=1e-7)


def test_the_first_heat_flow_of_a_continued_run_is_the_last_of_the_run_before():
    steel = mf.Material(50, density=7800, specific_heat=460)
    system = primal.assemble(
        mf.Problem(mf.box((5, 1, 1), (0.1, 1, 1)), {"all": steel}, {"xmin": mf.Temperature("0.1 * t")})
    )
    before = transient.march(system, 0, 1000, 10, scheme="sdirk2")
    after = transient.march(system, before.final, 1100, 1, start=1000, scheme="sdirk2")
    assert after.heat_in("xmin")[0] == pytest.approx(before.heat_in("xmin")[-1], rel=1e-5)
