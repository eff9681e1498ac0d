"""The least γ over all conductivities, for a flux whose three components share one scalar space.

With k = Σ kᵢ dᵢdᵢᵀ, both energies are sums over the three directions. So the least γ is that of a conductivity along
one direction d, which is ‖Π ∂T‖ / ‖∂T‖ for the derivative ∂ along d and the projection Π on the flux space.

That ratio has narrow valleys in θ and d. But for a given temperature it is a quotient of two 3 × 3 forms in d, and for
a given d it is one of two forms in the temperature. Solving those two eigenproblems in turn finds the floor exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from infsup import waves
from infsup.lattice import DefiniteNorm, Folding, Stencil
from mixedfem.fem.space import Space
from mixedfem.mesh.geometry import CellValues
from mixedfem.numerics.tensors import Array, einsum
from mixedfem.reference.basis import ROUNDING

NOT_ROBUST = 0.01
"""A γ below this is taken to tend to zero, because the search cannot follow a quadratic element much further."""
_ACROSS = 1e-10
"""The root of the conductivity across d. It decides γ where ∂T vanishes."""
_NEGLIGIBLE = 1e-10
"""A derivative of this size is added to both norms, so that one which is lost in rounding has a ratio of 1."""
_LONGEST = 1e-3
"""The least size of θ. For a longer wave, the ∂T of a quadratic element would be lost in rounding."""
_LONG_SIZES = (0.3, 3e-2, 3e-3)
"""The sizes of θ at which long waves are sampled."""
_STARTS = 12
"""The samples from which a local search starts."""
_TURNS = 2
"""How often the two eigenproblems are solved at each wave. The search goes on from the direction that they give."""
_MAX_ROUNDS = 60
"""The most rounds of that search, which bounds its time."""
_SMALLEST_STEP = 3e-3
"""The relative step in θ at which it ends. γ is stationary, so it then has about five digits."""


class Worst(NamedTuple):
    """Values of γ, each with its wave θ and its direction d."""

    gammas: Array
    waves: Array
    directions: Array

    def only(self, chosen: Array) -> Worst:
        return Worst(*(array[chosen] for array in self))

    def joined(self, other: Worst) -> Worst:
        return Worst(*map(np.concatenate, zip(self, other, strict=True)))


class Derivatives(NamedTuple):
    """The derivatives of the temperature functions in one unit, in rows that are orthonormal in L2."""

    of_temperature: Array
    """The shape is (3, rows, temperature functions)."""
    of_flux: Array
    """The (rows, flux functions) products of those rows with the flux functions."""

    @classmethod
    def of(cls, temperature: Space, flux: Space, gauss_points: int) -> Derivatives:
        mesh = temperature.mesh
        gradients, values = [], []
        for cell in range(mesh.n_cells):
            (chunk,) = mesh.cell_values(gauss_points, np.array([cell]))
            roots = np.sqrt(chunk.measure[0])[:, None]
            inverse = np.broadcast_to(chunk.inverse_jacobian()[:, :, 0], (3, 3, len(roots)))
            physical = einsum("ijq,jfq->iqf", inverse, temperature.gradients(chunk))
            gradients.append(roots * physical @ _selection(temperature, chunk))
            values.append(roots * flux.values(chunk).T @ _selection(flux, chunk))
        at_points = np.concatenate(gradients, axis=1)
        rows = scipy.linalg.orth(np.hstack(list(at_points)), rcond=ROUNDING).T
        return cls(rows @ at_points, rows @ np.vstack(values))


def _selection(space: Space, chunk: CellValues) -> Array:
    """Return the matrix that picks the coefficients of one cell."""
    functions, signs = space.local(chunk)
    return np.asarray(np.eye(space.size)[functions[0]] * (1 if signs is None else signs[0, :, None]))


class DirectionalLattice:
    """The inf-sup problem of a periodic mesh, for a conductivity along any one direction."""

    def __init__(self, derivatives: Derivatives, temperature: Folding, flux: DefiniteNorm) -> None:
        self._derivatives = Stencil.of_columns(derivatives.of_temperature, temperature)
        self._products = Stencil.of_columns(derivatives.of_flux, flux.folding)
        self._flux = flux

    def improved(self, thetas: Array, directions: Array) -> Worst:
        """Return for each of (waves, 3) θ the least γ that is reached from any of (waves, starts, 3) directions."""
        whole, projected = self._at(thetas)
        n = whole.shape[-1]
        floor = np.broadcast_to(_NEGLIGIBLE * np.eye(n), (len(thetas), n, n))
        across = [
            _triangle(np.hstack([_ACROSS * part.reshape(len(thetas), -1, n), floor])) for part in (whole, projected)
        ]
        for turn in range(_TURNS + 1):
            directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
            along = [einsum("wsi,wirf->wsrf", directions, part) for part in (whole, projected)]
            below, above = (
                np.concatenate([main, np.broadcast_to(rest[:, None], (*main.shape[:2], *rest.shape[1:]))], axis=2)
                for main, rest in zip(along, across, strict=True)
            )
            gammas, T = _least_quotient(above, below)
            if turn == _TURNS:
                break
            below, above = (
                _real_forms(einsum("wirf,wsf->wsri", part, T), einsum("wrf,wsf->wsr", rest, T))
                for part, rest in zip((whole, projected), across, strict=True)
            )
            directions = _least_quotient(above, below)[1]
        rows, best = np.arange(len(thetas)), gammas.argmin(axis=1)
        return Worst(gammas[rows, best], thetas, directions[rows, best])

    def _at(self, thetas: Array) -> tuple[Array, Array]:
        """Return the (waves, 3, rows, temperatures) derivatives and their projections, each in few rows."""
        whole = self._derivatives.at(thetas)
        n_waves, _, n_rows, n_temperatures = whole.shape
        side_by_side = whole.swapaxes(1, 2).reshape(n_waves, n_rows, -1)
        loads = self._products.at(thetas).conj().swapaxes(1, 2) @ side_by_side
        projected = np.linalg.solve(self._flux.factors(thetas), loads)
        first, second = (_triangle(part).reshape(n_waves, -1, 3, n_temperatures) for part in (side_by_side, projected))
        return first.swapaxes(1, 2), second.swapaxes(1, 2)


def _triangle(matrices: Array) -> Array:
    """Return square matrices that give every vector the same length as some others do."""
    missing = max(0, matrices.shape[-1] - matrices.shape[-2])
    padded = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, missing), (0, 0)])
    return np.asarray(np.linalg.qr(padded, mode="r"))


def _least_quotient(above: Array, below: Array) -> tuple[Array, Array]:
    """Return the least ‖above x‖ / ‖below x‖ and its x, for stacks of matrices."""
    inverse = np.linalg.inv(_triangle(below))
    _, values, vectors = np.linalg.svd(above @ inverse, full_matrices=False)
    return values[..., -1], (inverse @ vectors[..., -1, :, None].conj())[..., 0]


def _real_forms(columns: Array, across: Array) -> Array:
    """Return real matrices M for which ‖M d‖² = ‖columns d‖² + ‖across‖² ‖d‖²."""
    isotropic = np.linalg.norm(across, axis=-1)[..., None, None] * np.eye(3)
    return np.concatenate([columns.real, columns.imag, isotropic], axis=-2)


def worst_direction(lattice: DirectionalLattice) -> Worst:
    """Return the least γ of a lattice of cubes, with its wave and its direction, as arrays of one row."""
    grid = np.pi / 3 * waves.one_of_each_pair(range(-2, 4))
    headings = waves.one_of_each_pair(range(-2, 3))
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    near_planes = np.vstack([_LONG_SIZES[1] * np.eye(3)[axis] + grid[grid[:, axis] == 0] for axis in range(3)])
    samples = np.vstack([waves.CORNERS, *(size * headings for size in _LONG_SIZES), near_planes, grid])
    found = lattice.improved(samples, _starting_directions(samples))

    if found.gammas.min() >= NOT_ROBUST:
        different = np.unique(found.gammas.round(6), return_index=True)[1]
        found = found.joined(_descended(lattice, found.only(different[:_STARTS])))
    least = found.gammas.min()
    worst = found.only(np.flatnonzero(found.gammas < max(least + 1e-6, NOT_ROBUST))[:1])
    return worst._replace(gammas=worst.gammas * (least >= NOT_ROBUST))


def least_over_directions(lattice: DirectionalLattice, thetas: Array) -> Array:
    """Return for each of (waves, 3) θ the least γ over all directions."""
    pieces = np.array_split(waves.allowed(thetas, _LONGEST), len(thetas) // 200 + 1)
    return np.concatenate([lattice.improved(piece, _starting_directions(piece)).gammas for piece in pieces])


def _starting_directions(thetas: Array) -> Array:
    """Return for each wave the axes, the diagonals of the cube, and four directions along which it does not vary."""
    fixed = waves.one_of_each_pair(range(-1, 2))
    fixed = fixed[np.abs(fixed).sum(axis=1) != 2]
    first, second = np.moveaxis(np.linalg.svd(thetas[:, None])[2][:, 1:], 1, 0)
    in_the_plane = np.stack([first, second, first + second, first - second], axis=1)
    return np.concatenate([np.broadcast_to(fixed, (len(thetas), *fixed.shape)), in_the_plane], axis=1)


def _descended(lattice: DirectionalLattice, starts: Worst) -> Worst:
    """Run a pattern search over θ from each start. Its direction is tried as it is, and turned to be across θ."""
    gammas, thetas, directions = starts
    random = np.random.default_rng(0)
    steps = np.full(len(gammas), 0.2)
    for _ in range(_MAX_ROUNDS):
        active = np.flatnonzero(steps > _SMALLEST_STEP)
        if not len(active) or gammas.min() < NOT_ROBUST:
            break
        frame = np.linalg.qr(random.standard_normal((3, 3)))[0]
        moves = np.vstack([np.zeros(3), frame, -frame]) * np.linalg.norm(thetas[active], axis=1)[:, None, None]
        moves = np.concatenate([moves, -3 * thetas[active, None]], axis=1)  # toward the limit of long waves
        trials = waves.allowed(thetas[active, None] + steps[active, None, None] * moves, _LONGEST).reshape(-1, 3)
        same = directions[active].repeat(moves.shape[1], axis=0)
        turned = same - trials * (np.sum(same * trials, axis=1) / np.sum(trials**2, axis=1))[:, None]
        found = lattice.improved(trials, np.stack([same, turned + _ACROSS * same], axis=1))
        best = found.only(
            moves.shape[1] * np.arange(len(active)) + found.gammas.reshape(len(active), -1).argmin(axis=1)
        )
        gains = best.gammas < gammas[active] * (1 - 1e-6)
        gammas[active], thetas[active], directions[active] = best
        steps[active] = np.minimum(0.3, steps[active] * np.where(gains, 1.2, 0.4))
    return starts
