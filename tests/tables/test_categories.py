"""Tables with text, ordered and coded columns; limits; indicators."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from skrank import TraceNormMatrixCompletion as Imputer

GRADES = ["low", "middle", "high", "top"]


def mixed(rows=300, seed=0):
    """A frame whose categories follow its numbers, and a copy with holes."""
    rng = np.random.default_rng(seed)
    group, height = rng.integers(3, size=rows), rng.normal(size=rows)
    full = pd.DataFrame(
        {
            "x": np.array([0, 4, 0])[group] + 0.4 * rng.normal(size=rows),
            "colour": np.array(["red", "green", "blue"], object)[group],
            "y": np.array([0, 0, 4])[group] + 0.4 * rng.normal(size=rows),
            "grade": pd.Categorical.from_codes(np.digitize(height, [-0.8, 0, 0.8]), GRADES, True),
            "height": height + 0.1 * rng.normal(size=rows),
            "tall": pd.array(height > 0, "boolean"),
            "code": pd.array(10 * group + 10, "Int64"),
        },
        index=np.arange(rows) * 2,
    )
    return full, full.mask(rng.random(full.shape) < 0.12)


FULL, X = mixed()
HOLES = X.isna()
NAMED = ["colour", "grade", "tall", "code"]


@pytest.fixture(scope="module")
def model():
    return Imputer(categorical_features=NAMED).set_output(transform="pandas").fit(X)


def test_holes_get_the_right_levels_in_the_same_dtypes(model):
    before = X.copy()
    filled = model.transform(X)
    pd.testing.assert_frame_equal(X, before)
    pd.testing.assert_frame_equal(filled.mask(HOLES), X)
    assert not filled.isna().any(axis=None)
    for name, least in {"colour": 0.95, "code": 0.95, "tall": 0.85, "grade": 0.7}.items():
        assert (filled[name] == FULL[name])[HOLES[name]].mean() > least, name
    assert model.categories_[3].tolist() == GRADES and model.categories_[0] is None


def test_text_categories_and_booleans_are_categorical_unasked():
    for code, expected in (("Int64", 0), ("category", 1)):
        imputer = Imputer(alpha=1.0).fit(X.astype({"code": code}))
        assert [found is not None for found in imputer.categories_] == [0, 1, 0, 1, 0, 1, expected]
    assert imputer.transform(X).dtype == object
    with pytest.raises(ValueError, match="'colour' holds text"):
        Imputer(categorical_features=None).fit(X)


@pytest.mark.parametrize("wanted", [[1, 3, -2, 6], np.isin(X.columns, NAMED), pd.Index(NAMED)])
def test_positions_masks_and_names_agree(model, wanted):
    found = Imputer(categorical_features=wanted).fit_transform(X)
    assert_array_equal(found, model.transform(X).to_numpy(object))


@pytest.mark.filterwarnings("ignore:No values in")
def test_coded_columns_of_an_array_stay_floats():
    table = X[["x", "y", "code"]].to_numpy(float, na_value=np.nan)
    filled = Imputer(categorical_features=[2]).fit_transform(table)
    assert filled.dtype == float and set(filled[:, 2]) == {10, 20, 30}


def test_polars_agrees_with_pandas(model):
    frame = pl.from_pandas(X.astype({"grade": object})).cast({"grade": pl.Enum(GRADES)})
    filled = clone(model).set_output(transform="polars").fit_transform(frame)
    assert filled.schema == frame.schema
    expected = model.transform(X)
    assert filled.select(NAMED).rows() == list(expected[NAMED].itertuples(index=False, name=None))
    assert_allclose(filled["x"], expected["x"])


def test_the_container_survives_clone_pickle_and_pipelines(model):
    expected = model.transform(X)
    plain = Imputer(categorical_features=NAMED)
    with config_context(transform_output="pandas"):
        by_config = plain.fit_transform(X)
    piped = clone(make_pipeline(plain).set_output(transform="pandas")).fit_transform(X)
    for found in (by_config, piped, pickle.loads(pickle.dumps(model)).transform(X)):
        pd.testing.assert_frame_equal(found, expected)


def test_an_unknown_level_is_kept_and_informs_nothing(model):
    rows = X[HOLES["x"]].head(4)
    unknown, absent = (model.transform(rows.assign(colour=c)) for c in ("mauve", np.nan))
    assert (unknown["colour"] == "mauve").all()
    assert absent["colour"].isin(["red", "green", "blue"]).all()
    assert_allclose(unknown["x"], absent["x"])


def test_a_new_frame_may_lack_the_level_that_fills_it(model):
    rows = FULL[FULL["colour"] == "blue"].head(2).assign(colour=pd.Categorical(["red", None]))
    filled = model.transform(rows)["colour"]
    assert filled.tolist() == ["red", "blue"] and filled.dtype == "category"


def test_a_single_row_keeps_the_dtype_of_its_hole(model):
    for name in NAMED:
        row = X[HOLES[name]].head(1)
        assert model.transform(row).dtypes.equals(X.dtypes)
    frame = pl.from_pandas(X.astype({"grade": object})).cast({"grade": pl.Enum(GRADES)})
    polars = clone(model).set_output(transform="polars").fit(frame)
    row = frame.filter(pl.col("grade").is_null()).head(1)
    assert polars.transform(row).schema == frame.schema
    assert polars.transform(row.with_columns(grade=None))["grade"][0] in GRADES


@pytest.mark.parametrize("table", [X.to_numpy(), [[1, "x"], [2, "y"]]])
def test_levels_that_are_not_taken_unasked_name_the_remedy(table):
    with pytest.raises(ValueError, match="Column 1 holds text.*categorical_features"):
        Imputer().fit(table)


def test_codes_that_floats_would_merge_are_refused():
    frame = pd.DataFrame({"a": np.arange(9), "b": pd.array([2**60, 2**60 + 1, None] * 3, "Int64")})
    with pytest.raises(ValueError, match="'b' holds float64 ids"):
        Imputer(categorical_features=["b"]).fit(frame)


def test_score_does_not_let_one_hot_columns_reveal_each_other(model):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame({name: rng.choice(list("abc"), 400) for name in "pqr"})
    assert Imputer(alpha=1.0).fit(noise[:200]).score(noise[200:]) < 0.02
    assert model.score(mixed(seed=1)[1]) > 0.75


@pytest.mark.parametrize(
    ("wanted", "table", "message"),
    [
        (["size"], X, "'size', which is not a column"),
        ([7], X, "7, which is not a column"),
        ([True, False], X, "mask of 2"),
        ("colour", X, "not valid"),
        ([0], scipy.sparse.eye_array(3), "sparse"),
        (["x"], X[["x", "y"]].assign(x=np.nan), "'x' is categorical and empty"),
    ],
)
def test_bad_categorical_features(wanted, table, message):
    with pytest.raises(ValueError, match=message):
        Imputer(categorical_features=wanted).fit(table)


def test_predict_entries_counts_the_source_columns(model):
    rows = np.flatnonzero(HOLES["height"])
    assert_allclose(model.predict_entries(rows, 4), model.transform(X)["height"].iloc[rows])
    with pytest.raises(ValueError, match="categorical"):
        model.predict_entries(0, 1)


NUMBERS = X[["x", "y", "height"]]


@pytest.mark.parametrize("table", [NUMBERS, X[["x", "colour", "y"]]])
def test_indicators_match_simple_imputer(table):
    train = table.assign(y=FULL["y"])
    ours = Imputer(add_indicator=True).fit(train)
    theirs = SimpleImputer(strategy="most_frequent", add_indicator=True).fit(train)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())
    assert_array_equal(ours.transform(table)[:, 3:], theirs.transform(table)[:, 3:])


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_limits_go_by_name(container):
    limits = {
        "min_value": container({"height": 0.5}),
        "max_value": container({"height": 0.5, "x": 1}),
    }
    free, limited = Imputer().fit_transform(NUMBERS), Imputer(**limits).fit_transform(NUMBERS)
    expected = np.clip(free, [-np.inf, -np.inf, 0.5], [1, np.inf, 0.5])
    assert_allclose(limited, np.where(NUMBERS.isna(), expected, NUMBERS))
    with pytest.raises(ValueError, match="'z', which is not a column"):
        Imputer(min_value=container({"z": 0})).fit(NUMBERS)


def test_a_series_without_labels_goes_by_position():
    found = Imputer(max_value=pd.Series([1, 2, 0])).fit_transform(NUMBERS)
    assert_allclose(found, Imputer(max_value=[1, 2, 0]).fit_transform(NUMBERS))


def test_observed_limits_are_the_training_range():
    line = np.outer(np.arange(1.0, 31), [1, 2, 3])
    imputer = Imputer(min_value="observed", max_value={2: "observed"}).fit(line)
    filled = imputer.transform([[-9, -18, np.nan], [50, np.nan, np.nan]])
    assert_allclose(filled, [[-9, -18, 3], [50, 100, 90]], rtol=0.01)


@pytest.mark.parametrize("method", ["transform", "predict_interval", "sample"])
def test_empty_rows_are_counted_in_a_warning(method):
    with pytest.warns(UserWarning, match="No values in 2 of the 3 rows"):
        getattr(Imputer().fit(np.eye(2)), method)([[np.nan] * 2, [1, np.nan], [np.nan] * 2])
