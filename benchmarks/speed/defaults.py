"""Default fits on noisy data, proof included, beside nonconvex code that is told the rank.

Usage: python -m benchmarks speed.defaults [CASE ...] [--seeds N]
"""

import argparse
import time

import numpy as np
from sklearn.datasets import load_sample_image

import skrank
from benchmarks import baselines, harness
from skrank import datasets
from skrank.operators import CodedDiffraction

# A case takes a seed, and returns our fit, the baseline, and the error of either's result.


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def filling(truth, noise, baseline, rng):
    full, holes = truth + rng.normal(0, noise, truth.shape), rng.random(truth.shape) < 0.2
    X = np.where(holes, np.nan, full)
    return (
        lambda: skrank.TraceNormMatrixCompletion().fit_transform(X),
        lambda: baseline(X),
        lambda filled: relative_error(filled[holes], full[holes]),
    )


def table(shape, rank, sweeps):
    def case(seed):
        rng = np.random.default_rng(seed)
        left, right = (rng.standard_normal((side, rank)) for side in shape)
        truth = left @ right.T / np.sqrt(rank)
        return filling(truth, 0.3, lambda X: baselines.table_als(X, rank, sweeps), rng)

    return case


def no_gap(seed):
    """1,500 × 700, with a mean square of 1 and singular values that fall as 1/k."""
    rng, values = np.random.default_rng(seed), 1 / np.arange(1, 701)
    left, right = (np.linalg.qr(rng.standard_normal((side, 700)))[0] for side in (1500, 700))
    truth = left * values @ right.T * np.sqrt(1500 * 700 / (values @ values))
    return filling(truth, 0.1, lambda X: baselines.table_svds(X, threshold=6), rng)


def ratings(seed):
    X = datasets.make_ratings(6040, 3706, 10**6, rank=10, random_state=seed).X.tocoo()
    pairs = np.column_stack([X.row, X.col])
    test, train = np.split(np.random.default_rng(seed).permutation(X.nnz), [X.nnz // 10])
    known, stars, asked = pairs[train], X.data[train], pairs[test]
    return (
        lambda: skrank.TraceNormRecommender().fit(known, stars).predict(asked),
        lambda: baselines.rating_als(known, stars, X.shape, 10, sweeps=4)(asked),
        lambda predicted: relative_error(predicted, X.data[test]),
    )


def robust(seed):
    data = datasets.make_low_rank_plus_sparse(1000, 1000, rank=25, noise=0.1, random_state=seed)
    return (
        lambda: skrank.RobustPCA().fit(data.X).low_rank_,
        lambda: baselines.robust_scaled_gd(data.X, 25, steps=5),
        lambda found: relative_error(found, data.low_rank),
    )


def image(seed):
    rng, shape = np.random.default_rng(seed), (8, 256, 256)
    truth = load_sample_image("china.jpg")[60:316, 60:316].mean(axis=2).ravel() / 255
    masks = 1j ** rng.integers(4, size=shape) * np.where(rng.random(shape) < 0.2, 3, 0.5) ** 0.5
    X = CodedDiffraction(masks)
    y = np.abs(X @ truth) ** 2
    y += rng.normal(0, 0.05 * np.sqrt(np.mean(y**2)), len(y))

    def error(signal):
        overlap = np.vdot(signal, truth)
        return relative_error(signal.ravel() * overlap / abs(overlap), truth)

    return (
        lambda: skrank.RankOnePhaseRecovery().fit(X, y).signal_,
        lambda: baselines.phase_lbfgs(masks, y),
        error,
    )


def sensing(seed):
    data = datasets.make_matrix_sensing(316, 5, outlier_fraction=0.15, noise=0.1, random_state=seed)
    return (
        lambda: skrank.HuberMatrixSensing().fit(data.X, data.y).matrix_,
        lambda: baselines.sensing_lbfgs(data.X, data.y, 5),
        lambda found: relative_error(found, data.matrix),
    )


CASES = {
    "tall": table((50_000, 50), rank=5, sweeps=1),
    "square": table((2000, 1000), rank=20, sweeps=1),
    "wide": table((100, 20_000), rank=5, sweeps=2),
    "no gap": no_gap,
    "ratings": ratings,
    "robust": robust,
    "image": image,
    "sensing": sensing,
}


def least_time(task, repeats=3):
    """The least of a few runs, which leaves compilation out, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def compare(name, seed):
    *tasks, error = CASES[name](seed)
    (ours, found), (theirs, expected) = map(least_time, tasks)
    return ours, theirs, ours / theirs, error(found) / error(expected)


def ranges(name, seeds):
    results = np.array([compare(name, seed) for seed in range(seeds)])
    ends = zip(results.min(axis=0), results.max(axis=0), (2, 2, 1, 3), strict=True)
    return name, *(f"{low:.{digits}f} to {high:.{digits}f}" for low, high, digits in ends)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    harness.print_table(
        ["Case", "skrank, s", "Baseline, s", "Ratio of times", "Ratio of errors"],
        (ranges(name, options.seeds) for name in options.cases),
    )
