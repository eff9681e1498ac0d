"""Krylov methods that stop on the true residual, ‖scale · (b − K x)‖ ≤ tolerance · ‖scale · b‖."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

from mixedfem.errors import SolveError
from mixedfem.machine import in_parallel, in_place, split
from mixedfem.tensors import Array

Product = Callable[[Array], Array]
ProductInto = Callable[[Array, Array], Array]
"""An operator that puts its result in its second argument, and may use up its first."""
Cycle = Callable[[Array, float], tuple[Array, int]]
"""(residual, the scaled norm to reach) → (correction, iterations)."""

MAX_ITERATIONS = 2000
_RESTART = 60
_ROUNDING = 1e-14
_CACHED = 65_536


def restarted(
    cycle: Cycle,
    apply: Product,
    rhs: Array,
    scale: Array | float,
    tolerance: float,
    length: Callable[[Array], Any] = np.linalg.norm,
    patience: int | None = None,
) -> tuple[Array, int]:
    """Repeat a cycle until the true residual is small, or is down to the rounding of its own terms.

    `patience` is the number of iterations after which it gives up, if that is not the usual one.
    """
    solution = np.zeros(len(rhs))
    residual = rhs
    iterations = 0
    first = float(length(scale * rhs))
    norm = first
    while norm > tolerance * first:
        with np.errstate(all="ignore"):
            correction, taken = cycle(residual, tolerance * first)
            solution += correction
            residual = np.subtract(rhs, apply(solution), out=correction)
        iterations += taken
        before = norm
        norm = float(length(scale * residual))
        if norm <= tolerance * first:
            break
        if norm < 1e-6 * first and norm <= _ROUNDING * length(solution / scale):
            break
        if not norm < 0.9 * before or iterations >= (patience or MAX_ITERATIONS):
            raise SolveError(
                f"the iterative solver did not converge: after {iterations} iterations the relative residual is "
                f"{norm / first:.1e}, and {tolerance:.1e} is needed"
            )
    return solution, iterations


def conjugate_gradients(apply: Product, precondition: Product, scale: Array, patience: int | None = None) -> Cycle:
    """In place, with each pass over a vector made once. SciPy's makes twice as many (`benchmarks.libraries`)."""

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        solution = np.zeros(len(rhs))
        residual = rhs.copy()
        direction = precondition(residual)
        energy = residual @ direction
        iterations = 0
        while True:
            product = apply(direction)
            length = energy / (direction @ product)
            daxpy(direction, solution, a=length)
            daxpy(product, residual, a=-length)
            iterations += 1
            norm = np.linalg.norm(np.multiply(scale, residual, out=product))
            if not norm > target or iterations >= (patience or MAX_ITERATIONS):
                return solution, iterations
            del product
            preconditioned = precondition(residual)
            before = energy
            energy = residual @ preconditioned
            direction = daxpy(direction, preconditioned, a=energy / before)

    return cycle


def gmres(apply_preconditioned: ProductInto, precondition: ProductInto, scale: Array) -> Cycle:
    """Preconditioned on the right, so the residual that it minimises is the one that is tested.

    SciPy's orthogonalises on one thread, and is slower (`benchmarks.libraries`).
    """
    shares = split(len(scale), least=100_000)

    def orthogonalise(basis: Array, vector: Array) -> Array:
        def remove(share: slice) -> None:
            for start in range(share.start, share.stop, _CACHED):
                piece = slice(start, min(start + _CACHED, share.stop))
                vector[piece] -= overlaps @ basis[:, piece]

        overlaps = np.sum(in_parallel(lambda share: basis[:, share] @ vector[share], shares), axis=0)
        in_parallel(remove, shares)
        return np.asarray(overlaps)

    def cycle(rhs: Array, target: float) -> tuple[Array, int]:
        basis = np.empty((_RESTART + 1, len(rhs)))  # rows that are never reached take no memory
        work = np.empty(len(rhs))
        hessenberg = np.zeros((_RESTART + 1, _RESTART))
        start = np.zeros(_RESTART + 1)
        start[0] = np.linalg.norm(np.multiply(scale, rhs, out=basis[0]))
        basis[0] /= start[0]
        for n in range(1, _RESTART + 1):
            apply_preconditioned(in_place(np.divide, basis[n - 1], scale, work), basis[n])
            vector = in_place(np.multiply, basis[n], scale)
            hessenberg[:n, n - 1] = orthogonalise(basis[:n], vector)
            norm = np.linalg.norm(vector)
            hessenberg[n, n - 1] = norm
            if not np.isfinite(norm):
                return vector.copy(), n
            q, r = np.linalg.qr(hessenberg[: n + 1, :n], mode="complete")
            # Without a second orthogonalisation the basis is good for about eleven digits; then restart.
            if start[0] * abs(q[0, n]) <= max(target, 1e-11 * start[0]):
                break
            vector *= 1 / norm
        weights = np.linalg.lstsq(r[:n], start[0] * q[0, :n], rcond=0)[0]
        combination = np.matmul(weights, basis[:n], out=work)
        return precondition(in_place(np.divide, combination, scale), basis[0]), n

    return cycle


def largest_eigenvalue(apply: Product, size: int) -> float:
    """Roughly, by the power method."""
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(10):
        vector = apply(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def chebyshev(add_product: ProductInto, precondition: ProductInto, smallest: float, largest: float) -> ProductInto:
    """A better preconditioner from one that leaves eigenvalues in this range, at √(largest/smallest) times the cost."""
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
