"""The intervals of a solution's results: guaranteed where the theorem applies, and otherwise estimated."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.functionals import LinearFunctional
from mixedfem.fem.postprocessing.region_values import known_place
from mixedfem.fem.space import Quantity
from mixedfem.heat.equations.heat_equations import HeatState
from mixedfem.heat.error.bounds import assumptions, goals
from mixedfem.heat.error.bounds.assumptions import UnmetAssumptionError
from mixedfem.heat.error.bounds.dirichlet_error import FixedFaces
from mixedfem.heat.error.bounds.goals import Goal
from mixedfem.heat.error.bounds.guaranteed import Enclosure, Theorem
from mixedfem.heat.error.bounds.sampling import Sampling
from mixedfem.heat.error.hierarchical import HigherDegree
from mixedfem.heat.results.estimated import Estimator, FunctionalOf
from mixedfem.heat.results.functionals import HeatAcross, HeatIn
from mixedfem.heat.results.heat_flows import HeatFlows
from mixedfem.heat.results.internal_surfaces import InternalSurface, InternalSurfaces
from mixedfem.heat.results.interval import Interval
from mixedfem.mesh.mesh import Mesh
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError, known_name
from mixedfem.runtime.machine import serial_blas
from mixedfem.solvers.solver import TOLERANCE

_AT_A_POINT = "no theorem bounds the temperature at a point"
_DIVERGES = "two different fixed temperatures meet, and the heat between them grows without limit on finer meshes"


class Bounds:
    """The intervals in which the exact results of a steady problem lie, from `Solution.bounds`.

    They are about the body that the mesh has, so the faceting of a curved wall is not in them. The first guaranteed
    interval takes a few times as long as the solve. The first estimated one takes a solve of one degree higher.

    Attributes
    ----------
    guaranteed : bool
        Whether the problem meets the assumptions of the theorem, so that `energy_error` is a bound.
    reason : str or None
        The assumption that it does not meet.
    """

    def __init__(self, state: HeatState, flows: HeatFlows, fluxes: Sequence[Quantity], degrees: str) -> None:
        self.mesh = state.system.mesh
        self._state = state
        self._flows = flows
        self._fluxes = fluxes
        self._degrees = degrees

    @property
    def guaranteed(self) -> bool:
        return self.reason is None

    @cached_property
    def reason(self) -> str | None:
        theorem = self._theorem
        doubts = theorem.resolution.doubts if isinstance(theorem, Theorem) else [theorem]
        return self._unseen or assumptions.nonlinearity(self._state.system) or next(iter(doubts), None)

    def __repr__(self) -> str:
        return f"<Bounds: {'guaranteed' if self.guaranteed else f'estimated, because {self.reason}'}>"

    @collective
    def energy_error(self) -> float:
        """Return an upper bound on the error of the flux. It is an estimate unless the bounds are `guaranteed`.

        It holds for −k∇T, and for the solution's own flux if that is another.

        Returns
        -------
        float
            A fraction of the exact flux, both in the energy norm, which is the root of ∫ q·k⁻¹q. It is infinite if the
            error may be as large as the flux.
        """
        if self._fixed_faces.has_steps() or self._unseen:
            return np.inf
        with serial_blas():
            if isinstance(self._theorem, Theorem):
                return float(self._theorem.relative_flux_error(self._fluxes))
            return self._estimator.relative_flux_error()

    @collective
    def mean_temperature(self, where: str = "all") -> Interval:
        """Return the interval of the mean temperature over a volume or an area.

        Parameters
        ----------
        where : str
            A region, or else a boundary.

        Returns
        -------
        Interval
            In °C or K.
        """
        system = self._state.system
        where = known_place(self.mesh, where)
        value = system.regions.mean(where).value(self._state)
        goal = partial(goals.mean_temperature, system, where)
        return self._interval(value, self._degrees, goal, lambda state: state.system.regions.mean(where))

    @collective
    def heat_in(self, boundary: str | None = None) -> Interval:
        """Return the interval of the heat that enters the body.

        Parameters
        ----------
        boundary : str, optional
            The boundary that it enters through. By default it is the total through all.

        Returns
        -------
        Interval
            In W.
        """
        if boundary is not None:
            boundary = known_name("boundary", boundary, self.mesh.boundaries)
        value = self._flows.entering(boundary)
        goal = goals.heat_in(self._state.system, boundary)
        leaves, enters = self._fixed_faces.unbounded_flows(goal.of_faces)
        if leaves or enters:
            low, high = -np.inf if leaves else np.inf, np.inf if enters else -np.inf
            return Interval(value, low, high, _DIVERGES, "W", np.zeros(self.mesh.whole.n_cells))
        return self._interval(value, "W", lambda: goal, lambda _: HeatIn(boundary))

    @collective
    def heat_between(self, source: str, sink: str) -> Interval:
        """Return the interval of the heat that flows directly from one part to another.

        Parameters
        ----------
        source, sink : str
            Two regions, or the two boundaries of a contact, as in `Solution.heat_between`.

        Returns
        -------
        Interval
            In W.
        """
        return self._across(InternalSurfaces.of(self._state.system).between(source, sink))

    @collective
    def heat_through(self, boundary: str, toward: ArrayLike | None = None) -> Interval:
        """Return the interval of the heat that crosses a boundary inside the body.

        Parameters
        ----------
        boundary : str
        toward : three floats, optional
            The direction in which it counts as positive, as in `Solution.heat_through`.

        Returns
        -------
        Interval
            In W.
        """
        return self._across(InternalSurfaces.of(self._state.system).through(boundary, toward))

    @collective
    def temperature(self, point: ArrayLike) -> Interval:
        """Return an estimated interval of the temperature at a point.

        Parameters
        ----------
        point : array_like, (3,)
            In m.

        Returns
        -------
        Interval
            In °C or K.
        """
        position = one_point(self.mesh, point)

        def functional_of(state: HeatState) -> LinearFunctional:
            return LinearFunctional.at_point("T", state.system.space, position)

        value = functional_of(self._state).value(self._state)
        return self._estimated(value, self._degrees, _AT_A_POINT, lambda by: by.enclosure(value, functional_of))

    @collective
    def highest_temperature(self, where: str = "all") -> Interval:
        """Return an estimated interval of the highest temperature, which need not be at a node.

        Parameters
        ----------
        where : str
            A region, or else a boundary.

        Returns
        -------
        Interval
            In °C or K. Its `value` is the highest temperature at a node.
        """
        where = known_place(self.mesh, where)
        value = self._state.system.regions.extremes(self._state.T, where)[1]
        return self._estimated(value, self._degrees, _AT_A_POINT, lambda by: by.highest(where))

    def _across(self, surface: InternalSurface) -> Interval:
        goal = partial(goals.heat_across, self._state.system, surface.shared, surface.signs)
        return self._interval(self._flows.passing(surface), "W", goal, lambda _: HeatAcross(surface))

    def _interval(self, value: float, unit: str, goal: Callable[[], Goal], functional_of: FunctionalOf) -> Interval:
        reason = self.reason
        if reason is None:
            assert isinstance(self._theorem, Theorem)
            try:
                with serial_blas():
                    return self._finished(value, unit, self._theorem.enclosure(goal()), None)
            except UnmetAssumptionError as error:
                reason = str(error)
        return self._estimated(value, unit, reason, lambda by: by.enclosure(value, functional_of))

    def _estimated(self, value: float, unit: str, reason: str, estimate: Callable[[Estimator], Enclosure]) -> Interval:
        """Return an estimated interval, widened by the error of data that are not resolved, which may be infinite."""
        theorem = self._theorem
        shares = theorem.resolution.uncertainty if isinstance(theorem, Theorem) else np.zeros(self.mesh.n_cells)
        if self._unseen:
            enclosure = Enclosure(-np.inf, np.inf, np.where(np.isinf(shares), np.inf, 0))
            return self._finished(value, unit, enclosure, self._unseen)
        low, high, cells = estimate(self._estimator)
        system = self._conforming.system
        all_heat = system.imbalance(self._conforming, 1.0)[1]
        shares = shares * (all_heat if unit == "W" else np.ptp(system.space.extremes(self._conforming.T)))
        margin = self.mesh.comm.total([shares])
        return self._finished(value, unit, Enclosure(low - margin, high + margin, cells + shares), reason)

    @property
    def _unseen(self) -> str | None:
        return self._theorem.resolution.unseen if isinstance(self._theorem, Theorem) else None

    def _finished(self, value: float, unit: str, enclosure: Enclosure, reason: str | None) -> Interval:
        low, high, cells = enclosure
        return Interval(float(value), float(low), float(high), reason, unit, self.mesh.gather_cell_data(cells))

    @cached_property
    def _theorem(self) -> Theorem | str:
        """The theorem for this state, or the reason for which it has no equilibrated flux."""
        with self.mesh.comm.synchronised("equilibrating a flux"), serial_blas():
            try:
                return Theorem(self._conforming)
            except UnmetAssumptionError as error:
                return str(error)

    @cached_property
    def _estimator(self) -> Estimator:
        theorem = self._theorem
        with serial_blas():
            return Estimator(self._conforming, theorem.energy_error() if isinstance(theorem, Theorem) else None)

    @cached_property
    def _fixed_faces(self) -> FixedFaces:
        return FixedFaces(self._conforming, Sampling(self._conforming, self._conforming.system.gauss_points))

    @cached_property
    def _conforming(self) -> HeatState:
        """A state with a continuous temperature, which the theorem needs. Any such state gives true intervals."""
        return self._state if self._state.system.space.is_continuous else HigherDegree(self._state, TOLERANCE).state


def one_point(mesh: Mesh, point: ArrayLike) -> Array:
    """Return the position of a single point, and refuse one outside the body."""
    points = mesh.in_space(np.atleast_2d(np.array(point, dtype=object)), "the point")
    if len(points) != 1:
        raise InputError(f"an interval is for one point at a time, and {len(points)} were given")
    return np.asarray(mesh.whole.inside(points)[0])
