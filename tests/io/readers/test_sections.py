"""Plane meshes, extruded and revolved. The benchmarks of studies.sections are with the studies."""

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from primal import elasticity as el
from studies.app.command_line import main
from studies.support import planes
from tests.models import BY_GMSH

METHODS = {
    "mixed": mf.solve,
    "stabilised": lambda problem: mf.solve(problem, stabilised=True),
    "primal": primal.solve,
    "balanced": lambda problem: primal.solve(problem).recovered("balanced"),
}
STEPS = np.linspace(0, 1, 5)


def heated_ball(mesh, core="core", skin="skin"):
    """6 W/m³ in a core of radius 0.5, with k = 1 there and 2 outside. The centre is at 0.25 + 0.125."""
    materials = {core: mf.Material(1, source=6), "all": mf.Material(2)}
    return mf.Problem(mesh, materials, {skin: mf.Temperature(0)})


@pytest.mark.parametrize("suffix", ["msh", "inp", "bdf", "med", "mesh", "vtk"])
def test_a_half_disc_from_gmsh_is_a_whole_ball(suffix):
    mesh = mf.read_mesh(BY_GMSH / f"half_disc.{suffix}", revolve="y")
    core, skin = ("core", "skin") if suffix in ("msh", "inp", "med") else "13"
    assert [mesh.volume(), mesh.volume(core), mesh.area(skin)] == pytest.approx(
        np.pi * np.array([4 / 3, 1 / 6, 4]), 3e-4
    )
    solution = primal.solve(heated_ball(mesh, core, skin))
    assert solution.temperature((0, 0)) == pytest.approx(0.375, rel=1e-3)
    assert solution.heat_in(skin) == pytest.approx(-np.pi, rel=3e-4)


@pytest.mark.parametrize("method", METHODS)
def test_the_ball_is_right_on_its_axis_and_off_it(method):
    solution = METHODS[method](heated_ball(mf.read_mesh(BY_GMSH / "half_disc.msh", revolve="y").refined()))
    assert solution.temperature([(0, 0.25), (0.25, 0)]) == pytest.approx(0.375 - 0.25**2, rel=3e-4)
    assert solution.flux((0, 0.25)) == pytest.approx([0, 0.5, 0], abs=0.01)
    assert solution.heat_generated() == pytest.approx(np.pi, rel=3e-4)
    assert solution.heat_between("core", "shell") == pytest.approx(np.pi, rel=1e-3)
    with pytest.raises(mf.InputError, match="give the two coordinates in the section"):
        solution.temperature((0.15, 0.1, 0.2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("triangles", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("keys", "area"), [({"extrude": 0.3}, 0.6), ({"revolve": "y"}, 4 * np.pi)])
def test_a_power_is_that_of_the_whole_rod_or_strip(keys, area, order, triangles, method):
    mesh = mf.read_mesh(planes.grid(2 * STEPS**2, STEPS, triangles=triangles, order=order), **keys)
    ends = {"vmin": mf.Power(10), "vmax": mf.Convection(5, 20)}
    solution = METHODS[method](mf.Problem(mesh, {"all": mf.Material(2)}, ends))
    assert solution.temperature([(0, 0), (1.3, 0)]) == pytest.approx(20 + 10 / area * (1 / 5 + 1 / 2))
    assert solution.flux((0.7, 0.4)) == pytest.approx([0, 10 / area, 0], abs=1e-7)
    assert solution.heat_in("vmax") == pytest.approx(-10)


def test_a_thickness_is_in_metres_and_the_cut_faces_are_no_surface():
    mesh = mf.read_mesh(planes.grid(100 * STEPS, 50 * STEPS), scale=1e-3, extrude=0.002)
    assert mesh.volume() == pytest.approx(0.1 * 0.05 * 0.002)
    assert mesh.with_boundary("round", "x > -1").area("round") == pytest.approx(0.3 * 0.002)


@pytest.mark.parametrize(("plane", "axis"), [("xy", "x"), ("xz", "z"), ("yz", "y")])
@pytest.mark.parametrize("side", [1, -1])
def test_a_tube_may_be_in_any_plane_and_on_either_side_of_its_axis(plane, axis, side):
    radial = plane.replace(axis, "")

    def placed(r, along):
        return [{radial: side * r, axis: along}.get(name, 0 * r) for name in "xyz"]

    mesh = mf.read_mesh(planes.grid(1 + STEPS, [0, 3], placed), revolve=axis)
    walls = {"umin": mf.Temperature(1), "umax": mf.Temperature(0)}
    solution = primal.solve(mf.Problem(mesh, {"all": mf.Material(1)}, walls))
    assert solution.heat_in("umin") == pytest.approx(2 * np.pi * 3 / np.log(2), rel=1e-4)


def test_joules_are_those_of_the_whole_body():
    mesh = mf.read_mesh(planes.grid(STEPS, STEPS), revolve="y")
    problem = mf.Problem(mesh, {"all": mf.Material(1, density=2, specific_heat=3)}, {"umax": mf.Flux(5)})
    history = transient.march(primal.assemble(problem), 0, 2, 4)
    assert history.energy_in()[-1] == pytest.approx(5 * 2 * np.pi * 2)
    assert history.final.mean_temperature() == pytest.approx(5 * 2 * np.pi * 2 / (6 * np.pi))


def test_a_contact_between_two_tubes_matches_the_closed_form():
    grid = planes.grid(np.linspace(1, 3, 9), [0, 1])
    mesh = mf.read_mesh(grid, revolve="y").with_region("inner", "x < 2").with_region("outer", "x > 2")
    walls = {"umin": mf.Temperature(1), "umax": mf.Temperature(0)}
    problem = mf.Problem(mesh, {"all": mf.Material(1)}, walls, contacts={("inner", "outer"): mf.Contact(4)})
    assert primal.solve(problem).heat_in("umin") == pytest.approx(2 * np.pi / (np.log(3) + 1 / (2 * 4)), rel=1e-4)


def test_refining_keeps_one_layer_and_the_estimate_is_the_error():
    coarse = mf.read_mesh(planes.grid(STEPS, [0, 1], triangles=True, order=1), revolve="y")
    mesh = coarse.refined()
    assert mesh.n_cells == 4 * coarse.n_cells and mesh.area("umax") == pytest.approx(2 * np.pi)
    solution = primal.solve(mf.Problem(mesh, {"all": mf.Material(1, source=4)}, {"umax": mf.Temperature(0)}))
    true = solution.recovered("raw").flux_error(("2 * x", 0, "2 * z"), relative=True)
    assert solution.error_estimate().relative == pytest.approx(true, rel=0.1)


def test_a_thick_tube_under_pressure_follows_lame():
    mesh = mf.read_mesh(planes.grid(np.linspace(1, 2, 13), [0, 0.1]), revolve="y")
    loads = {"umin": el.Pressure(3), "vmin": el.Displacement(y=0)}
    solution = el.solve(el.Problem(mesh, {"all": el.Material(1000, 0.3)}, loads))
    assert solution.displacement((1, 0))[0] == pytest.approx((5 + 0.3 * 3) / 1000, rel=1e-4)
    assert solution.von_mises((2, 0.05)) == pytest.approx(2, rel=2e-3)


def test_an_extruded_section_is_in_plane_strain():
    mesh = mf.read_mesh(planes.grid(STEPS, STEPS, triangles=True), extrude=0.1)
    loads = {"umin": el.Symmetry(), "vmin": el.Symmetry(), "umax": el.Pressure(-1)}
    solution = el.solve(el.Problem(mesh, {"all": el.Material(1, 0.3)}, loads))
    assert solution.displacement((1, 1)) == pytest.approx([1 - 0.3**2, -0.3 * 1.3, 0], abs=1e-9)
    assert solution.reaction("umin") == pytest.approx([-0.1, 0, 0], abs=1e-9)


DECK = """*NODE
1, 0, 0
2, 2, 0
3, 2, 1
4, 0, 1
5, 0, 2
*ELEMENT, TYPE={0}4, ELSET=body
1, 1, 2, 3, 4
*ELEMENT, TYPE={0}3, ELSET=tip
2, 4, 3, 5
*SURFACE, NAME=side
1, S2
*SURFACE, NAME=cone
2, S2
*NSET, NSET=base
1, 2
"""


@pytest.mark.parametrize("family", ["DC2D", "CPS", "CPE", "DCAX", "CAX"])
def test_abaqus_surfaces_and_node_sets_become_boundaries(family, tmp_path):
    (tmp_path / "a.inp").write_text(DECK.format(family))
    is_round = "AX" in family
    with pytest.raises(mf.InputError, match='so add revolve = "y"' if is_round else "Add extrude.*or revolve"):
        mf.read_mesh(tmp_path / "a.inp")
    mesh = mf.read_mesh(tmp_path / "a.inp", **{"revolve": "y"} if is_round else {"extrude": 1})
    expected = np.pi * np.array([4 / 3, 4, 2 * 5**0.5, 4]) if is_round else [1, 1, 5**0.5, 2]
    assert [mesh.volume("tip"), *map(mesh.area, ("side", "cone", "base"))] == pytest.approx(expected)


def test_an_axisymmetric_deck_that_is_extruded_is_reported(tmp_path):
    (tmp_path / "a.inp").write_text(DECK.format("DCAX"))
    with pytest.warns(UserWarning, match="Was revolve meant"):
        mf.read_mesh(tmp_path / "a.inp", extrude=1)


@pytest.mark.parametrize(
    ("to", "keys", "message"),
    [
        (lambda u, v: (u, v), {"extrude": 1, "revolve": "y"}, "not both"),
        (lambda u, v: (u, v), {"extrude": 0}, "thickness"),
        (lambda u, v: (u, v), {"revolve": "z"}, "about x or y alone"),
        (lambda u, v: (u - 0.5, v), {"revolve": "y"}, "crosses the y axis"),
        (lambda u, v: (u, v, 1 + 0 * u), {"revolve": "y"}, "off its axis"),
        (lambda u, v: (u, v, u), {"extrude": 1}, "tilted"),
        (lambda u, v: (u, v, 0.01 * u * v), {"extrude": 1}, "must be flat"),
        (lambda u, v: (np.cos(u), np.sin(u), v), {}, "Shells are not solved"),
    ],
)
def test_bad_input_is_refused_with_its_cause(to, keys, message):
    with pytest.raises(mf.InputError, match=message):
        mf.read_mesh(planes.grid(STEPS, STEPS, to), **keys)


def test_a_solid_mesh_is_not_swept():
    with pytest.raises(mf.InputError, match="has solid cells"):
        mf.read_mesh(BY_GMSH / "hybrid.vtk", extrude=1)


def test_info_takes_the_same_keys(tmp_path, capsys):
    path = str(BY_GMSH / "half_disc.msh")
    assert main(["info", path]) == 2 and "--revolve" in capsys.readouterr().err
    assert main(["info", path, "--revolve", "y", "--picture", str(tmp_path / "names.svg")]) == 0
    assert "12.566" in capsys.readouterr().out and "skin" in (tmp_path / "names.svg").read_text()


def tube(order=2):
    return mf.read_mesh(planes.grid(1 + np.linspace(0, 1, 9), STEPS, order=order), revolve="y")


WALLS = {"umin": mf.Temperature(1), "umax": mf.Temperature(0)}
ABOUT_Y = mf.Cylindrical(axis=(0, 1, 0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("k", "axes"), [((3, 1e5, 7), ABOUT_Y), ((3, 1e-5, 7), ABOUT_Y), ((3, 7, 1e-5), None)])
def test_the_hoop_conductivity_is_idle(k, axes, method):
    solution = METHODS[method](mf.Problem(tube(), {"all": mf.Material(k, axes=axes)}, WALLS))
    assert solution.heat_in("umin") == pytest.approx(3 * 2 * np.pi / np.log(2), rel=2e-5)


@pytest.mark.parametrize(
    ("material", "message"),
    [
        (mf.Material([[10, 0, 0], [0, 10, 8], [0, 8, 10]], axes=ABOUT_Y), "out of the plane"),
        (mf.Material([[10, 0, "T"], [0, 10, 0], ["T", 0, 10]]), "out of the plane"),
        (mf.Material((1, 2, 3), axes=mf.Cylindrical()), r"need the axis \(0, 1, 0\)"),
        (mf.Material((1, 2, 3), axes=mf.Cylindrical((1, 0, 0), (0, 1, 0))), "origin on it"),
        (mf.Material(1, source="1000 * z"), "source varies with z.*the height is y"),
        (mf.Material("1 + z**2"), "conductivity varies with z"),
        (mf.Material(1, source=lambda x, y, z: z > 0.5), "source varies with z"),
    ],
)
def test_a_material_that_is_not_axisymmetric_is_refused(material, message):
    with pytest.raises(mf.InputError, match=message):
        primal.solve(mf.Problem(tube(), {"all": material}, WALLS))


@pytest.mark.parametrize("keys", [{"revolve": "y"}, {"extrude": 0.1}])
def test_other_values_that_vary_across_the_section_are_refused(keys):
    mesh = mf.read_mesh(planes.grid(1 + STEPS, STEPS), **keys)
    plain = {"all": mf.Material(1, density=1, specific_heat=1)}
    coupled = np.eye(6) + 0.1 * (np.eye(6, k=5) + np.eye(6, k=-5))
    for call in (
        lambda: mf.Problem(mesh, plain, {"umin": mf.Temperature("20 + z")}),
        lambda: mesh.with_boundary("top", "z > 0.05 and y > 0.99"),
        lambda: transient.march(primal.assemble(mf.Problem(mesh, plain)), "z", 1, 1),
        lambda: el.Problem(mesh, {"all": el.Material("1 + z", 0.3)}),
        lambda: el.Problem(mesh, {"all": el.Material(stiffness=coupled)}),
    ):
        with pytest.raises(mf.InputError, match=r"varies with z|out of the plane"):
            call()


@pytest.mark.parametrize("radius", ["x", "hypot(x, z)", lambda x, y, z: x])
def test_the_radius_may_be_written_either_way(radius):
    problem = mf.Problem(tube(), {"all": mf.Material(1, source=radius)}, WALLS)
    assert primal.solve(problem).heat_generated() == pytest.approx(2 * np.pi * 7 / 3, rel=1e-5)


def cantilever(thickness, scale=1.0):
    mesh = mf.read_mesh(planes.grid(np.linspace(0, 20, 21), [0, 1]), scale=scale, extrude=thickness)
    clamp = {"umin": el.Displacement(x=0, y=0)}
    return el.assemble(el.Problem(mesh, {"all": el.Material(1, 0, density=1, body_force=(0, -1, 0))}, clamp))


@pytest.mark.parametrize("scale", [1e-3, 1e-6])
def test_a_metre_of_a_small_section_has_the_modes_and_the_weight_of_a_plane_body(scale):
    thin, thick = (cantilever(thickness, scale) for thickness in (scale / 10, 1))
    frequencies = [mode.frequency for mode in thick.modes(4)]
    assert frequencies == pytest.approx([mode.frequency for mode in thin.modes(4)], rel=1e-5)
    assert frequencies[0] == pytest.approx(1.8751**2 / (2 * np.pi * 400 * 12**0.5 * scale), rel=0.003)
    assert thick.solve().reaction("umin")[1] == pytest.approx(20 * scale**2)


def test_a_metre_of_a_tiny_section_keeps_its_walls_and_restarts(tmp_path):
    def system(thickness):
        mesh = mf.read_mesh(planes.grid(STEPS, STEPS), scale=1e-8, extrude=thickness)
        return primal.assemble(mf.Problem(mesh, {"all": mf.Material(1, density=1, specific_heat=1)}, WALLS))

    solution = system(1).solve()
    assert solution.heat_in("umin") == pytest.approx(1) and solution.error_estimate().relative < 1e-6
    assert solution.temperature((2.5e-9, 0, 0.5)) == pytest.approx(0.75)
    with pytest.raises(mf.InputError, match="outside the mesh"):
        solution.temperature((1.3e-8, 0))
    system(1e-9).solve().write(tmp_path / "a.vtu")
    assert transient.march(system(2), tmp_path / "a.vtu", 1, 1).final.heat_in("umin") == pytest.approx(2)


def test_a_section_is_drawn_deformed_and_a_sliver_is_not_sliced():
    solution = cantilever(1).solve()
    sag = solution.displacement((20, 0))[1]
    axes = solution.magnified(5 / -sag).plot().axes[0]
    assert axes.get_ylim()[0] == pytest.approx(-5, abs=0.3) and "displacement shown" in axes.get_title()
    with pytest.raises(mf.InputError, match="no other plane"):
        primal.solve(mf.Problem(tube(), {"all": mf.Material(1)}, WALLS)).plot(plane=("y", 0.5))
