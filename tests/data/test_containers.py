"""Every estimator on random containers: the clean array's result, or an error that names the cause.

For a long run, with every index in the kernels checked:

    SKRANK_TRIALS=100 NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) pytest tests/data
"""

import io
import os
from functools import cache

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, is_regressor

import skrank
from tests.data.containers import IN_MEMORY, MATRICES, malformed, pick, snapshot, with_a_bad_column

TRIALS = int(os.environ.get("SKRANK_TRIALS", 1))
EXPORTED = {name: getattr(skrank, name) for name in skrank.__all__}
ESTIMATORS = [
    name
    for name, kind in EXPORTED.items()
    if isinstance(kind, type) and issubclass(kind, BaseEstimator)
]
pytestmark = pytest.mark.filterwarnings(
    "ignore:X (does not have valid|has) (feature names|no pair)"
)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def make(name):
    """Numeric bounds keep a fit on Dask short, and its answer free of ties."""
    model = EXPORTED[name]()
    settings = {"alpha": 3.0, "sparse_alpha": 1.0, "huber_threshold": 5.0, "tol": 1e-7}
    settings["categorical_features"] = None
    return model.set_params(**{k: v for k, v in settings.items() if k in model.get_params()})


@cache
def clean_data(name):
    """Small whole numbers, which every dtype holds exactly."""
    rng, model = np.random.default_rng(0), make(name)
    if hasattr(model, "recommend"):
        pairs = np.argwhere(rng.random((9, 7)) < 0.6)
        return pairs.astype(float), 1.0 + pairs.prod(axis=1) % 5
    X = rng.integers(1, 4, (30, 2)) @ rng.integers(1, 3, (2, 4)) + rng.integers(2, size=(30, 4))
    if is_regressor(model):
        X = rng.integers(4, size=X.shape)
        return X.astype(float), (X @ [1, 0, 1, 1.0]) ** 2 + rng.integers(3, size=len(X))
    return (np.where(rng.random(X.shape) < 0.1, np.nan, X),)


def results(model, X, *y):
    methods = "predict", "transform", "score_samples", "cell_scores"
    found = {name: np.asarray(getattr(model, name)(X)) for name in methods if hasattr(model, name)}
    return found | ({"score": model.score(X, *y)} if hasattr(model, "score") else {})


@cache
def clean_fit(name):
    model = make(name).fit(*clean_data(name))
    return model, results(model, *clean_data(name))


def target_beside(rng, container, y):
    if container == "dask frame":
        return dd.from_pandas(pd.Series(y), npartitions=2)
    if container == "dask array" and rng.random() < 0.5:
        return da.from_array(y, 7)
    return pick(rng, list(IN_MEMORY.values()))(rng, y)


def refuses_sparse(model):
    return not model.__sklearn_tags__().input_tags.sparse


@pytest.mark.parametrize("container", MATRICES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_container_does_not_change_the_result(name, container):
    (clean, *targets), (fitted, wanted) = clean_data(name), clean_fit(name)
    for seed in range(TRIALS * (1 if "dask" in container else 3)):
        rng = np.random.default_rng([seed, *(name + container).encode()])
        data = [
            MATRICES[container](rng, clean),
            *(target_beside(rng, container, y) for y in targets),
        ]
        before = list(map(snapshot, data))
        if container == "sparse" and refuses_sparse(fitted):
            with pytest.raises(TypeError, match="sparse"):
                make(name).fit(*data)
            continue
        for method, values in results(make(name).fit(*data), *data).items():
            size = np.nanmax(np.abs(wanted[method]))
            assert_allclose(values, wanted[method], atol=2e-3 * size, err_msg=f"{method}, {seed=}")
        assert list(map(snapshot, data)) == before


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_row_gets_the_same_result_from_a_file_whole_or_in_batches(name, read):
    """Each batch gets its own dtypes: integers without holes, and perhaps text if it is empty."""
    (clean, *targets), (_, wanted) = clean_data(name), clean_fit(name)
    frame, rng = pd.DataFrame(clean).add_prefix("c").astype("Int64"), np.random.default_rng(0)

    def from_file(rows):
        return read(io.StringIO(frame.iloc[rows].to_csv(index=False)))

    model, every = make(name).fit(from_file(slice(None)), *targets), np.arange(len(frame))
    holed = np.flatnonzero(frame.isna().any(axis=1))[:2, None]
    for rows in [every, *holed, *(rng.choice(every, size) for size in [1, 2, 3] * TRIALS)]:
        for method in wanted.keys() - {"score"}:
            size = np.nanmax(np.abs(wanted[method]))
            found = getattr(model, method)(from_file(rows))
            assert_allclose(found, wanted[method][rows], atol=2e-3 * size, err_msg=method)


@pytest.mark.parametrize("fault", [malformed, with_a_bad_column])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fault_is_named_by_every_method(name, fault):
    (clean, *targets), (fitted, wanted) = clean_data(name), clean_fit(name)
    if fault is with_a_bad_column and hasattr(fitted, "recommend"):
        pytest.skip("Text and times are ids.")
    for seed in range(10 * TRIALS):
        X, cause = fault(np.random.default_rng([seed, *name.encode()]), clean)
        before = snapshot(X)
        for method in ("fit", *wanted):
            model = make(name) if method == "fit" else fitted
            with pytest.raises((ValueError, TypeError), match=cause):
                getattr(model, method)(X, *(targets if method in ("fit", "score") else ()))
        assert snapshot(X) == before
