"""A term of a weak form, which gives a system a residual and a Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem import assembly
from mixedfem.fem.adaptive_quadrature import Subdivision
from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import FacePair
from mixedfem.fem.kernels.cell_matrices import CellMatrices
from mixedfem.fem.kernels.factored import Collected
from mixedfem.fem.operators import Jacobian, Operator, added
from mixedfem.fem.system import System
from mixedfem.mesh.geometry import Sample
from mixedfem.mesh.interfaces.face_pairs import face_pairs
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, is_ours, located
from mixedfem.values.value import POSITION, Value

TIME_AND_TEMPERATURE = frozenset("tT")
Made = TypeVar("Made")
AnyState: TypeAlias = Any
"""The kind of `State` that a term's own system has."""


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
        """The integrand of the residual.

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
        """The integrand of the Jacobian: how `residual` changes when a field changes by the trial function.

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
        """Which of x, y, z, t and T its values are known to vary with."""
        return frozenset()

    @property
    def jacobian_depends(self) -> frozenset[str]:
        """Which of t and T its Jacobian may vary with."""
        return frozenset() if self.linear else TIME_AND_TEMPERATURE

    @property
    def owner(self) -> str:
        """What a refusal names, if not the material."""
        return "" if self.boundary is None else f"boundary {self.boundary!r}"

    def jacobian_forms(self, state: AnyState) -> Mapping[str, Form]:
        """By the field that changes."""
        return {} if type(self).jacobian is Term.jacobian else {self.trial: self.jacobian}

    def samples(self, state: AnyState) -> Sequence[Sample]:
        return _samples(state.system, self.region, self.boundary)

    def cells(self, state: AnyState) -> Iterator[Any]:
        if self.between_cells:
            for first, second in face_pairs(
                state.system.mesh, state.system.gauss_points, self.region, state.system.parts
            ):
                yield FacePair(state.cell(first), state.cell(second))
        else:
            yield from state.cells(self.samples(state), self.owner)

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {self.test: self.integrated(self.residual, state)}

    def assemble_jacobian(self, state: AnyState) -> Jacobian:
        return self._jacobian_of(self.jacobian_forms(state), state)

    def integrated(self, form: Form, state: AnyState) -> Array:
        """The vector of a form, over this term's cells."""
        with self._named():
            vector = assembly.vector(form, state.system.spaces[self.test], self.cells(state))
            self._require_finite(vector, "residual")
        return vector

    def assembled(self, form: Form, trial: str, state: AnyState) -> csr_array:
        """The matrix of a form, over this term's cells."""
        spaces = state.system.spaces
        with self._named():
            matrix = assembly.matrix(form, spaces[self.test], spaces[trial], self.cells(state))
            self._require_finite(matrix.data, "jacobian")
        return matrix

    def _jacobian_of(self, forms: Mapping[str, Form], state: AnyState) -> Jacobian:
        return {
            (self.test, name): Operator.of(self._in_cells(form, state) or self.assembled(form, name, state))
            for name, form in forms.items()
        }

    def _in_cells(self, form: Form, state: AnyState) -> CellMatrices | None:
        """The matrix of a form, if the system would rather not have it assembled."""
        if not state.system.is_matrix_free:
            return None
        room = Collected.room_for(self.samples(state))
        return CellMatrices.of(form, state.system.spaces[self.test], self.cells(state), room)

    @property
    def _is_a_users(self) -> bool:
        return not is_ours(type(self).__module__)

    def _named(self) -> AbstractContextManager[None]:
        """A refusal names a user's own term. The project's terms name a material or a boundary instead."""
        return located(f"the term {type(self).__name__}") if self._is_a_users else nullcontext()

    def _require_finite(self, values: Array, what: str) -> None:
        if self._is_a_users and not np.isfinite(values).all():
            raise InputError(f"its {what} is not finite")


_known_samples: WeakKeyDictionary[System, dict[tuple[str, str | None], list[Sample]]] = WeakKeyDictionary()
"""A term may serve several systems, so it cannot keep these itself."""


def _samples(system: System, region: str, boundary: str | None) -> list[Sample]:
    if (region, boundary) == ("all", None):
        return system.cells
    known = _known_samples.setdefault(system, {})
    if (region, boundary) not in known:
        if boundary is None:
            known[region, boundary] = system.cells_in(region)
        else:
            known[region, boundary] = system.faces(system.mesh.boundary(boundary))
    return known[region, boundary]


class Kept(Generic[Made]):
    """The last thing that was made, for as long as its key stays the same."""

    def __init__(self) -> None:
        self._last: tuple[object, Made] | None = None

    def __call__(self, key: object, make: Callable[[], Made]) -> Made:
        if self._last is None or self._last[0] != key:
            self._last = None  # so that two are never in memory at once
            self._last = key, make()
        return self._last[1]


class Scaled(Term):
    """Another term, times a number."""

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
        self._matrix: Kept[Any] = Kept()

    @property
    def depends(self) -> frozenset[str]:
        return self._depends

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self._depends & TIME_AND_TEMPERATURE

    def residual(self, test: Array, cell: Any, /) -> Array:
        return self.jacobian(test, getattr(cell, self.trial), cell)

    def matrix(self, state: AnyState) -> Any:
        """The last one is kept, for as long as what it depends on stays the same."""
        return self._matrix(state.key(self.jacobian_depends), lambda: self.make_matrix(state))

    def make_matrix(self, state: AnyState) -> Any:
        return self.assembled(self.jacobian, self.trial, state)

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {self.test: self.matrix(state) @ state[self.trial]}

    def assemble_jacobian(self, state: AnyState) -> Jacobian:
        matrix = {(self.test, self.trial): Operator.of(self.matrix(state))}
        return added(matrix, self._jacobian_of(self.further_forms(state), state))

    def further_forms(self, state: AnyState) -> Mapping[str, Form]:
        """What the Jacobian has besides the matrix, because that varies with a field."""
        return {}


class BodyTerm(MatrixTerm):
    """One over all cells, that couples every pair of functions in each."""

    def make_matrix(self, state: AnyState) -> Any:
        space = state.system.spaces[self.test]
        if not state.system.is_large:
            return assembly.matrix(self.jacobian, space, space, self.cells(state))
        return self._in_cells(self.jacobian, state) or assembly.over_all_cells(self.jacobian, space, self.cells(state))

    def times(self, vector: Array, state: AnyState) -> Array:
        return Operator.of(self.matrix(state)) @ vector

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        return {self.test: self.times(state[self.trial], state)}


class Load(Term):
    """A term of one system that has given `values`, on a boundary or in one material. Its quadrature follows them."""

    def __init__(self, values: Sequence[Value], *, boundary: str | None = None, part: int = 0) -> None:
        self.values = values
        self.boundary = boundary
        self.part = part
        self._subdivision: Subdivision | None = None
        self._followed: tuple[float, Sequence[Sample]] | None = None
        self._kept: Mapping[str, Array] | None = None

    @property
    def depends(self) -> frozenset[str]:
        return frozenset().union(*(value.depends for value in self.values))

    @property
    def jacobian_depends(self) -> frozenset[str]:
        return self.depends & TIME_AND_TEMPERATURE if "T" in self.depends else frozenset()

    @property
    def is_constant(self) -> bool:
        """Whether its residual is the same in every state."""
        return not self.depends & TIME_AND_TEMPERATURE

    def jacobian_forms(self, state: AnyState) -> Mapping[str, Form]:
        return {self.trial: self.jacobian} if "T" in self.depends else {}

    def assemble_residual(self, state: AnyState) -> Mapping[str, Array]:
        if not self.is_constant:
            return super().assemble_residual(state)
        if self._kept is None:
            self._kept = super().assemble_residual(state)
        return self._kept

    def samples(self, state: AnyState) -> Sequence[Sample]:
        """They are chosen once for each time, so that Newton's method sees one and the same quadrature."""
        varying = [value for value in self.values if value.depends & POSITION]
        in_time = any("t" in value.depends for value in varying)

        def density(sample: Sample) -> Array:
            cell = state.cell(sample, self.owner)
            with located(cell.owner):
                found = [value.components(*cell.arguments(value.depends)) for value in varying]
            return np.concatenate([values.reshape(-1, *sample.x.shape[1:]) for values in found])

        if self._followed is None or (in_time and self._followed[0] != state.time):
            self._subdivision = self._subdivision or self._subdivision_in(state.system)
            names = " or the ".join(dict.fromkeys(value.name for value in varying))
            what = f"{self.owner or state.system.problem.material_name(self.part)}: the {names}"
            self._followed = state.time, self._subdivision.following(density, varying, what)
        return self._followed[1]

    def _subdivision_in(self, system: System) -> Subdivision:
        if self.boundary is None:
            samples = [sample for sample in system.cells if sample.part == self.part]
        else:
            samples = system.faces(system.mesh.boundary(self.boundary))
        return Subdivision(system.mesh, samples, system.gauss_points, on_faces=self.boundary is not None)
