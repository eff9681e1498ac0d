"""The loop of adaptive refinement: solve, estimate, mark and refine, until a criterion is met or a budget ends."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.fem.space import Quantity
from mixedfem.heat.adaptivity.criteria import Error, FluxAccuracy, GoalWidth
from mixedfem.heat.adaptivity.level import Level
from mixedfem.heat.equations.heat_equations import HeatEquations
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.bounds import Bounds
from mixedfem.heat.results.interval import Interval
from mixedfem.heat.results.solution import Solution
from mixedfem.heat.systems.system import Guess
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.refine.refinement import Refinement
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, SolveError, located, positive, warn

MAX_UNKNOWNS = 2e6
"""The default budget, which a machine with a few gigabytes can solve and estimate."""
_ACCURACY = 0.01
"""The default accuracy of the flux."""
_MAX_LEVELS = 30
"""Refinement stops here, because at a point with a Dirichlet value each level adds cells and the error never falls."""
_MAX_CUTS = 3
"""Three bisections halve a tetrahedron's edges, which is the most that one estimate can justify."""
_MARGIN = 0.8
"""A refinement aims at this fraction of the allowed error, and of the present one, since its gain is a forecast."""


def adapt(
    problem: Problem,
    solve: Callable[..., Solution],
    *,
    accuracy: float = _ACCURACY,
    goal: Callable[[Bounds], Interval] | None = None,
    within: float | None = None,
    max_unknowns: float = MAX_UNKNOWNS,
    probes: Mapping[str, ArrayLike] | None = None,
    on_step: Callable[[Level], object] | None = None,
) -> Solution:
    """Refine the mesh until one result of a steady problem is known closely enough, or else until the flux is.

    Tetrahedra are refined where the error is, and any other mesh everywhere. If the budget or the memory ends first,
    a warning says so.

    Parameters
    ----------
    problem : Problem
    solve : callable
        From a Problem to its Solution: `primal.solve`, `mixedfem.solve`, or one of those with options.
        If it has a parameter `guess`, as those have, each solve starts from the last solution.
    accuracy : float
        For `error_estimate().relative`, a fraction: 0.01 is 1 %. It is used if there is no goal.
    goal : callable, optional
        It is given the `bounds()` of each solution, and returns the interval of the result that matters, as does
        `lambda bounds: bounds.mean_temperature("chip")`. It is also called once beforehand, to check its names.
    within : float, optional
        The half-width that the interval of the goal may have, in K or W.
    max_unknowns : float
        No finer mesh is solved on that would have more unknowns than this.
    probes : dict of str to point, optional
        In m. Each level tells the temperature at these.
    on_step : callable, optional
        It is given each Level. With `print`, that is a line on which to watch the results settle.

    Returns
    -------
    Solution
        The last. Its `problem.mesh` is the refined mesh.

    Examples
    --------
    >>> import mixedfem as mf, primal
    >>> heated = mf.Problem(mf.box((2, 2, 2)), {"all": mf.Material(1, source=1)}, {"xmin": mf.Temperature(0)})
    >>> solution = mf.adapt(heated, primal.solve, accuracy=0.2, on_step=print)
    level 0: 27 unknowns, error 24.5 %, highest T 0.5, -1 W in at xmin
    level 1: 125 unknowns, error 12.4 %, highest T 0.5, -1 W in at xmin
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    if not callable(solve) or not (on_step is None or callable(on_step)):
        raise InputError("solve and on_step must be functions, such as primal.solve and print")
    criterion = criterion_of(problem, accuracy, goal, within, max_unknowns)
    points = {}
    for name, point in (probes or {}).items():
        with located(f"probe {name!r}"):
            points[name] = problem.mesh.inside(problem.mesh.in_space(np.reshape(point, (1, -1)), "its point"))
    for level in _levels(problem, solve, criterion, max_unknowns, points):
        if on_step is print:
            level.solution.mesh.comm.on_root(partial(print, level, flush=True))
        elif on_step is not None:
            on_step(level)
    return level.solution


def criterion_of(
    problem: Problem,
    accuracy: float = _ACCURACY,
    goal: Callable[[Bounds], Interval] | None = None,
    within: float | None = None,
    max_unknowns: float = MAX_UNKNOWNS,
) -> FluxAccuracy | GoalWidth:
    """Check the options of `adapt`, and return the criterion that they state."""
    if max_unknowns != np.inf:
        positive(max_unknowns, "max_unknowns")
    if goal is None and within is None:
        return FluxAccuracy(accuracy)
    if goal is None or within is None:
        raise InputError("goal and within go together: the goal picks a result, and within is its allowed error")
    if accuracy != _ACCURACY:
        raise InputError("give either an accuracy for the flux, or a goal with within, but not both")
    return GoalWidth(goal, within, problem)


def _levels(
    problem: Problem,
    solve: Callable[..., Solution],
    criterion: FluxAccuracy | GoalWidth,
    max_unknowns: float,
    probes: Mapping[str, Array],
) -> Iterator[Level]:
    level, error = _level(None, solve(problem), criterion, probes)
    yield level
    while error.total > error.allowed:
        try:
            finer, guess = _refined(level, error, max_unknowns)
            solution = solve(finer, guess=guess) if _takes_a_guess(solve) else solve(finer)
            level, error = _level(level, solution, criterion, probes)
        except (InputError, SolveError, MemoryError) as obstacle:
            warn(
                f"{error.shortfall} with {level.unknowns} unknowns, and that result is kept. Refinement stopped "
                f"because {str(obstacle) or 'the memory ran out'}"
            )
            return
        yield level


def _level(
    before: Level | None, solution: Solution, criterion: FluxAccuracy | GoalWidth, probes: Mapping[str, Array]
) -> tuple[Level, Error]:
    if not isinstance(solution, Solution):
        raise InputError(f"solve must return a Solution, not {type(solution).__name__}")
    error = criterion.error_of(solution)
    at_probes = {name: float(solution.temperature(point)[0]) for name, point in probes.items()}
    heat_in = {name: solution.heat_in(name) for name in solution.problem.boundaries}
    unknowns = solution.statistics.unknowns
    number, intervals = (0, ()) if before is None else (before.number + 1, before.intervals)
    if error.interval is not None:
        intervals = (*intervals, (unknowns, error.interval))
    highest = solution.temperature_range()[1]
    return Level(number, solution, error.estimate, unknowns, highest, at_probes, heat_in, intervals), error


def _refined(level: Level, error: Error, max_unknowns: float) -> tuple[Problem, Guess]:
    """Return the problem on the next mesh, and the present solution as the initial guess for it."""
    problem = level.solution.problem
    mesh = problem.mesh
    if level.interval is not None and level.interval.is_infinite and not error.cells.any():
        raise SolveError(f"the result has {level.interval}")
    if level.number == _MAX_LEVELS:
        raise SolveError(f"there have been {_MAX_LEVELS} levels; look for a load or a fixed temperature at a point")
    cuts = None
    if mesh.is_of_tetrahedra and np.isinf(error.total):
        cuts = _MAX_CUTS * np.isinf(error.cells)
    elif mesh.is_of_tetrahedra:
        order = level.solution.state.system.flux_order
        lowest = 2 ** (-order / 2)  # halving every cell gains 2 ** order, so a lower target would refine them all
        target = np.clip(_MARGIN * error.allowed, lowest * error.total, _MARGIN * error.total)
        cuts = _cuts(error.cells, order, target)
    finer, refinement = mesh.refined_once(cuts)
    refined = problem.on(finer)
    unknowns = level.solution.state.system.on(refined.contact_set.cut_mesh, refined).n_unknowns
    if unknowns > max_unknowns:
        raise SolveError(f"the next mesh would have {unknowns} unknowns, and max_unknowns is {max_unknowns:.7g}")
    return refined, partial(_prolonged, level.solution.fields.whole, refinement)


def _cuts(errors: Array, order: int, target: float) -> Array:
    """Return how often to bisect each cell, so that the pieces have equal errors, whose sum meets the target."""
    of_the_whole = 2 ** (-order / 3)  # what one cut leaves of a cell's error, where the solution is smooth
    of_a_piece = of_the_whole / np.sqrt(2)
    with np.errstate(divide="ignore"):
        excess = np.log(errors / errors.max()) / -np.log(of_a_piece)
    for limit in np.arange(0.1, 50, 0.1):
        cuts = np.clip(np.ceil(excess + limit), 0, _MAX_CUTS).astype(int)
        if np.linalg.norm(errors * of_the_whole**cuts) <= target or cuts.min() == _MAX_CUTS:
            break
    return np.asarray(cuts)


def _prolonged(fields: Fields, refinement: Refinement, system: HeatEquations, name: str) -> Quantity:
    """Return a field of the coarser mesh on the cells of a system on the finer one."""
    field = fields.named[name]

    def prolonged(chunk: CellValues) -> Array:
        cells = system.mesh.cell_numbers[chunk.cells]
        points = chunk.quadrature.points
        values = np.empty((len(field.components) or 1, len(cells), len(points)))
        for chosen, parents, quadrature in refinement.in_parents(cells, points):
            in_parents = fields.mesh.values_in(parents, quadrature, chunk.material_id)
            values[:, chosen] = field.quantity(in_parents).reshape(-1, len(chosen), len(points))
        return values

    return prolonged


def _takes_a_guess(solve: Callable[..., Solution]) -> bool:
    return "guess" in inspect.signature(solve).parameters
