"""An elastic problem: a mesh, its materials, its supports and loads, and its temperature."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

from mixedfem import InputError, Mesh, Solution
from mixedfem.errors import doubt
from mixedfem.meshes.nodesets import warn_if_no_surface
from mixedfem.physics.problem import assign, by_region, listed
from mixedfem.values import Value, ValueLike
from primal.elasticity.conditions import Condition, Displacement, Pressure
from primal.elasticity.materials import Material


class Problem:
    """`materials` and `boundaries` are as in `mixedfem.Problem`. Faces with no condition are free.

    `temperature` is a heat Solution, mixed or primal, on this mesh or on another of the same body; or a value in
    x, y, z and t. It needs the `reference_temperature`, at which there is no thermal strain.
    """

    def __init__(
        self,
        mesh: Mesh,
        materials: Mapping[str, Material],
        boundaries: Mapping[str, Condition | Sequence[Condition]] | None = None,
        *,
        temperature: Solution | ValueLike | None = None,
        reference_temperature: ValueLike | None = None,
    ) -> None:
        self.mesh, self.parts = mesh, assign(mesh, materials, Material)
        self.materials = MappingProxyType(by_region(mesh, materials))
        self.boundaries = MappingProxyType(listed(mesh, boundaries, Condition, Displacement))
        if temperature is not None and reference_temperature is None:
            raise InputError("a temperature needs the reference_temperature, at which there is no thermal strain")
        if temperature is None and reference_temperature is not None:
            raise InputError("there is a reference_temperature but no temperature")
        if temperature is not None and not isinstance(temperature, Solution):
            self._temperature: Solution | Value | None = Value(temperature, "temperature", variables="xyzt")
        else:
            self._temperature = temperature
        self._reference = Value(
            0 if reference_temperature is None else reference_temperature, "reference_temperature", variables="xyz"
        )
        self._heats_in_time = isinstance(self._temperature, Value) and "t" in self._temperature.depends
        for name, material in materials.items():
            if temperature is not None and material._expansion is None:
                raise InputError(f"material {name!r} needs an expansion, which may be 0, since there is a temperature")
            if "T" in material._depends and (temperature is None or self._heats_in_time):
                raise InputError(f"material {name!r} depends on T, so it needs a temperature that is constant in time")
        for name, conditions in self.boundaries.items():
            inner = mesh.topology.sharing[tuple(mesh.boundary(name).T)] > 1
            if inner.any() and any(isinstance(condition, Pressure) for condition in conditions):
                raise InputError(f"boundary {name!r} has faces inside the body, where a pressure has no side to push")
            for condition in conditions:
                if not isinstance(condition, Displacement):
                    warn_if_no_surface(mesh, name, type(condition).__name__.lower())
        if mesh.seams:
            doubt(mesh.seams)
