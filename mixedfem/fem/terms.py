"""A term of a weak form, which gives a system a residual and a Jacobian."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import FacePair
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.factored import FactoredBuilder
from mixedfem.fem.kernels.sparse import Matrix
from mixedfem.fem.operators import Jacobian, Operator, added
from mixedfem.fem.system import System
from mixedfem.mesh.geometry import CellValues
from mixedfem.mesh.interfaces.face_pairs import face_pairs
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.runtime.errors import InputError, is_library_module, located

TIME_AND_TEMPERATURE = frozenset("tT")
AnyState: TypeAlias = Any
"""The kind of `State` that the system of a term has."""


class Term:
    """A term of the weak form. Subclass it, write its two forms, and give it to a Problem among its `terms`.

    The equations are that the residuals of all terms add up to zero. In the heat balance, a residual is the heat
    that is lost, so a source counts as negative. The forms are written with `mixedfem.forms`.

    Attributes
    ----------
    region : str
        The cells that it is integrated over: "all", unless another region is named.
    boundary : str or None
        If it is given, the term is integrated over these faces instead.
    between_cells : bool
        If it is True, the term is integrated over the faces inside its region. Functions, fields and `k` are then
        pairs, for `jump` and `average`. The one `normal` points from the first side to the second. MPI runs refuse it.
    linear : bool
        True if its Jacobian is the same at every temperature and time, so that one factorisation serves. The default,
        False, brings in Newton's method.
    test, trial : str
        The field whose equation it is in, and the one that `jacobian` is for: "T" by default, or in a mixed system "q".

    Examples
    --------
    A sink of 2 T watts in each cubic metre, against a source of 10:

    >>> import mixedfem as mf
    >>> class Sink(mf.Term):
    ...     def residual(self, P, cell):
    ...         return P * 2 * cell.T
    ...     def jacobian(self, P, dT, cell):
    ...         return P * 2 * dT
    >>> problem = mf.Problem(mf.box((1, 1, 1)), {"all": mf.Material(1, source=10)}, terms=[Sink()])
    >>> print(f"{mf.solve(problem).mean_temperature():.3f}")
    5.000
    """

    region = "all"
    boundary: str | None = None
    between_cells = False
    linear = False
    test = "T"
    trial = "T"

    def residual(self, test: Array, cell: Any, /) -> Array:
        """Return the integrand of the residual.

        Parameters
        ----------
        test : array
            The test function, which has no unit.
        cell : object
            It has the fields `T` and `q` (W/m²), the conductivity `k` (W/(m K)), the position `x` (m), the `time` (s),
            and on a face the outward `normal`.

        Returns
        -------
        array
            For the heat balance, in W/m³, or on faces in W/m².
        """
        raise InputError("it needs a method residual(P, cell)")

    def jacobian(self, test: Array, trial: Array, cell: Any, /) -> Array:
        """Return the integrand of the Jacobian, which is the change of `residual` when a field changes by the trial
        function.

        A term that depends on no field leaves it out.

        Parameters
        ----------
        test : array
            The test function.
        trial : array
            The change of the field, in its unit.
        cell : object
            As for `residual`.

        Returns
        -------
        array
            In the unit of `residual`.
        """
        raise NotImplementedError

    # What follows serves a System.

    @property
    def depends(self) -> frozenset[str]:
        """The variables among x, y, z, t and T that its values are known to depend on."""
        return frozenset()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        """The variables among t and T that its Jacobian may depend on."""
        return frozenset() if self.linear else TIME_AND_TEMPERATURE

    @property
    def owner(self) -> str:
        """The words by which an error message names its place, if that is not a material."""
        return "" if self.boundary is None else f"boundary {self.boundary!r}"

    def jacobian_forms(self, state: AnyState) -> Mapping[str, Form]:
        """Return the forms of the Jacobian, by the field of their trial function."""
        return {} if type(self).jacobian is Term.jacobian else {self.trial: self.jacobian}

    def chunks(self, state: AnyState) -> Sequence[CellValues]:
        return _chunks(state.system, self.region, self.boundary)

    def cells(self, state: AnyState) -> Iterator[Any]:
        if self.between_cells:
            for first, second in face_pairs(
                state.system.mesh, state.system.gauss_points, self.region, state.system.material_ids
            ):
                yield FacePair(state.cell(first), state.cell(second))
        else:
            yield from state.cells(self.chunks(state), self.owner)

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {self.test: self.integrated(self.residual, state)}

    def assemble_jacobian(self, state: AnyState) -> Jacobian:
        return self._jacobian_of(self.jacobian_forms(state), state)

    def integrated(self, form: Form, state: AnyState) -> Array:
        """Assemble the vector of a linear form over this term's cells."""
        with self._named():
            vector = assembly.vector(form, state.system.spaces[self.test], self.cells(state))
            self._require_finite(vector, "residual")
        return vector

    def assembled(self, form: Form, trial: str, state: AnyState) -> csr_array:
        """Assemble the sparse matrix of a bilinear form over this term's cells."""
        spaces = state.system.spaces
        with self._named():
            matrix = assembly.matrix(form, spaces[self.test], spaces[trial], self.cells(state))
            self._require_finite(matrix.data, "jacobian")
        return matrix

    def matrix_of(self, form: Form, trial: str, state: AnyState) -> Matrix | CellMatrices:
        """Return the matrix of a bilinear form over this term's cells, by the quickest route that serves it."""
        system = state.system
        space = system.spaces[self.test]
        if trial != self.test or self.between_cells or not system.is_large:
            return self.assembled(form, trial, state)
        chunks = self.chunks(state)
        with self._named():
            if system.is_matrix_free:
                in_cells = CellMatrices.of(form, space, self.cells(state), FactoredBuilder.room_for(chunks))
                if in_cells is not None:
                    return in_cells
            if self.boundary is None and sum(len(chunk.rows) for chunk in chunks) == system.mesh.n_cells:
                matrix = assembly.block_matrix(form, space, space, self.cells(state))
                self._require_finite(matrix.data, "jacobian")
                return matrix
        return self.assembled(form, trial, state)

    def _jacobian_of(self, forms: Mapping[str, Form], state: AnyState) -> Jacobian:
        return {(self.test, name): Operator.of(self.matrix_of(form, name, state)) for name, form in forms.items()}

    @property
    def _is_user_defined(self) -> bool:
        return not is_library_module(type(self).__module__)

    def _named(self) -> AbstractContextManager[None]:
        """Return a context in which errors name a user's term. The built-in terms name a material or a boundary."""
        return located(f"the term {type(self).__name__}") if self._is_user_defined else nullcontext()

    def _require_finite(self, values: Array, what: str) -> None:
        if self._is_user_defined and not np.isfinite(values).all():
            raise InputError(f"its {what} is not finite")


_known_chunks: WeakKeyDictionary[System, dict[tuple[str, str | None], list[CellValues]]] = WeakKeyDictionary()
"""The chunks of each system. A term may serve several systems, so it cannot store them itself."""


def _chunks(system: System, region: str, boundary: str | None) -> list[CellValues]:
    if (region, boundary) == ("all", None):
        return system.cells
    known = _known_chunks.setdefault(system, {})
    if (region, boundary) not in known:
        if boundary is None:
            known[region, boundary] = system.cells_in(region)
        else:
            known[region, boundary] = system.faces(system.mesh.boundary(boundary))
    return known[region, boundary]


class Scaled(Term):
    """A multiple of another term."""

    def __init__(self, factor: float, term: Term) -> None:
        self._factor = factor
        self._term = term

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._term.jacobian_depends

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {name: self._factor * rows for name, rows in self._term.assemble_residual(state).items()}

    def assemble_jacobian(self, state: AnyState) -> Jacobian:
        blocks = self._term.assemble_jacobian(state)
        return {fields: Operator.of(block, self._factor) for fields, block in blocks.items()}


class MatrixTerm(Term):
    """A term of one system whose residual is a matrix times a field. Its `jacobian` is the form of that matrix."""

    def __init__(self, depends: frozenset[str] = frozenset()) -> None:
        self._depends = depends
        self._matrix: Cache[Any] = Cache()

    @property
    def depends(self) -> frozenset[str]:
        return self._depends

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._depends & TIME_AND_TEMPERATURE

    def residual(self, test: Array, cell: Any, /) -> Array:
        return self.jacobian(test, getattr(cell, self.trial), cell)

    def matrix(self, state: AnyState) -> Any:
        """Return the matrix, which is cached for as long as the variables that it depends on stay the same."""
        return self._matrix(state.key(self.jacobian_depends), lambda: self.make_matrix(state))

    def make_matrix(self, state: AnyState) -> Any:
        return self.matrix_of(self.jacobian, self.trial, state)

    def times(self, vector: Array, state: AnyState) -> Array:
        """Return the product of the matrix with a vector."""
        return Operator.of(self.matrix(state)) @ vector

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {self.test: self.times(state[self.trial], state)}

    def assemble_jacobian(self, state: AnyState) -> Jacobian:
        matrix = {(self.test, self.trial): Operator.of(self.matrix(state))}
        return added(matrix, self._jacobian_of(self.derivative_forms(state), state))

    def derivative_forms(self, state: AnyState) -> Mapping[str, Form]:
        """Return the forms that the Jacobian has besides the matrix, because the matrix depends on a field."""
        return {}
