"""The default imputer's worst errors, over shapes, ranks, spectra, noise and patterns of holes.

python -m benchmarks imputation.sweep [--cases N] [--seed S] [--no-peer]

Each case draws its settings at random. The peers are alternating least squares that is told the
rank, with the best of three ridges on the hidden cells themselves, and on narrow tables
IterativeImputer. Errors are RMSE on the holes, with a floor of a thousandth of the signal.
"""

import argparse
import time
import warnings
from collections import defaultdict

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks import baselines, harness
from benchmarks.imputation.numeric_tables import SKLEARN, STATSMODELS, load
from skrank import TraceNormMatrixCompletion

SETTINGS = {
    "shape": [(60, 12), (2000, 20), (300, 200), (30, 1000), (600, 60)],
    "rank share": [0.02, 0.08, 0.2],
    "condition": [1, 10, 300],
    "noise": [0.0, 0.03, 0.3, 1.0],
    "pattern": ["scattered", "sparse", "uneven", "block", "dropout"],
}
NARROW, FLOOR = 30, 1e-3


def holes(pattern, shape, rng):
    chances, (rows, columns) = rng.random(shape), np.indices(shape, sparse=True)
    hidden = {
        "scattered": chances < 0.2,
        "sparse": chances < 0.65,
        "uneven": chances > np.outer(*(rng.uniform(0.4, 1.1, side) for side in shape)),
        "block": (rows < shape[0] // 3) & (columns < shape[1] // 3),
        "dropout": columns >= rng.integers(shape[1] // 2, shape[1] + 2, (shape[0], 1)),
    }[pattern]
    return hidden & ~hidden.all(axis=0)


def planted(case, rng):
    shape = case["shape"]
    rank = int(np.ceil(case["rank share"] * min(shape)))
    sizes = np.geomspace(1, 1 / case["condition"], rank)
    signal = (rng.normal(size=(shape[0], rank)) * sizes) @ rng.normal(size=(rank, shape[1]))
    return signal / signal.std() + case["noise"] * rng.normal(size=shape), rank


def ratios(truth, hidden, ranks, with_peer):
    """Our error over that of each peer, and our seconds."""
    X, start = np.where(hidden, np.nan, truth), time.process_time()

    def error(filled):
        return max(np.sqrt(np.mean((filled - truth)[hidden] ** 2)), FLOOR)

    ours = error(TraceNormMatrixCompletion().fit_transform(X))
    seconds, iterative = time.process_time() - start, np.nan
    ridges = 1e-3, 0.3, 5.0
    als = min(error(baselines.table_als(X, rank, 15, ridge)) for rank in ranks for ridge in ridges)
    if with_peer and X.shape[1] <= NARROW:
        iterative = error(IterativeImputer().fit_transform(X))
    return ours / als, ours / iterative, seconds


def results(count, rng, with_peer):
    """The labels of each case, and its ratios."""
    for _ in range(count):
        case = {name: options[rng.integers(len(options))] for name, options in SETTINGS.items()}
        truth, rank = planted(case, rng)
        hidden = holes(case["pattern"], truth.shape, rng)
        yield (
            [f"{name} {value}" for name, value in case.items()],
            ratios(truth, hidden, [rank], with_peer),
        )
    for name in SKLEARN + STATSMODELS:
        X = load(name)
        X = X[:, X.std(axis=0) > 0]
        hidden = holes("scattered", X.shape, rng)
        yield ["real tables", name], ratios((X - X.mean(0)) / X.std(0), hidden, [2, 5], with_peer)


def summary(label, found):
    als, iterative, seconds = np.transpose(found)
    iterative = iterative[iterative == iterative]
    peer = (np.median(iterative), iterative.max()) if len(iterative) else ("", "")
    return label, len(als), np.median(als), als.max(), *peer, seconds.max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    TraceNormMatrixCompletion().fit(load("wine"))  # compiles
    cases = list(
        results(arguments.cases, np.random.default_rng(arguments.seed), not arguments.no_peer)
    )
    groups = defaultdict(list)
    for labels, found in cases:
        groups["real tables" if labels[0] == "real tables" else labels[-1]].append(found)
    header = ["cases", "count", "÷ ALS: median", "worst", "÷ IterativeImputer: median", "worst"]
    harness.print_table(
        [*header, "most seconds"], (summary(*item) for item in sorted(groups.items()))
    )
    worst = sorted(cases, key=lambda case: -np.nanmax(case[1][:2]))[:8]
    harness.print_table(
        ["worst cases", "÷ ALS", "÷ IterativeImputer", "seconds"],
        ((", ".join(labels), *found) for labels, found in worst),
    )
