"""Mixtures and normal scores, `predict_interval` and `sample`."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import multivariate_normal, norm
from sklearn.linear_model import LinearRegression

from skrank import TraceNormMatrixCompletion
from skrank._gaussian.mixture import Gaussians, Mixture
from skrank._gaussian.normal_scores import NormalScores
from skrank._imputation.levels import corrected_probabilities
from tests.entries.forcing import only_refit

pytestmark = pytest.mark.filterwarnings("ignore:No values in")


def hide(X, share=0.2):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


def factor_table(height, width, rank=2):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(rank, width))
    return rng.normal(size=(height, rank)) @ loadings + 0.5 * rng.normal(size=(height, width))


def rmse(filled, X, holed):
    return np.sqrt(np.mean(((filled - X) / X.std(axis=0))[np.isnan(holed)] ** 2))


# The table, the parameters, and the refit that is forced.
MODELS = {
    "variational": (factor_table(600, 12), {}, "variational"),
    "wide": (factor_table(120, 150), {"center": "both"}, "variational"),
    "gaussian": (factor_table(600, 8, 6), {}, "gaussian"),
    "transposed": (factor_table(120, 80), {}, "transposed"),
    "normal scores": (np.exp(0.5 * factor_table(600, 8)), {}, "normal_scores"),
    "mixture": (np.exp(0.5 * factor_table(600, 8)), {}, "mixture"),
    "logarithms": (np.exp(0.5 * factor_table(600, 8)), {}, "logarithms"),
    "convex": (factor_table(600, 12), {"refit": False}, None),
    "penalised": (factor_table(600, 12), {"alpha": 20.0, "center": "both", "scale": False}, None),
    "interpolating": (factor_table(100, 250, 4), {"alpha": 1e-5}, None),
    "wide two-way": (factor_table(120, 250, 4), {"center": "two_way"}, None),
    "two-way": (factor_table(300, 20), {"center": "two_way"}, None),
    "offsets": (factor_table(600, 12), {"trace_bound": 0}, None),
}


@pytest.fixture(scope="module", params=MODELS)
def fitted(request):
    """An imputer fitted to half of the rows, all the rows, and those with their holes."""
    X, parameters, refit = MODELS[request.param]
    holed = hide(X := 1e4 * X)
    if "alpha" in parameters:
        parameters = {**parameters, "alpha": 1e4 * parameters["alpha"]}
    with only_refit(refit) if refit else nullcontext():
        imputer = TraceNormMatrixCompletion(**parameters).fit(holed[: len(X) // 2])
    assert imputer.refit_ == refit
    return pickle.loads(pickle.dumps(imputer)), X, holed


def test_intervals_cover_old_and_new_rows(fitted):
    imputer, X, holed = fitted
    holes, filled = np.isnan(holed), imputer.transform(holed)
    for coverage, slack in [(0.5, 0.07), (0.9, 0.05)]:
        lower, upper = imputer.predict_interval(holed, coverage)
        assert_array_equal(lower[~holes], X[~holes])
        assert_array_equal(upper[~holes], X[~holes])
        assert (lower <= filled + 1e-6).all() and (filled <= upper + 1e-6).all()
        for half in np.split(np.arange(len(X)), 2):
            inside = ((lower <= X) & (upper >= X))[half][holes[half]]
            assert inside.mean() == pytest.approx(coverage, abs=slack)
    assert_allclose(imputer.predict_interval(holed[-1:], 0.9)[1], upper[-1:], rtol=1e-6)


def test_draws_scatter_as_the_truth_does(fitted):
    imputer, X, holed = fitted
    holes, draws = np.isnan(holed), np.array(imputer.sample(holed, 9, random_state=3))
    assert (draws[:, ~holes] == X[~holes]).all()
    assert_array_equal(imputer.sample(holed, 2, random_state=3), draws[:2])
    # If the truth is one more draw, it is the least or the greatest of ten in a fifth of the holes.
    outside = (draws.min(axis=0) > X) | (draws.max(axis=0) < X)
    assert outside[holes].mean() == pytest.approx(0.2, abs=0.06)


def test_row_without_values_is_about_as_uncertain_as_its_columns(fitted):
    imputer, X, _ = fitted
    empty = np.full((30, X.shape[1]), np.nan)
    lower, upper = imputer.predict_interval(empty)
    assert 2 < np.median((upper - lower) / X.std(axis=0)) < 5
    assert 0.6 < np.median(np.vstack(imputer.sample(empty, 3)).std(axis=0) / X.std(axis=0)) < 1.5


def test_draws_vary_the_model():
    """The mean of many holes is as uncertain as that of the 50 cells which the fit saw."""
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[50:, 0] = np.nan
    draws = TraceNormMatrixCompletion().fit(X).sample(X, 60)
    assert np.std([draw[:, 0].mean() for draw in draws]) == pytest.approx(50**-0.5, rel=0.35)


def test_pooled_interval_of_a_slope_is_wider_than_one_fill_suggests():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    X = np.column_stack([x, x + rng.normal(size=400)])
    X[100:, 1] = np.nan
    slopes = [
        np.polyfit(*draw.T, 1)[0] for draw in TraceNormMatrixCompletion().fit(X).sample(X, 60)
    ]
    assert np.var(slopes) + 1 / 400 == pytest.approx(1 / 100, rel=0.4)  # Rubin's total variance


@pytest.mark.parametrize("refit", ["gaussian", "mixture"])
def test_draws_keep_the_effect_of_a_level_that_is_missing_by_the_outcome(refit):
    rng = np.random.default_rng(0)
    z = rng.normal(size=3000)
    x = 1.0 * (0.5 * z + rng.normal(size=3000) > 0.8)
    y = 2 * x + z + rng.normal(size=3000)
    X = np.column_stack([np.where(rng.random(3000) < expit(y - 1.5), np.nan, x), z, y])
    with only_refit(refit):
        draws = TraceNormMatrixCompletion(categorical_features=[0]).fit(X).sample(X, 8)
    slopes = [LinearRegression().fit(draw[:, :2], y).coef_[0] for draw in draws]
    assert np.mean(slopes) == pytest.approx(2, abs=0.15)  # three standard errors


def test_wrong_probabilities_are_corrected_to_the_true_logistic_ones():
    rng = np.random.default_rng(0)
    others = rng.normal(size=(20_000, 2))
    true, wrong = expit(others @ [2, -1] + 0.5), expit(others[:, 0] - 1)
    holes = rng.random(20_000) < expit(others[:, 0])
    levels = np.where(holes, -1, rng.random(20_000) < true)
    chances = corrected_probabilities(np.column_stack([1 - wrong, wrong]), others, levels, rng)
    assert np.abs(chances[:, 1] - true[holes]).mean() < 0.02


@pytest.mark.parametrize("parameters", [{}, {"alpha": 1.0}])
def test_draws_keep_the_shares_of_ordered_levels(parameters):
    rng, shares = np.random.default_rng(0), [0.8, 0.03, 0.02, 0.15]
    grade = pd.Categorical(rng.choice(list("abcd"), 1500, p=shares), ordered=True)
    frame = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["u", "v"]).assign(grade=grade)
    holes = rng.random(1500) < 0.4
    frame.loc[holes, "grade"] = np.nan
    drawn = np.ravel(
        [d[holes, 2] for d in TraceNormMatrixCompletion(**parameters).fit(frame).sample(frame)]
    )
    assert_allclose([np.mean(drawn == level) for level in "abcd"], shares, atol=0.04)


def test_column_with_zeros_is_never_filled_below_them():
    X = np.maximum(0.1 * np.exp(factor_table(300, 6)) - 0.07, 0)
    imputer = TraceNormMatrixCompletion().fit(holed := hide(X))
    results = imputer.transform(holed), imputer.predict_interval(holed)[0], imputer.sample(holed)
    assert [np.min(result) for result in results] == [0, 0, 0]


def test_draws_obey_levels_and_limits():
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 600, p=[0.7, 0.2, 0.1])
    frame = pd.DataFrame({"kind": np.array(list("abc"))[kind], "size": kind + rng.normal(size=600)})
    holed = frame.assign(same=2.5).mask(rng.random((600, 3)) < [0.5, 0.2, 0.2])
    imputer = TraceNormMatrixCompletion(min_value={"size": -1}).set_output(transform="pandas")
    draws = pd.concat(imputer.fit(holed).sample(holed, 10))
    shares = draws["kind"].value_counts(normalize=True)
    assert_allclose(shares[list("abc")], holed["kind"].value_counts(normalize=True), atol=0.03)
    assert draws["size"][holed["size"].isna()].min() == -1 and (draws["same"] == 2.5).all()
    lower, upper = imputer.predict_interval(holed)
    assert lower["kind"].isna().all() and lower["size"][holed["size"].isna()].min() == -1
    assert (upper["same"] == 2.5).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda m, X: m.predict_interval(X, 90),
        lambda m, X: m.sample(X, 0),
        lambda m, X: m.sample(X, 2, "a"),
    ],
)
def test_bad_arguments_are_named(call):
    X = hide(factor_table(30, 4))
    with pytest.raises(ValueError, match=r"coverage=90|n_draws=0|random_state='a'"):
        call(TraceNormMatrixCompletion(alpha=1.0).fit(X), X)


def test_mixture_agrees_with_the_textbook():
    rng = np.random.default_rng(0)
    sizes, means, roots = (
        np.array([30.0, 70.0]),
        rng.normal(size=(2, 2)),
        rng.normal(size=(2, 2, 4)),
    )
    covariances = roots @ roots.swapaxes(1, 2)
    identity = [np.zeros((2, 1))] * 2, np.repeat([[-np.inf], [np.inf]], 2, axis=1)
    mixture = Mixture(
        [Gaussians(sizes, means, np.linalg.inv(covariances), True)], NormalScores(*identity)
    )
    grid = np.linspace(-25, 25, 20_001)
    points = np.column_stack([grid, np.full(len(grid), 0.7)])
    laws = map(multivariate_normal, means, covariances)
    density = sizes @ [law.pdf(points) for law in laws]
    density /= density.sum()
    row, ninth = np.array([[np.nan, 0.7]]), np.interp(0.9, density.cumsum(), grid)
    assert mixture.mean(row) == pytest.approx(density @ grid)
    assert mixture.quantiles(row, np.full(2, norm.ppf(0.9))) == pytest.approx(ninth, abs=3e-3)
    assert mixture.judge(row, np.array([ninth]))[1] == pytest.approx(norm.ppf(0.9), abs=3e-3)
    assert np.mean(mixture.draw(row.repeat(20_000, axis=0), rng) < ninth) == pytest.approx(
        0.9, abs=0.01
    )


def test_skewed_columns_get_better_fills_that_stay_positive():
    X = np.exp(factor_table(500, 8) * 0.7)
    holed, imputer = hide(X), TraceNormMatrixCompletion()
    filled = imputer.fit_transform(holed)
    linear = TraceNormMatrixCompletion(alpha=10.0).fit_transform(holed)
    assert imputer.refit_ in ("mixture", "normal_scores", "logarithms")
    assert rmse(filled, X, holed) < 0.95 * rmse(linear, X, holed)
    assert linear.min() < 0 < min(filled.min(), imputer.sample(holed, 1)[0].min())


def test_clustered_rows_get_a_mixture_that_behaves_as_any_model():
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(12, 6))[rng.integers(12, size=500)] + 0.3 * rng.normal(size=(500, 6))
    holed = hide(X)
    imputer = TraceNormMatrixCompletion().fit(holed)
    filled, holes = imputer.transform(holed), np.nonzero(np.isnan(holed))
    linear = TraceNormMatrixCompletion(refit=False).fit_transform(holed)
    assert imputer.refit_ == "mixture" and rmse(filled, X, holed) < 0.7 * rmse(linear, X, holed)
    assert_allclose(imputer.predict_entries(*holes), filled[holes], atol=1e-9)
    model = imputer.offsets_ + imputer.scales_ * (imputer.embed(holed) @ imputer.components_)
    assert_allclose(model[holes], filled[holes])
    assert_allclose([imputer.transform([row])[0] for row in holed[:5]], filled[:5])

    rows, columns = np.nonzero(~np.isnan(holed[:5]))
    each, hidden = np.arange(len(rows)), holed[rows]
    hidden[each, columns] = np.nan
    spreads = np.nanstd(holed, axis=0)
    errors = (X[rows, columns] - imputer.transform(hidden)[each, columns]) / spreads[columns]
    baseline = np.nansum(((holed[:5] - np.nanmean(holed, axis=0)) / spreads) ** 2)
    assert imputer.score(holed[:5]) == pytest.approx(1 - errors @ errors / baseline)


def test_normal_tables_do_not_pay_for_a_mixture():
    assert (
        "mixture" not in TraceNormMatrixCompletion().fit(hide(factor_table(500, 8))).path_["kind"]
    )
