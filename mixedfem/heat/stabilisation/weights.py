"""The weights of the two stabilising terms of a mixed element."""

import math
import numbers
from dataclasses import dataclass

from mixedfem.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Stabilisation:
    """The weights of two consistent terms. With them any mixed pair is stable, and its flux gains up to an order.

    Parameters
    ----------
    gradient : float
        α, from 0 to 1, with no unit. The heat balance is made with (1 − α) q − α k∇T, so γ² is at least α. At 1, T is
        that of the primal method, and q its balanced flux.
    divergence : float
        δ, zero or more, with no unit: the weight of the heat balance at points and on faces, beside Fourier's law.

    Examples
    --------
    >>> import mixedfem as mf
    >>> mf.Stabilisation(gradient=0.25)
    Stabilisation(gradient=0.25, divergence=3.0)
    """

    gradient: float = 0.5
    divergence: float = 3.0

    def __post_init__(self) -> None:
        if not _is_number(self.gradient) or not 0 <= self.gradient <= 1:
            raise InputError(f"the stabilisation's gradient, α, must be a number from 0 to 1, not {self.gradient!r}")
        if not _is_number(self.divergence) or self.divergence < 0:
            raise InputError(f"the stabilisation's divergence, δ, must be a number, 0 or more, not {self.divergence!r}")


def stabilisation_of(stabilised: object) -> Stabilisation | None:
    """Return the weights that the argument `stabilised` stands for, or None."""
    if isinstance(stabilised, Stabilisation):
        return stabilised
    if not isinstance(stabilised, bool):
        raise InputError(f"stabilised must be True, False or a Stabilisation, not {stabilised!r}")
    return Stabilisation() if stabilised else None


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
