"""One report on one mixed element, built in or a user's own."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import infsup
import mixedfem as mf
import primal
from infsup.limits import describe_direction
from infsup.one_cell import inertia
from mixedfem.io.plots import figures
from mixedfem.mesh.generate.distortion import distorted, scrambled
from mixedfem.reference.elements import pairs_for
from mixedfem.runtime.errors import located, unknown
from studies.support import manufactured, verdicts
from studies.support.manufactured import GENERIC
from studies.support.report import Report, chart
from studies.support.scenarios import Scenario, block, plate

LINEAR = mf.Manufactured("1 + 2*x - y + 3*z")
LATTICES: dict[str, ArrayLike] = {"flat (100 : 1)": (1, 1, 0.01), "sheared (45°)": ((1, 0, 0), (1, 1, 0), (0, 0, 1))}


def load(name: str) -> mf.Element:
    """Return the element with a built-in name, or that of FILE.py:NAME. The file is run as a Python program."""
    if not name.endswith(".py") and ".py:" not in name:
        return mf.element(name)
    stem, _, variable = name.rpartition(".py:") if ".py:" in name else (name[:-3], "", "")
    path = Path(f"{stem}.py")
    with located(str(path)):
        if not path.is_file():
            raise mf.InputError("there is no such file")
        try:
            with contextlib.redirect_stdout(sys.stderr):
                names = runpy.run_path(str(path))
        except Exception as error:
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            reason = error if isinstance(error, mf.InputError) else f"{type(error).__name__}: {error}"
            raise mf.InputError(f"line {lines[-1]}: {reason}" if lines else str(reason)) from None
        found = {key: value for key, value in names.items() if isinstance(value, mf.Element)}
        found = {value.name: value for value in found.values()} | found
        if variable not in found:
            raise unknown("element", variable, found)
        return found[variable]


def one_cell(report: Report, element: mf.Element) -> None:
    spectrum = infsup.element_spectrum(element)
    n_t = len(element.temperature)
    n_q = element.flux_components * len(element.flux)
    n_zero = int(bool(element.continuous_temperature))  # a constant temperature, unless T is tested against div V
    signs = inertia(spectrum)
    row = {"element": element.name, "shape": element.shape, "n_T": n_t, "n_q": n_q}
    row |= dict(zip(("negative", "zero", "positive"), signs, strict=True))
    report.table("counts", "Unknowns of one cell, and the signs of its eigenvalues.", [row])
    report.table("spectrum", "The eigenvalues.", [{"eigenvalue": value} for value in spectrum.tolist()], printed=False)
    report.check_word("negative, zero and positive eigenvalues", str(signs), str((n_t - n_zero, n_zero, n_q)))
    figure = figures.new_figure()
    figures.curves(
        figure.add_subplot(),
        {"": (range(1, len(spectrum) + 1), spectrum)},
        "place in rising order",
        "eigenvalue of [[A, Bᵀ], [B, 0]]",
    )
    figure.axes[0].set_yscale("symlog", linthresh=1e-4)
    report.figure("spectrum", "The spectrum of one free cell.", figure)


def stability(report: Report, element: mf.Element, mesh: mf.Mesh | None, *, stabilised: bool) -> str:
    """Report on the stability of an element, and return the verdict in words."""
    limit = infsup.limit(element, stabilised=stabilised)
    stretched = {
        name: infsup.limit(element, stabilised=stabilised, lattice=edges).gamma for name, edges in LATTICES.items()
    }
    row = verdicts.limit_row(element.name, limit) | {f"γ, {name}": gamma for name, gamma in stretched.items()}
    if stabilised:
        row["γ, not stabilised"] = limit.plain_gamma
    report.table("limit", "γ on an infinite periodic mesh of cubes, and of other boxes.", [row])
    robustness = worst_conductivity(report, element)
    report.figure("waves", "γ over the wave numbers, and the worst wave.", limit.plot())

    sequences = _standard_meshes(report) if mesh is None else [_refinements(report, element, mesh)]
    rows = []
    points = []
    for scenario, sizes in report.progress(sequences, "γ"):
        gammas = replace(scenario, stabilised=stabilised).gammas(element, sizes, element.shape)
        points += [
            {"case": scenario.name, "N": n, "h = 1/N": 1 / n, "γ": g} for n, g in zip(sizes, gammas, strict=True)
        ]
        rows.append({"case": scenario.name} | verdicts.judged(limit, sizes, gammas))
    report.table(
        "gamma", "The inf-sup constant." + ("" if mesh is None else " N is how finely your cells are cut."), points
    )
    report.table("verdicts", "The rate is p in γ ∝ hᵖ, on the three finest meshes.", rows, 3)
    report.figure("gamma", verdicts.CAPTION, verdicts.gamma_chart(points, "case", [{}], {rows[0]["case"]: limit.gamma}))
    shown = replace(sequences[0][0], stabilised=stabilised).system(element, 4 if mesh is None else 1, element.shape)
    (mode,) = infsup.worst_modes(shown)
    report.figure("worst_mode", "The worst mode.", mode.plot(title=f"{element.name}: worst mode, γ = {mode.gamma:.3f}"))

    doubts = [f"the trend on the {row['case']} is {row['trend']}" for row in rows if row["agree"] == "no"]
    doubts += [
        f"γ is only {gamma:.2g} in {name} cells" for name, gamma in stretched.items() if gamma < 0.2 * limit.gamma
    ]
    reason = f" by construction, as every stabilised pair is. Without stabilisation its γ is {limit.plain_gamma:.4g}"
    but = f" But {', and '.join(doubts)}." if doubts else ""
    return verdicts.outcome(limit) + reason * stabilised + "." + but + robustness


def worst_conductivity(report: Report, element: mf.Element) -> str:
    """Report on the γ of the plain pair under the worst conductivity, and return that verdict as a sentence."""
    if element.mapping != "identity" and element.continuous_temperature:
        return " Whether it is robust is not known: the worst conductivity is not sought for such a flux."
    worst = infsup.limit(element, conductivity="worst")
    verdict = "robust" if worst.stable else "not robust"
    along = worst.direction and describe_direction(worst.direction)
    row = verdicts.limit_row(element.name, worst) | {"k along": along, "verdict": verdict}
    report.table("worst_conductivity", "The least γ over all conductivities and all affine distortions.", [row])
    if worst.stable:
        return f" The pair is robust: its least γ over all conductivities is {worst.gamma:.3g}."
    return " The pair is not robust" + (f": its γ tends to 0 as k grows along {along}." if along else ".")


def _standard_meshes(report: Report) -> list[tuple[Scenario, Sequence[int]]]:
    blocks, plates = report.choose(
        quick=((2, 3, 4), (2, 4, 6)), default=((2, 3, 4, 6), (2, 4, 6, 8, 10)), full=((2, 4, 6, 8), (4, 8, 12, 16))
    )
    return [(block(), blocks), (block("moderately distorted"), blocks), (plate(), plates)]


def _refinements(report: Report, element: mf.Element, mesh: mf.Mesh) -> tuple[Scenario, Sequence[int]]:
    """Return refinements of a mesh with no Dirichlet condition, which is the hardest test.

    A mesh of pyramids is not refined, because that would make tetrahedra too.
    """
    most = report.choose(quick=5_000, default=100_000, full=800_000) / len(element.flux)
    affordable = np.log2(most / mesh.n_cells) // 3
    times = 0 if element.shape == "pyramid" else int(np.clip(affordable, 0 if report.quick else 1, 3))
    scenario = Scenario("given mesh", lambda n, _: mesh.refined(n.bit_length() - 1), None)
    return scenario, [2**i for i in range(times + 1)]


def accuracy(report: Report, element: mf.Element, *, stabilised: bool) -> None:
    mixed = partial(mf.solve, element=element, stabilised=stabilised)
    mesh = scrambled(distorted(mf.box((3, 3, 3), shape=element.shape), 0.2))
    errors = manufactured.errors(LINEAR, partial(mixed, solver="direct"), mesh)
    row = {key: errors[key] for key in ("L2 T error", "L2 q error")}
    report.table("patch_test", "A linear field on distorted cells, turned at random.", [row], 2)
    has_linear_temperatures = element.bases.temperature.degree > 0
    report.check("patch test", max(row.values()) if has_linear_temperatures else row["L2 q error"], 0, within=1e-9)

    sizes = report.choose(quick=(2, 4), default=(4, 8, 12), full=(4, 8, 12, 16))
    solvers: dict[str, Callable[[mf.Problem], mf.Solution]] = {element.name: mixed}
    if element.continuous_temperature:
        solvers["primal, same T"] = partial(primal.solve, element=element)
    rows = [
        {"method": name} | row
        for name in report.progress(solvers, "convergence")
        for row in manufactured.on_boxes(GENERIC, solvers[name], sizes, element.shape)
    ]
    report.table("convergence", "Errors, their rates and their cost, for a smooth field on the unit cube.", rows, 3)
    panels = [("h", f"L2 {field} error", {}) for field in "Tq"]  # type: ignore[var-annotated]
    report.figure(
        "convergence", "Errors against cell size, with their rates.", chart(rows, "method", panels, rates=True)
    )


def examine(report: Report, element: mf.Element, mesh: mf.Mesh | None = None, *, stabilised: bool = False) -> None:
    """Report on an element. The checks are that it is solvable and consistent, since instability is only a finding."""
    if mesh is not None:
        pairs_for(element, mesh.shapes)
    if stabilised:  # so that an element which cannot be stabilised is refused before anything is printed
        mf.assemble(LINEAR.problem(mf.box((1, 1, 1), shape=element.shape)), element, stabilised=True)
    one_cell(report, element)
    outcome = stability(report, element, mesh, stabilised=stabilised)
    try:
        accuracy(report, element, stabilised=stabilised)
    except (mf.SolveError, mf.InputError) as error:
        report.note(f"The element cannot be solved with: {error}")
        report.check("patch test", np.inf, 0, within=1e-9)
    report.note(f"Verdict: {element.name} is {outcome}")
