"""Tables 2 and 3 of Garber, "Linear Convergence of Frank-Wolfe for Rank-One Matrix Recovery
Without Strong Convexity": the error and the eigengap of the convex optimum.

Usage: python -m benchmarks papers.rank_one_tables [--runs 20]

Above n = 200 it makes a quarter of the runs.
"""

import numpy as np

from benchmarks import harness
from benchmarks.papers.common import direction_error, read_seeds
from skrank import RankOnePhaseRecovery, RobustPCA
from skrank.datasets import make_bilinear_rank_one, make_rank_one_plus_sparse

# The paper's mean error and mean eigengap, by noise level and n.
TABLE_2 = {
    0.5: {100: (0.0638, 4.55), 200: (0.0621, 4.37), 400: (0.0625, 4.37), 600: (0.0623, 4.39)},
    1.5: {100: (0.1146, 2.38), 200: (0.1129, 1.99), 400: (0.1142, 1.98), 600: (0.1143, 1.93)},
}
TABLE_3 = {
    0.2: {
        100: (0.0026, 0.218),
        200: (0.0028, 0.217),
        400: (0.0040, 0.206),
        600: (0.0046, 0.201),
        1000: (0.0058, 0.189),
    },
    1.0: {
        100: (0.0153, 0.118),
        200: (0.0178, 0.108),
        400: (0.0216, 0.095),
        600: (0.0260, 0.079),
        1000: (0.0323, 0.060),
    },
}


def phase_run(noise_variance, n, seed):
    data = make_bilinear_rank_one(n, noise_variance=noise_variance, random_state=seed)
    default = RankOnePhaseRecovery(measurement="bilinear").fit(data.X, data.y)
    model = RankOnePhaseRecovery(measurement="bilinear", trace_bound=data.trace_bound, tol=1e-8)
    model.fit(data.X, data.y)
    return model, data.signal, direction_error(default.signal_, data.signal)


def robust_run(density_factor, n, seed):
    density = density_factor / np.sqrt(n)
    data = make_rank_one_plus_sparse(n, density=density, random_state=seed)
    bounds = {"trace_bound": 0.7, "sparse_bound": 0.97 * np.abs(data.sparse).sum()}
    return RobustPCA(psd=True, tol=1e-8, **bounds).fit(data.X), data.signal


def summary(model, signal, *extras):
    error = direction_error(model.components_[0], signal)
    return model.converged_ and model.rank_ == 1, error, model.eigengap_, *extras


def rows(table, run, seeds):
    for level, sizes in table.items():
        for n, published in sizes.items():
            used = seeds if n <= 200 else seeds[: max(len(seeds) // 4, 1)]
            runs = np.array([summary(*run(level, n, seed)) for seed in used])
            means, compared = runs[:, 1:].mean(axis=0), []
            for ours, theirs in zip(means, published, strict=False):
                compared += [ours, theirs, f"{ours / theirs - 1:+.0%}"]
            yield level, n, f"{runs[:, 0].sum():.0f} of {len(used)}", *compared, *means[2:]


if __name__ == "__main__":
    seeds = read_seeds(__doc__, runs=20)
    header = ["n", "rank one", "error", "paper", "off by", "eigengap", "paper", "off by"]
    harness.print_table(["c", *header, "error, defaults"], rows(TABLE_2, phase_run, seeds))
    harness.print_table(["p·√n", *header], rows(TABLE_3, robust_run, seeds))
