"""`mixedfem run`: read a case file, check all of it, solve it, write its files and sum it up."""

import importlib.util
from pathlib import Path
from typing import Any

import mixedfem as mf
from mixedfem.errors import doubt, located
from mixedfem.machine import launched
from mixedfem.parallel.mpi import ranks, world
from mixedfem.parallel.team import ALONE, Team
from mixedfem.readers.source import plain_name
from studies.cases import model, outputs
from studies.cases.heat import KEYS, Heat
from studies.cases.section import Section
from studies.cases.stress import Stress
from studies.support import terminal
from transient.record import checked_probes


def command(path: Path, out: Path | None, *, as_json: bool) -> int:
    team = _team()
    with team.together("running a case"):
        case = Section.of_file(path)
        with located(str(path)):
            try:
                summary, texts = _run(case, path, out or Path("results", path.stem), team)
            except mf.SolveError as error:
                error.args = (f"{path}: {error}",)
                raise
    if as_json:
        terminal.print_json(summary)
    else:
        print(f"{path}: {summary['cells']} cells" + f" on {team.size} ranks" * (team.size > 1), *texts, sep="\n\n")
        print("\nFiles:" * bool(summary["files"]), *summary["files"], sep="\n  ")
    return 0


def _team() -> Team:
    """A launcher that starts one process may be no more than a batch system, and then PETSc is not a must."""
    if launched() and (ranks().size > 1 or importlib.util.find_spec("petsc4py")):
        return world()
    return ALONE


def _run(case: Section, path: Path, out: Path, team: Team) -> tuple[dict[str, Any], list[str]]:
    with team.together("checking a case"):
        case.allow("mesh", "probes", *KEYS, "stress")
        heated = "stress" not in case or any(key in case for key in KEYS)
        if heated:  # a slip there is found before a large mesh is read
            model.materials_of(case), model.boundaries_of(case)
        mesh = model.with_selections(model.with_selections(model.mesh_of(case, path), case), case.section("stress"))
        points, stem = case.section("probes", names=True), out / path.stem
        probes = checked_probes(mesh, {plain_name(name): points.point(name) for name in points})
        heat = Heat(case, mesh, probes, stem, team) if heated else None
        stress = Stress(case, mesh, probes, stem, heated=heated) if "stress" in case and not team.rank else None
        wanted = [output for job in (heat, stress) if job for output in job.outputs]
        outputs.check_places(wanted, out, filter(None, (path, model.mesh_file(case, path))))
    summary: dict[str, Any] = {"cells": mesh.n_cells, "ranks": team.size, "selections": model.selections(mesh, case)}
    texts = [model.text_of_selections(summary["selections"])] if any(summary["selections"].values()) else []
    files = []
    if heat:  # written at once, so that it is kept if the stress fails
        files += outputs.write_all([heat.solve()], out)
        summary |= heat.summary()
        texts.append(heat.text(summary))
        if "stress" in case:
            heat.solution._fields.gathered()  # by all ranks, for the first
    if stress:
        if team.size > 1:
            doubt("elasticity is not shared between ranks: the first solves it alone")
        files += outputs.write_all(stress.solve(heat.solution if heat else None), out)
        found = stress.summary()
        summary |= {"stress": found}
        texts.append(stress.text(found))
    return summary | {"files": list(map(str, files))}, texts
