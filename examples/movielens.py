"""
Convex optima on MovieLens
==========================

Reproduce Table 2 of Garber, "On the Convergence of Projected-Gradient Methods with Low-Rank
Projections for Smooth Convex Minimization over Trace-Norm Balls and Related Problems".

Usage: ``python examples/movielens.py PATH``, where PATH is the ``u.data`` of GroupLens's
MovieLens 100K.
"""

import sys
import time

import numpy as np
from scipy.sparse import coo_array

from skrank import TraceNormMatrixCompletion

# Trace bound: rank, training MSE and eigengap.
PAPER = {
    2500: (3, 1.3589, 5.5844),
    3000: (10, 0.9871, 0.3234),
    3500: (41, 0.7573, 0.0456),
    4000: (70, 0.5846, 0.0227),
    5000: (117, 0.3314, 0.0148),
}

if len(sys.argv) != 2:
    sys.exit(__doc__)
users, items, stars = np.loadtxt(sys.argv[1], dtype=int, usecols=(0, 1, 2), unpack=True)
ratings = coo_array((stars, (users - 1, items - 1)))


def fit(**parameters):
    start = time.perf_counter()
    model = TraceNormMatrixCompletion(center=None, scale=False, **parameters).fit(ratings)
    seconds = time.perf_counter() - start
    return model, np.mean((model.predict_entries(users - 1, items - 1) - stars) ** 2), seconds


print("The paper's figures are in brackets.")
print("bound   alpha       rank               MSE          eigengap  seconds")
for bound, (rank, paper_mse, eigengap) in PAPER.items():
    model, mse, seconds = fit(trace_bound=bound, tol=1e-6)
    print(
        f"{bound:5} {model.alpha_:7.3f} {model.rank_:4} ({rank:3}) {mse:8.5f} ({paper_mse:.4f})"
        f" {model.eigengap_:8.4f} ({eigengap:.4f}) {seconds:8.2f}"
    )

print("\nRank-10 projections at the bound 3000")
for solver in ("fista", "pg"):
    model, mse, seconds = fit(trace_bound=3000, solver=solver, svd_rank=10, max_iter=10_000)
    last_inexact = np.flatnonzero(~model.history_["certified"]).max(initial=-1)
    print(
        f"{solver:>5}: MSE {mse:.5f}, rank {model.rank_}, gap {model.dual_gap_:.2f} after"
        f" {model.n_iter_} steps, {seconds:.1f} s; certified from step {last_inexact + 2} on"
    )
