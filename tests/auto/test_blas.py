import contextlib

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsamplers as js
from jaxsamplers.auto import blas, estimate


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        if counts() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_tuning_has_one_thread_and_gives_the_rest_back_when_it_fails(key, monkeypatch):
    def explore(*_):
        raise js.SamplingError(f"threads: {counts()}")

    monkeypatch.setattr(estimate, "explore", explore)
    with pytest.raises(js.SamplingError, match=r"threads: \{1\}"):
        js.estimate(key, lambda x: -x @ x, np.zeros(2))
    assert counts() == {2}


def test_overlapping_calls_leave_the_threads_as_they_were():
    with contextlib.ExitStack() as first:
        first.enter_context(blas.threads_for(2))
        with blas.threads_for(2):
            first.close()
            assert counts() == {1}
    assert counts() == {2}


def test_a_large_fit_keeps_its_threads():
    with blas.threads_for(1000):
        assert counts() == {2}
