"""Time and memory of default fits as a table or a set of ratings grows.

python -m benchmarks completion.growth

Tables have rank 5, noise and a fifth of their cells hidden. The time is the lesser of two runs.
"""

import time

import numpy as np

from benchmarks import harness
from skrank import TraceNormMatrixCompletion, TraceNormRecommender
from skrank.datasets import make_ratings


def table(height, width, skewed=False):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(height, 5)) @ rng.normal(size=(5, width)) / 5**0.5
    X += rng.normal(0, 0.3, X.shape)
    X[rng.random(X.shape) < 0.2] = np.nan
    X = np.exp(X / 2) if skewed else X
    return lambda: TraceNormMatrixCompletion().fit_transform(X)


def ratings(*sizes):
    X = make_ratings(*sizes, rank=10).X.tocoo()
    return lambda: TraceNormRecommender().fit(np.column_stack([X.row, X.col]), X.data)


CASES = {
    "20,000 × 30, to ten times the rows": (table, (20_000, 30), (200_000, 30)),
    "the same, skewed": (table, (20_000, 30, True), (200_000, 30, True)),
    "100 × 5,000, to ten times the columns": (table, (100, 5000), (100, 50_000)),
    "1,000 × 500, to ten times the columns": (table, (1000, 500), (1000, 5000)),
    "15,000 ratings of 5,000 × 500, to ten times each": (
        ratings,
        (5000, 500, 15_000),
        (50_000, 5000, 150_000),
    ),
}


def cost(fit):
    """Seconds, and megabytes at the peak."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        fit()
        seconds.append(time.process_time() - start)
    return min(seconds), harness.peak_memory(fit)[0] / 1e6


def row(name, make, *sizes):
    small, large = np.array([cost(make(*size)) for size in sizes])
    ratios = large / small
    return name, small[0], large[0], ratios[0], round(small[1]), round(large[1]), ratios[1]


if __name__ == "__main__":
    header = ["data", "seconds", "larger", "ratio", "MB", "larger", "ratio"]
    harness.print_table(header, (row(name, *case) for name, case in CASES.items()))
