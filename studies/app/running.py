"""`mixedfem run`: read a case file, check all of it, solve it, write its files and sum it up."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mixedfem as mf
from mixedfem.elasticity.problem import require_joined
from mixedfem.parallel.launch import as_launched
from mixedfem.runtime.communicator import Communicator
from mixedfem.runtime.errors import located, warn
from mixedfem.runtime.files import plain_name
from studies.app import distribution, model, outputs
from studies.app.case_table import CaseTable
from studies.app.heat import KEYS, Heat
from studies.app.stress import Stress
from studies.support import status, terminal
from transient.record import checked_probes


def command(path: Path, out: Path | None, *, as_json: bool) -> int:
    comm = as_launched()
    progress = partial(print, file=sys.stderr if as_json else sys.stdout, flush=True)
    with comm.synchronised("running a case"):
        case = CaseTable.of_file(path)
        with located(str(path)), distribution.warnings_of_all(comm):
            try:
                summary, texts, failures = _run(case, path, out or Path("results", path.stem), comm, progress)
            except mf.SolveError as error:
                error.args = (f"{path}: {error}",)
                raise
    if as_json:
        terminal.print_json(summary)
    else:
        ranks = f" on {comm.size} ranks" if comm.size > 1 else ""
        print(f"{path}: {summary['cells']} cells{ranks}", *texts, sep="\n\n")
        print("\nFiles:" if summary["files"] else "", *summary["files"], sep="\n  ")
    if failures:
        raise mf.InputError("; ".join(failures))
    return 0


def _run(
    case: CaseTable, path: Path, out: Path, comm: Communicator, progress: Callable[[object], None]
) -> tuple[dict[str, Any], list[str], list[str]]:
    with comm.synchronised("checking a case"):
        case.allow("mesh", "probes", *KEYS, "stress")
        heated = "stress" not in case or any(key in case for key in KEYS)
        if heated:  # a slip there is found before a large mesh is read
            model.materials_of(case)
            model.boundaries_of(case)
            model.contacts_of(case)
        with status.doing("reading the mesh"):
            mesh = distribution.part_of(case, comm) or model.mesh_of(case)
        status.expect(mesh.n_global_cells)
        points = case.section("probes", names=True)
        stem = out / path.stem
        with status.doing("checking the model"):
            sizes = {name: 2 if mesh.sweep and len(points.get(name, list)) < 3 else 3 for name in points}
            probes = checked_probes(mesh, {plain_name(name): points.point(name, sizes[name]) for name in points})
            heat = Heat(case, mesh, probes, stem, comm, progress) if heated else None
        if heat and "stress" in case:
            with located("stress"):
                require_joined(mesh, heat.problem)
        stress = Stress(case, mesh, probes, stem, heated=heated) if "stress" in case and not comm.rank else None
        wanted = [output for job in (heat, stress) if job for output in job.outputs]
        outputs.check_places(wanted, out, case.files)
    summary: dict[str, Any] = {
        "cells": mesh.n_global_cells,
        "ranks": comm.size,
        "selections": model.selections(mesh.owned, case),
    }
    texts = [model.text_of_selections(summary["selections"])] if any(summary["selections"].values()) else []
    if mesh.sweep:
        texts.insert(0, f"The mesh is {mesh.sweep}. Volumes, areas, watts and joules are the whole body's.")
    files = []
    failures: list[str] = []
    if heat:  # written at once, so that it is kept if the stress fails
        with heat.keeping_its_steps():
            files += outputs.write_all([heat.solve()], out, failures)
        with status.doing("summing up"):
            summary |= heat.summary()
        texts.append(heat.text(summary))
        if "stress" in case:
            _ = heat.solution.fields.whole  # gathered by all ranks, for the first
    if stress:
        if comm.size > 1:
            warn("elasticity is not shared between ranks: the first solves it alone")
        with stress.keeping_its_steps():
            outcomes = stress.solve(heat.solution if heat else None, is_last_instant="time" in case)
            files += outputs.write_all(outcomes, out, failures)
        found = stress.summary()
        summary |= {"stress": found}
        texts.append(stress.text(found))
    return summary | {"files": list(map(str, files))}, texts, failures
