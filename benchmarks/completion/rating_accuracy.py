"""Test error and time on MovieLens 100K, at default settings, beside Surprise and cmfrec.

python -m benchmarks completion.rating_accuracy PATH/u.data [--no-peer]

The test rows are ``default_rng(seed).permutation(100000)[:20000]``. Every method's predictions are
clipped to the range 1 to 5. cmfrec takes minutes to install, and is left out if it is absent.
"""

import sys
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks import harness
from skrank import TraceNormRecommender

SEEDS = range(5)


def ours(train, **parameters):
    model = TraceNormRecommender(**parameters)
    return partial(model.fit, train[:, :2], train[:, 2]), model.predict


def from_surprise(algorithm, train):
    import surprise

    model = getattr(surprise, algorithm)(random_state=0)
    ratings = surprise.Dataset.load_from_df(pd.DataFrame(train), surprise.Reader())
    fit = partial(model.fit, ratings.build_full_trainset())
    return fit, lambda pairs: [model.predict(*pair).est for pair in pairs.tolist()]


def from_cmfrec(train):
    import cmfrec

    model = cmfrec.CMF(verbose=False, nthreads=1)
    fit = partial(model.fit, pd.DataFrame(train, columns=["UserId", "ItemId", "Rating"]))
    return fit, lambda pairs: model.predict(*pairs.T)


def measure(method, ratings, seed):
    """The test RMSE, and the time of the fit."""
    test, train = np.split(ratings[np.random.default_rng(seed).permutation(len(ratings))], [20_000])
    fit, predict = method(train)
    seconds, _ = harness.timed(fit)
    return np.sqrt(np.mean((np.clip(predict(test[:, :2]), 1, 5) - test[:, 2]) ** 2)), seconds


if __name__ == "__main__":
    ratings = np.loadtxt(sys.argv[1], dtype=int)[:, :3]
    own = {
        "skrank": ours,
        "skrank, refit=False": partial(ours, refit=False),
        "skrank, trace_bound=0 (offsets alone)": partial(ours, trace_bound=0),
    }
    peers = {
        "Surprise SVD": partial(from_surprise, "SVD"),
        "Surprise SVD++": partial(from_surprise, "SVDpp"),
        **({"cmfrec": from_cmfrec} if find_spec("cmfrec") else {}),
    }
    peers = {} if "--no-peer" in sys.argv else peers
    measure(ours, ratings, 0)  # compiles
    errors, times = {}, {}
    for name, method in {**own, **peers}.items():
        errors[name], seconds = np.transpose([measure(method, ratings, seed) for seed in SEEDS])
        times[name] = float(np.median(seconds))
    rows = [[name, *(f"{e:.4f}" for e in errors[name]), seconds] for name, seconds in times.items()]
    harness.print_table(["method", *(f"seed {s}" for s in SEEDS), "fit, s"], rows)
