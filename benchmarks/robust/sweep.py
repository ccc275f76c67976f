"""The default RobustPCA over random problems, beside a nonconvex method that is told the rank.

Usage: python -m benchmarks robust.sweep [COUNT] [FIRST_SEED]

Each problem draws a shape, a rank, a condition number, a noise level, a share and kind of gross
errors, and a share of holes. The baseline is scaled gradient descent on the trimmed residual, at
its best of 10, 30 and 100 steps. It takes no holes, so there it gets the true low-rank values,
which favours it; our error is multiplied by the share of cells observed, to offset that.
Errors are relative, and below 1e-4 count as 1e-4.
"""

import sys
import time
import warnings
from contextlib import suppress

import numpy as np

from benchmarks import harness
from benchmarks.baselines import robust_scaled_gd
from skrank import RobustPCA

FACTORS = {
    "shape": [(300, 300), (2000, 60), (60, 2000), (3000, 16), (120, 40)],
    "rank / shorter side": [0.02, 0.08, 0.15],
    "condition": [1, 10, 100],
    "noise": [0.0, 0.01, 0.1, 0.5],
    "gross errors": [0.0, 0.03, 0.1, 0.2],
    "kind": ["normal", "one sign", "huge", "small"],
    "holes": [0.0, 0.1, 0.3],
}
SIZES = {"normal": 10.0, "one sign": 10.0, "huge": 1e4, "small": 2.0}


def draw(seed):
    """The settings, the rank, the low-rank part (of unit variance), X, and the holes."""
    rng = np.random.default_rng(seed)
    case = {name: values[rng.integers(len(values))] for name, values in FACTORS.items()}
    shape = case["shape"]
    rank = max(round(case["rank / shorter side"] * min(shape)), 1)
    left, right = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in shape)
    truth = left * np.geomspace(1, 1 / case["condition"], rank) @ right.T
    truth /= truth.std()
    errors = SIZES[case["kind"]] * rng.standard_normal(shape)
    errors = np.abs(errors) if case["kind"] == "one sign" else errors
    X = truth + case["noise"] * rng.standard_normal(shape)
    X += errors * (rng.random(shape) < case["gross errors"])
    return case, rank, truth, X, rng.random(shape) < case["holes"]


def error(found, truth):
    return max(float(np.linalg.norm(found - truth) / np.linalg.norm(truth)), 1e-4)


def compare(seed):
    case, rank, truth, X, holes = draw(seed)
    start = time.process_time()
    model = RobustPCA().fit(np.where(holes, np.nan, X))
    seconds, filled = time.process_time() - start, np.where(holes, truth, X)
    theirs = np.inf
    for steps in (10, 30, 100):
        with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError):
            theirs = min(theirs, error(robust_scaled_gd(filled, rank, steps), truth))
    ours = error(model.low_rank_, truth)
    # Holes leave a share 1 − h of the data, and the baseline's filled ones carry no noise.
    ratio = ours / theirs * (1 - case["holes"])
    return case | {
        "seed": seed,
        "ranks": f"{model.rank_} for {rank}",
        "error": ours,
        "ratio": ratio,
        "seconds": seconds,
        "proven": model.converged_,
    }


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["150", "0"][len(sys.argv) - 1 :]])
    results = [compare(seed) for seed in range(first, first + count)]
    rows = []
    for name, values in FACTORS.items():
        for value in values:
            ratios = [result["ratio"] for result in results if result[name] == value] or [np.nan]
            rows.append((name, value, float(np.median(ratios)), float(np.max(ratios))))
    harness.print_table(["factor", "value", "median error / baseline's", "worst"], rows)
    for key in ("ratio", "seconds"):
        worst = sorted(results, key=lambda result: -result[key])[:8]
        harness.print_table(list(worst[0]), (result.values() for result in worst))
    print(f"\n{sum(result['proven'] for result in results)} of {count} fits were proven.")
