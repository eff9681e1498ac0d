import re
import shutil

import pytest

from studies.app.command_line import main
from tests.models import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda page: page.stem)


@pages_with("python")
def test_python_runs_and_prints_what_its_comments_say(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    program = "\n".join(blocks(page, "python"))
    exec(compile(program, page.name, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)", program, re.MULTILINE)


@pages_with("toml")
@pytest.mark.slow
def test_cases_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    for case in blocks(page, "toml"):
        (tmp_path / "case.toml").write_text(case, "utf-8")
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0


def test_the_tutorial_shows_the_examples_own_files():
    tutorial = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    assert all((ROOT / "examples" / f"cold_plate.{kind}").read_text("utf-8") in tutorial for kind in ("geo", "toml"))


def test_links_lead_somewhere_and_everything_is_linked():
    reached = {PAGES[0]}
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            if name.startswith("https://"):
                continue
            target = (page.parent / name).resolve() if name else page
            assert target.is_file(), f"{page.name}: {name}"
            reached.add(target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], page.name
    assert {path for path in (ROOT / "docs").rglob("*") if path.is_file()} <= reached
