"""The default imputer on kinds of table that a plain low-rank model gets wrong.

python -m benchmarks imputation.kinds [--seeds N]

Each kind draws its size and its settings at random, and has a simple peer that is told what the
table is. The figure is our error on the holes over the peer's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks import harness
from skrank import TraceNormMatrixCompletion


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def gaussian_rows(rng, height, width):
    """Correlated rows, a mask of holes, and what the true covariance would fill them with."""
    root = np.hstack([rng.normal(size=(width, 2)), 0.6 * np.eye(width)])
    table, covariance = rng.normal(size=(height, width + 2)) @ root.T, root @ root.T
    hidden, best = rng.random(table.shape) < 0.2, table.copy()
    for row, out in zip(best, hidden, strict=True):
        row[out] = covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], row[~out])
    return table, hidden, best


def intensities(rng):
    """Log-normal columns, tall or wide, judged on their logarithms. The peer knows the law."""
    logs, hidden, best = gaussian_rows(rng, *[(400, 8), (800, 20), (150, 12)][rng.integers(3)])
    filled = TraceNormMatrixCompletion().fit_transform(np.where(hidden, np.nan, np.exp(logs / 2)))
    return rms((2 * np.log(filled) - logs)[hidden]) / rms((best - logs)[hidden])


def slipped_decimals(rng):
    """Some cells, old and new, are 100 times too large. The peer is the fit to clean data."""
    table, hidden, _ = gaussian_rows(rng, 600, rng.integers(6, 16))
    clean = np.where(hidden, np.nan, table + 20)
    spoilt = clean * np.where(rng.random(table.shape) < 0.004, 100, 1)
    fills = (TraceNormMatrixCompletion().fit(X[:400]).transform(X) - 20 for X in (spoilt, clean))
    return np.divide(*(rms((each - table)[hidden]) for each in fills))


def subjects(rng):
    """Two related outcomes of patients over visits. The peer is the trend plus their own mean."""
    count, visits = rng.integers(20, 300), rng.integers(4, 9)
    patient, visit = np.divmod(np.arange(count * visits), visits)
    own = 3 * rng.normal(size=(count, 1)) + rng.normal(size=(count, 2))
    truth = own[patient] + visit[:, None] + rng.normal(size=(len(visit), 2))
    hidden = (rng.random(truth.shape) < 0.2) & (visit > 0)[:, None]
    frame = pd.DataFrame(np.where(hidden, np.nan, truth), columns=["u", "v"])
    peer = frame.sub(visit, axis=0).groupby(patient).transform("mean").to_numpy() + visit[:, None]
    frame = frame.assign(visit=visit, patient=[f"no. {k}" for k in patient])
    filled = TraceNormMatrixCompletion().fit_transform(frame)[:, :2].astype(float)
    return rms((filled - truth)[hidden]) / rms((peer - truth)[hidden])


def blackouts(rng):
    """Random walks that all stop for three steps, with lags=3. Interpolation is the best fill."""
    walks = np.cumsum(rng.normal(size=(1200, 3)) @ rng.normal(size=(3, 3)), axis=0)
    dark = np.convolve(rng.random(1200) < 0.03, np.ones(3), "same") == 1
    dark &= np.convolve(dark, np.ones(7), "same") <= 3
    frame = pd.DataFrame(walks).mask(np.outer(dark, [True] * 3))
    filled = TraceNormMatrixCompletion(lags=3).fit_transform(frame)
    line = frame.interpolate(limit_direction="both").to_numpy()
    return rms((filled - walks)[dark]) / rms((line - walks)[dark])


def regions(rng):
    """A category of many levels, judged by its wrong fills. The peer knows the levels' means."""
    means = 1.5 * rng.normal(size=(rng.integers(17, 40), 5))
    levels = rng.integers(len(means), size=1200)
    numbers, hidden = means[levels] + rng.normal(size=(1200, 5)), rng.random(1200) < 0.25
    X = np.column_stack([np.where(hidden, np.nan, levels), numbers])
    filled = TraceNormMatrixCompletion(categorical_features=[0]).fit_transform(X)[:, 0]
    nearest = np.square(numbers[:, None] - means).sum(axis=2).argmin(axis=1)
    return np.mean((filled != levels)[hidden]) / np.mean((nearest != levels)[hidden])


KINDS = [intensities, slipped_decimals, subjects, blackouts, regions]


def summary(kind, seeds):
    ratios = [kind(np.random.default_rng(seed)) for seed in range(seeds)]
    return kind.__name__.replace("_", " "), float(np.median(ratios)), float(max(ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    warnings.filterwarnings("ignore", "No values in")
    harness.print_table(["kind", "median", "worst"], (summary(kind, seeds) for kind in KINDS))
