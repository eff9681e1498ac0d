"""Linear systems as PETSc's matrices and solvers, with the same scaling as in serial.

The primal matrix is assembled, for multigrid. The blocks of a saddle-point system are shells around the kernels.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from mixedfem.numerics.tensors import Array
from mixedfem.parallel.index_map import DistributedIndexMap
from mixedfem.runtime.cache import Cache
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.errors import SolveError
from mixedfem.runtime.machine import cleared
from mixedfem.solvers import krylov
from mixedfem.solvers.hybridisation.hybrid_system import HybridSystem
from mixedfem.solvers.linear_system import LinearSystem, SPDSystem
from mixedfem.solvers.preconditioners import two_level
from mixedfem.solvers.restricted_matrix import RestrictedMatrix
from mixedfem.solvers.saddle_point import SaddlePointSystem
from mixedfem.solvers.vector_system import VectorSystem

_TWO_LEVELS = {"pc_type": "mg", "pc_mg_levels": 2, "mg_coarse_ksp_type": "preonly"}
_GAMG: dict[str, object] = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 300}
_LEAN = {"pc_gamg_aggressive_square_graph": False}
"""This option avoids the square of the matrix's graph, which would be the largest thing that a primal solve holds."""
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_mat_ordering_type": "rcm"}
_OUTER = {"ksp_norm_type": "unpreconditioned", "ksp_max_it": krylov.MAX_ITERATIONS, "ksp_atol": 0}
_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
_SHORT_RESTART = 6
"""The length of the GMRES basis while convergence is quick, which saves memory."""
_SPLIT = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
_SURFACE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "pc_type": "bjacobi", "sub_pc_type": "cholesky"}
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class Iteration:
    """The distributed form of `LinearSystem.iterate`. Its vectors hold the full values of shared unknowns."""

    def __init__(self, system: LinearSystem) -> None:
        self._side = _VectorLayout.of(system.index_map, system.scale)
        index_map = self._side.index_map
        if index_map.total > np.iinfo(PETSc.IntType).max:
            raise SolveError(f"{index_map.total} unknowns need a PETSc that was built --with-64-bit-indices")
        self._mesh = system.mesh
        self._restarts_early = isinstance(system, SaddlePointSystem) and _restarts_early(system)
        with index_map.comm.in_petsc():
            PETSc.garbage_cleanup()
            if isinstance(system, SaddlePointSystem):
                self._solver = _saddle_point_solver(system)
            elif isinstance(system, VectorSystem):
                self._solver = _vector_solver(system)
            else:
                assert isinstance(system, SPDSystem)
                self._solver = _definite_solver(system)

    def __call__(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        index_map = self._side.index_map
        scale = self._side.owned_scale
        solver = self._solver
        scaled = scale * rhs[index_map.owned]
        tolerance = PETSc.Options().getReal("ksp_rtol", tolerance)

        def through(operation: Callable[[Any, Any], None], given: Array) -> Array:
            result = np.zeros_like(given)
            vectors = [PETSc.Vec().createWithArray(array, (len(array), index_map.total)) for array in (given, result)]
            operation(*vectors)
            for vector in vectors:
                vector.destroy()
            return result

        def norm(owned: Array) -> float:
            return float(np.sqrt(self._mesh.comm.sum(owned @ owned)))

        def attempt(residual: Array, target: float) -> tuple[Array, int]:
            solver.setTolerances(rtol=max(target / norm(residual), 1e-11))
            return through(solver.solve, residual), solver.its

        def cycle(residual: Array, target: float) -> tuple[Array, int]:
            if self._restarts_early:  # which has just proved too slow
                self._restarts_early = False
                solver.setGMRESRestart(_GMRES["ksp_gmres_restart"])
                solver.setTolerances(max_it=krylov.MAX_ITERATIONS)
            correction, _ = attempt(residual, target)
            reason = solver.getConvergedReason()
            if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
                raise SolveError(f"PETSc's solver did not converge: {_REASONS[reason]} after {solver.its} iterations")
            return correction, solver.its

        with index_map.comm.in_petsc():
            product = partial(through, solver.getOperators()[0].mult)
            quicker = attempt if self._restarts_early else None
            solution, iterations = krylov.restarted(cycle, product, scaled, 1, tolerance, norm, quicker=quicker)
            return index_map.scatter_forward(scale * solution), iterations


@dataclass(frozen=True)
class _VectorLayout:
    """The distribution and the scaling of the rows or the columns of a matrix."""

    index_map: DistributedIndexMap
    scale: Array

    @classmethod
    def of(cls, index_map: IndexMap, scale: Array) -> Self:
        assert isinstance(index_map, DistributedIndexMap)
        return cls(index_map, scale)

    @cached_property
    def owned_scale(self) -> Array:
        return self.scale[self.index_map.owned]

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """Work space for an owned vector and for a local one. New memory would take as long as a product."""
        return np.empty(self.index_map.n_owned), np.empty(self.index_map.size)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.index_map.n_owned, self.index_map.total

    @cached_property
    def numbers(self) -> Array:
        return self.index_map.scatter_forward(self.index_map.first + np.arange(self.index_map.n_owned)).astype(
            PETSc.IntType
        )


@dataclass(frozen=True)
class _Shell:
    """A matrix or a preconditioner that is given by this rank's part of its product."""

    rows: _VectorLayout
    columns: _VectorLayout
    partial: Callable[[Array], Array]

    def mult(self, _: Any, x: Any, y: Any) -> None:
        scaled = np.multiply(x.array_r, self.columns.owned_scale, out=self.columns.room[0])
        product = self.partial(self.columns.index_map.scatter_forward(scaled))
        np.multiply(
            self.rows.index_map.scatter_reverse(product)[self.rows.index_map.owned],
            self.rows.owned_scale,
            out=y.array_w,
        )

    apply = mult

    def matrix(self) -> Any:
        return PETSc.Mat().createPython((self.rows.sizes, self.columns.sizes), self).setUp()


def _assembled(partial: csr_array, rows: _VectorLayout, columns: _VectorLayout, block: int = 1) -> Any:
    entries = partial.tocoo()
    matrix = PETSc.Mat().create()
    matrix.setSizes((rows.sizes, columns.sizes), bsize=block)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.numbers[entries.row], columns.numbers[entries.col])
    matrix.setValuesCOO(entries.data * rows.scale[entries.row] * columns.scale[entries.col])
    return matrix


def _matrix_of(matrix: RestrictedMatrix, side: _VectorLayout) -> Any:
    """Return a square matrix in assembled form, or as a shell if it has a matrix-free part."""
    is_matrix_free = side.index_map.comm.any(matrix.operator is not None)
    return _Shell(side, side, matrix.product).matrix() if is_matrix_free else _assembled(matrix.entries, side, side)


class _Multigrid:
    """GAMG on a primal matrix. A quadratic element has the linear one as its first coarse level, and GAMG on that."""

    def __init__(self, system: SPDSystem, side: _VectorLayout, prefix: str = "") -> None:
        self._system = system
        self._side = side
        is_the_users = any(name.startswith(("pc_type", "pc_gamg")) for name in PETSc.Options(prefix).getAll())
        self._has_two_levels = not is_the_users and two_level.has_a_linear_level(system.space, system.free)
        self.matrix = _assembled(csr_array(system.matrix), side, side, system.space.components)
        _mark_for_gamg(self.matrix, (system.modes / side.scale[:, None])[side.index_map.owned])

    @cached_property
    def options(self) -> dict[str, object]:
        """The options of the smoother. GAMG's own is the same on any number of ranks, but is slow in thin cells.

        Thin cells and most quadratic elements couple some unknowns strongly, and get incomplete Cholesky within each
        rank.
        """
        system = self._system
        matrix = csr_array(system.matrix)
        couplings = matrix.data * system.scale[matrix.indices] * np.repeat(system.scale, np.diff(matrix.indptr))
        is_tied = system.mesh.comm.sum(np.count_nonzero(couplings < -0.4)) > 0.05 * system.index_map.total
        gamg = _GAMG | _prefixed("mg_levels_", _INCOMPLETE if is_tied else {})
        if isinstance(system, HybridSystem):  # in a short step its cells are all but uncoupled, and GAMG would not end
            gamg["pc_gamg_threshold"] = -1
        if not self._has_two_levels:
            return gamg
        return {"mg_levels_pc_type": "jacobi"} | gamg | _TWO_LEVELS | _prefixed("mg_coarse_", gamg)

    def complete(self, preconditioner: Any) -> None:
        """Give the preconditioner its linear level, once its options are set."""
        if not self._has_two_levels:
            return
        system = self._system
        _, _, transfer, vertices, _ = two_level.CoarseLevel.of(system.space, system.free, 1)
        n = system.space.components
        transfer = csr_array(kron(transfer, eye_array(n)))
        at_vertices = system.space.unknowns_of(vertices)
        is_owned = np.zeros(transfer.shape[0])
        is_owned[self._side.index_map.owned] = 1
        fine = _VectorLayout(self._side.index_map, is_owned / self._side.scale)
        coarse = _VectorLayout.of(self._side.index_map.only(at_vertices), self._side.scale[at_vertices])
        interpolation = _assembled(transfer, fine, coarse, n)
        matrix = self.matrix.ptap(interpolation)
        _mark_for_gamg(matrix, (system.modes[at_vertices] / coarse.scale[:, None])[coarse.index_map.owned])
        preconditioner.setMGInterpolation(1, interpolation)
        preconditioner.getMGCoarseSolve().setOperators(matrix)


def _mark_for_gamg(matrix: Any, modes: Array) -> None:
    """Mark a matrix as positive definite, and give it the (owned unknowns, modes) near null space, orthonormalised."""
    vectors: list[Any] = []
    for mode in modes.T:
        vector = matrix.createVecRight()
        vector.array_w[:] = mode
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    matrix.setOption(PETSc.Mat.Option.SPD, True)


def _prefixed(prefix: str, options: Mapping[str, object]) -> dict[str, object]:
    return {prefix + name: value for name, value in options.items()}


@contextmanager
def _configured(operator: Any, defaults: Mapping[str, object], near: Any = None, prefix: str = "") -> Iterator[Any]:
    """Yield a solver that has these options wherever PETSC_OPTIONS gives none. They hold while the block sets it up."""
    options = PETSc.Options(prefix)
    solver = PETSc.KSP().create()
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    try:
        solver.setOptionsPrefix(prefix)
        solver.setOperators(operator, near)
        solver.setFromOptions()
        yield solver
        solver.setUp()
        solver.setUpOnBlocks()
    finally:
        for name in ours:
            del options[name]


def _definite_solver(system: SPDSystem) -> Any:
    side = _VectorLayout.of(system.index_map, system.scale)
    multigrid = _Multigrid(system, side)
    operator = multigrid.matrix if system.is_exact else _Shell(side, side, system.apply).matrix()
    method = {"ksp_type": "cg"} if system.is_exact else _GMRES
    with _configured(operator, {**_OUTER, **method, **_LEAN, **multigrid.options}, multigrid.matrix) as solver:
        multigrid.complete(solver.pc)
        return solver


def _vector_solver(block: VectorSystem) -> Any:
    side = _VectorLayout.of(block.index_map, block.scale)
    inverse_side = _VectorLayout.of(block.index_map, 1 / block.scale)
    options = {**_OUTER, "ksp_type": "cg", "pc_type": "python"}
    with _configured(_Shell(side, side, block.apply).matrix(), options, prefix=f"{block.name}_") as solver:
        solver.pc.setPythonContext(_Shell(inverse_side, inverse_side, block.precondition))
        return solver


def _saddle_point_solver(saddle: SaddlePointSystem) -> Any:
    dual_name, primal_name = saddle.names
    n = saddle.n_upper
    dual = _VectorLayout.of(saddle.upper_index_map, saddle.scale[:n])
    primal = _VectorLayout.of(saddle.primal.index_map, saddle.scale[n:])
    upper_left = _Shell(dual, dual, lambda q: saddle.add_upper_left(q, cleared(dual.room[1]))).matrix()
    upper_inverse = _upper_inverse(saddle)
    if not primal.index_map.total:
        with _configured(upper_left, {**_GMRES, "ksp_atol": 0, "pc_type": "python"}, prefix=f"{dual_name}_") as solver:
            solver.pc.setPythonContext(upper_inverse)
            return solver
    upper_right = _Shell(dual, primal, _upper_right(saddle, dual.room[1])).matrix()
    lower_left = _Shell(primal, dual, saddle.apply_lower_left).matrix()
    operator = PETSc.Mat().createNest([[upper_left, upper_right], [lower_left, _matrix_of(saddle.lower_right, primal)]])
    multigrid = _Multigrid(saddle.primal, primal, f"fieldsplit_{primal_name}_")
    close = saddle.has_close_inverse
    inner = {"ksp_type": "preonly"} if close else {"ksp_type": "fgmres", "ksp_rtol": 0.05, "ksp_max_it": 30}
    blocks = {
        dual_name: {**inner, "pc_type": "python"},
        # Multigrid would otherwise smooth with the Schur complement itself, at three kernels to a product.
        # Its sweeps are cheap beside those kernels, so it takes twice the usual number.
        primal_name: {"ksp_type": "preonly", "pc_use_amat": False, "mg_levels_ksp_max_it": 4, **multigrid.options},
    }
    defaults = {f"fieldsplit_{block}_{name}": value for block in blocks for name, value in blocks[block].items()}
    if _restarts_early(saddle):
        defaults |= {"ksp_gmres_restart": _SHORT_RESTART, "ksp_max_it": _SHORT_RESTART}
    with _configured(operator, {**_OUTER, **_GMRES, **_SPLIT, **defaults}) as solver:
        if solver.pc.getType() == "fieldsplit":
            solver.pc.setFieldSplitIS(*zip(blocks, operator.getNestISs()[0], strict=True))
            solver.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, multigrid.matrix)
            solver.setUp()
            first, second = solver.pc.getFieldSplitSubKSP()
            if first.pc.getType() == "python":
                first.pc.setPythonContext(upper_inverse)
            multigrid.complete(second.pc)
            second.setUp()
        return solver


def _restarts_early(saddle: SaddlePointSystem) -> bool:
    """Return whether GMRES should keep a short basis. A long one would be the largest thing in memory."""
    is_the_users = any(map(PETSc.Options().hasName, ("ksp_type", "ksp_gmres_restart", "ksp_max_it", "pc_type")))
    return bool(saddle.has_close_inverse and saddle.primal.index_map.total and not is_the_users)


def _upper_right(saddle: SaddlePointSystem, out: Array) -> Callable[[Array], Array]:
    """Return the product with Bᵀ. It is cached, because the preconditioner and the operator ask for the same one."""
    last: Cache[Array] = Cache()
    kept = np.empty(saddle.n_upper)

    def upper_right(T: Array) -> Array:
        out[:] = last(T.tobytes(), lambda: saddle.add_upper_right(T, cleared(kept)))
        return out

    return upper_right


def _upper_inverse(saddle: SaddlePointSystem) -> _Shell:
    """Return the serial preconditioner of the dual field, with PETSc to solve for the multipliers."""
    inverse = saddle.mass_inverse
    G = saddle.constraints.matrix
    functions = inverse.space.dofmap.index_map
    n = saddle.n_dual
    side = _VectorLayout.of(saddle.upper_index_map, 1 / saddle.scale[: saddle.n_upper])
    multipliers = _VectorLayout.of(functions.unshared(G.shape[0]), np.ones(G.shape[0]))
    if not multipliers.index_map.total:
        return _Shell(side, side, lambda rhs: inverse.apply(rhs, side.room[1]))
    dual = _VectorLayout.of(functions.repeated(inverse.space.components), np.ones(n))
    rows = _assembled(G, multipliers, dual)
    touched = functions.scatter_reverse(saddle.constraints.touched.astype(float)) > 0
    near = _assembled(inverse.formed_on(touched), dual, dual)
    with _configured(rows.matMult(near).matMult(rows.transpose(PETSc.Mat())), _SURFACE, prefix="enforced_") as surface:
        excess, found = surface.getOperators()[0].createVecs()

    def partial(rhs: Array) -> Array:
        first = inverse.apply(rhs[:n], np.empty(n))
        excess.array_w[:] = G @ dual.index_map.scatter_reverse(first.copy()) - rhs[n:]
        surface.solve(excess, found)
        return np.append(
            first - inverse.apply(dual.index_map.scatter_reverse(G.T @ found.array_r), rhs[:n]), found.array_r
        )

    return _Shell(side, side, partial)
