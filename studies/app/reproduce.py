"""Every study in one run, and one HTML report of them all."""

import importlib
import sys
import time
from pathlib import Path

from mixedfem import InputError, SolveError
from mixedfem.io.atomic import write_text
from studies.support import page, terminal
from studies.support.report import Report

STUDIES = (
    "solvability",
    "stability",
    "enrichment",
    "robustness",
    "hollow_sphere",
    "heated_cylinder",
    "coated_shaft",
    "orthotropic_bar",
    "heated_wall",
    "nafems",
    "sections",
    "contact",
    "flux_accuracy",
    "adaptivity",
    "bounds",
    "convergence",
    "ball_grid_array",
    "potential_flow",
    "sensitivity",
    "elasticity",
)


def command(out: Path, size: str, *, as_json: bool) -> int:
    """Run all studies. The report is rewritten after each, so that an interrupted run leaves the earlier ones."""
    done: list[tuple[str, Report]] = []
    for number, name in enumerate(STUDIES, 1):
        study = importlib.import_module(f"studies.{name}")
        report = Report(name, out / name, size, silent=True)
        start = time.time()
        try:
            report.conduct(study.main)
        except (InputError, SolveError) as error:
            report.check_word("the study runs to its end", str(error), "it does")
        done.append((str(study.__doc__), report))
        write_text(out / "report.html", page.render(done, missing=STUDIES[number:]))
        progress = f"[{number}/{len(STUDIES)}, {time.time() - start:.0f} s] {report.summary()}"
        print(progress, file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        parts = [report.as_json() for _, report in done]
        checks = [check | {"name": f"{part['study']}: {check['name']}"} for part in parts for check in part["checks"]]
        tables = {f"{part['study']}.{name}": rows for part in parts for name, rows in part["tables"].items()}
        terminal.print_json({"study": "reproduce", "checks": checks, "tables": tables})
    else:
        print(f"The report is {out / 'report.html'}")
    return 0 if all(report.passed for _, report in done) else 1
