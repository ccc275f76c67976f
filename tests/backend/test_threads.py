"""Sharing work among threads, and the descent whose long vectors they share."""

import threading
from itertools import islice

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from skrank._backend import threads
from skrank._backend.arrays import gaussian, inner
from skrank._backend.blas import blas_threads
from skrank._backend.threads import LONG, map_blocks, map_runs, split, thread_count, use_threads
from skrank._solvers.linalg.lbfgs import lbfgs


@pytest.mark.parametrize("shape", [(2 * LONG + 1,), (3, LONG), (1, 2 * LONG), (LONG, 2)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_long_inner_products(shape, dtype):
    rng = np.random.default_rng(0)
    first, second = gaussian(rng, shape, dtype), gaussian(rng, shape[::-1], dtype).T
    with use_threads(3):
        assert len(map_runs(len, first)) == min(3, shape[0])
        assert inner(first, second) == pytest.approx((first.conj() * second).sum().real, rel=1e-11)


def test_the_default_is_as_many_threads_as_blas_may_use(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 6)
    assert [thread_count(n) for n in (3, -1, -2, -9)] == [3, 6, 5, 1]
    for limit in (1, 2):
        with threadpool_limits(limit, "blas"):
            allowed = blas_threads()
            assert thread_count(None) == allowed <= limit
            with use_threads(allowed):
                assert (blas_threads(), thread_count(None)) == (1, allowed)


def test_the_workers_of_a_search_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    counts = joblib.Parallel(2)(joblib.delayed(thread_count)(None) for _ in range(2))
    assert max(counts) <= max(joblib.cpu_count() // 2, 1)


@pytest.mark.parametrize("other_ends_first", [False, True])
def test_blas_is_held_while_another_thread_limits_it(other_ends_first):
    step, seen = threading.Barrier(2), []

    def fit():
        with use_threads(1):
            seen.append(blas_threads())
            step.wait(60)
            step.wait(60)

    with threadpool_limits(3, "blas"):
        before, worker = blas_threads(), threading.Thread(target=fit)
        with threadpool_limits(2, "blas"):
            inner_limit = blas_threads()
            worker.start()
            step.wait(60)
            if not other_ends_first:
                step.wait(60)
                worker.join()
                assert blas_threads() == inner_limit
        if other_ends_first:
            step.wait(60)
            worker.join()
        assert (seen, blas_threads()) == ([1], before)


def test_a_task_does_not_wait_for_threads_that_are_busy():
    both = threading.Barrier(2)

    def shares(_):
        both.wait(60)
        return len(split(100, 1e9))

    with use_threads(2):
        assert map_blocks(shares, range(2)) == [1, 1]
        assert len(split(100, 1e9)) == 2


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_descent_on_long_vectors_takes_one_path_to_the_minimum(unit):
    rng = np.random.default_rng(0)
    curvatures, minimum = unit * rng.uniform(1, 4, LONG + 1), rng.standard_normal(LONG + 1)

    def objective(position):
        gradient = curvatures * (position - minimum)
        return gradient @ (position - minimum) / 2, gradient

    def path(n_jobs):
        with use_threads(n_jobs):
            start, too_flat = np.zeros(LONG + 1), np.full(LONG + 1, unit / 100)
            return list(islice(lbfgs(objective, start, too_flat), 30))

    alone, shared = path(1), path(2)
    assert_allclose([state[1:] for state in shared[:8]], [state[1:] for state in alone[:8]], 1e-2)
    for states in (alone, shared):
        assert_allclose(states[-1][0], minimum, rtol=0, atol=1e-10)
        position, value, norm = states[3]  # later steps must not have written over it
        assert value == pytest.approx(objective(position)[0])
        assert norm == pytest.approx(np.linalg.norm(objective(position)[1]))
