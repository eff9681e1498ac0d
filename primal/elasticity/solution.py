"""A deformed body: its displacement, its stress and the reactions of its supports."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixedfem.elasticity import weak_form
from mixedfem.elasticity.materials import COMPONENTS, von_mises
from mixedfem.elasticity.problem import Problem
from mixedfem.elasticity.state import ElasticState
from mixedfem.fem import assembly
from mixedfem.fem.forms import at_points, dot
from mixedfem.fem.postprocessing.fields import NamedField
from mixedfem.fem.space import Field
from mixedfem.io.result import SystemSolution
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import known_name, positive
from mixedfem.solvers.solver import Statistics
from primal import recovery

_SHOWN_AS = 0.08
"""A picture draws the largest displacement as about this fraction of the size of the body."""


class Solution(SystemSolution):
    """The displacement and the stress everywhere, from a solve or a vibration.

    Attributes
    ----------
    problem : Problem
    time : float
        In s; 0 for a body at rest.
    statistics : object
        With `element`, `unknowns`, `solver`, `iterations` and `factorisations`.
    """

    problem: Problem
    state: ElasticState

    def __init__(
        self,
        state: ElasticState,
        statistics: Statistics,
        unbalanced: Array,
        stress: str = "averaged",
        magnification: float | None = None,
    ) -> None:
        system = state.system
        space = system.space
        displacement = state.field("u")
        reactions = (unbalanced - system.supports.projector @ unbalanced).reshape(-1, 3)
        shown_reactions = Field(space, system.supports.of_boundaries(reactions))

        def raw_stress(chunk: CellValues) -> Array:
            cell = state.cell(chunk)
            return at_points(weak_form.stress(weak_form.elastic_strain(cell), cell))

        def at_nodes_only(chunk: CellValues) -> Array:
            return np.asarray(shown_reactions(chunk) * (np.abs(space.values(chunk) - 1).min(axis=0) < 1e-6))

        shown_stress, patches = recovery.recovered(stress, raw_stress, 6, system, space, lambda: system.material_ids)
        named = {
            "von_mises": NamedField(lambda chunk: von_mises(shown_stress(chunk)), "Pa"),
            "displacement": NamedField(displacement, "m", tuple("xyz")),
            "stress": NamedField(shown_stress, "Pa", COMPONENTS),
            "reaction": NamedField(at_nodes_only, "N", tuple("xyz")),
        }
        super().__init__(state, statistics, named, patches, space.display_degree)
        self._unbalanced = unbalanced
        self._reactions = reactions
        self._recovery = stress
        factor = magnification or self._visible_magnification()
        self._magnification = factor
        self.fields = replace(
            self.fields,
            shown_at=lambda chunk: chunk.x + factor * displacement(chunk),
            caption=f"displacement shown × {factor:g}",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.state, self.statistics, self._unbalanced, self._recovery, self._magnification)

    def _visible_magnification(self) -> float:
        size = np.ptp(self.state.system.supports.points, axis=0).max()
        return float(f"{_SHOWN_AS * size / (self.largest_displacement() or np.inf):.1g}") or 1

    def recovered(self, stress: str) -> Self:
        """Return the same solution with its stress recovered in another way.

        Parameters
        ----------
        stress : {"raw", "averaged", "projected"}
            As it is in each cell; averaged at the nodes; or projected in L2. Each material is done apart.

        Returns
        -------
        Solution
        """
        return type(self)(self.state, self.statistics, self._unbalanced, stress, self._magnification)

    def magnified(self, factor: float) -> Self:
        """Return the same solution, with its pictures drawn to another scale.

        Parameters
        ----------
        factor : float
            How many times its size the displacement is shown.

        Returns
        -------
        Solution
        """
        factor = positive(factor, "the magnification")
        return type(self)(self.state, self.statistics, self._unbalanced, self._recovery, factor)

    def displacement(self, points: ArrayLike) -> Array:
        """Return the displacement at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        numpy.ndarray, (3,) or (n, 3)
            In m.
        """
        return self._probe("displacement", points)

    def stress(self, points: ArrayLike) -> Array:
        """Return the stress at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        numpy.ndarray, (6,) or (n, 6)
            In Pa, in the order xx, yy, zz, xy, yz, xz.
        """
        return self._probe("stress", points)

    def von_mises(self, points: ArrayLike) -> Array:
        """Return the von Mises stress at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        float, or numpy.ndarray (n,)
            In Pa.
        """
        return self._probe("von_mises", points)

    def reaction(self, where: str | ArrayLike) -> Array:
        """Return the force of the supports on the body.

        Parameters
        ----------
        where : str, or array_like (3,) or (n, 3)
            A boundary; or points in m, at which it is 0 except at a node.

        Returns
        -------
        numpy.ndarray, (3,) or (n, 3)
            In N.
        """
        if not isinstance(where, str):
            return self._probe("reaction", where)
        boundary = known_name("boundary", where, self.mesh.boundaries)
        return self.state.system.supports.force(boundary, self._reactions)

    def largest_displacement(self) -> float:
        """Return the largest displacement at a node.

        Returns
        -------
        float
            In m.
        """
        return float(np.linalg.norm(self.state.field("u").coefficients, axis=1).max())

    def largest_von_mises(self) -> float:
        """Return the largest von Mises stress at a node.

        Returns
        -------
        float
            In Pa.
        """
        nodes = self.state.system.space.nodes_in(self.mesh.region("all"), self.problem.material_ids)
        return max(float(self.fields.named["von_mises"].quantity(chunk).max()) for chunk in nodes)

    def strain_energy(self) -> float:
        """Return the energy of the elastic part of the strain.

        Returns
        -------
        float
            In J.
        """
        energies = []
        for cell in self.state.cells(self.state.system.cells):
            strain = weak_form.elastic_strain(cell)
            energies.append(assembly.integrals(dot(strain, weak_form.stress(strain, cell)) / 2, cell))
        return self.mesh.comm.total(energies)


class Mode(Solution):
    """A natural mode, scaled to a modal mass of 1."""

    @property
    def frequency(self) -> float:
        """The natural frequency, in Hz."""
        assert self.state.frequency is not None
        return self.state.frequency
