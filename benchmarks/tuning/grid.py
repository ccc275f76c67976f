"""One grid of ``trace_ratio`` for four estimators, by the default scorer, against the true error.

Usage: python -m benchmarks tuning.grid [--seed N]
"""

import argparse

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits, load_sample_image, load_wine
from sklearn.model_selection import GridSearchCV, KFold

import skrank
from benchmarks import harness
from skrank import datasets

GRID = [0.25, 0.5, 1, 1.5, None]


def relative(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def completion(truth, noise, rng):
    holes, spread = rng.random(truth.shape) < 0.3, truth.std(axis=0)
    X = np.where(holes, np.nan, truth + noise * spread * rng.normal(size=truth.shape))

    def error(fit):
        return np.sqrt(np.mean(((fit.transform(X) - truth) / spread)[holes] ** 2))

    return skrank.TraceNormMatrixCompletion(), (X,), error


def robust(truth, noise, rng):
    errors = (rng.random(truth.shape) < 0.05) * rng.uniform(-10, 10, truth.shape)
    X = truth + truth.std() * (errors + noise * rng.normal(size=truth.shape))
    return skrank.RobustPCA(), (X,), lambda fit: relative(fit.low_rank_, truth)


def phase(signal, rng):
    X = rng.normal(size=(12 * len(signal), len(signal)))
    y = (X @ signal) ** 2
    y += 0.2 * y.std() * rng.normal(size=len(y))

    def error(fit):
        return relative(fit.predict(X), (X @ signal) ** 2)

    return skrank.RankOnePhaseRecovery(), (X, y), error


def sensing(unit, outliers, seed):
    data = datasets.make_matrix_sensing(
        20, 2, 600, noise=0.2, outlier_fraction=outliers, random_state=seed
    )
    return (
        skrank.HuberMatrixSensing(),
        (data.X, unit * data.y),
        lambda fit: relative(fit.matrix_, unit * data.matrix),
    )


def problems(seed):
    rng = np.random.default_rng(seed)
    planted = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 40))
    photograph = load_sample_image("china.jpg")[::3, ::6].mean(axis=2)
    digits = load_digits().data[:600]
    return {
        "imputer, planted, units of 1e6": completion(1e6 * planted, 0.3, rng),
        "imputer, wine": completion(load_wine().data, 0.0, rng),
        "imputer, digits": completion(digits[:, digits.std(axis=0) > 1], 0.0, rng),
        "RobustPCA, planted, units of 1e-6": robust(1e-6 * planted, 0.2, rng),
        "RobustPCA, photograph": robust(photograph, 0.05, rng),
        "phase, planted": phase(rng.normal(size=30), rng),
        "phase, a digit": phase(digits[seed], rng),
        "sensing, units of 1e6": sensing(1e6, 0.0, seed),
        "sensing, 10% gross errors": sensing(1.0, 0.1, seed),
    }


def row(name, model, data, error):
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"trace_ratio": GRID}, cv=folds, refit=False).fit(*data)
    scores = search.cv_results_["mean_test_score"]
    errors = np.array([error(clone(model).set_params(trace_ratio=r).fit(*data)) for r in GRID])
    convex, winner = scores[:-1].argmax(), scores.argmax()
    over = errors[convex] / errors[:-1].min(), errors[winner] / errors.min()
    return name, *errors, GRID[convex], over[0], GRID[winner], over[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    header = ["problem", *map(str, GRID), "winner", "over the best", "with None", "over the best"]
    cases = problems(parser.parse_args().seed)
    harness.print_table(header, (row(name, *case) for name, case in cases.items()))
