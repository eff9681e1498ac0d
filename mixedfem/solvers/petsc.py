"""The equations as PETSc's matrices and solvers, scaled as they are in serial.

The primal matrix is assembled, for multigrid. The mixed blocks are shell matrices around the cell kernels.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from mixedfem.errors import SolveError
from mixedfem.parallel.layout import Layout
from mixedfem.solvers import krylov
from mixedfem.solvers.equations import Definite, Equations
from mixedfem.solvers.saddle import Saddle
from mixedfem.tensors import Array

_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 300}
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_mat_ordering_type": "rcm"}
_OUTER = {"ksp_norm_type": "unpreconditioned", "ksp_max_it": krylov.MAX_ITERATIONS, "ksp_atol": 0}
_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
_SPLIT = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
_SURFACE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "pc_type": "bjacobi", "sub_pc_type": "cholesky"}
_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class Iteration:
    """Does what `Equations.iterate` does. Its vectors are whole."""

    def __init__(self, equations: Equations) -> None:
        self._layout = layout = equations.layout
        if layout.total > np.iinfo(PETSc.IntType).max:
            raise SolveError(f"{layout.total} unknowns need a PETSc that was built --with-64-bit-indices")
        self._scale = equations.scale[layout.owned]
        with layout.team.in_step():
            PETSc.garbage_cleanup()
            if isinstance(equations, Saddle):
                self._solver, self._negated = _mixed(equations), equations.law_layout.n_owned
            else:
                assert isinstance(equations, Definite)
                self._solver, self._negated = _primal(equations), 0

    def __call__(self, rhs: Array, tolerance: float) -> tuple[Array, int]:
        layout, solver = self._layout, self._solver
        scaled, tolerance = self._scale * rhs[layout.owned], PETSc.Options().getReal("ksp_rtol", tolerance)
        scaled[: self._negated] *= -1

        def through(operation: Callable[[Any, Any], None], given: Array) -> Array:
            result = np.zeros_like(given)
            vectors = [PETSc.Vec().createWithArray(array, (len(array), layout.total)) for array in (given, result)]
            operation(*vectors)
            for vector in vectors:
                vector.destroy()
            return result

        def norm(owned: Array) -> float:
            return float(np.sqrt(layout.team.sum(owned @ owned)))

        def cycle(residual: Array, target: float) -> tuple[Array, int]:
            solver.setTolerances(rtol=max(target / norm(residual), 1e-11))
            correction, reason = through(solver.solve, residual), solver.getConvergedReason()
            if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
                raise SolveError(f"PETSc's solver did not converge: {_REASONS[reason]} after {solver.its} iterations")
            return correction, solver.its

        with layout.team.in_step():
            product = solver.getOperators()[0].mult
            solution, iterations = krylov.restarted(cycle, lambda x: through(product, x), scaled, 1, tolerance, norm)
            return layout.spread(self._scale * solution), iterations


@dataclass(frozen=True)
class _Side:
    """The rows or the columns of a matrix."""

    layout: Layout
    scale: Array

    @cached_property
    def owned_scale(self) -> Array:
        return self.scale[self.layout.owned]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.layout.n_owned, self.layout.total

    @cached_property
    def numbers(self) -> Array:
        return self.layout.spread(self.layout.first + np.arange(self.layout.n_owned)).astype(PETSc.IntType)


@dataclass(frozen=True)
class _Shell:
    """A matrix or a preconditioner, from this rank's part of its product."""

    rows: _Side
    columns: _Side
    partial: Callable[[Array], Array]

    def mult(self, _: Any, x: Any, y: Any) -> None:
        product = self.partial(self.columns.layout.spread(x.array_r * self.columns.owned_scale))
        np.multiply(self.rows.layout.summed(product)[self.rows.layout.owned], self.rows.owned_scale, out=y.array_w)

    apply = mult

    def matrix(self) -> Any:
        return PETSc.Mat().createPython((self.rows.sizes, self.columns.sizes), self).setUp()


def _assembled(partial: csr_array, rows: _Side, columns: _Side) -> Any:
    entries, matrix = partial.tocoo(), PETSc.Mat().create()
    matrix.setSizes((rows.sizes, columns.sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.numbers[entries.row], columns.numbers[entries.col])
    matrix.setValuesCOO(entries.data * rows.scale[entries.row] * columns.scale[entries.col])
    return matrix


def _for_multigrid(equations: Definite, side: _Side) -> Any:
    matrix = _assembled(equations.matrix, side, side)
    constant = matrix.createVecRight()
    constant.array_w[:] = (equations.modes[:, 0] / side.scale)[side.layout.owned]
    constant.normalize()
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[constant]))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _multigrid(equations: Definite) -> dict[str, object]:
    """GAMG's own smoother does the same on any number of ranks, but takes twenty times the iterations on thin cells.

    Those, like most quadratic elements, tie some unknowns tightly, and get incomplete Cholesky within each rank.
    """
    entries, scale = equations.matrix.tocoo(), equations.scale
    ties = equations.layout.team.sum(np.count_nonzero(entries.data * scale[entries.row] * scale[entries.col] < -0.4))
    smoother = _INCOMPLETE if ties > 0.05 * equations.layout.total else {}
    return _MULTIGRID | {f"mg_levels_{name}": value for name, value in smoother.items()}


@contextmanager
def _configured(operator: Any, defaults: Mapping[str, object], near: Any = None, prefix: str = "") -> Iterator[Any]:
    """A solver, with these options wherever PETSC_OPTIONS gives none. They hold while the block sets it up."""
    options, solver = PETSc.Options(prefix), PETSc.KSP().create()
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


def _primal(equations: Definite) -> Any:
    side = _Side(equations.layout, equations.scale)
    symmetric = _for_multigrid(equations, side)
    operator = symmetric if equations.skew is None else _assembled(equations.formed(), side, side)
    method = {"ksp_type": "cg"} if equations.skew is None else _GMRES
    with _configured(operator, {**_OUTER, **method, **_multigrid(equations)}, symmetric) as solver:
        return solver


def _mixed(saddle: Saddle) -> Any:
    """With the second row of blocks negated, so that the Schur complement is close to the primal matrix."""
    n = saddle.law_layout.size
    flux, heat = _Side(saddle.law_layout, saddle.scale[:n]), _Side(saddle.primal.layout, saddle.scale[n:])
    law, law_inverse = _Shell(flux, flux, lambda q: saddle.law(q, np.zeros(n))).matrix(), _law_inverse(saddle)
    if not heat.layout.total:
        with _configured(law, {**_GMRES, "ksp_atol": 0, "pc_type": "python"}, prefix="flux_") as solver:
            solver.pc.setPythonContext(law_inverse)
            return solver
    drive = _Shell(flux, heat, lambda T: saddle.drive(T, np.empty(n))).matrix()
    balance = _Shell(heat, flux, lambda q: -saddle.heat(q)).matrix()
    operator = PETSc.Mat().createNest([[law, drive], [balance, _assembled(saddle.exchange, heat, heat)]])
    close = saddle.resistance.approximate_inverse.is_close
    inner = {"ksp_type": "preonly"} if close else {"ksp_type": "fgmres", "ksp_rtol": 0.05, "ksp_max_it": 30}
    blocks = {
        "flux": {**inner, "pc_type": "python"},
        "temperature": {"ksp_type": "preonly", **_multigrid(saddle.primal)},
    }
    defaults = {f"fieldsplit_{block}_{name}": value for block in blocks for name, value in blocks[block].items()}
    with _configured(operator, {**_OUTER, **_GMRES, **_SPLIT, **defaults}) as solver:
        if solver.pc.getType() == "fieldsplit":
            solver.pc.setFieldSplitIS(*zip(blocks, operator.getNestISs()[0], strict=True))
            primal = _for_multigrid(saddle.primal, heat)
            solver.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, primal)
            solver.setUp()
            first, second = solver.pc.getFieldSplitSubKSP()
            if first.pc.getType() == "python":
                first.pc.setPythonContext(law_inverse)
            second.setUp()
        return solver


def _law_inverse(saddle: Saddle) -> _Shell:
    """The serial preconditioner of the flux, with PETSc to solve for the multipliers."""
    inverse, g = saddle.resistance.approximate_inverse, saddle.enforced.matrix
    functions, n = saddle.resistance.flux.layout, g.shape[1]
    side = _Side(saddle.law_layout, 1 / saddle.scale[: saddle.law_layout.size])
    multipliers = _Side(Layout(functions.team, g.shape[0]), np.ones(g.shape[0]))
    if not multipliers.layout.total:
        return _Shell(side, side, lambda rhs: inverse.apply(rhs, np.empty(n)))
    flux = _Side(functions.repeated(3), np.ones(n))
    rows = _assembled(g, multipliers, flux)
    near = _assembled(inverse.formed_on(functions.summed(saddle.enforced.touched.astype(float)) > 0), flux, flux)
    with _configured(rows.matMult(near).matMult(rows.transpose(PETSc.Mat())), _SURFACE, prefix="enforced_") as surface:
        excess, found = surface.getOperators()[0].createVecs()

    def partial(rhs: Array) -> Array:
        first = inverse.apply(rhs[:n], np.empty(n))
        excess.array_w[:] = g @ flux.layout.summed(first.copy()) - rhs[n:]
        surface.solve(excess, found)
        return np.append(first - inverse.apply(flux.layout.summed(g.T @ found.array_r), rhs[:n]), found.array_r)

    return _Shell(side, side, partial)
