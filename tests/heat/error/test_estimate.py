"""The balanced flux against recorded figures and closed forms, and the error estimate against true errors."""

import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedfem as mf
import primal
import transient
from benchmarks.yardstick import warp
from examples.perfusion import tissue
from mixedfem.forms import dot, grad
from mixedfem.mesh.generate.distortion import distorted, scrambled
from mixedfem.mesh.repair.non_manifold import non_manifold_cells
from mixedfem.values.value import Vector
from studies.support.manufactured import GENERIC
from studies.support.singular import L_SHAPE, chequerboard
from tests.heat.terms.test_user_terms import DEPTH, bar, term
from tests.models import assemble, inside, shape_for, with_given_flux


@pytest.mark.parametrize(
    ("element", "n", "shaped", "error"),
    [
        ("H8", 12, None, 0.01965),
        ("H20", 8, warp, 8.52e-4),
        ("T10", 8, warp, 1.62e-3),
        ("H20", 8, lambda x, y, z: (x, y, z / 4), 1.87e-4),
    ],
)
def test_the_balanced_flux_has_its_recorded_errors(element, n, shaped, error):
    """See "References" in docs/studies.md. Their τ is ours on cubes, and does worse on other cells."""
    mesh = mf.box((n, n, n), shape=shape_for(element))
    solution = primal.solve(GENERIC.problem(mesh.mapped(shaped) if shaped else mesh), element, flux="balanced")
    found = solution.flux_error(GENERIC.flux)
    assert found < error if shaped else found == pytest.approx(error, rel=5e-4)


def all_round(mesh, material, temperature):
    return mf.Problem(mesh, {"all": material}, dict.fromkeys(mesh.boundaries, mf.Temperature(temperature)))


@pytest.mark.parametrize("element", ["H8", "W6", "P5", "T4", "H27", "H20+W15+P13+T10"])
def test_a_linear_field_is_exact_and_has_no_error(element):
    mesh = scrambled(distorted(mf.box((3, 3, 3), shape=shape_for(element)), 0.1))
    material = mf.Material([[2, 0.5, 0], [0.5, 2, 0], [0, 0, 3]])
    solution = primal.solve(all_round(mesh, material, "1 + 2 * x - y + z"), element, flux="balanced", solver="direct")
    assert solution.flux_error((-3.5, 1, -3)) < 1e-9
    assert solution.error_estimate().relative < 1e-9


def test_a_body_of_one_temperature_has_no_error():
    problem = mf.Problem(mf.box((3, 3, 3)), {"all": mf.Material(7)}, {"xmin": mf.Convection(3, 300.1)})
    assert mf.solve(problem).error_estimate().relative == 0


def gain(solution, flux):
    return solution.recovered("projected").flux_error(flux) / solution.recovered("balanced").flux_error(flux)


def test_the_estimate_holds_when_conductivity_varies_with_temperature():
    """With k = exp(T), exp(T) is the solution for k = 1."""
    material = mf.Material("exp(T)", source=GENERIC.source)
    problem = all_round(mf.box((6, 6, 6)), material, f"log(9 + {GENERIC.temperature})")
    assert gain(primal.solve(problem, "H20"), GENERIC.flux) > 3


@pytest.mark.parametrize("scheme", ["sdirk2", "crank-nicolson"])
def test_the_estimate_holds_in_a_transient_run(scheme):
    decaying = f"exp(-t) * {GENERIC.temperature}"
    problem = all_round(
        mf.box((6, 6, 6)), mf.Material(1, density=2, specific_heat=1, source=f"0.75 * {decaying}"), decaying
    )
    options = {"scheme": scheme, "flux": "balanced", "probes": {"p": (0.4, 0.5, 0.6)}}
    history = transient.march(primal.assemble(problem, "H20"), GENERIC.temperature, 0.2, 4, **options)
    assert gain(history.final, [f"exp(-t) * ({component})" for component in GENERIC.flux]) > 3
    exact = np.outer(np.exp(-history.times), Vector(GENERIC.flux, "q")(np.array([[0.4], [0.5], [0.6]])))
    assert history.flux("p") == pytest.approx(exact, abs=0.02)


def test_the_estimate_holds_with_a_users_terms():
    slab = tissue()
    cubes = mf.Problem(mf.box((10, 1, 1), (0.05, 0.005, 0.005)), slab.materials, slab.boundaries, terms=slab.terms)
    solution = primal.solve(cubes, "H20")
    assert gain(solution, (f"-{17 * 0.5 / DEPTH / np.cosh(0.05 / DEPTH)} * sinh((0.05 - x) / {DEPTH})", 0, 0)) > 3
    slab.terms[0].w *= 2
    with pytest.raises(mf.InputError, match="changed since the solve"):
        solution.error_estimate()

    def form(P, T, cell):
        return dot(grad(P), grad(T))

    conducting = bar(term(lambda P, cell: form(P, cell.T, cell), form), xmin=mf.Temperature(0), xmax=mf.Flux(1))
    with pytest.raises(mf.InputError, match="moves heat by other means"):
        primal.solve(conducting, flux="balanced")


def test_rotation_and_units_change_nothing():
    mesh = distorted(mf.box((3, 3, 3)), 0.1)
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    found = []
    for matrix, size, k in (np.eye(3), 1, 1), (turn, 1e-3, 400):
        placed = mesh.mapped(lambda *x, matrix=matrix, size=size: size * matrix @ np.array(x))
        boundaries = {"xmin": mf.Temperature(0), "ymax": mf.Convection(2 * k / size, 1)}
        problem = mf.Problem(placed, {"all": mf.Material(k, source=k / size**2)}, boundaries)
        solution = primal.solve(problem, "H20", flux="balanced")
        flux = solution.flux(size * inside() @ matrix.T) @ matrix * size / k
        found.append([*flux.ravel(), *solution.error_estimate().cells])
    assert found[1] == pytest.approx(found[0], abs=1e-8)


# Each case gives a problem and its exact flux.


def smooth(shape):
    return GENERIC.problem(mf.box((5, 5, 5), shape=shape)), GENERIC.flux


def singular_edge(shape):
    return L_SHAPE.problem(shape), L_SHAPE.flux


def jump_of_1000(shape):
    mesh = mf.box((4, 4, 4), shape=shape).with_region("metal", "x > 0.5")
    wave = "sin(3 * (x - 0.5)) * cos(2 * y)"
    materials = {"all": mf.Material(1, source=f"13 * {wave}"), "metal": mf.Material(1000, source=f"13 * {wave}")}
    faces = dict.fromkeys(mesh.boundaries, mf.Temperature(f"{wave} / where(x > 0.5, 1000, 1)"))
    flux = ("-3 * cos(3 * (x - 0.5)) * cos(2 * y)", "2 * sin(3 * (x - 0.5)) * sin(2 * y)", 0)
    return mf.Problem(mesh, materials, faces), flux


def one_cell_under_a_wavy_load(shape):
    boundaries = {"xmin": mf.Temperature(0), "xmax": mf.Flux("pi * cosh(pi) * cos(pi * y)")}
    flux = ("-pi * cosh(pi * x) * cos(pi * y)", "pi * sinh(pi * x) * sin(pi * y)", 0)
    return mf.Problem(mf.box((1, 1, 1), shape=shape), {"all": mf.Material(1)}, boundaries), flux


def plate(shape):
    """Cells of 250 : 1."""
    return with_given_flux(GENERIC, mf.box((5, 5, 2), (1, 1, 0.0016), shape=shape)), GENERIC.flux


def laminate(shape):
    mesh = mf.box((5, 5, 3), (1, 1, 0.009), shape=shape).with_region("foil", "z > 0.006")
    wave = "sin(3 * x) * cos(2 * y)"
    materials = {"all": mf.Material(1, source=f"13 * {wave}"), "foil": mf.Material(1000, source=f"13000 * {wave}")}
    k = "where(z > 0.006, 1000, 1)"
    flux = (f"-3 * {k} * cos(3 * x) * cos(2 * y)", f"2 * {k} * sin(3 * x) * sin(2 * y)", 0)
    return mf.Problem(mesh, materials, dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), mf.Temperature(wave))), flux


def tube(shape):
    """Heat runs round a curved wall, in cells of 100 : 1."""
    box = mf.box((8, 2, 1), (1.5, 0.4, 0.002), shape=shape, order=2)
    mesh = box.mapped(lambda x, y, z: ((1 + z) * np.sin(x), y, (1 + z) * np.cos(x)))
    rate = "exp(atan2(x, z)) / (x**2 + z**2)"
    ends = dict.fromkeys(("xmin", "xmax"), mf.Temperature("exp(atan2(x, z))"))
    return mf.Problem(mesh, {"all": mf.Material(1, source=f"-{rate}")}, ends), (f"-z * {rate}", 0, f"x * {rate}")


def true_error(solution, flux):
    exact = Vector(flux, "the flux")
    squares = np.zeros(2)
    for cell in solution.state.cells(
        solution.mesh.cell_values(5, solution.mesh.region("all"), solution.problem.material_ids)
    ):
        q = exact(cell.chunk.x)
        raw = -cell.k * solution.state.field("T").gradient(cell.chunk)
        squares += [np.sum(field**2 / cell.k * cell.chunk.measure) for field in (raw - q, q)]
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.parametrize("element", ["H8", "H20", "T4", "T10", "HC8/27"])
@pytest.mark.parametrize(
    ("case", "factor"),
    [
        (smooth, 1.1),
        (jump_of_1000, 1.2),
        (singular_edge, 2),
        (one_cell_under_a_wavy_load, 2),
        (plate, 1.25),
        (laminate, 1.25),
    ],
)
def test_the_estimate_is_near_the_true_error(case, factor, element):
    problem, flux = case(shape_for(element))
    solution = assemble(problem, element).solve()
    assert 1 / factor < solution.error_estimate().relative / true_error(solution, flux) < factor


def test_the_error_is_worst_at_the_singular_edge(tmp_path):
    problem, _ = singular_edge("hexahedron")
    estimate = primal.solve(problem, "H20").error_estimate()
    assert np.hypot(*problem.mesh.cell_centres()[estimate.cells.argmax(), :2]) < 0.2
    estimate.write(tmp_path / "error.csv", points=problem.mesh.cell_centres())
    assert np.genfromtxt(tmp_path / "error.csv", delimiter=",", names=True)["error"] == pytest.approx(estimate.cells)


@pytest.mark.parametrize("element", ["H20", "T10"])
@pytest.mark.parametrize(("case", "least_gain"), [(plate, 5), (laminate, 4), (tube, 1.5)])
def test_the_balanced_flux_gains_in_thin_cells(case, least_gain, element):
    problem, flux = case(shape_for(element))
    solution = primal.solve(problem, element)
    assert solution.flux_error(flux) > least_gain * solution.recovered("balanced").flux_error(flux)


def test_the_error_of_a_wall_thinner_than_its_faceting_is_seen():
    with pytest.warns(UserWarning, match="thinner than their sag"):
        primal.solve(tube("hexahedron")[0], "H20").error_estimate()


@pytest.mark.filterwarnings("ignore:.*(conductivity|many times too low)")
@pytest.mark.parametrize(
    ("k", "element", "n"),
    [("1 - 0.99 * exp(-((x - 0.43) / 0.015)**2)", "H27", 10), (mf.Table([(50, 1), (52, 30), (54, 1)]), "H8", 4)],
)
def test_a_conductivity_that_changes_between_gauss_points_is_seen(k, element, n):
    """The heat flows are out by 41 % and 37 %."""
    ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mf.box((n, 1, 1), (1, 1 / n, 1 / n)), {"all": mf.Material(k)}, ends), element)
    assert min(solution.error_estimate(rough=rough).relative for rough in (False, True)) > 0.3


@pytest.mark.filterwarnings("ignore:.*between the nodes")
def test_a_fixed_temperature_that_changes_between_nodes_is_seen():
    ends = {"xmin": mf.Temperature("1 + sin(4 * pi * y)**2"), "xmax": mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mf.box((4, 4, 1), (1, 1, 0.25)), {"all": mf.Material(1)}, ends))
    assert solution.error_estimate().relative > 0.5


def test_a_step_between_two_fixed_temperatures_is_reported():
    problem = mf.Problem(
        mf.box((3, 3, 3)), {"all": mf.Material(1)}, {"xmin": mf.Temperature(9), "ymin": mf.Temperature(2)}
    )
    with pytest.warns(UserWarning, match="meet with a step"):
        primal.solve(problem).error_estimate()


def test_a_section_that_is_extruded_into_needles_has_the_same_estimate():
    problem, _ = singular_edge("hexahedron")
    drawn_out = problem.on(problem.mesh.mapped(lambda x, y, z: (x, y, 400 * z)))
    stout, slender = (primal.solve(own, "H20").error_estimate().relative for own in (problem, drawn_out))
    assert slender == pytest.approx(stout, rel=0.25)


@pytest.mark.filterwarnings("ignore:the temperature undershoots")
@pytest.mark.parametrize("element", ["H8", "H20", "T10"])
def test_an_error_in_a_thin_layer_beside_a_die_is_seen(element):
    """The true error comes from the energy on meshes that are 2 and 4 times as fine, extrapolated."""
    levels = np.array([0, 0.5, 1, 1.02, 1.04, 1.5, 2]) / 20
    mesh = mf.box((8, 8, 6), (1, 1, 6), shape=shape_for(element))
    mesh = mesh.mapped(lambda x, y, z: (x, y, np.interp(z, range(7), levels)))
    mesh = mesh.with_region("copper", "z < 0.05").with_region("paste", "0.05 < z < 0.052")
    materials = {"all": mf.Material(1), "paste": mf.Material(3), "copper": mf.Material(400)}
    problem = mf.Problem(
        mesh.with_region("die", "z > 0.052 and x < 0.5 and y < 0.5"),
        materials | {"die": mf.Material(120, source=1e3)},
        {"zmin": mf.Convection(2e3, 0)},
    )
    true = {"H8": 0.295, "H20": 0.183, "T10": 0.213}[element]
    assert 0.5 < primal.solve(problem, element).error_estimate().relative / true < 2


@pytest.mark.parametrize("element", ["H8", "T10"])
def test_a_chequerboard_is_judged_or_reported(element):
    mild = chequerboard(10)
    solution = primal.solve(mild.problem(shape_for(element)), element)
    assert 0.5 < solution.error_estimate().relative / mild.true_error(solution) < 1
    with pytest.warns(UserWarning, match="touches another, or a fixed temperature, only at an edge"):
        primal.solve(chequerboard(1000).problem(shape_for(element)), element).error_estimate()


def test_a_fixed_temperature_that_ends_at_a_good_conductor_is_judged_or_reported():
    def solved(cold):
        mesh = mf.box((4, 4, 1), (1, 1, 0.25)).with_region("metal", "x > 0.5").with_boundary("cold", cold)
        materials = {"all": mf.Material(1), "metal": mf.Material(1000, source=1)}
        return primal.solve(mf.Problem(mesh, materials, {"cold": mf.Temperature(0)}))

    assert solved("y == 0 and x < 0.75").error_estimate().relative < 1
    with pytest.warns(UserWarning, match="only at an edge"):
        solved("y == 0 and x < 0.5").error_estimate()


def test_a_thin_faceted_wall_does_not_lock():
    problem, flux = tube("hexahedron")
    faceted = mf.Problem(problem.mesh.linear(), problem.materials, problem.boundaries)
    solution = primal.solve(faceted)
    assert solution.recovered("balanced").flux_error(flux) < 0.5 * solution.flux_error(flux)


@pytest.mark.parametrize(
    ("size", "k", "across"),
    [
        ((1, 1 / 8, 1e-5), 1, 0),
        ((1, 1 / 40, 1 / 40), 1, 0),
        ((1, 1 / 8, 1 / 8), (1, 25, 25), 0),
        ((1, 0.01, 0.01), 1, 99),
    ],
)
def test_cells_that_it_cannot_judge_are_reported(size, k, across):
    held = dict.fromkeys(("xmin", "xmax"), mf.Temperature(f"{across} * y"))
    sides = {"ymin": mf.Flux(-across), "ymax": mf.Flux(across)}
    solution = primal.solve(
        mf.Problem(mf.box((8, 1, 1), size), {"all": mf.Material(k, source="exp(x)")}, held | sides), "H20"
    )
    with pytest.warns(UserWarning, match="may be many times too low"):
        solution.error_estimate()


@pytest.mark.parametrize("element", ["H20", "T4", "T10"])
@pytest.mark.parametrize("case", [smooth, singular_edge, plate, laminate])
def test_a_rough_estimate_is_near_the_full_one(case, element):
    solution = primal.solve(case(shape_for(element))[0], element)
    assert solution.error_estimate(rough=True).relative == pytest.approx(solution.error_estimate().relative, rel=0.05)


def test_a_switch_at_the_end_of_a_step_is_no_rate():
    material = mf.Material(1, density=1, specific_heat=1)
    problem = mf.Problem(mf.box((3, 1, 1)), {"all": material}, {"xmin": mf.Temperature("where(t >= 9, 1, 0)")})
    with warnings.catch_warnings(action="ignore"):
        final = transient.march(primal.assemble(problem), 0, 9, 1, flux="balanced").final
    assert final.flux((0, 0.5, 0.5))[0] == pytest.approx(np.tanh(1 / 3) / 3, rel=0.1)  # of T − 9 T'' = 0


def test_a_mixed_flux_that_is_smeared_over_an_interface_counts():
    mesh = mf.box((4, 4, 4)).with_region("metal", "y > 0.5")
    ends = {"xmin": mf.Temperature(1), "xmax": mf.Temperature(0)}
    problem = mf.Problem(mesh, {"all": mf.Material(1), "metal": mf.Material(100)}, ends)
    solution = mf.solve(problem, interfaces="continuous")
    projection_loses = 1 - solution.heat_in("xmin") / 50.5
    assert solution.error_estimate().relative == pytest.approx(projection_loses**0.5, rel=1e-3)


def test_a_stiff_film_is_like_a_fixed_temperature():
    def estimate(condition):
        boundaries = {"xmin": mf.Temperature(0), "xmax": condition}
        return primal.solve(mf.Problem(mf.box((4, 4, 4)), {"all": mf.Material(1)}, boundaries), "H20").error_estimate()

    fixed = estimate(mf.Temperature("sin(2 * y)")).relative
    assert estimate(mf.Convection(1e6, "sin(2 * y)")).relative == pytest.approx(fixed, rel=0.1)


def test_a_conductor_that_is_held_all_round_is_not_a_non_manifold_vertex():
    box = mf.box((6, 6, 6)).with_region("core", "max(max(abs(x - 0.5), abs(y - 0.5)), abs(z - 0.5)) < 0.2")
    one, other = box.topology.inner_faces()
    in_core = np.isin(box.cell_numbers, box.region("core"))
    skin = one[in_core[one[:, 0]] != in_core[other[:, 0]]]
    assert not len(non_manifold_cells(box, np.where(in_core, 100.0, 1.0), skin, 15))
