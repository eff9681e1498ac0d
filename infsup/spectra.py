"""Every eigenvalue of the inf-sup problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from infsup import modes
from mixedfem import InputError, System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import require_memory

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Spectrum:
    """It can be used as the array of its `eigenvalues`.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        The λ of B A⁻¹ Bᵀ x = λ C x, rising from γ² to at most 1.
    spurious : int
        How many are zero: the temperature patterns, apart from a constant, that the flux does not feel at all.
    """

    eigenvalues: Array
    spurious: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.eigenvalues, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def __iter__(self) -> Iterator[float]:
        return iter(self.eigenvalues)

    def __getitem__(self, index: Any) -> Any:
        return self.eigenvalues[index]


def spectrum(system: System) -> Spectrum:
    """Every eigenvalue of the inf-sup problem, over the free temperatures, and the number of spurious modes.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`. The work grows as the cube of its temperatures: a few thousand take seconds.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> import infsup, mixedfem as mf
    >>> found = infsup.spectrum(mf.assemble(mf.Problem(mf.box((2, 2, 2)), {"all": mf.Material(1)}), "HC8/8"))
    >>> len(found), found.spurious
    (26, 0)
    """
    system = modes.mixed(system)
    free = modes.free_temperatures(system)
    if not len(free):
        return Spectrum(np.empty(0), 0)
    advice = "; `worst_modes` finds the least few"
    require_memory(48.0 * len(free) ** 2, f"the whole spectrum of {len(free)} temperatures", InputError, advice)
    values, _ = modes.dense_eigenpairs(system, free, system.C[free][:, free], len(free))
    values = system.primal_share + (1 - system.primal_share) * np.where(values < _ROUNDING, 0, np.minimum(values, 1))
    return Spectrum(values, int(np.sum(values == 0)))
