"""Long and large runs: signals, continued series, full disks, pickling, and work that grows with the model."""

import os
import pickle
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest

import mixedfem as mf
import primal
import primal.elasticity as el
import transient
from benchmarks import growth
from studies.app.command_line import main
from tests.models import ROOT, assemble, assert_same, awkward_box, busy_problem, inside

on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals and limits")
LONG = """
mesh.box.cells = [2, 2, 2]
materials.all = { conductivity = 1, density = 1, specific_heat = 1 }
boundaries = { xmin.temperature = 0, xmax.inward_flux = "1 + sin(t)" }
solve.element = "primal"
time = { initial = 0, end = 2000, steps = 20000 }
probes.p = [0.5, 0.5, 0.5]
output.files = ["long.csv", "long.vtu", { file = "long.pvd", every = 5 }]
"""


def lump():
    return primal.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1, density=1, specific_heat=1, power=1)}))


def times_of(series):
    steps = list(ElementTree.parse(series).iter("DataSet"))
    assert all((series.parent / step.get("file")).is_file() for step in steps)
    return [float(step.get("timestep")) for step in steps]


def stopped_by(number, folder, launcher=(), environment=None):
    """Start the long case, signal it once it has made some steps, and return its status and the times that it kept."""
    (folder / "long.toml").write_text(LONG)
    command = [*launcher, sys.executable, "-m", "studies", "run", folder / "long.toml", "--out", folder]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while run.poll() is None and not list(folder.glob("long_steps/step_00002.*")):
            time.sleep(0.02)
        run.send_signal(number)
        message = run.communicate(timeout=120)[1].decode()
    assert "are kept in" in message
    return run.returncode, np.loadtxt(folder / "long_stopped.csv", delimiter=",", skiprows=1)[:, 0]


@on_posix
def test_sigterm_keeps_the_steps_so_far(tmp_path):
    status, times = stopped_by(signal.SIGTERM, tmp_path)
    assert status == 143 and len(times) > 10 and times == pytest.approx(0.1 * np.arange(len(times)))
    assert transient.march(lump(), tmp_path / "long_stopped.vtu", 3000, 1).times[0] == times[-1]


def test_an_interrupt_after_the_last_step_keeps_the_run(tmp_path, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(mf.Solution, "error_estimate", interrupted)
    (tmp_path / "a.toml").write_text(LONG.replace("end = 2000, steps = 20000", "end = 0.3, steps = 3"))
    assert main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path)]) == 130
    assert len((tmp_path / "a_stopped.csv").read_text().splitlines()) == 5

    (tmp_path / "a.toml").write_text(LONG.replace("end = 2000, steps = 20000", "start = 0.3, end = 0.4, steps = 1"))
    assert main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path)]) == 130
    rows = {path.name: len(path.read_text().splitlines()) for path in tmp_path.glob("a_stopped*.csv")}
    assert rows == {"a_stopped_from_0.csv": 5, "a_stopped.csv": 3}


@pytest.mark.parametrize("name", ["a.pvd", 'a "b" & c.pvd'] if os.name == "posix" else ["a.pvd"])
def test_a_series_is_continued_from_a_solution(name, tmp_path):
    first = transient.march(lump(), 0, 3, 3, series=tmp_path / name)
    transient.march(lump(), first.final, 5, 2, start=3, series=tmp_path / name)
    assert times_of(tmp_path / name) == [0, 1, 2, 3, 4, 5]


def test_a_second_run_into_a_series_is_refused(tmp_path):
    def second_run(_):
        with pytest.raises(mf.InputError, match="another run is writing the series"):
            transient.march(lump(), 0, 50, 5, series=tmp_path / "a.pvd")

    transient.march(lump(), 0, 2, 2, series=tmp_path / "a.pvd", on_step=second_run)
    assert times_of(tmp_path / "a.pvd") == [0, 1, 2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.pvd", "a_steps"]


@on_posix
def test_a_file_that_does_not_fit_costs_neither_the_summary_nor_the_others(tmp_path):
    import resource

    (tmp_path / "a.toml").write_text(LONG.replace("end = 2000, steps = 20000", "end = 10, steps = 100"))
    (tmp_path / "out" / ".partial_of_a_killed_run").mkdir(parents=True)
    done = subprocess.run(
        [sys.executable, "-B", "-m", "studies", "run", tmp_path / "a.toml", "--out", tmp_path / "out"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192)),
    )
    assert done.returncode == 2 and "Heat balance" in done.stdout
    assert f"cannot write {tmp_path / 'out' / 'long.csv'}" in done.stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["long.pvd", "long.vtu", "long_steps"]


def test_more_steps_than_fit_in_memory_are_refused_at_once():
    with pytest.raises(mf.InputError, match="steps = 1000000000000 would need"):
        transient.march(lump(), 0, 1, 10**12)


def copied(original):
    return pickle.loads(pickle.dumps(original))


@pytest.mark.parametrize("element", ["T10", "HC8/27", "HC20/20 stabilised", "H8+W6+P5+T4"])
def test_problems_and_results_survive_pickling(element):
    problem = busy_problem(awkward_box(element, (2, 2, 2)), density=2, specific_heat=mf.Table([(0, 1), (99, 2)]))
    options = {} if "/" in element else {"flux": "balanced"}
    history = transient.march(assemble(problem, element), 21, 1, 2, scheme="sdirk2", **options)
    estimate = history.final.error_estimate()
    problem_again, history_again, estimate_again = copied((problem, history, estimate))
    assert_same(assemble(problem_again, element).solve(), assemble(problem, element).solve(), 1e-12)
    assert_same(history_again.final, history.final, 1e-8)
    assert history_again.final.heat_in("xmin") == pytest.approx(history.heat_in("xmin")[-1])
    assert np.array_equal(history_again.stored_energy, history.stored_energy)
    assert np.array_equal(*(own.fields.probe("error", inside()) for own in (estimate, estimate_again)))


def test_contacts_sections_and_stresses_survive_pickling():
    mesh = mf.read_mesh(ROOT / "examples" / "flange.msh", scale=1e-3, revolve="y")
    films = {"bore": mf.Convection(500, 180), "air": mf.Radiation(0.8, 20)}
    joined = {"contacts": {("steel", "lagging"): mf.Contact(50)}, "temperature_unit": "C"}
    heat = primal.solve(mf.Problem(mesh, {"all": mf.Material(45)}, films, **joined))
    assert copied(heat).heat_between("steel", "lagging") == pytest.approx(heat.heat_between("steel", "lagging"))
    steel = {"all": el.Material(2e11, 0.3, expansion=1e-5)}
    held = {"xmin": el.Displacement(x=0, y=0, z=0)}
    stress = el.solve(el.Problem(mf.box((2, 2, 2)), steel, held, temperature="99 * x", reference_temperature=0))
    assert copied(stress).von_mises(inside()) == pytest.approx(stress.von_mises(inside()))


def calls_of(job):
    calls = 0

    def count(*_):
        nonlocal calls
        calls += 1

    sys.setprofile(count)
    try:
        job()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("make", growth.COUNTS)
def test_the_work_grows_in_proportion_to_the_model(make):
    make(2)()
    assert calls_of(make(100)) < 12 * calls_of(make(10))
