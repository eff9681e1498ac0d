"""Results by region, and the heat that passes inside a body: exact where the field is, and conservative always."""

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate import curved
from tests.models import TENSOR, assemble, awkward_box, shape_for, solve


def with_inner(mesh, name, where):
    faces = np.vstack(mesh.topology.inner_faces())
    faces = faces[where(*mesh.face_centres(faces).T)]
    return mf.Mesh(mesh.points, mesh.cells, regions=mesh.regions, boundaries={**mesh.boundaries, name: faces})


def bar(mesh, **materials):
    return mf.Problem(
        mesh, {"all": mf.Material(0.5), **materials}, {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    )


@pytest.mark.parametrize("element", ["H8", "HC8/27", "T10", "TC4/4 stabilised", "W6"])
def test_the_heat_through_a_cut_and_a_part_of_it_is_exact(element):
    mesh = mf.box((2, 4, 2), shape={"H": "hex", "T": "tet", "W": "wedge"}[element[0]])
    mesh = with_inner(mesh, "cut", lambda x, y, z: np.isclose(x, 0.5))
    mesh = with_inner(mesh, "window", lambda x, y, z: np.isclose(x, 0.5) & (y < 0.25))
    solution = solve(bar(mesh), element)
    assert solution.heat_in("cut") == 0
    found = [
        solution.heat_through("cut"),
        solution.heat_through("cut", toward=(-1, 3, 0)),
        solution.heat_through("window"),
    ]
    assert found == pytest.approx([50, -50, 12.5], rel=1e-10)
    with pytest.raises(mf.InputError, match=r"do not all look toward \(0, 1, 0\)"):
        solution.heat_through("cut", toward=(0, 1, 0))
    with pytest.raises(mf.InputError, match="for outer faces there is heat_in"):
        solution.heat_through("xmin")


def test_a_closed_surface_counts_outward():
    def on_the_core(*x):
        return np.isclose(np.abs(np.subtract(x, 0.5)).max(axis=0), 0.25)

    mesh = mf.box((4, 4, 4), shape="tet").with_region(
        "core", lambda x, y, z: np.abs(np.array([x, y, z]) - 0.5).max(axis=0) < 0.25
    )
    solution = primal.solve(bar(with_inner(mesh, "skin", on_the_core), core=mf.Material(9, power=7)))
    assert [solution.heat_through("skin"), solution.heat_between("core", "all")] == pytest.approx([7, 7], rel=1e-10)


def three_materials(element, **capacity):
    mesh = awkward_box(element, (4, 4, 2)).with_region("a", "x < 0.5")
    mesh = mesh.with_region("b", "x > 0.5 and y < 0.5").with_region("c", "x > 0.5 and y > 0.5")
    for name, cells in list(mesh.regions.items())[1:]:
        floor = mesh.boundary("zmin")
        mesh = mesh.with_faces({f"floor {name}": floor[np.isin(floor[:, 0], cells)]})
    materials = {
        "a": mf.Material(TENSOR, power=10, **capacity),
        "b": mf.Material("40 + T", power="3 + t", **capacity) if capacity else mf.Material("40 + T", power=3),
        "c": mf.Material(0.2, **capacity),
    }
    boundaries = {"floor a": mf.Temperature("y"), "floor b": mf.Temperature("y"), "floor c": mf.Convection(3, 9)}
    return mf.Problem(mesh, materials, boundaries)


@pytest.mark.parametrize("element", ["H20", "HC8/27", "TC4/4 stabilised", "H8+W6+P5+T4"])
def test_every_region_is_in_balance_where_three_meet(element):
    solution = solve(three_materials(element), element)
    for name, watts in {"a": 10, "b": 3, "c": 0}.items():
        leaving = sum(solution.heat_between(name, other) for other in "abc" if other != name)
        assert leaving == pytest.approx(watts + solution.heat_in(f"floor {name}"), abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*undershoots")
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_history_balances_what_a_region_stores(scheme):
    system = assemble(three_materials("H8", density=2, specific_heat=3), "H8")
    history = transient.march(system, "y", 0.2, 4, scheme=scheme)
    gains = history.heat_between("a", "c") - history.heat_between("c", "b")
    gained = (
        0.05 * (gains[1:].sum() if scheme == "backward-euler" else np.trapezoid(gains))
        + history.energy_in("floor c")[-1]
    )
    stored = 6 * system.problem.mesh.volume("c") * np.diff(history.mean_temperature("c")[[0, -1]]).item()
    assert gained == pytest.approx(stored, rel=1e-9 if scheme == "backward-euler" else 0.1)
    assert history.temperature_range("c")[-1] == pytest.approx(history.final.temperature_range("c"))


def test_extremes_are_found_by_region():
    mesh = mf.box((4, 2, 2), order=2).with_region("right", "x > 0.5")
    solution = primal.solve(mf.Manufactured("x - (y - 0.25)**2 + z").problem(mesh))
    assert solution.temperature_range("right") == pytest.approx((0.5 - 0.75**2, 2))
    assert solution.temperature_range("zmin") == pytest.approx((-(0.75**2), 1))
    assert solution.extreme_points("right") == pytest.approx(np.array([(0.5, 1, 0), (1, 0.25, 1)]))


def test_a_surface_with_no_single_heat_flow_is_refused():
    mesh = with_inner(mf.box((4, 1, 1)), "heater", lambda x, y, z: np.isclose(x, 0.5))
    mesh = mesh.with_region("first", "x < 0.25").with_region("last", "x > 0.75")
    solution = primal.solve(
        mf.Problem(mesh, {"all": mf.Material(1)}, {"heater": mf.Power(1), "xmin": mf.Temperature(0)})
    )
    with pytest.raises(mf.InputError, match="differs on the two sides"):
        solution.heat_through("heater")
    with pytest.raises(mf.InputError, match="share no faces"):
        solution.heat_between("first", "last")


def test_a_probe_just_off_a_faceted_wall_is_moved_onto_it():
    mesh = curved.ring_quarter([1, 2], 6, [0, 1]).linear()
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, {"inner": mf.Temperature(0), "outer": mf.Temperature("7 + z")})
    solution = primal.solve(problem)
    on_the_true_wall = np.array([2 * np.cos(0.1), 2 * np.sin(0.1), 0.5])
    with pytest.warns(UserWarning, match="0.016 m outside the facets of the mesh, so the nearest point"):
        assert solution.temperature(on_the_true_wall) == pytest.approx(7.5)
    for point in 1.1 * on_the_true_wall, (1.5, 0.1, 1.01):
        with pytest.raises(mf.InputError, match="outside the mesh"):
            solution.temperature(point)


class Sink(mf.Term):
    """7 W/m², on a boundary whose name is spelt in other letters than the mesh's."""

    boundary = "XMAX"
    linear = True

    def residual(self, P, cell):
        return 7 * P


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_boundaries_that_overlap_each_count_what_acts_on_their_faces(element):
    mesh = mf.box((4, 2, 2)).with_boundary("half", "z == 1 and x < 0.5").with_boundary("strip", "z == 1 and x < 0.75")
    boundaries = {"zmax": mf.Flux(100), "half": mf.Flux(40), "zmin": mf.Temperature(0)}
    solution = solve(mf.Problem(mesh, {"all": mf.Material(1)}, boundaries, terms=[Sink()]), element)
    expected = {"zmax": 100 + 20, "half": 50 + 20, "strip": 75 + 20, "xmax": -7, "zmin": -113, "xmin": 0, None: 0}
    assert {name: solution.heat_in(name) for name in expected} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("element", ["H20", "HC20/39"])
@pytest.mark.parametrize(("k", "c", "slope"), [(2, 3, 0), ("2 + t", "3 * (1 + t)", 1), ("2 + T", "3 * (1 + T)", 1)])
def test_the_heat_between_parts_follows_properties_that_change_in_a_transient_run(element, k, c, slope):
    """A very good conductor is held at T = t. All that it stores beyond a cut has crossed that cut."""
    mesh = mf.box((4, 1, 1)).with_region("far", "x > 0.75")
    material = mf.Material(f"1e7 * ({k})", density=1, specific_heat=c)
    problem = mf.Problem(mesh, {"all": material, "far": material}, {"xmin": mf.Temperature("t")})
    history = transient.march(assemble(problem, element), 0, 2, 4)
    stored = 0.25 * 3 * (history.times + slope * history.times**2 / 2)
    assert history.heat_between("all", "far")[1:] == pytest.approx(np.diff(stored) / 0.5, rel=1e-5)


class Film(mf.Term):
    boundary = "cut"
    linear = True

    def residual(self, P, cell):
        return 2 * P * cell.T

    def jacobian(self, P, dT, cell):
        return 2 * P * dT


@pytest.mark.parametrize("element", ["H8", "HC8/27", "HC8/8 stabilised"])
def test_the_flux_jumps_at_a_term_inside_the_body(element):
    mesh = with_inner(mf.box((4, 2, 2)), "cut", lambda x, y, z: x == 0.5)
    solution = solve(mf.Problem(mesh, {"all": mf.Material(1)}, {"xmin": mf.Temperature(2)}, terms=[Film()]), element)
    solution = solution.recovered("balanced") if element == "H8" else solution
    assert solution.temperature((1, 0, 0)) == pytest.approx(1, rel=1e-8)
    assert solution.flux([(0.49, 0.3, 0.2), (0.51, 0.3, 0.2)])[:, 0] == pytest.approx([2, 0], abs=1e-7)


@pytest.mark.parametrize("element", ["H8", "T10"])
@pytest.mark.parametrize("flux", ["raw", "averaged"])
@pytest.mark.parametrize("k", ["where(y < 0.5, 1, 100)", "where(y <= 0.5, 1, 100)"])
def test_each_side_of_a_jump_in_k_has_its_own_at_the_nodes(element, flux, k):
    mesh = mf.box((4, 4, 2), shape=shape_for(element))
    problem = mf.Problem(mesh, {"all": mf.Material(k)}, {"xmin": mf.Temperature(1), "xmax": mf.Temperature(0)})
    solution = primal.solve(problem, element, flux=flux)
    assert solution.flux([(0.3, 0.49, 0.2), (0.3, 0.51, 0.2)])[:, 0] == pytest.approx([1, 100], rel=1e-8)
    field = solution.fields.named["flux"].quantity
    for chunk in solution.state.system.space.nodes_in(mesh.region("all")):
        expected = np.where(chunk.x[1].mean(axis=1, keepdims=True) < 0.5, 1, 100)
        assert field(chunk)[0] / expected == pytest.approx(1, rel=1e-8)
