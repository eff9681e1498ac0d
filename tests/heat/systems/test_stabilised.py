"""The stabilised mixed method, against closed forms, the balanced flux and the inf-sup test."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import infsup
import mixedfem as mf
import primal
import transient
from benchmarks.yardstick import warp
from examples.perfusion import tissue
from mixedfem.forms import dot, grad
from mixedfem.runtime.policy import POLICY
from studies.support.manufactured import GENERIC
from tests.heat.error.test_estimate import all_round, laminate
from tests.heat.terms.test_user_terms import DEPTH, bar, term
from tests.heat.test_patch import assert_linear
from tests.models import (
    TENSOR,
    assert_same,
    awkward_box,
    busy_problem,
    inside,
    patch_problem,
    shape_for,
    with_given_flux,
)

HYBRID = "HC20/20+WC15/15+PC13/13+TC10/10"
EQUAL_ORDER = ["HC8/8", "HC27/27", "WC6/6", "WC18/18", "PC5/5", "PC14/14", "TC4/4", HYBRID]


@pytest.mark.parametrize("element", [*EQUAL_ORDER, "HC8/9", "HC20/39"])
def test_a_linear_field_is_exact(element):
    problem, inward = patch_problem(awkward_box(element))
    assert_linear(mf.solve(problem, element, stabilised=True, solver="direct"), inward)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_linear_field_is_exact_on_curved_cells_with_enforced_flux(solver):
    problem, inward = patch_problem(awkward_box("+", order=2), enforce=True)
    solution = mf.solve(problem, stabilised=True, solver=solver, tolerance=1e-14)
    assert solution.statistics.element == "HC27/27+WC18/18+PC14/14+TC10/10"
    assert_linear(solution, inward)


@pytest.mark.parametrize("element", ["HC8/8", "TC10/10"])
def test_with_alpha_1_it_is_the_primal_method_and_its_balanced_flux(element):
    problem = busy_problem(awkward_box(element))
    mixed = mf.solve(problem, element, stabilised=mf.Stabilisation(gradient=1))
    plain = primal.solve(problem, mf.element(element))
    assert mixed.temperature_error(plain, relative=True) < 1e-8

    fixed = dict.fromkeys(("xmin", "xmax", "ymin", "ymax", "zmin", "zmax"), mf.Temperature("x * y + z"))
    problem = mf.Problem(problem.mesh, problem.materials, fixed)  # elsewhere the balanced q·n is corrected at nodes
    mixed = mf.solve(problem, element, stabilised=mf.Stabilisation(gradient=1))
    assert_same(mixed, primal.solve(problem, mf.element(element), flux="balanced"), 1e-8)


def test_with_no_weights_it_is_the_papers_method():
    problem = busy_problem(awkward_box("H"))
    nothing = mf.Stabilisation(gradient=0, divergence=0)
    assert_same(mf.solve(problem, "HC8/27", stabilised=nothing), mf.solve(problem, "HC8/27"), 1e-10)


@pytest.mark.parametrize(
    ("element", "sizes", "rate"), [("HC8/8", (6, 12), 1.8), ("HC20/20", (4, 8), 2.8), ("TC10/10", (4, 8), 2.4)]
)
def test_rates_are_optimal_and_iterations_level(element, sizes, rate):
    meshes = [mf.box((n, n, n), shape=shape_for(element)) for n in sizes]
    coarse, fine = (
        mf.solve(with_given_flux(GENERIC, mesh), element, stabilised=True, solver="iterative") for mesh in meshes
    )
    assert np.log2(coarse.flux_error(GENERIC.flux) / fine.flux_error(GENERIC.flux)) > rate
    assert fine.statistics.iterations <= coarse.statistics.iterations + 3
    assert fine.heat_in() == pytest.approx(-fine.heat_generated(), rel=1e-9)


@pytest.mark.parametrize("element", ["HC8/27", "HC20/39", HYBRID])
def test_the_kernels_and_the_iteration_give_the_direct_answer(element, monkeypatch):
    problem = busy_problem(awkward_box(element).mapped(lambda x, y, z: (x, y, z / 20)))
    direct = mf.solve(problem, element, stabilised=True, solver="direct")
    monkeypatch.setattr(POLICY, "large_from", 0)
    iterated = mf.solve(problem, element, stabilised=True, solver="iterative", tolerance=1e-12)
    assert_same(iterated, direct, 1e-7, inside() / [1, 1, 20])


def test_thin_layers_take_few_iterations():
    problem, flux = laminate("hexahedron")
    solution = mf.solve(problem, "HC20/20", stabilised=True, solver="iterative")
    assert solution.statistics.iterations < 60
    assert solution.flux_error(flux) < primal.solve(problem, "H20").flux_error(flux) / 4


def test_rotation_and_units_change_nothing():
    mesh = awkward_box("H").with_region("insert", "y > 0.5")
    found = []
    for turn, size, k in (np.eye(3), 1, 1), (Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix(), 1e-3, 400):
        placed = mesh.mapped(lambda *x, turn=turn, size=size: size * turn @ np.array(x))
        materials = {"all": mf.Material(k * turn @ TENSOR @ turn.T, source=k / size**2), "insert": mf.Material(9 * k)}
        problem = mf.Problem(placed, materials, {"xmin": mf.Temperature(0), "ymax": mf.Convection(2 * k / size, 1)})
        solution = mf.solve(problem, stabilised=True)
        points = size * inside() @ turn.T
        found.append([*solution.temperature(points), *(solution.flux(points) @ turn * size / k).ravel()])
    assert found[1] == pytest.approx(found[0], abs=1e-10)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(("k", "hottest"), [("exp(T / 100)", 100 * np.log(101)), ("1 + T / 10", np.sqrt(200_100) - 10)])
def test_a_steep_conductivity_does_not_stall_newtons_method(k, hottest, solver):
    """By Kirchhoff's transform, ∫ k dT = 10,000 from the cold end to the heated one."""
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Flux(1e4)}
    problem = mf.Problem(mf.box((8, 2, 2)), {"all": mf.Material(k)}, ends)
    solution = mf.solve(problem, stabilised=True, solver=solver)
    assert solution.statistics.solver == solver
    assert solution.mean_temperature("xmax") == pytest.approx(hottest, rel=0.02)


def test_newtons_method_converges_with_a_conductivity_that_varies():
    """With k = exp(T), exp(T) is the solution for k = 1."""
    material = mf.Material("exp(T)", source=GENERIC.source)
    problem = all_round(mf.box((6, 6, 6)), material, f"log(9 + {GENERIC.temperature})")
    solution = mf.solve(problem, "HC20/20", stabilised=True)
    assert len(solution.statistics.newton_steps) <= 5
    assert solution.flux_error(GENERIC.flux) < primal.solve(problem, "H20").flux_error(GENERIC.flux) / 3


def test_a_radiating_wall_matches_the_closed_form():
    emitted = 0.8 * 5.670374419e-8 * (500**4 - 300**4)
    boundaries = {"xmin": mf.Flux(emitted), "xmax": mf.Radiation(0.8, 300)}
    solution = mf.solve(
        mf.Problem(mf.box((2, 2, 2)), {"all": mf.Material(10)}, boundaries, temperature_unit="K"), stabilised=True
    )
    assert solution.temperature_error(f"500 + {emitted / 10} * (1 - x)") < 1e-8
    assert solution.flux_error((emitted, 0, 0)) < 1e-7


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "sdirk2"])
def test_a_field_that_is_linear_in_time_is_exact_from_the_first_instant(scheme):
    exact = "x**2 * (1 + t) + 3 * t"
    material = mf.Material(2, density=5, specific_heat=1, source="5 * (x**2 + 3) - 4 * (1 + t)")
    ends = {"xmin": mf.Temperature(exact), "xmax": mf.Flux("4 * (1 + t)")}
    system = mf.assemble(mf.Problem(mf.box((3, 2, 1)), {"all": material}, ends), "HC20/20", stabilised=True)
    history = transient.march(system, "x**2", 1, 3, scheme=scheme, probes={"p": (0.4, 0.3, 0.2)})
    assert history.flux("p")[:, 0] == pytest.approx(-1.6 * (1 + history.times), rel=1e-7)
    assert history.final.temperature_error(exact) < 1e-8


@pytest.mark.parametrize("options", [{"steps": 40, "scheme": "crank-nicolson"}, {"tolerance": 1e-3}])
@pytest.mark.filterwarnings("ignore:.*shoots")
def test_a_thermal_shock_is_followed(options):
    material = mf.Material(1, density=1, specific_heat=1)
    problem = mf.Problem(mf.box((8, 1, 1), (1, 0.1, 0.1)), {"all": material}, {"xmin": mf.Temperature(1)})
    history = transient.march(mf.assemble(problem, stabilised=True), 0, 0.2, **options)
    waves = np.pi * (np.arange(9) + 0.5)
    assert history.final.flux((0.25, 0, 0))[0] == pytest.approx(
        2 * np.cos(waves / 4) @ np.exp(-0.2 * waves**2), rel=0.01
    )
    assert history.stored_energy == pytest.approx(history.energy_in(), rel=1e-9)


def test_a_flux_that_rings_is_reported():
    steel = mf.Material(50, density=7800, specific_heat=460)
    problem = mf.Problem(mf.box((20, 1, 1), (0.1, 0.005, 0.005), order=2), {"all": steel}, {"xmin": mf.Flux(1e5)})
    system = mf.assemble(problem, stabilised=True)
    assert transient.march(system, 20, 20, 20, scheme="sdirk2").final.flux((0, 0, 0))[0] == pytest.approx(1e5, rel=0.01)
    with pytest.warns(UserWarning, match="still swings from step to step"):
        transient.march(system, 20, 20, 20, scheme="crank-nicolson")


def test_a_transient_run_from_the_steady_state_stays_there():
    system = mf.assemble(busy_problem(awkward_box("H"), density=2, specific_heat=3), stabilised=True)
    history = transient.march(system, "steady", 0.01, 2, scheme="crank-nicolson", probes={"p": (0.4, 0.3, 0.2)})
    assert history.flux("p") == pytest.approx(np.tile(system.solve().flux((0.4, 0.3, 0.2)), (3, 1)), rel=1e-8)


def test_a_transient_run_with_too_little_alpha_is_reported():
    system = mf.assemble(
        busy_problem(awkward_box("H"), density=2, specific_heat=3), stabilised=mf.Stabilisation(gradient=0)
    )
    with pytest.warns(UserWarning, match="may blow up"):
        transient.march(system, "steady", 1, 1)


@pytest.mark.parametrize("balanced", [False, True])
def test_sensitivities_agree_with_differences(balanced):
    def system(p):
        mesh = mf.box((3, 2, 2)).mapped(lambda x, y, z: warp(p * x, y, z / 9))
        boundaries = {"xmin": mf.Temperature(p), "ymax": mf.Convection(2 * p, 1)}
        problem = mf.Problem(mesh, {"all": mf.Material(lambda T: p + T, source=p)}, boundaries)
        return primal.assemble(problem) if balanced else mf.assemble(problem, stabilised=True)

    def result(solution):
        return (solution.recovered("balanced") if balanced else solution).flux((0.4, 0.3, 0.05))

    ahead, behind = (result(system(p).solve()) for p in (1.5001, 1.4999))
    assert mf.sensitivities(system, {"p": 1.5}, result)["p"] == pytest.approx((ahead - behind) / 2e-4, abs=2e-6)


def test_a_users_terms_are_stabilised():
    slab = tissue()
    solution = mf.solve(slab, "HC20/20", stabilised=True)
    flux = (f"-{17 * 0.5 / DEPTH / np.cosh(0.05 / DEPTH)} * sinh((0.05 - x) / {DEPTH})", 0, 0)
    assert solution.flux_error(flux) < primal.solve(slab, "H20").flux_error(flux) / 3

    def form(P, T, cell):
        return dot(grad(P), grad(T))

    conducting = bar(term(lambda P, cell: form(P, cell.T, cell), form), xmin=mf.Temperature(0), xmax=mf.Flux(1))
    with pytest.raises(mf.InputError, match="moves heat by other means"):
        mf.solve(conducting, stabilised=True)


def gamma(element, n, stabilised):
    problem = mf.Problem(mf.box((n, n, n)), {"all": mf.Material(1)}, {"zmin": mf.Temperature(0)})
    return infsup.constant(mf.assemble(problem, element, stabilised=stabilised))


def test_alpha_alone_gives_the_gamma_of_theory():
    found = gamma("HC8/9", 4, mf.Stabilisation(gradient=0.25, divergence=0))
    assert found**2 == pytest.approx(0.25 + 0.75 * 0.598863**2, abs=1e-6)


@pytest.mark.parametrize(("element", "sizes"), [("HC8/8", (3, 4, 6)), ("HC8/9", (3, 4, 6)), ("HC20/21", (2, 3, 4))])
def test_unstable_pairs_pass_the_inf_sup_test(element, sizes):
    assert infsup.verdict(sizes, [gamma(element, n, True) for n in sizes]).outcome == "stable"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": 1.1}, "α, must be a number from 0 to 1"),
        ({"gradient": -0.1}, "α"),
        ({"gradient": True}, "α"),
        ({"gradient": float("nan")}, "α"),
        ({"divergence": -1}, "δ, must be a number, 0 or more"),
        ({"divergence": float("inf")}, "δ"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Stabilisation(**options)


@pytest.mark.parametrize("stabilised", [0.5, 1, "yes", None])
def test_stabilised_must_be_a_switch_or_weights(stabilised):
    with pytest.raises(mf.InputError, match="must be True, False or a Stabilisation"):
        mf.assemble(busy_problem(awkward_box("H")), stabilised=stabilised)
