"""`mixedfem run`: read a case file, check all of it, solve it, write its files and sum it up."""

from pathlib import Path

import mixedfem as mf
from mixedfem.errors import located
from mixedfem.readers.source import plain_name
from studies.cases import model, outputs
from studies.cases.heat import KEYS, Heat
from studies.cases.section import Section
from studies.cases.stress import Stress
from studies.support import terminal
from transient.record import checked_probes


def command(path: Path, out: Path | None, *, as_json: bool) -> int:
    case, out = Section.of_file(path), out or Path("results", path.stem)
    with located(str(path)):
        case.allow("mesh", "probes", *KEYS, "stress")
        heated = "stress" not in case or any(key in case for key in KEYS)
        if heated:  # a slip there is found before a large mesh is read
            model.materials_of(case), model.boundaries_of(case)
        mesh = model.with_selections(model.with_selections(model.mesh_of(case, path), case), case.section("stress"))
        points = case.section("probes")
        probes = checked_probes(mesh, {plain_name(name): points.point(name) for name in points})
        heat = Heat(case, mesh, probes, out / path.stem) if heated else None
        stress = Stress(case, mesh, probes, out / path.stem, heated=heated) if "stress" in case else None
        wanted = [output for job in (heat, stress) if job for output in job.outputs]
        outputs.check_places(wanted, out, filter(None, (path, model.mesh_file(case, path))))
        try:
            if heat:  # written at once, so that it is kept if the stress fails
                outputs.write_all([heat.solve()], out)
            if stress:
                outputs.write_all(stress.solve(heat.solution if heat else None), out)
        except mf.SolveError as error:
            raise mf.SolveError(f"{path}: {error}") from error
        summary = (heat.summary() if heat else {}) | ({"stress": stress.summary()} if stress else {})
    files = [str(out / output.name) for output in wanted]
    if as_json:
        terminal.print_json({"cells": mesh.n_cells} | summary | {"files": files})
    else:
        texts = [heat.text(summary) if heat else "", stress.text(summary["stress"]) if stress else ""]
        print(f"{path}: {mesh.n_cells} cells", *filter(None, texts), sep="\n\n")
        print("\nFiles:" * bool(files), *files, sep="\n  ")
    return 0
