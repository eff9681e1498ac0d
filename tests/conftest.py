"""Settings and fixtures that all tests share."""

import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # with a worker on every core, BLAS's threads would only wait for each other
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def as_if_large(monkeypatch):
    """A function that switches on the methods for large problems, whatever the size."""
    from mixedfem.fem.kernels import cell_loop  # here, so that NumPy is loaded after the setting above
    from mixedfem.runtime.policy import POLICY

    def switch_on():
        monkeypatch.setattr(POLICY, "large_from", 0)
        monkeypatch.setattr(POLICY, "tuned_multigrid_from", 0)
        monkeypatch.setattr(cell_loop, "_WORTH_A_SHARE", 1)

    return switch_on
