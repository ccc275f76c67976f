"""The time of a path on MovieLens 100K, over that of one cold fit at its least regularised end.

python -m benchmarks completion.path_cost PATH/u.data
"""

import sys
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.base import clone

from benchmarks import harness
from skrank import TraceNormMatrixCompletion, trace_norm_path


def compare(name, walk, estimator, X):
    """``walk()`` returns the number of points and the parameters at its end."""
    seconds, (points, end) = harness.timed(walk, repeats=3)
    cold_seconds, cold = harness.timed(
        partial(clone(estimator).set_params(**end).fit, X), repeats=3
    )
    return name, points, cold.rank_, seconds, cold_seconds, seconds / cold_seconds


def given(estimator, X, **values):
    fits = trace_norm_path(estimator, X, **values)
    return len(fits), fits[-1].get_params()


def automatic(estimator, X):
    alphas = clone(estimator).fit(X).path_["alpha"]
    return len(alphas), {"alpha": alphas[-1]}


if __name__ == "__main__":
    users, items, ratings = np.loadtxt(sys.argv[1], dtype=int)[:, :3].T
    X = scipy.sparse.coo_array((ratings.astype(float), (users - 1, items - 1))).tocsr()
    plain = TraceNormMatrixCompletion(center=None, scale=False, refit=False)
    centred = clone(plain).set_params(center="both")
    clone(centred).set_params(alpha=30).fit(X)  # compiles
    cases = [
        ("α from 300 to 20", given, plain, {"alphas": np.geomspace(300, 20, 10)}),
        ("α from 300 to 10", given, plain, {"alphas": np.geomspace(300, 10, 10)}),
        ("τ from 2500 to 5000", given, plain, {"trace_bounds": [2500, 3000, 3500, 4000, 5000]}),
        ("τ from 500 to 5000", given, plain, {"trace_bounds": np.linspace(500, 5000, 10)}),
        ("`auto` and its final fit", automatic, plain, {}),
        ('`auto` and its final fit, `center="both"`', automatic, centred, {}),
    ]
    harness.print_table(
        ["path", "points", "last rank", "path, s", "cold fit, s", "ratio"],
        (compare(name, partial(walk, e, X, **values), e, X) for name, walk, e, values in cases),
    )
