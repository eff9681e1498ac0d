"""The bounds, the goal and the error of the time steps in a case's summary."""

import json

import pytest

from studies.app.command_line import main

BLOCK = """
mesh.box = { cells = [4, 4, 4], shape = "tet" }
materials.all.conductivity = 1
materials.chip = { where = "x < 0.5 and y < 0.5 and z > 0.75", conductivity = 20, power = 1 }
boundaries.cold = { where = "z == 0 and x > 0.5", temperature = 0 }
boundaries.xmax.convection = { h = 2, ambient = 0 }
probes.corner = [0, 0, 1]
solve.element = "T4"
solve.temperature_unit = "C"
"""
QUENCH = """
mesh.box = { cells = [12, 1, 1], size = [0.01, 0.001, 0.001] }
materials.all = { conductivity = 20, density = 3950, specific_heat = 1000 }
boundaries.xmax.convection = { h = 5000, ambient = 20 }
time = { initial = 600, end = 20, steps = 10 }
output.files = []
"""
GOAL = 'goal = { mean_temperature = "chip", within = 0.07 }\n'


@pytest.fixture
def run(tmp_path, capsys):
    def run(text, *options, status=0):
        (tmp_path / "case.toml").write_text(text)
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *options]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if options else out

    return run


def test_the_json_has_an_interval_for_each_result(run):
    summary = run(f"{BLOCK}solve.bounds = true\noutput.files = []", "--json")
    bounds = summary["bounds"]
    chip, (between,) = bounds["mean_temperature"]["chip"], bounds["heat_between"]
    assert (chip["low"], chip["high"]) == pytest.approx((0.893110, 1.096215), abs=2e-6) and chip["guaranteed"]
    assert bounds["heat_in"]["xmax"]["low"] == pytest.approx(-0.498595, abs=2e-6)
    assert bounds["heat_in"].keys() == summary["heat_in"].keys() and between["low"] < 1 < between["high"]
    assert bounds["probes"]["corner"]["value"] == pytest.approx(summary["probes"]["corner"]["temperature"])
    assert bounds["probes"]["corner"]["reason"] == "no theorem bounds the temperature at a point"


def test_the_text_says_which_intervals_are_guaranteed(run):
    text = run(f"{BLOCK}solve.bounds = true\noutput.files = []")
    assert "0.89311  0.89 to 1.10 " in text and "-0.388209  -0.50 to -0.33\n" in text
    assert "for the geometry of the mesh" in text and "* An estimate, because no theorem bounds" in text


def test_a_result_that_is_not_finite_is_reported_as_that(run):
    case = f"{BLOCK}boundaries.ymin.temperature = 5\nsolve.bounds = true\nsolve.estimate = false\noutput.files = []"
    assert "is missing, because two different fixed temperatures meet" in run(case)
    assert run(case, "--json")["bounds"]["heat_in"]["cold"]["high"] is None


def test_a_goal_is_met_and_drawn(run, tmp_path):
    goal = run(BLOCK + GOAL, "--json")["goal"]
    assert goal["met"] and goal["interval"]["high"] - goal["interval"]["low"] <= 0.14 and len(goal["levels"]) > 1
    assert (tmp_path / "out/case_goal.png").exists()


@pytest.mark.filterwarnings("ignore:the goal is not within")
def test_a_goal_that_the_budget_stops_keeps_its_interval(run):
    text = run(f"{BLOCK}{GOAL}solve.max_unknowns = 130\noutput.files = []")
    assert "Goal: the mean temperature of chip is between 0.89 and 1.10 °C, guaranteed" in text and "NOT met" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BLOCK + GOAL.replace("chip", "chop"), "unknown region or boundary 'chop'"),
        (BLOCK + GOAL.replace("mean_", ""), "goal: unknown probe 'chip'"),
        (BLOCK + GOAL.replace("0.07", "-1"), "within must be a positive number"),
        (BLOCK + "goal.within = 1", "goal: it needs exactly one of"),
        (BLOCK + 'goal.heat_in = "cold"', "goal.within is missing"),
        (BLOCK + GOAL + "solve.accuracy = 0.1", "not both"),
        (QUENCH + GOAL, "goal: it is for steady problems"),
        (QUENCH + "solve.bounds = true", "bounds are for steady problems"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_bad_input_is_refused_before_any_solve(run, text, message, monkeypatch):
    monkeypatch.setattr("mixedfem.heat.equations.solving.solve", pytest.fail)
    assert message in run(text, status=2)


def test_the_summary_has_the_error_of_the_time_steps(run):
    """The core is at 205.18 °C after 20 s, by the series."""
    summary = run(QUENCH, "--json")
    assert summary["time_error"]["final"] == pytest.approx(summary["temperature"]["max"] - 205.18, rel=0.1)
    assert "Estimated error of the time steps: 15 K at the end." in run(QUENCH)
    assert run(f"{QUENCH}solve.estimate = false", "--json")["time_error"] is None
