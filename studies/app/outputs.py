"""The files that a case asks for: checked before the solve, and put in place together after it."""

import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mixedfem as mf
from mixedfem.heat.adaptivity.level import Level
from mixedfem.io import tables, vtu
from mixedfem.io.atomic import locked, require_writable
from mixedfem.io.result import FORMATS, PICTURES, Result
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import interrupts
from mixedfem.runtime.errors import known_name, unknown
from studies.app.case_table import CaseTable
from studies.support.status import doing
from transient.record import Record

MAX_SAMPLES = 1_000_000
"""The most points along a line, which is about the most rows that a spreadsheet opens."""
_LOOKS = ("view", "title", "limits", "log", "mesh_lines", "zoom")


@dataclass(frozen=True)
class Output:
    name: str
    content: str
    """One of "fields", "error", "probes", "history", "goal", "line" and "series"."""
    options: Mapping[str, Any]
    every: int = 1
    mode: int = 0
    """The natural mode that it shows, counted from 1."""

    @property
    def has_every_node(self) -> bool:
        """Whether it is one file with a row for each node."""
        return self.content in ("fields", "error") and Path(self.name).suffix.lower() in (".csv", ".dat", ".tec")


@dataclass(frozen=True)
class Offer:
    """What a solve will be able to show."""

    mesh: mf.Mesh
    fields: Sequence[str]
    probes: Mapping[str, Array]
    transient: bool
    modes: int = 0
    modes_only: bool = False
    estimate: bool = False
    goal: bool = False


def outputs_of(owner: CaseTable, stem: str, offer: Offer) -> list[Output]:
    section = owner.section("output").allow("files")
    given = section.get("files", list, _default_files(stem, offer))
    entries = [{"file": entry} if isinstance(entry, str) else entry for entry in given]
    outputs = [_output(CaseTable(entry, f"{section.place}.files[{i}]"), offer) for i, entry in enumerate(entries, 1)]
    if sum(output.content == "series" for output in outputs) > 1:
        raise mf.InputError(f"{section.place}.files: one time series (.pvd) is enough")
    return outputs


def _default_files(stem: str, offer: Offer) -> list[Any]:
    modes = [{"file": f"{stem}_mode{number}.vtu", "mode": number} for number in range(1, offer.modes + 1)]
    if offer.modes_only:
        return [*modes, {"file": f"{stem}.png", "mode": offer.modes}]
    files: list[Any] = [f"{stem}.vtu", f"{stem}.png"]
    if offer.probes or offer.transient:
        files.append(f"{stem}.csv")
    if offer.transient:
        files.append({"file": f"{stem}_history.png", "content": "history"})
    if offer.goal:
        files.append({"file": f"{stem}_goal.png", "content": "goal"})
    return files + modes


def _contents(entry: CaseTable, suffix: str, offer: Offer, mode: int) -> list[str]:
    """Return what a file may hold, with the default first, and refuse keys that are not for its kind."""
    history = ["history"] if offer.transient and not mode else []
    probes = ["probes"] if offer.probes else []
    fields = ["fields", "error"] if offer.estimate else ["fields"]
    common = ["file", "mode"] if offer.modes else ["file"]
    if suffix in PICTURES:
        entry.allow(*common, "content", "field", "plane", "line", "arrows", "streamlines", *_LOOKS)
        return [*fields, *history, *(["goal"] if offer.goal else [])]
    if suffix == ".csv" and "line" in entry:
        entry.allow(*common, "line", "samples")
        return ["line"]
    if suffix == ".csv":
        entry.allow(*common, "content", "line")
        return [*history, *probes, *fields]
    if suffix == ".pvd":
        entry.allow("file", "every")
        return ["series"]
    entry.allow(*common, "content")
    return fields


def _output(entry: CaseTable, offer: Offer) -> Output:
    name = entry.get("file", str).replace("\\", "/")
    suffix = Path(name).suffix.lower()
    mode = entry.get("mode", int, 0)
    contents = _contents(entry, suffix, offer, mode)
    content = entry.get("content", str, contents[0]).lower()
    if offer.estimate and content == "fields" and entry.get("field", str, "").lower() == "error":
        content = "error"
    every = entry.get("every", int, 1)
    if content == "error":
        entry.allow("file", "content", "field", "plane", "line", *_LOOKS)
        offer = replace(offer, fields=["error"])
    if content in ("history", "goal"):
        entry.allow("file", "content", "title")
    options = entry.options(field=str, plane=list, line=list, arrows=bool, streamlines=bool, title=str, samples=int)
    options |= entry.options(log=bool, mesh_lines=bool)
    if "view" in entry and entry.get("view") != "highest":
        options["view"] = entry.point("view", 2)
    if "limits" in entry:
        options["limits"] = entry.point("limits", 2)
    if "zoom" in entry:
        options["zoom"] = entry.get("zoom", list if isinstance(entry.get("zoom"), list) else float)
    with entry.at():
        if suffix not in (*FORMATS, ".pvd"):
            raise unknown("output format", suffix, (*FORMATS, ".pvd"))
        if Path(name).is_absolute() or ".." in Path(name).parts or "\0" in name:
            raise mf.InputError(f"{name!r} is not inside the output folder; choose that with --out")
        if content == "error" and not offer.estimate:
            raise mf.InputError('content = "error" needs the estimate of a heat problem, which is not made')
        if content not in contents:
            raise unknown("content", content, contents)
        if content == "series" and not offer.transient:
            raise mf.InputError("a time series needs a [time] table")
        if ("mode" in entry or offer.modes_only) and not 1 <= mode <= offer.modes:
            free = ", since the body is free to move and has no state of rest" if offer.modes_only else ""
            raise mf.InputError(f"mode must be from 1 to {offer.modes}{free}")
        _check_view(options, offer, sampled=content == "line")
    return Output(name, content, options, every, mode)


def _check_view(options: Mapping[str, Any], offer: Offer, *, sampled: bool) -> None:
    from mixedfem.io.plots import views

    known_name("field", options.get("field", offer.fields[0]), offer.fields)
    if not 2 <= options.get("samples", 2) <= MAX_SAMPLES:
        raise mf.InputError(f"samples must be from 2 to {MAX_SAMPLES}")
    style = views.Style(**{key: value for key, value in options.items() if hasattr(views.Style, key)})
    plane = options.get("plane")
    if offer.mesh.sweep is not None and not options.keys() & {"plane", "line", "view"}:
        plane = offer.mesh.sweep.plane
    views.check(offer.mesh, plane, options.get("line"), style)
    if sampled:
        list(offer.mesh.point_values(offer.mesh.in_space(options["line"], "line")))


def check_places(outputs: Sequence[Output], out: Path, inputs: Iterable[Path]) -> None:
    taken = {path.resolve(): "is an input of the case" for path in inputs}
    for output in outputs:
        try:
            path = (out / output.name).resolve()
            fault = "is a folder" if path.is_dir() else taken.get(path)
        except OSError as error:
            fault = f"cannot be written: {error.strerror}"
        if fault:
            raise mf.InputError(f"the output {output.name!r} {fault}")
        taken[path] = "is asked for twice"
    for folder in {(out / output.name).parent for output in outputs}:
        require_writable(folder)


@dataclass(frozen=True)
class Outcome:
    """A solve, and the files that are wanted of it."""

    result: Result
    history: Record[Any] | None
    probes: Mapping[str, Array]
    outputs: Sequence[Output]
    estimate: Result | None = None
    level: Level | None = None

    def write(self, output: Output, path: Path) -> None:
        result = self.estimate if self.estimate is not None and output.content == "error" else self.result
        fields = result.fields
        options = output.options
        if self.history is not None and output.content == "history":
            if options:
                self.history.plot(path=path, **options)
            else:
                self.history.write(path)
        elif self.level is not None and output.content == "goal":
            self.level.plot(path=path, **options)
        elif output.content == "probes":
            names, values = tables.columns(fields, np.array(list(self.probes.values())))
            rows = [[name, *row] for name, row in zip(self.probes, values.tolist(), strict=True)]
            fields.mesh.comm.on_root(lambda: tables.write(path, ["probe", *names], rows))
        elif output.content == "line":
            start, end = fields.mesh.in_space(options["line"], "line")
            points = np.linspace(start, end, options.get("samples", 101))
            names, values = tables.columns(fields, points, skip_outside=True)
            rows = np.column_stack([np.linalg.norm(points - points[0], axis=1), values]).tolist()
            fields.mesh.comm.on_root(lambda: tables.write(path, ["distance", *names], rows))
        elif options:
            result.plot(path=path, **{"view": "highest", **options})
        else:
            result.write(path)


def write_all(outcomes: Sequence[Outcome], out: Path, failures: list[str]) -> list[Path]:
    """Write every file that can be written and return their paths. Add a message to `failures` for each other one.

    The files are put in place together, so a run that is killed leaves the earlier results whole.
    """
    mesh = outcomes[0].result.mesh
    comm = mesh.comm
    paths = {output.name: vtu.actual(out / output.name, mesh) for outcome in outcomes for output in outcome.outputs}
    wanted = [(outcome, output) for outcome in outcomes for output in outcome.outputs if output.content != "series"]
    if not wanted:
        return list(paths.values())
    try:
        with comm.synchronised("writing the outputs"), ExitStack() as stack:
            staging = comm.on_root(lambda: stack.enter_context(_staging_folder(out)))
            for outcome, output in wanted:
                try:
                    with doing(f"writing {output.name}"), comm.synchronised("writing an output"):
                        outcome.write(output, staging / output.name)
                except mf.InputError as error:
                    is_stale = paths.pop(output.name).exists()
                    stale = f". The {output.name} that is there is from an earlier run" if is_stale else ""
                    failures.append(str(error).replace(str(staging), str(out)) + stale)
            comm.on_root(partial(_put_in_place, staging, out))
    except OSError as error:
        raise mf.InputError(f"cannot write in {out}: {error.strerror or error}") from error
    return list(paths.values())


@contextmanager
def _staging_folder(out: Path) -> Iterator[Path]:
    """Make a hidden folder, after removing those that killed runs have left. A live run holds the lock of its own."""
    for old in filter(Path.is_dir, out.glob(".partial*")):
        with suppress(mf.InputError), locked(old.with_name(f"{old.name}.lock"), "it is in use"):
            shutil.rmtree(old, ignore_errors=True)
    folder = out / f".partial{uuid.uuid4().hex[:12]}"
    with locked(folder.with_name(f"{folder.name}.lock"), f"{folder} is in use"):
        try:
            folder.mkdir()
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _put_in_place(staging: Path, out: Path) -> None:
    with interrupts.postponed():
        for path in sorted(filter(Path.is_file, staging.rglob("*"))):
            (out / path.relative_to(staging)).parent.mkdir(parents=True, exist_ok=True)
            path.replace(out / path.relative_to(staging))
