"""Thermal strain, of the same order as the element's own strain.

A linear element's strain is about constant in a cell, and a quadratic one's about linear. Any richer part of α ΔT is
one that no displacement can follow, and would show as stress that swings within every cell. So it is fitted away.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mixedfem.elasticity.problem import Problem
from mixedfem.fem.adaptive_quadrature import AdaptiveQuadrature
from mixedfem.fem.space import Quantity, Space
from mixedfem.heat.results.solution import Solution
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.runtime.errors import located
from mixedfem.values.value import POSITION, Value


class ThermalStrain:
    """The temperature of a problem, and the strain that it causes in the `cells` of a space."""

    def __init__(self, problem: Problem, space: Space, cells: Sequence[CellValues], gauss_points: int) -> None:
        self._problem = problem
        self._space = space
        self._quadrature = AdaptiveQuadrature(space.mesh, cells, gauss_points, on_faces=False)
        self._kept: tuple[float, Quantity] | None = None

    def temperature(self, time: float) -> Quantity:
        given = self._problem.temperature
        if isinstance(given, Solution):
            return self._solved_temperature
        return lambda chunk: np.zeros(chunk.x.shape[1:]) if given is None else given(chunk.x, time)

    @cached_property
    def _solved_temperature(self) -> Quantity:
        assert isinstance(self._problem.temperature, Solution)
        return self._problem.temperature.fields.on(self._space.mesh, "temperature")

    def strain(self, time: float) -> Quantity | None:
        """Return the three normal strains, or None if there is no temperature."""
        problem = self._problem
        if problem.temperature is None:
            return None
        if self._kept is None or (problem.heats_in_time and self._kept[0] != time):
            temperature = self.temperature(time)
            given = [problem.temperature, problem.reference_temperature]
            varying = [value for value in given if isinstance(value, Value) and value.depends & POSITION]

            def rise(chunk: CellValues) -> Array:
                return np.asarray(temperature(chunk) - problem.reference_temperature(chunk.x))[None]

            cells = self._quadrature.resolving(rise, varying, "the rise of the temperature")
            self._kept = time, _fitted(partial(self._unfitted, temperature), self._space, cells)
        return self._kept[1]

    def _unfitted(self, temperature: Quantity, chunk: CellValues) -> Array:
        problem = self._problem
        expansion = problem.material(chunk.material_id).expansion
        assert expansion is not None
        T = temperature(chunk)
        with located(problem.material_name(chunk.material_id)):
            rise = T - problem.reference_temperature(chunk.x)
            return np.array([alpha(chunk.x, 0.0, T) * rise for alpha in expansion.entries])


def _fitted(strain: Quantity, space: Space, cells: Sequence[CellValues]) -> Quantity:
    """Return the L2 projection of three normal strains on constant or linear functions of x, y and z in each cell."""
    n = space.mesh.n_cells
    dtype = np.result_type(cells[0].x, strain(cells[0]))
    centres = np.zeros((3, n, 1), dtype)
    means = np.zeros((3, n, 1), dtype)
    slopes = np.zeros((3, 3, n), dtype)
    for chunk in cells:
        here = chunk.cells
        weights = chunk.measure / chunk.measure.sum(axis=1, keepdims=True)
        values = np.broadcast_to(strain(chunk), chunk.x.shape)
        centres[:, here] = np.sum(chunk.x * weights, axis=-1, keepdims=True)
        means[:, here] = np.sum(values * weights, axis=-1, keepdims=True)
        if space.degree > 1:
            offsets = chunk.x - centres[:, here]
            spread = einsum("icq,jcq->cij", offsets * weights, offsets)
            trend = einsum("icq,jcq->cij", offsets * weights, values - means[:, here])
            slopes[:, :, here] = np.linalg.solve(spread, trend).T

    def fitted(chunk: CellValues) -> Array:
        here = chunk.cells
        return np.asarray(means[:, here] + einsum("ijc,jcq->icq", slopes[:, :, here], chunk.x - centres[:, here]))

    return fitted
