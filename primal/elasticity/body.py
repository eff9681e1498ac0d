"""The integrals of elasticity, from the kernels of heat conduction. Unknown 3i + j is component j at node i."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from mixedfem import InputError, Solution, tensors
from mixedfem.discrete import integrals
from mixedfem.discrete.space import Field, Quantity, Space
from mixedfem.discrete.subdivision import Domain
from mixedfem.errors import located
from mixedfem.meshes.geometry import Sample
from mixedfem.physics.jumps import warn_of_jumps
from mixedfem.tensors import Array
from mixedfem.values import POSITION, Value
from primal.elasticity import thermal
from primal.elasticity.conditions import Load
from primal.elasticity.materials import VOIGT, Material, strain_of
from primal.elasticity.problem import Problem


class Body:
    def __init__(self, problem: Problem, space: Space, gauss_points: int) -> None:
        self.problem, self.space, mesh = problem, space, space.mesh
        self.cells = list(mesh.cell_samples(gauss_points, mesh.region("all"), problem.parts))
        self._body = Domain(mesh, self.cells, gauss_points, on_faces=False)
        self._loads = [
            (
                name,
                condition,
                Domain(mesh, list(mesh.face_samples(gauss_points, mesh.boundary(name))), gauss_points, on_faces=True),
            )
            for name, conditions in problem.boundaries.items()
            for condition in conditions
            if isinstance(condition, Load)
        ]
        depends = [c._depends for _, c, _ in self._loads] + [m._body_force.depends for m in problem.materials.values()]
        self.loads_vary = problem._heats_in_time or any("t" in variables for variables in depends)

    def _material(self, evaluate: Callable[[Material, Sample], Array]) -> Quantity:
        materials = list(self.problem.materials.items())

        def quantity(sample: Sample) -> Array:
            name, material = materials[sample.part]
            with located(f"material {name!r}"):
                return evaluate(material, sample)

        return quantity

    def _temperature(self, time: float) -> Quantity:
        given = self.problem._temperature
        if isinstance(given, Solution):
            return given._temperature_on(self.space.mesh)
        return lambda s: s.x[0] if given is None else given(s.x, time)

    @cached_property
    def _hooke(self) -> Quantity:
        T = self._temperature(0.0)
        return self._material(lambda m, s: m._stiffness(s.x_for(m._depends), T(s) if "T" in m._depends else None))

    def stiffness(self) -> csr_array:
        """K = ∫ ∇v : C : ∇u. Each pair of components is a conduction matrix, with a slice of C for its k."""

        def local(s: Sample) -> Array:
            n, hooke = len(self.space.basis(s.block)), self._hooke(s)
            blocks = np.empty((3, 3, len(s.rows), n, n))
            for i, j in combinations_with_replacement(range(3), 2):
                blocks[i, j] = integrals.local_stiffness(self.space, s, hooke[VOIGT[i, :, None], VOIGT[j]])
                blocks[j, i] = blocks[i, j].swapaxes(1, 2)
            return blocks

        return integrals.assemble(self.space, self.space, self.cells, local, (3, 3))

    def mass(self) -> csr_array:
        """M = ∫ ρ v·u."""
        values = self.densities()
        matrix = integrals.mass(self.space, self.cells, self._material(lambda m, s: values[s.part](s.x)))
        return csr_array(kron(matrix, eye_array(3)))

    def densities(self) -> list[Value]:
        for name in (name for name, material in self.problem.materials.items() if material._density is None):
            raise InputError(f"material {name!r}: density must be given for vibration")
        return [material._density for material in self.problem.materials.values() if material._density is not None]

    def forces(self, time: float) -> Array:
        """∫ v·b + ∮ v·t."""
        weight = self._material(lambda m, s: m._body_force(s.x_for(m._body_force.depends), time))
        values = [value for material in self.problem.materials.values() for value in material._body_force.parts]
        total = self._force(self._body, weight, values, "the body force")
        for name, load, faces in self._loads:
            with located(f"boundary {name!r}"):
                what = f"boundary {name!r}: the {type(load).__name__.lower()}"
                total += self._force(faces, partial(load._traction, time=time), load._given, what)
        return total.ravel()

    def _force(self, domain: Domain, density: Quantity, values: Sequence[Value], what: str) -> Array:
        varying = [value for value in values if value.depends & POSITION]
        samples = domain.following(lambda s: tensors.length(density(s)), varying, what)
        return integrals.load(self.space, samples, density, (3,))

    def warn_of_jumps(self) -> None:
        """Stress is recovered as if it were smooth within each material."""
        for part, (name, material) in enumerate(self.problem.materials.items()):
            values = [*material._constants, *(material._expansion or ())]
            if any(value.depends & POSITION for value in values):
                cells = np.flatnonzero(self.problem.parts == part)
                level = float(np.mean(self._temperature(0.0)(self.cells[0])))
                warn_of_jumps(f"material {name!r}", values, self.space.mesh, cells, None, level, 0.0)

    def thermal_strain(self, time: float) -> Quantity | None:
        if self.problem._temperature is None:
            return None
        temperature, reference = self._temperature(time), self.problem._reference

        def strain(material: Material, s: Sample) -> Array:
            T = temperature(s)
            return np.array([alpha(s.x, 0.0, T) * (T - reference(s.x)) for alpha in material._expansion or ()])

        return thermal.fitted(self._material(strain), self.space, self.cells)

    def thermal_forces(self, thermal_strain: Quantity | None) -> Array:
        """∫ ∇v : C : α ΔT."""
        if thermal_strain is None:
            return np.zeros(3 * self.space.size)

        def pushing(s: Sample) -> Array:
            return tensors.einsum("ijcq,jcq->icq", self._hooke(s)[:, :3], thermal_strain(s)).take(VOIGT, axis=0)

        return integrals.gradient_load(self.space, self.cells, pushing, (3,)).ravel()

    def elastic_strain(self, displacement: Field, thermal_strain: Quantity | None, s: Sample) -> Array:
        strain = strain_of(displacement.gradient(s))
        strain[:3] -= 0 if thermal_strain is None else thermal_strain(s)
        return strain

    def stress(self, strain: Array, s: Sample) -> Array:
        return tensors.einsum("ijcq,jcq->icq", self._hooke(s), strain)
