"""The time to import, and of a first small fit with and without compiled kernels on disk.

Usage: python -m benchmarks speed.startup
"""

import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import harness

PROGRAM = """
import time
import sklearn
start = time.perf_counter()
import skrank
imported = time.perf_counter()
from skrank.datasets import *
import numpy as np
{data}
start, imported = time.perf_counter(), imported - start
skrank.{estimator}().fit(X, y)
print(imported, time.perf_counter() - start)
"""
DATA = {
    "TraceNormMatrixCompletion": "X, y = make_low_rank_completion(noise=0.1).X, None",
    "TraceNormRecommender": (
        "R = make_ratings(100, 50, 2000).X.tocoo(); X, y = np.c_[R.row, R.col], R.data"
    ),
    "TraceNormRanker": (
        "R = make_ratings(100, 50, 2000).X.tocoo(); X, y = np.c_[R.row, R.col], None"
    ),
    "RobustPCA": "X, y = make_low_rank_plus_sparse(noise=0.1).X, None",
    "LowRankOutlierDetector": "X, y = make_low_rank_plus_sparse(200, 20, noise=0.1).X, None",
    "RankOnePhaseRecovery": "D = make_phase_retrieval(20); X, y = D.X, D.y",
    "HuberMatrixSensing": "D = make_matrix_sensing(20); X, y = D.X, D.y",
}


def in_a_new_process(estimator, cache):
    command = [sys.executable, "-c", PROGRAM.format(estimator=estimator, data=DATA[estimator])]
    printed = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
    return [float(number) for number in printed.split()]


def row(estimator):
    with tempfile.TemporaryDirectory() as cache:
        first = in_a_new_process(estimator, cache)[1]
        imported, later = np.median([in_a_new_process(estimator, cache) for _ in range(3)], axis=0)
    return estimator, imported, first, later


harness.print_table(
    ["estimator", "import after sklearn, s", "first fit, s", "in later processes, s"],
    map(row, DATA),
)
