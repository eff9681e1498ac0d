"""Linear equations that can be solved either way, and the choice between the ways."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from mixedfem import machine
from mixedfem.discrete.space import Space
from mixedfem.errors import InputError, SolveError, doubt, positive, unknown
from mixedfem.meshes.mesh import Mesh
from mixedfem.solvers import krylov
from mixedfem.solvers.direct import Factorisation
from mixedfem.solvers.multigrid import multigrid_cycle
from mixedfem.tensors import Array

METHODS = ("auto", "direct", "iterative")
TOLERANCE = 1e-10

_BYTES_PER_ENTRY = 20
_DIRECT_UP_TO = 2e6
"""Entries of the factors. Above this, an iterative solve is quicker, even with its library to load."""
_DIRECT_IF_REUSED_UP_TO = 1.5e7
"""The same for a factorisation that serves some tens of time steps."""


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
    def scale(self) -> Array:
        """Factors that give all rows and columns one unit and a size of order one."""

    @abstractmethod
    def formed(self) -> csr_array: ...

    @abstractmethod
    def iterate(self, rhs: Array, tolerance: float) -> tuple[Array, int]: ...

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
    def scale(self) -> Array:
        return np.asarray(np.abs(self.matrix.diagonal()) ** -0.5)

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


class Solver:
    """A choice of method and tolerance, and a record of the work done under it."""

    def __init__(self, method: str = "auto", tolerance: float = TOLERANCE, *, reused: bool = False) -> None:
        if method not in METHODS:
            raise unknown("solver", method, METHODS)
        if positive(tolerance, "the tolerance") >= 1:
            raise InputError(f"the tolerance must be less than 1, not {tolerance}")
        self.method, self.tolerance, self.reused = method, tolerance, reused
        self.used, self.iterations, self.factorisations = "direct", 0, 0
        self._kept: dict[Hashable, Inverse] = {}

    @staticmethod
    def for_masses() -> "Solver":
        """For a mass matrix, such as A or S: its conditioning is so good that a factorisation never pays."""
        return Solver("iterative", 1e-12)

    def inverse(self, equations: Equations) -> "Inverse":
        return Inverse(self, equations, reused=self.reused)

    def kept(self, key: Hashable, equations: Callable[[], Equations]) -> "Inverse":
        """The inverse of the last call, if the key is the same; None is the same as nothing."""
        if key is None or key not in self._kept:
            self._kept.clear()
            self._kept[key] = Inverse(self, equations(), reused=self.reused and key is not None)
        return self._kept[key]

    @property
    def last_kept(self) -> "Inverse":
        return next(iter(self._kept.values()))


class Inverse:
    """A factorisation or a preconditioner, built on first use and kept."""

    def __init__(self, solver: Solver, equations: Equations, *, reused: bool) -> None:
        self.solver, self.equations = solver, equations
        limit = _DIRECT_IF_REUSED_UP_TO if reused else _DIRECT_UP_TO
        self.direct = solver.method == "direct" or (solver.method == "auto" and equations.fill <= limit)
        self._largest, self._unproven = 0.0, equations.may_be_singular

    @cached_property
    def _factorisation(self) -> Factorisation:
        equations = self.equations
        what = f"the direct solver, on {len(equations.anchors)} unknowns,"
        machine.require_memory(_BYTES_PER_ENTRY * equations.fill, what, SolveError, '; use solver="iterative"')
        self.solver.factorisations += 1
        return Factorisation(equations.formed(), equations.scale, equations.anchors)

    def __call__(self, rhs: Array, tolerance: float | None = None) -> Array:
        size = float(max(rhs.max(initial=0), -rhs.min(initial=0)))
        if not size:
            return np.zeros_like(rhs)
        if not np.isfinite(size):
            raise SolveError("the loads overflow: they are too large for floating-point numbers")
        if not 1e-50 < size < 1e50:  # the squares in a norm would overflow or vanish
            with np.errstate(over="ignore"):
                return size * self(rhs / size, tolerance)
        if not self.direct:
            try:
                if self._unproven:  # a singular system can converge for the real load, but not for a random one
                    self.equations.iterate(
                        np.random.default_rng(0).standard_normal(len(rhs)) / self.equations.scale, 1e-6
                    )
                    self._unproven = False
                solution, iterations = self.equations.iterate(rhs, tolerance or self.solver.tolerance)
            except SolveError as error:
                if _BYTES_PER_ENTRY * self.equations.fill > machine.memory():
                    raise SolveError(f"{error}; the direct solver would not fit in memory") from None
                if self.solver.method == "iterative":
                    doubt(f"{error}; the direct solver is used instead")
                self.solver.method, self.direct = "direct", True
            else:
                self.solver.used, self.solver.iterations = "iterative", self.solver.iterations + iterations
                return solution
        self.solver.used = "direct"
        return self._factorisation.solve(rhs)

    def warm(self, rhs: Array) -> Array:
        """For a run of corrections, as in time stepping: the tolerance is relative to the largest so far."""
        if self.direct or not rhs.any():
            return self(rhs)
        norm = float(scipy.linalg.norm(self.equations.scale * rhs, check_finite=False))
        self._largest = max(self._largest, norm)
        return self(rhs, min(1e-3, self.solver.tolerance * self._largest / norm))
