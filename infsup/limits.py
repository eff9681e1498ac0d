"""The limit of γ under refinement, found by Fourier analysis on an infinite periodic mesh."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import mixedfem as mf
from infsup import waves
from infsup.lattice import Folding, Lattice, by_component, edges_of
from infsup.modes import Mode
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.numerics.tensors import Array
from mixedfem.reference.elements import element_of
from mixedfem.runtime.errors import count
from mixedfem.runtime.machine import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Limit:
    """The limit of γ for one element, as `limit` returns it.

    Attributes
    ----------
    gamma : float
        From 0 to 1.
    stable : bool
        Whether it is above 0. With stabilisation it is by construction, whatever the pair.
    plain_gamma : float
        The γ of the same pair without stabilisation.
    wave : tuple of three floats
        The worst θ: the radians by which it turns from one unit to the next along each edge. π is a change of sign. If
        the worst is approached by ever longer waves, this is one of them, of size 1e-6.
    """

    def __init__(self, element: mf.Element, given: Array, stabilised: bool | mf.Stabilisation) -> None:
        self._element = element
        self._edges = given
        extents = np.linalg.svd(given, compute_uv=False)
        edges = given / extents[0] / np.cbrt(np.prod(extents / extents[0]))
        self._stabilised = stabilised
        system = self._system(1, edges)
        self._alpha = system.primal_weight
        self._lattice = _lattice_of(system, edges)
        with serial_blas():
            seeds = waves.PLAIN
            if not np.array_equal(edges, np.eye(3)):  # a wave that the flux cannot feel stays so when it is stretched
                cubes = _lattice_of(self._system(1, np.eye(3)), np.eye(3))
                seeds = np.vstack([seeds, waves.worst_wave(cubes, np.eye(3))[1]])
            gamma, wave = waves.worst_wave(self._lattice, edges, seeds)
        self.gamma = float(self._with_alpha(np.array(gamma)))
        self.stable = self.gamma > 0
        self.wave: tuple[float, ...] = tuple(wave.tolist())

    @cached_property
    def plain_gamma(self) -> float:
        return Limit(self._element, self._edges, False).gamma if self._stabilised else self.gamma

    @property
    def _outcome(self) -> str:
        if self._alpha:
            return f"stable by construction (the plain pair has γ = {self.plain_gamma:.6f})"
        return "stable" if self.stable else "unstable"

    def __repr__(self) -> str:
        return f"<Limit of {self._element.name}: γ = {self.gamma:.6f}, {self._outcome}; worst θ {describe(self.wave)}>"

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
        system = self._system(count(cells, "cells"), self._edges)
        wave = np.array(self.wave)
        wave *= max(1, 2 * np.pi / cells / np.abs(wave).max())
        folding = Folding.of(system.space, self._edges)
        pattern = self._lattice.worst_pattern(wave)[folding.kinds] * np.exp(1j * folding.units @ wave)
        return Mode(system, self.gamma, (pattern / pattern[np.abs(pattern).argmax()]).real)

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
            least = self._with_alpha(self._lattice.gammas(grid.reshape(-1, 3))).reshape(grid.shape[:3]).min(axis=2)
        figure = figures.new_figure(11, 4.6)
        axes = figure.add_subplot(1, 2, 1, xlabel="θ₁ / π", ylabel="θ₂ / π", aspect=1)
        axes.locator_params(nbins=4)
        axes.set_title(figures.literal(f"{self._element.name}: γ = {self.gamma:.4f}"))
        image = axes.pcolormesh(first / np.pi, second / np.pi, least.T, vmin=0, vmax=1, shading="gouraud")
        axes.plot(self.wave[0] / np.pi, self.wave[1] / np.pi, "o", color="red", fillstyle="none", ms=12, clip_on=False)
        figure.colorbar(image, ax=axes, label="the least γ over θ₃", shrink=0.8)
        mode = self.mode()
        title = f"θ {describe(self.wave)}" + (", drawn shorter" if np.abs(self.wave).max() < np.pi / 3 else "")
        views.on_a_plane(figure.add_subplot(1, 2, 2, title=title), mode.fields, None, mode.cut())
        if path is not None:
            figures.save(figure, path)
        return figure

    def _with_alpha(self, gammas: Array) -> Array:
        return np.asarray(np.sqrt(self._alpha + (1 - self._alpha) * np.minimum(gammas, 1) ** 2))

    def _system(self, cells: int, edges: Array) -> MixedSystem:
        """Return the system of a box with T prescribed on every face, so that it has no terms on faces."""
        box = mf.box((cells,) * 3, (cells,) * 3, shape=self._element.shape).mapped(lambda *x: edges.T @ x)
        problem = mf.Problem(box, {"all": mf.Material(1)}, dict.fromkeys(box.boundaries, mf.Temperature(0)))
        return mf.assemble(problem, self._element, stabilised=self._stabilised)


def describe(wave: tuple[float, ...]) -> str:
    size = np.abs(wave).max()
    if size < 1e-2:
        return "→ 0 along (" + ", ".join(f"{round(angle / size, 2) + 0:g}" for angle in wave) + ")"
    names = {0.0: "0", 1.0: "π", -1.0: "π"}
    return "(" + ", ".join(names.get(turn, f"{turn:g}π") for turn in (round(a / np.pi, 2) for a in wave)) + ")"


def _lattice_of(system: MixedSystem, edges: Array) -> Lattice:
    blocks = system.jacobian(system.uniform(0.0, 0.0), system.constitutive_terms)
    A = blocks["q", "q"].formed.toarray()
    B = blocks["q", "T"].formed.toarray().T
    temperature = Folding.of(system.space, edges)
    flux = Folding.of(system.spaces["q"], edges)
    if A[0::3, 1::3].any():
        return Lattice(A, B[None], system.C.toarray(), temperature, flux.with_components())
    return Lattice(A[::3, ::3], by_component(B), system.C.toarray(), temperature, flux)


def limit(
    element: str | mf.Element, *, stabilised: bool | mf.Stabilisation = False, lattice: ArrayLike | None = None
) -> Limit:
    """Return the inf-sup constant γ on an infinite periodic mesh, by Fourier analysis of the element's own blocks.

    The repeating unit is a cube, cut into cells as `mixedfem.box` cuts it. The limit says nothing of distorted cells,
    of boundaries, or of enforced flux.

    Parameters
    ----------
    element : str or Element
    stabilised : bool or Stabilisation
        As in `mixedfem.assemble`. Stabilisation makes every pair stable, so look at `plain_gamma` to judge the pair.
    lattice : array_like, (3,) or (3, 3), optional
        The sides of the unit, or its three edges as rows, in any unit of length.

    Returns
    -------
    Limit
        With `gamma`, `stable`, `plain_gamma`, `wave`, `mode` and `plot`.

    Examples
    --------
    >>> import infsup
    >>> infsup.limit("HC8/27")
    <Limit of HC8/27: γ = 0.912871, stable; worst θ (π, 0, 0)>
    """
    return Limit(element_of(element), edges_of(lattice), stabilised)
