"""The layout of a system's unknowns: named fields, one after another in a single vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise

from mixedfem.fem.space import Space


@dataclass(frozen=True)
class ExtraUnknowns:
    """Unknowns that belong to no vertex, edge, face or cell, such as Lagrange multipliers or lumped values."""

    n_unknowns: int


class Layout:
    """Maps the name of each field to its slice of the vector. A field is a space, or some extra unknowns."""

    def __init__(self, fields: Mapping[str, Space | ExtraUnknowns]) -> None:
        self.fields = fields
        self.sizes = {name: field.n_unknowns for name, field in fields.items()}
        self.size = sum(self.sizes.values())
        bounds = pairwise(accumulate(self.sizes.values(), initial=0))
        self._slices = {name: slice(*ends) for name, ends in zip(fields, bounds, strict=True)}

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]
