"""scikit-learn's estimator checks, on the estimators whose X is two columns of ids."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn.utils.estimator_checks import check_estimator

from skrank import TraceNormRanker, TraceNormRecommender

pytestmark = pytest.mark.filterwarnings(
    "ignore:No id in", "ignore:Skipping check", "ignore:X has no pair", "ignore:Every rating"
)

# What still fails once the data are cut to two columns, and why.
EXCEPTIONS = {
    "check_n_features_in_after_fitting": "expects n_features_in_ to be 4, and it is always 2",
    "check_complex_data": "passes one column, which is refused before its dtype is looked at",
    "check_estimators_empty_data_messages": "expects a minimum of columns, not an exact number",
}


class OnFirstTwoColumns(TraceNormRecommender):
    """Lets the checks run that build their data with more columns."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(first_two_columns(X), y, sample_weight)

    def predict(self, X):
        return super().predict(first_two_columns(X))


class RankerOnFirstTwoColumns(TraceNormRanker):
    """The checks' targets also have either sign."""

    def fit(self, X, y=None):
        return super().fit(first_two_columns(X), sizes(y))

    def predict(self, X):
        return super().predict(first_two_columns(X))

    def score(self, X, y=None):
        return super().score(first_two_columns(X), sizes(y))


def sizes(y):
    return None if y is None else np.abs(np.asarray(y)) + 1


def first_two_columns(X):
    if scipy.sparse.issparse(X) or np.asarray(X).ndim != 2:
        return X
    return X.iloc[:, :2] if hasattr(X, "iloc") else np.asarray(X)[:, :2]


def failures(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert sum(result["status"] == "passed" for result in results) > 20
    errors = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    if sklearn.__version__ == "1.6.0":  # it crashes on its own integer data, before it calls fit
        errors.pop("check_positive_only_tag_during_fit", None)
    return {name: f"{error} {error.__cause__}" for name, error in errors.items()}


@pytest.mark.parametrize("kind", [TraceNormRecommender, TraceNormRanker])
def test_checks_fail_only_for_their_number_of_columns(kind):
    failed = failures(kind())
    assert {name: why for name, why in failed.items() if "exactly 2 columns" not in why} == {}


@pytest.mark.parametrize("kind", [OnFirstTwoColumns, RankerOnFirstTwoColumns])
def test_checks_pass_on_two_columns(kind):
    failed = failures(kind())
    assert {name: why for name, why in failed.items() if name not in EXCEPTIONS} == {}
