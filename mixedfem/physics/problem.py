"""A heat conduction problem: a mesh, its materials and its boundary conditions."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from types import MappingProxyType
from typing import Any

import numpy as np

from mixedfem.errors import InputError, doubt, known_name, located, position
from mixedfem.meshes.mesh import Mesh
from mixedfem.meshes.nodesets import warn_if_no_surface
from mixedfem.meshes.partition import Share
from mixedfem.parallel.team import Team
from mixedfem.physics import jumps
from mixedfem.physics.conditions import (
    ABSOLUTE_ZERO,
    Condition,
    Exchange,
    Flux,
    Radiation,
    Temperature,
    require_physical,
)
from mixedfem.physics.materials import Material, Properties
from mixedfem.tensors import Array


class Problem:
    """Physics alone: the same Problem goes to any element, mixed or primal.

    `materials` maps regions to a Material; "all" is the material of the cells that no other entry names.
    `boundaries` maps boundaries to a condition or a list of them. Faces with none are insulated.
    `temperature_unit`, "C" or "K", is needed for radiation.
    """

    def __init__(
        self,
        mesh: Mesh,
        materials: Mapping[str, Material],
        boundaries: Mapping[str, Condition | Sequence[Condition]] | None = None,
        *,
        temperature_unit: str | None = None,
    ) -> None:
        if temperature_unit is not None:
            temperature_unit = known_name("temperature unit", temperature_unit, ABSOLUTE_ZERO)
        self.mesh = mesh
        self._whole: Problem | None = None
        self.temperature_unit = temperature_unit
        self.parts = assign(mesh, materials, Material)
        self.materials = MappingProxyType(by_region(mesh, materials))
        self.boundaries = MappingProxyType(listed(mesh, boundaries, Condition, Temperature))

        self.properties = [Properties(material) for material in materials.values()]
        self.absolute_zero = ABSOLUTE_ZERO[temperature_unit] if temperature_unit else -np.inf
        conditions = [(name, condition) for name, several in self.boundaries.items() for condition in several]
        self.fixed = [(name, c._value) for name, c in conditions if isinstance(c, Temperature)]
        self.exchanges = [(name, c) for name, c in conditions if isinstance(c, Exchange)]
        self.enforced = [(name, c._inward) for name, c in conditions if isinstance(c, Flux) and c._enforce]
        for name, condition in conditions:
            with located(f"boundary {name!r}"):
                self._check(name, condition)
        self._check_overlaps(conditions)
        for name, condition in self.exchanges:
            warn_if_no_surface(mesh, name, type(condition).__name__.lower())
        if mesh.seams:
            doubt(mesh.seams)

    def depends(self, variable: str, *, matrix_only: bool = False) -> bool:
        """Whether a steady problem's values, or only those that enter its matrix, depend on t or on T."""
        found = [p.conductivity.depends for p in self.properties] + [c._slope_depends for _, c in self.exchanges]
        found += [p.source.depends for p in self.properties if "T" in p.source.depends or not matrix_only]
        if not matrix_only:
            found += [c._depends for _, c in self.exchanges] + [value.depends for _, value in self.fixed]
        return any(variable in variables for variables in found)

    def shared(self, team: Team) -> "Problem":
        """On this rank's cells. The problem that it came from is its `whole`."""
        share = copy.copy(self)
        share.mesh, share._whole = Share(self.mesh, team), self
        share.parts = self.parts[share.mesh.cell_numbers]
        return share

    @property
    def whole(self) -> "Problem":
        return self._whole or self

    @property
    def acting_inside(self) -> list[str]:
        """The boundaries whose conditions may act inside the body. A set of nodes does only by holding them."""
        held = [name for name, _ in self.fixed]
        return [name for name in self.boundaries if name in held or name not in self.whole.mesh.node_sets]

    @property
    def patches(self) -> Array:
        """A label for each cell, such that the true flux is continuous within a label."""
        return np.asarray(self.whole._patches[self.mesh.cell_numbers])

    @cached_property
    def _patches(self) -> Array:
        return jumps.patches(self.mesh, self.parts, self.properties, self.acting_inside)

    def warn_of_jumps(self, patches: Array | None, temperature: float, time: float, *, storing: bool = False) -> None:
        """Of properties that jump inside a cell, and of conductivities that jump inside one of the flux's `patches`."""
        for part, material in enumerate(self.properties):
            name, cells = self.material_name(part), np.flatnonzero(self.parts == part)
            jumps.warn_of_jumps(name, material.conductivity.entries, self.mesh, cells, patches, temperature, time)
            if storing:
                factors, each_alone = material.capacity.factors.values(), self.mesh.cell_numbers
                jumps.warn_of_jumps(name, factors, self.mesh, cells, each_alone, temperature, time)

    def material_name(self, part: int) -> str:
        return f"material {list(self.materials)[part]!r}"

    def _check(self, name: str, condition: Condition) -> None:
        if isinstance(condition, Radiation):
            if self.temperature_unit is None:
                raise InputError('radiation needs absolute temperatures: give temperature_unit as "C" or "K"')
            if not condition._ambient.depends:
                require_physical(condition._ambient(np.zeros((3, 1))), self.absolute_zero, "the ambient temperature")
        if _is_enforced(condition) and (self.mesh.topology.sharing[tuple(self.mesh.boundary(name).T)] > 1).any():
            raise InputError("flux can be enforced on outer faces only, and this boundary has faces inside the body")

    def _check_overlaps(self, conditions: Sequence[tuple[str, Condition]]) -> None:
        """Exchanges on one face add up. A fixed temperature or an enforced flux would silently overrule them."""
        for (name, one), (other_name, other) in combinations(conditions, 2):
            if (
                isinstance(one, Exchange)
                and isinstance(other, Exchange)
                and not (_is_enforced(one) or _is_enforced(other))
            ):
                continue
            common = self.mesh.common_faces(name, other_name)
            if not len(common):
                continue
            x = self.mesh.face_centres(common).T
            if isinstance(one, Temperature) and isinstance(other, Temperature):
                same_course = ("t" in one._value.depends) == ("t" in other._value.depends)
                values = [[c._value(x, t) for t in (0.0, 1.0, np.pi)] for c in (one, other)]
                if same_course and np.allclose(values[0], values[1], rtol=1e-9, atol=0):
                    continue
            owner = f"boundary {name!r} puts" if name == other_name else f"boundaries {name!r} and {other_name!r} put"
            raise InputError(
                f"{owner} {type(one).__name__} and {type(other).__name__} on the same face, at {position(x[:, 0])}: "
                "a fixed temperature or an enforced flux cannot share a face with another condition"
            )


def _is_enforced(condition: Condition) -> bool:
    return isinstance(condition, Flux) and condition._enforce


def assign(mesh: Mesh, materials: Mapping[str, Any], kind: type) -> Array:
    """For each cell, the position of its entry in `materials`."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"expected a Mesh, not {type(mesh).__name__}")
    if not isinstance(materials, Mapping):
        raise InputError(f'materials must map region names to materials, as in {{"all": {kind.__name__}(…)}}')
    materials = by_region(mesh, materials)
    names, parts = list(materials), np.full(mesh.n_cells, -1)
    for part, name in enumerate(names):
        cells = mesh.region(name)
        if not isinstance(materials[name], kind):
            raise InputError(f"material {name!r} must be a {kind.__name__}, not {materials[name]!r}")
        if not len(cells):
            raise InputError(f"region {name!r} has no cells")
        if name != "all":
            for cell in cells[parts[cells] >= 0][:1]:
                raise InputError(f"{mesh.describe(cell)} has two materials, {names[parts[cell]]!r} and {name!r}")
            parts[cells] = part
    if "all" in materials:
        parts[parts < 0] = names.index("all")
    for cell in np.flatnonzero(parts < 0)[:1]:
        homes = ", ".join(repr(name) for name, cells in mesh.regions.items() if cell in cells)
        raise InputError(
            f"{np.sum(parts < 0)} cell(s) have no material; the first is {mesh.describe(cell)}, which is in {homes}"
        )
    return parts


def by_region(mesh: Mesh, materials: Mapping[str, Any]) -> dict[str, Any]:
    return _respelled(materials, "region", mesh.regions)


def _respelled(given: Mapping[str, Any], what: str, known: Iterable[str]) -> dict[str, Any]:
    """With each name in the letter case that the mesh has."""
    respelled = {}
    for name, entry in given.items():
        spelling = known_name(what, name, known)
        if spelling in respelled:
            raise InputError(f"the {what} {spelling!r} is named twice, the second time as {name!r}")
        respelled[spelling] = entry
    return respelled


def listed(mesh: Mesh, boundaries: Mapping[str, Any] | None, kind: type, on_nodes: type) -> dict[str, tuple[Any, ...]]:
    """The conditions of each boundary, as a tuple. One of the kind `on_nodes` needs no faces."""
    if not isinstance(boundaries, Mapping | None):
        raise InputError("boundaries must map boundary names to conditions")
    result = {}
    for name, given in _respelled(boundaries or {}, "boundary", mesh.boundaries).items():
        conditions = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        for condition in conditions:
            if not isinstance(condition, kind):
                raise InputError(f"boundary {name!r}: {condition!r} is not a boundary condition for this problem")
        holds_nodes = len(mesh.node_sets.get(name, ())) and all(isinstance(c, on_nodes) for c in conditions)
        if not len(mesh.boundary(name)) and not holds_nodes:
            raise InputError(f"boundary {name!r} has no faces (a set of nodes must cover whole outer faces)")
        if not conditions:
            doubt(f"boundary {name!r} is listed with no condition, so nothing acts on it: give it one, or leave it out")
        result[name] = conditions
    return result
