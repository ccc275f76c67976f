"""The imputer on data as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skrank import TraceNormMatrixCompletion

CENTERS = ["columns", "both", "global", None]


def holed_counts():
    """Small whole numbers, zeros among them, that every dtype holds exactly."""
    rng = np.random.default_rng(0)
    X = rng.integers(4, size=(40, 2)) @ rng.integers(1, 4, size=(2, 6)) + rng.integers(
        2, size=(40, 6)
    )
    return np.where(rng.random(X.shape) < 0.2, np.nan, X)


def stored(X):
    rows, columns = np.nonzero(~np.isnan(X))
    return scipy.sparse.coo_array((X[rows, columns], (rows, columns)), X.shape)


def stored_with_holes(X):
    return scipy.sparse.coo_array((X.ravel(), tuple(np.indices(X.shape).reshape(2, -1))))


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "read-only": read_only,
    "masked": lambda X: np.ma.array(np.nan_to_num(X, nan=1e9), mask=np.isnan(X)),
    "list of masked rows": lambda X: list(CONTAINERS["masked"](X)),
    "NaT among objects": lambda X: np.where(np.isnan(X), np.array(pd.NaT), X),
    "masked uint8": lambda X: np.ma.array(np.nan_to_num(X).astype(np.uint8), mask=np.isnan(X)),
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("UInt8"),
    "object": lambda X: pd.DataFrame(X).astype("Float64").astype(object),
    "polars": lambda X: pl.DataFrame(X, nan_to_null=True).fill_nan(None).cast(pl.Int64),
    "coo": stored,
    "csr": lambda X: stored(X).tocsr(),
    "csr with NaN": lambda X: scipy.sparse.csr_array(stored_with_holes(X)),
    "coo with NaN": stored_with_holes,
    "csc uint8": lambda X: stored(X).tocsc().astype(np.uint8),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_container_does_not_change_the_result(container):
    X = holed_counts()
    assert (X == 0).any()
    expected, data = TraceNormMatrixCompletion().fit(X), CONTAINERS[container](X)
    imputer = TraceNormMatrixCompletion()
    assert_allclose(imputer.fit_transform(data), expected.transform(X), rtol=1e-9)
    assert imputer.score(data) == pytest.approx(expected.score(X))


@pytest.mark.parametrize("center", CENTERS)
def test_sparse_input_is_left_untouched(center):
    X = stored(holed_counts()).tocsr()
    before = X.copy()
    TraceNormMatrixCompletion(center=center, scale=False).fit_transform(X)
    assert_array_equal(X.data, before.data)
    assert_array_equal(X.indices, before.indices)


def test_repeats_are_repeated_measurements():
    X = scipy.sparse.coo_array(([3.0, 5.0, 2.0], ([0, 0, 1], [0, 0, 1])))
    imputer = TraceNormMatrixCompletion(alpha=1.0, center=None, scale=False, tol=1e-9).fit(X)
    # Each cell is its mean minus alpha over its count: 3.5 and 1.
    assert_allclose(imputer.predict_entries([0, 1], [0, 1]), [3.5, 1], atol=1e-4)
    assert imputer.objective_ == pytest.approx((0.5**2 + 1.5**2 + 1) / 2 + 4.5)
    assert imputer.transform(X)[0, 0] == 4


def test_complete_matrix_comes_back_as_a_copy():
    X = np.nan_to_num(holed_counts())
    filled = TraceNormMatrixCompletion().fit_transform(X)
    assert_array_equal(filled, X)
    assert not np.shares_memory(filled, X)


def test_empty_column_is_kept_and_named():
    X = pd.DataFrame(holed_counts(), columns=list("abcdef")).assign(c=np.nan)
    with pytest.warns(UserWarning, match="column 'c'"):
        filled = TraceNormMatrixCompletion().fit_transform(X)
    assert_allclose(filled[:, 2], np.nanmean(X))


@pytest.mark.parametrize("center", ["columns", "both"])
def test_constant_column_stays_near_its_value(center):
    X = holed_counts()
    X[:, 0] = np.where(np.isnan(X[:, 0]), np.nan, 2020.1)
    filled = TraceNormMatrixCompletion(center=center).fit_transform(X)
    assert_allclose(filled[:, 0], 2020.1, atol=0 if center == "columns" else 5, rtol=0)


@pytest.mark.parametrize("factor", [2.0**-450, 2.0**450])
@pytest.mark.parametrize("scale", [True, False])
def test_odd_scales(factor, scale):
    X = holed_counts()
    plain, odd = (TraceNormMatrixCompletion(scale=scale).fit(X * f) for f in (1, factor))
    assert_allclose(odd.transform(X * factor) / factor, plain.transform(X), atol=0.02)
    assert odd.score(X * factor) == pytest.approx(plain.score(X), abs=1e-3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.sampled_from([1, 2, 5, 30]), st.sampled_from([1, 2, 3, 12])),
    hidden=st.sampled_from([0, 0.3, 0.9]),
    center=st.sampled_from(CENTERS),
    seed=st.integers(0, 1000),
)
@pytest.mark.filterwarnings("ignore:No values in")
def test_tiny_and_very_sparse_input_gets_a_sensible_fit(shape, hidden, center, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(1, 6, shape).astype(float)
    holes = rng.random(shape) < hidden
    holes[0, 0] = False
    holed = np.where(holes, np.nan, X)
    imputer = TraceNormMatrixCompletion(center=center, scale=False).fit(holed)
    filled = imputer.transform(holed)
    assert imputer.converged_ and np.isfinite(imputer.score(holed))
    assert_array_equal(filled[~holes], X[~holes])
    assert (np.abs(filled - 3) < 6).all()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output_keeps_the_names(library):
    X = pd.DataFrame(holed_counts(), columns=list("abcdef"), index=range(100, 140))
    filled = TraceNormMatrixCompletion().set_output(transform=library).fit_transform(X)
    assert list(filled.columns) == list("abcdef")
    assert library == "polars" or filled.index.equals(X.index)


@pytest.mark.parametrize(
    ("cell", "message"), [("tall", "'b' holds text"), (np.inf, "'b' contains inf")]
)
def test_bad_cell_names_its_column(cell, message):
    with pytest.raises(ValueError, match=message):
        TraceNormMatrixCompletion().fit(pd.DataFrame({"a": [1.0, 2.0], "b": [1.0, cell]}))


def test_lazy_frame_is_told_to_collect():
    with pytest.raises(TypeError, match="collect"):
        TraceNormMatrixCompletion().fit(pl.LazyFrame({"a": [1.0, 2.0]}))


@pytest.mark.filterwarnings("ignore:No values in")
def test_dense_result_that_cannot_fit_is_refused():
    imputer = TraceNormMatrixCompletion().fit(np.ones((2, 200_000)))
    with pytest.raises(MemoryError, match="predict_entries"):
        imputer.transform(scipy.sparse.csr_array((5_000_000, 200_000)))


def test_limits_bind_filled_values_only():
    X = holed_counts()
    holes, highest = np.isnan(X), np.arange(5, 11)
    free = TraceNormMatrixCompletion().fit_transform(X)
    imputer = TraceNormMatrixCompletion(min_value=4, max_value=highest).fit(X)
    expected = np.where(holes, np.clip(free, 4, highest), X)
    assert (expected != free).any()
    assert_allclose(imputer.transform(X), expected)
    assert_allclose(imputer.predict_entries(*np.nonzero(holes)), expected[holes])


@pytest.mark.parametrize(
    "limits", [{"min_value": [0, 1]}, {"max_value": "9"}, {"min_value": 3, "max_value": 2}]
)
def test_bad_limits(limits):
    with pytest.raises(ValueError, match="m.._value"):
        TraceNormMatrixCompletion(**limits).fit(holed_counts())


@pytest.mark.parametrize(
    ("rows", "cols", "error", "message"),
    [
        ([40], [0], IndexError, "has 40 rows"),
        ([0], [-7], IndexError, "has 6 cols"),
        ([0.5], [0], ValueError, "integer"),
        ([0, 1], [0, 1, 2], ValueError, "shape"),
    ],
)
def test_bad_positions(rows, cols, error, message):
    with pytest.raises(error, match=message):
        TraceNormMatrixCompletion(alpha=1.0).fit(holed_counts()).predict_entries(rows, cols)
