"""Adaptive mesh refinement: solve, estimate and refine, until the estimate meets an accuracy or a budget ends."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.fem.postprocessing.fields import Fields
from mixedfem.fem.space import Quantity
from mixedfem.heat.equations.heat_equations import HeatEquations
from mixedfem.heat.error.estimate import ErrorEstimate
from mixedfem.heat.model.problem import Problem
from mixedfem.heat.results.solution import TEMPERATURE_UNITS, Solution
from mixedfem.heat.systems.system import Guess
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.refine.refinement import Refinement
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, SolveError, located, positive, warn

MAX_UNKNOWNS = 2e6
"""The default budget, which a machine with a few gigabytes can solve and estimate."""
_MAX_LEVELS = 30
"""Refinement stops here, because at a point with a Dirichlet value each level adds cells and the error never falls."""
_MAX_CUTS = 3
"""Three bisections halve a tetrahedron's edges, which is the most that one estimate can justify."""


@dataclass(frozen=True)
class Level:
    """One solve of `adapt`. Printed, it is one line.

    Attributes
    ----------
    number : int
        0 on the mesh that was given.
    solution : Solution
    estimate : ErrorEstimate
    unknowns : int
    highest_temperature : float
        In °C or K.
    probes : dict of str to float
        The temperature at each.
    heat_in : dict of str to float
        In W, through each boundary that has a condition.
    """

    number: int
    solution: Solution
    estimate: ErrorEstimate
    unknowns: int
    highest_temperature: float
    probes: dict[str, float]
    heat_in: dict[str, float]

    def __str__(self) -> str:
        unit = self.solution.problem.temperature_unit
        degrees = f" {TEMPERATURE_UNITS[unit]}" if unit else ""
        parts = [
            f"level {self.number}: {self.unknowns} unknowns",
            f"error {100 * self.estimate.relative:.3g} %",
            f"highest T {self.highest_temperature:.6g}{degrees}",
            *(f"T at {name} {T:.6g}{degrees}" for name, T in self.probes.items()),
            *(f"{watts:.6g} W in at {name}" for name, watts in self.heat_in.items()),
        ]
        return ", ".join(parts)


def adapt(
    problem: Problem,
    solve: Callable[..., Solution],
    *,
    accuracy: float = 0.01,
    max_unknowns: float = MAX_UNKNOWNS,
    probes: Mapping[str, ArrayLike] | None = None,
    on_step: Callable[[Level], object] | None = None,
) -> Solution:
    """Refine the mesh until the estimated error of the steady flux is small enough.

    Tetrahedra are refined where the error is, and any other mesh everywhere. If the budget or the memory ends first,
    a warning says so.

    Parameters
    ----------
    problem : Problem
    solve : callable
        From a Problem to its Solution: `primal.solve`, `mixedfem.solve`, or one of those with options.
        If it has a parameter `guess`, as those have, each solve starts from the last solution.
    accuracy : float
        For `error_estimate().relative`, a fraction: 0.01 is 1 %.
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
    check_goal(accuracy, max_unknowns)
    points = {}
    for name, point in (probes or {}).items():
        with located(f"probe {name!r}"):
            points[name] = problem.mesh.inside(problem.mesh.in_space(np.reshape(point, (1, -1)), "its point"))
    for level in _levels(problem, solve, accuracy, max_unknowns, points):
        if on_step is print:
            level.solution.mesh.comm.on_root(partial(print, level, flush=True))
        elif on_step is not None:
            on_step(level)
    return level.solution


def check_goal(accuracy: float, max_unknowns: float = MAX_UNKNOWNS) -> None:
    if positive(accuracy, "the accuracy") >= 1:
        raise InputError(f"the accuracy is a fraction, such as 0.01 for 1 %, and must be less than 1, not {accuracy}")
    if max_unknowns != np.inf:
        positive(max_unknowns, "max_unknowns")


def _levels(
    problem: Problem,
    solve: Callable[..., Solution],
    accuracy: float,
    max_unknowns: float,
    probes: Mapping[str, Array],
) -> Iterator[Level]:
    level = _level(0, solve(problem), accuracy, probes)
    yield level
    while level.estimate.relative > accuracy:
        try:
            finer, guess = _refined(level, accuracy, max_unknowns)
            solution = solve(finer, guess=guess) if _takes_a_guess(solve) else solve(finer)
            level = _level(level.number + 1, solution, accuracy, probes)
        except (InputError, SolveError, MemoryError) as obstacle:
            reached = f"{100 * level.estimate.relative:.3g} % with {level.unknowns} unknowns"
            warn(
                f"the accuracy of {100 * accuracy:.3g} % is not met: the estimate is {reached}, and that result is "
                f"kept. Refinement stopped because {str(obstacle) or 'the memory ran out'}"
            )
            return
        yield level


def _level(number: int, solution: Solution, accuracy: float, probes: Mapping[str, Array]) -> Level:
    if not isinstance(solution, Solution):
        raise InputError(f"solve must return a Solution, not {type(solution).__name__}")
    estimate = solution.error_estimate(rough=True)
    if 0.9 * accuracy < estimate.relative <= accuracy:
        estimate = solution.error_estimate()
    at_probes = {name: float(solution.temperature(point)[0]) for name, point in probes.items()}
    heat_in = {name: solution.heat_in(name) for name in solution.problem.boundaries}
    unknowns = solution.statistics.unknowns
    return Level(number, solution, estimate, unknowns, solution.temperature_range()[1], at_probes, heat_in)


def _refined(level: Level, accuracy: float, max_unknowns: float) -> tuple[Problem, Guess]:
    """Return the problem on the next mesh, and the present solution as the initial guess for it."""
    problem = level.solution.problem
    mesh = problem.mesh
    if level.number == _MAX_LEVELS:
        raise SolveError(f"there have been {_MAX_LEVELS} levels; look for a load or a fixed temperature at a point")
    cuts = None
    if mesh.is_of_tetrahedra:
        order = level.solution.state.system.space.degree
        now = level.estimate.relative
        lowest = 2 ** (-order / 2)  # halving every cell gains 2 ** order, so a lower goal would refine them all
        cuts = _cuts(level.estimate.cells, order, goal=np.clip(0.8 * accuracy, lowest * now, 0.8 * now))
    finer, refinement = mesh.refined_once(cuts)
    refined = problem.on(finer)
    unknowns = level.solution.state.system.on(refined.contact_set.cut_mesh, refined).n_unknowns
    if unknowns > max_unknowns:
        raise SolveError(f"the next mesh would have {unknowns} unknowns, and max_unknowns is {max_unknowns:.7g}")
    return refined, partial(_prolonged, level.solution.fields.whole, refinement)


def _cuts(errors: Array, order: int, goal: float) -> Array:
    """Return how often to bisect each cell, so that the errors of the pieces are equal and their sum meets the goal."""
    of_the_whole = 2 ** (-order / 3)  # what one cut leaves of a cell's error, where the solution is smooth
    of_a_piece = of_the_whole / np.sqrt(2)
    with np.errstate(divide="ignore"):
        excess = np.log(errors / errors.max()) / -np.log(of_a_piece)
    for limit in np.arange(0.1, 50, 0.1):
        cuts = np.clip(np.ceil(excess + limit), 0, _MAX_CUTS).astype(int)
        if np.linalg.norm(errors * of_the_whole**cuts) <= goal or cuts.min() == _MAX_CUTS:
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
