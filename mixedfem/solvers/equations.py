"""Linear equations that can be solved either way."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mixedfem.discrete.space import Space
from mixedfem.meshes.mesh import Mesh
from mixedfem.parallel.layout import Layout
from mixedfem.solvers import krylov
from mixedfem.solvers.multigrid import multigrid_cycle
from mixedfem.tensors import Array


class Equations(ABC):
    """K x = b over the free unknowns."""

    mesh: Mesh
    may_be_singular = False

    @property
    @abstractmethod
    def anchors(self) -> Array:
        """Where on the mesh each unknown sits."""

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @property
    @abstractmethod
    def scale(self) -> Array:
        """Factors that give all rows and columns one unit and a size of order one."""

    @abstractmethod
    def formed(self) -> csr_array: ...

    @abstractmethod
    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]: ...

    @property
    def effort(self) -> float:
        """Roughly, the cost of an iterative solve, against that of other equations with as much `fill`."""
        return 1

    @cached_property
    def fill(self) -> float:
        """A forecast of the entries in the factors, to within a factor of about two.

        It grows with the unknowns, with their number to a vertex, and with how many vertices thick the body is.
        """
        topology, n = self.mesh.topology, np.count_nonzero(self.anchors >= 0)
        vertices = topology.numbers(1)[1]
        thickness = 2 * vertices / max(1, len(np.unique(topology.face_vertices(topology.outer_faces))))
        return float(min(len(self.anchors) ** 2, 55 * n * (n / vertices) ** 0.55 * thickness))


class Definite(Equations):
    """A formed matrix that multigrid suits, over the `free` functions of a space, each with so many `components`.

    `modes` are the vectors that cost no energy, if they are not the constant. `skew` is what a Newton step adds.
    """

    def __init__(
        self,
        space: Space,
        free: Array,
        matrix: csr_array,
        skew: csr_array | None = None,
        *,
        modes: Array | None = None,
        components: int = 1,
    ) -> None:
        self.mesh, self.space, self.free, self.components = space.mesh, space, free, components
        self.matrix, self.skew, self.modes = matrix, skew, space.one[free, None] if modes is None else modes

    @property
    def anchors(self) -> Array:
        return np.repeat(self.space.anchors[self.free], self.components)

    @cached_property
    def layout(self) -> Layout:
        return self.space.layout.only(self.free).repeated(self.components)

    @cached_property
    def scale(self) -> Array:
        return np.asarray(np.abs(self.layout.summed(self.matrix.diagonal())) ** -0.5)

    def formed(self) -> csr_array:
        return self.matrix if self.skew is None else self.matrix + self.skew

    @cached_property
    def precondition(self) -> krylov.Operator:
        return multigrid_cycle(self.matrix, self.modes, self.components)

    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        apply, precondition = self.formed().dot, self.precondition
        if self.skew is None:
            cycle = krylov.conjugate_gradients(apply, precondition, self.scale)
        else:
            cycle = krylov.gmres(
                lambda vector, out: np.add(apply(precondition(vector)), 0, out=out),
                lambda vector, _: precondition(vector),
                self.scale,
            )
        return krylov.restarted(cycle, apply, rhs, self.scale, tolerance)
