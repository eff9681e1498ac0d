"""Any saddle-point problem, given as two spaces and three forms, for the laboratory to test."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from infsup.discrete import Discrete, scale_of
from infsup.lattice import Folding, Lattice, Seminorm, in_orthonormal_rows, root_of
from mixedfem import InputError, Mesh
from mixedfem.fem import assembly, space
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Cell
from mixedfem.fem.kernels.sparse import is_symmetric
from mixedfem.reference.shapes import shape_named
from mixedfem.reference.user_bases import checked_basis, mapping_named
from mixedfem.runtime.errors import count, known_name, located


class Space:
    """A finite element space on one shape of cell.

    Parameters
    ----------
    functions : sequence of SymPy expressions, or of triples of them
        In `xi`, `eta` and `zeta`, as for a `mixedfem.Element`.
    shape : {"hexahedron", "wedge", "pyramid", "tetrahedron"}
    components : int
        How many copies of scalar functions make the field: 3 for a vector.
    mapping : {"identity", "contravariant", "covariant"}
        A Piola mapping is for functions that are vectors.
    continuous : bool or "mean"
        Whether neighbours share their values on a face, nothing, or only the mean.
    """

    def __init__(
        self,
        functions: Iterable[Any],
        shape: str = "hexahedron",
        *,
        components: int = 1,
        mapping: str = "identity",
        continuous: bool | str = True,
    ) -> None:
        self.components = count(components, "components")
        rule = mapping_named(mapping)
        if rule.value != "identity" and components != 1:
            raise InputError(f"a function with the {rule.value} mapping is a vector already: leave components out")
        self.basis = checked_basis(shape_named(shape), functions, continuous=continuous, mapping=rule)

    def on(self, mesh: Mesh) -> space.Space:
        shape = self.basis.shape
        if list(mesh.shapes) != [shape]:
            raise InputError(f"the space is for a mesh of {shape.name} cells alone")
        return space.Space.on(mesh, {shape: self.basis}, components=self.components)


class SaddlePoint:
    """The problem whose inf-sup constant is the least over q in Q, of the greatest over v in V, of b(q, v) / ‖q‖ ‖v‖.

    The forms are written with `mixedfem.forms`, and are integrated over the cells. Each takes two functions and a
    `cell`, which has the position `x`.

    Parameters
    ----------
    V, Q : Space
        For Stokes flow, the velocity and the pressure.
    a : callable
        `a(u, v, cell)` is the integrand of the squared norm of V.
    b : callable
        `b(q, v, cell)` is that of the coupling.
    c : callable
        `c(p, q, cell)` is that of the squared norm of Q.
    name : str
        For messages and pictures.
    """

    def __init__(self, V: Space, Q: Space, *, a: Form, b: Form, c: Form, name: str = "the pair") -> None:
        if not isinstance(V, Space) or not isinstance(Q, Space) or not all(map(callable, (a, b, c))):
            raise InputError("V and Q must each be an infsup.Space, and a, b and c must be functions")
        for letter, form in zip("abc", (a, b, c), strict=True):
            try:
                inspect.signature(form).bind("first", "second", "cell")
            except TypeError:
                raise InputError(f"the form {letter} must take three arguments: two functions and the cell") from None
        if V.basis.shape is not Q.basis.shape:
            raise InputError(
                f"the spaces cannot be joined: V is on a {V.basis.shape.name}, and Q on a {Q.basis.shape.name}"
            )
        self.name = name
        self.shape = V.basis.shape.name
        self._spaces = V, Q
        self._forms = a, b, c

    def on(self, mesh: Mesh, *, fixed: Sequence[str] | None = None) -> Discrete:
        """Return the problem on a mesh, for `constant`, `worst_modes` and `spectrum`.

        Parameters
        ----------
        mesh : Mesh
        fixed : sequence of str, optional
            The boundaries on which the functions of V vanish. By default they do on the whole surface.

        Returns
        -------
        object
        """
        names = [fixed] if isinstance(fixed, str) else fixed or ()
        faces = [mesh.boundary(known_name("boundary", name, mesh.boundaries)) for name in names]
        V, Q, A, B, C = self._assembled(mesh)
        return Discrete(V, Q, A, B, C, mesh.surface if fixed is None else np.vstack([mesh.surface[:0], *faces]))

    def lattice(self, unit: Mesh, edges: Any) -> Lattice:
        """Return the periodic problem of a mesh that fills one repeating unit."""
        V, Q, A, B, C = self._assembled(unit)
        primal, dual = (Folding.of(field, edges).with_components(field.components) for field in (Q, V))
        root, scale = root_of(C.toarray()), scale_of(A, B, C)
        coupling = in_orthonormal_rows(B.toarray() / scale, root)[None]
        return Lattice(root, coupling, primal, Seminorm(root_of(A.toarray()), dual), scale)

    def _assembled(self, mesh: Mesh) -> tuple[Any, ...]:
        V, Q = (given.on(mesh) for given in self._spaces)
        points = max(basis.gauss_points for basis in (*V.bases.values(), *Q.bases.values(), mesh.blocks[0].basis))
        cells = list(map(Cell, mesh.cell_values(points, mesh.region("all"))))
        matrices = []
        for letter, form, spaces in zip("abc", self._forms, ((V, V), (Q, V), (Q, Q)), strict=True):
            with located(f"the form {letter}"):
                matrices.append(matrix := assembly.matrix(form, *spaces, cells))
                if letter != "b" and not (is_symmetric(matrix) and matrix.diagonal().min() >= 0 and matrix.nnz):
                    raise InputError("it must be the square of a norm, which is symmetric and not negative")
        return V, Q, *matrices
