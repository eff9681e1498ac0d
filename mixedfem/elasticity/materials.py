"""Hooke's law with thermal expansion: σ = C (ε − α ΔT)."""

from __future__ import annotations

from typing import Any

import numpy as np

from mixedfem.numerics.tensors import Array, first_not_symmetric_positive_definite
from mixedfem.runtime.errors import InputError
from mixedfem.values import symbolic
from mixedfem.values.value import POSITIVE, Limit, Value, ValueArray, ValueLike, Vector

COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")
PAIRS = ((0, 1), (1, 2), (0, 2))
"""The axes of the three shear components."""


class Material:
    """An elastic material: isotropic, orthotropic along the axes, or with any stiffness.

    The elastic constants and the expansion may vary with x, y, z and T.

    Parameters
    ----------
    young : value, or three
        E, in Pa; or (Ex, Ey, Ez).
    poisson : value, or three
        ν; or (νxy, νyz, νxz), where νxy is −εy/εx under a pull along x.
    shear : three values, optional
        (Gxy, Gyz, Gxz), in Pa. It makes the material orthotropic.
    stiffness : 6 × 6 values, optional
        In place of those, in Pa: in the order xx, yy, zz, xy, yz, xz, and for engineering shear strains.
    expansion : value, or three, optional
        The mean coefficient since the reference temperature, in 1/K.
    density : value, optional
        In kg/m³. Only vibration needs it.
    body_force : three values
        In N/m³.

    Examples
    --------
    >>> from primal.elasticity import Material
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
        self.hooke = Hooke(young, poisson, shear, stiffness)
        is_directed = isinstance(symbolic.listed(expansion), list | tuple | np.ndarray)
        self.expansion = None if expansion is None else _values(expansion, "expansion", (3,) if is_directed else ())
        self.density = None if density is None else Value(density, "density", variables="xyz", limit=POSITIVE)
        self.body_force = Vector(body_force, "body_force")

    @property
    def properties(self) -> list[Value]:
        expansion = self.expansion.entries if self.expansion else []
        return [*self.hooke.constants, *expansion, *([self.density] if self.density else [])]


class Hooke:
    """The matrix C of Hooke's law.

    It has 2 `constants` if it is isotropic, 9 if it is orthotropic, and otherwise 36.
    """

    def __init__(self, young: Any, poisson: Any, shear: Any, stiffness: Any) -> None:
        if stiffness is not None and young is None and poisson is None and shear is None:
            given = [_values(stiffness, "stiffness", (6, 6))]
        elif stiffness is not None or young is None or poisson is None:
            raise InputError("give young and poisson (with shear, if the material is orthotropic), or else stiffness")
        else:
            shape = () if shear is None else (3,)
            given = [_values(young, "young", shape, POSITIVE), _values(poisson, "poisson", shape)]
            if shear is not None:
                given.append(_values(shear, "shear", shape, POSITIVE))
        self.constants = [value for values in given for value in values.entries]
        self.depends = frozenset().union(*(value.depends for value in self.constants))
        self._constant = None if self.depends else self._evaluated(np.zeros((3, 1, 1)), None)

    def __call__(self, x: Array, temperature: Array | None) -> Array:
        """Return C with the shape (6, 6, cells, points)."""
        return self._evaluated(x, temperature) if self._constant is None else self._constant

    def shears_across(self, axis: int) -> bool:
        """Return whether a strain in the plane normal to an axis causes a shear stress out of that plane."""
        if len(self.constants) < 36:
            return False
        is_across = np.array(["xyz"[axis] in name and name[0] != name[1] for name in COMPONENTS])
        sizes = np.reshape(
            [np.inf if constant.constant is None else abs(constant.constant.item()) for constant in self.constants],
            (6, 6),
        )
        return bool(sizes[is_across][:, ~is_across].max() > 1e-9 * sizes[np.isfinite(sizes)].max(initial=0))

    def _evaluated(self, x: Array, temperature: Array | None) -> Array:
        values = np.stack([value(x, 0.0, temperature) for value in self.constants], axis=-1)
        is_stiffness = len(self.constants) == 36
        matrix = values.reshape(*x.shape[1:], 6, 6) if is_stiffness else _compliance(values)
        wrong = first_not_symmetric_positive_definite(np.moveaxis(matrix.real, (-2, -1), (0, 1)))
        if wrong:
            fault, point = wrong
            place = max((value.place(x, 0.0, temperature, point) for value in self.constants), key=len)
            advice = ": poisson must be between −1 and 0.5" if len(self.constants) == 2 else ""
            raise InputError(f"the elastic constants are not {fault}{place}{advice}")
        return np.moveaxis(matrix if is_stiffness else np.linalg.inv(matrix), (-2, -1), (0, 1))


def _values(given: Any, name: str, shape: tuple[int, ...], limit: Limit | None = None) -> ValueArray:
    given = symbolic.listed(given)
    if np.array(given, dtype=object).shape != shape:
        wanted = {(): "one value, unless shear is given too", (3,): "three values", (6, 6): "6 × 6"}[shape]
        raise InputError(f"{name} must be {wanted}")
    return ValueArray(given, name, variables="xyzT", limit=limit)


def _compliance(constants: Array) -> Array:
    """Return the compliance matrix from (…, 2) isotropic constants or (…, 9) orthotropic ones."""
    if constants.shape[-1] == 2:
        young = constants[..., :1]
        poisson = constants[..., 1:]
        with np.errstate(divide="ignore"):
            constants = np.repeat(np.concatenate([young, poisson, young / (2 + 2 * poisson)], axis=-1), 3, axis=-1)
    matrix = np.eye(6) / constants[..., None, [0, 1, 2, 6, 7, 8]]
    for k, (i, j) in enumerate(PAIRS):
        matrix[..., i, j] = matrix[..., j, i] = -constants[..., 3 + k] / constants[..., i]
    return np.asarray(matrix)


def von_mises(stress: Array) -> Array:
    differences = stress[:3] - stress[[1, 2, 0]]
    return np.asarray(np.sqrt(np.sum(differences**2, axis=0) / 2 + 3 * np.sum(stress[3:] ** 2, axis=0)))
