"""Krylov methods that stop on the true residual, ‖scale · (b − K x)‖ ≤ tolerance · ‖scale · b‖."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from mixedfem.numerics.tensors import Array
from mixedfem.runtime.errors import SolveError
from mixedfem.solvers.arnoldi import Arnoldi

Product = Callable[[Array], Array]
ProductInto = Callable[[Array, Array], Array]
"""An operator that puts its result in its second argument, and may overwrite its first."""
Cycle = Callable[[Array, float], tuple[Array, int]]
"""A function from a residual and the scaled norm to reach, to a correction and the number of iterations."""

MAX_ITERATIONS = 2000
"""The iterations after which a solve gives up. The hardest problems that converge take about a thousand."""
_RESTART = 60
"""The length of the GMRES basis while convergence is slow."""
_QUICK_RESTART = 4
"""The length of the basis while convergence is quick, which saves memory."""
_QUICK = 4e-3
"""Convergence is quick if those few steps leave this fraction of the residual."""
_ROUNDING = 1e-14
"""A residual below this fraction of the scaled solution is rounding, and cannot be reduced."""
_GAIN_IN_SINGLE = 1e-5
"""The reduction of the residual that single precision can be trusted for."""
_MAX_SINGLE_PRECISION_ITERATIONS = 150
"""A cycle in single precision that needs more iterations than this has stalled."""


def restarted(
    cycle: Cycle,
    apply: Product,
    rhs: Array,
    scale: Array | float,
    tolerance: float,
    length: Callable[[Array], Any] = np.linalg.norm,
    max_iterations: int | None = None,
    quicker: Cycle | None = None,
) -> tuple[Array, int]:
    """Repeat a cycle until the true residual is small, or is down to the rounding of its own terms.

    `max_iterations` overrides the number of iterations after which it gives up. A `quicker` cycle
    is used in place of the other for as long as it gains two digits each time.
    """
    solution = np.zeros(len(rhs))
    residual = rhs
    iterations = 0
    first = float(length(scale * rhs))
    norm = first
    while norm > tolerance * first:
        with np.errstate(all="ignore"):
            correction, taken = (quicker or cycle)(residual, tolerance * first)
            solution += correction
            residual = np.subtract(rhs, apply(solution), out=correction)
        iterations += taken
        before = norm
        norm = float(length(scale * residual))
        if norm <= tolerance * first:
            break
        if quicker and not norm < 1e-2 * before:
            quicker = None
            if not norm < before:
                solution, residual, norm = np.zeros(len(rhs)), rhs, first
            continue
        if norm < 1e-6 * first and norm <= _ROUNDING * length(solution / scale):
            break
        if not norm < 0.9 * before or iterations >= (max_iterations or MAX_ITERATIONS):
            raise SolveError(
                f"the iterative solver did not converge: after {iterations} iterations the relative residual is "
                f"{norm / first:.1e}, and {tolerance:.1e} is needed"
            )
    return solution, iterations


def conjugate_gradients(
    apply: Product, precondition: Product, scale: Array, max_iterations: int | None = None
) -> Cycle:
    """Return a cycle of SciPy's conjugate gradients on the scaled system, in the precision of `scale`."""

    def scaled(product: Product, by: np.ufunc) -> LinearOperator:
        def matvec(x: Array) -> Array:
            found = product(by(x, scale))
            return np.asarray(by(found, scale, out=found))

        return LinearOperator((len(scale), len(scale)), matvec, dtype=scale.dtype)

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        iterations = 0

        def count(solution: Array) -> None:
            nonlocal iterations
            iterations += 1
            if not np.isfinite(solution[0]):
                raise FloatingPointError

        options = {"rtol": 0, "atol": target, "maxiter": max_iterations or MAX_ITERATIONS, "callback": count}
        try:
            solution, _ = cg(scaled(apply, np.multiply), scale * rhs, M=scaled(precondition, np.divide), **options)
        except FloatingPointError:  # SciPy would go on with NaN to its last iteration
            return np.full_like(rhs, np.nan), iterations
        return np.multiply(solution, scale, out=solution), iterations

    return cycle


def in_single_precision(apply: Product, precondition: Product, scale: Array) -> Cycle:
    """Return a cycle of conjugate gradients in single precision, which gains about five digits or fails."""
    inner = conjugate_gradients(apply, precondition, scale.astype(np.float32), _MAX_SINGLE_PRECISION_ITERATIONS)

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        size = np.linalg.norm(scale * rhs)
        solution, iterations = inner((rhs / size).astype(np.float32), max(target / size, _GAIN_IN_SINGLE))
        return size * solution.astype(float), iterations

    return cycle


def gmres(apply_preconditioned: ProductInto, precondition: ProductInto, scale: Array) -> Cycle:
    """Return a cycle of GMRES with right preconditioning, which minimises the very residual that is tested.

    While it converges quickly it restarts every few steps, which then costs no iteration and keeps the basis small.
    SciPy's GMRES orthogonalises on one thread, and is slower (`benchmarks.libraries`).
    """

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        arnoldi = Arnoldi(apply_preconditioned, scale, rhs, _RESTART)
        # Without a second orthogonalisation the basis is good for about eleven digits.
        target = max(target, 1e-11 * arnoldi.first)
        iterations = 0
        while True:
            left = arnoldi.step()
            iterations += 1
            if not np.isfinite(left):
                return np.full(len(rhs), np.nan), iterations
            if left <= target or arnoldi.n == _RESTART:
                return precondition(*arnoldi.finished()), iterations
            if arnoldi.n == _QUICK_RESTART and left <= _QUICK * arnoldi.first:
                arnoldi.restart()

    return cycle


def plain_gmres(apply: Product, precondition: Product, scale: Array) -> Cycle:
    """Return a cycle of GMRES for an operator and a preconditioner that share no work."""

    def apply_preconditioned(vector: Array, out: Array) -> Array:
        out[:] = apply(precondition(vector))
        return out

    return gmres(apply_preconditioned, lambda vector, _: precondition(vector), scale)


def largest_eigenvalue(apply: Product, size: int) -> float:
    """Estimate the largest eigenvalue by ten steps of the power method."""
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(10):
        vector = apply(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def chebyshev(add_product: ProductInto, precondition: ProductInto, smallest: float, largest: float) -> ProductInto:
    """Improve a preconditioner by Chebyshev's iteration, given the range of eigenvalues that it leaves.

    The cost is √(largest / smallest) times that of the preconditioner.
    """
    centre = (largest + smallest) / 2
    half_width = (largest - smallest) / 2
    half_degree = int(min(20, np.sqrt(largest / smallest) / 2))
    degree = 2 * half_degree + 1  # odd, so that it stays positive if `largest` is too low

    def improved(rhs: Array, solution: Array) -> Array:
        step = precondition(rhs / centre, solution).copy()
        ratio = half_width / centre
        for _ in range(degree - 1):
            add_product(-step, rhs)
            before = ratio
            ratio = 1 / (2 * centre / half_width - before)
            step *= ratio * before
            step += precondition((2 * ratio / half_width) * rhs, np.empty_like(rhs))
            solution += step
        return solution

    return improved
