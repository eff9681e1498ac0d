"""Watts, material axes, loads that switch, and restarts."""

import re
from functools import partial

import meshlane
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate import curved
from studies.contact import cubes, tubes
from tests.models import ROOT, assemble, assert_same, awkward_box, busy_problem, solve


@pytest.mark.parametrize("element", ["H8", "H20", "HC8/27", "HC20/20 stabilised"])
def test_watts_are_exact_on_coarse_curved_cells(element):
    mesh = curved.sphere_octant(1, [1, 1.5, 2]).with_region("shell", "x*x + y*y + z*z > 2.25")
    materials = {"all": mf.Material(1, power=3), "shell": mf.Material(2, power=4)}
    system = assemble(mf.Problem(mesh, materials, {"inner": mf.Power(25), "outer": mf.Temperature(0)}), element)
    solution = system.solve()
    found = [
        solution.heat_in("inner"),
        solution.heat_generated(),
        solution.heat_in("outer"),
        system.F.sum(),
        system.H.sum(),
    ]
    assert found == pytest.approx([25, 7, -32, 7, -25], rel=1e-11)


def test_watts_that_cannot_be():
    with pytest.raises(mf.InputError, match="power"):
        mf.Power("25 * x")
    with pytest.raises(mf.InputError, match="take all its cells"):
        mf.Problem(mf.box((1, 1, 1)).with_region("a", "1"), {"a": mf.Material(1), "all": mf.Material(1, power=1)})


def test_turned_axes():
    turn = Rotation.from_euler("xyz", (0.3, 0.5, 1.1)).as_matrix()
    mesh = mf.box((2, 2, 2)).mapped(lambda *x: turn.T @ x)
    for axes, tolerance in (7 * turn, 1e-10), (turn.round(3), 1e-3):
        material = mf.Material((2, 30, 400), axes=axes)
        problem = mf.Problem(mesh, {"all": material}, {"ymin": mf.Temperature(1), "ymax": mf.Temperature(0)})
        assert mf.solve(problem).heat_in("ymin") == pytest.approx(30, rel=tolerance)
    with pytest.raises(mf.InputError, match="not orthogonal: rows 1 and 3 are 45° apart"):
        mf.Material((1, 2, 3), axes=[(1, 0, 0), (0, 1, 0), (1, 0, 1)])


@pytest.mark.parametrize("element", ["H20", "HC20/39"])
@pytest.mark.parametrize(
    ("hot", "cold", "watts"),
    [
        ("inner", "outer", 0.3 * np.pi / 2 / np.log(2)),
        ("start", "end", 40 * np.log(2) / (np.pi / 2)),
        ("top", "bottom", 7 * 0.75 * np.pi),
    ],
)
def test_a_tube_with_cylindrical_axes(hot, cold, watts, element):
    mesh = curved.ring_quarter(np.linspace(1, 2, 5), 8, [0, 1]).mapped(lambda x, y, z: (z + 9, x + 1, y + 2))
    material = mf.Material((0.3, 40, 7), axes=mf.Cylindrical(origin=(0, 1, 2), axis=(3, 0, 0)))
    solution = solve(mf.Problem(mesh, {"all": material}, {hot: mf.Temperature(1), cold: mf.Temperature(0)}), element)
    assert solution.heat_in(hot) == pytest.approx(watts, rel=2e-4)


def lump(power):
    return primal.assemble(
        mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1, density=1, specific_heat=1, power=power)})
    )


@pytest.mark.parametrize(
    "options", [{}, *({"steps": 30, "scheme": own} for own in ("backward-euler", "crank-nicolson", "sdirk2"))]
)
def test_a_load_that_switches_gives_its_joules(options):
    pulses = mf.Table([(0, 0), (0, 10), (0.3, 10), (0.3, 0), (0.7, 0), (0.7, 50), (0.9, 50), (0.9, 0)], of="t")
    history = transient.march(lump(pulses), 0, 3.0, **options)
    assert [history.energy_generated[-1], history.final.mean_temperature()] == pytest.approx([13, 13], rel=1e-10)


def test_a_switch_between_steps_is_told_of():
    with pytest.warns(UserWarning, match="miss its integral"):
        transient.march(lump(mf.Table([(0.15, 10), (0.15, 0)], of="t")), 0, 1.0, 10)


def warming(element):
    problem = busy_problem(awkward_box(element, (2, 2, 2)), density=2, specific_heat=3)
    return assemble(
        mf.Problem(problem.mesh, problem.materials, {**problem.boundaries, "ymin": mf.Flux("90 + 9 * t")}), element
    )


@pytest.mark.parametrize("element", ["H8", "T10", "HC20/39", "W15", "HC8/27+WC6/18+PC5/14+TC4/10"])
def test_a_restart_equals_a_march_that_ran_through(element, tmp_path):
    march = partial(transient.march, warming(element))
    march(21, 1.0, 2).final.write(tmp_path / "half.vtu")
    resumed = march(tmp_path / "half.vtu", 2.0, 2)
    assert resumed.times.tolist() == [1, 1.5, 2]
    assert_same(resumed.final, march(21, 2.0, 4).final, 1e-10)
    with pytest.raises(mf.InputError, match=r"clock goes on from the time of .*half.vtu: .* they are 0.5 and 1"):
        march(str(tmp_path / "half.vtu"), 0.5, 2)


def test_a_restart_on_another_mesh_keeps_the_jump_of_a_joint(tmp_path):
    def joined(mesh):
        ends = {"a_xmin": mf.Temperature(90), "b_xmax": mf.Temperature(0)}
        material = mf.Material(1, density=1, specific_heat=1)
        return mf.Problem(mesh, {"all": material}, ends, contacts={("a", "b"): mf.Contact(1)})

    primal.solve(joined(cubes(2, 2, shape="hex").merged())).write(tmp_path / "steady.vtu")
    history = transient.march(mf.assemble(joined(cubes(3, 4))), tmp_path / "steady.vtu", 1e-3, 1)
    assert history.heat_between("a", "b") == pytest.approx([30, 30], rel=1e-7)


def test_a_restart_on_finer_facets_of_a_curved_body(tmp_path):
    def tube(n):
        material = mf.Material(1, density=1, specific_heat=1)
        return primal.assemble(mf.Problem(curved.ring_quarter([1, 2], n, [0, 1]).linear(), {"all": material}))

    transient.march(tube(4), "z", 1e-9, 1).final.write(tmp_path / "coarse.vtu")
    history = transient.march(tube(9), tmp_path / "coarse.vtu", 2e-9, 1)
    assert history.final.temperature_error("z") < 1e-6
    with pytest.raises(mf.InputError, match=r"initial: point .* is outside the mesh"):
        transient.march(lump(0), tmp_path / "coarse.vtu", 1, 1)


def test_a_restart_from_a_file_of_the_first_release(tmp_path):
    """It has no time of its own, but the index of its series has."""
    old = ROOT / "tests" / "release" / "7402451" / "billet" / "step_00020.vtu"
    mesh = mf.read_mesh(old, merge=True)
    system = primal.assemble(mf.Problem(mesh, {"all": mf.Material(1, density=1e9, specific_heat=1e9)}))
    with pytest.warns(UserWarning, match="does not say what time it is from"):
        history = transient.march(system, old, 1, 1)
    stored = meshlane.read(old).point_data["temperature"]
    assert history.final.temperature_range() == pytest.approx((stored.min(), stored.max()))

    (tmp_path / "a_steps").mkdir()
    (tmp_path / "a_steps" / old.name).write_bytes(old.read_bytes())
    entry = f'<DataSet timestep="600.0" file="a_steps/{old.name}"/>'
    (tmp_path / "a.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entry}</Collection></VTKFile>')
    assert transient.march(system, tmp_path / "a_steps" / old.name, 700, 1).times.tolist() == [600, 700]


def test_a_restart_keeps_each_side_of_a_curved_joint(tmp_path):
    def joined(around):
        problem = tubes(around, 1e-9)[0]
        materials = {"all": mf.Material(1, density=1, specific_heat=1)}
        return primal.assemble(
            mf.Problem(problem.mesh, materials, problem.boundaries, contacts=problem.contacts), "H20"
        )

    joined((2, 3)).solve().write(tmp_path / "coarse.vtu")
    history = transient.march(joined((12, 15)), tmp_path / "coarse.vtu", 1, 1)
    assert [*history.temperature_range("a")[0], *history.temperature_range("b")[0]] == pytest.approx(
        [100, 100, 0, 0], abs=1e-5
    )


def test_a_restart_converts_its_unit_and_goes_on_with_its_series(tmp_path):
    def resting(unit):
        material = mf.Material(1, density=1, specific_heat=1)
        return primal.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": material}, temperature_unit=unit))

    transient.march(resting("C"), 100, 3, 3, series=tmp_path / "a.pvd")
    history = transient.march(resting("K"), tmp_path / "a_steps" / "step_00002.vtu", 6, 2, series=tmp_path / "a.pvd")
    assert history.final.mean_temperature() == pytest.approx(373.15)
    assert re.findall(r'timestep="(\d)', (tmp_path / "a.pvd").read_text()) == list("01246")


def test_the_derivative_for_the_angle_of_the_axes():
    def turned(a):
        axes = [(np.cos(a), np.sin(a), 0), (-np.sin(a), np.cos(a), 0), (0, 0, 1)]
        mesh = mf.box((1, 1, 1))
        held = dict.fromkeys(mesh.boundaries, mf.Temperature("-x"))
        return primal.assemble(mf.Problem(mesh, {"all": mf.Material((5, 1, 1), axes=axes)}, held))

    found = mf.sensitivities(turned, {"a": 0.3}, lambda solution: solution.flux((0.3, 0.3, 0.3)))
    assert found["a"] == pytest.approx([-4 * np.sin(0.6), 4 * np.cos(0.6), 0], abs=1e-12)
