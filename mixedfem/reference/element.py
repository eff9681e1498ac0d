"""A mixed element: the bases of the temperature and of the flux on one shape of cell."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from mixedfem.reference.basis import Basis, Discontinuous, Nonconforming
from mixedfem.reference.mappings import Mapping as BasisMapping
from mixedfem.reference.shapes import shape_named
from mixedfem.reference.user_bases import checked_basis, mapping_named
from mixedfem.runtime.errors import InputError, located, warn


class Bases(NamedTuple):
    temperature: Basis
    flux: Basis


class Element:
    """A mixed element of your own: a basis for the temperature, and one for the flux.

    A function belongs to the lowest vertex, edge or face on which it is not zero, or else to the interior. The
    functions are checked here to be independent, complete and continuous across faces.

    Parameters
    ----------
    name : str
    temperature : sequence of SymPy expressions
        In symbols called `xi`, `eta` and `zeta`, which have no unit. On the hexahedron each runs from −1 to 1.
    flux : sequence of SymPy expressions, or of triples of them
        Scalars, each of which serves all three components; or with a Piola mapping, vectors.
    shape : {"hexahedron", "wedge", "pyramid", "tetrahedron"}
    mapping : {"identity", "contravariant", "covariant"}
        How the flux is carried from the reference cell. Piola's contravariant mapping keeps the normal component
        continuous, and the covariant one the tangential components.
    stable : bool
        Records that the pair has passed the inf-sup test. Other pairs raise a warning with enforced flux.
    continuous_flux : bool
        With False each cell has a flux of its own, and its functions need not fit those of a neighbour.
    continuous_temperature : bool or "mean"
        With False each cell has a temperature of its own, as in the dual mixed method. With "mean", neighbours share
        only the mean over their common face, as in the element of Crouzeix and Raviart.

    Examples
    --------
    >>> import mixedfem as mf
    >>> import sympy
    >>> xi, eta, zeta = sympy.symbols("xi eta zeta")
    >>> mf.element("HC8/8").enriched("mine", flux=[(1 - xi**2) * (1 - eta**2) * (1 - zeta**2)])
    <Element mine: 8 + 3 × 9 functions on a hexahedron>
    """

    def __init__(
        self,
        name: str,
        *,
        temperature: Iterable[Any],
        flux: Iterable[Any],
        shape: str = "hexahedron",
        mapping: str = "identity",
        stable: bool = False,
        continuous_flux: bool = True,
        continuous_temperature: bool | str = True,
    ) -> None:
        cell = shape_named(shape)
        with located(f"element {name}"):
            rule = mapping_named(mapping)
            if not continuous_temperature and (rule is BasisMapping.COVARIANT or not continuous_flux):
                raise InputError(
                    "its spaces cannot be joined: a discontinuous temperature needs a flux whose normal component is "
                    "continuous, which a covariant or a discontinuous flux does not have"
                )
        with located(f"element {name}, temperature"):
            degree = int(bool(continuous_temperature))
            of_temperature = checked_basis(cell, temperature, continuous=continuous_temperature, degree=degree)
        with located(f"element {name}, flux"):
            of_flux = checked_basis(cell, flux, continuous=bool(continuous_flux), mapping=rule)
        self._define(name, Bases(of_temperature, of_flux), stable)
        for basis in self.bases:
            if inexact := basis.inexactly_integrated():
                warn(f"element {name}: {inexact}. Its matrices are no more accurate; a polynomial would be exact")

    @classmethod
    def of_bases(cls, name: str, bases: Bases, *, stable: bool = False) -> "Element":
        """Return a built-in element, whose bases need no checks."""
        element = cls.__new__(cls)
        element._define(name, bases, stable)  # noqa: SLF001
        return element

    def _define(self, name: str, bases: Bases, stable: bool) -> None:
        self.name = name
        self.bases = bases
        self.stable = stable
        self.shape = bases.flux.shape.name
        self.mapping = bases.flux.mapping.value
        self.continuous_flux = not isinstance(bases.flux, Discontinuous)
        self.continuous_temperature: bool | str = not isinstance(bases.temperature, Discontinuous)
        if isinstance(bases.temperature, Nonconforming):
            self.continuous_temperature = "mean"

    @property
    def flux_components(self) -> int:
        """The unknowns that each flux function has: three if it is a scalar, and one if it is a vector."""
        return 3 if self.mapping == "identity" else 1

    @property
    def temperature(self) -> tuple[Any, ...]:
        """The temperature functions, as SymPy expressions."""
        return self.bases.temperature.functions

    @property
    def flux(self) -> tuple[Any, ...]:
        """The functions of each component of the flux as SymPy expressions, or with a Piola mapping as triples."""
        return self.bases.flux.functions

    def enriched(
        self, name: str, *, temperature: Iterable[Any] = (), flux: Iterable[Any] = (), stable: bool = False
    ) -> "Element":
        """Return a new element that has more functions than this one.

        Parameters
        ----------
        name : str
        temperature, flux : sequence of SymPy expressions
            Those that are added, in `xi`, `eta` and `zeta`.
        stable : bool
            Whether the new pair is known to pass the inf-sup test.

        Returns
        -------
        Element
        """
        temperature = (*self.temperature, *temperature)
        flux = (*self.flux, *flux)
        return Element(
            name,
            temperature=temperature,
            flux=flux,
            shape=self.shape,
            stable=stable,
            mapping=self.mapping,
            continuous_flux=self.continuous_flux,
            continuous_temperature=self.continuous_temperature,
        )

    def __repr__(self) -> str:
        n_temperature, n_flux = map(len, self.bases)
        times = "3 × " if self.flux_components == 3 else ""
        return f"<Element {self.name}: {n_temperature} + {times}{n_flux} functions on a {self.shape}>"


ElementChoice: TypeAlias = str | Element | Sequence[str | Element] | None
"""A name or an Element. For a mesh of several shapes, one for each: in a list, or as names joined by "+"."""
