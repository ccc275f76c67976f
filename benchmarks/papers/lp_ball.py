"""Table 2 of Garber, Kaplan and Sabach, "Improved Complexities of Conditional Gradient-Type Methods
with Applications to Robust Matrix Recovery Problems": recovery with an ℓ(1+δ) ball in place of ℓ1.

Usage: python -m benchmarks papers.lp_ball [--runs 3]

Under exact bounds the optimum is 0, and is reached by many splits. The error therefore depends on
the solver, so the paper's ("alt_cgpg") and the default are both shown.
"""

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import read_seeds
from skrank import RobustPCA

SIZE, RANK = 100, 10
PUBLISHED = {0.05: 9.2e-5, 0.1: 6.0e-4, 0.2: 4.3e-2, 0.3: 0.25, 0.4: 0.61}  # error of L, by δ
FITS = [{"solver": "alt_cgpg", "svd_rank": RANK, "max_iter": 500}, {"solver": "auto"}]


def squared_error(found, truth):
    return np.sum((found - truth) ** 2) / np.sum(truth**2)


def run(delta, seed, **parameters):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, SIZE, RANK)) / np.sqrt(SIZE)
    low_rank = left @ right.T
    sparse = rng.choice([0.0, 1.0, -1.0], (SIZE, SIZE), p=[0.9, 0.05, 0.05])
    model = RobustPCA(
        trace_bound=np.linalg.norm(low_rank, "nuc"),
        sparse_bound=np.linalg.norm(sparse.ravel(), 1 + delta),
        sparse_norm="lp",
        p=1 + delta,
        **parameters,
    ).fit(low_rank + sparse)
    left_over = squared_error(model.low_rank_ + model.sparse_, low_rank + sparse)
    return squared_error(model.low_rank_, low_rank), left_over


def rows(seeds):
    for delta, published in PUBLISHED.items():
        means = [np.mean([run(delta, seed, **fit) for seed in seeds], axis=0) for fit in FITS]
        yield delta, published, *np.ravel(means)


if __name__ == "__main__":
    header = ["δ", "paper", "alt_cgpg", "its residual", "auto", "its residual"]
    harness.print_table(header, rows(read_seeds(__doc__, runs=3)))
