"""A heat conduction problem: a mesh, its materials and its boundary conditions."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import numpy as np

from mixedfem.fem import problem
from mixedfem.fem.problem import AppliedValue
from mixedfem.fem.terms import Term
from mixedfem.heat.model import flux_patches
from mixedfem.heat.model.axes import Cylindrical
from mixedfem.heat.model.conditions import ABSOLUTE_ZERO, Condition, Flux, Radiation, Temperature, require_physical
from mixedfem.heat.model.contacts import Contact, ContactSet
from mixedfem.heat.model.materials import Material
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.node_sets import inner_faces_of
from mixedfem.mesh.search.property_jumps import warn_of_jumps
from mixedfem.mesh.sweep import MIDDLE, Sweep
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, known_name, located, position


class Problem(problem.Problem[Material, Condition]):
    """A heat conduction problem. It holds the physics alone, so it can be given to any element, mixed or primal.

    Parameters
    ----------
    mesh : Mesh
        In metres.
    materials : dict of str to Material
        By region. "all" is the material of the cells that no other entry names.
    boundaries : dict of str to a condition or a list of them, optional
        Temperature, Flux, Power, Convection or Radiation, by boundary. Faces with none are insulated.
    contacts : dict of (str, str) to Contact, optional
        By the two regions, or the two boundaries, that each joins.
    temperature_unit : {"C", "K"}, optional
        Radiation needs it, and pictures use it for their labels.
    terms : sequence of Term
        Terms of your own, which are added to the weak form.

    Examples
    --------
    >>> import mixedfem as mf
    >>> ends = {"xmin": mf.Temperature(100), "xmax": mf.Convection(h=10, ambient=20)}
    >>> wall = mf.Problem(mf.box((4, 1, 1)), {"all": mf.Material(conductivity=10)}, ends)
    >>> print(f"{mf.solve(wall).heat_in('xmin'):.0f} W")
    400 W
    """

    def __init__(
        self,
        mesh: Mesh,
        materials: Mapping[str, Material],
        boundaries: Mapping[str, Condition | Sequence[Condition]] | None = None,
        *,
        contacts: Mapping[tuple[str, str], Contact] | None = None,
        temperature_unit: str | None = None,
        terms: Sequence[Term] = (),
    ) -> None:
        if temperature_unit is not None:
            temperature_unit = known_name("temperature unit", temperature_unit, ABSOLUTE_ZERO)
        super().__init__(mesh, materials, boundaries, Material, Condition)
        self.temperature_unit = temperature_unit
        self.absolute_zero = ABSOLUTE_ZERO[temperature_unit] if temperature_unit else -np.inf
        self.terms = self._checked_terms(terms)
        self.dirichlet = [(name, item.value) for name, item in self.conditions if isinstance(item, Temperature)]
        self.enforced = [
            (name, item.inward) for name, item in self.conditions if isinstance(item, Flux) and item.enforce
        ]
        self.conductivity_depends = frozenset().union(*(item.conductivity.depends for item in self.materials.values()))
        self.capacity_depends = frozenset().union(*(item.capacity.depends for item in self.materials.values()))
        for name, condition in self.conditions:
            with located(f"boundary {name!r}"):
                self._check(name, condition)
        for one, other in mesh.overlapping([name for name, _ in self.conditions]):
            self._check_overlap(*self.conditions[one], *self.conditions[other])
        self.contact_set = ContactSet(mesh, contacts, self.material_ids)
        self.contacts: Mapping[tuple[str, str], Contact] = MappingProxyType(self.contact_set.contacts)
        for name, condition in self.conditions:
            self.contact_set.require_clear(name, type(condition).__name__)
        for term in self.terms:
            if term.boundary is not None:
                self.contact_set.require_clear(term.boundary, f"the term {type(term).__name__}")
        for material_id, material in enumerate(self.materials.values()):
            if material.power is not None and not len(self.cells_of(material_id)):
                raise InputError(
                    f"{self.material_name(material_id)} has a power, but the other materials take all its cells"
                )
            if isinstance(axes := material.conductivity.axes, Cylindrical) and not (
                mesh.sweep and mesh.sweep.axis is not None
            ):
                axes.warn_if_far_from(mesh.corners, self.material_name(material_id))
        if mesh.sweep is not None:
            self._keep_to_the_section(mesh.sweep)
        self._warn_of_node_sets()
        if mesh.is_distributed:
            _ = self.patches, self.contact_set.bodies  # the ranks must find these together
        else:
            self.contact_set.warn_of_unmerged_faces()

    def on(self, mesh: Mesh) -> Problem:
        """Return the same problem on another mesh that has the same names."""
        return Problem(
            mesh,
            self.materials,
            self.boundaries,
            contacts=self.contacts,
            temperature_unit=self.temperature_unit,
            terms=self.terms,
        )

    def _values_in_the_body(self) -> Iterator[AppliedValue]:
        for material_id, material in enumerate(self.materials.values()):
            owner = self.material_name(material_id)
            cells = self.cells_of(material_id)
            yield AppliedValue(owner, material.source, cells, adds_up=True)
            for value in (*material.conductivity.entries, *material.capacity.factors.values()):
                yield AppliedValue(owner, value, cells)
            if material.power is not None:
                yield AppliedValue(owner, material.power, cells, adds_up=True)
        for owner, conductance, joint in self.contact_set.interfaces:
            if conductance is not None:
                yield AppliedValue(owner, conductance, joint.faces)

    @property
    def named_regions(self) -> list[str]:
        """The regions that have a material or a contact."""
        names = [*self.materials, *(name for pair in self.contacts for name in pair)]
        return [name for name in dict.fromkeys(names) if name in self.mesh.regions]

    @cached_property
    def inner_conditions(self) -> dict[str, Array]:
        """The faces inside the body on which a condition or a term acts, by boundary.

        A node set counts only if it has a Dirichlet condition.
        """
        held = [name for name, _ in self.dirichlet]
        of_terms = [known_name("boundary", term.boundary, self.mesh.boundaries) for term in self.terms if term.boundary]
        applied = [name for name in (*self.boundaries, *of_terms) if name in held or name not in self.mesh.node_sets]
        found = {name: inner_faces_of(self.mesh, name) for name in applied}
        return {name: faces for name, faces in found.items() if len(faces)}

    @cached_property
    def patches(self) -> Array:
        """A label for each cell, such that the true flux is continuous within a label."""
        return flux_patches.patches(
            self.mesh, self.material_ids, list(self.materials.values()), self.inner_conditions.values()
        )

    def warn_of_jumps(self, patches: Array | None, temperature: float, time: float, *, storing: bool = False) -> None:
        """Warn of properties that jump inside a cell, and of conductivities that jump inside one of the flux's
        `patches`.
        """
        for material_id, material in enumerate(self.materials.values()):
            name = self.material_name(material_id)
            cells = self.cells_of(material_id)
            warn_of_jumps(name, material.conductivity.entries, self.mesh, cells, patches, temperature, time)
            if storing:
                each_alone = self.mesh.cell_numbers
                warn_of_jumps(name, material.capacity.factors.values(), self.mesh, cells, each_alone, temperature, time)

    def _keep_to_the_section(self, sweep: Sweep) -> None:
        self._require_even(sweep, self.values())
        centre = sweep.placed(self.mesh.cell_centres()[:1].real, MIDDLE)[0]
        for material_id, (name, given) in enumerate(self.materials.items()):
            material = copy.copy(given)
            with located(self.material_name(material_id)):
                material.conductivity = given.conductivity.in_a_section(sweep, centre)
            self._materials[material_id] = name, material

    def _checked_terms(self, terms: Sequence[Term]) -> tuple[Term, ...]:
        if not isinstance(terms, Iterable):
            raise InputError("terms must be a list, even of one")
        terms = tuple(terms)
        for term in terms:
            if not isinstance(term, Term):
                raise InputError(f"each of the terms must be made from a subclass of Term, and {term!r} is not")
            with located(f"the term {type(term).__name__}"):
                self._check_term(term)
        return terms

    def _check_term(self, term: Term) -> None:
        for slip, meant in (("boundaries", "boundary"), ("regions", "region")):
            if hasattr(term, slip) and getattr(term, meant) == getattr(Term, meant):
                raise InputError(f"it has {slip}, but is placed by its one {meant}")
        if term.boundary is not None and (term.region != "all" or term.between_cells):
            raise InputError("a term on a boundary can have no region, and cannot be between cells")
        where = self.mesh.region(term.region) if term.boundary is None else self.mesh.boundary(term.boundary)
        if not len(where):
            raise InputError("it has no cells or faces to act on")
        if not {term.test, term.trial} <= {"T", "q"}:
            raise InputError('its test and trial must each be "T" or "q"')
        if term.boundary is not None and term.test == "T":
            for name, condition in self.conditions:
                if condition.is_exclusive and len(self.mesh.common_faces(name, term.boundary)):
                    raise InputError(f"it shares faces with the fixed temperature or the enforced flux of {name!r}")

    def _check(self, name: str, condition: Condition) -> None:
        if isinstance(condition, Radiation):
            if self.temperature_unit is None:
                raise InputError('radiation needs absolute temperatures: give temperature_unit as "C" or "K"')
            if not condition.ambient.depends:
                require_physical(condition.ambient(np.zeros((3, 1))), self.absolute_zero, "the ambient temperature")
        if isinstance(condition, Flux) and condition.enforce and self.mesh.is_inner(self.mesh.boundary(name)).any():
            raise InputError("flux can be enforced on outer faces only, and this boundary has faces inside the body")

    def _check_overlap(self, name: str, one: Condition, other_name: str, other: Condition) -> None:
        """Refuse a Dirichlet condition or an enforced flux that shares a face with another condition, which it would
        overrule.
        """
        if not (one.is_exclusive or other.is_exclusive):
            return
        common = self.mesh.common_faces(name, other_name)
        if not len(common):
            return
        x = self.mesh.face_centres(common).T
        if isinstance(one, Temperature) and isinstance(other, Temperature) and _seem_the_same(one, other, x):
            return
        owner = f"boundary {name!r} puts" if name == other_name else f"boundaries {name!r} and {other_name!r} put"
        raise InputError(
            f"{owner} {type(one).__name__} and {type(other).__name__} on the same face, at {position(x[:, 0])}: "
            "a fixed temperature or an enforced flux cannot share a face with another condition"
        )


def _seem_the_same(one: Temperature, other: Temperature, x: Array) -> bool:
    """Compare two prescribed temperatures at a few times, to refuse a plain conflict early.

    A solve checks every time.
    """
    if ("t" in one.value.depends) != ("t" in other.value.depends):
        return False
    return all(np.allclose(one.value(x, t), other.value(x, t), rtol=1e-9, atol=0) for t in (0.0, 1.0, np.pi))
