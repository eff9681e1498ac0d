"""A case under MPI: the first rank reads the mesh, distributes it, and reports for all."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mixedfem as mf
from mixedfem.mesh.node_sets import NodeSet
from mixedfem.parallel import distribute
from mixedfem.parallel.launch import world
from mixedfem.parallel.submesh import Submesh
from mixedfem.runtime.communicator import Communicator
from mixedfem.runtime.errors import warn
from studies.app import model
from studies.app.case_table import CaseTable
from studies.app.heat import FIELDS
from studies.app.outputs import Offer, outputs_of
from transient.initial import is_a_file


def part_of(case: CaseTable, comm: Communicator) -> mf.Mesh | None:
    """Return this rank's part of the refined mesh, or None if the case needs the whole mesh on every rank."""
    is_adapted = "goal" in case or "accuracy" in case.section("solve")
    if comm.size == 1 or "stress" in case or case.several("contacts") or is_adapted:
        return None
    if "initial" in case.section("time") and is_a_file(case.section("time").value("initial")):
        return None
    return distribute.distributed(None if comm.rank else _submeshes(case, comm.size), world())


def _submeshes(case: CaseTable, n_ranks: int) -> list[tuple[Submesh, int]] | None:
    mesh, times = model.before_refinement(case)
    problem = model.problem_of(case, mesh)  # for what only the whole can show, such as unmerged faces
    node_sets = [NodeSet(mesh, nodes) for name, nodes in mesh.node_sets.items() if name in problem.boundaries]
    probes = dict.fromkeys(case.section("probes", names=True), mesh.points[0])
    outputs = outputs_of(case, "case", Offer(mesh, FIELDS, probes, "time" in case, estimate=True))
    if mesh.sweep or times < 0:
        return None
    if any(len(nodes.strays) for nodes in node_sets) or any(output.has_every_node for output in outputs):
        return None
    with case.section("mesh").at("refine"):
        return distribute.submeshes_of(mesh, times, n_ranks)


@contextmanager
def warnings_of_all(comm: Communicator) -> Iterator[None]:
    """Repeat on the first rank, at the end, the warnings that only others raised. Figures are not compared."""
    if comm.size == 1:
        yield
        return
    met: dict[str, str] = {}
    show = warnings.showwarning

    def note(message: Any, *details: Any) -> None:
        met.setdefault(re.sub(r"\(.*?\)|(?<![\w'])[-+]?\d[-+.e\d]*", "", str(message)), str(message))
        show(message, *details)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield
        for theirs in comm.allgather(met):
            for kind, message in list(theirs.items()):
                if kind not in met:
                    warn(message)
