"""Refinement to an accuracy, from Python and from a case file; and the estimate in a case's summary."""

import json
import warnings
from functools import partial

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.runtime import machine
from studies.app.command_line import main
from tests.heat.error.test_estimate import singular_edge, smooth, true_error

T10 = partial(primal.solve, element="T10")


def test_a_singular_edge_is_refined_to_one_per_cent():
    problem, flux = singular_edge("tetrahedron")
    levels = []
    solution = mf.adapt(problem, T10, accuracy=0.01, on_step=levels.append, probes={"p": (-0.5, 0.5, 0.1)})
    assert solution is levels[-1].solution and levels[-2].estimate.relative > 0.01
    assert 0.005 < true_error(solution, flux) < solution.error_estimate().relative <= 0.01
    assert levels[-1].unknowns < 15_000
    assert levels[-1].probes["p"] == pytest.approx(0.5 ** (1 / 3), rel=1e-4)


def test_other_shapes_are_refined_everywhere_and_each_level_is_printed(capsys):
    problem, _ = smooth("hexahedron")
    solution = mf.adapt(
        problem, partial(mf.solve, stabilised=True), accuracy=0.08, probes={"p": (0, 0, 0)}, on_step=print
    )
    assert solution.mesh.n_cells == 1000
    first, second = capsys.readouterr().out.splitlines()
    assert first.startswith("level 0: 864 unknowns, error 13") and "T at p 0.841471" in first
    assert second.startswith("level 1: 5324 unknowns, error 6.") and "W in at outside" in second


@pytest.mark.parametrize("k", [1, "1 + T"])
@pytest.mark.parametrize("solve", [T10, partial(mf.solve, stabilised=True)])
def test_each_solve_starts_from_the_last(solve, k):
    mesh = mf.box((2, 2, 2), shape="tetrahedron", order=2).with_boundary("pad", "z == 1 and x < 0.5")
    problem = mf.Problem(mesh, {"all": mf.Material(k)}, {"pad": mf.Flux(9), "xmax": mf.Temperature(0)})
    warm = mf.adapt(problem, partial(solve, solver="iterative"), accuracy=0.05)
    cold = solve(warm.problem, solver="iterative")
    assert warm.mesh.n_cells > 48 and warm.mean_temperature() == pytest.approx(cold.mean_temperature(), rel=1e-8)
    assert warm.statistics.iterations < cold.statistics.iterations


def test_a_budget_that_ends_keeps_the_last_result():
    problem, _ = singular_edge("tetrahedron")
    with pytest.warns(UserWarning, match=r"accuracy of 0.1 % is not met.*max_unknowns is 1500"):
        solution = mf.adapt(problem, T10, accuracy=1e-3, max_unknowns=1500)
    assert 675 < solution.statistics.unknowns <= 1500


def test_running_out_of_memory_keeps_the_last_result(monkeypatch):
    def shrink(level):
        monkeypatch.setattr(machine, "memory", lambda: 1000)

    with pytest.warns(UserWarning, match="is not met.*GB of memory"):
        assert mf.adapt(smooth("wedge")[0], primal.solve, on_step=shrink).mesh.n_cells == 250


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "accuracy must be a positive number"),
        ({"accuracy": np.nan}, "accuracy must be a positive number"),
        ({"accuracy": 5}, "is a fraction"),
        ({"max_unknowns": -1}, "max_unknowns must be a positive number"),
        ({"probes": {"far": (9, 9, 9)}}, "probe 'far': .*outside the mesh"),
        ({"on_step": True}, "must be functions"),
    ],
)
def test_refusals_come_before_any_solve(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(smooth("wedge")[0], pytest.fail, **options)


BAR = """
mesh.box = { cells = [2, 2, 2], shape = "tet" }
materials.all = { conductivity = 1, source = 2, density = 1, specific_heat = 1 }
boundaries.xmin.temperature = 0
probes.p = [0.25, 0, 0]
"""


@pytest.fixture
def run(tmp_path, capsys):
    def run(more, *options, files="[]"):
        (tmp_path / "bar.toml").write_text(f"{BAR}output.files = {files}\n{more}")
        status = main(["run", str(tmp_path / "bar.toml"), "--out", str(tmp_path), *options])
        out, errors = capsys.readouterr()
        return errors if status else json.loads(out) if options else out

    return run


def test_a_case_reports_its_error_unless_asked_not_to(run):
    """In steps of h, the gradient of a parabola is off by h/2 of its size."""
    assert run("", "--json")["error_estimate"]["relative"] == pytest.approx(0.25, rel=0.1)
    assert "% of the flux, worst near (" in run("") and "It leaves out" not in run("")
    assert "It leaves out time steps." in run("time = { initial = 0, end = 9, steps = 1 }")
    assert "Estimated" not in run("solve.estimate = false")
    assert run("solve.estimate = false", "--json")["error_estimate"] is None


def test_a_case_writes_its_error(run, tmp_path):
    files = '[{ file = "e.csv", content = "error" }, { file = "e.png", field = "error", plane = ["z", 0.3] }]'
    summary = run("", "--json", files=files)
    assert (
        np.genfromtxt(tmp_path / "e.csv", delimiter=",", names=True)["error"].max()
        < summary["error_estimate"]["relative"]
    )
    assert (tmp_path / "e.png").exists()
    assert "needs the estimate" in run("solve.estimate = false", files=files)


def test_a_case_is_refined_to_its_accuracy(run):
    more = 'solve = { element = "T4", flux = "balanced", accuracy = 0.1 }'
    summary = run(more, "--json")
    levels = summary["accuracy"]["levels"]
    assert summary["accuracy"]["met"] and levels[-1]["estimate"] <= 0.1 < levels[-2]["estimate"]
    assert summary["unknowns"] == levels[-1]["unknowns"]
    assert summary["probes"]["p"]["flux"][0] == pytest.approx(-1.5, abs=0.03)
    assert "level 1: " in run(more) and "The accuracy of 10 % is met" in run(more)
    with warnings.catch_warnings(action="default"):
        assert "is NOT met" in run("solve = { accuracy = 0.001, max_unknowns = 500 }")


def test_a_stabilised_case_has_an_estimate(run):
    summary = run('solve = { element = "TC10/10", stabilised = { gradient = 0.25 } }', "--json")
    assert summary["stabilised"] == {"gradient": 0.25, "divergence": 3}
    assert summary["probes"]["p"]["flux"] == pytest.approx([-1.5, 0, 0], abs=1e-9)
    assert "Heat: TC4/4 stabilised," in run("solve.stabilised = true")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("solve.accuracy = -0.1", "solve: the accuracy must be a positive number"),
        ("solve.accuracy = 0.1\ntime = { initial = 0, end = 1 }", "accuracy is for steady problems"),
        ("solve.max_unknowns = 99", "give one"),
        ("solve = { accuracy = 0.1, estimate = false }", "needs the estimate"),
        ("solve.stabilised = 0.5", "solve.stabilised: it must be true, false or"),
        ("solve.stabilised.gradient = 2", "solve.stabilised: the stabilisation's gradient"),
        ("solve.stabilised.alpha = 1", "unknown key 'alpha'"),
        ('solve = { stabilised = true, element = "T4" }', "stabilised is for mixed elements"),
    ],
)
def test_bad_accuracy_keys_in_a_case_are_refused(run, more, message):
    assert message in run(more)
