"""LowRankOutlierDetector at its defaults, on random tables of the kinds that trouble detectors.

Usage: python -m benchmarks detection.sweep [FIRST SEED] [SEEDS]

For each kind: the area under the ROC curve, the shares of good and of bad rows that are flagged,
and the area of IsolationForest, which gets the categories one-hot. Each is the mean and the worst.
"""

import sys

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

from benchmarks import harness
from skrank import LowRankOutlierDetector


def rows(rng, shape, rank=3):
    """Columns of about unit spread, a tenth of whose variance is noise."""
    loadings = rng.normal(size=(rank, shape[1]))
    signal = rng.normal(size=(shape[0], rank)) @ (loadings / np.linalg.norm(loadings, axis=0))
    return signal + 0.3 * rng.normal(size=shape)


def with_faults(rng, X, size, share=0.02):
    """One cell in each of some rows moves by up to twice ``size``."""
    bad = rng.permutation(len(X)) < share * len(X)
    X[bad, rng.integers(X.shape[1], size=bad.sum())] += size * rng.uniform(1, 2, bad.sum())
    return X, bad


def weekends(rng, shape):
    """Stations keep a share of their riders that is their own, and vary in proportion."""
    closed = np.arange(shape[0])[:, None] % 7 > 4
    level = np.where(closed, np.log(rng.uniform(0.2, 0.7, shape[1])), 0)
    X, bad = with_faults(rng, level + 0.06 * rows(rng, shape), 0.3)
    return np.exp(X) * rng.uniform(500, 5000, shape[1]), bad


def idle_machine(rng, shape):
    load = rng.gamma(4, 1, (shape[0], 1)) * (rng.random((shape[0], 1)) < rng.uniform(0.2, 0.8))
    X = load * rng.uniform(1, 3, shape[1]) + (load > 0) * 0.5 * rows(rng, shape)
    return with_faults(rng, X + rng.choice([0, 0.02]) * rng.normal(size=shape), 3)


def one_busy_column(rng, shape):
    """A single count falls at weekends, beside columns that know nothing of the week."""
    X, bad = with_faults(rng, rows(rng, shape), 6)
    count = np.where(np.arange(shape[0]) % 7 > 4, 300, 1000) * rng.lognormal(0, 0.08, shape[0])
    return np.column_stack([count, X]), bad


def modes_with_holes(rng, shape):
    centres = 4 * rng.normal(size=(3, shape[1]))
    X = centres[rng.integers(3, size=shape[0])] + rows(rng, shape)
    X[rng.random(shape) < 0.1] = np.nan
    spoilt = with_faults(rng, X.copy(), 6)[0]
    return spoilt, (spoilt > X).any(axis=1)


def far_cluster(rng, shape):
    X = rows(rng, shape) + 3 * rng.normal(size=(2, shape[1]))[rng.integers(2, size=shape[0])]
    bad = rng.random(shape[0]) < 0.04
    X[bad] = 5 * rng.normal(size=shape[1]) + 0.2 * rows(rng, shape)[bad]
    return X, bad


def many_bad_rows(rng, shape):
    bad = rng.random(shape[0]) < 0.3
    junk = rng.choice([4, 100]) * rng.normal(size=shape)
    return np.where(bad[:, None], junk, rows(rng, shape)), bad


def many_bad_cells(rng, shape):
    return with_faults(rng, rows(rng, shape), 8, share=0.35)


def mostly_zeros(rng, shape):
    X, bad = with_faults(rng, rows(rng, shape), 6)
    return np.hstack([X, rng.random((shape[0], 3)) < [0.08, 0.12, 0.2]]), bad


def wrong_levels(rng, shape):
    levels = rng.choice([2, 5, 12])
    codes, bad = rng.integers(levels, size=shape[0]), rng.random(shape[0]) < 0.02
    X = pd.DataFrame(rows(rng, shape) + 2 * rng.normal(size=(levels, shape[1]))[codes])
    X[shape[1]] = pd.Categorical((codes + bad) % levels)
    return X, bad


def subjects(rng, shape):
    """A fault is small beside the differences between subjects."""
    ids = np.arange(shape[0] + 600) % 120
    own = 3 * rng.normal(size=(120, shape[1]))[ids] + rows(rng, (len(ids), shape[1]))
    X, bad = with_faults(rng, own, 5)
    return pd.DataFrame(X).join(pd.Series([f"s{i}" for i in ids], name=shape[1])), bad


KINDS = {
    make.__name__: make
    for make in (
        weekends,
        idle_machine,
        one_busy_column,
        modes_with_holes,
        far_cluster,
        many_bad_rows,
        many_bad_cells,
        mostly_zeros,
        wrong_levels,
        subjects,
    )
}


def measure(kind, seed, peer=False):
    rng = np.random.default_rng(seed)
    X, bad = KINDS[kind](rng, (rng.integers(300, 1000), rng.integers(6, 25)))
    scores = LowRankOutlierDetector().fit(X).decision_function(X)
    found = [roc_auc_score(bad, -scores), np.mean(scores[~bad] < 0), np.mean(scores[bad] < 0)]
    if peer:
        X = pd.get_dummies(pd.DataFrame(X)).astype(float)
        X = X.fillna(X.median()).to_numpy()
        found.append(roc_auc_score(bad, -IsolationForest(random_state=0).fit(X).score_samples(X)))
    return found


def summary(kind, seeds):
    found = np.array([measure(kind, seed, peer=True) for seed in seeds]).T
    worst = found[0].min(), found[1].max(), found[2].min(), found[3].min()
    return kind, *(f"{a:.3f} ({b:.3f})" for a, b in zip(found.mean(axis=1), worst, strict=True))


if __name__ == "__main__":
    first, count = (*map(int, sys.argv[1:]), *(0, 10)[len(sys.argv) - 1 :])
    header = ["kind", "AUC", "good rows flagged", "bad rows flagged", "IsolationForest's AUC"]
    harness.print_table(header, (summary(kind, range(first, first + count)) for kind in KINDS))
