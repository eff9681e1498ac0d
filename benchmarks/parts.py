"""Two parts in 10-node tetrahedra from Gmsh, each a "sink" on a "chip", with the faces "air" and "foot".

The heat sink has 25 pins in flat facets. The cooler is a tube with five ring fins, in curved cells, round a heater.
"""

import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple


class Solid(NamedTuple):
    conductivity: float
    density: float
    specific_heat: float
    source: float


MATERIALS = {"chip": Solid(120, 2330, 700, 5e7), "sink": Solid(200, 2700, 900, 0)}
FILM = 40
"""The heat transfer coefficient of the air, in W/(m² K). The constants that follow are in SI units and °C too."""
AMBIENT = 20
EMISSIVITY = 0.9
END = 100
STEPS = 50
YOUNG = 70e9
POISSON = 0.3
BODY_FORCE = 3e6
FOLDER = Path("results", "benchmarks")


def files(part: str, n: int) -> tuple[Path, Path]:
    """Return the mesh for mixedfem, and the same cells for NGSolve. Another process makes them if they are missing."""
    ours, theirs = (FOLDER / f"{part}_{n}_{code}.msh" for code in ("ours", "theirs"))
    if not ours.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        subprocess.run([sys.executable, "-m", "benchmarks.parts", part, str(n), ours, theirs], check=True)
    return ours, theirs


def steady_case(part: str, n: int) -> str:
    """Return the text of a case file."""
    lines = [
        f"mesh.file = '{files(part, n)[0].resolve()}'",
        f"boundaries.air.convection = {{ h = {FILM}, ambient = {AMBIENT} }}",
        "solve.element = 'T10'",
    ]
    for name, solid in MATERIALS.items():
        lines.append(f"materials.{name} = {{ conductivity = {solid.conductivity}, source = {solid.source} }}")
    return "\n".join(lines)


def _heat_sink(occ: Any) -> tuple[Any, Any]:
    base = occ.addBox(0, 0, 0, 0.06, 0.06, 0.005)
    places = [0.006 + 0.012 * i for i in range(5)]
    pins = [(3, occ.addCylinder(x, y, 0.005, 0, 0, 0.03, 0.003)) for x, y in product(places, places)]
    sink = occ.fuse([(3, base)], pins)[0]
    return sink, [(3, occ.addBox(0.02, 0.02, -0.002, 0.02, 0.02, 0.002))]


def _cooler(occ: Any) -> tuple[Any, Any]:
    core = occ.addCylinder(0, 0, 0, 0, 0, 0.05, 0.012)
    fins = [(3, occ.addCylinder(0, 0, 0.005 + 0.01 * i, 0, 0, 0.002, 0.03)) for i in range(5)]
    bore = occ.addCylinder(0, 0, 0.006, 0, 0, 0.05, 0.007)
    sink = occ.cut(occ.fuse([(3, core)], fins)[0], [(3, bore)])[0]
    return sink, [(3, occ.addCylinder(0, 0, -0.002, 0, 0, 0.002, 0.01))]


def _write(part: str, n: str, ours: str, theirs: str) -> None:
    import gmsh

    gmsh.initialize()
    is_curved = part == "cooler"
    options = {"General.Terminal": 0, "Mesh.MeshSizeMax": 0.0011 * 32 / int(n), "Mesh.Algorithm3D": 10}
    options |= {"Mesh.SecondOrderLinear": not is_curved, "Mesh.MshFileVersion": 2.2}
    for option, value in options.items():
        gmsh.option.setNumber(option, value)
    model = gmsh.model
    model.occ.fragment(*(_cooler if is_curved else _heat_sink)(model.occ))
    model.occ.synchronize()

    def name(group: str, entities: list[tuple[int, int]], low: float, high: float) -> None:
        chosen = [tag for dimension, tag in entities if low < model.occ.getCenterOfMass(dimension, tag)[2] < high]
        model.addPhysicalGroup(entities[0][0], chosen, name=group)

    solids = model.getEntities(3)
    outside = model.getBoundary(solids, oriented=False)
    name("chip", solids, -1, 0)
    name("sink", solids, 0, 1)
    name("air", outside, 0.0049, 1)
    name("foot", outside, -1, -0.0019)

    model.mesh.generate(3)
    if not is_curved:
        gmsh.write(theirs)
    model.mesh.setOrder(2)
    if is_curved:
        gmsh.write(theirs)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(ours)


if __name__ == "__main__":
    _write(*sys.argv[1:])
