"""What a body is made of."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mixedfem import tensors
from mixedfem.errors import InputError
from mixedfem.tensors import Array
from mixedfem.values import POSITIVE, Value, ValueLike

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANELS, _ROWS = 8, 2048


class Material:
    """In ρc ∂T/∂t + div q = f with q = −k ∇T: `conductivity` k, `density` ρ, `specific_heat` c and `source` f.

    Conductivity is one value, three (along x, y and z) or a symmetric 3 × 3. Any value may be a number, an
    expression, a Table, or a function whose parameters are named from x, y, z, t and T.

    >>> steel = Material(conductivity="54 - 0.033 * T", density=7800, specific_heat=460)
    """

    def __init__(
        self,
        conductivity: ValueLike | Sequence[Any] | Array,
        *,
        density: ValueLike | None = None,
        specific_heat: ValueLike | None = None,
        source: ValueLike = 0,
    ) -> None:
        self._conductivity = Conductivity(conductivity)
        self._source = Value(source, "source")
        capacity = {"density": density, "specific_heat": specific_heat}
        self._capacity = {name: Value(v, name, limit=POSITIVE) for name, v in capacity.items() if v is not None}


class Conductivity:
    def __init__(self, given: Any) -> None:
        entries = np.array(given, dtype=object) if isinstance(given, list | tuple | np.ndarray) else None
        if entries is not None and entries.shape not in ((), (3,), (3, 3)):
            raise InputError(f"conductivity must be one value, three, or 3 × 3, not of shape {entries.shape}")
        self._shape = () if entries is None else entries.shape
        self._entries = [Value(entry, "conductivity") for entry in ([given] if entries is None else entries.flat)]
        self.depends = frozenset().union(*(entry.depends for entry in self._entries))
        self._constant: Array | None = None
        if not self.depends:
            self._constant = self(np.zeros((3, 1, 1)), 0.0, None)

    def __call__(self, x: Array, time: float, temperature: Array | None) -> Array:
        """(cells, points) if isotropic, and otherwise (3, 3, cells, points); 1 for an axis that it is even along."""
        if self._constant is not None:
            return self._constant
        if self._shape:
            k = np.reshape([entry(x, time, temperature) for entry in self._entries], (*self._shape, *x.shape[1:]))
        else:
            k = self._entries[0].components(x, time, temperature)
        if k.ndim == 3:
            k = np.eye(3)[:, :, None, None] * k
        for fault, wrong in _faults(k.real).items():
            for point in np.flatnonzero(wrong)[:1]:
                place = max((entry.place(x, time, temperature, point) for entry in self._entries), key=len)
                value = k.real.reshape(*k.shape[:-2], -1)[..., point].tolist()
                raise InputError(f"conductivity is not {fault}{place}: {value}")
        return (k + k.swapaxes(0, 1)) / 2 if tensors.is_tensor(k) else k


def _faults(k: Array) -> dict[str, Any]:
    diagonal = tensors.einsum("ii...->i...", k) if tensors.is_tensor(k) else k[None]
    if not tensors.is_tensor(k) or (diagonal <= 0).any():
        return {"positive definite": (diagonal <= 0).any(axis=0)}
    unit = k / np.sqrt(diagonal[:, None]) / np.sqrt(diagonal[None, :])
    cofactors = tensors.cofactor(unit)
    return {
        "symmetric": np.abs(unit - unit.swapaxes(0, 1)).max(axis=(0, 1)) > 1e-9,
        "positive definite": (cofactors[2, 2] <= 0) | (tensors.dot(unit[0], cofactors[0]) <= 1e-14),
    }


class Properties:
    """A material as the integrals see it. Points x are (3, cells, points)."""

    def __init__(self, material: Material) -> None:
        self.conductivity, self.source = material._conductivity, material._source
        self._factors = material._capacity
        self.capacity_depends = frozenset().union(*(factor.depends for factor in self._factors.values()))

    def require_capacity(self) -> None:
        if missing := [name for name in ("density", "specific_heat") if name not in self._factors]:
            raise InputError(f"{' and '.join(missing)} must be given for a transient problem")

    def capacity(self, x: Array, time: float, temperature: Array | None) -> Array:
        """ρc."""
        self.require_capacity()
        density, specific_heat = (factor(x, time, temperature) for factor in self._factors.values())
        return np.asarray(density * specific_heat)

    def heat_to_warm(self, x: Array, time: float, start: Array, end: Array) -> Array:
        """∫ ρc dT from one temperature to another, so that a step cannot jump over a peak of latent heat."""
        low, high = min(start.min(), end.min()), max(start.max(), end.max())
        knots = np.concatenate([factor.knots for factor in self._factors.values()])
        knots = knots[(knots > low) & (knots < high)]
        if self.capacity_depends & set("xyz") or high - low <= 1e-9 * max(-low, high):
            return self._heat_point_by_point(x, time, start, end, knots)
        # One fine table of parabolas serves every point.
        # Its rows stay where they are from one Newton iteration to the next.
        width = 2 ** np.floor(np.log2((high - low) / _ROWS))
        rows = np.unique(np.hstack([low, high, knots, width * np.arange(np.ceil(low / width), high / width)]))
        widths = np.diff(rows)
        nodes = rows[:-1] + np.array([[0], [0.5], [1]]) * widths
        first, middle, last = self.capacity(np.zeros((3, *nodes.shape)), time, nodes)
        bend = 2 * (first - 2 * middle + last)
        heat = np.append(0, np.cumsum(widths * (first + 4 * middle + last) / 6))

        def enthalpy(T: Array) -> Array:
            i = np.minimum(np.searchsorted(rows, T, side="right"), len(widths)) - 1
            s = (T - rows[i]) / widths[i]
            mean = first[i] + s * ((last[i] - first[i] - bend[i]) / 2 + s * bend[i] / 3)
            return np.asarray(heat[i] + (T - rows[i]) * mean)

        return np.asarray(enthalpy(end) - enthalpy(start))

    def _heat_point_by_point(self, x: Array, time: float, start: Array, end: Array, knots: Array) -> Array:
        lower, upper = np.minimum(start, end), np.maximum(start, end)
        edges = np.sort([*np.linspace(lower, upper, _PANELS + 1), *(np.clip(knot, lower, upper) for knot in knots)], 0)
        samples = (
            weight * (b - a) / 2 * self.capacity(x, time, (a + b + root * (b - a)) / 2)
            for a, b in pairwise(edges)
            for root, weight in zip(_ROOTS, _WEIGHTS, strict=True)
        )
        return np.asarray(np.sign(end - start) * sum(samples))
