"""Joints against closed forms: walls in series, concentric tubes, and manufactured fields."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate import curved
from mixedfem.mesh.generate.distortion import distorted, scrambled
from primal import elasticity as el
from studies.contact import cubes, smooth, tubes
from tests.models import TENSOR, assemble, assert_same, inside, moved, solve, together

ENDS = {"a_xmin": mf.Temperature(100), "b_xmax": mf.Temperature(0)}
METALS = {"a": mf.Material(2), "b": mf.Material(5)}


def two_cubes(one="hex", other="hex", order=1, cells=((2, 3, 2), (2, 4, 5)), gap=0.0):
    first, second = (mf.box(own, shape=shape, order=order) for own, shape in zip(cells, (one, other), strict=True))
    return together(a=first, b=moved(second, 1 + gap, 0, 0))


def walls(mesh, conductance=None, names=("a", "b"), materials=METALS):
    return mf.Problem(mesh, materials, ENDS, contacts={names: mf.Contact(conductance)})


def in_series(conductance):
    return 100 / (1 / 2 + 1 / 5 + (0 if conductance is None else 1 / conductance))


@pytest.mark.parametrize("conductance", [None, 3])
@pytest.mark.parametrize(
    ("one", "other", "order", "element"),
    [
        ("hex", "hex", 1, "H8"),
        ("hex", "hex", 1, "HC8/27"),
        ("hex", "hex", 1, "HC8/9"),
        ("hex", "hex", 2, "HC20/20 stabilised"),
        ("hex", "hex", 1, "HC20/39"),
        ("hex", "tet", 1, "HC8/27+TC4/10"),
        ("hex", "tet", 2, "H20+T10"),
        ("wedge", "pyramid", 2, "W15+P13"),
        ("tet", "tet", 1, "TC4/4 stabilised"),
    ],
)
def test_walls_in_series_match_the_closed_form(one, other, order, element, conductance):
    solution = solve(walls(scrambled(two_cubes(one, other, order)), conductance), element)
    watts = in_series(conductance)
    found = [solution.heat_in("a_xmin"), solution.heat_between("a", "b"), -solution.heat_between("b", "a")]
    assert found == pytest.approx([watts] * 3, rel=1e-9)
    points = inside()
    assert solution.temperature(points) == pytest.approx(100 - watts * points[:, 0] / 2, rel=1e-9)
    assert solution.flux(points + np.eye(3)[0]) == pytest.approx(np.tile([watts, 0, 0], (40, 1)), abs=1e-7)
    assert solution.error_estimate().relative < 1e-7


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("conductance", [1e-3, 1, 1e3, 1e6, 1e12])
def test_any_conductance_gives_the_exact_jump(conductance, solver):
    solution = mf.solve(walls(two_cubes("hex", "tet"), conductance), solver=solver)
    assert solution.heat_between("a", "b") == pytest.approx(in_series(conductance), rel=1e-8)
    assert solution.statistics.solver == solver


@pytest.mark.parametrize("element", ["H8", "H20"])
def test_a_skew_field_is_exact_across_faces_that_are_no_parallelograms(element):
    def warped(mesh, amount):
        return mesh.mapped(lambda x, y, z: (x, y + amount * np.sin(np.pi * y) * (z - 0.4), z))

    mesh = together(a=warped(mf.box((2, 3, 2)), 0.2), b=moved(warped(mf.box((2, 4, 5)), -0.3), 1, 0, 0))
    turn = Rotation.from_euler("xyz", (0.3, 0.5, 1.1)).as_matrix()
    mesh = mesh.mapped(lambda *x: 1e-3 * (turn @ np.array(x) + 40))
    field = "2e3 * x - 1e3 * y + 3e3 * z"
    held = {name: mf.Temperature(field) for name in mesh.boundaries if name not in ("a_xmax", "b_xmin")}
    problem = mf.Problem(mesh, {"all": mf.Material(TENSOR)}, held, contacts={("a_xmax", "b_xmin"): mf.Contact()})
    assert primal.solve(problem, element).flux_error(-TENSOR @ [2e3, -1e3, 3e3], relative=True) < 1e-8


def busy(mesh, conductance, names=("a", "b")):
    capacity = {"density": 1, "specific_heat": 2}
    materials = {"a": mf.Material(TENSOR, source="10 * y", **capacity), "b": mf.Material("4 + T / 20", **capacity)}
    boundaries = {"a_xmin": mf.Flux("30 * z"), "b_xmax": mf.Convection(7, 3)}
    return mf.Problem(mesh, materials, boundaries, contacts={names: mf.Contact(conductance)})


@pytest.mark.parametrize("element", ["H8+T4", "HC8/27+TC4/10", "HC8/8+TC4/4 stabilised"])
@pytest.mark.parametrize("conductance", [None, "5 + 20 * y + T"])
def test_a_body_may_be_held_through_its_joint_alone(conductance, element):
    mesh = together(
        a=distorted(mf.box((2, 3, 2)), 0.2), b=moved(distorted(mf.box((2, 4, 5), shape="tet"), 0.2), 1, 0, 0)
    )
    solution = solve(busy(mesh, conductance), element)
    assert [solution.heat_between("a", "b"), -solution.heat_in("b_xmax")] == pytest.approx([20, 20], rel=1e-9)
    assert len(solution.statistics.newton_steps) <= 5
    assert_same(solve(busy(mesh, conductance, ("b", "a")), element), solution, 1e-13)


def test_a_conductance_may_depend_on_the_mean_temperature():
    """With equal walls the mean is 50, where h = 5."""
    solution = primal.solve(walls(two_cubes(), "T / 10", materials={"all": mf.Material(1)}))
    assert solution.heat_between("a", "b") == pytest.approx(100 / 2.2)


@pytest.mark.parametrize("nodes", ["shared", "matching", "some merged"])
@pytest.mark.parametrize("conductance", [None, 3])
def test_the_result_does_not_depend_on_how_the_nodes_lie(nodes, conductance):
    mesh = two_cubes(cells=((2, 2, 2), (3, 4, 4) if nodes == "some merged" else (3, 2, 2)), order=2)
    solution = mf.solve(walls(mesh if nodes == "matching" else mesh.merged(), conductance))
    assert solution.heat_between("a", "b") == pytest.approx(in_series(conductance), rel=1e-9)
    assert solution.temperature_range("a")[0] == pytest.approx(100 - in_series(conductance) / 2)


def test_a_region_that_touches_itself_is_joined_by_the_suggested_lines():
    mesh = together(mf.box((2, 2, 2)), moved(mf.box((3, 3, 3)), 1, 0, 0))
    mesh = mf.Mesh(mesh.points, mesh.cells).with_boundary("hot", "x == 0").with_boundary("cold", "x == 2")
    problem = partial(
        mf.Problem, mesh, {"all": mf.Material(1)}, {"hot": mf.Temperature(100), "cold": mf.Temperature(0)}
    )
    with pytest.warns(UserWarning, match=r'\[\[contacts]]\nbetween = \["all", "all"]') as told:
        problem()
    contacts = eval(str(told[0].message).partition("contacts=")[2])
    assert mf.solve(problem(contacts=contacts)).heat_in("hot") == pytest.approx(50, rel=1e-10)


def test_a_third_part_does_not_pin_a_joint_at_its_rim():
    """The filler is an insulator, so the 1 W of the chip crosses its own 0.25 m², with a jump of 4 K."""
    mesh = mf.box((4, 4, 4)).with_region("base", "z < 0.5")
    mesh = mesh.with_region("chip", "0.5 < z < 0.75 and abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25")
    materials = {"all": mf.Material(1e-6), "base": mf.Material(1e6), "chip": mf.Material(1e6, power=1)}
    problem = mf.Problem(mesh, materials, {"zmin": mf.Temperature(0)}, contacts={("chip", "base"): mf.Contact(1)})
    for solution in primal.solve(problem), mf.solve(problem):
        assert solution.mean_temperature("chip") == pytest.approx(4, rel=1e-3)
        assert solution.heat_between("chip", "all") == pytest.approx(1, rel=1e-7)
        assert solution.temperature((0.5, 0.5, 0.76)) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("conductance", [None, 2])
def test_concentric_tubes_match_the_closed_form(conductance):
    problem, watts = tubes((4, 7), conductance)
    assert mf.solve(problem).heat_between("a", "b") == pytest.approx(watts, rel=2e-4)
    problem, watts = tubes((16, 23), conductance, 8)
    assert primal.solve(problem.on(problem.mesh.linear())).heat_in("a_inner") == pytest.approx(watts, rel=2e-3)


def test_facets_stay_joined_when_they_are_refined():
    problem, _ = tubes((3, 5), None, 1)
    coarse, fine = (problem.on(problem.mesh.linear().refined(times)).contact_set.joints["a", "b"] for times in (0, 3))
    assert fine.areas.sum() == pytest.approx(coarse.areas.sum(), rel=5e-3)
    assert fine.areas.sum() == pytest.approx(np.pi, rel=0.02)


def test_the_far_sides_of_thin_layers_are_not_joined():
    parts = [curved.ring_quarter([r, r + 1e-4], 6, [0, 1]).linear() for r in (1, 1 + 1e-4)]
    problem = mf.Problem(together(a=parts[0], b=parts[1]), METALS, contacts={("a", "b"): mf.Contact(1)})
    assert problem.contact_set.joints["a", "b"].areas.sum() == pytest.approx(np.pi / 2, rel=0.01)


def test_the_round_end_of_a_pin_on_a_plate_has_its_true_area():
    pin = curved.cylinder_quarter(1, 2, [0, 1])
    mesh = together(a=pin, b=moved(mf.box((3, 3, 1), (2, 2, 1), order=2), -0.3, -0.2, -1))
    joint = mf.Problem(mesh, METALS, contacts={("a", "b"): mf.Contact(1)}).contact_set.joints["a", "b"]
    assert joint.areas.sum() == pytest.approx(np.pi / 4, rel=1e-3)


@pytest.mark.parametrize(("element", "order"), [("H8+T4", 1), ("H20+T10", 2)])
@pytest.mark.parametrize("conductance", [None, 2])
def test_the_estimate_sees_the_error_at_a_contact(conductance, element, order):
    problem, _, flux = smooth(cubes(6, 8 // order, order), conductance)
    solution = solve(problem, element)
    assert 0.8 < solution.error_estimate().relative / solution.flux_error(flux, relative=True) < 1.25


@pytest.mark.parametrize("shared", [True, False])
def test_a_contact_is_refined_to_an_accuracy(shared):
    mesh = two_cubes("tet", "tet", 2, ((2, 2, 2), (2, 2, 2) if shared else (2, 3, 3)))
    mesh = (mesh.merged() if shared else mesh).with_boundary("strip", "x == 0 and y < 0.5")
    ends = {"strip": mf.Flux(10), "b_xmax": mf.Temperature(0)}
    solution = mf.adapt(
        mf.Problem(mesh, METALS, ends, contacts={("a", "b"): mf.Contact(3)}), primal.solve, accuracy=0.02
    )
    assert solution.problem.mesh.n_cells > mesh.n_cells
    assert solution.mean_temperature("a") - solution.mean_temperature("b") == pytest.approx(
        5 / 4 + 5 / 3 + 1 / 2, rel=1e-3
    )


def test_sensitivities_to_the_conductance_and_the_size_of_a_joint_are_right():
    def system(h, width):
        return assemble(walls(two_cubes("hex", "tet").mapped(lambda x, y, z: (x, width * y, z)), h), "H8+T4")

    found = mf.sensitivities(system, {"h": 3, "width": 2}, lambda solution: solution.heat_between("a", "b"))
    assert found == pytest.approx({"h": 2 * in_series(3) ** 2 / 900, "width": in_series(3)})


def test_two_lumps_exchange_heat_in_time():
    """Their difference decays as exp(−2 ∫ h dt), with h = t."""
    lump = {"all": mf.Material(1e6, density=1, specific_heat=1)}
    system = primal.assemble(mf.Problem(two_cubes(), lump, contacts={("a", "b"): mf.Contact("t")}))
    start = primal.solve(mf.Problem(two_cubes(), lump, ENDS, contacts={("a", "b"): mf.Contact(0)}))
    history = transient.march(system, start, 1.0, 40, scheme="sdirk2")
    assert history.heat_between("a", "b") == pytest.approx(100 * history.times * np.exp(-(history.times**2)), abs=0.02)
    assert history.mean_temperature("b")[-1] == pytest.approx(50 - 50 / np.e, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: walls(two_cubes(gap=0.05)), r"between 'a' and 'b': they do not touch: they are 0.05 m apart"),
        (lambda: walls(two_cubes(gap=-0.05)), r"they overlap, by 0.05 m"),
        (lambda: walls(two_cubes(gap=-0.6)), r"they overlap, by"),
        (lambda: walls(two_cubes(), names=("a_ymax", "b_ymax")), "along an edge"),
        (lambda: walls(two_cubes(), -1), "conductance is -1; it must be zero or more"),
        (lambda: mf.solve(walls(two_cubes(), "y - 0.5")), "between 'a' and 'b': conductance is -"),
        (lambda: walls(two_cubes(), names=("a", "c")), "unknown region or boundary 'c'"),
        (lambda: walls(two_cubes(), names="ab"), "between two names"),
        (
            lambda: mf.Problem(two_cubes(), METALS, {"b_xmin": mf.Flux(1)}, contacts={("a", "b"): mf.Contact()}),
            r"'b_xmin' puts Flux on 20 face\(s\) of the contact",
        ),
        (
            lambda: mf.Problem(two_cubes(), METALS, contacts=dict.fromkeys([("a", "b"), ("B", "a")], mf.Contact())),
            "twice",
        ),
        (
            lambda: mf.Problem(
                two_cubes(), METALS, contacts=dict.fromkeys([("a", "b"), ("a_xmax", "b")], mf.Contact())
            ),
            "join the same faces",
        ),
        (lambda: mf.solve(busy(two_cubes(), 0)), "nothing fixes the temperature of the disconnected piece"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()


def test_stress_needs_common_nodes():
    steel = {"all": el.Material(1, 0.3, expansion=1)}
    mesh = two_cubes(cells=((1, 1, 1),) * 2)
    heat = mf.solve(walls(mesh, 3))
    with pytest.raises(mf.InputError, match="'a' and 'b' share no nodes"):
        el.Problem(mesh, steel, temperature=heat, reference_temperature=0)
    assert el.Problem(mesh.merged(), steel, temperature=heat, reference_temperature=0).temperature is heat


@pytest.mark.parametrize("seed", range(6))
def test_regions_balance_however_narrow_they_are_beside_a_contact(seed):
    box = mf.box((3, 3, 3), shape=["hex", "tet"][seed % 2], order=1 + seed % 3 // 2)
    labels = np.random.default_rng(seed).integers(0, 3, box.n_cells)
    mesh = mf.Mesh(box.points, box.cells, regions={name: np.flatnonzero(labels == i) for i, name in enumerate("abc")})
    materials = {"a": mf.Material(100, power=1), "b": mf.Material(1, power=2), "c": mf.Material(10, power=-3)}
    floor = mesh.topology.outer_faces[labels[mesh.topology.outer_faces[:, 0]] == 2]
    problem = mf.Problem(
        mesh.with_faces({"floor": floor}), materials, {"floor": mf.Temperature(0)}, contacts={("a", "c"): mf.Contact(2)}
    )
    solution = primal.solve(problem)
    assert [solution.heat_between(name, "all") for name in "abc"] == pytest.approx([1, 2, -3], rel=1e-9)


def test_a_perfect_joint_passes_no_heat_unseen_through_merged_nodes():
    solution = primal.solve(busy(two_cubes(cells=((2, 2, 2), (3, 4, 4))).merged(), None))
    assert solution.heat_between("a", "b") == pytest.approx(20, rel=1e-9)


def test_a_tilted_part_is_reported():
    mesh = together(a=mf.box((4, 4, 4)), b=mf.box((5, 5, 5)).mapped(lambda x, y, z: (1 + x + 0.002 * y, y, z)))
    with pytest.warns(UserWarning, match="almost parallel, but part"):
        walls(mesh)
