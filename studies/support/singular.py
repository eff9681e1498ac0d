"""Two prisms with a singular edge along z, and the true error of a solution on either."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import mixedfem as mf
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array


@dataclass(frozen=True)
class SingularEdge:
    """The solution T = r^exponent · shape(θ), with θ from 0 to 2π. It is fixed on the walls, and has no source."""

    exponent: float
    shape: Callable[[Array], Array]
    """The function of θ, which must accept a complex step."""
    contrast: float = 1
    """The conductivity in the first and the third quadrant. In the others it is 1."""
    has_a_fourth_quadrant: bool = True

    def temperature(self, x: Array, y: Array) -> Array:
        return np.asarray(np.hypot(x, y) ** self.exponent * self.shape(_angle(x, y)))

    def flux(self, x: Array, y: Array, z: Array) -> Array:
        angle = _angle(x, y)
        outward = self.exponent * self.shape(angle)
        around = self.shape(angle + 1e-30j).imag / 1e-30
        size = -np.where(x * y > 0, self.contrast, 1) * np.hypot(x, y) ** (self.exponent - 2)
        return np.asarray(size * np.array([outward * x - around * y, outward * y + around * x, 0 * z]))

    def problem(self, shape: str = "tetrahedron", n: int = 4, height: float = 0.25) -> mf.Problem:
        """Return the problem.

        Each quadrant is a unit square of n × n cells, or of cubes that are cut into the shape.
        """
        box = mf.box((2 * n, 2 * n, max(1, round(n * height))), (2, 2, height), shape=shape)
        x, y, _ = box.cell_centres().T
        kept = self.has_a_fourth_quadrant | (x < 1) | (y > 1)
        mesh = mf.Mesh(box.points - [1, 1, 0], {shape: box.cells[0][1][kept]})
        mesh = mesh.with_boundary("walls", f"0 < z < {height}").with_region("odd", "x * y > 0")
        materials = {"all": mf.Material(1)} | ({"odd": mf.Material(self.contrast)} if self.contrast != 1 else {})
        return mf.Problem(mesh, materials, {"walls": mf.Temperature(self.temperature)})

    def true_error(self, solution: mf.Solution) -> float:
        """Return the relative error of −k∇T in the energy norm. Green's formula keeps the integrals off the edge."""
        mesh = solution.problem.mesh
        T = solution.state.field("T")
        exact = 0.0
        shared = 0.0
        for face in mesh.face_values(6, mesh.boundary("walls")):
            inflow = -tensors.dot(self.flux(*face.x), face.normal) * face.measure
            exact += np.sum(inflow * self.temperature(*face.x[:2]))
            shared += np.sum(inflow * T(face))
        found = T.coefficients @ (solution.state.system.conduction.matrix(solution.state) @ T.coefficients)
        return float(np.sqrt((exact - 2 * shared + found) / exact))


def _angle(x: Array, y: Array) -> Array:
    return np.asarray(np.arctan2(y + 0.0, x) % (2 * np.pi))


L_SHAPE = SingularEdge(2 / 3, lambda angle: np.sin(2 * angle / 3), has_a_fourth_quadrant=False)


def chequerboard(contrast: float) -> SingularEdge:
    """Return Kellogg's problem (Applicable Analysis 4, 1974). With a contrast of 161.4476 the exponent is 0.1."""
    exponent = 4 / np.pi * np.arctan(contrast**-0.5)

    def shape(angle: Array) -> Array:
        quadrant = np.minimum(angle.real // (np.pi / 2), 3)
        phase = exponent * (angle - (quadrant + 0.5) * np.pi / 2)
        wave = np.where(quadrant % 2, -np.sqrt(contrast) * np.sin(phase), np.cos(phase))
        return np.asarray(np.where(quadrant < 2, wave, -wave))

    return SingularEdge(float(exponent), shape, contrast)
