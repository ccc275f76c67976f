"""Fits on two Dask worker processes, beside the same fits in memory.

Usage: python -m benchmarks speed.dask_workers [SIZE ...]

Each problem runs at the sizes 1 and 10 by default, with its data made on the workers. Above 1 it
runs once more, and loses a worker a third of the way through.
"""

import sys
import threading

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, wait
from sklearn.base import clone

from benchmarks import harness
from skrank import HuberMatrixSensing, RankOnePhaseRecovery, RobustPCA, TraceNormRecommender

BLOCKS = 4


def normal(seed, *shape):
    chunks = (shape[0] // BLOCKS, *shape[1:])
    return da.random.default_rng(seed).standard_normal(shape, chunks=chunks)


def factor(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def sensing(size):
    X = normal(0, 20_000 * size, 100)
    y = ((X @ factor(1, 100, 3)) ** 2).sum(axis=1) + normal(2, len(X))
    model = HuberMatrixSensing(trace_bound=250, huber_threshold=100)
    return model, (X, y + 1e4 * (normal(3, len(X)) > 1.5))


def phase(size):
    X = normal(0, 20_000 * size, 100)
    y = (X @ factor(1, 100)) ** 2 + normal(2, len(X))
    return RankOnePhaseRecovery(trace_bound=50), (X, y)


def robust(size):
    shape = 10_000, 40 * size
    X = normal(0, shape[0], 3) @ factor(1, 3, shape[1]) + 0.1 * normal(2, *shape)
    return RobustPCA(alpha=30, sparse_alpha=0.2), (X + 10 * (normal(3, *shape) > 1.7),)


def rated(seed, count):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(10_000, size=count), rng.integers(2000, size=count)
    stars = np.einsum("ij,ij->i", factor(100, 10_000, 3)[users], factor(101, 2000, 3)[items])
    return pd.DataFrame({"user": users, "item": items, "stars": stars + rng.normal(size=count)})


def ratings(size):
    frame = dd.from_map(rated, range(BLOCKS), count=100_000 * size, meta=rated(0, 1))
    return TraceNormRecommender(alpha=55 * size), (frame[["user", "item"]], frame["stars"])


def loopback_bytes():
    cards = psutil.net_io_counters(pernic=True)
    return sum(card.bytes_sent for name, card in cards.items() if name.startswith("lo"))


def without_a_worker(client, model, data, delay):
    """No worker is warned, and none hands over what it holds."""
    victim = psutil.Process(next(iter(client.cluster.workers.values())).pid)
    timer = threading.Timer(delay, victim.kill)
    timer.start()
    objective = model.fit(*data).objective_
    timer.cancel()
    assert not victim.is_running(), "the fit ended too soon to disturb"
    client.wait_for_workers(2)
    return objective


def rows(client):
    for problem in (sensing, phase, robust, ratings):
        for size in map(int, sys.argv[1:] or (1, 10)):
            model, lazy = problem(size)
            data = dask.persist(*lazy)
            wait(data)
            in_memory = dask.compute(*data)
            held = sum(np.asarray(part).nbytes for part in in_memory)
            local_seconds, local = harness.timed(lambda m=model, d=in_memory: clone(m).fit(*d), 3)
            del in_memory
            before = loopback_bytes()
            seconds, _ = harness.timed(lambda m=model, d=data: m.fit(*d))
            moved, error = loopback_bytes() - before, abs(model.objective_ / local.objective_ - 1)
            peak, _ = harness.peak_memory(lambda m=model, d=data: m.fit(*d))
            disturbed = "-"
            if size > 1:
                objective = without_a_worker(client, model, data, seconds / 3)
                disturbed = abs(objective / local.objective_ - 1)
            megabytes = held / 1e6, peak / 1e6, moved / 1e6 / model.n_iter_
            yield type(model).__name__, *megabytes, seconds, local_seconds, error, disturbed


if __name__ == "__main__":
    with Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50
    ) as client:
        harness.print_table(
            ["estimator", "data, MB", "client's peak, MB", "MB moved an iteration", "Dask, s"]
            + ["in memory, s", "objectives differ by", "with a worker killed"],
            rows(client),
        )
