"""The rates that Garber, Kaplan and Sabach prove for their Algorithm 1, under step="theorem".

Usage: python -m benchmarks papers.two_block_rates
"""

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import error_curve
from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse

ITERATIONS = np.array([10, 30, 100, 300, 1000])
DELTA = 0.1  # the strong convexity of the elastic net

data = make_low_rank_plus_sparse(60, 60, rank=3, density=0.05, noise=0.1)
tau = 0.8 * np.linalg.norm(data.low_rank, "nuc")


def ball(p):
    radius = 0.8 * np.linalg.norm(data.sparse.ravel(), p)
    return {"sparse_norm": "lp", "p": p, "sparse_bound": radius}


CASES = {
    "4: an l1 ball": (ball(1), "1/t"),
    "5: an l1.5 ball": (ball(1.5), "1/t²"),
    "6: the elastic net": (
        {"sparse_norm": "elastic_net", "sparse_alpha": 2 * DELTA, "l1_ratio": 0.5},
        f"exp(−{DELTA / 2}t)",
    ),
}


def rows():
    for name, (options, rate) in CASES.items():
        model = RobustPCA(trace_bound=tau, tol=1e-13, max_iter=5000, **options)
        optimum = model.fit(data.X).objective_
        model.set_params(solver="alt_cgpg", step="theorem", tol=0.0, max_iter=ITERATIONS[-1] + 1)
        curve = error_curve(model.fit(data.X), optimum, np.sum(data.X**2) / 2 - optimum)
        errors = curve[np.minimum(ITERATIONS, len(curve)) - 1]
        yield name, rate, *(f"{error:.0e}" for error in errors)


if __name__ == "__main__":
    print("The excess objective, over that at the start.")
    harness.print_table(["Theorem", "Proven rate", *(f"t = {t}" for t in ITERATIONS)], rows())
