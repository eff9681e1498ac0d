"""Models that the mesh, the steps or the units cannot follow. Each gives the right value or a message."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import mixedfem as mf
import primal
import primal.elasticity as el
import transient
from mixedfem.values.value import Vector
from studies.app.command_line import main
from tests.models import assemble, shape_for, solve

SPOT = "abs(x - 0.005) < {0} and abs(y - 0.005) < {0}"


def chip(source=0, inward=1e6):
    mesh = mf.box((6, 6, 1), (0.01, 0.01, 0.0005), shape="tet", order=2)
    boundaries = {"zmax": mf.Flux(inward), "zmin": mf.Convection(5e4, 0)}
    return mf.Problem(mesh, {"all": mf.Material(130, source=source)}, boundaries)


def test_refinement_finds_a_hot_spot_that_is_small_in_watts():
    """The peak is from a cosine series."""
    solution = mf.adapt(chip(inward=f"1e6 + where({SPOT.format(1e-4)}, 1.25e7, 0)"), primal.solve, accuracy=0.01)
    assert solution.heat_in("zmax") == pytest.approx(100.5, abs=0.05)
    assert solution.temperature_range()[1] == pytest.approx(34.95, abs=0.3)


@pytest.mark.parametrize("element", ["T10", "TC4/10"])
def test_a_source_with_a_spot_between_all_quadrature_points_is_counted(element):
    solution = solve(chip(source=f"2e9 + where({SPOT.format(2e-5)}, 6.25e11, 0)", inward=0), element)
    assert solution.heat_generated() == pytest.approx(100.5, abs=0.2)
    assert solution.error_estimate().relative > 0.05


def test_a_spot_that_no_subdivision_reaches_is_reported():
    with pytest.warns(UserWarning, match="has a peak near .* too narrow"):
        primal.solve(chip(source="2e9 + where(abs(x - 0.0043) < 1e-7 and abs(y - 0.0061) < 1e-7, 2e16, 0)"))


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


def test_a_cylindrical_origin_in_millimetres_is_reported():
    material = mf.Material((0.5, 30, 30), axes=mf.Cylindrical(origin=(9, 9, 0)))
    with pytest.warns(UserWarning, match="Give the origin in m"):
        mf.Problem(mf.box((2, 2, 1), (0.018, 0.018, 0.06)), {"all": material})


def test_a_temperature_from_a_body_in_another_unit_is_reported():
    def block(*size):
        material = mf.Material(1, density=1, specific_heat=1)
        return primal.assemble(mf.Problem(mf.box((2, 2, 2), size), {"all": material}, {"xmin": mf.Temperature(5)}))

    large = block(30, 20, 10).solve()
    small = block(0.03, 0.02, 0.01)
    transient.march(block(1, 1, 1), large, 1, 1)
    with pytest.warns(UserWarning, match="1000 times as large"):
        transient.march(small, large, 1, 1)
    held = {"xmin": el.Displacement(x=0, y=0, z=0)}
    with pytest.warns(UserWarning, match="1000 times as large"):
        el.solve(
            el.Problem(
                small.mesh, {"all": el.Material(1, 0.3, expansion=1)}, held, temperature=large, reference_temperature=0
            )
        )


def test_the_summary_of_a_quench_says_what_it_covers(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("""
        mesh.box = { cells = [1, 1, 8], size = [0.005, 0.005, 0.01], order = 2 }
        materials.all = { conductivity = 20, density = 7900, specific_heat = 500 }
        boundaries.zmax.convection = { h = 5000, ambient = 20 }
        time = { initial = 600, end = 120, steps = 12 }
        output.files = ["a.csv"]
        [stress]
        reference_temperature = 20
        materials.all = { young = 2e11, poisson = 0.3, expansion = 1.7e-5 }
        boundaries.zmin.displacement = { x = 0, y = 0, z = 0 }
        output.files = ["b.csv"]
    """)
    assert main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert "12 steps of the scheme backward-euler" in text and "the last instant, t = 120 s" in text
    assert "It leaves out time steps." in text


def test_only_a_curved_wall_counts_as_faceted():
    box = mf.box((2, 6, 1), shape="tetrahedron")
    assert not box.has_curved_walls
    assert box.mapped(lambda x, y, z: ((1 + x) * np.cos(y), (1 + x) * np.sin(y), z)).refined().has_curved_walls


@pytest.mark.parametrize("element", ["HC8/27", "HC8/8 stabilised"])
def test_runaway_is_judged_by_the_mixed_equations_own_threshold(element):
    """On four cells, the slope 10.3 is above the threshold of these elements and below that of H8."""
    ends = dict.fromkeys(("xmin", "xmax"), mf.Temperature(0))
    with pytest.warns(UserWarning, match="thermal runaway"):
        solve(mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(1, source="1 + 10.3 * T")}, ends), element)


def test_a_spot_that_is_written_in_millimetres_is_counted():
    spot = "abs(1000 * x - 4.3) < 0.1 and abs(1000 * y - 6.1) < 0.1"
    assert primal.solve(chip(inward=f"1e6 + where({spot}, 1.25e7, 0)")).heat_in("zmax") == pytest.approx(
        100.5, abs=0.05
    )


def test_the_first_heat_flow_of_a_continued_run_is_the_last_of_the_run_before():
    steel = mf.Material(50, density=7800, specific_heat=460)
    system = primal.assemble(
        mf.Problem(mf.box((5, 1, 1), (0.1, 1, 1)), {"all": steel}, {"xmin": mf.Temperature("0.1 * t")})
    )
    before = transient.march(system, 0, 1000, 10, scheme="sdirk2")
    after = transient.march(system, before.final, 1100, 1, start=1000, scheme="sdirk2")
    assert after.heat_in("xmin")[0] == pytest.approx(before.heat_in("xmin")[-1], rel=1e-5)


def test_linear_tetrahedra_are_refined_locally():
    mesh = mf.box((4, 4, 4), shape="tet").with_boundary("pad", "z == 1 and x < 0.25 and y < 0.25")
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, {"pad": mf.Flux(1), "zmin": mf.Temperature(0)})
    levels = []
    with pytest.warns(UserWarning, match="is not met"):
        mf.adapt(problem, primal.solve, accuracy=0.02, max_unknowns=700, on_step=levels.append)
    assert levels[1].solution.mesh.n_cells < 4 * mesh.n_cells
