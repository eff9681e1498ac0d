"""The temperature and the flux of a solved problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing import error_norms
from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.fem.space import Quantity
from mixedfem.heat.equations.heat_equations import FluxField, HeatState
from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.heat.model.conditions import ABSOLUTE_ZERO
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.bounds import Bounds
from mixedfem.heat.results.heat_flows import HeatFlows, require_plain_balance, require_unchanged_terms
from mixedfem.heat.results.internal_surfaces import InternalSurfaces
from mixedfem.io.result import SystemSolution
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics import tensors
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError, known_name
from mixedfem.solvers.solver import Statistics
from mixedfem.values.value import Value, ValueLike, Vector

TEMPERATURE_UNITS = {"C": "°C", "K": "K", None: "°C or K"}


class Solution(SystemSolution):
    """The temperature, the flux and the heat flows of a steady solve, or of one instant of a transient run.

    Attributes
    ----------
    problem : Problem
    time : float
        In s; 0 for a steady state.
    statistics : object
        With `element`, `unknowns`, `solver`, `iterations`, `factorisations` and `newton_steps`.

    Examples
    --------
    >>> import mixedfem as mf
    >>> ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    >>> solution = mf.solve(mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(2)}, ends))
    >>> print(f"{solution.temperature((0.25, 0.5, 0.5)):.1f}, {solution.heat_in('xmin'):.1f} W")
    75.0, 200.0 W
    """

    problem: Problem
    state: HeatState

    def __init__(
        self, state: HeatState, statistics: Statistics, flows: HeatFlows | None = None, flux: FluxField | None = None
    ) -> None:
        flux = flux or state.system.flux_field(state)
        named = {
            "temperature": NamedField(state.field("T"), TEMPERATURE_UNITS[state.system.problem.temperature_unit]),
            "flux": NamedField(flux.quantity, "W/m²", ("x", "y", "z")),
        }
        patches = flux.patches if state.system.space.is_continuous else state.system.mesh.cell_numbers
        super().__init__(state, statistics, named, patches, flux.degree)
        self._flows = flows or HeatFlows(state)
        self._recovery = flux.recovery

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.state, self.statistics, self._flows)

    @property
    def vector(self) -> Array:
        """All the unknowns, in the order and the basis of the system's `unknowns`."""
        return self.state.system.in_element_basis().converted(self.state).vector

    def temperature(self, points: ArrayLike) -> Array:
        """Return the temperature at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        float, or numpy.ndarray (n,)
            In °C or K.
        """
        return self._probe("temperature", points)

    def flux(self, points: ArrayLike) -> Array:
        """Return the heat flux at some points. Where it jumps, the value is that of one side.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        numpy.ndarray, (3,) or (n, 3)
            In W/m².
        """
        return self._probe("flux", points)

    @collective
    def heat_in(self, boundary: str | None = None) -> float:
        """Return the heat that enters the body. In a steady state its total balances `heat_generated`.

        Where T is fixed it comes from the reactions, and elsewhere from the conditions. A group of faces inside the
        body with no condition lets nothing in: for what crosses it, see `heat_through`.

        Parameters
        ----------
        boundary : str, optional
            The boundary that it enters through. By default it is the total through all.

        Returns
        -------
        float
            In W.
        """
        if boundary is not None:
            boundary = known_name("boundary", boundary, self.mesh.boundaries)
        return self._flows.entering(boundary)

    @collective
    def heat_between(self, source: str, sink: str) -> float:
        """Return the heat that flows directly from one part to another, through their common faces and their contacts.

        It is conservative: with `heat_in` and the sources, it balances each region.

        Parameters
        ----------
        source, sink : str
            Two regions, or the two boundaries of a contact. A region that contains the other stands for the rest of
            itself.

        Returns
        -------
        float
            In W.
        """
        return self._flows.passing(InternalSurfaces.of(self.state.system).between(source, sink))

    @collective
    def heat_through(self, boundary: str, toward: ArrayLike | None = None) -> float:
        """Return the heat that crosses a boundary inside the body. It is computed as in `heat_between`.

        Parameters
        ----------
        boundary : str
        toward : three floats, optional
            The direction in which it counts as positive, for the sheet of faces as a whole. By default +x, +y or +z,
            whichever is closest to its normal; or through a tube or a closed surface, outward.

        Returns
        -------
        float
            In W.
        """
        return self._flows.passing(InternalSurfaces.of(self.state.system).through(boundary, toward))

    @collective
    def heat_generated(self) -> float:
        """Return the heat from the sources, and from the Problem's own terms over cells.

        Returns
        -------
        float
            In W.
        """
        return self._flows.generated

    @collective
    def mean_temperature(self, where: str = "all") -> float:
        """Return the mean temperature over a volume or an area.

        Parameters
        ----------
        where : str
            A region, or else a boundary.

        Returns
        -------
        float
            In °C or K.
        """
        return self.state.system.regions.mean(where).value(self.state)

    @collective
    def temperature_range(self, where: str = "all") -> tuple[float, float]:
        """Return the lowest and the highest temperature at a node.

        Parameters
        ----------
        where : str
            A region, or else a boundary.

        Returns
        -------
        tuple of two floats
            In °C or K.
        """
        return self.state.system.regions.extremes(self.state.T, where)

    @collective
    def extreme_points(self, where: str = "all") -> Array:
        """Return the positions of the two temperatures of `temperature_range`.

        Parameters
        ----------
        where : str
            A region, or else a boundary.

        Returns
        -------
        numpy.ndarray, (2, 3)
            The coldest node and the hottest, in m.
        """
        return self.state.system.regions.places(self.state.T, where)

    @collective
    def temperature_error(self, exact: ValueLike | Solution, *, relative: bool = False) -> float:
        """Return the L2 distance of the temperature from a known field.

        Parameters
        ----------
        exact : value or Solution
            In °C or K. It may vary with x, y, z and t. A Solution may be on another mesh of the same body.
        relative : bool
            Whether to divide by the norm of that field.

        Returns
        -------
        float
            In K m^(3/2), or a fraction.
        """
        if isinstance(exact, Solution):
            return self._distance(self.fields, "temperature", exact, relative)
        known = Value(exact, "the exact temperature", variables="xyzt")
        return self._error(self.fields, "temperature", lambda chunk: known(chunk.x, self.time), relative)

    @collective
    def flux_error(
        self, exact: Callable[..., Any] | Sequence[ValueLike] | Solution, *, relative: bool = False, norm: str = "L2"
    ) -> float:
        """Return the distance of the flux from a known field.

        Parameters
        ----------
        exact : three values, a function that returns three, or a Solution
            In W/m². They may vary with x, y, z and t.
        relative : bool
            Whether to divide by the norm of that field.
        norm : {"L2", "energy"}
            The root of ∫ q·q, or of ∫ q·k⁻¹q. The second is the norm of `error_estimate` and of `bounds`.

        Returns
        -------
        float
            In W/m^(1/2), in (W K)^(1/2) for the energy norm, or a fraction.
        """
        fields = self.fields
        if known_name("norm", norm, ("L2", "energy")) == "energy":
            resistivity = NamedField(self._resistivity, components=tuple(map("".join, product("xyz", repeat=2))))
            fields = replace(fields, named={**fields.named, error_norms.WEIGHT: resistivity})
        if isinstance(exact, Solution):
            return self._distance(fields, "flux", exact, relative)
        known = Vector(exact, "the exact flux")
        return self._error(fields, "flux", lambda chunk: known(chunk.x, self.time), relative)

    @collective
    def error_estimate(self, *, rough: bool = False) -> ErrorEstimate:
        """Estimate the error that comes from the size of the cells, with no need of a known field.

        It leaves out the faceting of a curved body, and the error of time steps. It takes one more solve, for the
        balanced flux, and warns if the cells are too thin for it.

        Parameters
        ----------
        rough : bool
            Whether to cut that solve short, which changes the estimate by a few per cent of itself.

        Returns
        -------
        ErrorEstimate
            With `relative`, a fraction of the flux, and `cells`; and with `plot` and `write`.

        Examples
        --------
        >>> import mixedfem as mf
        >>> heated = mf.Problem(mf.box((8, 8, 8)), {"all": mf.Material(1, source=1)}, {"xmin": mf.Temperature(0)})
        >>> print(f"{mf.solve(heated).error_estimate().relative:.2f}")
        0.06
        """
        require_plain_balance(self.state, self._flows)
        return ErrorEstimate(self.state, rough=rough)

    def bounds(self) -> Bounds:
        """Return the intervals in which the exact results lie, in kelvins and watts. The solution must be a steady one.

        Returns
        -------
        Bounds
            With `mean_temperature`, `heat_in`, `heat_between`, `heat_through`, `temperature`, `highest_temperature`
            and `energy_error`. Keep it to ask for several: each later one then takes less time.

        Examples
        --------
        >>> import mixedfem as mf, primal
        >>> heated = mf.Problem(
        ...     mf.box((8, 1, 1)), {"all": mf.Material(1, source=3)}, {"xmin": mf.Temperature(20)}, temperature_unit="C"
        ... )
        >>> print(primal.solve(heated).bounds().mean_temperature())
        between 20.9960 and 21.0001 °C, guaranteed for this geometry and these data
        """
        if self.state.stage is not None:
            raise InputError("bounds are for a steady solution, and this is an instant of a transient run")
        require_unchanged_terms(self.state, self._flows)
        state = self.state
        fluxes: list[Quantity] = [self.fields.named["flux"].quantity]
        if state.system.space.is_continuous:
            fluxes.append(partial(_raw_flux, state))
        return Bounds(state, self._flows, fluxes, TEMPERATURE_UNITS[self.problem.temperature_unit])

    def _highest(self, field: str | None) -> tuple[Array, float] | None:
        if (field or "temperature").lower() != "temperature":
            return None
        return self.extreme_points()[1], self.temperature_range()[1]

    def _resistivity(self, chunk: CellValues) -> Array:
        """Return the nine entries of k⁻¹."""
        everywhere = np.eye(3)[:, :, None, None] * np.ones(chunk.x.shape[1:])
        return tensors.times(self.state.cell(chunk).resistivity, everywhere).reshape(9, *chunk.x.shape[1:])

    def _error(self, fields: Fields, name: str, known: Quantity, relative: bool) -> float:
        return error_norms.from_a_field(fields, name, known, self._gauss_points + 1).norm(relative)

    def _distance(self, fields: Fields, name: str, other: Solution, relative: bool) -> float:
        points = max(self._gauss_points, other.state.system.gauss_points)
        return error_norms.between(fields, other.fields, name, points).norm(relative)

    @property
    def _gauss_points(self) -> int:
        return max(3, self.state.system.gauss_points)


def _raw_flux(state: HeatState, chunk: CellValues) -> Array:
    return -tensors.times(state.cell(chunk).k, state.field("T").gradient(chunk))


def temperature_on(fields: Fields, mesh: Mesh, unit: str | None, sides: Array | None = None) -> Quantity:
    """Return the temperature of some fields on another mesh of the body, converted if both units are known."""
    temperature = fields.on(mesh, "temperature", sides)
    zeros = {TEMPERATURE_UNITS[name]: zero for name, zero in ABSOLUTE_ZERO.items()}
    given, wanted = fields.named["temperature"].unit, TEMPERATURE_UNITS[unit]
    shift = zeros[wanted] - zeros[given] if given in zeros and wanted in zeros else 0.0
    return lambda chunk: temperature(chunk) + shift
