import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mixedfem as mf
import transient
from tests.models import assemble, assert_same, solve

SIGMA = 5.670374419e-8
ELEMENTS = ["H20", "HC20/39"]
ALONG = np.linspace([0, 0, 0], [1, 0, 0], 5)


def bar(material, boundaries, n=16, **options):
    return mf.Problem(mf.box((n, 1, 1), (1, 0.1, 0.1)), {"all": material}, boundaries, **options)


@pytest.mark.parametrize("element", [*ELEMENTS, "H8", "HC8/27"])
@pytest.mark.parametrize(
    "k", ["1 + T / 50", lambda T: 1 + T / 50, mf.Table([(-10, 0.8), (200, 5)]), ["1 + T / 50", 3, 2]]
)
def test_a_varying_conductivity_matches_the_kirchhoff_transform(element, k):
    """U = ∫ k dT = T + T²/100 is linear in x."""
    solution = solve(bar(mf.Material(k), {"xmin": mf.Temperature(0), "xmax": mf.Temperature(100)}), element)
    tolerance = 2e-3 if element == "HC8/27" else 1e-5
    assert solution.temperature(ALONG) == pytest.approx(50 * (np.sqrt(1 + 8 * ALONG[:, 0]) - 1), abs=100 * tolerance)
    assert solution.heat_in("xmax") == pytest.approx(200 * 0.01, rel=tolerance)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_newton_converges_quadratically(element):
    material = mf.Material("1 + (T / 400)**2", source="2000 * exp(-T / 500)")
    boundaries = {
        "xmin": mf.Temperature(900),
        "xmax": [mf.Radiation("0.3 + T / 4000", 300), mf.Convection("T / 99", 9)],
    }
    steps = np.array(solve(bar(material, boundaries, temperature_unit="K"), element).statistics.newton_steps) / 900
    assert 3 <= len(steps) <= 7
    assert np.log(steps[-1] / steps[-2]) / np.log(steps[-2] / steps[-3]) > 1.7


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
@pytest.mark.parametrize(("unit", "zero"), [("K", 0), ("C", 273.15)])
def test_radiation_matches_the_closed_form(element, unit, zero):
    end = brentq(lambda T: 50 * (1000 - T) - 0.9 * SIGMA * (T**4 - 300**4), 300, 1000)
    boundaries = {"xmin": mf.Temperature(1000 - zero), "xmax": mf.Radiation(0.9, 300 - zero)}
    solution = solve(bar(mf.Material(50), boundaries, n=2, temperature_unit=unit), element)
    assert solution.temperature((1, 0, 0)) + zero == pytest.approx(end, rel=1e-10)
    assert solution.heat_in("xmin") == pytest.approx(-solution.heat_in("xmax"), rel=1e-9)


def test_radiation_alone_into_empty_space_is_solved():
    problem = bar(mf.Material(5), {"xmin": mf.Flux(1e4), "xmax": mf.Radiation(0.5, 0)}, temperature_unit="K")
    assert mf.solve(problem).temperature((1, 0, 0)) == pytest.approx((2e4 / SIGMA) ** 0.25)


@pytest.mark.parametrize("watts", [-3, 0.1, 10, 1000, 1e5])
@pytest.mark.parametrize("h", [0, 40])
def test_a_radiating_body_starts_near_the_temperature_that_balances_it(watts, h):
    cooling = [mf.Radiation(0.9, 300), mf.Convection(h, 300)] if h else mf.Radiation(0.9, 300)
    solution = solve(bar(mf.Material(1e7, power=watts), {"xmax": cooling}, n=2, temperature_unit="K"), "H8")
    exact = brentq(lambda T: 0.9 * SIGMA * (T**4 - 300**4) + h * (T - 300) - 100 * watts, 1, 1e4)
    assert solution.mean_temperature("xmax") == pytest.approx(exact, rel=1e-7)
    assert solution.statistics.newton_steps[0] < 0.03 * exact


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.slow
def test_steep_conductivity_needs_the_safeguard(element, solver):
    problem = bar(mf.Material("exp(T)"), {"xmin": mf.Flux(np.exp(4) - 1), "xmax": mf.Temperature(0)}, n=64)
    assert solve(problem, element, solver=solver).temperature((0, 0, 0)) == pytest.approx(4, rel=2e-3)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_newton_is_the_same_by_either_solver(element):
    mesh = mf.box((3, 3, 3))
    boundaries = {"xmin": mf.Temperature(500), "zmax": mf.Radiation(0.8, 20)}
    problem = mf.Problem(mesh, {"all": mf.Material("20 - T / 50", source="T")}, boundaries, temperature_unit="C")
    assert_same(solve(problem, element, solver="iterative"), solve(problem, element, solver="direct"), 1e-7)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_capacity_that_depends_on_temperature_conserves_energy(element):
    """∫ (1 + T) dT = 12 J/m³ at T = 4, in steps of any length."""
    material = mf.Material(1, density=1, specific_heat="1 + T", source=6)
    history = transient.march(assemble(bar(material, {}, n=2), element), 0, 2, 2)
    assert history.final.temperature(ALONG) == pytest.approx(4, rel=1e-9)
    assert history.stored_energy[-1] == pytest.approx(0.12)


@pytest.mark.parametrize(
    ("density", "peak"),
    [
        (1, mf.Table([(10, 1), (10.1, 1001), (10.2, 1)])),
        ("1 + 0 * x", mf.Table([(10, 1), (10.1, 1001), (10.2, 1)])),
        (1, "1 + 1000 / sqrt(pi) * exp(-100 * (T - 10)**2)"),
    ],
)
def test_latent_heat_as_a_narrow_peak_is_not_stepped_over(density, peak):
    """100 J/m³ melt it near T = 10, so 130 J/m³ bring it to 30."""
    material = mf.Material(1, density=density, specific_heat=peak, source=130)
    assert transient.march(mf.assemble(bar(material, {}, n=1)), 0, 1, 3).final.temperature(ALONG) == pytest.approx(30)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_cooling_by_radiation_matches_the_closed_form(element):
    material = mf.Material(1e8, density=100, specific_heat="2 + T / 500")
    system = assemble(bar(material, {"xmax": mf.Radiation(1, 300)}, n=1, temperature_unit="K"), element)
    exact = solve_ivp(lambda t, T: -SIGMA * (T**4 - 300**4) / (200 + T / 5), (0, 9), [1000], rtol=1e-10).y[0, -1]
    assert transient.march(system, 1000, 9, tolerance=1e-3).final.mean_temperature() == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("options", [{"steps": 20}, {"tolerance": 3e-2}])
@pytest.mark.slow
def test_a_runaway_says_when_and_keeps_its_steps(options):
    """T' = T² from T = 1 is infinite at t = 1."""
    system = assemble(bar(mf.Material(1, density=1, specific_heat=1, source="T**2"), {}, n=1), "H8")
    with pytest.raises(mf.SolveError, match=r"t = (0\.[6-9]|1\b)") as stopped:
        transient.march(system, 1, 2, **options)
    history = stopped.value.history
    assert 0.4 < history.times[-1] == history.final.time < 1.01


def test_bad_radiation_is_refused():
    with pytest.raises(mf.InputError, match="temperature_unit"):
        bar(mf.Material(1), {"xmax": mf.Radiation(0.5, 20)})
    with pytest.raises(mf.InputError, match="below absolute zero"):
        bar(mf.Material(1), {"xmax": mf.Radiation(0.5, -20)}, temperature_unit="K")
    cold = bar(mf.Material(1), {"xmin": mf.Flux(-1e4), "xmax": mf.Radiation(0.5, 20)}, temperature_unit="C")
    with pytest.raises((mf.SolveError, mf.InputError), match="below absolute zero"):
        mf.solve(cold)
