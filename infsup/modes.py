"""The inf-sup test on a mesh. In heat conduction, γ measures how much of a temperature gradient the flux can see."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from infsup import heat_pairs
from infsup.discrete import Discrete
from infsup.eigenproblem import BYTES_PER_DENSE_ENTRY
from mixedfem import InputError, Problem, SolveError, System
from mixedfem.fem.postprocessing.fields import Fields, NamedField
from mixedfem.fem.space import Field, Space
from mixedfem.heat.systems.dual import DualSystem
from mixedfem.heat.systems.mixed import MixedSystem
from mixedfem.io.result import Result
from mixedfem.numerics.tensors import Array
from mixedfem.reference.mappings import Mapping
from mixedfem.runtime import errors
from mixedfem.runtime.machine import require_memory, serial_blas

METHODS = ("auto", "dense", "sparse")
_DENSE_UP_TO = 400
"""Temperatures. With more, Lanczos's method is quicker."""
_ROUNDING = 1e-10
"""An eigenvalue below this is zero."""


class Mode(Result):
    """A temperature pattern, scaled to a largest coefficient of 1, and its `gamma`. It can be plotted and written.

    `plot` cuts it where it peaks, unless it is given a plane, a line or a view.
    """

    def __init__(self, space: Space, gamma: float, coefficients: Array, problem: Problem | None) -> None:
        self.gamma = gamma
        scaled = coefficients / coefficients[np.argmax(np.abs(coefficients))]
        self._pattern = Field(space, scaled if space.components == 1 else scaled.reshape(space.size, -1))
        n = space.components if space.mapping is Mapping.IDENTITY else 3
        components = () if n == 1 else tuple("xyz") if n == 3 else tuple(map(str, range(n)))
        self._name = "mode" if problem is None else "temperature"
        named = {self._name: NamedField(self._pattern, components=components, signed=n == 1)}
        mesh = space.mesh
        material_ids = np.zeros(mesh.n_cells, dtype=int) if problem is None else problem.material_ids
        names = ("all",) if problem is None else tuple(problem.materials)
        patches = None if space.is_continuous and space.mapping is Mapping.IDENTITY else mesh.cell_numbers
        super().__init__(Fields(mesh, named, material_ids, names, patches, space.display_degree, shows_cells=True))

    def cut(self) -> tuple[str, float]:
        """Return the plane through the peak of the mode on which it varies most."""
        space = self._pattern.space
        has_nodes = space.is_continuous and space.mapping is Mapping.IDENTITY
        chunks = list(
            space.nodes_in(self.mesh.region("all")) if has_nodes else self.mesh.cell_values(1, self.mesh.region("all"))
        )
        scalar = self.fields.scalar(None)[0]
        x = np.hstack([chunk.x.reshape(3, -1) for chunk in chunks])
        values = np.concatenate([scalar(chunk).ravel() for chunk in chunks])
        peak = x[:, np.argmax(np.abs(values).round(6))]
        nearness = np.abs(x - peak[:, None]) <= 1e-6 * np.ptp(x, axis=1, keepdims=True)
        spreads = [np.ptp(values[near]).round(3) for near in nearness]
        areas = np.prod(np.ptp(x, axis=1)) / np.ptp(x, axis=1)
        axis = max(range(3), key=lambda i: (spreads[i] * (areas[i] > 0.1 * areas.max()), areas[i].round(9), i))
        return "xyz"[axis], float(peak[axis])

    def _usual_plane(self) -> tuple[str, float]:
        return self.cut()

    def temperature(self, points: ArrayLike) -> Array:
        """Return the pattern at some points.

        Parameters
        ----------
        points : array_like, (3,) or (n, 3)
            In m.

        Returns
        -------
        float, or numpy.ndarray (n,)
            With no unit.
        """
        return self.fields.probe(self._name, points)


def constant(system: System | Discrete, *, method: str = "auto") -> float:
    """Return the inf-sup constant γ, over the free temperatures and with any enforced flux.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`, or from the `on` of a `SaddlePoint`.
    method : {"auto", "dense", "sparse"}
        "sparse" is Lanczos's, which never forms A⁻¹. "auto" chooses by size.

    Returns
    -------
    float
        For an element of heat conduction, from 0 to 1.

    Examples
    --------
    >>> import infsup, mixedfem as mf
    >>> system = mf.assemble(mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1)}), "HC8/8")
    >>> print(f"{infsup.constant(system):.3f}")
    1.000
    """
    return worst_modes(system, 1, method=method)[0].gamma


def worst_modes(system: System | Discrete, count: int = 1, *, method: str = "auto") -> list[Mode]:
    """Return the temperature patterns that the flux sees least.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`, or from the `on` of a `SaddlePoint`.
    count : int
        How many.
    method : {"auto", "dense", "sparse"}
        As for `constant`. The sparse one may give a repeated γ only once.

    Returns
    -------
    list of Mode
        That with the smallest γ first.
    """
    method = errors.known_name("method", method, METHODS)
    tested = TestedSystem(system)
    size = tested.n_modes
    if errors.count(count, "count") > size:
        raise InputError(f"{count} mode(s) were asked for, and the system has {size} free temperatures")
    dense = method == "dense" or (method == "auto" and size <= _DENSE_UP_TO) or size <= 2 * count + 1
    if dense:
        require_memory(BYTES_PER_DENSE_ENTRY * size**2, f"the dense method, on {size} temperatures,", SolveError)
    values, vectors = tested.eigenvalues(count, dense=dense)
    return [tested.mode(float(np.sqrt(values[i])), vectors[:, i]) for i in np.argsort(values)]


class TestedSystem:
    """What the inf-sup test needs of a system: the eigenproblem over the `free` unknowns of a `space`."""

    def __init__(self, system: System | Discrete) -> None:
        self._problem = system.problem if isinstance(system, System) else None
        tested = heat_pairs.dual_on_its_mesh(system) if isinstance(system, DualSystem) else system
        if not isinstance(tested, MixedSystem | Discrete):
            raise InputError("the inf-sup test needs a mixed system, from mixedfem.assemble or SaddlePoint.on")
        self._tested = tested
        self.space = tested.space
        self.n_modes = heat_pairs.n_modes(tested) if isinstance(tested, MixedSystem) else tested.n_modes

    def eigenvalues(self, count: int, *, dense: bool) -> tuple[Array, Array]:
        """Return the least γ², and their vectors as columns."""
        tested = self._tested
        problem = (
            heat_pairs.eigenproblem_of(tested, dense=dense)
            if isinstance(tested, MixedSystem)
            else tested.eigenproblem()
        )
        with serial_blas():
            values, vectors = problem.dense(count) if dense else problem.lanczos(count)
        values = np.where(values < _ROUNDING, 0, values)
        if not isinstance(tested, MixedSystem):
            return tested.scale**2 * values, vectors
        coefficients = np.zeros((self.space.size, count))
        coefficients[tested.constraints.free] = vectors
        return tested.primal_weight + (1 - tested.primal_weight) * np.minimum(values, 1), coefficients

    def mode(self, gamma: float, coefficients: Array) -> Mode:
        return Mode(self.space, gamma, coefficients, self._problem)
