"""Hooke's law with thermal expansion: σ = C (ε − α ΔT)."""

from typing import Any

import numpy as np

from mixedfem import InputError
from mixedfem.tensors import Array
from mixedfem.values import POSITIVE, Limit, Value, ValueLike, Vector

COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")
VOIGT = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
"""The place among `COMPONENTS` of each entry of a symmetric tensor."""
PAIRS = ((0, 1), (1, 2), (0, 2))


class Material:
    """Isotropic, from one `young` and one `poisson`. Or orthotropic along the axes, from three of each and of `shear`:
    (Ex, Ey, Ez), (νxy, νyz, νxz) and (Gxy, Gyz, Gxz), where νxy is −εy/εx under a pull along x. Or any 6 × 6
    `stiffness`, in the order xx, yy, zz, xy, yz, xz and for engineering shear strains.

    `expansion` is one mean coefficient since the reference temperature, or three. These may all vary with x, y, z
    and T. `density` is for vibration; `body_force` is three values in N/m³.

    >>> steel = Material(young=210e9, poisson=0.3, expansion=12e-6, density=7800)
    """

    def __init__(
        self,
        young: Any = None,
        poisson: Any = None,
        *,
        shear: Any = None,
        stiffness: Any = None,
        expansion: Any = None,
        density: ValueLike | None = None,
        body_force: Any = (0, 0, 0),
    ) -> None:
        constants = (young, poisson, shear)
        self._is_stiffness = stiffness is not None and all(given is None for given in constants)
        if self._is_stiffness:
            self._constants = _values(stiffness, "stiffness", (6, 6))
        elif stiffness is not None or young is None or poisson is None:
            raise InputError("give young and poisson (with shear, if the material is orthotropic), or else stiffness")
        else:
            shape, limits = () if shear is None else (3,), {"young": POSITIVE, "poisson": None, "shear": POSITIVE}
            given = zip(constants[: 2 + len(shape)], limits.items(), strict=False)
            self._constants = [value for each, (name, limit) in given for value in _values(each, name, shape, limit)]
        three = isinstance(expansion, list | tuple | np.ndarray)
        self._expansion = None if expansion is None else _values(expansion, "expansion", (3,) * three)
        self._density = None if density is None else Value(density, "density", variables="xyz", limit=POSITIVE)
        self._body_force = Vector(body_force, "body_force")
        self._depends = frozenset().union(*(value.depends for value in self._constants))
        self._constant: Array | None = None
        if not self._depends:
            self._constant = self._stiffness(np.zeros((3, 1, 1)), None)

    def _stiffness(self, x: Array, temperature: Array | None) -> Array:
        """C, as (6, 6, cells, points)."""
        if self._constant is not None:
            return self._constant
        values = np.stack([value(x, 0.0, temperature) for value in self._constants], axis=-1)
        matrix = values.reshape(*x.shape[1:], 6, 6) if self._is_stiffness else _compliance(values)
        size = np.abs(matrix).max(axis=(-2, -1))
        faults = {
            "symmetric": np.abs(matrix - matrix.swapaxes(-2, -1)).max(axis=(-2, -1)) > 1e-9 * size,
            "positive definite": np.linalg.eigvalsh(matrix)[..., 0] <= 1e-12 * size,
        }
        for fault, wrong in faults.items():
            for point in np.flatnonzero(wrong)[:1]:
                place = max((value.place(x, 0.0, temperature, point) for value in self._constants), key=len)
                advice = ": poisson must be between −1 and 0.5" * (len(self._constants) == 2)
                raise InputError(f"the elastic constants are not {fault}{place}{advice}")
        return np.moveaxis(matrix if self._is_stiffness else np.linalg.inv(matrix), (-2, -1), (0, 1))


def _values(given: Any, name: str, shape: tuple[int, ...], limit: Limit | None = None) -> list[Value]:
    entries = np.array(given, dtype=object)
    if entries.shape != shape:
        wanted = {(): "one value, unless shear is given too", (3,): "three values", (6, 6): "6 × 6"}[shape]
        raise InputError(f"{name} must be {wanted}")
    return [Value(entry, name, variables="xyzT", limit=limit) for entry in entries.flat]


def _compliance(constants: Array) -> Array:
    """From (…, 2) isotropic constants or (…, 9) orthotropic ones."""
    if constants.shape[-1] == 2:
        young, poisson = constants[..., :1], constants[..., 1:]
        with np.errstate(divide="ignore"):
            constants = np.repeat(np.concatenate([young, poisson, young / (2 + 2 * poisson)], axis=-1), 3, axis=-1)
    matrix = np.eye(6) / constants[..., None, [0, 1, 2, 6, 7, 8]]
    for k, (i, j) in enumerate(PAIRS):
        matrix[..., i, j] = matrix[..., j, i] = -constants[..., 3 + k] / constants[..., i]
    return np.asarray(matrix)


def strain_of(gradient: Array) -> Array:
    """From ∂uᵢ/∂xⱼ, with engineering shear strains."""
    return np.array([*(gradient[i, i] for i in range(3)), *(gradient[i, j] + gradient[j, i] for i, j in PAIRS)])


def von_mises(stress: Array) -> Array:
    differences = stress[:3] - stress[[1, 2, 0]]
    return np.asarray(np.sqrt(np.sum(differences**2, axis=0) / 2 + 3 * np.sum(stress[3:] ** 2, axis=0)))
