"""The NAFEMS thermal benchmarks T2, T3 and T4, and Code_Aster's TTLV301."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import mixedfem as mf
import transient
from mixedfem.heat.terms.weak_form import STEFAN_BOLTZMANN
from mixedfem.mesh.generate import curved
from mixedfem.numerics.tensors import Array
from studies.support import methods, slabs
from studies.support.report import Report, run


class Finding(NamedTuple):
    name: str
    value: float
    converged: float
    target: float | None
    change: float | None = None
    """The temperature difference against which errors are measured, if it is not the temperature itself."""
    is_linear: bool = False
    """Whether the field is linear, and so exact on any element and any mesh to the tolerance of Newton's method."""


def t2(element: str, n: int) -> Iterator[Finding]:
    """Return a bar that radiates from one end.

    NAFEMS rounds σ to 5.67e-8, and the emissivity here makes up for that.
    """
    boundaries = {"xmin": mf.Temperature(1000), "xmax": mf.Radiation(0.98 * 5.67e-8 / STEFAN_BOLTZMANN, 300)}
    mesh = mf.box((n, 1, 1), (0.1, 0.01, 0.01))
    solution = methods.solve(mf.Problem(mesh, {"all": mf.Material(55.6)}, boundaries, temperature_unit="K"), element)
    exact = brentq(lambda T: 55.6 * (1000 - T) / 0.1 - 0.98 * 5.67e-8 * (T**4 - 300**4), 300, 1000)
    yield Finding("T2", float(solution.temperature((0.1, 0, 0))), exact, 927, is_linear=True)


def t3(element: str, n: int) -> Iterator[Finding]:
    """Return a bar with one end that follows a sine in time."""
    material = mf.Material(35, density=7200, specific_heat=440.5)
    boundaries = {"xmin": mf.Temperature(0), "xmax": mf.Temperature("100 * sin(pi * t / 40)")}
    system = methods.assemble(
        mf.Problem(mf.box((5 * n, 1, 1), (0.1, 0.01, 0.01)), {"all": material}, boundaries), element
    )
    final = transient.march(system, 0, 32, 8 * n, scheme="sdirk2").final

    m = np.arange(1, 5000)
    omega = np.pi / 40
    rate = 35 / (7200 * 440.5) * (m * np.pi / 0.1) ** 2
    lag = omega * (rate * (np.cos(32 * omega) - np.exp(-32 * rate)) + omega * np.sin(32 * omega)) / (rate**2 + omega**2)
    exact = 80 * np.sin(32 * omega) + 200 * np.sum((-1.0) ** m / (m * np.pi) * lag * np.sin(0.8 * m * np.pi))
    yield Finding("T3", float(final.temperature((0.08, 0, 0))), exact, 36.6)


def t4(element: str, n: int) -> Iterator[Finding]:
    """Return a plate with convection on two edges, graded to the corner where that meets the Dirichlet edge."""
    x = 0.6 * (1 - np.linspace(1, 0, 5 * n + 1) ** 2)
    y = np.append(0.2 * np.linspace(0, 1, 5 * n + 1) ** 2, np.linspace(0.2, 1, 5 * n + 1)[1:])
    boundaries = {"ymin": mf.Temperature(100), "xmax": mf.Convection(750, 0), "ymax": mf.Convection(750, 0)}
    solution = methods.solve(
        mf.Problem(curved.grid(x, y, [0, 0.02], order=1), {"all": mf.Material(52)}, boundaries), element
    )

    yield Finding("T4", float(solution.temperature((0.6, 0.2, 0))), t4_series(), 18.3)


def _t4_modes() -> tuple[Array, Array, Array]:
    """Return the wave numbers along x, the amplitudes of the waves that decay along y, and their reflection factors."""
    beta = 750 / 52
    wave = slabs.wave_numbers(0, 0.6 * beta, 3000) / 0.6
    echo = (wave - beta) / (wave + beta)
    return wave, 400 * np.sin(0.6 * wave) / (1.2 * wave + np.sin(1.2 * wave)) / (1 + echo * np.exp(-2 * wave)), echo


def t4_series() -> float:
    """Return the exact temperature at (0.6, 0.2)."""
    wave, amplitude, echo = _t4_modes()
    return float(np.sum(amplitude * np.cos(0.6 * wave) * (np.exp(-0.2 * wave) + echo * np.exp(-1.8 * wave))))


def t4_heat() -> float:
    """Return the exact heat that enters at y = 0, in W/m. The terms fall as 1/n², and their tail is added."""
    wave, amplitude, echo = _t4_modes()
    terms = 52 * amplitude * np.sin(0.6 * wave) * (1 - echo * np.exp(-2 * wave))
    return float(terms.sum() + terms[-1] * (len(terms) - 1.5))


def ttlv301(element: str, n: int) -> Iterator[Finding]:
    """Return one eighth of a box whose faces jump from 1 to 2."""
    sides = (1, 1.6, 2)
    mesh = mf.box((4 * n, 2 * n, 2 * n), sides)
    faces = dict.fromkeys(("xmax", "ymax", "zmax"), mf.Temperature(2))
    system = methods.assemble(mf.Problem(mesh, {"all": mf.Material(1, density=1, specific_heat=1)}, faces), element)
    history = transient.march(system, 1, 1, 20 * n, scheme="sdirk2", probes={"centre": (0, 0, 0)})
    for time in (0.1, 0.5, 1):
        exact = 2 - np.prod([slabs.cooling(np.inf, 0, time / side**2) for side in sides])
        found = np.interp(time, history.times, history.temperature("centre"))
        yield Finding(f"TTLV301 at t = {time}", float(found), exact, None, change=1)


def main(report: Report) -> None:
    """Radiation, a varying boundary temperature, convection and a thermal shock, against closed forms and series."""
    elements = report.choose(quick=("HC8/27", "H20"), default=("H8", "HC8/27", "H20", "HC20/39"))
    sizes = report.choose(quick=(2,), default=(1, 2, 3), full=(1, 2, 3, 4))
    rows = []
    for case, element, n in report.progress(product((t2, t3, t4, ttlv301), elements, sizes), "benchmarks"):
        with report.expecting("at t = "):
            findings = list(case(element, n))
        for name, value, converged, target, change, is_linear in findings:
            change = change or converged
            row = {"case": name, "element": element, "fineness": n, "T": value, "converged": converged}
            rows.append(row | {"error [%]": 100 * abs(value - converged) / change})
            if n == sizes[-1]:
                allowed = (1e-9 if is_linear else methods.tolerance(element)) * change
                report.compare(f"{element}: {name}", value, converged, paper=target, within=allowed)
    report.table("refinement", "Errors are in % of the temperature, or for TTLV301 of the jump at its faces.", rows, 7)
    report.headline(f"{elements[-1]} on its finest mesh.", rows, ["case"], ["T", "converged", "error [%]"], 6)


if __name__ == "__main__":
    raise SystemExit(run("nafems", main))
