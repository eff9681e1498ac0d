"""Seeded random problems whose results are known, for testing intervals.

The temperature is a sum of plane waves in two layers, or the potential of a small source. Each face of the box gets a
fixed temperature, a flux or convection that fits it. The exact results are integrated here, without mixedfem.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.special import erf

import mixedfem as mf
import primal
from mixedfem.heat.results.interval import Interval
from mixedfem.mesh.generate.distortion import distorted, scrambled
from mixedfem.numerics.tensors import Array

KINDS = ("plain", "contrast", "anisotropy", "thin", "one cell", "unstable", "loose", "spot", "contact", "nonlinear")

_UNSTABLE = {"hexahedron": "HC8/9", "tetrahedron": "TC4/4", "wedge": "WC6/6", "pyramid": "PC5/5"}
_LEVEL = 20.0


class Box(NamedTuple):
    """A box between two corners. It is a rectangle if they agree along one axis."""

    low: Array
    high: Array

    def integral(self, function: Callable[[Array], Array]) -> float:
        """Integrate by enough Gauss points for the smooth functions of this module."""
        roots, weights = np.polynomial.legendre.leggauss(24 if (self.low < self.high).all() else 80)
        rules = [
            ([a], [1.0]) if a == b else ((a + b + (b - a) * roots) / 2, (b - a) * weights / 2)
            for a, b in zip(self.low, self.high, strict=True)
        ]
        points, factors = (np.reshape(np.meshgrid(*arrays), (3, -1)) for arrays in zip(*rules, strict=True))
        return float(function(points) @ factors.prod(axis=0))

    def side(self, axis: int, end: int) -> Box:
        corners = np.array(self)
        corners[:, axis] = corners[end, axis]
        return Box(*corners)

    def holds(self, x: Array, y: Array, z: Array) -> Array:
        slack = 1e-9 * self.high.max()
        points = np.array([x, y, z]).T
        return np.asarray(((self.low - slack <= points) & (points <= self.high + slack)).all(axis=1))


@dataclass
class Waves:
    """The potential Re Σ a exp(i κ·x) in a material of conductivity `k`. It is the temperature if that is constant."""

    k: Array
    amplitudes: Array
    numbers: Array

    def potential(self, x: Array) -> Array:
        return np.asarray((self.amplitudes @ np.exp(1j * self.numbers @ x)).real)

    def flux(self, x: Array) -> Array:
        return np.asarray(((-1j * self.amplitudes * (self.k @ self.numbers.T)) @ np.exp(1j * self.numbers @ x)).real)

    def source(self, x: Array, y: Array, z: Array) -> Array:
        squares = np.sum(self.numbers @ self.k * self.numbers, axis=1)
        return np.asarray((self.amplitudes * squares @ np.exp(1j * self.numbers @ np.array([x, y, z]))).real)


@dataclass
class Spot:
    """The potential of one watt in a unit conductivity, spread over a ball or as a Gaussian of some `radius`."""

    centre: Array
    radius: float
    is_a_ball: bool
    k = np.eye(3)

    def potential(self, x: Array) -> Array:
        r = np.linalg.norm(x - self.centre[:, None], axis=0) / self.radius + 1e-100
        shape = np.where(r < 1, (3 - r**2) / 2, 1 / r) if self.is_a_ball else erf(r) / r
        return np.asarray(shape / (4 * np.pi * self.radius))

    def flux(self, x: Array) -> Array:
        offsets = x - self.centre[:, None]
        r = np.linalg.norm(offsets, axis=0) / self.radius
        within = np.minimum(r, 1) ** 3 if self.is_a_ball else erf(r) - 2 * r * np.exp(-(r**2)) / np.sqrt(np.pi)
        return np.asarray(within * offsets / (4 * np.pi * (r * self.radius) ** 3))

    @property
    def source(self) -> str:
        offsets = " + ".join(f"({axis} - {at})**2" for axis, at in zip("xyz", self.centre, strict=True))
        squared = f"({offsets}) / {self.radius**2}"
        if self.is_a_ball:
            return f"({squared} < 1) / {4 / 3 * np.pi * self.radius**3}"
        return f"exp(-{squared}) / {np.pi**1.5 * self.radius**3}"

    def integral(self, box: Box) -> float:
        """Return the integral of the potential over a box that holds the spot, from 1/r = 2/√π ∫ exp(−r²t²) dt."""

        def separated(t: float) -> float:
            along_axes = erf(t * (box.high - self.centre)) + erf(t * (self.centre - box.low))
            return float(np.prod(along_axes / t)) * np.pi / 4

        end = np.inf if self.is_a_ball else 1 / self.radius
        whole = quad(separated, 0, end, epsabs=1e-12, epsrel=1e-12, limit=200)[0]
        return float(whole / (4 * np.pi) - self.is_a_ball * self.radius**2 / 10)


class Trial(NamedTuple):
    """An interval of a random problem, beside the exact value."""

    result: str
    interval: Interval
    exact: float

    @property
    def holds(self) -> bool:
        return self.exact in self.interval

    @property
    def overestimate(self) -> float:
        """The half-width over the true error of the solution's own value."""
        return self.interval.half_width / max(abs(self.interval.value - self.exact), np.finfo(float).tiny ** 0.5)


class RandomProblem:
    """One problem of a `kind`, with its solution and the exact values of its results."""

    def __init__(self, kind: str, seed: int) -> None:
        self.kind = kind
        self._random = random = np.random.default_rng([KINDS.index(kind), seed])
        self._slope = 0.1 if kind == "nonlinear" else 0.0
        size = random.uniform(0.6, 1.5, 3)
        if kind == "thin":
            size[random.permutation(3)[: random.integers(1, 3)]] /= 10 ** random.uniform(1.5, 3)
        self._whole = Box(np.zeros(3), size)
        self._conductance = 10 ** random.uniform(-2, 7) if kind == "contact" else None
        self._layers = self._chosen_layers()
        more_shapes = [] if kind in ("unstable", "one cell") else ["tetrahedron", "hexahedron", "hybrid"]
        self._shape = str(random.choice([*_UNSTABLE, *more_shapes]))
        self.problem = self._problem(self._mesh())

    def solve(self) -> mf.Solution:
        if self.kind == "unstable":
            return mf.solve(self.problem, _UNSTABLE[self._shape])
        method: Callable[..., mf.Solution] = primal.solve if self._random.random() < 0.75 else mf.solve
        if self.kind == "loose":
            return method(self.problem, solver="iterative", tolerance=10 ** self._random.uniform(-3, -0.5))
        return method(self.problem)

    def trials(self, *, with_points: bool = True) -> list[Trial]:
        """Solve the problem and bound its results. The bound on the error of the flux is among them."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # many of the meshes are far too coarse
            solution = self.solve()
            bounds = solution.bounds()
            trials = [
                Trial(name, getattr(bounds, name)(*arguments), exact)
                for name, arguments, exact in self.results()
                if with_points or name not in ("temperature", "highest_temperature")
            ]
            if bounds.guaranteed:
                energy = Interval(0, 0, bounds.energy_error(), None, "", np.empty(0))
                trials.append(Trial("energy_error", energy, self.flux_error(solution)))
        return trials

    def results(self) -> Iterator[tuple[str, tuple[Any, ...], float]]:
        """Yield the name of a method of `Bounds`, its arguments, and the exact value."""
        name = str(self._random.choice(list(self._layers)))
        box, field = self._layers[name]
        temperature = partial(self._temperature, field)
        volume = np.prod(box.high - box.low)
        integral = field.integral(box) + _LEVEL * volume if isinstance(field, Spot) else box.integral(temperature)
        yield "mean_temperature", (name,), float(integral / volume)
        sides = list(self._sides())
        boundary, face, of_face, normal = sides[self._random.integers(len(sides))]
        yield "heat_in", (boundary,), -face.integral(lambda x: normal @ of_face.flux(x))
        boundary, face, of_face, normal = sides[self._random.integers(len(sides))]
        area = face.integral(lambda x: np.ones(x.shape[1]))
        yield "mean_temperature", (boundary,), face.integral(partial(self._temperature, of_face)) / area
        if len(self._layers) > 1:
            left, of_left = self._layers["left"]
            yield "heat_between", ("left", "right"), left.side(0, 1).integral(lambda x: of_left.flux(x)[0])
        point = self._random.uniform(*box)
        yield "temperature", (point,), temperature(point[:, None]).item()
        yield "highest_temperature", (name,), self._highest(box, field)

    def flux_error(self, solution: mf.Solution) -> float:
        """Return the relative error of a solution's flux in the energy norm."""
        fields = [field for _, field in self._layers.values()]
        middle = self._whole.high[0] / 2

        def exact(x: Array, y: Array, z: Array) -> Array:
            return np.where(x < middle, fields[0].flux(np.array([x, y, z])), fields[-1].flux(np.array([x, y, z])))

        return solution.flux_error(exact, relative=True, norm="energy")

    def _temperature(self, field: Waves | Spot, x: Array) -> Array:
        """Return the temperature. With k (1 + slope (T − level)) the potential is its Kirchhoff transform."""
        potential = field.potential(x)
        return np.asarray(_LEVEL + 2 * potential / (1 + np.sqrt(1 + 2 * self._slope * potential)))

    def _highest(self, box: Box, field: Waves | Spot) -> float:
        if isinstance(field, Spot):
            return float(self._temperature(field, field.centre[:, None]).item())

        def negated(fractions: Array) -> Array:
            return _LEVEL - self._temperature(field, (box.low + np.atleast_2d(fractions) * (box.high - box.low)).T)

        grid = np.array(list(product(np.linspace(0, 1, 15), repeat=3)))
        start = grid[negated(grid).argmin()]
        size = np.ptp(negated(grid))
        lowest = minimize(lambda at: negated(at).item() / size, start, bounds=[(0, 1)] * 3, tol=1e-13).fun
        return float(_LEVEL - size * lowest)

    def _chosen_layers(self) -> dict[str, tuple[Box, Waves | Spot]]:
        random = self._random
        whole = self._whole
        if self.kind == "spot":
            centre = (whole.high * random.uniform(0.35, 0.65, 3)).round(3)
            return {"all": (whole, Spot(centre, 10 ** random.uniform(-2, -0.9), bool(random.random() < 0.3)))}
        turn = Rotation.random(rng=random).as_matrix()
        ratio = 10 ** random.uniform(2, 5) if self.kind == "anisotropy" else random.choice([1, 4])
        k = turn @ np.diag([ratio, ratio ** random.choice([0, 0.5, 1]), 1]) @ turn.T * 10 ** random.uniform(-1, 2)
        numbers = random.uniform(-3, 3, (2, 3)) / (whole.high if random.random() < 0.5 else 1)
        amplitudes = random.uniform(0.3, 1, 2) * np.exp(2j * np.pi * random.random(2))
        if self.kind not in ("contrast", "contact"):
            return {"all": (whole, Waves(k, amplitudes, numbers))}

        # Each wave has a mirror image in the interface. Their amplitudes on the left make T and the flux fit there.
        middle = whole.high[0] / 2
        images = np.array([numbers, numbers * [-1, 1, 1]])
        phases = np.exp(1j * images[:, :, 0] * middle)
        on_the_right = np.array([amplitudes, amplitudes * random.choice([-1, 0])])
        fluxes = -1j * images @ k[0]
        contrast = 10 ** (random.uniform(2, 6) if self.kind == "contrast" else random.uniform(0, 2))
        flux = np.sum(on_the_right * fluxes, axis=0)
        value = on_the_right.sum(axis=0) + flux / (self._conductance or np.inf)
        first = (flux / contrast - value * fluxes[1]) / (fluxes[0] - fluxes[1])
        on_the_left = np.array([first, value - first])
        left = Waves(contrast * k, np.ravel(on_the_left / phases), images.reshape(-1, 3))
        right = Waves(k, np.ravel(on_the_right / phases), images.reshape(-1, 3))
        return {
            "left": (Box(whole.low, np.array([middle, *whole.high[1:]])), left),
            "right": (Box(np.array([middle, 0, 0]), whole.high), right),
        }

    def _sides(self) -> Iterator[tuple[str, Box, Waves | Spot, Array]]:
        """Yield the name of each outer side of each layer, its rectangle, the field there, and the outward normal."""
        for (name, (box, field)), axis, end in product(self._layers.items(), range(3), range(2)):
            if box[end][axis] == self._whole[end][axis]:
                yield f"{name} {'xyz'[axis]}{end}", box.side(axis, end), field, (2 * end - 1) * np.eye(3)[axis]

    def _mesh(self) -> mf.Mesh:
        random = self._random
        order = int(random.integers(1, 3)) if self.kind != "unstable" else 1
        has_layers = len(self._layers) > 1
        cells = np.ones(3, dtype=int) if self.kind == "one cell" else random.integers(2, 7 - order, 3)
        cells[0] += has_layers and cells[0] % 2
        if self._shape == "hybrid":
            cells = np.maximum(cells, 4)
        mesh = mf.box(cells.tolist(), self._whole.high.tolist(), shape=self._shape, order=order)
        if has_layers:
            middle = self._whole.high[0] / 2
            mesh = mesh.with_region("left", lambda x: x < middle).with_region("right", lambda x: x > middle)
        for name, face, _, _ in self._sides():
            mesh = mesh.with_boundary(name, face.holds)
        seed = int(random.integers(1000))
        if random.random() < 0.4:
            mesh = distorted(mesh, 0.15 / order**2, "yz" if has_layers else "xyz", seed)
        return scrambled(mesh, seed)

    def _problem(self, mesh: mf.Mesh) -> mf.Problem:
        random = self._random
        materials = {}
        for name, (_, field) in self._layers.items():
            k: Any = field.k
            if self._slope:
                k = [[f"{entry} * (1 + {self._slope} * (T - {_LEVEL}))" for entry in row] for row in field.k]
            materials[name] = mf.Material(k, source=field.source)
        boundaries = {}
        for i, (name, _, field, normal) in enumerate(self._sides()):
            film = np.trace(field.k) * 10 ** random.uniform(-3, 2)
            boundaries[name] = self._condition(field, normal, int(random.integers(2 if i == 0 else 3)), film)
        contacts = {("left", "right"): mf.Contact(self._conductance)} if self._conductance else None
        return mf.Problem(mesh, materials, boundaries, contacts=contacts)

    def _condition(self, field: Waves | Spot, normal: Array, choice: int, film: float) -> Any:
        def temperature(x: Array, y: Array, z: Array) -> Array:
            return self._temperature(field, np.array([x, y, z]))

        def inward(x: Array, y: Array, z: Array) -> Array:
            return np.asarray(-normal @ field.flux(np.array([x, y, z])))

        convection = mf.Convection(film, lambda x, y, z: temperature(x, y, z) + inward(x, y, z) / film)
        return (mf.Temperature(temperature), convection, mf.Flux(inward))[choice]
