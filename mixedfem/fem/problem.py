"""The base class of all problems: a mesh, a material for each cell, and conditions on boundaries."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.node_sets import warn_if_no_surface
from mixedfem.mesh.sweep import Sweep
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import InputError, known_name, located, warn
from mixedfem.runtime.pickling import PickledByArguments
from mixedfem.values.value import Value


class BoundaryCondition:
    """The base class of boundary conditions."""

    values: tuple[Value, ...] = ()
    holds_nodes = False
    """Whether it is a Dirichlet condition, which needs nodes and no faces."""
    adds_up = False
    """Whether the integral of its values is what matters, as for a flux or a force and unlike a temperature."""


Material = TypeVar("Material")
Condition = TypeVar("Condition", bound=BoundaryCondition)

_SAMPLES = 50
"""The cells or faces at which a function is compared with what it gave before."""


class AppliedValue(NamedTuple):
    """A value, with the cells (n,) or the faces (n, 2) that it acts on."""

    owner: str
    value: Value
    where: Array
    adds_up: bool = False


class Problem(PickledByArguments, ABC, Generic[Material, Condition]):
    """A problem of any physics. `material_ids` gives for each cell the position of its entry in `materials`."""

    def __init__(
        self,
        mesh: Mesh,
        materials: Mapping[str, Material],
        boundaries: Mapping[str, Any] | None,
        material_type: type[Material],
        condition_type: type[Condition],
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"expected a Mesh, not {type(mesh).__name__}")
        if not isinstance(materials, Mapping):
            raise InputError('materials must map region names to materials, as in {"all": Material(…)}')
        if not isinstance(boundaries, Mapping | None):
            raise InputError("boundaries must map boundary names to conditions")
        self.mesh = mesh
        self.materials: Mapping[str, Material] = MappingProxyType(_respelled(materials, "region", mesh.regions))
        self.material_ids = self._assigned(material_type)
        given = _respelled(boundaries or {}, "boundary", mesh.boundaries)
        self.boundaries: Mapping[str, tuple[Condition, ...]] = MappingProxyType(
            {name: self._listed(name, conditions, condition_type) for name, conditions in given.items()}
        )
        self.conditions = [(name, condition) for name, several in self.boundaries.items() for condition in several]
        self._materials = list(self.materials.items())

    def material(self, material_id: int) -> Material:
        return self._materials[material_id][1]

    def material_name(self, material_id: int) -> str:
        """Return the words by which a message names a material."""
        return f"material {self._materials[material_id][0]!r}"

    def cells_of(self, material_id: int) -> Array:
        return np.flatnonzero(self.material_ids == material_id)

    def values(self) -> Iterator[AppliedValue]:
        """Yield every value that may vary, with the place where it acts."""
        yield from self._values_in_the_body()
        for name, condition in self.conditions:
            for value in condition.values:
                yield AppliedValue(f"boundary {name!r}", value, self.mesh.boundary(name), condition.adds_up)

    def samples_of_functions(self, time: float, temperature: float) -> dict[str, bytes]:
        """Evaluate each Python function at a few points. It may use variables that its user changes later."""
        samples: dict[str, bytes] = {}
        for owner, value, where, _ in self.values():
            if value.is_function and len(where):
                some = where[:: 1 + len(where) // _SAMPLES]
                chunks = self.mesh.face_values(1, some) if where.ndim == 2 else self.mesh.cell_values(1, some)
                x = np.concatenate([chunk.x for chunk in chunks], axis=1)
                with suppress(InputError):  # it need not be valid at that temperature
                    found = value.components(x, time, np.full(x.shape[1:], temperature)).tobytes()
                    samples[f"the {value.name} of {owner}"] = samples.get(f"the {value.name} of {owner}", b"") + found
        return samples

    @abstractmethod
    def _values_in_the_body(self) -> Iterator[AppliedValue]: ...

    def _require_even(self, sweep: Sweep, values: Iterable[AppliedValue]) -> None:
        mesh = self.mesh
        for owner, value, where, _ in values:
            if sweep.plane[0] in value.depends:
                centres = mesh.face_centres(where) if where.ndim == 2 and len(where) else mesh.cell_centres()
                with located(owner):
                    sweep.require_even(value, centres[where] if where.ndim == 1 and len(where) else centres)

    def _warn_of_node_sets(self) -> None:
        for name, condition in self.conditions:
            if not condition.holds_nodes:
                warn_if_no_surface(self.mesh, name, type(condition).__name__.lower())

    def _assigned(self, material_type: type[Material]) -> Array:
        mesh = self.mesh
        names = list(self.materials)
        material_ids = np.full(mesh.n_cells, -1)
        for material_id, (name, material) in enumerate(self.materials.items()):
            cells = mesh.region(name)
            if not isinstance(material, material_type):
                raise InputError(f"material {name!r} must be a {material_type.__name__}, not {material!r}")
            if not len(cells):
                raise InputError(f"region {name!r} has no cells")
            if name != "all":
                taken = cells[material_ids[cells] >= 0]
                if len(taken):
                    other = names[material_ids[taken[0]]]
                    raise InputError(f"{mesh.describe(taken[0])} has two materials, {other!r} and {name!r}")
                material_ids[cells] = material_id
        if "all" in names:
            material_ids[material_ids < 0] = names.index("all")
        bare = np.flatnonzero(material_ids < 0)
        if len(bare):
            homes = ", ".join(repr(name) for name, cells in mesh.regions.items() if bare[0] in cells)
            first = mesh.describe(bare[0])
            raise InputError(f"{len(bare)} cell(s) have no material; the first is {first}, which is in {homes}")
        return material_ids

    def _listed(self, name: str, given: Any, condition_type: type[Condition]) -> tuple[Condition, ...]:
        conditions = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
        for condition in conditions:
            if not isinstance(condition, condition_type):
                raise InputError(f"boundary {name!r}: {condition!r} is not a boundary condition for this problem")
        has_nodes = len(self.mesh.node_sets.get(name, ())) > 0
        needs_faces = not (has_nodes and all(condition.holds_nodes for condition in conditions))
        if needs_faces and not len(self.mesh.boundary(name)):
            if self.mesh.sweep is not None and self.mesh.sweep.radial is not None:
                raise InputError(
                    f"boundary {name!r} has no faces. If it is on the axis it needs no condition, so leave it out"
                )
            raise InputError(f"boundary {name!r} has no faces (a set of nodes must cover whole outer faces)")
        if not conditions:
            warn(f"boundary {name!r} is listed with no condition, so nothing acts on it: give it one, or leave it out")
        return conditions


def _respelled(given: Mapping[str, Any], what: str, known: Iterable[str]) -> dict[str, Any]:
    """Return a mapping with each name in the letter case that the mesh uses."""
    respelled = {}
    for name, entry in given.items():
        spelling = known_name(what, name, known)
        if spelling in respelled:
            raise InputError(f"the {what} {spelling!r} is named twice, the second time as {name!r}")
        respelled[spelling] = entry
    return respelled
