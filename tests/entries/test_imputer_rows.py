"""Placing rows in a fitted imputer: `transform`, `embed` and `score`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrank import TraceNormMatrixCompletion
from skrank.datasets import make_low_rank_completion

from .forcing import only_refit

# The shape of the data, the parameters, and the refit that they lead to.
MODELS = {
    "penalised": ((60, 12), {"alpha": 1.0}, None),
    "row offsets": ((60, 12), {"alpha": 3.0, "center": "both", "scale": False}, None),
    "gaussian": ((120, 12), {}, "gaussian"),
    "transposed": ((25, 60), {}, "transposed"),
    "variational": ((25, 60), {"center": "both"}, "variational"),
}


def holed(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) + 0.2 * rng.normal(
        size=shape
    )
    X += rng.normal(size=(shape[0], 1)) + 3 * rng.normal(size=shape[1])
    return np.where(rng.random(shape) < 0.3, np.nan, X)


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    """An imputer, its training rows, and new rows with many, one and no entries."""
    (height, width), parameters, refit = MODELS[request.param]
    new, train = np.split(holed((height + 6, width)), [6])
    new[0], new[1, 1:], new[1, 0], new[2, 4:] = np.nan, np.nan, 1.0, np.nan
    with only_refit(refit):
        imputer = TraceNormMatrixCompletion(tol=1e-10, **parameters).fit(train)
    assert imputer.refit_ == refit and imputer.rank_ > 1
    return imputer, train, new


@pytest.mark.filterwarnings("ignore:No values in")
def test_each_row_is_filled_alone(fitted):
    imputer, _, new = fitted
    assert_allclose(imputer.transform(new), [imputer.transform([row])[0] for row in new], atol=1e-9)


def test_training_rows_are_reproduced(fitted):
    imputer, train, _ = fitted
    holes = np.nonzero(np.isnan(train))
    assert_allclose(imputer.transform(train)[holes], imputer.predict_entries(*holes), atol=1e-4)


@pytest.mark.filterwarnings("ignore:No values in")
def test_score_is_that_of_hiding_each_entry_in_turn(fitted):
    imputer, train, new = fitted
    rows, columns = np.nonzero(~np.isnan(new))
    each, hidden = np.arange(len(rows)), new[rows]
    hidden[each, columns] = np.nan
    spreads = np.nanstd(train, axis=0)
    errors = (new[rows, columns] - imputer.transform(hidden)[each, columns]) / spreads[columns]
    baseline = np.nansum(((new - np.nanmean(train, axis=0)) / spreads) ** 2)
    assert imputer.score(new) == pytest.approx(1 - errors @ errors / baseline, abs=1e-9)
    assert imputer.score(new[:1]) == 0


def test_attributes_describe_the_final_model(fitted):
    imputer, train, _ = fitted
    coordinates, components = imputer.embed(train), imputer.components_
    assert_allclose(components @ components.T, np.eye(imputer.rank_), atol=1e-10)
    assert_allclose(np.linalg.svd(coordinates)[1], imputer.singular_values_, atol=1e-4)
    model = imputer.predict_entries(*np.indices(train.shape, sparse=True))
    row_offsets = (model - imputer.offsets_) / imputer.scales_ - coordinates @ components
    assert_allclose(row_offsets, row_offsets[:, :1] * np.ones(train.shape), atol=1e-4)
    assert (np.abs(row_offsets).max() > 0.1) == (imputer.center == "both")


@pytest.mark.parametrize("height", [3, 6, 40])
@pytest.mark.parametrize("center", ["columns", None])
def test_holes_are_not_read_as_zeros(height, center):
    imputer = TraceNormMatrixCompletion(center=center).fit(
        np.outer(range(1, height + 1), [1, 2, 3])
    )
    assert imputer.transform([[2, 4, np.nan]])[0, 2] == pytest.approx(6, abs=0.02)


def test_rank_zero_predicts_the_offsets():
    X = holed((20, 5))
    imputer = TraceNormMatrixCompletion(alpha=1e6, refit=True).fit(X)
    assert imputer.embed(X).shape == (20, 0)
    assert_allclose(imputer.transform(X), np.where(np.isnan(X), np.nanmean(X, axis=0), X))
    assert imputer.score(X) == pytest.approx(0, abs=1e-12)


def test_threads_do_not_change_the_result():
    X = make_low_rank_completion(300, 300, 10, observed_fraction=0.3, noise=0.1, random_state=0).X
    one, two = (TraceNormMatrixCompletion(alpha=10.0, refit=True, n_jobs=n).fit(X) for n in (1, 2))
    assert one.refit_ == "variational"
    assert_allclose(one.transform(X), two.transform(X), atol=1e-3)
