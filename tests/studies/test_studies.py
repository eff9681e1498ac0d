import json
import re
import runpy
import sys
from pathlib import Path

import pytest

import infsup
import mixedfem as mf
import studies
from studies import (
    coated_shaft,
    heated_cylinder,
    heated_wall,
    hollow_sphere,
    nafems,
    orthotropic_bar,
    potential_flow,
    solvability,
    stability,
)
from studies.app import reproduce
from studies.app.command_line import main
from studies.support import page, paper
from studies.support.report import Report, run

REPRODUCED = {
    "solvability": slice(4),
    "stability": slice(4, 10),
    "hollow_sphere": slice(10, 13),
    "heated_cylinder": slice(13, 15),
    "coated_shaft": slice(15, 16),
    "orthotropic_bar": slice(16, None),
}

LONGEST = {
    "stability",
    "robustness",
    "coated_shaft",
    "flux_accuracy",
    "contact",
    "potential_flow",
    "adaptivity",
    "bounds",
}


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in LONGEST else name for name in reproduce.STUDIES]
)
def test_the_quick_form_of_each_study_passes(name, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--json", "--out", str(tmp_path)])
    with pytest.raises(SystemExit) as status:
        runpy.run_module(f"studies.{name}", run_name="__main__")
    report = json.loads(capsys.readouterr().out)
    assert [check for check in report["checks"] if not check["passed"]] == []
    assert status.value.code == 0 and report["study"] == name and report["checks"]
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(report["tables"])
    assert set(report["reproduces"]) == set(list(paper.TABLES_AND_FIGURES)[REPRODUCED.get(name, slice(0))])


def test_every_study_is_reproduced():
    runnable = [
        path.stem for path in Path(studies.__file__).parent.glob("*.py") if "SystemExit(run(" in path.read_text("utf-8")
    ]
    assert sorted(runnable) == sorted(reproduce.STUDIES)


def test_closed_forms_agree_with_recorded_figures():
    found = [heated_cylinder.exact(*point) for point in heated_cylinder.POINTS.values()]
    assert found == pytest.approx([213.617295, 315.31716, 51.02529], rel=1e-7)
    drops, fluxes = zip(*map(coated_shaft.exact, coated_shaft.CELLS), strict=True)
    assert [1000 - drop for drop in drops] == pytest.approx(
        [848.3083, 979.8921, 997.9215, 999.79145, 999.97914], rel=1e-7
    )
    assert fluxes == pytest.approx([29573.40, 40115.10, 41559.51, 41709.32, 41724.35], rel=2e-7)
    found = [orthotropic_bar.exact(x, y) for x, y, _ in orthotropic_bar.CORNERS.values()]
    assert found == pytest.approx([239.02105, 140.65490, 66.13097, 93.23938], rel=1e-7)
    assert heated_wall.exact() == pytest.approx(190.477999, rel=1e-8)


def test_the_report_stands_alone_and_a_failed_check_fails_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(reproduce, "STUDIES", ("heated_wall",))
    monkeypatch.setattr(heated_wall, "exact", lambda: 200.0)
    monkeypatch.setattr(heated_wall, "__doc__", "<script>")
    assert main(["reproduce", "--quick", "--json", "--out", str(tmp_path)]) == 1
    assert not all(check["passed"] for check in json.loads(capsys.readouterr().out)["checks"])
    html = (tmp_path / "report.html").read_text("utf-8")
    assert html.count("<img") == html.count('src="data:image/png') == 2
    assert "190.7033" in html and "The paper prints f = 19" in html and 'class="failed"' in html
    assert "<script>" not in html
    assert html.index('converges to its target.</td><td class="failed">no<') < html.index("<h2>")


@pytest.mark.slow
def test_a_study_prints_one_screen_unless_it_is_verbose(tmp_path, capsys):
    arguments = ["--quick", "--out", str(tmp_path)]
    assert run("hollow_sphere", hollow_sphere.main, arguments) == 0
    screen = capsys.readouterr().out.replace(str(tmp_path), "FOLDER")
    assert len(screen.splitlines()) <= 24 and max(map(len, screen.splitlines())) <= 100
    assert "closed form" in screen and "FOLDER" in screen and "--verbose" in screen
    assert run("solvability", solvability.main, arguments) == 0 and "Table 1" not in capsys.readouterr().out
    assert run("solvability", solvability.main, [*arguments, "--verbose"]) == 0 and "Table 1" in capsys.readouterr().out


@pytest.mark.slow
def test_the_report_has_the_papers_figures_in_order_and_does_not_overstate_a_claim(tmp_path):
    reports = [Report(name, tmp_path, "quick", silent=True) for name in ("hollow_sphere", "heated_wall")]
    reports[0].conduct(hollow_sphere.main)
    reports[1].conduct(heated_wall.main)
    assert [claim.finding for report in reports for claim in report.claims] == [
        "yes",
        "partly",
        "yes",
        "not tested",
        "yes",
        "no",
    ]
    html = page.render([("", report) for report in reports])
    rows = re.findall(r"<tr><td><b>(.*?)</b>.*?<td>(<figure>|not run yet)", html)
    assert [label for label, _ in rows] == list(paper.TABLES_AND_FIGURES)
    assert [label for label, ours in rows if ours == "<figure>"] == ["Fig. 9", "Fig. 10", "Fig. 11"]


def checks_of(study, tmp_path):
    report = Report("study", tmp_path, "quick", silent=True)
    report.conduct(study.main)
    return report.checks


@pytest.mark.slow
def test_every_check_of_the_shaft_sees_a_drop_that_is_one_percent_off(tmp_path, monkeypatch):
    measure = coated_shaft.measure

    def spoiled(*arguments):
        row = measure(*arguments)
        return row | {"T1": 1000 - 0.99 * (1000 - row["T1"]), "q": 0.99 * row["q"]}

    monkeypatch.setattr(coated_shaft, "measure", spoiled)
    monkeypatch.setattr(coated_shaft, "CELLS", {1e-2: 120, 1e-6: 384})
    assert {check.passed for check in checks_of(coated_shaft, tmp_path)} == {False}


def test_t2_sees_a_millikelvin(tmp_path, monkeypatch):
    monkeypatch.setattr(nafems, "STEFAN_BOLTZMANN", 1.0001 * nafems.STEFAN_BOLTZMANN)
    for case in "t3", "t4", "ttlv301":
        monkeypatch.setattr(nafems, case, lambda element, n: [])
    checks = checks_of(nafems, tmp_path)
    assert [check.passed for check in checks] == [False] * 2 and abs(checks[0].value - checks[0].reference) < 0.01


@pytest.mark.slow
def test_the_quick_flow_sees_a_speed_that_is_three_percent_off(tmp_path, monkeypatch):
    speeds = potential_flow.speeds
    monkeypatch.setattr(potential_flow, "speeds", lambda *arguments: 0.97 * speeds(*arguments))
    assert [check.passed for check in checks_of(potential_flow, tmp_path)] == [False] * 5


def test_the_wall_sees_a_source_that_is_two_percent_off(tmp_path, monkeypatch):
    converged = heated_wall.exact()
    monkeypatch.setattr(heated_wall, "exact", lambda: converged)
    monkeypatch.setattr(heated_wall, "SOURCE", 0.98 * heated_wall.SOURCE)
    assert {check.passed for check in checks_of(heated_wall, tmp_path) if "T(E)" in check.name} == {False}


@pytest.mark.slow
def test_the_bar_sees_a_mesh_that_is_coarser_than_it_says(tmp_path, monkeypatch):
    march = orthotropic_bar.march
    monkeypatch.setattr(orthotropic_bar, "march", lambda element, n, *rest: march(element, n // 4, *rest))
    assert {check.passed for check in checks_of(orthotropic_bar, tmp_path) if "largest" in check.name} == {False}


def test_a_wrong_stable_flag_does_not_change_what_stability_expects(tmp_path, monkeypatch):
    monkeypatch.setattr(mf.element("HC8/8"), "stable", True)
    monkeypatch.setattr(stability, "PAPERS", ())
    monkeypatch.setattr(stability, "OTHERS", {"HC8/8": stability.OTHERS["HC8/8"]})
    monkeypatch.setattr(infsup, "constant", lambda system: 0.9)
    report = Report("stability", tmp_path, silent=True)
    stability.papers_cases(report)
    assert {(check.value, check.passed) for check in report.checks} == {("stable", False)}
