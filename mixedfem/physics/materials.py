"""What a body is made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixedfem import tensors
from mixedfem.errors import InputError
from mixedfem.physics.capacity import Capacity
from mixedfem.tensors import Array
from mixedfem.values import POSITIVE, Value, ValueLike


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
        self.entries = [Value(entry, "conductivity") for entry in ([given] if entries is None else entries.flat)]
        self.depends = frozenset().union(*(entry.depends for entry in self.entries))
        self._constant: Array | None = None
        if not self.depends:
            self._constant = self(np.zeros((3, 1, 1)), 0.0, None)

    def __call__(self, x: Array, time: float, temperature: Array | None) -> Array:
        """(cells, points) if isotropic, and otherwise (3, 3, cells, points); 1 for an axis that it is even along."""
        if self._constant is not None:
            return self._constant
        if self._shape:
            k = np.reshape([entry(x, time, temperature) for entry in self.entries], (*self._shape, *x.shape[1:]))
        else:
            k = self.entries[0].components(x, time, temperature)
        if k.ndim == 3:
            k = np.eye(3)[:, :, None, None] * k
        for fault, wrong in _faults(k.real).items():
            for point in np.flatnonzero(wrong)[:1]:
                place = max((entry.place(x, time, temperature, point) for entry in self.entries), key=len)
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
        self.capacity = Capacity(material._capacity)
