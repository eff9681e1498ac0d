import json
import runpy
import sys
from pathlib import Path

import pytest

import studies
from studies import coated_shaft, heated_cylinder, heated_wall, orthotropic_bar, reproduce
from studies.command_line import main


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", reproduce.STUDIES)
def test_quick_form(name, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--json", "--out", str(tmp_path)])
    with pytest.raises(SystemExit) as status:
        runpy.run_module(f"studies.{name}", run_name="__main__")
    report = json.loads(capsys.readouterr().out)
    assert [check for check in report["checks"] if not check["passed"]] == []
    assert status.value.code == 0 and report["study"] == name and report["checks"]
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(report["tables"])


def test_every_study_is_reproduced():
    runnable = [
        path.stem for path in Path(studies.__file__).parent.glob("*.py") if "SystemExit(run(" in path.read_text("utf-8")
    ]
    assert sorted(runnable) == sorted(reproduce.STUDIES)


def test_closed_forms_against_a_separate_calculation():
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
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == page.count('src="data:image/png') == 2
    assert "190.7033" in page and "The paper prints f = 19" in page and 'class="failed"' in page
    assert "<script>" not in page
