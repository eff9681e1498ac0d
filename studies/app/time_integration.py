"""What a transient run from a case file needs besides its steps: a progress bar, and a rescue if it stops early."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

import mixedfem as mf
from mixedfem.io import vtu
from mixedfem.numerics.tensors import Array
from mixedfem.runtime import interrupts
from studies.app.case_table import CaseTable
from studies.app.outputs import Output
from transient.record import Record

AnyRecord = TypeVar("AnyRecord")


def watched(
    march: Callable[..., AnyRecord],
    time: CaseTable,
    span: tuple[float, float],
    probes: Mapping[str, Array],
    outputs: Sequence[Output],
    stem: Path,
) -> AnyRecord:
    """Run `march` with a progress bar and the case's series. `stem` is the path of the outputs, without a suffix."""
    start, end = span
    series: dict[str, Any] = {}
    for output in outputs:
        if output.content == "series":
            series = {"series": stem.parent / output.name, "every": output.every}
    layout = "{n:.4g} of {total:.4g} s |{bar}| {elapsed}<{remaining}"
    calm = 0.2 if sys.stderr.isatty() else 5
    with tqdm(total=end - start, bar_format=layout, leave=False, delay=1, mininterval=calm) as bar, time.at():
        return march(end=end, probes=probes, on_step=lambda now: bar.update(now.time - start - bar.n), **series)


def rescue(history: Record[Any] | None, stem: Path) -> None:
    """Write the steps of a run that has stopped early, as far as there is room for them."""
    if history is None or len(history.times) < 2:
        return
    kept = []
    with interrupts.postponed():
        for suffix, content in (".csv", history), (".vtu", history.final):
            path = vtu.actual(stem.with_name(f"{stem.name}_stopped{suffix}"), history.final.mesh)
            try:
                if suffix == ".csv":
                    history.final.mesh.comm.on_root(partial(_set_aside, path, history.times[0]))
                content.write(path)
                kept.append(str(path))
            except mf.InputError as error:
                print(f"error: {error}", file=sys.stderr)
        if kept:
            print(f"The steps up to t = {history.times[-1]:.6g} are kept in {' and '.join(kept)}", file=sys.stderr)


def _set_aside(path: Path, start: float) -> None:
    """Rename the history of an earlier stop if the present run continues it, because it holds the earlier times."""
    with suppress(OSError, ValueError, IndexError):
        first = float(path.read_text("utf-8").splitlines()[1].partition(",")[0])
        if first < start:
            path.replace(path.with_stem(f"{path.stem}_from_{first:.10g}"))
