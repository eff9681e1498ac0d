"""`mixedfem run`: read a case file, check all of it, solve it, write its files and sum it up."""

from pathlib import Path

import mixedfem as mf
from mixedfem.errors import located
from mixedfem.readers.source import plain_name
from studies.cases import heat, model, outputs
from studies.cases.section import Section
from studies.support import terminal
from transient.record import checked_probes


def command(path: Path, out: Path | None, *, as_json: bool) -> int:
    case, out = Section.of_file(path), out or Path("results", path.stem)
    with located(str(path)):
        case.allow("mesh", "probes", *heat.KEYS)
        model.materials_of(case), model.boundaries_of(case)  # a slip there is found before a large mesh is read
        mesh = model.with_selections(model.mesh_of(case, path), case)
        points = case.section("probes")
        probes = checked_probes(mesh, {plain_name(name): points.point(name) for name in points})
        job = heat.Heat(case, mesh, probes, out / path.stem)
        outputs.check_places(job.outputs, out, filter(None, (path, model.mesh_file(case, path))))
        try:
            outcome = job.solve()
        except mf.SolveError as error:
            raise mf.SolveError(f"{path}: {error}") from error
        summary = job.summary()
        outputs.write_all([outcome], out)
    files = [str(out / output.name) for output in job.outputs]
    if as_json:
        terminal.print_json({"cells": mesh.n_cells} | summary | {"files": files})
    else:
        print(f"{path}: {mesh.n_cells} cells\n\n{job.text(summary)}")
        print("\nFiles:" * bool(files), *files, sep="\n  ")
    return 0
