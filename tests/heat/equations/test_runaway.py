"""Thermal runaway, and sources that grow with the temperature."""

import pytest

import mixedfem as mf
import primal
import transient
from tests.models import solve


def die(source, **capacity):
    mesh = mf.box((1, 1, 2), (0.01, 0.01, 0.001))
    return mf.Problem(mesh, {"all": mf.Material(130, source=source, **capacity)}, {"zmin": mf.Convection(2000, 25)})


@pytest.mark.parametrize("element", ["H8", "H20", "HC8/27", "HC20/20 stabilised"])
def test_an_unstable_steady_state_is_reported_as_thermal_runaway(element):
    """The die is stable while the slope of its source is below about h over its thickness, which is 2e6."""
    assert solve(die("3e8 + 1.9e6 * (T - 25)"), element).temperature_range()[0] > 3000
    with pytest.warns(UserWarning, match="thermal runaway: the heat from material 'all'"):
        solve(die("3e8 + 2.1e6 * (T - 25)"), element)


def test_runaway_of_a_boundary_load_is_reported_in_a_body_that_is_mostly_stable():
    mesh = mf.box((20, 1, 1), (1, 0.05, 0.05))
    boundaries = {"xmin": mf.Flux("1 + 30 * T"), "ymin": mf.Convection(10, 0)}
    with pytest.warns(UserWarning, match="thermal runaway: the heat from boundary 'xmin'"):
        primal.solve(mf.Problem(mesh, {"all": mf.Material(1, source=1e4)}, boundaries))


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_a_stall_on_an_exponential_source_names_thermal_runaway(element):
    with pytest.raises(mf.SolveError, match="may be thermal runaway"):
        solve(die("1e8 * exp((T - 25) / 50)"), element)


def test_a_step_too_long_for_a_growing_source_does_not_cool_the_body():
    system = primal.assemble(die("3e8 * (1 + 0.02 * (T - 25))", density=2330, specific_heat=700))
    assert transient.march(system, 25, 1, 1).final.temperature_range()[0] > 500


@pytest.mark.parametrize("element", ["HC8/27", "HC8/8 stabilised"])
def test_runaway_is_judged_by_the_mixed_equations_own_threshold(element):
    """On four cells, the slope 10.3 is above the threshold of these elements and below that of H8."""
    ends = dict.fromkeys(("xmin", "xmax"), mf.Temperature(0))
    with pytest.warns(UserWarning, match="thermal runaway"):
        solve(mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(1, source="1 + 10.3 * T")}, ends), element)
