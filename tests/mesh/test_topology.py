"""The numbering of sets of vertices."""

import numpy as np
import pytest

from mixedfem.mesh.topology import renumber_rows, stable_order


@pytest.mark.parametrize("largest", [50, 2**20, 2**31 - 2])
@pytest.mark.parametrize("width", [2, 3, 4])
def test_sets_of_vertices_are_numbered_in_rising_order(largest, width):
    random = np.random.default_rng(0)
    rows = random.permuted(random.integers(-1, largest, (200, width))[random.integers(200, size=500)], axis=1)
    distinct, expected = np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)
    numbers, count = renumber_rows(rows)
    assert count == len(distinct) and (numbers == expected.ravel()).all()


@pytest.mark.parametrize(("least", "largest"), [(0, 9), (-3, 9), (0, 2**54), (0, 2**62)])
@pytest.mark.parametrize("size", [0, 1, 511])
def test_equal_keys_keep_their_order(least, largest, size):
    random = np.random.default_rng(0)
    keys = random.choice(random.integers(least, largest, 20), size)
    assert stable_order(keys).tolist() == sorted(range(size), key=keys.__getitem__)
