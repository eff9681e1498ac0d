"""Loads and properties that are sharper than the mesh or the steps: the answer is right, or the user is told."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import mixedfem as mf
import primal
import transient
from primal import elasticity as el
from tests.models import assemble, shape_for, solve

UNIT = {"density": 1, "specific_heat": 1}
LINEAR = ["H8", "W6", "P5", "T4", "HC8/27", "WC6/18", "PC5/14", "TC4/10"]
quietly = pytest.mark.filterwarnings("ignore:.*(under|over)shoots")


def lump(element="H8", boundaries=None, **material):
    """1 J/K."""
    mesh = mf.box((1, 1, 1), shape=shape_for(element))
    return assemble(mf.Problem(mesh, {"all": mf.Material(1e3, **UNIT | material)}, boundaries), element)


def taken_in(history):
    return history.energy_in()[-1] + history.energy_generated[-1]


@quietly
@pytest.mark.parametrize("seed", range(12))
def test_a_transient_run_takes_in_the_integral_of_a_random_table(seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(10.0 ** random.uniform(-3, 0.5, 8))
    watts = random.uniform(0, 100, 8) * (random.random(8) < 0.7)
    table, end = mf.Table(zip(times, watts, strict=True), of="t"), times[-1] * random.uniform(0.8, 3)
    fine = np.unique(np.clip([0, *times, end], 0, end))
    joules = np.trapezoid(np.interp(fine, times, watts), fine)
    element = ["H8", "HC8/27", "T4"][seed % 3]
    system = lump(element, source=table) if seed % 2 else lump(element, {"xmin": mf.Flux(table)})

    chosen = transient.march(system, 0, end, tolerance=0.03)
    assert (taken_in(chosen), chosen.final.mean_temperature()) == pytest.approx((joules, joules), rel=1e-9)
    with warnings.catch_warnings(record=True, action="always") as told:
        equal = transient.march(system, 0, end, int(random.integers(2, 40)))
    assert any("faster than steps" in str(w.message) for w in told) or taken_in(equal) == pytest.approx(joules, 0.05)


PULSES = {
    "table": mf.Table([(3.2, 0), (3.201, 100), (3.3, 100), (3.301, 0)], of="t"),
    "switch": "where(3.2 < t < 3.3, 100, 0)",
    "brief": "where(abs(t - 3.25) < 1e-4, 5e4, 0)",
    "bell": "10 / (0.01 * sqrt(pi)) * exp(-((t - 3.25) / 0.01)**2)",
    "function": lambda t: 1000 if 3.2 < t < 3.21 else 0,
    "in space too": lambda x, t: 200 * x * (3.2 < t < 3.3),
}


@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_delivers_its_ten_joules(pulse):
    system = lump(source=PULSES[pulse])
    assert transient.march(system, 20, 10).final.mean_temperature() == pytest.approx(30, abs=0.01)
    with pytest.warns(UserWarning, match=r"'all': the source .* from t = 3 to 4.*by 1(00|e\+02) %"):
        transient.march(system, 20, 10, 10)


@quietly
@pytest.mark.parametrize(
    "condition", [mf.Temperature, lambda value: mf.Convection(5, value), lambda value: mf.Convection(value, 1)]
)
def test_pulses_in_other_values_are_followed_or_reported(condition):
    system = lump(boundaries={"xmin": condition("where(3.2 < t < 3.3, 100, 0)")})
    assert transient.march(system, 0, 10, tolerance=0.03, probes={"p": (1, 0, 0)}).temperature("p").max() > 0.5
    with pytest.warns(UserWarning, match="boundary 'xmin'.* faster than steps"):
        transient.march(system, 0, 10, 10)


def test_a_blow_that_the_steps_of_a_vibration_miss_is_reported():
    loads = {"xmin": el.Displacement(x=0, y=0, z=0), "xmax": el.Pressure("where(0.32 < t < 0.33, 1, 0)")}
    system = el.assemble(el.Problem(mf.box((1, 1, 1)), {"all": el.Material(1, 0, density=1)}, loads))
    with pytest.warns(UserWarning, match="'xmax': the pressure .* faster than steps"):
        transient.vibrate(system, 1, 10)


def test_loads_that_equal_steps_follow_raise_no_warning():
    for source in "t", "sin(t)", "where(t <= 5, 1, 0)", mf.Table([(0, 1), (5, 1), (5.001, 0)], of="t"):
        transient.march(lump(source=source), 0, 10, 40)


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
@pytest.mark.parametrize("steps", [10, None])
def test_a_restart_goes_on_from_its_clock(element, steps):
    system = lump(element, source=mf.Table([(0, 1), (5, 1), (5.001, 0)], of="t"))
    half = transient.march(system, 20, 5, steps).final
    rest = transient.march(system, half, 10, steps, start=5)
    assert (rest.times[0], rest.times[-1], rest.final.mean_temperature()) == pytest.approx((5, 10, 25), abs=1e-3)
    with pytest.warns(UserWarning, match="start=5"):
        assert transient.march(system, half, 10, steps).final.mean_temperature() == pytest.approx(30, abs=1e-3)
    with pytest.raises(mf.InputError, match="after start"):
        transient.march(system, half, 5, steps, start=5)


@quietly
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "sdirk2"])
def test_a_transient_run_in_two_parts_equals_one(scheme):
    system = lump("HC8/27", {"xmin": mf.Temperature("sin(t)")}, density=1e3, source="t * x")
    first = transient.march(system, 0, 1, 8, scheme=scheme).final
    parts = transient.march(system, first, 2, 8, start=1, scheme=scheme).final
    whole = transient.march(system, 0, 2, 16, scheme=scheme).final
    assert parts.temperature((1, 0, 0)) == pytest.approx(whole.temperature((1, 0, 0)), rel=1e-9)


SPOT = "2 * 100 / (pi * 0.02**2) * exp(-2 * ((x - 0.47)**2 + (y - 0.5)**2) / 0.02**2)"
DISC = "where(hypot(x - 0.47, y - 0.5) < 0.06, 100 / (pi * 0.06**2), 0)"
BALL = "100 / (0.03**3 * pi**1.5) * exp(-((x - 0.47)**2 + (y - 0.5)**2 + (z - 0.4)**2) / 0.03**2)"


@quietly
@pytest.mark.parametrize("element", LINEAR)
@pytest.mark.parametrize(("inward", "source"), [(SPOT, 0), (DISC, 0), (0, BALL)], ids=["spot", "disc", "ball"])
def test_100_watts_on_less_than_a_cell_are_counted(element, inward, source):
    mesh = mf.box((3, 3, 2), shape=shape_for(element))
    faces = {"zmax": mf.Flux(inward), "zmin": mf.Temperature(0)}
    solution = solve(mf.Problem(mesh, {"all": mf.Material(1, source=source)}, faces), element)
    assert solution.heat_in("zmin") == pytest.approx(-100, rel=0.01)
    assert solution.heat_in() == pytest.approx(-solution.heat_generated(), abs=1e-8)


@quietly
def test_a_moving_spot_a_jet_and_a_punch_are_integrated():
    mesh = mf.box((3, 3, 3))
    moving = {"zmax": mf.Flux(SPOT.replace("0.47", "0.3 - 0.01 * t"))}
    history = transient.march(primal.assemble(mf.Problem(mesh, {"all": mf.Material(1, **UNIT)}, moving)), 0, 2, 8)
    assert history.heat_in("zmax") == pytest.approx(100, rel=0.01)

    jet = {"zmax": mf.Convection(SPOT, 0), "zmin": mf.Temperature(1)}
    assert mf.solve(mf.Problem(mesh, {"all": mf.Material(1e9)}, jet)).heat_in("zmax") == pytest.approx(-100, rel=0.01)

    punch = {"zmax": el.Pressure(SPOT), "zmin": el.Displacement(x=0, y=0, z=0)}
    body = el.Problem(mesh, {"all": el.Material(1, 0.3, body_force=(BALL, 0, 0))}, punch)
    assert el.solve(body).reaction("zmin") == pytest.approx([-100, 0, 100], rel=0.01, abs=1e-6)


@quietly
@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (mf.Flux("where(hypot(x - 0.47, y - 0.5) < 1e-5, 1e9, 0)"), "too narrow for the cells"),
        (mf.Flux("1 / hypot(x - 0.47, y - 0.51)**1.9"), r"too sharply for the cells near \(0.5, 0.5, 1\)"),
        (mf.Temperature("100 * exp(-((x - 0.5)**2 + (y - 0.5)**2) / 0.05**2)"), "between the nodes"),
    ],
)
def test_what_cannot_be_followed_is_reported(condition, message):
    problem = mf.Problem(mf.box((3, 3, 1)), {"all": mf.Material(1)}, {"zmax": condition, "zmin": mf.Temperature(0)})
    with pytest.warns(UserWarning, match=f"'zmax'.*{message}"):
        primal.solve(problem)


def test_an_initial_hot_spot_between_the_nodes_is_noticed():
    with pytest.warns(UserWarning, match="initial temperature reaches"):
        transient.march(lump(), "100 * exp(-((x - 0.5)**2 + (y - 0.5)**2) / 0.1**2)", 1, 1)


def layers(conductivity, element):
    ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    return mf.Problem(mf.box((2, 4, 1), shape=shape_for(element)), {"all": mf.Material(conductivity)}, ends)


@pytest.mark.parametrize("element", LINEAR)
@pytest.mark.parametrize(
    "conductivity",
    ["where(y < 0.5, 400, 0.04)", lambda y: 400 if y < 0.5 else 0.04, ("where(y < 0.5, 400, 0.04)", 1, 1)],
    ids=["expression", "function", "orthotropic"],
)
def test_a_jump_in_k_on_faces_of_the_mesh_is_followed_or_reported(element, conductivity):
    solution = solve(layers(conductivity, element), element)
    solution = solution if "/" in element else solution.recovered("projected")
    assert solution.heat_in("xmin") == pytest.approx(20002)
    assert solution.flux([(0.5, 0.49, 0.5), (0.5, 0.51, 0.5)])[:, 0] == pytest.approx([40000, 4])


@pytest.mark.parametrize("element", ["H8", "HC8/27", "TC4/10"])
def test_other_jumps_are_reported_and_slopes_are_not(element):
    with pytest.warns(UserWarning, match=r"conductivity jumps from 0.04 to 400 inside a cell, at \(\S+ 0.4"):
        solve(layers("where(y < 0.42, 400, 0.04)", element), element)
    with pytest.warns(UserWarning, match="between cells"):
        solution = solve(layers("where(y < 0.5, 400, 0.04) * (1 + T / 1000)", element), element)
        assert "/" in element or solution.recovered("averaged")
    for smooth in "exp(12 * y)", "0.01 + y", [["2", "y - 0.4", 0], ["y - 0.4", 2, 0], [0, 0, 1]]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*shoots")
            solve(layers(smooth, element), element)


def test_jumps_in_capacity_and_stiffness_are_reported():
    with pytest.warns(UserWarning, match="density jumps from 1 to 9 inside a cell"):
        transient.march(lump(density="where(x < 0.3, 9, 1)"), 0, 1, 1)
    with pytest.warns(UserWarning, match="young jumps from 1 to 9 between cells"):
        el.assemble(el.Problem(mf.box((2, 1, 1)), {"all": el.Material("where(x < 0.5, 9, 1)", 0.3)}))


LATENT_HEATS = {
    "bell, by x": ("1 + 0 * x", "1 + 100 * sqrt(100 / pi) * exp(-100 * (T - 10)**2)"),
    "bell, by t": ("1 + 0 * t", "1 + 100 * sqrt(100 / pi) * exp(-100 * (T - 10)**2)"),
    "in the density": ("1 + 100 * sqrt(100 / pi) * exp(-100 * (T - 10)**2)", "1 + 0 * x"),
    "moving with x": (1, "1 + 100 * sqrt(100 / pi) * exp(-100 * (T - 10 - 3 * x)**2)"),
    "needle": (1, "1 + 1e5 / sqrt(pi) * exp(-1e6 * (T - 10.3)**2)"),
    "top hat": (1, "where(abs(T - 10.3) < 0.005, 10001, 1)"),
    "function": (1, lambda T, x: 1 + 0 * x + 1e4 * (np.abs(T - 10.3) < 0.005)),
}


@pytest.mark.parametrize("element", ["H8", "TC4/10"])
@pytest.mark.parametrize("kind", LATENT_HEATS)
def test_130_joules_melt_100_and_warm_by_30(kind, element):
    density, specific_heat = LATENT_HEATS[kind]
    system = lump(element, density=density, specific_heat=specific_heat, source=130)
    assert transient.march(system, 0, 1, 1).final.mean_temperature() == pytest.approx(30, rel=1e-6)


@pytest.mark.slow
def test_chosen_steps_through_a_phase_change_follow_neumanns_solution():
    water = mf.Material(2, density=1000, specific_heat=mf.Table([(-1, 2000), (0, 336000), (1, 2000)]))
    problem = mf.Problem(mf.box((20, 1, 1), (0.1, 0.01, 0.01)), {"all": water}, {"xmin": mf.Temperature(-20)})
    history = transient.march(mf.assemble(problem), 2, 3600, tolerance=5e-3)

    def stefan(front):
        return (20 / erf(front) - 2 / erfc(front)) * np.exp(-(front**2)) - front * np.sqrt(np.pi) * 334000 / 2000

    joules = 1e-4 * 2 * 2 * 20 * np.sqrt(3600 / (np.pi * 1e-6)) / erf(brentq(stefan, 0.01, 1))
    assert history.stored_energy[-1] == pytest.approx(-joules, rel=0.02)
    assert history.final.statistics.factorisations < 1000


def test_the_dip_of_chosen_steps_is_reported_where_it_is_kept():
    problem = mf.Problem(mf.box((10, 1, 1)), {"all": mf.Material(1, **UNIT)}, {"xmin": mf.Temperature(1)})
    transient.march(primal.assemble(problem), 0, 0.1, probes={"far": (1, 0, 0)})
    for options in {"end": 0.1, "probes": {"near": (0.1, 0, 0)}}, {"end": 1e-4}:
        with pytest.warns(UserWarning, match="undershoots.*thinner cells"):
            transient.march(primal.assemble(problem), 0, **options)


@pytest.mark.parametrize("layer", ["0.52 < x < 0.521", "0.555 < x < 0.575"])
def test_a_layer_between_the_gauss_points_is_reported(layer):
    material = mf.Material(f"where({layer}, 0.01, 1)")
    with pytest.warns(UserWarning, match="inside a cell"):
        mf.solve(mf.Problem(mf.box((10, 2, 2)), {"all": material}, {"xmin": mf.Temperature(1)}))


def test_a_pulse_that_a_function_takes_from_arrays_is_found():
    times, watts = np.array([0, 1817.3, 1817.35, 1817.4, 3600]), np.array([0, 0, 1000, 0, 0])
    history = transient.march(lump(source=lambda t: np.interp(t, times, watts)), 0, 3600)
    assert history.energy_generated[-1] == pytest.approx(50, rel=1e-3)


def test_a_sharp_latent_heat_that_moves_with_position_is_counted():
    material = mf.Material(1e3, density=1, specific_heat="1 + where(abs(T - 50 - 3 * x) < 0.005, 5000, 0)", source=2)
    history = transient.march(primal.assemble(mf.Problem(mf.box((2, 1, 1)), {"all": material})), 0, 100, 3)
    assert history.final.mean_temperature() == pytest.approx(200 - 50)


def test_a_spot_that_is_cut_off_by_max_is_reported():
    material = mf.Material(1, source="1e9 * max(0, 1 - ((x - 0.4)**2 + (y - 0.41)**2 + (z - 0.33)**2) / 25e-6)")
    with pytest.warns(UserWarning, match="has a peak near .* too narrow for the cells"):
        mf.solve(mf.Problem(mf.box((4, 4, 4)), {"all": material}, {"xmin": mf.Temperature(1)}))


def test_a_bar_grows_by_the_integral_of_a_hot_band():
    material = el.Material(young=1e9, poisson=0, expansion=(1e-5, 0, 0))
    heating = {"temperature": "100 * exp(-((x - 0.42) / 0.02)**2)", "reference_temperature": 0}
    problem = el.Problem(mf.box((4, 1, 1)), {"all": material}, {"xmin": el.Displacement(x=0, y=0, z=0)}, **heating)
    growth = el.solve(problem, "H20").displacement((1, 0.5, 0.5))[0]
    assert growth == pytest.approx(1e-5 * 100 * 0.02 * np.sqrt(np.pi), rel=1e-3)
