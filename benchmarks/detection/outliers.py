"""LowRankOutlierDetector on real tables, beside MinCovDet and IsolationForest.

Usage: python -m benchmarks detection.outliers [FOLDER OF ODDS TABLES]

Rows: the area under the ROC curve, and the time to fit and score. Cells: the average precision of
the size of `cell_scores`, when one cell in twenty takes a value of its column that is more than one
standard deviation away. Beside it are each column's own z-score, and a Gaussian that is told
the clean table's mean and covariance.
Clean data: the shares of new rows flagged, and of their cells beyond 3.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.stats import zscore
from sklearn.covariance import MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

from benchmarks import harness
from benchmarks.robust.tables import clean_tables, tables_with_outliers
from skrank import LowRankOutlierDetector

DETECTORS = (
    lambda X: -LowRankOutlierDetector().fit(X).score_samples(X),
    lambda X: MinCovDet(random_state=0).fit(X).mahalanobis(X),
    lambda X: -IsolationForest(random_state=0).fit(X).score_samples(X),
)


def with_mean(rows):
    rows = list(rows)
    return [*rows, ("mean", "", *np.mean([row[2:] for row in rows], axis=0).tolist())]


def outlying_rows(rng):
    for name, X, outlying in tables_with_outliers(rng):
        areas, seconds = [], []
        for detector in DETECTORS:
            start = time.process_time()
            scores = detector(X)
            seconds.append(time.process_time() - start)
            areas.append(float(roc_auc_score(outlying, scores)))
        yield name, "{} × {}".format(*X.shape), *areas, *seconds[:2]


def labelled(folder):
    """Rayana's ODDS tables, as .mat files. Both detectors have their default thresholds."""
    for path in sorted(Path(folder).glob("*.mat")):
        X, bad = loadmat(path)["X"].astype(float), loadmat(path)["y"].ravel() > 0
        found = []
        for detector in (LowRankOutlierDetector(), IsolationForest(random_state=0)):
            scores = detector.fit(X).decision_function(X)
            found += [
                roc_auc_score(bad, -scores),
                f1_score(bad, scores < 0),
                np.mean(scores[~bad] < 0),
            ]
        yield path.stem, "{} × {}".format(*X.shape), *map(float, found)


def swapped(table, rng):
    X, wrong = table.copy(), rng.random(table.shape) < 0.05
    for i, j in np.argwhere(wrong):
        far = table[np.abs(table[:, j] - table[i, j]) > table[:, j].std(), j]
        X[i, j] = rng.choice(far)
    return X, wrong


def told_gaussian(table, X):
    """Each cell's distance from what its row predicts, once the row's worst cells are set aside."""
    covariance, scores = np.corrcoef(table.T), np.zeros(X.shape)
    for row, own in zip((X - table.mean(axis=0)) / table.std(axis=0), scores, strict=True):
        kept = np.arange(len(row))
        while True:
            precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
            own[kept] = np.abs(precision @ row[kept]) / np.sqrt(precision.diagonal())
            if own[kept].max() < 3 or len(kept) == 1:
                break
            kept = np.delete(kept, own[kept].argmax())
    return scores


def swapped_cells(rng):
    for name, table in clean_tables().items():
        X, wrong = swapped(table, rng)
        each = LowRankOutlierDetector().fit(X).cell_scores(X), zscore(X), told_gaussian(table, X)
        found = (float(average_precision_score(wrong.ravel(), abs(s).ravel())) for s in each)
        yield name, "{} × {}".format(*X.shape), *found


def clean_data(rng):
    cases = {}
    for height, width in ((1000, 10), (1000, 50), (100, 500)):
        signal = rng.normal(size=(2 * height, 3)) @ rng.normal(size=(3, width))
        noise = rng.normal(size=signal.shape) * rng.uniform(0.1, 1, width)
        cases[f"Gaussian, {height:,} × {width}"] = signal + noise
    peaks = np.exp(-(((np.arange(100) - np.array([[20], [50], [75]])) / 6) ** 2))
    for level in (3, 30, 1000):
        means = level * (rng.gamma(2, 0.5, (1000, 3)) @ peaks + 0.05)
        cases[f"counts, peaks of about {level:,}"] = rng.poisson(means)
    for name, X in cases.items():
        train, new = np.split(X, 2)
        detector = LowRankOutlierDetector().fit(train)
        shares = [detector.predict(new) < 0, np.abs(detector.cell_scores(new)) > 3]
        yield name, *(f"{share.mean():.1%}" for share in shares)


def growth(rng):
    for height in (20_000, 200_000):
        X = rng.normal(size=(height, 3)) @ rng.normal(size=(3, 30)) + rng.normal(size=(height, 30))
        start = time.process_time()
        peak, _ = harness.peak_memory(lambda X=X: LowRankOutlierDetector().fit(X).cell_scores(X))
        yield f"{height:,} × 30", time.process_time() - start, peak / X.nbytes
    for levels in (8, 80):
        codes = rng.integers(levels, size=20_000)
        frame = pd.DataFrame(X[:20_000] + rng.normal(size=(levels, 30))[codes])
        frame[30], start = pd.Categorical(codes), time.process_time()
        peak, _ = harness.peak_memory(
            lambda X=frame: LowRankOutlierDetector().fit(X).cell_scores(X)
        )
        name = f"20,000 × 30, and {levels} levels"
        yield name, time.process_time() - start, peak / frame.memory_usage().sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # MinCovDet's, of singular subsets
    rng = np.random.default_rng(0)
    DETECTORS[0](rng.normal(size=(99, 1)) + rng.standard_t(2, (99, 5)))  # loads the kernels
    header = ["table", "shape", "AUC", "MinCovDet", "IsolationForest", "time (s)", "MinCovDet's"]
    harness.print_table(header, with_mean(outlying_rows(rng)))
    for folder in sys.argv[1:]:
        header = [
            "table",
            "shape",
            "AUC",
            "F1",
            "good rows flagged",
            "forest's AUC",
            "F1",
            "flagged",
        ]
        harness.print_table(header, with_mean(labelled(folder)))
    header = ["table", "shape", "average precision", "z-score", "a Gaussian told the clean table"]
    harness.print_table(header, with_mean(swapped_cells(rng)))
    header = ["clean data", "rows flagged", "cells flagged"]
    harness.print_table(header, clean_data(rng))
    harness.print_table(["shape", "fit and cell_scores (s)", "peak memory / X"], growth(rng))
