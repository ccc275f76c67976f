"""Figure 1 of Garber, "Linear Convergence of Frank-Wolfe for Rank-One Matrix Recovery Without
Strong Convexity": four variants at n = 200, two noise levels and three values of β.

Usage: python -m benchmarks papers.rank_one_rates [--runs 3]

It writes doc/images/paper_rank_one.png.
"""

from collections import defaultdict
from itertools import product

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import (
    cost_to_reach,
    error_curve,
    final_error,
    mean_curve,
    panels,
    read_seeds,
    save,
)
from skrank import RankOnePhaseRecovery
from skrank.datasets import make_bilinear_rank_one

SIZE, MAX_ITER, LEVEL = 200, 150, 1e-10
GAP_ESTIMATES = {0.5: 3.0, 1.5: 1.0}  # by noise variance: the paper's choices
BETAS = {"√200": np.sqrt(SIZE), "1": 1.0, "0.1": 0.1}
VARIANTS = {
    "fw": {"solver": "fw"},
    "fw, quadratic bound": {"solver": "fw", "step": "quadratic_bound"},
    "fwpg": {"solver": "fwpg"},
    "regfw": {"solver": "regfw"},
}


def measure(seeds):
    """Error curves and largest ranks, by noise variance, β and variant."""
    curves, ranks = defaultdict(list), defaultdict(list)
    for (noise, gap_estimate), seed in product(GAP_ESTIMATES.items(), seeds):
        data = make_bilinear_rank_one(SIZE, noise_variance=noise, random_state=seed)
        problem = {"measurement": "bilinear", "trace_bound": data.trace_bound}
        optimum = RankOnePhaseRecovery(tol=1e-12, **problem).fit(data.X, data.y).objective_
        limits = {"svd_rank": 1, "tol": LEVEL / 100, "max_iter": MAX_ITER}
        for (label, beta), (name, variant) in product(BETAS.items(), VARIANTS.items()):
            model = RankOnePhaseRecovery(beta=beta, gap_estimate=gap_estimate, **problem, **limits)
            model.set_params(**variant).fit(data.X, data.y)
            curves[noise, label, name].append(error_curve(model, optimum, optimum))
            ranks[noise, label, name].append(model.history_["rank"].max())
    return curves, ranks


def cell(curves):
    iterations = cost_to_reach(LEVEL, curves)
    return final_error(curves) if np.isnan(iterations) else f"{iterations:.0f}"


if __name__ == "__main__":
    curves, ranks = measure(read_seeds(__doc__, runs=3))
    settings = list(product(GAP_ESTIMATES, BETAS))
    print(f"Iterations to a relative error of {LEVEL}, or (the worst error after {MAX_ITER}).")
    rows = (
        [*key, *(cell(curves[*key, name]) for name in VARIANTS), max(ranks[*key, "fwpg"])]
        for key in settings
    )
    harness.print_table(["c", "β", *VARIANTS, "largest rank of fwpg"], rows)

    figure, axes = panels(2, 3, sharey=True)
    for axis, (noise, label) in zip(axes.flat, settings, strict=True):
        for name, style in zip(VARIANTS, ["-", "-", "--", ":"], strict=True):
            curve = mean_curve(curves[noise, label, name])
            axis.semilogy(np.arange(1, len(curve) + 1), curve, style, label=name)
        axis.set(title=f"c = {noise}, β = {label}", xlabel="iterations")
    save(figure, "rank_one", "relative error of the objective")
