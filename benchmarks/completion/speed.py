"""Completion of MovieLens 100K, beside R's softImpute.

Usage: python -m benchmarks completion.speed PATH_TO_u.data [--no-peer]

Each side gets the loosest stopping threshold, from a grid of half decades, that brings it within
1e-4 or 1e-6 (relative) of the optimum, which a fit certified to 1e-9 supplies.
"""

import sys
import warnings

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from benchmarks import harness
from benchmarks.completion.soft_impute import soft_impute
from skrank import TraceNormMatrixCompletion

HALF_DECADES = [scale * 10.0**-power for power in range(1, 12) for scale in (1, 0.3)]
RANK_MAX = {40: 10, 20: 50}  # softImpute's, for each penalty
# For each penalty and accuracy, a threshold of softImpute's. Looser ones fall short.
LOOSEST = {(40, 1e-4): 1e-4, (20, 1e-4): 1e-4, (40, 1e-6): 4e-9, (20, 1e-6): 4e-10}

users, items, stars = np.loadtxt(sys.argv[1], dtype=int, usecols=(0, 1, 2), unpack=True)
ratings = csr_array((stars.astype(float), (users - 1, items - 1)))


def fit(repeats=5, **parameters):
    model = TraceNormMatrixCompletion(center=None, scale=False, **parameters)
    return harness.timed(lambda: model.fit(ratings), repeats)


def peer_seconds(alpha, accuracy, optimum, method, limit):
    """The time to within 1.1 times the accuracy; infinite if a run outlasts ``limit``."""
    for threshold in (each for each in HALF_DECADES if each <= LOOSEST[alpha, accuracy]):
        outcome = soft_impute(ratings, alpha, RANK_MAX[alpha], method, threshold, limit)
        if outcome is None:
            break
        if outcome[1] <= optimum * (1 + 1.1 * accuracy):
            return outcome[0]
    return np.inf


def against_peer(alpha, accuracy):
    optimum = fit(1, alpha=alpha, tol=1e-9)[1].objective_
    for tol in HALF_DECADES:
        seconds, model = fit(alpha=alpha, tol=tol)
        if model.objective_ <= optimum * (1 + accuracy):
            break
    als = svd = np.nan
    if "--no-peer" not in sys.argv:
        als = peer_seconds(alpha, accuracy, optimum, "als", 300)
        svd = peer_seconds(alpha, accuracy, optimum, "svd", min(als, 300) + 3)
    proven = fit(alpha=alpha, tol=accuracy)[0]
    svd_cell = "slower" if np.isinf(svd) else svd
    return alpha, f"{accuracy:.0e}", seconds, als, svd_cell, min(als, svd) / seconds, proven


def by_solver(solver):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        seconds, model = fit(1, trace_bound=3000, solver=solver)
    return solver, seconds, model.n_iter_, model.dual_gap_ / model.objective_, model.rank_


print(f"First fit, with compilation or loading of the kernels: {fit(1, alpha=40)[0]:.2f} s")
harness.print_table(
    ["α", "accuracy", "ours, s", "ALS, s", "SVD, s", "ratio", "ours, proven, s"],
    (against_peer(*setting) for setting in LOOSEST),
)
harness.print_table(
    ["solver (τ = 3000, defaults)", "seconds", "iterations", "relative gap", "rank"],
    map(by_solver, ["factored", "fista", "nesterov", "pg", "fwpg", "sgd", "block_fw", "fw"]),
)
