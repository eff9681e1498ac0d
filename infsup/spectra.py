"""Every eigenvalue of the inf-sup problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from infsup import modes
from infsup.discrete import Discrete
from infsup.eigenproblem import BYTES_PER_DENSE_ENTRY
from mixedfem import InputError, System
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.machine import require_memory


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of an inf-sup problem. It can be used as the array `eigenvalues`.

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


def spectrum(system: System | Discrete) -> Spectrum:
    """Return every eigenvalue of the inf-sup problem over the free temperatures, and the number of spurious modes.

    Parameters
    ----------
    system : System
        From `mixedfem.assemble`, or from the `on` of a `SaddlePoint`. The work grows as the cube of its temperatures:
        a few thousand take seconds.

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
    tested = modes.TestedSystem(system)
    size = tested.n_modes
    if not size:
        return Spectrum(np.empty(0), 0)
    advice = "; `worst_modes` finds the least few"
    require_memory(BYTES_PER_DENSE_ENTRY * size**2, f"the whole spectrum of {size} temperatures", InputError, advice)
    values, _ = tested.eigenvalues(size, dense=True)
    return Spectrum(values, int(np.sum(values == 0)))
