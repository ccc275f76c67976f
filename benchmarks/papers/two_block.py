"""The comparison in Garber, Kaplan and Sabach, "Improved Complexities of Conditional Gradient-Type
Methods with Applications to Robust Matrix Recovery Problems": six 1000 x 1000 configurations.

Usage: python -m benchmarks papers.two_block [--runs 1]

It writes doc/images/paper_two_block.png.
"""

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import error_curve, mean_curve, panels, read_seeds, save
from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse

SIZE, MAX_ITER = 1000, 100
CONFIGURATIONS = [(5, 0.001), (5, 0.003), (25, 0.001), (25, 0.003), (25, 0.03), (130, 0.01)]
SOLVERS = ["alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p"]


def run(rank, density, seed):
    """The two exact bounds, under which the optimum is 0, and each solver's error curve."""
    data = make_low_rank_plus_sparse(SIZE, SIZE, rank=rank, density=density, random_state=seed)
    X, low_rank, sparse = 10 * data.X, 10 * data.low_rank, 10 * data.sparse  # the paper's scale
    bounds = {"trace_bound": np.linalg.norm(low_rank, "nuc"), "sparse_bound": np.abs(sparse).sum()}
    model = RobustPCA(svd_rank=rank, tol=0.0, max_iter=MAX_ITER + 1, **bounds)
    curves = {
        solver: error_curve(model.set_params(solver=solver).fit(X), 0.0, np.sum(X**2) / 2)
        for solver in SOLVERS
    }
    return list(bounds.values()), curves


def rows(seeds, axes):
    for axis, (rank, density) in zip(axes, CONFIGURATIONS, strict=True):
        bounds, runs = zip(*(run(rank, density, seed) for seed in seeds), strict=True)
        curves = {solver: mean_curve([curves[solver] for curves in runs]) for solver in SOLVERS}
        for solver, curve in curves.items():
            axis.semilogy(np.arange(1, len(curve) + 1), curve, label=solver)
        axis.set(title=f"rank {rank}, density {density}", xlabel="iterations")
        last = {solver: curve[-1] for solver, curve in curves.items()}
        errors = (f"{error:.1e}" for error in last.values())
        yield rank, density, *np.mean(bounds, axis=0), *errors, min(last, key=last.get)


if __name__ == "__main__":
    seeds = read_seeds(__doc__, runs=1)
    figure, axes = panels(2, 3)
    print(f"The objective after {MAX_ITER} iterations, over its value at zero.")
    header = ["rank", "density", "τ", "s", *SOLVERS, "best"]
    harness.print_table(header, rows(seeds, axes.flat))
    save(figure, "two_block", "objective, over its value at zero")
