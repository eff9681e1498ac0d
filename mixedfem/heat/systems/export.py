"""The export of a system as plain linear algebra, for users with their own solver. It uses the basis of A and B."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import ArrayLike
from scipy.sparse import block_array, csr_array, diags_array

from mixedfem.fem.space import Space
from mixedfem.heat.equations import null_space
from mixedfem.heat.equations.heat_equations import HeatEquations, HeatState
from mixedfem.heat.results.solution import Solution
from mixedfem.io import tables
from mixedfem.io.atomic import replacing
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError
from mixedfem.solvers.solver import Statistics


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Arrays with an entry for each unknown: the flux first, then any multipliers of enforced flux, and then T.

    Attributes
    ----------
    field : "q", "multiplier" or "T"
    component : int
        0, 1 or 2 for the flux along x, y or z; otherwise 0.
    kind : "vertex", "edge", "face" or "interior"
        What its function belongs to.
    position : (n, 3)
        The centre of that, in m.
    fixed : bool
    """

    field: Array
    component: Array
    kind: Array
    position: Array
    fixed: Array

    def __len__(self) -> int:
        return len(self.field)


class Export(HeatEquations):
    """The methods of a system that present it as plain linear algebra."""

    solution_type: type[Solution] = Solution

    @property
    def unknowns(self) -> Unknowns:
        """The field, component, kind and position of each unknown, and whether it is fixed."""
        fields = []
        components = []
        kinds = []
        positions = []
        for name, (space, functions) in self.functions().items():
            fields.append(np.full(len(functions), name))
            components.append(np.arange(len(functions)) % (space.components if name == "q" else 1))
            kinds.append(space.dofmap.kinds[functions])
            positions.append(space.dofmap.centres[functions])
        field, component, kind, position = map(np.concatenate, (fields, components, kinds, positions))
        return Unknowns(field, component, kind, position, self._is_fixed)

    def constrained(self) -> tuple[csr_array, Array]:
        """Return the steady equations K x = b, whose solution is a Solution's `vector`.

        A fixed temperature keeps its place, with a 1 on the diagonal and its value in b; its column is moved to b. The
        heat balance of a mixed system has the paper's sign, so that without stabilisation K is symmetric.

        Returns
        -------
        K : scipy.sparse.csr_array
        b : numpy.ndarray
        """
        system = self.in_element_basis()
        steady = [term for term in system.terms if term not in system.transient_terms]
        if any("T" in term.jacobian_depends for term in steady):
            raise InputError("there is one matrix only if no value depends on T, and all terms of your own are linear")
        state = system.constraints.imposed(system.uniform(0.0, 0.0))
        null_space.require_no_null_space(system, system.load_jacobian(state))
        jacobian = system.jacobian(state)
        sizes = system.layout.sizes
        blocks = [
            [jacobian[i, j].formed if (i, j) in jacobian else csr_array((sizes[i], sizes[j])) for j in sizes]
            for i in sizes
        ]
        signs = np.ones(system.n_unknowns)
        signs[system.layout["T"]] = -1 if "q" in sizes else 1
        is_free = 1.0 - self._is_fixed
        matrix = diags_array(signs * is_free) @ block_array(blocks, format="csr") @ diags_array(is_free)
        return csr_array(matrix + diags_array(1 - is_free)), state.vector - signs * is_free * system.residual(state)

    def solution(self, vector: ArrayLike) -> Solution:
        """Return the Solution that has the given unknowns, whether or not they solve the equations.

        Parameters
        ----------
        vector : array_like, (n_unknowns,)
            In the order of `unknowns`: the flux in W/m², and T in °C or K.

        Returns
        -------
        Solution
        """
        system = self
        values = np.asarray(vector if not isinstance(vector, tuple) or np.isscalar(vector[0]) else None)
        if values.dtype.kind not in "iuf" or values.shape not in ((system.n_unknowns,), (system.n_unknowns, 1)):
            found = f"{values.dtype} in the shape {values.shape}" if values.ndim else f"a {type(vector).__name__}"
            raise InputError(f"the vector must be {system.n_unknowns} real numbers, and is {found}")
        if not np.isfinite(values).all():
            raise InputError("the vector has values that are not finite")
        given = HeatState(system.in_element_basis(), values.astype(float).ravel(), 0.0)
        return self.solution_type(self.converted(given), Statistics(system.element, system.n_unknowns))

    def export(self, folder: str | PathLike[str]) -> None:
        """Write `constrained` as matrix.mtx and rhs.mtx, in the Matrix Market format, and `unknowns` as unknowns.csv.

        Parameters
        ----------
        folder : str or path
        """
        matrix, rhs = self.constrained()
        for name, content in ("matrix", matrix), ("rhs", rhs[:, None]):
            with replacing(Path(folder, f"{name}.mtx")) as file:
                scipy.io.mmwrite(file, content, precision=17, symmetry="general")
        listed = self.unknowns
        columns = [listed.field, listed.component, listed.kind, *listed.position.T, listed.fixed.astype(int)]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        tables.write(Path(folder, "unknowns.csv"), ["field", "component", "kind", *"xyz", "fixed"], rows)

    def functions(self) -> dict[str, tuple[Space, Array]]:
        """Return for each field a space, and the function of that space at which each unknown is."""
        return {"T": (self.space, np.arange(self.space.size))}

    @property
    def _is_fixed(self) -> Array:
        return np.append(np.zeros(self.layout["T"].start, dtype=bool), self.constraints.is_fixed)
