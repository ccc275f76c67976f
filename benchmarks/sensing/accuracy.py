"""Matrix sensing with default settings: n = 100, rank 3, m = 4,500, 15% of y grossly wrong.

Usage: python -m benchmarks sensing.accuracy
"""

import numpy as np
from scipy.optimize import minimize

from benchmarks import harness
from skrank import HuberMatrixSensing
from skrank.datasets import make_matrix_sensing

SIZE, RANK, SEEDS = 100, 3, range(10)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def oracle(X, y, truth):
    """Least squares at the true rank, from the true matrix."""

    def objective(flat):
        images = X @ flat.reshape(SIZE, RANK)
        residuals = (images**2).sum(axis=1) - y
        return residuals @ residuals / 2, 2 * (X.T @ (residuals[:, None] * images)).ravel()

    values, vectors = np.linalg.eigh(truth)
    start = (vectors[:, -RANK:] * np.sqrt(values[-RANK:])).ravel()
    factor = minimize(objective, start, jac=True, method="L-BFGS-B").x.reshape(SIZE, RANK)
    return factor @ factor.T


def rows():
    for noise in (0.0, 0.01, 0.1, 0.3):
        runs = []
        for seed in SEEDS:
            data = make_matrix_sensing(
                SIZE, RANK, noise=noise, outlier_fraction=0.15, random_state=seed
            )
            X, y, wrong = data.X, data.y, data.outliers
            model = HuberMatrixSensing().fit(X, y)
            paper = HuberMatrixSensing(trace_bound=0.5, huber_threshold=data.huber_threshold)
            found = error(model.matrix_, data.matrix)
            best = error(oracle(X[~wrong], y[~wrong], data.matrix), data.matrix)
            flags = 1 - model.outliers_[wrong].mean(), model.outliers_[~wrong].mean()
            shrunk = error(paper.fit(X, y).matrix_, data.matrix)
            runs.append([model.rank_ != RANK, found, found / best if noise else 0, *flags, shrunk])
        off, found, ratio, missed, false, shrunk = np.max(runs, axis=0)
        flags = f"{missed:.1%}", f"{false:.2%}"
        yield noise, "no" if off else "yes", found, ratio or "", *flags, shrunk


if __name__ == "__main__":
    header = ["noise", "exact rank", "error", "error / oracle's", "outliers missed", "false flags"]
    harness.print_table([*header, "error at τ = 0.5"], rows())
