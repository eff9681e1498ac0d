"""Dirichlet constraints on one field of a system: which degrees of freedom are prescribed, and their values."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from mixedfem.fem.layout import Layout
from mixedfem.fem.space import Space
from mixedfem.fem.system import State
from mixedfem.numerics.tensors import Array

AnyState = TypeVar("AnyState", bound=State)


class Dirichlet(ABC):
    """The constraints of the `field` that lives in a `space`. A subclass says what is constrained, and to what.

    A function whose components are all prescribed may be marked in `is_fixed`, and is then eliminated from the linear
    system. A function that is constrained only along some directions stays in it, and `projector` removes those.
    """

    projector: csr_array | None = None
    """Projects the field's unknowns onto the directions that are not constrained."""

    def __init__(self, field: str, space: Space) -> None:
        self.field = field
        self.space = space

    @abstractmethod
    def values(self, time: float) -> Array:
        """Return the field's unknowns with the prescribed values in them, and zero where they are free."""

    @cached_property
    def is_fixed(self) -> Array:
        """A mask of the functions that are eliminated."""
        return np.zeros(self.space.size, dtype=bool)

    @cached_property
    def free(self) -> Array:
        """The numbers of the functions that stay in the linear system."""
        return np.flatnonzero(~self.is_fixed)

    def imposed(self, state: AnyState) -> AnyState:
        """Return the state with the prescribed values of its time."""
        free_part = np.zeros_like(state[self.field])
        free_part[self._unknowns] = self._projected(state[self.field])[self._unknowns]
        return state.with_field(self.field, free_part + self.values(state.time))

    def restricted(self, vector: Array, layout: Layout) -> Array:
        """Return the entries of a residual that belong to the linear system."""
        rows = layout[self.field]
        return np.concatenate(
            [vector[: rows.start], self._projected(vector[rows])[self._unknowns], vector[rows.stop :]]
        )

    def extended(self, solution: Array, layout: Layout) -> Array:
        """Return a solution of the linear system as a vector of all unknowns, with zero for the constrained ones."""
        rows = layout[self.field]
        end = len(solution) - (layout.size - rows.stop)
        vector = np.zeros(layout.size)
        vector[: rows.start] = solution[: rows.start]
        vector[rows][self._unknowns] = solution[rows.start : end]
        vector[rows] = self._projected(vector[rows])
        vector[rows.stop :] = solution[end:]
        return vector

    @cached_property
    def _unknowns(self) -> Array | slice:
        return slice(None) if len(self.free) == self.space.size else self.space.unknowns_of(self.free)

    def _projected(self, unknowns: Array) -> Array:
        return unknowns if self.projector is None else np.asarray(self.projector @ unknowns)
