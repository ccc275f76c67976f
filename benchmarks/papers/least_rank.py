"""The least rank of decomposition at which every projection is exact, from the paper's own start.

Garber, "On the Convergence of Projected-Gradient Methods with Low-Rank Projections for Smooth
Convex Minimization over Trace-Norm Balls and Related Problems", Table 2.

Usage: python -m benchmarks papers.least_rank PATH_TO_u.data
"""

import sys

import numpy as np
from scipy.sparse import coo_array

import benchmarks.papers.common  # noqa: F401  (it silences the warnings of fits that are cut short)
from benchmarks import harness
from skrank import TraceNormMatrixCompletion

STEPS = 300
PAPER = {2500: (3, 3), 3000: (10, 10), 3500: (41, 42), 4000: (70, 71)}  # for "pg" and "fista"


def rows(X):
    """A truncated projection is exact if the exact one has no greater rank, now or at the end."""
    for bound, (paper_pg, paper_fista) in PAPER.items():
        model = TraceNormMatrixCompletion(trace_bound=bound, center=None, scale=False, tol=1e-6)
        rank = model.fit(X).convex_rank_
        model.set_params(init="spectral", beta=1.0, max_iter=STEPS)
        pg, fista = (
            model.set_params(solver=s).fit(X).history_["rank"].max() for s in ("pg", "fista")
        )
        yield bound, rank, max(pg, rank), paper_pg, max(fista, rank), paper_fista


if __name__ == "__main__":
    users, items, stars = np.loadtxt(sys.argv[1], dtype=int, usecols=(0, 1, 2), unpack=True)
    header = ["τ", "optimum's rank", "pg", "paper", "fista", "paper"]
    harness.print_table(header, rows(coo_array((stars, (users - 1, items - 1)))))
