"""The work of a case grows in proportion to its model."""

import sys

import pytest

from benchmarks import growth


def calls_of(job):
    calls = 0

    def count(*_):
        nonlocal calls
        calls += 1

    sys.setprofile(count)
    try:
        job()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("make", growth.COUNTS)
@pytest.mark.slow
def test_the_work_grows_in_proportion_to_the_model(make):
    make(2)()
    assert calls_of(make(100)) < 12 * calls_of(make(10))
