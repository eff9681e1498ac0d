"""Models from electronics for the study of bounds: a die with a hot spot, and a board with two chips."""

from dataclasses import dataclass

import numpy as np

import mixedfem as mf
from mixedfem.mesh.generate import curved


@dataclass(frozen=True)
class Die:
    """A square die that is cooled below. It has 100 W spread over its top, and `watts` more on a centred square."""

    watts: float = 3
    spot: float = 1e-3
    side: float = 10e-3
    thickness: float = 0.5e-3
    conductivity: float = 130
    film: float = 5e4

    @property
    def _even_flux(self) -> float:
        return 100 / self.side**2

    def problem(self) -> mf.Problem:
        """Return a quarter of the die in quadratic tetrahedra. The middle of its top is at x = y = 0."""
        edge = self.spot / 2
        across = [0, *np.geomspace(edge, self.side / 2, 4)]
        mesh = curved.grid(across, across, [0, self.thickness], shape="tetrahedron")
        mesh = mesh.with_boundary("spot", lambda x, y, z: (z > 0.999 * self.thickness) & (x < edge) & (y < edge))
        boundaries = {
            "zmax": mf.Flux(self._even_flux),
            "spot": mf.Power(self.watts / 4),
            "zmin": mf.Convection(self.film, 0),
        }
        return mf.Problem(mesh, {"all": mf.Material(self.conductivity)}, boundaries, temperature_unit="C")

    def exact(self, terms: int = 3000) -> tuple[float, float]:
        """Return the peak temperature and the mean over the spot, by a double cosine series."""
        k, h, depth = self.conductivity, self.film, self.thickness
        orders = np.arange(terms)
        waves = np.hypot(orders, orders[:, None]) * 2 * np.pi / self.side
        waves[0, 0] = 1e-9 / depth  # the limit of a long wave is the resistance of the slab
        tanh = np.tanh(waves * depth)
        resistances = (k * waves + h * tanh) / (k * waves * (k * waves * tanh + h))
        means = np.sinc(orders * self.spot / self.side)
        amplitudes = np.where(orders, 2, 1) * means
        even = self._even_flux * (depth / k + 1 / h)
        peak, mean = (
            even + self.watts / self.side**2 * float(weights @ resistances @ weights)
            for weights in (amplitudes, amplitudes * means)
        )
        return peak, mean


def board() -> mf.Problem:
    """Return a board with a chip of 5 W near one end and one of 0.05 W near the other, cooled from below."""
    mesh = curved.grid(np.linspace(0, 0.1, 11), np.linspace(0, 0.03, 4), [0, 0.005, 0.01], shape="tetrahedron")
    materials = {"all": mf.Material(2)}
    for name, x, watts in ("strong", 0.015, 5), ("weak", 0.085, 0.05):
        mesh = mesh.with_region(name, f"abs(x - {x}) < 0.005 and abs(y - 0.015) < 0.005 and z > 0.005")
        materials[name] = mf.Material(150, power=watts)
    return mf.Problem(mesh, materials, {"zmin": mf.Convection(500, 20)}, temperature_unit="C")
