"""An elastic problem: a mesh, its materials, its supports and loads, and its temperature."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from mixedfem.elasticity.conditions import Condition, Displacement, Pressure, Traction
from mixedfem.elasticity.materials import Material
from mixedfem.fem import problem
from mixedfem.fem.problem import AppliedValue
from mixedfem.heat.model.problem import Problem as HeatProblem
from mixedfem.heat.results.solution import Solution
from mixedfem.mesh.mesh import Mesh
from mixedfem.mesh.sweep import Sweep
from mixedfem.runtime.errors import InputError, warn
from mixedfem.values.value import Value, ValueLike


class Problem(problem.Problem[Material, Condition]):
    """An elastic problem: a body with its supports, its loads and its temperature.

    Parameters
    ----------
    mesh : Mesh
        In metres.
    materials : dict of str to Material
        By region. "all" is the material of the cells that no other entry names.
    boundaries : dict of str to a condition or a list of them, optional
        Displacement, Symmetry, Traction or Pressure, by boundary. Faces with none are free.
    temperature : mixedfem.Solution or value, optional
        In °C or K. A heat solution, mixed or primal, on this mesh or on another of the same body; or a value in x, y,
        z and t.
    reference_temperature : value, optional
        At which there is no thermal strain, in the same unit. A `temperature` needs it.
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
        super().__init__(mesh, materials, boundaries, Material, Condition)
        if temperature is not None and reference_temperature is None:
            raise InputError("a temperature needs the reference_temperature, at which there is no thermal strain")
        if temperature is None and reference_temperature is not None:
            raise InputError("there is a reference_temperature but no temperature")
        self.temperature = (
            temperature
            if isinstance(temperature, Solution | None)
            else Value(temperature, "temperature", variables="xyzt")
        )
        reference = 0 if reference_temperature is None else reference_temperature
        self.reference_temperature = Value(reference, "reference_temperature", variables="xyz")
        self.heats_in_time = isinstance(self.temperature, Value) and "t" in self.temperature.depends

        for name, material in self.materials.items():
            if temperature is not None and material.expansion is None:
                raise InputError(f"material {name!r} needs an expansion, which may be 0, since there is a temperature")
            if "T" in material.hooke.depends and (temperature is None or self.heats_in_time):
                raise InputError(f"material {name!r} depends on T, so it needs a temperature that is constant in time")
        for name, condition in self.conditions:
            if isinstance(condition, Pressure) and mesh.is_inner(mesh.boundary(name)).any():
                raise InputError(f"boundary {name!r} has faces inside the body, where a pressure has no side to push")
        self._warn_of_node_sets()
        if mesh.sweep is not None:
            self._check_section(mesh.sweep)
        if isinstance(temperature, Solution):
            require_joined(mesh, temperature.problem)
        if mesh.unmerged_warning:
            warn(mesh.unmerged_warning)

    def _check_section(self, sweep: Sweep) -> None:
        """Refuse whatever acts out of the plane of a section, which its cut faces would take up with no message."""
        mesh = self.mesh
        self._require_even(
            sweep, [*self.values(), AppliedValue("the body", self.reference_temperature, mesh.region("all"))]
        )
        across = {}
        for material_id, material in enumerate(self.materials.values()):
            owner = self.material_name(material_id)
            cells = self.cells_of(material_id)
            self._require_even(sweep, (AppliedValue(owner, value, cells) for value in material.properties))
            if material.hooke.shears_across(sweep.normal):
                raise InputError(f"the stiffness of {owner} would shear it out of the plane of {sweep}. Mesh the solid")
            across[owner] = material.body_force(mesh.cell_centres()[cells].T, 1.0)[sweep.normal]
        for name, condition in self.conditions:
            x = mesh.face_centres(mesh.boundary(name)).T
            if isinstance(condition, Traction):
                across[f"the traction of {name!r}"] = condition.vector(x, 1.0)[sweep.normal]
            elif isinstance(condition, Displacement) and sweep.normal in condition.by_axis:
                nodes = mesh.points[mesh.node_sets[name]].T if name in mesh.node_sets else x
                across[f"the displacement of {name!r}"] = condition.by_axis[sweep.normal](nodes, 1.0)
        for owner, values in across.items():
            if values.any():
                raise InputError(
                    f"{owner} acts along {sweep.plane[0]}, but the mesh is {sweep}, and moves in its plane"
                )
        if sweep.meant_as_plane_stress:
            warn("the deck's elements are for plane stress, but an extruded section is solved in plane strain")

    def _values_in_the_body(self) -> Iterator[AppliedValue]:
        for material_id, material in enumerate(self.materials.values()):
            for value in material.body_force.entries:
                yield AppliedValue(self.material_name(material_id), value, self.cells_of(material_id), adds_up=True)
        if isinstance(self.temperature, Value):
            yield AppliedValue("the body", self.temperature, self.mesh.region("all"))

    def require_densities(self) -> None:
        for name, material in self.materials.items():
            if material.density is None:
                raise InputError(f"material {name!r}: density must be given for vibration")


def require_joined(mesh: Mesh, heat: HeatProblem) -> None:
    """Refuse parts that only a thermal contact joins, because a contact carries no force."""
    for (one, other), joint in heat.contact_set.joints.items():
        if joint.is_near(mesh.face_centres(mesh.unmerged.faces)).any():
            raise InputError(
                f"{one!r} and {other!r} share no nodes, and their contact carries heat but no force. For stress, mesh "
                "them together, or if their nodes match, merge them"
            )
