"""Problems with known answers, shared by the tests."""

from pathlib import Path

import numpy as np
import pytest

import mixedfem as mf
import primal
from mixedfem.mesh.generate.combining import side_by_side
from mixedfem.mesh.generate.distortion import distorted, scrambled
from mixedfem.reference.elements import PAIRS
from primal.elements import ELEMENTS

ROOT = Path(__file__).parents[1]
BY_GMSH = ROOT / "tests" / "by_gmsh"
OTHERS_MESHES = ROOT.parent / "shared" / "meshes"
needs_others_meshes = pytest.mark.skipif(not OTHERS_MESHES.is_dir(), reason="other people's meshes are not here")

SHAPE_OF = {"H": "hexahedron", "W": "wedge", "P": "pyramid", "T": "tetrahedron"}
EVERY_ELEMENT = [*PAIRS, *ELEMENTS]
TENSOR = np.array([[3.0, 0.5, -0.4], [0.5, 2.0, 0.3], [-0.4, 0.3, 1.0]])
GRADIENT = np.array([2.0, -1.0, 3.0])
NORMALS = {
    f"{axis}{end}": sign * np.eye(3)[i] for i, axis in enumerate("xyz") for end, sign in (("min", -1), ("max", 1))
}


def assemble(problem, element, **options):
    """A name may end in " stabilised"."""
    if element and element.endswith(" stabilised"):
        return mf.assemble(problem, element.split()[0], stabilised=True, **options)
    return (mf if element is None or "/" in element or element.startswith("RT") else primal).assemble(
        problem, element, **options
    )


def solve(problem, element, **options):
    return assemble(problem, element).solve(**options)


def shape_for(element):
    return "hybrid" if "+" in element else SHAPE_OF[element[0]]


def awkward_box(element, cells=(3, 2, 2), seed=0, order=1):
    return scrambled(distorted(mf.box(cells, shape=shape_for(element), order=order), 0.2 / order, seed=seed), seed)


def inside(n=40, seed=0):
    return np.random.default_rng(seed).uniform(0.02, 0.98, (n, 3))


def linear(x, y, z):
    return 5 + GRADIENT[0] * x + GRADIENT[1] * y + GRADIENT[2] * z


def patch_problem(mesh, enforce=False):
    """The field `linear` in a unit box, under every kind of linear condition."""
    inward = {name: normal @ TENSOR @ GRADIENT for name, normal in NORMALS.items()}
    boundaries = {name: mf.Flux(value, enforce=enforce) for name, value in inward.items()}
    boundaries["xmin"] = boundaries["ymin"] = mf.Temperature(linear)
    boundaries["zmax"] = mf.Convection(4, lambda x, y, z: linear(x, y, z) + inward["zmax"] / 4)
    return mf.Problem(mesh, {"all": mf.Material(TENSOR)}, boundaries), inward


def busy_problem(mesh, enforce=False, **capacity):
    """No closed form, but two materials, a tensor, a varying source and every linear condition."""
    return mf.Problem(
        mesh.with_region("insert", "y > 0.5"),
        {
            "all": mf.Material(TENSOR, source="10 * x", **capacity),
            "insert": mf.Material(40, source=3, **capacity),
        },
        {
            "xmin": mf.Temperature("20 + 5 * y"),
            "zmin": mf.Temperature(22),
            "xmax": mf.Convection(7, 3),
            "ymax": mf.Flux("30 * z", enforce=enforce),
            "zmax": mf.Flux(0, enforce=enforce),
        },
    )


def reference_block(n):
    """A chip of one watt in the corner of a cube, for which NGSolve's results are known."""
    mesh = mf.box((n, n, n), shape="tet").with_region("chip", "x < 0.5 and y < 0.5 and z > 0.75")
    materials = {"all": mf.Material(1), "chip": mf.Material(20, source=16)}
    faces = {"cold": mf.Temperature(0), "xmax": mf.Convection(2, 0)}
    return mf.Problem(mesh.with_boundary("cold", "z == 0 and x > 0.5"), materials, faces)


def cold_box(mesh, source=1):
    return mf.Problem(mesh, {"all": mf.Material(1, source=source)}, dict.fromkeys(mesh.boundaries, mf.Temperature(0)))


def yardstick(n):
    def warp(x, y, z):
        s = 0.06 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.sin(2 * np.pi * z)
        return x + s, y + 0.7 * s, z - 0.5 * s

    return cold_box(mf.box((n, n, n)).mapped(warp))


def assert_same(one, other, tolerance, points=None):
    points = inside() if points is None else points
    for field in ("temperature", "flux"):
        a, b = (getattr(solution, field)(points) for solution in (one, other))
        assert np.abs(a - b).max() <= tolerance * np.abs(b).max(), field


def together(*unnamed, **named):
    return side_by_side({f"part{i}": part for i, part in enumerate(unnamed)} | named)


def moved(mesh, *offset):
    return mesh.mapped(lambda *x: np.add(x, np.reshape(offset, (3, 1))))


def with_given_flux(exact, box):
    """A manufactured solution on a box whose T is fixed on "xmin" alone."""
    faces = {}
    for axis, flux in zip("xyz", exact.flux, strict=True):
        faces |= {f"{axis}min": mf.Flux(flux), f"{axis}max": mf.Flux(-flux)}
    return mf.Problem(box, exact.problem(box).materials, faces | {"xmin": mf.Temperature(exact.temperature)})
