"""From temperature to stress: NAFEMS LE10 and LE11, a heated cylinder, and a vibrating cantilever."""

from typing import Any

import numpy as np

import mixedfem as mf
import transient
from mixedfem.mesh.generate import curved
from mixedfem.numerics.tensors import Array
from primal import elasticity as el
from studies.support.report import Report, run

YOUNG = 210e9
POISSON = 0.3
EXPANSION = 2.3e-4
DENSITY = 7800
STEEL = {"all": el.Material(YOUNG, POISSON, expansion=EXPANSION, density=DENSITY)}
BORE = 0.1
RIM = 0.2
RISE = 10
LENGTH = 1
WIDTH = 0.04
DEPTH = 0.02


def le10(n: int) -> el.Solution:
    """Solve a quarter of a thick elliptic plate with a hole, under pressure. The mesh is graded towards the point D."""

    def to_plate(out: Array, angle: Array, z: Array) -> tuple[Array, Array, Array]:
        return (2 + 1.25 * out) * np.cos(angle), (1 + 1.75 * out) * np.sin(angle), z

    levels = (np.linspace(0, 1, 2 * n + 1) ** 1.5, np.pi / 2 * np.linspace(0, 1, 3 * n + 1) ** 1.5)
    mesh = curved.grid(*levels, np.linspace(-0.3, 0.3, 2 * n + 1)).mapped(to_plate)
    rim = [el.Displacement(x=0, y=0), el.Displacement(z=0, where="abs(z) < 1e-9")]
    boundaries: Any = {"ymin": el.Symmetry(), "ymax": el.Symmetry(), "xmax": rim, "zmax": el.Pressure(1e6)}
    return el.solve(el.Problem(mesh, STEEL, boundaries), "H20")


def le11(n: int) -> el.Solution:
    """Solve a quarter of a sphere, taper and cylinder, with T = r + z and both ends held along the axis."""

    def wall(along: Array, radius: float, taper_radius: float) -> Array:
        """Return (r, z) on an arc up to z = √½, and then on two straight lines."""
        angle = np.minimum(along, 1) * np.arcsin(0.5**0.5 / radius)
        r = np.interp(along, (1, 2), ((radius**2 - 0.5) ** 0.5, taper_radius))
        z = np.interp(along, (1, 2, 3), (0.7071068, 1.3971068, 1.7971068))
        return np.where(along < 1, (radius * np.cos(angle), radius * np.sin(angle)), (r, z))

    def to_solid(out: Array, angle: Array, along: Array) -> tuple[Array, Array, Array]:
        r, z = (1 - out) * wall(along, 1, 0.5**0.5) + out * wall(along, 1.4, 1)
        return r * np.cos(angle), r * np.sin(angle), z

    levels = (np.linspace(0, 1, n + 1) ** 1.5, np.linspace(0, np.pi / 2, 2 * n + 1), np.linspace(0, 3, 6 * n + 1))
    boundaries = dict.fromkeys(("ymin", "ymax", "zmin", "zmax"), el.Symmetry())
    mesh = curved.grid(*levels).mapped(to_solid)
    return el.solve(el.Problem(mesh, STEEL, boundaries, temperature="hypot(x, y) + z", reference_temperature=0), "H20")


def cylinder(n: int) -> el.Solution:
    """Solve a cylinder in plane strain whose bore is hotter than its rim, with the mixed element's temperature."""
    mesh = curved.ring_quarter(np.geomspace(BORE, RIM, 4 * n + 1), 4 * n, [0, 0.01])
    ends = {"inner": mf.Temperature(RISE), "outer": mf.Temperature(0)}
    heat = mf.solve(mf.Problem(mesh, {"all": mf.Material(50)}, ends), "HC8/27")
    planes = dict.fromkeys(("start", "end", "bottom", "top"), el.Symmetry())
    return el.solve(el.Problem(mesh, STEEL, planes, temperature=heat, reference_temperature=0), "H20")


def hoop_stress(r: float) -> float:
    """Return the closed form for a logarithmic temperature."""
    span = np.log(RIM / BORE)
    shape = 1 - np.log(RIM / r) - BORE**2 / (RIM**2 - BORE**2) * (1 + RIM**2 / r**2) * span
    return float(EXPANSION * YOUNG * RISE / (2 * (1 - POISSON) * span) * shape)


def cantilever(n: int) -> el.System:
    mesh = mf.box((10 * n, 1, 1), (LENGTH, WIDTH, DEPTH))
    return el.assemble(el.Problem(mesh, STEEL, {"xmin": el.Displacement(x=0, y=0, z=0)}), "H20")


def main(report: Report) -> None:
    """Stress under pressure and under heat, natural frequency and free vibration, with H20."""
    beam_theory = 1.87510407**2 / (2 * np.pi * LENGTH**2) * DEPTH * (YOUNG / (12 * DENSITY)) ** 0.5
    rows = []
    for n in report.progress(report.choose(quick=(4,), default=(1, 2, 3, 4), full=(1, 2, 4, 8)), "meshes"):
        plate = le10(n)
        vessel = le11(n)
        tube = cylinder(n)
        (mode,) = cantilever(n).modes(1)
        found = {
            "LE10: σyy at D [MPa]": plate.stress((2, 0, 0.3))[1] / 1e6,
            "LE11: σzz at A [MPa]": vessel.stress((1, 0, 0))[2] / 1e6,
            "hoop stress at the bore [MPa]": tube.stress((BORE, 0, 0))[1] / 1e6,
            "at the rim [MPa]": tube.stress((RIM, 0, 0))[1] / 1e6,
            "first frequency [Hz]": mode.frequency,
        }
        rows.append({"fineness": n} | found)
    report.table("refinement", "Each case under refinement.", rows, 5)
    references = (-5.38, -105, hoop_stress(BORE) / 1e6, hoop_stress(RIM) / 1e6, beam_theory)
    beside = [
        {"quantity": name, "ours": float(value), "reference": float(known)}
        for (name, value), known in zip(found.items(), references, strict=True)
    ]
    report.headline("On the finest mesh, beside NAFEMS and closed forms.", beside, ["quantity"])
    for (name, value), reference, allowed in zip(found.items(), references, (2, 2, 1, 1, 2), strict=True):
        report.compare(name, value, reference, paper=reference if "LE" in name else None, rel=allowed / 100)
    report.figure("le10", "LE10, deformed.", plate.plot("stress_yy", view=(30, -120)))
    report.figure("le11", "LE11, deformed.", vessel.plot("stress_zz", view=(20, -120)))
    report.figure(
        "cylinder", "The hoop stress in the cylinder.", tube.plot("stress_yy", line=[(BORE, 0, 0), (RIM, 0, 0)])
    )
    report.figure("mode", "The cantilever's first mode.", mode.plot("displacement"))

    tip = {"tip": (LENGTH, WIDTH / 2, DEPTH / 2)}
    steps = report.choose(quick=40, default=200)
    motion = transient.vibrate(cantilever(1), 2 / beam_theory, steps, velocity=(0, 0, "x**2"), probes=tip)
    energy = motion.kinetic_energy + motion.strain_energy
    report.check("the energy of the ringing cantilever: its drift", np.ptp(energy) / energy[0], 0, within=1e-8)
    report.figure("ringing", "The cantilever after a blow.", motion.plot())


if __name__ == "__main__":
    raise SystemExit(run("elasticity", main))
