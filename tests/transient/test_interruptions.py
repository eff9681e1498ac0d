"""Long runs that meet signals, full disks and other runs."""

import os
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest

import mixedfem as mf
import primal
import transient
from studies.app.command_line import main
from tests.models import ROOT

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
