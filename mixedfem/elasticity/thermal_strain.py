"""Thermal strain, of the same order as the element's own strain.

A linear element's strain is about constant in a cell, and a quadratic one's about linear. Any richer part of α ΔT is
one that no displacement can follow, and would show as stress that swings within every cell. So it is fitted away.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mixedfem import Solution
from mixedfem.elasticity.problem import Problem
from mixedfem.fem.adaptive_quadrature import Subdivision
from mixedfem.fem.space import Quantity, Space
from mixedfem.mesh.geometry import Sample
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.runtime.errors import located
from mixedfem.values.value import POSITION, Value


class Thermal:
    """A problem's temperature, and the strain that it causes, on the `cells` of a space."""

    def __init__(self, problem: Problem, space: Space, cells: Sequence[Sample], gauss_points: int) -> None:
        self._problem = problem
        self._space = space
        self._subdivision = Subdivision(space.mesh, cells, gauss_points, on_faces=False)
        self._kept: tuple[float, Quantity] | None = None

    def temperature(self, time: float) -> Quantity:
        given = self._problem.temperature
        if isinstance(given, Solution):
            return self._solved_temperature
        return lambda sample: np.zeros(sample.x.shape[1:]) if given is None else given(sample.x, time)

    @cached_property
    def _solved_temperature(self) -> Quantity:
        assert isinstance(self._problem.temperature, Solution)
        return self._problem.temperature.fields.on(self._space.mesh, "temperature")

    def strain(self, time: float) -> Quantity | None:
        """The three normal strains, if there is a temperature."""
        problem = self._problem
        if problem.temperature is None:
            return None
        if self._kept is None or (problem.heats_in_time and self._kept[0] != time):
            temperature = self.temperature(time)
            given = [problem.temperature, problem.reference_temperature]
            varying = [value for value in given if isinstance(value, Value) and value.depends & POSITION]

            def rise(sample: Sample) -> Array:
                return np.asarray(temperature(sample) - problem.reference_temperature(sample.x))[None]

            cells = self._subdivision.following(rise, varying, "the rise of the temperature")
            self._kept = time, _fitted(partial(self._unfitted, temperature), self._space, cells)
        return self._kept[1]

    def _unfitted(self, temperature: Quantity, sample: Sample) -> Array:
        problem = self._problem
        expansion = problem.material(sample.part).expansion
        assert expansion is not None
        T = temperature(sample)
        with located(problem.material_name(sample.part)):
            rise = T - problem.reference_temperature(sample.x)
            return np.array([alpha(sample.x, 0.0, T) * rise for alpha in expansion.entries])


def _fitted(strain: Quantity, space: Space, cells: Sequence[Sample]) -> Quantity:
    """In each cell, the constant or linear function of x, y and z that is nearest to three normal strains in L2."""
    n = space.mesh.n_cells
    dtype = np.result_type(cells[0].x, strain(cells[0]))
    centres = np.zeros((3, n, 1), dtype)
    means = np.zeros((3, n, 1), dtype)
    slopes = np.zeros((3, 3, n), dtype)
    for sample in cells:
        here = sample.cells
        weights = sample.measure / sample.measure.sum(axis=1, keepdims=True)
        values = np.broadcast_to(strain(sample), sample.x.shape)
        centres[:, here] = np.sum(sample.x * weights, axis=-1, keepdims=True)
        means[:, here] = np.sum(values * weights, axis=-1, keepdims=True)
        if space.quadratic:
            offsets = sample.x - centres[:, here]
            spread = einsum("icq,jcq->cij", offsets * weights, offsets)
            trend = einsum("icq,jcq->cij", offsets * weights, values - means[:, here])
            slopes[:, :, here] = np.linalg.solve(spread, trend).T

    def fitted(sample: Sample) -> Array:
        here = sample.cells
        return np.asarray(means[:, here] + einsum("ijc,jcq->icq", slopes[:, :, here], sample.x - centres[:, here]))

    return fitted
