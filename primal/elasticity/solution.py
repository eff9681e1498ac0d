"""A deformed body: its displacement, its stress and the reactions of its supports."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.discrete.fields import Fields, Named
from mixedfem.discrete.space import Field, Quantity
from mixedfem.errors import known_name, positive
from mixedfem.meshes.geometry import Sample
from mixedfem.meshes.mesh import total
from mixedfem.result import Result
from mixedfem.solution import Statistics
from mixedfem.tensors import Array
from primal import recovery
from primal.elasticity.body import Body
from primal.elasticity.materials import COMPONENTS, von_mises
from primal.elasticity.supports import Supports


class Solution(Result):
    """It has `problem`, `time` and `statistics`. Its stress is averaged at the nodes of each material."""

    def __init__(
        self,
        body: Body,
        supports: Supports,
        displacement: Array,
        unbalanced: Array,
        thermal_strain: Quantity | None,
        time: float,
        statistics: Statistics,
    ) -> None:
        self.problem, self.time, self.statistics = body.problem, time, statistics
        self._body, self._supports, self._thermal_strain = body, supports, thermal_strain
        self._displacement = Field(body.space, displacement.reshape(-1, 3))
        self._reactions = Field(body.space, (unbalanced - supports.free @ unbalanced).reshape(-1, 3))
        self._show("averaged")
        seen = 0.08 * np.ptp(supports.points, axis=0).max() / (self.largest_displacement() or np.inf)
        self._magnify(float(f"{seen:.1g}") or 1)

    def _show(self, how: str) -> None:
        body, problem, space = self._body, self.problem, self._body.space

        def raw(s: Sample) -> Array:
            return body.stress(body.elastic_strain(self._displacement, self._thermal_strain, s), s)

        def at_nodes_only(s: Sample) -> Array:
            return np.asarray(self._reactions(s) * (np.abs(space.values(s) - 1).min(axis=0) < 1e-6))

        stress, patches = recovery.recovered(how, raw, 6, space, problem.parts, problem.parts, body.cells)
        named = {
            "von_mises": Named(lambda s: von_mises(stress(s)), "Pa"),
            "displacement": Named(self._displacement, "m", tuple("xyz")),
            "stress": Named(stress, "Pa", COMPONENTS),
            "reaction": Named(at_nodes_only, "N", tuple("xyz")),
        }
        self._fields = Fields(space.mesh, named, problem.parts, tuple(problem.materials), patches, space.quadratic)

    def _magnify(self, factor: float) -> None:
        self._factor, moved = factor, self._displacement
        caption = f"displacement shown × {factor:g}"
        self._fields = replace(self._fields, shown_at=lambda s: s.x + factor * moved(s), caption=caption)

    def recovered(self, stress: str) -> Self:
        """The same solution with its stress "raw", "averaged" at the nodes, or "projected" in L2."""
        solution = copy.copy(self)
        solution._show(stress)
        solution._magnify(self._factor)
        return solution

    def magnified(self, factor: float) -> Self:
        """The same solution, whose pictures show the displacement so many times its size."""
        solution = copy.copy(self)
        solution._magnify(positive(factor, "the magnification"))
        return solution

    def displacement(self, points: ArrayLike) -> Array:
        """(n, 3) → (n, 3)."""
        return self._fields.probe("displacement", points)

    def stress(self, points: ArrayLike) -> Array:
        """(n, 3) → (n, 6), in the order xx, yy, zz, xy, yz, xz."""
        return self._fields.probe("stress", points)

    def von_mises(self, points: ArrayLike) -> Array:
        """(n, 3) → (n,)."""
        return self._fields.probe("von_mises", points)

    def reaction(self, where: str | ArrayLike) -> Array:
        """The force of the supports on the body: over a boundary, or at points (where it is 0 except at a node)."""
        if not isinstance(where, str):
            return self._fields.probe("reaction", where)
        where = known_name("boundary", where, self.problem.mesh.boundaries)
        return self._supports.force(where, self._reactions.coefficients)

    def largest_displacement(self) -> float:
        """At a node."""
        return float(np.linalg.norm(self._displacement.coefficients, axis=1).max())

    def largest_von_mises(self) -> float:
        """At a node."""
        nodes = self._body.space.nodes_in(self.problem.mesh.region("all"), self.problem.parts)
        return max(float(self._fields.named["von_mises"].quantity(sample).max()) for sample in nodes)

    def strain_energy(self) -> float:
        strains = (
            (s, self._body.elastic_strain(self._displacement, self._thermal_strain, s)) for s in self._body.cells
        )
        return total(self._body.stress(strain, s) * strain * s.measure for s, strain in strains) / 2


class Mode(Solution):
    """A natural mode, scaled to a modal mass of 1, with its `frequency` in Hz."""

    frequency: float
