"""Verdicts that rest on the limit of γ, with a sequence of meshes beside it; and the figure of both."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

import infsup
from infsup.limits import Limit, describe
from mixedfem.runtime.formatting import Row
from studies.support.report import Report, chart

CAPTION = "γ against cell size. Dots mark the limits; the grey line falls as h, as an unstable pair does."


def outcome(limit: Limit) -> str:
    return "stable" if limit.stable else "unstable"


def limit_row(element: str, limit: Limit) -> dict[str, Any]:
    return {"element": element, "γ": limit.gamma, "worst wave": describe(limit.wave), "verdict": outcome(limit)}


def judged(limit: Limit | None, sizes: Sequence[float], gammas: Sequence[float]) -> dict[str, Any]:
    """Return the verdict of the limit, unless the trend is clearly against it, as at a boundary or under distortion."""
    trend = infsup.verdict(sizes, gammas)
    verdict = outcome(limit) if limit and trend.outcome == "undecided" else trend.outcome
    row = {"rate": trend.rate, "trend": trend.outcome, "limit": limit.gamma if limit else None, "verdict": verdict}
    return row | {"agree": "no" if limit and verdict != outcome(limit) else "yes"}


def gamma_chart(points: Sequence[Row], label: str, panels: Sequence[Row], limits: Mapping[str, float]) -> Figure:
    """Draw γ against the mesh size, on one scale for all panels. `limits` gives the limit for each label."""
    figure = chart(points, label, [("h = 1/N", "γ", only) for only in panels])
    for axes in figure.axes:
        left, right = axes.get_xlim()
        for line in list(axes.lines):
            if np.size(line.get_xdata()) and limits.get(str(line.get_label())):
                axes.axhline(limits[str(line.get_label())], color=line.get_color(), linestyle=":", linewidth=1)
        axes.plot([left, right], [0.12, 0.12 * right / left], color="0.6", linewidth=1)
        axes.annotate("∝ h", (left, 0.12), (6, -5), textcoords="offset points", color="0.4")
        axes.set(xlim=(left, right), ylim=(min(0.1, max(1e-3, 0.9 * min(row["γ"] for row in points))), 1.1))
        axes.set_yticks([0.1, 0.2, 0.5, 1])
        axes.set_xticks(sorted({row["h = 1/N"] for row in points if left < row["h = 1/N"] < right}))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda h, _: f"1/{1 / h:.0f}"))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(labelsize="small")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_minor_formatter(NullFormatter())
    return figure


def claim_few_steps(report: Report, section: str, errors: Mapping[str, float], change: float) -> None:
    """Judge the claim that few time steps suffice, from each scheme's error in five steps and the change of T, in K."""
    report.claim(
        section,
        "A few time steps reach the target.",
        errors["backward-euler"] < 0.01 * change,
        f"Five steps of the paper's backward Euler scheme are {errors['backward-euler']:.2g} K off, which is "
        f"{100 * errors['backward-euler'] / change:.2g} % of the change in temperature, where we ask for 1 %. "
        f"Five steps of the second-order SDIRK2 are {errors['sdirk2']:.2g} K off.",
    )
