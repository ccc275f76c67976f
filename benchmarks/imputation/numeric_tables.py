"""Imputation error and time on real tables, at default settings, beside scikit-learn's imputers.

python -m benchmarks imputation.numeric_tables [--quick] [--no-peer]

A fifth of the cells are hidden, at random or more often where they are large. The error is the
root mean square over hidden cells in units of each column's spread, averaged over five masks. Each
peer runs on raw and on standardised columns, and the better of the two counts. IterativeImputer
takes minutes on digits: --quick runs three small tables, and --no-peer leaves the peers out.
"""

import sys
import warnings
from functools import partial

import numpy as np
import statsmodels.datasets
from scipy.stats import rankdata
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

from benchmarks import harness
from skrank import TraceNormMatrixCompletion

SKLEARN = ["breast_cancer", "wine", "diabetes", "digits"]
STATSMODELS = ["anes96", "elnino", "fertility", "macrodata", "modechoice", "star98", "statecrime"]
MASKS = 5


def load(name):
    if name in SKLEARN:
        return getattr(datasets, f"load_{name}")().data
    frame = getattr(statsmodels.datasets, name).load_pandas().data.select_dtypes("number")
    return frame.dropna(axis=1, how="all").dropna().to_numpy(float)


def at_random(X):
    return 0.2


def when_large(X):
    """From never, for a column's least value, to 40% for its greatest."""
    return 0.4 * (rankdata(X, axis=0) - 0.5) / len(X)


def ours(holed, **parameters):
    return TraceNormMatrixCompletion(**parameters).fit_transform(holed)


def peer(imputer, standardise, holed):
    means, spreads = np.nanmean(holed, axis=0), np.nanstd(holed, axis=0)
    means, spreads = (means, np.where(spreads > 0, spreads, 1)) if standardise else (0, 1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return imputer().fit_transform((holed - means) / spreads) * spreads + means


def measure(method, X, chances):
    """The mean error and the mean time over the masks."""
    spreads, outcomes = np.where(X.std(axis=0) > 0, X.std(axis=0), 1), []
    for seed in range(MASKS):
        hidden = np.random.default_rng(seed).random(X.shape) < chances
        seconds, filled = harness.timed(partial(method, np.where(hidden, np.nan, X)))
        outcomes.append((np.sqrt(np.mean(((filled - X) / spreads)[hidden] ** 2)), seconds))
    return tuple(np.mean(outcomes, axis=0))


def compare(name, mechanism):
    X = load(name)
    run = partial(measure, X=X, chances=mechanism(X))
    (error, seconds), (convex, _) = run(ours), run(partial(ours, refit=False))
    (iterative, iterative_seconds), (knn, _) = (
        min(run(partial(peer, imputer, standardise)) for standardise in (False, True))
        if "--no-peer" not in sys.argv
        else (np.nan, np.nan)
        for imputer in (IterativeImputer, KNNImputer)
    )
    errors = error, convex, iterative, knn
    cells = [f"**{e:.3f}**" if e == min(errors) else f"{e:.3f}" for e in errors]
    return name, "{} × {}".format(*X.shape), *cells, f"{seconds:.3f}", seconds / iterative_seconds


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    ours(load("wine"))  # compiles
    header = ["table", "shape", "skrank", "without refit", "IterativeImputer", "KNNImputer"]
    header += ["skrank, s", "÷ IterativeImputer's time"]
    names = SKLEARN[:3] if quick else SKLEARN + STATSMODELS
    for mechanism in [at_random] if quick else [at_random, when_large]:
        print(f"\nHidden {mechanism.__name__.replace('_', ' ')}")
        harness.print_table(header, (compare(name, mechanism) for name in names))
