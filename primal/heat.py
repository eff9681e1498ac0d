"""The primal method for heat: (C + D) T = F − H + K, with the flux found afterwards from the gradient."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

from mixedfem.fem.forms import at_points
from mixedfem.heat.equations.heat_equations import FluxField, HeatState
from mixedfem.heat.equations.primal_equations import PrimalEquations
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.reconstruction.balanced_flux import balanced_flux
from mixedfem.heat.results.heat_flows import HeatFlows, require_plain_balance
from mixedfem.heat.results.solution import Solution
from mixedfem.heat.systems.system import Guess, System
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.repair.validity import warn_if_curved_beyond
from mixedfem.reference.basis import Basis
from mixedfem.reference.element import ElementChoice
from mixedfem.reference.shapes import Shape
from mixedfem.runtime.communicator import collective
from mixedfem.runtime.errors import InputError
from mixedfem.solvers.solver import TOLERANCE, Statistics
from mixedfem.values.value import POSITION
from primal import elements, recovery


class PrimalSolution(Solution):
    """A Solution whose flux is raw, −k∇T in each cell, until it is `recovered`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.state, self.statistics, self._flows, self._recovery)

    @collective
    def recovered(self, flux: str) -> Self:
        """Return the same solution with its flux recovered in another way.

        Parameters
        ----------
        flux : {"raw", "averaged", "projected", "balanced"}
            As it is in each cell; averaged at the nodes; projected in L2; or made to obey the heat balance too. Each
            material is done apart.

        Returns
        -------
        PrimalSolution
        """
        if recovery.checked(flux, recovery.FLUXES) == "balanced":
            require_plain_balance(self.state, self._flows)
        system = self.state.system
        assert isinstance(system, PrimalSystem)
        return type(self)(self.state, self.statistics, self._flows, system.flux_field(self.state, flux))


def _restored(state: HeatState, statistics: Statistics, flows: HeatFlows, recovery: str) -> PrimalSolution:
    return PrimalSolution(state, statistics, flows).recovered(recovery)


class PrimalSystem(PrimalEquations, System):
    """The primal system, whose flux can be recovered in several ways."""

    solution_type = PrimalSolution

    def __init__(self, problem: Problem, mesh: Mesh, element: str, bases: Mapping[Shape, Basis]) -> None:
        super().__init__(problem, mesh, element, bases)
        self._may_smear_a_jump = bool(problem.conductivity_depends & POSITION)

    def solve(self, *, solver: str = "auto", tolerance: float = TOLERANCE, guess: Guess = None) -> PrimalSolution:
        solution = super().solve(solver=solver, tolerance=tolerance, guess=guess)
        assert isinstance(solution, PrimalSolution)
        return solution

    def flux_field(self, state: HeatState, how: str = "raw") -> FluxField:
        how = recovery.checked(how, recovery.FLUXES)
        if how != "raw" and not self.space.is_continuous:
            raise InputError(f"the {how} flux needs a continuous temperature, which {self.element} does not have")
        if how != "raw" and self._may_smear_a_jump:
            self._may_smear_a_jump = False  # one check serves a whole transient run
            level = sum(self.space.extremes(state.T)).real / 2
            self.problem.warn_of_jumps(self.problem.patches, level, state.time)
        if how == "balanced":
            # A term of the user's own may be changed before the flux is used.
            quantity = recovery.when_first_used(
                partial(balanced_flux, state), self.mesh, at_once=bool(self.problem.terms)
            )
            return FluxField(quantity, self.problem.patches[self.mesh.cell_numbers], self.space.display_degree, how)
        quantity, patches = recovery.recovered(
            how, lambda chunk: at_points(state.cell(chunk).q), 3, self, self.space, lambda: self.problem.patches
        )
        return FluxField(quantity, patches, self.space.display_degree, how)


def assemble(problem: Problem, element: ElementChoice = None, *, degree: int | None = None) -> PrimalSystem:
    """Discretise a problem with a primal element.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "H8" or "T10". By default, the one with the mesh's own nodes.
    degree : int, optional
        From 1 to 4, in place of an element: T has all polynomials of this degree.

    Returns
    -------
    System
        The system, for a steady solve or a transient run.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    for term in problem.terms:
        if "q" in (term.test, term.trial):
            raise InputError(f"the term {type(term).__name__} is for the field q, which only a mixed element has")
    mesh = problem.contact_set.cut_mesh
    name, bases = elements.choose(mesh, element, degree)
    system = PrimalSystem(problem, mesh, name, bases)
    if element is None and degree is None:
        warn_if_curved_beyond(mesh.points, mesh.blocks, bases, name)
    return system


def solve(
    problem: Problem,
    element: ElementChoice = None,
    *,
    degree: int | None = None,
    flux: str = "raw",
    solver: str = "auto",
    tolerance: float = TOLERANCE,
    guess: Guess = None,
) -> PrimalSolution:
    """Find the steady temperature by the primal method, and the flux from its gradient.

    Parameters
    ----------
    problem : Problem
    element : str, Element, or one of those for each shape, optional
        Such as "H8" or "T10". By default, the one with the mesh's own nodes.
    degree : int, optional
        From 1 to 4, in place of an element: T has all polynomials of this degree.
    flux : {"raw", "averaged", "projected", "balanced"}
        As it is in each cell; averaged at the nodes; projected in L2; or made to obey the heat balance too.
    solver : {"auto", "direct", "iterative", "petsc"}
        As in `mixedfem.solve`.
    tolerance : float
        The relative true residual at which an iterative solve stops.
    guess : Solution, optional
        A solution on any mesh of the same body, from which an iterative solve or Newton's method starts.

    Returns
    -------
    PrimalSolution

    Examples
    --------
    >>> import mixedfem as mf, primal
    >>> faces = {"xmin": mf.Flux(inward=500), "xmax": mf.Temperature(20)}
    >>> solution = primal.solve(mf.Problem(mf.box((4, 2, 2)), {"all": mf.Material(50)}, faces), "H8")
    >>> print(f"{solution.temperature((0, 0.5, 0.5)):.1f}")
    30.0
    """
    recovery.checked(flux, recovery.FLUXES)
    system = assemble(problem, element, degree=degree)
    return system.solve(solver=solver, tolerance=tolerance, guess=guess).recovered(flux)
