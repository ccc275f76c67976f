"""Completion of MovieLens 100K, beside R's softImpute.

Usage: python benchmarks/completion_speed.py PATH_TO_u.data [--no-peer]

Each side gets the loosest stopping threshold, from a grid of half decades, that brings it within
1e-6 (relative) of the optimum, which a fit certified to 1e-9 supplies.
"""

import sys
import warnings

import harness
import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning
from soft_impute import soft_impute

from skrank import TraceNormMatrixCompletion

ACCURACY = 1e-6
# Penalty: softImpute's rank.max, and the thresholds to try. Looser ones fall short of ACCURACY.
PEER_SETTINGS = {40: (10, [3e-9, 1e-9, 3e-10]), 20: (50, [3e-10, 1e-10, 3e-11])}

users, items, stars = np.loadtxt(sys.argv[1], dtype=int, usecols=(0, 1, 2), unpack=True)
ratings = csr_array((stars.astype(float), (users - 1, items - 1)))


def fit(repeats=5, **parameters):
    model = TraceNormMatrixCompletion(center=None, scale=False, **parameters)
    return harness.timed(lambda: model.fit(ratings), repeats)


def peer_seconds(alpha, optimum, method, limit):
    """The time to within 1.1 times ACCURACY; infinite if a run outlasts ``limit``."""
    rank_max, thresholds = PEER_SETTINGS[alpha]
    for threshold in thresholds:
        outcome = soft_impute(ratings, alpha, rank_max, method, threshold, limit)
        if outcome is None:
            break
        if outcome[1] <= optimum * (1 + 1.1 * ACCURACY):
            return outcome[0]
    return np.inf


def against_peer(alpha):
    optimum = fit(1, alpha=alpha, tol=1e-9)[1].objective_
    for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-6):
        seconds, model = fit(alpha=alpha, tol=tol)
        if model.objective_ <= optimum * (1 + ACCURACY):
            break
    als = svd = np.nan
    if "--no-peer" not in sys.argv:
        als = peer_seconds(alpha, optimum, "als", 300)
        svd = peer_seconds(alpha, optimum, "svd", min(als, 300) + 3)
    certified = [fit(alpha=alpha, tol=tol)[0] for tol in (1e-4, 1e-6)]
    svd_cell = "slower" if np.isinf(svd) else svd
    return alpha, f"{optimum:.3f}", tol, seconds, als, svd_cell, min(als, svd) / seconds, *certified


def by_solver(solver):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        seconds, model = fit(1, trace_bound=3000, solver=solver)
    return solver, seconds, model.n_iter_, model.dual_gap_ / model.objective_, model.rank_


print(f"First fit, with compilation or loading of the kernels: {fit(1, alpha=40)[0]:.2f} s")
harness.print_table(
    ["α", "optimum", "our tol", "ours, s", "ALS, s", "SVD, s", "ratio", "to gap 1e-4", "to 1e-6"],
    map(against_peer, PEER_SETTINGS),
)
harness.print_table(
    ["solver (τ = 3000, defaults)", "seconds", "iterations", "relative gap", "rank"],
    map(by_solver, ["factored", "fista", "nesterov", "pg", "fwpg", "sgd", "block_fw", "fw"]),
)
