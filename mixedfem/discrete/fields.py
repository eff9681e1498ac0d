"""Named fields over a mesh, in the form that probes, files and pictures take them."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from mixedfem import tensors
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.errors import InputError, known_name
from mixedfem.meshes.mesh import Mesh, as_points
from mixedfem.reference.families import lagrange
from mixedfem.reference.shapes import NODE_COUNTS
from mixedfem.tensors import Array


@dataclass(frozen=True)
class Named:
    """A field, with its unit and the names of its components (none for a scalar)."""

    quantity: Quantity
    unit: str = ""
    components: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Fields:
    mesh: Mesh
    named: Mapping[str, Named]
    parts: Array
    """For each cell, its material."""
    part_names: tuple[str, ...]
    patches: Array | None
    """A label for each cell, such that every field is continuous within a label."""
    quadratic: bool
    shown_at: Quantity = attrgetter("x")
    """Where a picture of the surface puts each point."""
    caption: str = ""
    """What such a picture must say about that."""

    def at(self, quantity: Quantity, points: ArrayLike, components: int = 0, *, skip_outside: bool = False) -> Array:
        """(n, …) values at (n, 3) points, or one value at one point. Points that are skipped get NaN."""
        try:
            single = np.ndim(points) == 1 and np.size(points) > 0
        except ValueError:
            raise InputError("points must have the shape (n, 3)") from None
        targets = as_points(
            np.reshape(points, (1, -1) if single else (0, 3)) if single or not np.size(points) else points, "points"
        )
        with self.mesh.team.together("probing", components, zlib.crc32(targets.tobytes())):
            found = self.mesh.point_samples(targets, self.parts, skip_outside=skip_outside)
            own = [(chosen, quantity(sample)[..., 0].T) for chosen, sample in found]
            pieces = [piece for several in self.mesh.team.gather(own) for piece in several]
        shape = (len(targets), components) if components else (len(targets),)
        values = np.full(shape, np.nan, dtype=np.result_type(float, *{piece.dtype for _, piece in pieces}))
        for chosen, piece in pieces:
            values[chosen] = piece
        return np.asarray(values[0])[()] if single else values

    def probe(self, name: str, points: ArrayLike, *, skip_outside: bool = False) -> Array:
        field = self.named[name]
        return self.at(field.quantity, points, len(field.components), skip_outside=skip_outside)

    def scalar(self, name: str | None) -> tuple[Quantity, str]:
        """A quantity to draw, and its label: a scalar, the magnitude of a vector, or a component such as "flux_z"."""
        choices: dict[str, tuple[Quantity, str]] = {}
        for key, field in self.named.items():
            unit = f" [{field.unit}]" if field.unit else ""
            if not field.components:
                choices[key] = field.quantity, key.replace("_", " ") + unit
            elif len(field.components) == 3:
                choices[key] = _magnitude(field.quantity), f"|{key}|{unit}"
            for i, component in enumerate(field.components):
                choices[f"{key}_{component}"] = _component(field.quantity, i), f"{key} {component}{unit}"
        return choices[next(iter(choices)) if name is None else known_name("field", name, choices)]

    @cached_property
    def nodes(self) -> Space:
        """The nodes of a mesh that can show the fields: quadratic if they are, and doubled where they jump."""
        richness = 2 if self.quadratic or self.mesh.whole.order == 2 else 0
        bases = {shape: lagrange(shape, NODE_COUNTS[shape][richness]) for shape in self.mesh.shapes}
        return Space(self.mesh, bases, self.patches)

    def at_nodes(self, quantity: Quantity) -> Array:
        return self.nodes.field_of(quantity, self.parts).coefficients

    @cached_property
    def points(self) -> Array:
        return self.at_nodes(lambda sample: sample.x)

    def gathered(self) -> "Fields":
        """On the whole mesh, on every rank. From shares, it has the values at the nodes that a file would."""
        return self if self.mesh.whole is self.mesh else self._gathered

    @cached_property
    def _gathered(self) -> "Fields":
        mesh, team = self.mesh.whole, self.mesh.team

        def for_all_cells(own: Array) -> Array:
            return np.concatenate(team.gather(own))[order]

        with team.together("gathering fields"):
            order = np.argsort(np.concatenate(team.gather(self.mesh.cell_numbers)))
            patches = None if self.patches is None else for_all_cells(self.patches)
            whole = replace(self, mesh=mesh, named={}, parts=for_all_cells(self.parts), patches=patches)
            here, there = np.empty(self.nodes.size, dtype=int), whole.nodes.unknowns
            for block, nodes in self.nodes.unknowns.items():
                cells = self.mesh.cell_numbers[block.cells]
                home = next(b for b in mesh.blocks if cells[0] < b.cells.stop)
                here[nodes] = there[home][cells - home.start]
            places, named = np.concatenate(team.gather(here)), {}
            for name, field in self.named.items():
                values = np.concatenate(team.gather(self.at_nodes(field.quantity)))
                coefficients = np.empty((whole.nodes.size, *values.shape[1:]))
                coefficients[places] = values
                named[name] = replace(field, quantity=Field(whole.nodes, coefficients))
        return replace(whole, named=named)


def _magnitude(vector: Quantity) -> Quantity:
    return lambda sample: tensors.length(vector(sample))


def _component(vector: Quantity, index: int) -> Quantity:
    return lambda sample: vector(sample)[index]
