"""Bases from a user's SymPy expressions, checked to be independent, complete and continuous."""

from collections.abc import Iterable
from typing import Any

from mixedfem.reference.basis import Basis, Discontinuous, Nonconforming
from mixedfem.reference.continuity import join
from mixedfem.reference.mappings import Mapping
from mixedfem.reference.shapes import Shape
from mixedfem.reference.vector_basis import VectorBasis
from mixedfem.runtime.errors import InputError, known_name

_KINDS: dict[bool | str, type[Basis]] = {True: Basis, False: Discontinuous, "mean": Nonconforming}
_known: dict[tuple[object, ...], Basis] = {}
"""The bases so far, so that equal ones share their tables."""


def mapping_named(name: str) -> Mapping:
    return Mapping(known_name("mapping", name, [mapping.value for mapping in Mapping]))


def checked_basis(
    shape: Shape,
    functions: Iterable[Any],
    *,
    continuous: bool | str = True,
    mapping: Mapping = Mapping.IDENTITY,
    degree: int = 0,
) -> Basis:
    """Return the basis of some functions, which must span the polynomials of a degree."""
    if isinstance(functions, str):
        raise InputError('the functions must be a list of SymPy expressions, such as element("TC10/10").temperature')
    listed = tuple(functions)
    if not listed:
        raise InputError("there are no functions")
    if continuous not in _KINDS:
        raise InputError(f'its continuity is True, False or "mean", not {continuous!r}')
    if mapping is Mapping.IDENTITY:
        basis = _KINDS[continuous](shape, listed)
    elif continuous is True:
        basis = VectorBasis.of_expressions(shape, listed, mapping)
    else:
        raise InputError(f"the {mapping.value} mapping is for functions that are joined to those of their neighbours")
    basis = _known.setdefault((type(basis), mapping, shape, basis.functions), basis)
    basis.check(degree)
    components = {Mapping.CONTRAVARIANT: "normal component", Mapping.COVARIANT: "tangential components"}
    try:
        join((basis,))
    except InputError as error:
        if mapping is Mapping.IDENTITY:
            raise
        raise InputError(
            f"the functions do not fit the {mapping.value} mapping, which joins their {components[mapping]}: {error}"
        ) from None
    return basis
