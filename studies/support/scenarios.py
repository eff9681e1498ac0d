"""Sequences of meshes for the inf-sup test. In each, T is fixed on one side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import infsup
import mixedfem as mf
from mixedfem.numerics.tensors import Array
from mixedfem.reference.element import ElementChoice

DISTORTIONS = {"plain": 0.0, "moderately distorted": 0.15, "highly distorted": 0.35}
"""The distance that inner vertices move along each axis, as a fraction of the cell size."""


@dataclass(frozen=True)
class Scenario:
    name: str
    mesh: Callable[[int, str], mf.Mesh]
    """A function that makes the mesh from N and a cell shape."""
    fixed: str | None
    enforced: bool = False
    stabilised: bool = False
    conductivity: Array | float = 1

    def system(self, element: ElementChoice, n: int, shape: str = "hexahedron") -> mf.System:
        mesh = self.mesh(n, shape)
        walls = dict.fromkeys(mesh.boundaries if self.enforced else (), mf.Flux(0, enforce=True))
        held = {self.fixed: mf.Temperature(0)} if self.fixed else {}
        problem = mf.Problem(mesh, {"all": mf.Material(self.conductivity)}, walls | held)
        return mf.assemble(problem, element, stabilised=self.stabilised)

    def gammas(self, element: ElementChoice, sizes: Sequence[int], shape: str = "hexahedron") -> list[float]:
        return [infsup.constant(self.system(element, n, shape)) for n in sizes]


def _zigzag(mesh: mf.Mesh, n: int, amount: float, axes: int) -> mf.Mesh:
    """Move inner vertices back and forth along the first `axes` axes, like a chequerboard.

    The pattern repeats from cell to cell, so a finer mesh is exactly as distorted as a coarse one.
    """

    def moved(*coordinates: Array) -> list[Array]:
        index = n * np.array(coordinates[:axes])
        sign = np.prod(np.cos(np.pi * index), axis=0)
        inner = (index > 0.25) & (index < n - 0.25)
        return [*(index + amount * sign * inner * np.array([1, -0.4, 0.4])[:axes, None]) / n, *coordinates[axes:]]

    return mesh.mapped(moved)


def block(distortion: str = "plain") -> Scenario:
    def mesh(n: int, shape: str) -> mf.Mesh:
        return _zigzag(mf.box((n, n, n), shape=shape), n, DISTORTIONS[distortion], 3)

    return Scenario(f"block, {distortion}", mesh, "zmin")


def plate(distortion: str = "plain", thickness: float = 0.01, enforced: bool = False) -> Scenario:
    def mesh(n: int, shape: str) -> mf.Mesh:
        return _zigzag(mf.box((n, n, 1), (1, 1, thickness), shape=shape), n, DISTORTIONS[distortion], 2)

    return Scenario(f"plate, {distortion}", mesh, "xmin", enforced)


def half_cylinder() -> Scenario:
    """Return a shell of radius 1, length 1 and thickness 0.01, with T fixed at one end."""

    def mesh(n: int, shape: str) -> mf.Mesh:
        flat = mf.box((1, n, n), (0.01, np.pi, 1), shape=shape)
        return flat.mapped(lambda t, a, z: ((0.995 + t) * np.cos(a), (0.995 + t) * np.sin(a), z))

    return Scenario("half cylinder", mesh, "zmin")
