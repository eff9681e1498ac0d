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
from tests.models import reference_block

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


def chip(bounds):
    return bounds.mean_temperature("chip")


def test_refinement_for_a_goal_closes_its_interval(tmp_path):
    levels = []
    solution = mf.adapt(reference_block(4), primal.solve, goal=chip, within=0.04, on_step=levels.append)
    intervals = [level.interval for level in levels]
    assert intervals[-1].half_width <= 0.04 < intervals[-2].half_width and solution is levels[-1].solution
    assert all(interval.low < 0.98937 and interval.high > 1.004675 for interval in intervals)  # NGSolve's closest
    assert str(levels[0]) == "level 0: 125 unknowns, 0.89 to 1.10 °C or K, guaranteed"
    assert 0.1 < levels[0].estimate.relative < 1
    drawn = levels[-1].plot(path=tmp_path / "goal.png").axes[1].lines[0].get_ydata()
    assert drawn == pytest.approx([interval.half_width for interval in intervals]) and (tmp_path / "goal.png").exists()


def test_a_budget_that_ends_first_keeps_the_last_interval():
    levels = []
    with pytest.warns(UserWarning, match=r"the goal is not within 0.001 K: its half-width is 0.102 with 125 unknowns"):
        solution = mf.adapt(
            reference_block(4), primal.solve, goal=chip, within=1e-3, max_unknowns=130, on_step=levels.append
        )
    assert solution is levels[-1].solution and levels[-1].interval.guaranteed


def test_a_goal_with_no_finite_value_is_not_refined_for():
    faces = {"xmin": mf.Temperature(1), "ymin": mf.Temperature(0)}
    problem = mf.Problem(mf.box((2, 2, 1)), {"all": mf.Material(1)}, faces)
    with pytest.warns(UserWarning, match="the result has no finite value"):
        solution = mf.adapt(problem, primal.solve, goal=lambda bounds: bounds.heat_in("xmin"), within=1)
    assert solution.problem.mesh.n_cells == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"goal": lambda bounds: bounds.mean_temperature("chop"), "within": 1},
            "goal: unknown region or boundary 'chop'",
        ),
        ({"goal": lambda bounds: bounds.heat_in("chip"), "within": 1}, "unknown boundary 'chip'"),
        ({"goal": lambda bounds: bounds.heat_between("chip", "lid"), "within": 1}, "'lid'"),
        ({"goal": lambda bounds: bounds.temperature((2, 0, 0)), "within": 1}, "outside"),
        ({"goal": lambda bounds: bounds.mean("chip"), "within": 1}, "unknown result 'mean'"),
        ({"goal": lambda bounds: bounds.energy_error(), "within": 1}, "must return an interval"),
        ({"goal": "chip", "within": 1}, "the goal must be a function"),
        ({"goal": chip, "within": 0}, "within must be a positive number"),
        ({"goal": chip}, "goal and within go together"),
        ({"within": 1}, "goal and within go together"),
        ({"goal": chip, "within": 1, "accuracy": 0.1}, "not both"),
    ],
)
def test_a_bad_goal_is_refused_before_any_solve(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.adapt(reference_block(4), pytest.fail, **options)
