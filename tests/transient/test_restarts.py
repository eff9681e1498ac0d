"""Transient runs that start from an earlier result."""

import re
from functools import partial

import meshlane
import pytest

import mixedfem as mf
import primal
import transient
from mixedfem.mesh.generate import curved
from studies.contact import cubes, tubes
from tests.models import ROOT, assemble, assert_same, awkward_box, busy_problem
from tests.transient.test_switching_loads import lump


def warming(element):
    problem = busy_problem(awkward_box(element, (2, 2, 2)), density=2, specific_heat=3)
    return assemble(
        mf.Problem(problem.mesh, problem.materials, {**problem.boundaries, "ymin": mf.Flux("90 + 9 * t")}), element
    )


@pytest.mark.parametrize("element", ["H8", "T10", "HC20/39", "W15", "HC8/27+WC6/18+PC5/14+TC4/10"])
def test_a_restart_equals_a_transient_run_that_ran_through(element, tmp_path):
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


def test_a_restart_reaches_the_finer_facets_of_a_curved_body(tmp_path):
    def tube(n):
        material = mf.Material(1, density=1, specific_heat=1)
        return primal.assemble(mf.Problem(curved.ring_quarter([1, 2], n, [0, 1]).linear(), {"all": material}))

    transient.march(tube(4), "z", 1e-9, 1).final.write(tmp_path / "coarse.vtu")
    history = transient.march(tube(9), tmp_path / "coarse.vtu", 2e-9, 1)
    assert history.final.temperature_error("z") < 1e-6
    with pytest.raises(mf.InputError, match=r"initial: point .* is outside the mesh"):
        transient.march(lump(0), tmp_path / "coarse.vtu", 1, 1)


def test_a_restart_reads_a_file_of_the_first_release(tmp_path):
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
