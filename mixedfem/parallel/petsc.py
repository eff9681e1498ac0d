"""The equations as PETSc's matrices and solvers, scaled as they are in serial.

The primal matrix is assembled, for multigrid. The mixed blocks are shell matrices around the cell kernels.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from mixedfem.fem.terms import Kept
from mixedfem.numerics.tensors import Array
from mixedfem.parallel.index_map import DistributedIndexMap
from mixedfem.runtime.communicator import IndexMap
from mixedfem.runtime.errors import SolveError
from mixedfem.runtime.machine import cleared
from mixedfem.solvers import krylov
from mixedfem.solvers.linear_system import LinearSystem, SPDSystem
from mixedfem.solvers.preconditioners import two_level
from mixedfem.solvers.saddle_point import Saddle
from mixedfem.solvers.vector_system import FluxBlock

_TWO_LEVELS = {"pc_type": "mg", "pc_mg_levels": 2, "mg_coarse_ksp_type": "preonly"}
_GAMG: dict[str, object] = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 300}
_LEAN = {"pc_gamg_aggressive_square_graph": False}
"""The square of the matrix's graph would be the largest thing that a primal solve holds."""
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_mat_ordering_type": "rcm"}
_OUTER = {"ksp_norm_type": "unpreconditioned", "ksp_max_it": krylov.MAX_ITERATIONS, "ksp_atol": 0}
_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
_SHORT_RESTART = 6
_SPLIT = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
_SURFACE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "pc_type": "bjacobi", "sub_pc_type": "cholesky"}
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class Iteration:
    """Does what `LinearSystem.iterate` does. Its vectors are whole."""

    def __init__(self, system: LinearSystem) -> None:
        self._side = _Side.of(system.index_map, system.scale)
        index_map = self._side.index_map
        if index_map.total > np.iinfo(PETSc.IntType).max:
            raise SolveError(f"{index_map.total} unknowns need a PETSc that was built --with-64-bit-indices")
        self._mesh = system.mesh
        self._restarts_early = isinstance(system, Saddle) and _restarts_early(system)
        with index_map.communicator.in_petsc():
            PETSc.garbage_cleanup()
            if isinstance(system, Saddle):
                self._solver = _mixed(system)
            elif isinstance(system, FluxBlock):
                self._solver = _flux_alone(system)
            else:
                assert isinstance(system, SPDSystem)
                self._solver = _primal(system)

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
            return float(np.sqrt(self._mesh.summed(owned @ owned)))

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

        with index_map.communicator.in_petsc():
            product = partial(through, solver.getOperators()[0].mult)
            quicker = attempt if self._restarts_early else None
            solution, iterations = krylov.restarted(cycle, product, scaled, 1, tolerance, norm, quicker=quicker)
            return index_map.scatter_forward(scale * solution), iterations


@dataclass(frozen=True)
class _Side:
    """The rows or the columns of a matrix."""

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
        """For the owned part of a vector, and for a whole one. Fresh memory would take as long as a product."""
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
    """A matrix or a preconditioner, from this rank's part of its product."""

    rows: _Side
    columns: _Side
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


def _assembled(partial: csr_array, rows: _Side, columns: _Side) -> Any:
    entries = partial.tocoo()
    matrix = PETSc.Mat().create()
    matrix.setSizes((rows.sizes, columns.sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.numbers[entries.row], columns.numbers[entries.col])
    matrix.setValuesCOO(entries.data * rows.scale[entries.row] * columns.scale[entries.col])
    return matrix


class _Multigrid:
    """GAMG on a primal matrix. A quadratic element has the linear one as its first coarse level, and GAMG on that."""

    def __init__(self, system: SPDSystem, side: _Side, prefix: str = "") -> None:
        self._system = system
        self._side = side
        is_the_users = any(name.startswith(("pc_type", "pc_gamg")) for name in PETSc.Options(prefix).getAll())
        self._has_two_levels = not is_the_users and two_level.has_a_linear_level(system.space, system.free)
        self.matrix = _assembled(system.matrix, side, side)
        _mark_for_gamg(self.matrix, (system.modes[:, 0] / side.scale)[side.index_map.owned])

    @cached_property
    def options(self) -> dict[str, object]:
        """GAMG's own smoother is alike on any number of ranks, but takes twenty times the iterations on thin cells.

        Those, like most quadratic elements, tie some unknowns tightly, and get incomplete Cholesky within each rank.
        """
        system = self._system
        matrix = system.matrix
        couplings = matrix.data * system.scale[matrix.indices] * np.repeat(system.scale, np.diff(matrix.indptr))
        is_tied = system.mesh.summed(np.count_nonzero(couplings < -0.4)) > 0.05 * system.index_map.total
        gamg = _GAMG | _prefixed("mg_levels_", _INCOMPLETE if is_tied else {})
        if not self._has_two_levels:
            return gamg
        return {"mg_levels_pc_type": "jacobi"} | gamg | _TWO_LEVELS | _prefixed("mg_coarse_", gamg)

    def complete(self, preconditioner: Any) -> None:
        """Once its options are set."""
        if not self._has_two_levels:
            return
        system = self._system
        transfer, at_vertices = two_level.linear_level(system.space, system.free)
        is_owned = np.zeros(transfer.shape[0])
        is_owned[self._side.index_map.owned] = 1
        fine = _Side(self._side.index_map, is_owned / self._side.scale)
        coarse = _Side.of(self._side.index_map.only(at_vertices), self._side.scale[at_vertices])
        interpolation = _assembled(transfer, fine, coarse)
        matrix = self.matrix.ptap(interpolation)
        _mark_for_gamg(matrix, 1 / coarse.owned_scale)
        preconditioner.setMGInterpolation(1, interpolation)
        preconditioner.getMGCoarseSolve().setOperators(matrix)


def _mark_for_gamg(matrix: Any, constant: Array) -> None:
    vector = matrix.createVecRight()
    vector.array_w[:] = constant
    vector.normalize()
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[vector]))
    matrix.setOption(PETSc.Mat.Option.SPD, True)


def _prefixed(prefix: str, options: Mapping[str, object]) -> dict[str, object]:
    return {prefix + name: value for name, value in options.items()}


@contextmanager
def _configured(operator: Any, defaults: Mapping[str, object], near: Any = None, prefix: str = "") -> Iterator[Any]:
    """A solver, with these options wherever PETSC_OPTIONS gives none. They hold while the block sets it up."""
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


def _primal(system: SPDSystem) -> Any:
    side = _Side.of(system.index_map, system.scale)
    multigrid = _Multigrid(system, side)
    operator = multigrid.matrix if system.is_exact else _assembled(system.formed(), side, side)
    method = {"ksp_type": "cg"} if system.is_exact else _GMRES
    with _configured(operator, {**_OUTER, **method, **_LEAN, **multigrid.options}, multigrid.matrix) as solver:
        multigrid.complete(solver.pc)
        return solver


def _flux_alone(block: FluxBlock) -> Any:
    side = _Side.of(block.index_map, block.scale)
    inverse_side = _Side.of(block.index_map, 1 / block.scale)
    options = {**_OUTER, "ksp_type": "cg", "pc_type": "python"}
    with _configured(_Shell(side, side, block.apply).matrix(), options, prefix="flux_") as solver:
        solver.pc.setPythonContext(_Shell(inverse_side, inverse_side, block.precondition))
        return solver


def _mixed(saddle: Saddle) -> Any:
    n = saddle.n_law
    flux = _Side.of(saddle.law_index_map, saddle.scale[:n])
    heat = _Side.of(saddle.primal.index_map, saddle.scale[n:])
    law = _Shell(flux, flux, lambda q: saddle.add_law(q, cleared(flux.room[1]))).matrix()
    law_inverse = _law_inverse(saddle)
    if not heat.index_map.total:
        with _configured(law, {**_GMRES, "ksp_atol": 0, "pc_type": "python"}, prefix="flux_") as solver:
            solver.pc.setPythonContext(law_inverse)
            return solver
    gradient = _Shell(flux, heat, _gradient(saddle, flux.room[1])).matrix()
    divergence = _Shell(heat, flux, saddle.divergence).matrix()
    operator = PETSc.Mat().createNest([[law, gradient], [divergence, _assembled(saddle.exchange, heat, heat)]])
    multigrid = _Multigrid(saddle.primal, heat, "fieldsplit_temperature_")
    close = saddle.has_close_inverse
    inner = {"ksp_type": "preonly"} if close else {"ksp_type": "fgmres", "ksp_rtol": 0.05, "ksp_max_it": 30}
    blocks = {
        "flux": {**inner, "pc_type": "python"},
        # Multigrid would otherwise smooth with the Schur complement itself, at three kernels to a product.
        # Its sweeps are cheap beside those kernels, so it takes twice the usual number.
        "temperature": {"ksp_type": "preonly", "pc_use_amat": False, "mg_levels_ksp_max_it": 4, **multigrid.options},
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
                first.pc.setPythonContext(law_inverse)
            multigrid.complete(second.pc)
            second.setUp()
        return solver


def _restarts_early(saddle: Saddle) -> bool:
    """A quick iteration needs no long basis, which would be the largest thing in memory."""
    is_the_users = any(map(PETSc.Options().hasName, ("ksp_type", "ksp_gmres_restart", "ksp_max_it", "pc_type")))
    return bool(saddle.has_close_inverse and saddle.primal.index_map.total and not is_the_users)


def _gradient(saddle: Saddle, out: Array) -> Callable[[Array], Array]:
    """Bᵀ T. The preconditioner and then the operator ask for it with the same T."""
    last: Kept[Array] = Kept()
    kept = np.empty(saddle.n_law)

    def gradient(T: Array) -> Array:
        out[:] = last(T.tobytes(), lambda: saddle.add_gradient(T, cleared(kept)))
        return out

    return gradient


def _law_inverse(saddle: Saddle) -> _Shell:
    """The serial preconditioner of the flux, with PETSc to solve for the multipliers."""
    inverse = saddle.mass_inverse
    G = saddle.enforced.matrix
    functions = inverse.space.dofmap.index_map
    n = saddle.n_flux
    side = _Side.of(saddle.law_index_map, 1 / saddle.scale[: saddle.n_law])
    multipliers = _Side.of(functions.unshared(G.shape[0]), np.ones(G.shape[0]))
    if not multipliers.index_map.total:
        return _Shell(side, side, lambda rhs: inverse.apply(rhs, side.room[1]))
    flux = _Side.of(functions.repeated(3), np.ones(n))
    rows = _assembled(G, multipliers, flux)
    touched = functions.scatter_reverse(saddle.enforced.touched.astype(float)) > 0
    near = _assembled(inverse.formed_on(touched), flux, flux)
    with _configured(rows.matMult(near).matMult(rows.transpose(PETSc.Mat())), _SURFACE, prefix="enforced_") as surface:
        excess, found = surface.getOperators()[0].createVecs()

    def partial(rhs: Array) -> Array:
        first = inverse.apply(rhs[:n], np.empty(n))
        excess.array_w[:] = G @ flux.index_map.scatter_reverse(first.copy()) - rhs[n:]
        surface.solve(excess, found)
        return np.append(
            first - inverse.apply(flux.index_map.scatter_reverse(G.T @ found.array_r), rhs[:n]), found.array_r
        )

    return _Shell(side, side, partial)
