"""Sets of nodes, clashes, bounds, first guesses and names: what a steady solve must get right, or tell."""

import json
import warnings

import numpy as np
import pytest
import sympy

import mixedfem as mf
import primal
import transient
from primal import elasticity as el
from studies.app.command_line import main
from tests import decks
from tests.models import assemble, cold_box, shape_for, solve

ONE = {"all": mf.Material(1, density=1, specific_heat=1)}
TYPES = {8: "C3D8", 6: "C3D6", 4: "C3D4", 10: "C3D10"}


def with_node_sets(box, folder, **sets):
    """By way of a deck. Each set is a function of x, y and z."""
    nodes = box.cells[0][1]
    deck = f"*NODE\n{decks.numbered(box.points, ',')}*ELEMENT,TYPE={TYPES[nodes.shape[1]]}\n"
    deck += decks.numbered(nodes + 1, ",")
    for name, where in sets.items():
        deck += f"*NSET,NSET={name}\n" + "".join(f"{i + 1},\n" for i in np.flatnonzero(where(*box.points.T)))
    (folder / "a.inp").write_text(deck)
    return mf.read_mesh(folder / "a.inp")


@pytest.mark.parametrize("element", ["H8", "H20", "HC8/27", "HC20/39", "W6", "T4", "T10", "TC4/10", "TC10/20"])
@pytest.mark.parametrize("heater", [lambda x, y, z: x <= 0.5, lambda x, y, z: x == 0.5], ids=["half", "plane"])
def test_a_fixed_temperature_holds_every_node_of_its_set(element, heater, tmp_path):
    box = mf.box((4, 2, 2), shape=shape_for(element), order=2 if "10/20" in element else 1)
    mesh = with_node_sets(box, tmp_path, heater=heater, cold=lambda x, y, z: x == 1).mapped(lambda x, y, z: (x, y, z))
    problem = mf.Problem(mesh, ONE, {"heater": mf.Temperature(100), "cold": mf.Temperature(0)})
    solution = assemble(problem, element).solve(tolerance=1e-12)
    assert [solution.heat_in(name) for name in ("heater", "cold", None)] == pytest.approx([200, -200, 0], abs=1e-8)
    assert solution.temperature([(0.25, 0.5, 0.5), (0.5, 0.3, 0.6), (0.75, 0.5, 0.5)]) == pytest.approx([100, 100, 50])


def test_an_edge_or_a_single_node_can_be_held(tmp_path):
    sets = {"edge": lambda x, y, z: x + y == 0, "point": lambda x, y, z: x + y + z == 3, "side": lambda x, y, z: x == 0}
    mesh = with_node_sets(mf.box((2, 2, 2)), tmp_path, **sets)
    solution = mf.solve(mf.Problem(mesh, ONE, {"edge": mf.Temperature(9), "point": mf.Temperature(1)}), "HC20/39")
    assert solution.temperature([(0, 0, 0.3), (1, 1, 1)]) == pytest.approx([9, 1])
    assert solution.heat_in("edge") == pytest.approx(-solution.heat_in("point")) and solution.heat_in("edge") > 0
    with pytest.raises(mf.InputError, match="no mean temperature"):
        solution.mean_temperature("edge")
    with pytest.raises(mf.InputError, match="'edge' and another fix different temperatures"):
        mf.solve(mf.Problem(mesh, ONE, {"edge": mf.Temperature(9), "side": mf.Temperature(1)}))
    with pytest.raises(mf.InputError, match="has no faces"):
        mf.Problem(mesh, ONE, {"edge": mf.Flux(1)})

    held = {"side": el.Displacement(x=0, y=0, z=0), "point": el.Displacement(z=0.1)}
    assert el.solve(el.Problem(mesh, {"all": el.Material(1, 0.3)}, held)).displacement((1, 1, 1))[2] == 0.1


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_a_load_on_a_set_that_is_more_or_less_than_its_faces_is_reported(shape, tmp_path):
    sets = {
        "skins": lambda x, y, z: z < 9,
        "top": lambda x, y, z: z > 0,
        "more": lambda x, y, z: (z > 0) | (x + y == 0),
    }
    mesh = with_node_sets(mf.box((2, 2, 1), (1, 1, 0.25), shape=shape), tmp_path, **sets)
    with pytest.warns(UserWarning, match="'skins' is a set of nodes.*rim.*area of 3"):
        mf.Problem(mesh, ONE, {"skins": mf.Convection(1, 0)})
    with pytest.warns(UserWarning, match="'skins'.*pressure"):
        el.Problem(mesh, {"all": el.Material(1, 0.3)}, {"skins": el.Pressure(1)})
    with pytest.warns(UserWarning, match="'more' is a set of nodes"):
        mf.Problem(mesh, ONE, {"more": mf.Flux(1)})
    mf.Problem(mesh, ONE, {"top": mf.Flux(1)})
    mf.Problem(mesh, ONE, {"skins": mf.Temperature(1)})


@pytest.mark.filterwarnings("ignore:.*faster than steps")
@pytest.mark.parametrize("other", ["where(t < 5, 0, 20)", "where(t < 5, 0, 100) + (y - 0.5) * (t > 4)"])
def test_two_temperatures_that_clash_only_later_or_off_the_centre_are_noticed(other):
    mesh = mf.box((2, 1, 1)).with_boundary("again", "x == 0")
    held = {"xmin": mf.Temperature("where(t < 5, 0, 100)"), "again": mf.Temperature(other)}
    with pytest.raises(mf.InputError, match=r"'xmin' and 'again' fix different temperatures .* t = 5"):
        transient.march(mf.assemble(mf.Problem(mesh, ONE, held)), 0, 10, 2, scheme="sdirk2")


@pytest.mark.parametrize("element", ["H8", "HC8/27", "T4"])
def test_a_steady_field_outside_its_bounds_is_reported(element):
    def corner(levels):
        faces = {"xmin": mf.Temperature(100), "ymin": mf.Convection(25, 20), "zmax": mf.Convection(25, 20)}
        return mf.Problem(mf.box((4, 4, 4), levels, shape=shape_for(element)), {"all": mf.Material(0.04)}, faces)

    with pytest.warns(UserWarning, match=r"undershoots to \S+ near \(0.05, .*refine"):
        assert solve(corner((0.2, 0.2, 0.2)), element).temperature_range()[0] < 19
    assert solve(corner((0.002, 0.002, 0.002)), element).temperature_range()[0] > 20


NATURAL = "1.42 * (abs(T - 20) / 0.1)**0.25"


@pytest.mark.parametrize("element", ["H8", "HC8/27"])
@pytest.mark.parametrize(
    ("inward", "cooling"),
    [*((inward, mf.Convection(NATURAL, 20)) for inward in (500, -500, 0)), (500, mf.Flux(f"{NATURAL} * (20 - T)"))],
)
def test_a_film_coefficient_that_vanishes_at_the_first_guess_is_solved(element, inward, cooling):
    problem = mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(100)}, {"xmin": mf.Flux(inward), "xmax": cooling})
    rise = np.sign(inward) * (abs(inward) / (1.42 * 0.1**-0.25)) ** 0.8
    assert solve(problem, element).mean_temperature("xmax") == pytest.approx(20 + rise)


def test_a_film_coefficient_that_vanishes_over_a_range_is_solved():
    boiling = mf.Convection(mf.Table([(100, 0), (110, 1000)]), 100)
    problem = mf.Problem(mf.box((2, 1, 1)), {"all": mf.Material(1e3, source=2500)}, {"xmax": boiling})
    assert mf.solve(problem).mean_temperature("xmax") == pytest.approx(105)


def test_changing_a_block_does_not_change_the_next_solve():
    for element in "H8", "HC8/27":
        system = assemble(cold_box(mf.box((2, 2, 2))), element)
        before = system.solve().mean_temperature()
        system.C.data[:] *= 2
        system.F[:] = 0
        assert system.solve().mean_temperature() == before
    weight = el.Material(1, 0.3, density=1, body_force=(0, 0, 1))
    body = el.assemble(el.Problem(mf.box((2, 1, 1)), {"all": weight}, {"xmin": el.Displacement(x=0, y=0, z=0)}))
    before = body.solve().strain_energy(), body.modes(1)[0].frequency
    body.K.data[:] *= 2
    body.M.data[:] *= 3
    assert (body.solve().strain_energy(), body.modes(1)[0].frequency) == before


@pytest.mark.parametrize("shape", ["hexahedron", "hybrid", "wedge"])
def test_a_default_pair_that_cannot_pass_the_patch_test_is_reported(shape):
    def bulge(x, y, z):
        return x + 0.05 * np.sin(3 * x) * np.sin(3 * y) * np.sin(3 * z), y, z

    straight = mf.box((2, 2, 2), shape=shape, order=2)
    mf.assemble(cold_box(straight))
    curved = mf.Problem(straight.mapped(bulge), ONE, dict.fromkeys(straight.boundaries, mf.Temperature("x")))
    with pytest.warns(UserWarning, match="default element.*primal element"):
        mf.assemble(curved)
    assert primal.solve(curved).flux_error((-1, 0, 0)) < 1e-9


def test_a_function_that_is_not_integrated_exactly_is_reported():
    xi, eta, zeta = sympy.symbols("xi eta zeta")
    bubble = (1 - xi**2) * (1 - eta**2) * (1 - zeta**2)
    for rough in bubble / (1.1 - xi), bubble * xi**9:
        with pytest.warns(UserWarning, match="function 8.* integrated to only"):
            mf.element("HC8/8").enriched("mine", flux=[rough])


def test_names_are_taken_in_any_letter_case():
    mesh = mf.box((2, 1, 1), shape="Hexahedron").with_region("Steel", "x < 0.5")
    problem = mf.Problem(
        mesh, {"ALL": ONE["all"], "steel": ONE["all"]}, {"XMin": mf.Temperature(1)}, temperature_unit="c"
    )
    assert (*problem.materials, *problem.boundaries, problem.temperature_unit) == ("all", "Steel", "xmin", "C")
    solution = mf.solve(problem, "hc8/27", interfaces="Split", solver="DIRECT")
    assert (solution.statistics.element, solution.mean_temperature("STEEL")) == ("HC8/27", pytest.approx(1))
    assert primal.solve(problem, "h20", flux="Projected").heat_in("XMIN") == pytest.approx(0)
    assert transient.march(mf.assemble(problem), "Steady", 1, 1, scheme="Crank-Nicolson").heat_in("Xmin")[-1] < 1e-9
    with pytest.raises(mf.InputError, match="'steel' could be 'Steel' or 'STEEL'"):
        mesh.with_region("STEEL", "x > 0.5").volume("steel")


CHIP = """
[Mesh]
box = { cells = [10, 10, 2], size = [0.04, 0.04, 0.004] }
[materials.all]
Conductivity\xa0=\xa0200
[materials.die]
where = "z < 0.002 and x < 0.01"
conductivity = 200
[boundaries.chip]
where = "z == 0 and abs(x - 0.02) < 0.005 and abs(y - 0.02) < 0.005"
inward_flux = "25 / 0.01**2"
[boundaries.ZMAX]
convection = { h = 500, ambient = 25 }
[solve]
element = "Primal"
[output]
files = []
"""


def test_a_case_as_people_type_it_shows_what_where_picked(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(CHIP, "utf-8")
    assert main(["run", str(tmp_path / "case.toml"), "--json"]) == 0
    picked = json.loads(capsys.readouterr().out)["selections"]
    assert picked["boundaries"]["chip"] == pytest.approx({"faces": 4, "area": 0.008**2})
    assert picked["regions"]["die"] == pytest.approx({"cells": 20, "volume": 0.008 * 0.04 * 0.002})

    (tmp_path / "case.toml").write_text(CHIP + "[boundaries.xmin]\n", "utf-8")
    with warnings.catch_warnings(action="always"):
        assert main(["run", str(tmp_path / "case.toml")]) == 0
    printed = capsys.readouterr()
    assert "6.4e-05" in printed.out and "'xmin' is listed with no condition" in printed.err

    (tmp_path / "case.toml").write_text(CHIP.replace('"Primal"', "“Primal”"), "utf-8")
    assert main(["run", str(tmp_path / "case.toml")]) == 2 and "plain quote" in capsys.readouterr().err


@pytest.mark.parametrize("tilt", [0, 0.3])
def test_pictures_show_a_foil_that_is_thinner_than_a_pixel(tilt):
    mesh = mf.box((1, 1, 8), (0.01, 0.01, 1)).with_region("foil", "0.375 < z < 0.625")
    mesh = mesh.mapped(
        lambda x, y, z: (x, y, np.interp(z, [0, 0.375, 0.625, 1], [0, 0.00301, 0.003012, 0.01]) + tilt * x)
    )
    field = dict.fromkeys(("xmin", "xmax"), mf.Temperature(f"1 - 100 * (x + {tilt} * z) / hypot(1, {tilt})"))
    solution = mf.solve(mf.Problem(mesh, {"all": mf.Material(1), "foil": mf.Material(400)}, field))
    assert solution.plot("flux", plane=("y", 0.005)).axes[1].get_ylim() == pytest.approx((100, 40000))
    graph = solution.plot("flux", line=((0.005, 0.005, 0), (0.005, 0.005, 0.01))).axes[0].lines[0]
    assert np.nanmax(graph.get_ydata()) == pytest.approx(40000)


def test_a_film_beyond_the_digits_of_T_is_reported():
    ends = {"xmin": mf.Power(1), "xmax": mf.Convection(1e13, 1000)}
    with pytest.warns(UserWarning, match="rounding leaves the body out of balance"):
        primal.solve(mf.Problem(mf.box((6, 3, 3)), {"all": mf.Material(1)}, ends), "H20")


def test_a_face_that_is_held_twice_counts_once_where_two_temperatures_meet():
    mesh = mf.box((4, 4, 2)).with_boundary("again", "x == 0 and y < 0.5")
    held = {"xmin": mf.Temperature(100), "ymin": mf.Temperature(0), "again": mf.Temperature(100)}
    solution = primal.solve(mf.Problem(mesh, ONE, held))
    assert solution.temperature([(0, 0, 0.5), (0.25, 0.25, 0.5)]) == pytest.approx(50)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_conductor_so_good_that_rounding_hides_its_heat_is_reported(solver):
    def sandwich(contrast):
        mesh = mf.box((10, 3, 3)).with_region("middle", "0.3 < x < 0.7")
        ends = {"xmin": mf.Temperature(301), "xmax": mf.Temperature(300)}
        return mf.Problem(mesh, {"all": mf.Material(contrast), "middle": mf.Material(1)}, ends)

    assert primal.solve(sandwich(1e8), solver=solver).heat_in("xmin") == pytest.approx(2.5, rel=1e-4)
    with pytest.warns(UserWarning, match="rounding leaves the body out of balance"):
        primal.solve(sandwich(1e12), solver=solver)
