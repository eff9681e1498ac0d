"""The cell kernel, and the sharing of cells between threads, against dense matrices."""

import numpy as np
import pytest

import mixedfem as mf
from mixedfem.fem.kernels import cell_loop
from mixedfem.fem.kernels.factored import Factor, FactoredBuilder, added_where_alike
from mixedfem.fem.kernels.sum_factorisation import by_axes
from mixedfem.reference.families import lagrange
from mixedfem.reference.quadrature import gauss_quadrature
from mixedfem.reference.shapes import HEXAHEDRON
from mixedfem.runtime.policy import POLICY

SIZE = 50


def random_cells(random, test, trial, components, dtype, last_varies):
    """A factored matrix, collected in two chunks, and the same as a dense one."""
    rows, columns = components[0] * test.shape[1], components[1] * trial.shape[1]
    product = [Factor(random.standard_normal((5, columns))), Factor(random.integers(0, 4, (rows, 5)), varies=True)]
    if not last_varies:
        product.append(Factor(random.standard_normal((rows, rows))))
    coefficients = random.standard_normal((3, len(test))) * (1 + 2j if dtype is complex else 1)
    collected = FactoredBuilder(product, room=9)
    for cells in slice(41), slice(41, None):
        collected.add(test[cells], coefficients[:, cells], trial[cells])

    dense = np.zeros((components[0] * SIZE, components[1] * SIZE), coefficients.dtype)
    for cell, own in enumerate(coefficients.T):
        factors = [np.append(0, own)[factor.entries] if factor.varies else factor.entries for factor in product]
        i, j = (
            (n * side[cell, :, None] + np.arange(n)).ravel() for n, side in zip(components, (test, trial), strict=True)
        )
        np.add.at(dense, np.ix_(i, j), np.linalg.multi_dot(factors[::-1]))
    return collected.factored(), dense


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-14), (np.float32, 1e-5), (complex, 1e-14)])
@pytest.mark.parametrize("components", [(1, 1), (3, 1), (3, 3)])
@pytest.mark.parametrize("last_varies", [(True, True), (True, False), (False, False)])
def test_the_kernel_applies_sums_of_products_and_their_transposes(dtype, tolerance, components, last_varies):
    random = np.random.default_rng(0)
    test, trial = random.integers(SIZE, size=(100, 4)), random.integers(SIZE, size=(100, 2))
    (one, first), (other, second) = (random_cells(random, test, trial, components, dtype, own) for own in last_varies)
    (both,) = added_where_alike([one, other])
    for cells, dense in (one, first), (both, first + second), (both.transposed(), (first + second).T):
        x = (random.standard_normal(dense.shape[1]) * (3 - 1j if dtype is complex else 1)).astype(dtype)
        y = np.ones(len(dense), dtype)
        cells.kernel(np.dtype(dtype))(x, y, np.arange(len(cells.test)))
        assert y == pytest.approx(1 + dense @ x, abs=tolerance * np.abs(dense @ x).max())


@pytest.mark.parametrize(("nodes", "points", "n_factors"), [(8, 2, 3), (8, 3, 3), (27, 3, 3), (27, 4, 3), (20, 3, 1)])
def test_a_table_is_the_product_of_its_factors(nodes, points, n_factors):
    table = gauss_quadrature(HEXAHEDRON, points).values(lagrange(HEXAHEDRON, nodes)).T
    factors = by_axes(table)
    assert len(factors) == n_factors
    assert np.linalg.multi_dot([*factors[::-1], np.eye(nodes)]) == pytest.approx(table, abs=1e-14)


@pytest.mark.parametrize("cores", [1, 2, 3, 4])
@pytest.mark.parametrize("shuffled", [False, True])
def test_threads_share_every_batch_once_and_never_meet(cores, shuffled, monkeypatch):
    monkeypatch.setattr(POLICY, "large_from", 0)
    monkeypatch.setattr(cell_loop, "_WORTH_A_SHARE", 1)
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    monkeypatch.setattr("mixedfem.runtime.machine.threads", lambda: cores)
    random, box = np.random.default_rng(0), mf.box((150, 2, 2))
    cells = random.permutation(box.cells[0][1]) if shuffled else box.cells[0][1]
    mesh = mf.Mesh(box.points, {"hex": cells}).mapped(lambda x, y, z: (x, y + z * y * np.maximum(x - 0.7, 0), z))
    system = mf.assemble(mf.Problem(mesh, {"all": mf.Material(1)}))
    gradient = system.gradient.matrix(system.uniform(0, 0))
    for matrix in gradient, gradient.transposed():
        x = random.standard_normal(matrix.shape[1])
        assert matrix @ x == pytest.approx(matrix.formed @ x, abs=1e-13)

        functions = [group.cells.test for group in matrix.kernels.groups]
        rounds = list(cell_loop._rounds(functions, matrix.test.dofmap.places))
        assert len(functions) == 2 and len(rounds[0]) == cores
        for i, own in enumerate(functions):
            taken = np.concatenate([share[i] for shares in rounds for share in shares])
            assert sorted(taken) == list(range(len(own)))
        for shares in rounds:
            reached = [
                set(np.concatenate(list(map(lambda f, b: f[b], functions, share)), axis=None)) for share in shares
            ]
            assert sum(map(len, reached)) == len(set.union(*reached))
