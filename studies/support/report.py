"""The report of a study, with its notes, tables, figures and checks, and the command line that every study has."""

import argparse
import math
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from matplotlib.figure import Figure
from tqdm import tqdm

from mixedfem.io import tables
from mixedfem.io.atomic import require_writable
from mixedfem.io.plots import figures
from mixedfem.runtime import formatting
from mixedfem.runtime.formatting import Row
from studies.support import terminal

Item = TypeVar("Item")

Finding = Literal["yes", "partly", "no", "not tested"]

_WIDTH = 100
"""The characters in a line of printed text."""


@dataclass(frozen=True)
class Check:
    """A comparison that passes if |value − reference| ≤ tolerance, or for words if they are the same."""

    name: str
    value: float | str
    reference: float | str
    tolerance: float
    passed: bool


@dataclass(frozen=True)
class Table:
    caption: str
    rows: Sequence[Row]
    digits: int


@dataclass(frozen=True)
class Picture:
    caption: str
    path: Path


@dataclass(frozen=True)
class Claim:
    """Something that the paper says, in our words, and what the study has measured of it."""

    section: str
    text: str
    finding: Finding
    found: str


@dataclass
class Report:
    """A study's report. Unless it is `verbose`, it prints only the `headline` table and the count of its checks."""

    name: str
    out: Path
    size: str = "default"
    silent: bool = False
    verbose: bool = False
    about: str = ""
    main_table: Table | None = None
    claims: list[Claim] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    compared: list[Row] = field(default_factory=list)
    errata: list[str] = field(default_factory=list)
    contents: list[str | Table | Picture] = field(default_factory=list)
    reproduced: dict[str, Table | Picture] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_writable(self.out)

    @property
    def quick(self) -> bool:
        return self.size == "quick"

    def choose(self, *, quick: Item, default: Item, full: Item | None = None) -> Item:
        if self.quick:
            return quick
        return full if self.size == "full" and full is not None else default

    def progress(self, items: Iterable[Item], label: str) -> Iterator[Item]:
        """Iterate over items, with a progress bar if the output is a terminal."""
        yield from tqdm(list(items), desc=f"{self.name}: {label}", leave=False, mininterval=0.2, disable=None)

    def note(self, text: str) -> None:
        self.contents.append(text)
        self._print(textwrap.fill(text, _WIDTH))

    def erratum(self, text: str) -> None:
        """Record in one line where the source is wrong or silent."""
        self.errata.append(text)
        self.contents.append(text)
        self._print(text)

    def table(
        self, name: str, caption: str, rows: Sequence[Row], digits: int = 6, *, printed: bool = True, paper: str = ""
    ) -> None:
        """Add a table, which may reproduce one of the `paper`. Unless it is `printed` it goes to CSV and JSON only."""
        caption = _with_source(caption, paper)
        self.tables[name] = Table(caption, rows, digits)
        if paper:
            self.reproduced[paper] = self.tables[name]
        columns = formatting.columns_of(rows)
        tables.write(self.out / f"{name}.csv", columns, ([row.get(column) for column in columns] for row in rows))
        if printed:
            self.contents.append(self.tables[name])
            self._print(f"{textwrap.fill(caption, _WIDTH)}\n{formatting.format_table(rows, digits)}")

    def headline(
        self, caption: str, rows: Iterable[Row], by: Sequence[str], columns: Sequence[str] = (), digits: int = 4
    ) -> None:
        """Choose the table to print, which has the last of the rows that are alike in the columns `by`."""
        last = {tuple(row[column] for column in by): row for row in rows}.values()
        chosen = [{column: row.get(column) for column in (*by, *(columns or row))} for row in last]
        self.main_table = Table(caption, chosen, digits)

    def claim(self, section: str, text: str, holds: bool | Finding, found: str) -> None:
        """Record a claim of the paper, whether it holds, and what was measured."""
        finding: Finding = holds if isinstance(holds, str) else "yes" if holds else "no"
        self.claims.append(Claim(section, text, finding, found))

    def figure(self, name: str, caption: str, figure: Figure, *, paper: str = "") -> None:
        """Add a figure, which may reproduce one of the `paper`."""
        picture = Picture(_with_source(caption, paper), self.out / f"{name}.png")
        figures.save(figure, picture.path)
        self.contents.append(picture)
        if paper:
            self.reproduced[paper] = picture

    def check(self, name: str, value: float, reference: float, *, rel: float = 0, within: float = 0) -> None:
        tolerance = float(within + rel * abs(reference))
        self.checks.append(
            Check(name, float(value), float(reference), tolerance, bool(abs(value - reference) <= tolerance))
        )

    def compare(
        self,
        name: str,
        value: float,
        converged: float,
        *,
        paper: float | None = None,
        rel: float = 0,
        within: float = 0,
    ) -> None:
        """Make a check that is also a row of the study's closing table."""
        self.check(name, value, converged, rel=rel, within=within)
        self.compared.append(
            {"quantity": name, "ours": float(value), "published": paper, "converged": float(converged)}
        )

    @contextmanager
    def expecting(self, warning: str) -> Iterator[None]:
        """Silence a warning that the study provokes on purpose, by the words that it starts with."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", warning)
            yield

    def conduct(self, study: Callable[["Report"], None]) -> None:
        self.about = str(study.__doc__)
        study(self)
        if self.compared:
            self.table(
                "comparison", "Our finest values, beside the published and the converged ones.", self.compared, 8
            )

    def check_word(self, name: str, value: str, reference: str) -> None:
        self.checks.append(Check(name, value, reference, 0, value == reference))

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def as_json(self) -> dict[str, Any]:
        return {
            "study": self.name,
            "checks": [asdict(check) for check in self.checks],
            "tables": {name: table.rows for name, table in self.tables.items()},
            "reproduces": list(self.reproduced),
            "notes": [item for item in self.contents if isinstance(item, str)],
        }

    def summary(self) -> str:
        failed = [asdict(check) for check in self.checks if not check.passed]
        counts = f"{self.name}: {len(self.checks) - len(failed)} of {len(self.checks)} checks pass"
        return f"{counts}; files are in {self.out}" + (f"\nFAILED\n{formatting.format_table(failed)}" if failed else "")

    def finish(self) -> int:
        """Print the end of the report, and give the exit status."""
        if self.silent:
            terminal.print_json(self.as_json())
        elif self.verbose or self.main_table is None:
            print(self.summary())
        else:
            table = self.main_table
            print(textwrap.fill(self.about, _WIDTH), textwrap.fill(table.caption, _WIDTH), sep="\n\n")
            print(formatting.format_table(table.rows, table.digits), end="\n\n")
            print(self.summary())
            print(
                "They have every table as CSV, and the pictures. With --verbose the tables and notes are printed too."
            )
        return 0 if self.passed else 1

    def _print(self, text: str) -> None:
        if self.verbose and not self.silent:
            print(text, end="\n\n", flush=True)


def _with_source(caption: str, paper: str) -> str:
    return f"{paper} of the paper. {caption}" if paper else caption


def size_of(options: argparse.Namespace) -> str:
    if options.quick:
        return "quick"
    return "full" if options.full else "default"


def run(name: str, study: Callable[[Report], None], arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog=f"python -m studies.{name}", description=study.__doc__)
    terminal.add_size_options(parser)
    terminal.add_output_options(parser, f"results/{name}")
    parser.add_argument("--verbose", action="store_true", help="print every table and note, not one screen")
    options = parser.parse_args(arguments)

    def command() -> int:
        out = options.out or Path("results", name)
        report = Report(name, out, size_of(options), silent=options.json, verbose=options.verbose)
        report.conduct(study)
        return report.finish()

    return terminal.guarded(command)


def series(rows: Iterable[Row], label: str, x: str, y: str, **only: Any) -> Mapping[str, tuple[list[Any], list[Any]]]:
    """Return a curve for each value in the column `label`, from the rows that match `only`."""
    curves: dict[str, tuple[list[Any], list[Any]]] = {}
    for row in rows:
        if row.get(y) is not None and all(row[column] == value for column, value in only.items()):
            for values, column in zip(curves.setdefault(str(row[label]), ([], [])), (x, y), strict=True):
                values.append(row[column])
    return curves


def chart(
    rows: Sequence[Row], label: str, panels: Sequence[tuple[str, str, Row]], log: str = "xy", *, rates: bool = False
) -> Figure:
    """Draw a panel for each (x column, y column, rows to take), with a curve for each value in `label`."""
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = figures.new_figure(max(7, 1.2 + 4.5 * across), 4.1 * down)
    drawn = [series(rows, label, x, y, **only) for x, y, only in panels]
    labels = list(dict.fromkeys(name for curves in drawn for name in curves))
    for i, ((x, y, only), curves) in enumerate(zip(panels, drawn, strict=True)):
        title = ", ".join(map(str, only.values()))
        styled_alike = {name: curves.get(name, ([], [])) for name in labels}
        figures.curves(
            figure.add_subplot(down, across, i + 1), styled_alike, x, y, log=log, title=title, legend=False, rates=rates
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    return figure
