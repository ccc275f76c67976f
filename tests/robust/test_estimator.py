"""RobustPCA as a scikit-learn transformer: new rows, containers and awkward input."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse

NORMS = ["l1", "lp", "rows", "columns", "elastic_net"]
X, LOW_RANK, SPARSE = make_low_rank_plus_sparse(150, 30, rank=2, noise=0.05).values()
X.flags.writeable = False


@parametrize_with_checks(
    [RobustPCA(), RobustPCA(n_components=1, center=True, scale=True, alpha=0.5, sparse_alpha=0.5)]
)
def test_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*have no values")
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("norm", NORMS)
def test_each_row_is_transformed_alone(norm, refit):
    model = RobustPCA(sparse_norm=norm, refit=refit).fit(X[:100])
    new = X[100:110].copy()
    new[0], new[1, ::2], new[2, 3] = np.nan, np.nan, 1e6
    with pytest.warns(UserWarning, match="1 of the 10 rows have no values"):
        together = model.transform(new)
    assert model.rank_ > 0 and np.abs(together[0]).max() < np.abs(together[3:]).mean()
    alone = np.vstack([model.transform(row[None]) for row in new])
    np.testing.assert_allclose(alone, together, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(model.inverse_transform(together), model.decompose(new)[0])
    assert np.isfinite(model.score(new)) and np.isfinite(model.score_samples(new)[1:]).all()
    assert np.isnan(model.score_samples(new)[0])


@pytest.mark.parametrize("options", [{}, {"refit": False}, {"loss": "absolute"}])
def test_a_huge_cell_barely_moves_the_projection(options):
    model = RobustPCA(**options).fit(X[:100])
    new = (X - SPARSE)[100:130]
    huge = new + 1e9 * np.eye(30)
    change = model.transform(huge) - model.transform(new)
    assert np.linalg.norm(change) < 0.03 * np.linalg.norm(model.transform(new))
    np.testing.assert_allclose(model.decompose(huge)[1].diagonal(), 1e9)


@pytest.mark.parametrize("center", [False, True])
def test_new_rows_are_recovered(center):
    model = RobustPCA(center=center).fit(X[:100] + 50 * center)
    low_rank, sparse = model.decompose(X[100:] + 50 * center)
    np.testing.assert_allclose(low_rank - 50 * center, LOW_RANK[100:], atol=0.15)
    np.testing.assert_allclose(sparse, SPARSE[100:], atol=0.3)


def test_score_samples_finds_rows_off_the_subspace():
    model = RobustPCA().fit(X[:100])
    new = (X - SPARSE)[100:]
    new[:5] = np.random.default_rng(1).standard_normal((5, 30))
    assert set(model.score_samples(new).argsort()[:5]) == set(range(5))


def test_score_is_the_error_of_hidden_entries():
    train, test = np.outer(np.arange(1, 30), [1.0, 2, 3, 4, 5]), np.array([[1.0, 2, 3, 4, 15]])
    assert RobustPCA().fit(train).score(test) == pytest.approx(-10 / 5)


def test_the_score_of_many_rows_rests_on_a_sample(monkeypatch):
    rows = make_low_rank_plus_sparse(8000, 12, rank=2, noise=0.1).X
    model = RobustPCA().fit(rows[:500])
    exact = model.score(rows)
    monkeypatch.setattr("skrank._robust_pca.SCORED_ROWS", 2000)
    assert exact != model.score(rows) == pytest.approx(exact, rel=0.01)


def test_grid_search_avoids_both_extremes():
    grid = {"alpha": [0.01, 1.5, 300]}
    search = GridSearchCV(RobustPCA(sparse_alpha=0.15, tol=1e-2), grid, cv=2).fit(X[:, :15])
    assert search.best_params_ == {"alpha": 1.5}


@pytest.mark.parametrize("rows", [3, 5, 40])
def test_holes_are_not_zeros(rows):
    model = RobustPCA().fit(np.outer(np.arange(1, rows + 1), [1, 2, 3]))
    np.testing.assert_allclose(model.decompose([[2, 4, np.nan]])[0], [[2, 4, 6]], rtol=1e-6)


@pytest.mark.parametrize(
    "solver", ["auto", "fista", "alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p", "fw"]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # sublinear at rank 2
def test_closed_form_without_a_sparse_part(solver):
    options = {"trace_bound": 3, "sparse_bound": 0, "solver": solver}
    model = RobustPCA(**options).fit(np.diag([3, 2, 1]))
    assert model.objective_ - model.dual_gap_ <= 1.5 + 1e-12
    np.testing.assert_allclose(model.low_rank_, np.diag([2, 1, 0]), atol=0.02)
    model = RobustPCA(**{**options, "trace_bound": 14}).fit(np.diag([10, 8, 0.1, 0.1]))
    np.testing.assert_allclose(model.singular_values_, [8, 6], atol=0.03)
    assert ((model.low_rank_ - np.diag([8, 6, 0, 0])) ** 2).sum() / 2 <= model.dual_gap_ + 1e-12


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    "data, options",
    [(np.zeros((6, 4)), {}), (np.zeros((6, 4)), {"trace_bound": 1}), (X, {"alpha": 1e4})],
)
def test_rank_zero_at_once(data, options, norm):
    model = RobustPCA(sparse_norm=norm, **options).fit(data)
    assert (model.rank_, model.n_iter_) == (0, 1)
    assert model.transform(data).shape == (len(data), 0)
    assert not model.inverse_transform(model.transform(data)).any()
    assert model.score(data) == pytest.approx(-np.abs(data).mean())


@pytest.mark.parametrize("options", [{"sparse_norm": n} for n in NORMS] + [{"loss": "absolute"}])
@pytest.mark.parametrize(
    "data", [X[:1], X[:, :1], X[:2, :2], X[:1, :1], np.ones((7, 5)), np.eye(8), np.eye(5, 120)]
)
def test_tiny_and_degenerate_matrices(data, options):
    model = RobustPCA(**options).fit(data)
    assert model.converged_ and np.isfinite(model.score(data))
    assert np.abs(model.low_rank_ + model.sparse_ - data).max() <= np.abs(data).max()


@pytest.mark.parametrize(
    "options", [{"sparse_bound": 0}, {"sparse_bound": 50}, {"sparse_alpha": 3}]
)
def test_a_number_for_the_sparse_part_is_obeyed(options):
    model = RobustPCA(**options).fit(X)
    assert model.refit_ is None
    assert np.abs(model.sparse_).sum() == pytest.approx(model.sparse_bound_)
    remainder = np.abs(X - model.low_rank_ - model.sparse_).max()
    assert remainder == pytest.approx(options.get("sparse_alpha", model.sparse_alpha_))


@pytest.mark.parametrize("rank", [1, 2, 5, 30])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("units", [1, np.geomspace(0.01, 100, 30)], ids=["even", "mixed"])
def test_a_given_rank(rank, center, units):
    model = RobustPCA(rank=rank, center=center).fit(X * units)
    assert model.rank_ == rank and model.refit_ == "inliers"
    assert np.linalg.matrix_rank((model.low_rank_ - model.center_) / units) == rank
    if rank > 1:
        assert np.sqrt(np.mean((model.low_rank_ / units - LOW_RANK) ** 2)) < (
            0.04 if rank < 30 else 0.07
        )


@pytest.mark.parametrize("units", [1e5, np.geomspace(0.01, 100, 30)], ids=["even", "mixed"])
def test_a_ratio_is_of_the_signal_and_a_search_finds_the_best(units):
    ratios = [0.25, 0.5, 1, 1.5]
    fits = [RobustPCA(trace_ratio=ratio).fit(X * units) for ratio in ratios]
    signal = LOW_RANK * units / np.where(np.any(s := fits[0].convex_params_["scale"]), s, 1)
    for ratio, fit in zip(ratios, fits, strict=True):
        assert fit.trace_bound_ == pytest.approx(ratio * np.linalg.norm(signal, "nuc"), rel=0.02)
        assert fit.refit_ is None
    errors = [np.linalg.norm(fit.low_rank_ / units - LOW_RANK) for fit in fits]
    search = GridSearchCV(RobustPCA(), {"trace_ratio": ratios}, cv=2, refit=False).fit(X * units)
    assert errors[search.best_index_] < 1.1 * min(errors)


def test_under_a_ratio_a_named_solver_does_the_whole_solve():
    fastest, named = (RobustPCA(trace_ratio=0.5, solver=s).fit(X) for s in ("auto", "pg"))
    assert named.objective_ == pytest.approx(fastest.objective_, rel=1e-3) and named.n_iter_ > 3


@pytest.mark.parametrize("container, kind", [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
def test_decompose_follows_set_output(container, kind):
    frame = pd.DataFrame(X, index=np.arange(150) + 7).add_prefix("c")
    model = RobustPCA().fit(frame)
    arrays, parts = model.decompose(frame), model.set_output(transform=container).decompose(frame)
    for part, array in zip(parts, arrays, strict=True):
        assert isinstance(part, kind) and list(part.columns) == list(frame)
        assert np.array_equal(part, array)
    assert container == "polars" or parts[1].index.equals(frame.index)


def test_warm_start():
    model = RobustPCA(trace_bound=100, sparse_alpha=0.2, warm_start=True)
    assert model.fit(X.T).n_iter_ > 1 and model.fit(X.T).n_iter_ == 1
    cold = RobustPCA(trace_bound=50, sparse_alpha=0.2).fit(X.T)
    assert model.set_params(trace_bound=50).fit(X.T).objective_ == pytest.approx(
        cold.objective_, 1e-4
    )
    assert model.singular_values_.sum() == pytest.approx(50)


def test_max_rank_is_named_in_the_warning():
    with pytest.warns(ConvergenceWarning, match="max_rank=1") as caught:
        assert RobustPCA(alpha=2, max_rank=1).fit(X).rank_ == 1
    assert caught[0].filename == __file__
    assert RobustPCA(max_rank=1).fit(X).rank_ == 1  # an automatic penalty keeps to it


def test_containers_and_dtypes_agree():
    whole = (4 * X + 128).clip(0, 255).round()
    expected = RobustPCA().fit(whole).low_rank_
    for same in (whole.astype("uint8"), whole.astype("float32"), np.asfortranarray(whole)):
        np.testing.assert_allclose(RobustPCA().fit(same).low_rank_, expected, rtol=1e-12)
    holes = np.random.default_rng(0).random(X.shape) < 0.1
    holed = np.where(holes, np.nan, whole)
    expected = RobustPCA().fit_transform(holed)
    for same in (
        np.ma.array(np.where(holes, 1e9, whole), mask=holes),
        pd.DataFrame(holed).astype("Int64"),
        pd.DataFrame(holed).astype(object),
        pl.DataFrame(holed).fill_nan(None),
    ):
        np.testing.assert_allclose(RobustPCA().fit_transform(same), expected, rtol=1e-12)


def test_float32_rounding_is_not_structure():
    single = (LOW_RANK + SPARSE).astype("float32")
    model = RobustPCA().fit(single)
    assert model.rank_ == 2 and not model.sparse_[SPARSE == 0].any()
    np.testing.assert_allclose(model.low_rank_, LOW_RANK, atol=1e-5)


@pytest.mark.parametrize("center", [False, True])
def test_an_empty_column_is_kept_and_named(center):
    frame = pd.DataFrame(X).add_prefix("x").assign(x3=np.nan)
    with pytest.warns(UserWarning, match="'x3'"):
        model = RobustPCA(center=center).fit(frame)
    np.testing.assert_allclose(model.low_rank_[:, 3], 0, atol=1e-9)
    np.testing.assert_allclose(model.low_rank_[:, 4:], LOW_RANK[:, 4:], atol=0.2)


def test_fits_repeat_and_leave_the_global_state_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (RobustPCA(random_state=3).fit(X) for _ in range(2))
    assert np.array_equal(first.components_, second.components_)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("shape", [(50_000, 10), (10, 50_000), (100, 8000)])
def test_memory_stays_within_four_times_the_input(shape):
    data = make_low_rank_plus_sparse(*shape, rank=2, noise=0.1).X
    RobustPCA().fit(data[:300, :300])  # compilation allocates too
    tracemalloc.start()
    RobustPCA().fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * data.nbytes


def test_a_matrix_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="GB.*Dask"):
        RobustPCA().fit(np.broadcast_to(np.uint8(1), (2_000_000, 1_000_000)))


@pytest.mark.parametrize(
    "options, data, message",
    [
        ({"sparse_bound": 1, "sparse_alpha": 1}, X, "two forms"),
        ({"sparse_norm": "elastic_net", "sparse_bound": 1}, X, "penalty only"),
        ({"loss": "absolute", "sparse_alpha": 1}, X, "no sparse block"),
        ({"psd": True}, X, "square"),
        ({"psd": True, "center": True}, X[:30], "symmetry"),
        ({"p": 0.5}, X, "at least 1"),
        ({"sparse_norm": "l0"}, X, "'rows'"),
        ({}, np.full((3, 3), np.nan), "no observed"),
        ({}, pd.DataFrame({"a": [1, 2], "b": [np.inf, 1]}), "'b'"),
        ({}, pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "'b'"),
        ({}, scipy.sparse.eye(4), "toarray"),
        ({}, 1e200 * X, "Rescale"),
        ({}, 1e-200 * X, "Rescale"),
        *(
            ({"sparse_norm": norm}, np.where(X.max() == X, 1e200, X), "1e.200, too large")
            for norm in ("rows", "columns", "lp", "elastic_net")
        ),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustPCA(**options).fit(data)
