"""The program that calls us keeps its BLAS limits and its environment."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy  # noqa: F401 - loads BLAS
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dsubmod.runtime import in_threads, local_client


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def in_another_thread(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@pytest.fixture
def three_blas_threads():
    limits = in_another_thread(lambda: threadpool_limits(3, "blas"))  # whose control ends with it
    if blas_threads() != {3}:
        pytest.skip("this BLAS has no process-wide limit")
    yield
    in_another_thread(limits.restore_original_limits)


def test_other_threads_can_limit_blas_after_a_call(three_blas_threads):
    def limited():
        with threadpool_limits(2):
            return blas_threads()

    assert in_threads(lambda _: blas_threads(), [0, 1]) == [{1}, {1}]
    assert in_another_thread(limited) == {2}
    with threadpool_limits(2):
        assert in_threads(lambda _: blas_threads(), [0, 1]) == [{1}, {1}]
        assert blas_threads() == {2}
    assert blas_threads() == {3}


def test_the_last_of_two_overlapping_calls_restores_blas(three_blas_threads):
    first_runs, second_runs, first_ended = (threading.Event() for _ in range(3))

    def outlast(_):
        second_runs.set()
        first_ended.wait(30)
        return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(lambda: first_runs.wait(30) and in_threads(outlast, [0, 1]))
        in_threads(lambda _: (first_runs.set(), second_runs.wait(30)), [0, 1])
        first_ended.set()
        assert second.result() == [{1}, {1}]
    assert blas_threads() == {3}


def test_only_the_workers_get_their_variables_after_a_restart_too(monkeypatch):
    names = ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
    for name in names:
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with local_client(2) as client:
        assert dict(os.environ) == before
        client.restart()
        assert dict(os.environ) == before
        seen = client.run(lambda: [os.environ.get(name) for name in names])
    assert list(seen.values()) == [["1", "1", "1"]] * 2
