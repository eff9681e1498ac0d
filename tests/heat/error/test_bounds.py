"""Guaranteed and estimated intervals, against closed forms and against values from NGSolve."""

import pickle
from functools import partial

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from examples.perfusion import tissue
from mixedfem.heat.error.bounds import equilibrated_flux
from mixedfem.heat.results.interval import rounded_outward
from studies.contact import cubes
from studies.sections import sphere
from studies.support.electronics import Die
from studies.support.random_problems import KINDS, RandomProblem
from tests.models import ROOT, awkward_box, patch_problem, reference_block, solve


@pytest.mark.parametrize(
    ("n", "element", "mean", "watts"),
    [
        (4, "T4", (0.893110, 1.096215), (0.334826, 0.498595)),
        (4, "T10", (0.975506, 1.020549), (0.397392, 0.430783)),
        (8, "T4", (0.952029, 1.039717), (0.380273, 0.448328)),
    ],
)
def test_the_reference_block_has_the_intervals_of_ngsolves_dual_mixed_solve(n, element, mean, watts):
    bounds = primal.solve(reference_block(n), element).bounds()
    chip, out = bounds.mean_temperature("chip"), bounds.heat_in("xmax")
    assert (chip.low, chip.high) == pytest.approx(mean, abs=2e-6)
    assert (-out.high, -out.low) == pytest.approx(watts, abs=2e-6)
    assert chip.guaranteed and out.guaranteed and chip.cells.sum() == pytest.approx(chip.half_width)


def test_the_solver_for_large_problems_gives_nearly_the_same_interval(as_if_large):
    as_if_large()
    chip = primal.solve(reference_block(8), "T10", solver="iterative").bounds().mean_temperature("chip")
    assert chip.low <= 0.989371 and chip.high >= 1.009390 and chip.half_width < 1.05 * (1.009391 - 0.989370) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_of_random_problems_hold_the_exact_values(kind):
    trials = RandomProblem(kind, seed=1).trials(with_points=kind in ("plain", "one cell", "nonlinear"))
    assert [trial for trial in trials if not trial.holds] == []
    assert any(trial.interval.guaranteed for trial in trials) == (kind != "nonlinear")


def test_a_flux_out_of_balance_would_be_noticed(monkeypatch):
    balanced = equilibrated_flux.Equilibration.flux
    monkeypatch.setattr(equilibrated_flux.Equilibration, "flux", lambda *arguments: 0.9 * balanced(*arguments))
    chip = primal.solve(reference_block(4), "T10").bounds().mean_temperature("chip")
    assert (chip.low, chip.high) != pytest.approx((0.975506, 1.020549), abs=1e-3)


@pytest.mark.parametrize("element", ["W6", "HC8/27", "TC4/4 stabilised"])
def test_the_interval_of_a_linear_field_closes_to_rounding(element):
    problem, inward = patch_problem(awkward_box(element, (2, 2, 2)))
    bounds = solve(problem, element).bounds()
    for interval, exact in (bounds.mean_temperature(), 7), (bounds.heat_in("zmax"), inward["zmax"]):
        assert interval.guaranteed and exact in interval and interval.half_width < 1e-6
    assert bounds.energy_error() < 1e-6


@pytest.mark.parametrize(("element", "shape"), [("H8", "hex"), ("T10", "tet"), ("W6", "wedge")])
def test_the_width_falls_as_the_square_of_the_flux_error(element, shape):
    exact = mf.Manufactured("sin(pi * x) * sin(pi * y) * sin(pi * z)")
    widths, errors = [], []
    for n in 3, 6:
        mesh = mf.box((n, n, n), shape=shape)
        problem = mf.Problem(mesh, exact.problem(mesh).materials, dict.fromkeys(mesh.boundaries, mf.Temperature(0)))
        solution = primal.solve(problem, element)
        bounds = solution.bounds()
        errors.append(solution.flux_error(exact.flux, relative=True, norm="energy"))
        widths.append(bounds.mean_temperature().half_width)
        assert 8 / np.pi**3 in bounds.mean_temperature()
    assert errors[1] < bounds.energy_error() < 4 * errors[1]
    assert 1.8 < np.log(widths[0] / widths[1]) / np.log(errors[0] / errors[1]) < 3  # oscillation falls faster


def test_the_energy_norm_weights_the_flux_by_the_resistivity():
    ends = {"xmin": mf.Temperature(1), "xmax": mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material((4, 9, 1))}, ends))
    assert solution.flux_error((4, 6, 0), norm="energy") == pytest.approx(2)
    assert solution.flux_error((0, 0, 0), norm="energy") == pytest.approx(2)


def test_a_revolved_section_is_bounded():
    problem, targets = sphere(2, triangles=True)
    watts = primal.solve(problem, "W6+P5+T4").bounds().heat_in("inner")
    assert watts.guaranteed and targets[-1].converged in watts and watts.half_width < 0.01 * watts.value


def test_the_die_has_the_peak_of_its_series():
    assert [Die().exact()[0], Die(0.5, 0.2e-3).exact()[0]] == pytest.approx([38.33, 34.95], abs=0.005)
    peak = primal.solve(Die().problem()).bounds().highest_temperature()
    assert not peak.guaranteed and 38.33 in peak and peak.half_width < 1


def test_a_peak_between_nodes_is_found():
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Temperature(0.246)}
    solution = primal.solve(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1, source=2)}, ends), "H27")
    peak = solution.bounds().highest_temperature()
    assert peak.value == pytest.approx(0.373) and peak.middle == pytest.approx(0.623**2, abs=1e-5)


def two_cubes(cells, conductance):
    ends = {"a_xmin": mf.Temperature(3), "b_xmax": mf.Temperature(0)}
    return mf.Problem(cubes(*cells), {"all": mf.Material(1)}, ends, contacts={("a", "b"): mf.Contact(conductance)})


def glowing():
    ends = {"xmin": mf.Temperature(900), "xmax": mf.Radiation(0.8, 300)}
    return mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(10)}, ends, temperature_unit="K")


def with_a_sharp_source():
    heated = mf.Material(1, source="where(x < 0.3, 1, 0)")
    return mf.Problem(mf.box((2, 1, 1)), {"all": heated}, {"xmin": mf.Temperature(0)})


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (glowing, "boundary 'xmax' radiates"),
        (tissue, "a term of its own, Perfusion"),
        (with_a_sharp_source, "the source of material 'all' may have a sharp edge inside a cell"),
        (partial(two_cubes, (2, 3), 1), "do not match"),
    ],
)
def test_an_assumption_that_fails_is_named(problem, reason):
    bounds = primal.solve(problem()).bounds()
    mean = bounds.mean_temperature()
    assert not bounds.guaranteed and not mean.guaranteed and reason in bounds.reason and reason in str(mean)
    assert "guaranteed" not in str(mean) and "for this geometry" in str(mean)


@pytest.mark.parametrize(("cells", "conductance", "watts"), [((2, 3), 1, 1), ((2, 3), None, 1.5)])
def test_the_heat_across_an_unmatched_contact_is_estimated(cells, conductance, watts):
    across = primal.solve(two_cubes(cells, conductance)).bounds().heat_between("a", "b")
    assert not across.guaranteed and watts in across and across.half_width < 1e-6


def test_the_heat_between_fixed_temperatures_that_meet_has_no_finite_value():
    faces = {"xmin": mf.Temperature(1), "ymin": mf.Temperature(0), "xmax": mf.Convection(1, 0)}
    bounds = primal.solve(mf.Problem(mf.box((3, 3, 1)), {"all": mf.Material(1)}, faces)).bounds()
    hot = bounds.heat_in("xmin")
    assert hot.low == hot.high == np.inf and bounds.heat_in("ymin").high == -np.inf and not hot.guaranteed
    assert str(hot).startswith("no finite value, because two different fixed temperatures meet")
    assert bounds.energy_error() == np.inf and np.isfinite(bounds.heat_in("xmax").half_width)


def test_a_gmsh_mesh_has_a_narrower_interval_inside_the_wider_when_it_is_refined():
    mesh = mf.read_mesh(ROOT / "examples/cold_plate.msh", scale=0.001)
    problem = mf.Problem(mesh, {"all": mf.Material(170)}, {"pad": mf.Power(150), "bore": mf.Convection(6000, 20)})
    linear, quadratic = (primal.solve(problem, name).bounds().mean_temperature("pad") for name in ("T4", "T10"))
    assert linear.guaranteed and linear.low < quadratic.low < quadratic.high < linear.high


def test_ends_are_rounded_outward_and_an_interval_can_be_pickled():
    assert rounded_outward(62.8449, 62.8851) == ("62.844", "62.886")
    assert rounded_outward(-1.261e-7, -1.119e-7) == ("-1.27e-7", "-1.11e-7")
    chip = pickle.loads(pickle.dumps(primal.solve(reference_block(4)).bounds().mean_temperature("chip")))
    assert str(chip) == "between 0.89 and 1.10 °C or K, guaranteed for this geometry and these data"


def test_bad_requests_are_refused():
    heavy = mf.Material(1, density=1, specific_heat=1)
    problem = mf.Problem(mf.box((1, 1, 1)), {"all": heavy}, {"xmin": mf.Temperature(0)})
    with pytest.raises(mf.InputError, match="bounds are for a steady solution"):
        transient.march(primal.assemble(problem), 1, 1, 1).final.bounds()
    bounds = primal.solve(problem).bounds()
    with pytest.raises(mf.InputError, match="unknown region or boundary 'chip'"):
        bounds.mean_temperature("chip")
    with pytest.raises(mf.InputError, match="one point at a time"):
        bounds.temperature([(0, 0, 0), (1, 1, 1)])


def slab(source=0, conductivity=1, **faces):
    mesh = mf.box((3, 2, 2), shape="tet", order=2)
    return mf.Problem(mesh, {"all": mf.Material(conductivity, source=source)}, {"xmin": mf.Temperature(0)} | faces)


@pytest.mark.parametrize(
    ("problem", "watts", "kind"),
    [
        (slab("1 + 1e7 * exp(-1e6 * z)"), 11, "unknown"),
        (slab("1e9 * exp(-1e6 * z)"), 1000, "unknown"),
        (slab(mf.Table([(0, 1), (0.41, 1), (0.4101, 1e4), (0.4102, 1), (1, 1)], of="x")), 1.9999, "unknown"),
        (slab("where(0.41 < y < 0.4101, 1.1, 1)"), 1.00001, "unknown"),
        (slab(xmax=mf.Flux("1 + 1e5 * exp(-1e5 * y)")), 2, "unknown"),
        (slab(mf.Table([(0, 1), (0.335, 1), (1, 2)], of="x")), 1.3325, "estimated"),
        (slab("abs(x - 0.45)"), 0.2525, "estimated"),
        (slab(mf.Table([(0, 1), (1 / 3, 1), (1, 2)], of="x")), 4 / 3, "guaranteed"),
        (slab("abs(y - 0.5)"), 0.25, "guaranteed"),
        (slab("where(y < 0.5, 3, 1)"), 2, "guaranteed"),
        (slab("x**1.2"), 1 / 2.2, "guaranteed"),
        (slab(xmax=mf.Flux("y**1.2")), 1 / 2.2, "guaranteed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(too sharply|too narrow)")
def test_a_load_keeps_the_guarantee_only_if_it_is_resolved(problem, watts, kind):
    out = primal.solve(problem).bounds().heat_in("xmin")
    assert kind == ("guaranteed" if out.guaranteed else "unknown" if out.half_width == np.inf else "estimated")
    assert -watts in out


@pytest.mark.filterwarnings("ignore:.*jumps from")
def test_refinement_goes_to_a_layer_that_the_cells_do_not_see():
    layer = slab(conductivity="where(0.5 < x < 0.501, 0.001, 1)", xmax=mf.Temperature(1))
    assert str(primal.solve(layer).bounds().heat_in("xmax")).startswith("no known bound, because the conductivity of")
    with pytest.warns(UserWarning) as raised:
        solution = mf.adapt(
            layer, primal.solve, goal=lambda bounds: bounds.heat_in("xmax"), within=0.1, max_unknowns=900
        )
    assert "the goal is not within 0.1 W" in str(raised[-1].message) and solution.problem.mesh.n_cells > 72
    assert 1 / 1.999 in solution.bounds().heat_in("xmax")


def test_the_total_heat_of_a_body_without_sources_may_be_zero():
    assert 0 in primal.solve(slab(xmax=mf.Convection(1, 10))).bounds().heat_in()


def test_a_function_that_has_changed_since_the_solve_is_refused():
    strength = [1]
    solution = primal.solve(slab(lambda x: strength[0] * x))
    assert 5 / 24 in solution.bounds().mean_temperature()
    strength[0] = 1000
    with pytest.raises(mf.InputError, match="the source of material 'all' is a function that has changed"):
        solution.bounds()
