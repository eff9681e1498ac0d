"""Batch systems, containers, and machines that lack something."""

import json
import os
import subprocess
import sys
import tomllib
import warnings

import pytest
from packaging.requirements import Requirement

import mixedfem as mf
from mixedfem.runtime import machine
from studies.app.command_line import main
from tests.models import ROOT, assert_same, cold_box, solve, yardstick

CASE = "mesh.box.cells = [2, 1, 1]\nmaterials.all.conductivity = 1\nboundaries.xmin.temperature = 7\n"


@pytest.mark.parametrize(("rank", "size"), [("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"), ("PMI_RANK", "PMI_SIZE")])
@pytest.mark.parametrize("command", ["run", "info"])
def test_each_task_of_a_farm_runs_and_says_that_it_is_alone(rank, size, command, tmp_path, capsys, monkeypatch):
    (tmp_path / "case.toml").write_text(CASE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    monkeypatch.setenv(rank, "1")
    monkeypatch.setenv(size, "4")
    with warnings.catch_warnings(action="always"):
        assert main([command, "case.toml" if command == "run" else str(ROOT / "examples/heat_sink.msh"), "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["cells"] and printed.err.count("one of 4 tasks") == 1
    assert (tmp_path / "results/case/case.vtu").exists() == (command == "run")


def test_threads_follow_the_batch_system(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert machine.threads() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert machine.threads() == 3


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/jobs/7/task", "", "memory.max"), ("4:cpu,memory:/jobs/7/task", "memory", "memory.limit_in_bytes")],
)
def test_the_memory_limit_of_our_own_control_group(line, folder, name, tmp_path):
    (tmp_path / "membership").write_text(f"{line}\n")
    for group, limit in ("jobs/7/task", "max"), ("jobs/7", "5000"), ("jobs/8", "10"), ("", "9000"):
        (tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / group / name).write_text(limit)
    assert min(machine.cgroup_limits(tmp_path / "membership", tmp_path)) == 5000


def test_the_memory_is_known_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert 1e8 < machine.memory() < 1e15


@pytest.mark.slow
def test_the_kernel_runs_with_nowhere_to_cache_it():
    script = """if True:
        from numba.core import caching
        caching.CacheImpl._locator_classes = []
        import mixedfem as mf
        from mixedfem.runtime.policy import POLICY
        from tests.models import yardstick
        POLICY.large_from = 0
        print(mf.solve(yardstick(8), solver="iterative").temperature_range()[1])
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(0.057638987, rel=1e-7)


@pytest.mark.parametrize(("missing", "solver"), [("pymetis", "direct"), ("pyamg", "iterative")])
@pytest.mark.parametrize("element", ["H8", "HC8/27"])
def test_solves_without_the_packages_that_need_a_compiler(missing, solver, element, monkeypatch):
    expected = solve(yardstick(5), element)
    monkeypatch.setitem(sys.modules, missing, None)
    found = solve(yardstick(5), element, solver=solver)
    assert found.statistics.solver == solver
    assert_same(found, expected, 1e-7)


@pytest.mark.parametrize(
    ("platform", "processor", "left_out"),
    [
        ("linux", "x86_64", []),
        ("darwin", "arm64", []),
        ("win32", "AMD64", ["pymetis"]),
        ("linux", "aarch64", ["pyamg", "pymetis"]),
    ],
)
def test_only_packages_with_wheels_are_required(platform, processor, left_out):
    required = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    there = {"sys_platform": platform, "platform_machine": processor}
    assert [each.name for each in required if each.marker and not each.marker.evaluate(there)] == left_out


def test_tecplot_is_reported_to_keep_double_precision(tmp_path):
    mf.solve(cold_box(mf.box((2, 2, 2)))).write(tmp_path / "a.dat")
    assert f"DT=({' '.join(['DOUBLE'] * 7)})" in (tmp_path / "a.dat").read_text()
