"""`trace_norm_path`, and the path behind an automatic bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge

import skrank
from skrank import TraceNormMatrixCompletion, trace_norm_path
from skrank._entries.convex_path import LOWEST

rng = np.random.default_rng(0)
TRUTH = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 20))
TABLE = TRUTH + 0.3 * rng.normal(size=TRUTH.shape)
HOLES = rng.random(TABLE.shape) < 0.3
HOLED = np.where(HOLES, np.nan, TABLE)
DESIGN = rng.normal(size=(120, 8))
INTENSITIES = (DESIGN @ rng.normal(size=8)) ** 2 + 0.3 * rng.normal(size=120)

CASES = [
    (TraceNormMatrixCompletion(), HOLED, None),
    (skrank.TraceNormRecommender(), np.argwhere(~HOLES), TABLE[~HOLES]),
    (skrank.RobustPCA(sparse_alpha=0.5), TABLE, None),
    (skrank.RankOnePhaseRecovery(), DESIGN, INTENSITIES),
    (skrank.HuberMatrixSensing(huber_threshold=1.0), DESIGN, INTENSITIES),
]


@pytest.mark.parametrize(("estimator", "X", "y"), CASES, ids=[type(c[0]).__name__ for c in CASES])
def test_path_matches_cold_fits(estimator, X, y):
    by_bound = trace_norm_path(estimator, X, y)
    by_penalty = trace_norm_path(estimator, X, y, alphas=[by_bound[k].alpha_ for k in (2, 1)])
    assert len(by_bound) == 5 and not hasattr(estimator, "components_")
    assert (np.diff([fit.objective_ for fit in by_bound[:4]]) < 0).all()  # the last may be slack
    signal = clone(estimator).set_params(trace_ratio=1).fit(X, y).trace_bound_
    assert_allclose(
        [fit.trace_bound for fit in by_bound], signal * np.array([0.25, 0.5, 1, 1.5, 2])
    )
    for fit in by_bound + by_penalty:
        cold = clone(fit).fit(X, y)
        assert not fit.warm_start
        assert abs(fit.objective_ - cold.objective_) <= max(fit.dual_gap_, cold.dual_gap_) + 1e-9
    bounds = [by_bound[k].trace_bound for k in (1, 2)]
    assert_allclose([fit.trace_bound_ for fit in by_penalty], bounds, rtol=0.02)


def test_path_soft_thresholds_a_complete_matrix():
    plain, values = TraceNormMatrixCompletion(center=None, scale=False), np.linalg.svd(TABLE)[1]
    for fit in trace_norm_path(plain, TABLE, alphas=[2, 100, 25]):
        assert_allclose(fit.singular_values_, values[values > fit.alpha] - fit.alpha, atol=1e-2)


def test_path_starts_each_fit_from_the_last():
    first, second = trace_norm_path(TraceNormMatrixCompletion(), HOLED, trace_bounds=[40, 40])
    assert second.n_iter_ == 1 < first.n_iter_


@pytest.mark.parametrize(
    "values", [{"alphas": [1], "trace_bounds": [1]}, {"alphas": []}, {"trace_bounds": [1, -1]}]
)
def test_bad_values(values):
    with pytest.raises(ValueError, match="alphas|trace_bounds"):
        trace_norm_path(TraceNormMatrixCompletion(), HOLED, **values)


def test_foreign_estimator():
    with pytest.raises(TypeError, match="Ridge"):
        trace_norm_path(Ridge(), TABLE)


def test_automatic_path_stops_just_past_its_best_fit():
    imputer = TraceNormMatrixCompletion(refit=False).fit(HOLED)
    path = imputer.path_
    assert len({len(column) for column in path.values()}) == 1
    assert np.flatnonzero(path["chosen"]).tolist() == [len(path["error"]) - 2]
    assert path["error"][-2] == pytest.approx(path["error"].min(), rel=1e-3)
    assert path["alpha"][-1] > 10 * LOWEST * path["alpha"][0]
    assert imputer.alpha_ == pytest.approx(path["alpha"][-2], rel=0.15)
    assert not hasattr(imputer.set_params(alpha=1.0).fit(HOLED), "path_")


def test_wild_value_does_not_end_the_path():
    X = HOLED.copy()
    X[0, 0] = 1e3
    imputer = TraceNormMatrixCompletion(center=None, scale=False, refit=False)
    errors = (imputer.fit_transform(X) - TRUTH)[1:, 1:][HOLES[1:, 1:]]
    assert np.std(errors) < 0.3 * np.std(TRUTH)


def test_noise_gets_the_offsets_alone():
    noise = np.random.default_rng(0).normal(size=(300, 200))
    imputer = TraceNormMatrixCompletion().fit(noise)
    assert imputer.rank_ == 0 and imputer.converged_
    assert imputer.path_["kind"][imputer.path_["chosen"]] == "offsets"
