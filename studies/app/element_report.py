"""One report on one mixed element, built in or a user's own."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import infsup
import mixedfem as mf
import primal
from infsup.one_cell import inertia
from mixedfem.errors import located, unknown
from mixedfem.io.plots import figures
from mixedfem.mesh.distortion import distorted, scrambled
from studies.support.manufactured import GENERIC, Manufactured
from studies.support.report import Report, chart
from studies.support.scenarios import block, plate

LINEAR = Manufactured("1 + 2*x - y + 3*z", ("-2", "1", "-3"), "0")


def load(name: str) -> mf.Element:
    """A built-in name, or FILE.py:NAME. That file is run as the Python program it is."""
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
    n_q = 3 * len(element.flux)
    signs = inertia(spectrum)
    row = {"element": element.name, "shape": element.shape, "n_T": n_t, "n_q": n_q}
    row |= dict(zip(("negative", "zero", "positive"), signs, strict=True))
    report.table("counts", "Unknowns of one cell, and the signs of its eigenvalues.", [row])
    report.table("spectrum", "The eigenvalues.", [{"eigenvalue": value} for value in spectrum.tolist()], printed=False)
    report.check_word("negative, zero and positive eigenvalues", str(signs), str((n_t - 1, 1, n_q)))
    figure = figures.new_figure()
    figures.curves(figure.add_subplot(), {"": (range(1, len(spectrum) + 1), spectrum)}, "mode", "eigenvalue")
    figure.axes[0].set_yscale("symlog", linthresh=1e-4)
    report.figure("spectrum", "The spectrum of one free cell.", figure)


def stability(report: Report, element: mf.Element) -> str:
    blocks, plates = report.choose(
        quick=((2, 3, 4), (2, 4, 6)), default=((2, 3, 4, 6), (2, 4, 6, 8, 10)), full=((2, 4, 6, 8), (4, 8, 12, 16))
    )
    sequences = [(block(), blocks), (block("moderately distorted"), blocks), (plate(), plates)]
    rows = []
    points = []
    for scenario, sizes in report.progress(sequences, "γ"):
        gammas = scenario.gammas(element, sizes, element.shape)
        verdict = infsup.verdict(sizes, gammas)
        points += [
            {"case": scenario.name, "N": n, "h = 1/N": 1 / n, "γ": g} for n, g in zip(sizes, gammas, strict=True)
        ]
        rows.append({"case": scenario.name, "rate": verdict.rate, "verdict": verdict.outcome})
    report.table("gamma", "The inf-sup constant.", points)
    report.table("verdicts", "The rate is p in γ ∝ hᵖ, on the three finest meshes.", rows, 3)
    log = "xy" if all(point["γ"] for point in points) else "x"
    report.figure("gamma", "γ against cell size.", chart(points, "case", [("h = 1/N", "γ", {})], log))
    (mode,) = infsup.worst_modes(block().system(element, 4, element.shape))
    report.figure("worst_mode", "The worst mode.", mode.plot(title=f"{element.name}: worst mode, γ = {mode.gamma:.3f}"))
    return next(word for word in ("unstable", "undecided", "stable") if any(row["verdict"] == word for row in rows))


def accuracy(report: Report, element: mf.Element) -> None:
    mixed = partial(mf.solve, element=element)
    mesh = scrambled(distorted(mf.box((3, 3, 3), shape=element.shape), 0.2))
    errors = LINEAR.errors(partial(mixed, solver="direct"), mesh)
    row = {key: errors[key] for key in ("L2 T error", "L2 q error")}
    report.table("patch_test", "A linear field on distorted cells, turned at random.", [row], 2)
    report.check("patch test", max(row.values()), 0, within=1e-9)

    sizes = report.choose(quick=(2, 4), default=(4, 8, 12), full=(4, 8, 12, 16))
    solvers: dict[str, Callable[[mf.Problem], mf.Solution]] = {
        element.name: mixed,
        "primal, same T": partial(primal.solve, element=element),
    }
    rows = [
        {"method": name} | row
        for name in report.progress(solvers, "convergence")
        for row in GENERIC.refine(solvers[name], sizes, element.shape)
    ]
    report.table("convergence", "Errors, their rates and their cost, for a smooth field on the unit cube.", rows, 3)
    panels = [("unknowns", f"L2 {field} error", {}) for field in "Tq"]  # type: ignore[var-annotated]
    report.figure("convergence", "Errors against unknowns.", chart(rows, "method", panels))


def examine(report: Report, element: mf.Element) -> None:
    """An unstable element is a finding and no failure; the checks are that it is solvable and consistent."""
    one_cell(report, element)
    outcome = stability(report, element)
    try:
        accuracy(report, element)
    except mf.SolveError as error:
        report.note(f"The element cannot be solved with: {error}")
        report.check("patch test", np.inf, 0, within=1e-9)
    report.note(f"Verdict: {element.name} is {outcome}.")
