"""What the driver gives every estimator with a bound: ratios, ranks, β, timing and a budget."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skrank
from skrank._fitting import run
from skrank.metrics import neg_solve_time
from tests.fitted import problems

NAMES = ["imputer", "recommender", "ranker", "robust pca", "phase", "sensing"]


@pytest.mark.parametrize("name", NAMES)
def test_a_ratio_is_a_numeric_bound(name):
    model, data = problems()[name]
    half, whole = (clone(model).set_params(trace_ratio=r).fit(*data) for r in (0.5, 1))
    assert half.trace_bound_ == pytest.approx(whole.trace_bound_ / 2)
    assert half.refit_ is None and half.rank_ == half.convex_rank_
    stated = clone(model).set_params(**half.convex_params_).fit(*data)
    assert abs(stated.objective_ - half.objective_) <= stated.dual_gap_ + half.dual_gap_ + 1e-9
    with pytest.raises(ValueError, match="Both alpha=1 and trace_ratio=1"):
        model.set_params(alpha=1, trace_ratio=1).fit(*data)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "ranker"])
def test_a_named_solver_does_the_whole_solve(name):
    model, data = problems()[name]
    model.set_params(trace_ratio=0.5, solver="fista").fit(*data)
    cold = clone(model).set_params(**model.convex_params_).fit(*data)
    assert model.history_["objective"][0] == pytest.approx(cold.history_["objective"][0], rel=0.05)
    assert model.beta_ > 0


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_beta_is_in_the_units_of_the_parameter(unit):
    X, y = problems()["sensing"][1]
    model = skrank.HuberMatrixSensing(trace_bound=1.0, loss="squared", solver="pg")
    plain = clone(model).fit(X, y).beta_
    model.set_params(trace_bound=unit**-2)
    assert model.fit(unit * X, y).beta_ == pytest.approx(unit**4 * plain, rel=0.5)
    large = 5 * model.beta_
    assert model.set_params(beta=large).fit(unit * X, y).beta_ == pytest.approx(large)
    for solver in ("auto", "fw", "away_fw"):
        assert np.isnan(model.set_params(solver=solver, tol=0.1).fit(unit * X, y).beta_)
    assert model.set_params(solver="fw", step="quadratic_bound").fit(unit * X, y).beta_ > 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_scorer_of_time_ranks_a_stalled_solve_last():
    model, (X,) = problems()["imputer"]
    pipeline = make_pipeline(model.set_params(trace_ratio=0.5, solver="pg", max_iter=40), Ridge())
    y, grid = np.arange(len(X)), {"tracenormmatrixcompletion__beta": [1e6, 1.0, 1e3]}
    search = GridSearchCV(pipeline, grid, scoring=neg_solve_time, cv=2).fit(X, y)
    assert search.cv_results_["rank_test_score"][1] == 1
    assert neg_solve_time(search) == -search.best_estimator_[0].history_["time"][-1]
    with pytest.raises(ValueError, match="no fitted estimator of skrank"):
        neg_solve_time(pipeline, X, y)


def test_a_proof_past_its_budget_returns_the_model_and_a_true_gap(monkeypatch):
    model, data = problems()["sensing"]
    proved = clone(model).fit(*data)
    monkeypatch.setattr(run, "PROOF_PASSES", 0.1)
    with pytest.warns(ConvergenceWarning, match="ran out of the work"):
        model.set_params(tol=0, max_iter=4).fit(*data)
    assert model.n_iter_ < 4 and not model.converged_
    np.testing.assert_allclose(model.matrix_, proved.matrix_, atol=1e-3)
    exact = clone(proved).set_params(**model.convex_params_, tol=1e-9).fit(*data)
    assert model.objective_ - model.dual_gap_ <= exact.objective_ * (1 + 1e-12)


@pytest.mark.parametrize("name", ["imputer", "robust pca", "sensing"])
@pytest.mark.parametrize("given", [{"trace_ratio": 0.5}, {"rank": 1}])
def test_convex_params_repeat_a_fit_of_a_given_ratio_or_rank(name, given):
    model, data = problems()[name]
    model.set_params(**given).fit(*data)
    again = clone(model).set_params(**model.convex_params_).fit(*data)
    assert again.objective_ == pytest.approx(model.objective_, rel=1e-3)
