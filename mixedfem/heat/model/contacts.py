"""Contacts between the parts of an assembly, and the mesh on which the temperature can jump at them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedfem.mesh.interfaces import joints
from mixedfem.mesh.interfaces.joints import NO_FACES, Joint, NamedPart
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.topology import components, distinct, face_codes, overlapping_sets, renumber
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, located, position, warn
from mixedfem.values.value import NOT_NEGATIVE, Value, ValueLike

_GRAZED = 0.01
"""A face may have a boundary condition if a joint covers less than this fraction of it."""


class Contact:
    """A joint between two regions where they touch, or between two boundaries. Their meshes need not match.

    Parameters
    ----------
    conductance : float, str, callable or Table, optional
        h, in W/(m² K): h times the jump in temperature crosses the joint. It may vary with x, y, z, t and T, which is
        the mean of the two sides. With none the joint is perfect, and the temperature does not jump.

    Examples
    --------
    >>> import mixedfem as mf
    >>> mesh = mf.box((2, 1, 1)).with_region("left", "x < 0.5").with_region("right", "x > 0.5")
    >>> ends = {"xmin": mf.Temperature(100), "xmax": mf.Temperature(0)}
    >>> problem = mf.Problem(mesh, {"all": mf.Material(1)}, ends, contacts={("left", "right"): mf.Contact(1)})
    >>> print(f"{mf.solve(problem).heat_between('left', 'right'):.1f} W")
    50.0 W
    """

    def __init__(self, conductance: ValueLike | None = None) -> None:
        self.conductance = None if conductance is None else Value(conductance, "conductance", limit=NOT_NEGATIVE)


class Interface(NamedTuple):
    """A contact, with the pairs of faces that its term is integrated over."""

    owner: str
    conductance: Value | None
    joint: Joint

    @property
    def may_conduct(self) -> bool:
        h = self.conductance
        return h is None or bool(h.depends or h.is_function or h(np.zeros((3, 1))).real.any())


class ContactSet:
    """The contacts of a problem, located on its mesh. `material_ids` gives the material of each cell.

    Attributes
    ----------
    contacts : dict
        By the mesh's spelling of the names.
    joints : dict
        Where each of them is.
    cut_mesh : Mesh
        It has the same cells and sides, but shares no vertex across a contact that has an interface.
    interfaces : list of Interface
        Every joint that the nodes of the cut mesh do not make.
    """

    def __init__(self, mesh: Mesh, contacts: Mapping[tuple[str, str], Contact] | None, material_ids: Array) -> None:
        if not isinstance(contacts, Mapping | None):
            raise InputError('contacts must map pairs of names to contacts, as in {("chip", "sink"): Contact(2e4)}')
        self._mesh = mesh
        self.contacts: dict[tuple[str, str], Contact] = {}
        self.joints: dict[tuple[str, str], Joint] = {}
        self.cut_mesh = mesh
        self.interfaces: list[Interface] = []
        sides = [side for names, contact in (contacts or {}).items() for side in self._add(names, contact)]
        pairs = list(self.joints)
        for one, other in overlapping_sets([_pair_keys(joint, mesh.n_cells) for joint in self.joints.values()]):
            self._require_apart(pairs[one], pairs[other])
        if pinned := [interface.joint for interface in self.interfaces if _has_common_vertices(mesh, interface.joint)]:
            self._cut(np.vstack([joint.faces for joint in pinned]), sides, material_ids)

    def _add(self, names: tuple[str, str], contact: Contact) -> list[NamedPart]:
        if not isinstance(names, tuple) or len(names) != 2:
            raise InputError(f'a contact is between two names, such as ("chip", "sink"), and not {names!r}')
        with located(owner_of(names)):
            if not isinstance(contact, Contact):
                raise InputError(f"expected a Contact, not {contact!r}")
            one, other = joints.sides_named(self._mesh, *names)
            if (one.name, other.name) in self.joints or (other.name, one.name) in self.joints:
                raise InputError("it is given twice")
            joint = Joint.between(self._mesh, one, other)
            joints.require_touching(self._mesh, one, other, joint)
        if joint.overlaps is not None and len(joint.overlaps.near_misses):
            warn(
                f"{owner_of(names)} joins {joint.areas.sum():.4g} m² alone: its faces are almost parallel, but part "
                f"near {position(joint.overlaps.near_misses[0])}. Look for a tilt or an offset of one of them"
            )
        names = one.name, other.name
        self.contacts[names] = contact
        self.joints[names] = joint
        unmade = joint.without_shared() if contact.conductance is None else joint
        if len(unmade.first):
            self.interfaces.append(Interface(owner_of(names), contact.conductance, unmade))
        return [one, other]

    def _require_apart(self, one: tuple[str, str], other: tuple[str, str]) -> None:
        keys = [_pair_keys(self.joints[names], self._mesh.n_cells) for names in (one, other)]
        if (twice := np.isin(keys[0], keys[1])).any():
            place = position(self._mesh.face_centres(self.joints[one].first[twice])[0])
            raise InputError(f"{owner_of(one)} and {owner_of(other)} join the same faces, at {place}")

    def _cut(self, faces: Array, sides: Sequence[NamedPart], material_ids: Array) -> None:
        """Cut the mesh along some faces. Where that also opens faces with no conductance, a perfect joint closes them
        again.
        """
        mesh = self._mesh
        labels = np.zeros_like(material_ids) if all(side.is_region for side in sides) else material_ids
        for side in sides:
            labels = renumber(2 * labels + side.cells)[0]
        self.cut_mesh = mesh.cut(faces, labels)
        for owner, conductance, joint in self.interfaces:
            stuck = self.cut_mesh.is_inner(joint.shared[0])
            if conductance is not None and joint.areas[: len(stuck)][stuck].sum() > 0.25 * joint.areas.sum():
                raise InputError(f"{owner}: it is a crack with too few nodes inside it to open; refine the mesh")
        first, second = mesh.topology.inner_faces()
        to_close = ~self.cut_mesh.is_inner(first) & ~np.isin(face_codes(first), face_codes(faces))
        if to_close.any():
            rim = Joint(mesh, (first[to_close], second[to_close]))
            self.interfaces.append(Interface("the rim of a contact", None, rim))

    @cached_property
    def pairs_of_faces(self) -> tuple[Array, Array, Array]:
        """The first and the second face of every pair in the interfaces, and the number of its interface."""
        first = np.vstack([NO_FACES, *(interface.joint.first for interface in self.interfaces)])
        second = np.vstack([NO_FACES, *(interface.joint.second for interface in self.interfaces)])
        return (
            first,
            second,
            np.repeat(np.arange(len(self.interfaces)), [len(interface.joint.first) for interface in self.interfaces]),
        )

    @cached_property
    def _joined(self) -> Array:
        faces = np.vstack([self.faces, *(joint.faces for joint in self.joints.values())])
        return distinct(self._mesh.face_numbers(faces))

    @cached_property
    def faces(self) -> Array:
        """The faces of all interfaces. A face may appear twice."""
        return np.vstack([NO_FACES, *(interface.joint.faces for interface in self.interfaces)])

    @cached_property
    def bodies(self) -> Array:
        """A label for each cell, which it shares with all cells that heat can reach from it."""
        pieces = self.cut_mesh.unified(self.cut_mesh.topology.pieces)
        one, other = self.cell_pairs(conducting=True)
        return np.asarray(components(pieces[one], pieces[other], pieces.max() + 1)[pieces]) if len(one) else pieces

    def cell_pairs(self, *, conducting: bool = False) -> Array:
        """Return the (2, n) pairs of cells that an interface couples."""
        chosen = [interface.joint for interface in self.interfaces if interface.may_conduct or not conducting]
        return np.hstack([NO_FACES.T, *([joint.first[:, 0], joint.second[:, 0]] for joint in chosen)])

    def require_clear(self, boundary: str, what: str) -> None:
        """Refuse a condition on a boundary that has faces in a joint."""
        mesh = self._mesh
        if not np.isin(mesh.face_numbers(mesh.boundary(boundary)), self._joined).any():
            return
        named = [(owner_of(names), joint) for names, joint in self.joints.items()]
        for owner, joint in [*named, *((interface.owner, interface.joint) for interface in self.interfaces)]:
            faces = joint.faces[joint.coverage > _GRAZED]
            common = faces[np.isin(mesh.face_numbers(faces), mesh.face_numbers(mesh.boundary(boundary)))]
            if len(common):
                raise InputError(
                    f"boundary {boundary!r} puts {what} on {len(common)} face(s) of {owner}, one of them at "
                    f"{position(mesh.face_centres(common)[0])}. A face cannot have both: pick those clear of the joint"
                )

    def warn_of_unmerged_faces(self) -> None:
        """Warn of faces that touch and that no contact joins, with the lines of input that would join them."""
        mesh = self._mesh
        faces = mesh.unmerged.faces
        sunk = mesh.unmerged.sunk
        for joint in self.joints.values():
            faces = faces[~np.isin(face_codes(faces), face_codes(joint.faces))]
            faces = faces[~joint.is_near(mesh.face_centres(faces))]
            sunk = sunk[~joint.is_near(sunk)]
        if message := mesh.unmerged.describe(faces, sunk):
            outer = mesh.topology.outer_faces
            free = outer[~np.isin(face_codes(outer), face_codes(self.faces))]
            warn(message if len(sunk) else message + _lines_to_paste(mesh, free))


def owner_of(names: tuple[str, str]) -> str:
    return f"the contact between {names[0]!r} and {names[1]!r}"


def _lines_to_paste(mesh: Mesh, faces: Array) -> str:
    """Return the text of the contacts that would join those of some outer faces that lie against each other."""
    pairs = list(joints.areas_between(mesh, joints.among(mesh, faces)))
    if not pairs:
        return ""
    in_a_case = "".join(f'\n[[contacts]]\nbetween = ["{one}", "{other}"]' for one, other in pairs)
    in_python = ", ".join(f'("{one}", "{other}"): mf.Contact()' for one, other in pairs)
    return f". Or let heat cross by a contact. In a case:{in_a_case}\nIn Python: contacts={{{in_python}}}"


def _pair_keys(joint: Joint, n_cells: int) -> Array:
    low, high = np.sort([joint.first[:, 0], joint.second[:, 0]], axis=0)
    return np.asarray(low * n_cells + high)


def _has_common_vertices(mesh: Mesh, joint: Joint) -> bool:
    first, second = (mesh.topology.face_vertices(faces) for faces in (joint.first, joint.second))
    return bool(np.isin(first[first >= 0], second).any())
