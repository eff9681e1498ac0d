"""The limit of γ under refinement, found by Fourier analysis on an infinite periodic mesh."""

from __future__ import annotations

from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import mixedfem as mf
from infsup import heat_pairs, waves
from infsup.lattice import Folding, Lattice, conductivity_of, edges_of, isotropic_edges
from infsup.modes import Mode
from infsup.saddle_point import SaddlePoint
from infsup.worst_conductivity import least_over_directions, worst_direction
from mixedfem.fem.space import Space
from mixedfem.heat.stabilisation.weights import stabilisation_of
from mixedfem.heat.systems.dual import DualSystem
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.numerics.tensors import Array
from mixedfem.reference.elements import element_of
from mixedfem.runtime.errors import count, located
from mixedfem.runtime.machine import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_ANISOTROPY = 1e4
"""The worst case is drawn for a conductivity that is this much stronger along its direction."""


class Limit:
    """The limit of γ for one element, as `limit` returns it.

    Attributes
    ----------
    gamma : float
        For an element of heat conduction, from 0 to 1.
    stable : bool
        Whether it is above 0. With stabilisation it is by construction, whatever the pair. Under the worst
        conductivity it means that the element is robust.
    plain_gamma : float
        The γ of the same pair without stabilisation.
    wave : tuple of three floats
        The worst θ: the radians by which it turns from one unit to the next along each edge. π is a change of sign. If
        the worst is approached by ever longer waves, this is one of them.
    direction : tuple of three floats, or None
        The unit vector along which the worst conductivity is strong, if that was asked for.
    """

    def __init__(
        self,
        pair: mf.Element | SaddlePoint,
        given: Array,
        stabilised: bool | mf.Stabilisation,
        conductivity: Array | None,
    ) -> None:
        """`conductivity` is a tensor, or None for the worst."""
        self._pair = pair
        self._edges = given
        self._stabilised = stabilised
        self._given_conductivity = conductivity
        self._conductivity = np.eye(3) if conductivity is None else conductivity
        stabilisation = stabilisation_of(stabilised)
        self._alpha = stabilisation.gradient if stabilisation else 0.0
        self.direction: tuple[float, ...] | None = None
        with serial_blas():
            has_a_worst = conductivity is None and isinstance(pair, mf.Element) and pair.continuous_temperature
            gamma, wave = self._worst_conductivity() if has_a_worst else self._worst_wave()
        self.gamma = float(self._with_alpha(np.array(gamma)))
        self.stable = self.gamma > 0
        self.wave: tuple[float, ...] = tuple(wave.tolist())

    @cached_property
    def _lattice(self) -> Lattice:
        return self._lattice_of(_of_unit_volume(self._edges), self._conductivity)

    def _lattice_of(self, edges: Array, conductivity: Array) -> Lattice:
        if isinstance(self._pair, SaddlePoint):
            return self._pair.lattice(self._box(1, edges), edges)
        if self._pair.mapping != "covariant":  # then a conductivity acts exactly as a distortion of the cells does
            edges, conductivity = _as_isotropic(edges, conductivity), np.eye(3)
        return heat_pairs.lattice_of(self._system(1, edges, conductivity, self._stabilised), edges)

    def _worst_wave(self) -> tuple[float, Array]:
        edges = _as_isotropic(self._edges, self._conductivity)
        seeds = waves.PLAIN
        if not np.allclose(edges, np.eye(3)):  # a wave that the flux cannot feel stays so when it is stretched
            seeds = np.vstack([seeds, waves.worst_wave(self._lattice_of(np.eye(3), np.eye(3)), np.eye(3))[1]])
        return waves.worst_wave(self._lattice, edges, seeds)

    def _worst_conductivity(self) -> tuple[float, Array]:
        """Find the worst case on cubes, which is that of any lattice, and take a conductivity near it for pictures."""
        system = self._system(1, np.eye(3), np.eye(3), stabilised=False)
        assert isinstance(system, MixedSystem)
        if system.spaces["q"].components == 1:
            raise mf.InputError(
                f"the worst conductivity is found for a flux whose components share one scalar space, and "
                f"{self._pair.name} has a Piola mapping: give a conductivity"
            )
        self._directional = heat_pairs.directional_lattice_of(system)
        (gamma,), (wave,), (on_cubes,) = worst_direction(self._directional)
        stabilisation = stabilisation_of(self._stabilised)
        if gamma and stabilisation and stabilisation.divergence:
            raise mf.InputError(
                "the worst conductivity of a robust pair is not found with the divergence term. Its γ is at least "
                "the root of the stabilisation's gradient; for the rest, use Stabilisation(divergence=0)"
            )
        direction = on_cubes @ self._edges
        direction /= np.linalg.norm(direction) * np.sign(direction[np.abs(direction).round(6).argmax()])
        self.direction = tuple(direction.tolist())
        strong = np.eye(3) + _DRAWN_ANISOTROPY * np.outer(on_cubes, on_cubes)
        self._conductivity = self._edges.T @ strong @ self._edges
        return float(gamma), wave

    @cached_property
    def plain_gamma(self) -> float:
        return Limit(self._pair, self._edges, False, self._given_conductivity).gamma if self._stabilised else self.gamma

    @property
    def _outcome(self) -> str:
        if self._alpha:
            return f"stable by construction (the plain pair has γ = {self.plain_gamma:.6f})"
        if self._given_conductivity is None:
            return "robust" if self.stable else "not robust"
        return "stable" if self.stable else "unstable"

    def __repr__(self) -> str:
        worst = f"worst θ {describe(self.wave)}" + (
            f", k along {describe_direction(self.direction)}" if self.direction else ""
        )
        return f"<Limit of {self._pair.name}: γ = {self.gamma:.6f}, {self._outcome}; {worst}>"

    def mode(self, cells: int = 6) -> Mode:
        """Return the worst wave as a temperature on a box. A wave that is longer than the box is shortened to fit.

        Parameters
        ----------
        cells : int
            How many units there are along each edge.

        Returns
        -------
        Mode
        """
        space: Space
        problem = None
        if isinstance(self._pair, SaddlePoint):
            space = self._pair.on(self._box(count(cells, "cells"), self._edges), fixed=()).space
        else:
            system = self._system(count(cells, "cells"), self._edges, self._conductivity, self._stabilised)
            space, problem = system.in_cells if isinstance(system, DualSystem) else system.space, system.problem
        wave = np.array(self.wave)
        wave *= max(1, 2 * np.pi / cells / np.abs(wave).max())
        folding = Folding.of(space, self._edges).with_components(space.components)
        pattern = self._lattice.worst_pattern(wave)[folding.kinds] * np.exp(1j * folding.units @ wave)
        return Mode(space, self.gamma, (pattern / pattern[np.abs(pattern).argmax()]).real, problem)

    def plot(self, *, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the least γ over the wave numbers, and the worst wave on a mesh.

        Parameters
        ----------
        path : str or path, optional
            Where to save the figure too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from mixedfem.io.plots import figures, views

        angles = np.linspace(-np.pi, np.pi, 17) + waves.LONG
        first, second = (
            np.union1d(angles, angle + np.array([0, -0.05, 0.05])).clip(-np.pi, np.pi) for angle in self.wave[:2]
        )
        third = np.append(angles[::2], self.wave[2])
        grid = np.stack(np.meshgrid(first, second, third, indexing="ij"), axis=-1)
        grid[~grid.any(axis=-1)] = waves.LONG
        with serial_blas():
            gammas = partial(least_over_directions, self._directional) if self.direction else self._lattice.gammas
            least = self._with_alpha(gammas(grid.reshape(-1, 3))).reshape(grid.shape[:3]).min(axis=2)
        figure = figures.new_figure(11, 4.6)
        axes = figure.add_subplot(1, 2, 1, xlabel="θ₁ / π", ylabel="θ₂ / π", aspect=1)
        axes.locator_params(nbins=4)
        along = f", k along {describe_direction(self.direction)}" if self.direction else ""
        axes.set_title(figures.literal(f"{self._pair.name}: γ = {self.gamma:.4f}{along}"))
        image = axes.pcolormesh(
            first / np.pi,
            second / np.pi,
            least.T,
            vmin=0,
            vmax=max(self._lattice.scale, least.max()),
            shading="gouraud",
        )
        axes.plot(self.wave[0] / np.pi, self.wave[1] / np.pi, "o", color="red", fillstyle="none", ms=12, clip_on=False)
        figure.colorbar(image, ax=axes, label="the least γ over θ₃" + " and all k" * bool(along), shrink=0.8)
        mode = self.mode()
        title = f"θ {describe(self.wave)}" + (", drawn shorter" if np.abs(self.wave).max() < np.pi / 3 else "")
        views.on_a_plane(figure.add_subplot(1, 2, 2, title=title), mode.fields, None, mode.cut())
        if path is not None:
            figures.save(figure, path)
        return figure

    def _with_alpha(self, gammas: Array) -> Array:
        if isinstance(self._pair, SaddlePoint):
            return self._lattice.scale * gammas
        return np.asarray(np.sqrt(self._alpha + (1 - self._alpha) * np.minimum(gammas, 1) ** 2))

    def _box(self, cells: int, edges: Array) -> mf.Mesh:
        return mf.box((cells,) * 3, (cells,) * 3, shape=self._pair.shape).mapped(lambda *x: edges.T @ x)

    def _system(
        self, cells: int, edges: Array, conductivity: Array, stabilised: bool | mf.Stabilisation
    ) -> MixedSystem | DualSystem:
        """Return the system of a box with T prescribed on every face, so that it has no terms on faces."""
        assert isinstance(self._pair, mf.Element)
        box = self._box(cells, edges)
        material = mf.Material(1 if np.array_equal(conductivity, np.eye(3)) else conductivity)
        problem = mf.Problem(box, {"all": material}, dict.fromkeys(box.boundaries, mf.Temperature(0)))
        return mf.assemble(problem, self._pair, stabilised=stabilised)


def _of_unit_volume(edges: Array) -> Array:
    extents = np.linalg.svd(edges, compute_uv=False)
    return np.asarray(edges / extents[0] / np.cbrt(np.prod(extents / extents[0])))


def _as_isotropic(edges: Array, conductivity: Array) -> Array:
    """Return the edges in coordinates in which the conductivity is isotropic."""
    with located("with this conductivity"):
        return _of_unit_volume(edges_of(isotropic_edges(edges, conductivity)))


def describe_direction(components: tuple[float, ...]) -> str:
    size = np.abs(components).max()
    return "(" + ", ".join(f"{round(component / size, 2) + 0:g}" for component in components) + ")"


def describe(wave: tuple[float, ...]) -> str:
    size = np.abs(wave).max()
    if size < 1e-2:
        return f"→ 0 along {describe_direction(wave)}"
    names = {0.0: "0", 1.0: "π", -1.0: "π"}
    return "(" + ", ".join(names.get(turn, f"{turn:g}π") for turn in (round(a / np.pi, 2) for a in wave)) + ")"


def limit(
    element: str | mf.Element | SaddlePoint,
    *,
    stabilised: bool | mf.Stabilisation = False,
    lattice: ArrayLike | None = None,
    conductivity: ArrayLike | str = 1,
) -> Limit:
    """Return the inf-sup constant γ on an infinite periodic mesh, by Fourier analysis of the element's own blocks.

    The repeating unit is a cube, cut into cells as `mixedfem.box` cuts it. The limit says nothing of distorted cells,
    of boundaries, or of enforced flux.

    Parameters
    ----------
    element : str, Element or SaddlePoint
    stabilised : bool or Stabilisation
        As in `mixedfem.assemble`. Stabilisation makes every pair stable, so look at `plain_gamma` to judge the pair.
    lattice : array_like, (3,) or (3, 3), optional
        The sides of the unit, or its three edges as rows, in any unit of length.
    conductivity : float, three floats, 3 × 3, or "worst"
        In any unit. "worst" gives the least γ over all conductivities, and so over all affine distortions of the unit.

    Returns
    -------
    Limit
        With `gamma`, `stable`, `plain_gamma`, `wave`, `direction`, `mode` and `plot`.

    Examples
    --------
    >>> import infsup
    >>> infsup.limit("HC8/27")
    <Limit of HC8/27: γ = 0.912871, stable; worst θ (π, 0, 0)>
    """
    tensor = conductivity_of(conductivity)
    if not isinstance(element, SaddlePoint):
        return Limit(element_of(element), edges_of(lattice), stabilised, tensor)
    if stabilised or not np.array_equal(tensor, np.eye(3)):  # type: ignore[arg-type]
        raise mf.InputError("a SaddlePoint has neither stabilisation nor a conductivity: write them into its forms")
    return Limit(element, edges_of(lattice), False, tensor)
