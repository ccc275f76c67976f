"""
Measurements on a cluster
=========================

Recover a matrix from measurements that stay on Dask workers.

Usage: ``python examples/dask_cluster.py [SCHEDULER_ADDRESS]``. Without an address it starts two
worker processes on this machine.
"""

import sys

import dask.array as da
import numpy as np
from distributed import Client

from skrank import HuberMatrixSensing


def main():
    factor = np.random.default_rng(0).standard_normal((30, 3))
    rng = da.random.default_rng(0)
    X = rng.standard_normal((20_000, 30), chunks=(10_000, 30))
    wrong = rng.random(20_000, chunks=10_000) < 0.1
    y = ((X @ factor) ** 2).sum(axis=1) + rng.standard_normal(20_000, chunks=10_000) + 1e4 * wrong

    model = HuberMatrixSensing().fit(X, y)
    truth = factor @ factor.T
    error = np.linalg.norm(model.matrix_ - truth) / np.linalg.norm(truth)
    print(f"rank {model.rank_}, converged {model.converged_}, relative error {error:.1e}")


if __name__ == "__main__":  # the workers import this file
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local):
        main()
