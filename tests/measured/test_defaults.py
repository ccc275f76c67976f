"""What a default fit finds out for itself: the noise, an intercept, units and a complex signal."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.sensing.unknowns import UNKNOWNS
from skrank import HuberMatrixSensing, RankOnePhaseRecovery, RecoveryWarning
from skrank.operators import CodedDiffraction, OversampledFourier
from tests.measured.problems import (
    corrupted,
    draw,
    error,
    lifted,
    phase_error,
    phase_problem,
    sensing_problem,
)

pytestmark = pytest.mark.filterwarnings("error::skrank.RecoveryWarning")
either = pytest.mark.parametrize("estimator", [RankOnePhaseRecovery, HuberMatrixSensing])
CHOICES = {
    "even noise": {"loss": "squared", "fit_intercept": False, "scale": False},
    "photons": {"loss": "poisson", "fit_intercept": False},
    "gross errors": {"loss": "huber", "fit_intercept": False},
    "a background": {"loss": "squared", "fit_intercept": True},
    "complex behind masks": {"signal_type": "complex", "scale": "whiten"},
    "Gaussian beam": {"scale": True},
    "mixed state": {"fit_intercept": False},
    "table in mixed units": {"scale": True, "fit_intercept": True},
}


@pytest.mark.parametrize("name", [name for name in UNKNOWNS if "n = 150" not in name])
def test_a_default_fit_is_as_good_as_one_that_is_told_the_answer(name):
    model, X, y, ratio_of_errors = UNKNOWNS[name](7)
    assert ratio_of_errors(model.fit(X, y)) < (1.01 if "table" in name else 1.2)
    assert model.convex_params_.items() >= CHOICES.get(name, {}).items()


@pytest.mark.parametrize("name", ["photons", "complex behind masks", "table in mixed units"])
@pytest.mark.parametrize("ratio", [None, 0.5])
def test_convex_params_state_the_problem_with_every_choice(name, ratio):
    model, X, y, _ = UNKNOWNS[name](8)
    model.set_params(trace_ratio=ratio).fit(X, y)
    again = clone(model).set_params(**{"trace_ratio": None} | model.convex_params_).fit(X, y)
    assert again.objective_ == pytest.approx(model.objective_, rel=2e-4)
    assert again.refit_ is None and (model.refit_ is None) == (ratio is not None)


@either
def test_one_grid_of_ratios_serves_any_units(estimator):
    X, y, _ = phase_problem(10, 15, noise=0.1)
    search = GridSearchCV(estimator(), {"trace_ratio": [0.25, 1]}, cv=2).fit(1e4 * X, 1e-7 * y)
    assert search.best_params_ == {"trace_ratio": 1} and search.best_score_ > 0.7
    half, signal = estimator(trace_ratio=0.5).fit(X, y), estimator().fit(X, y)
    assert half.trace_bound_ == pytest.approx(signal.singular_values_.sum() / 2)


@pytest.mark.parametrize("kind", ["quadratic", "bilinear", "outputs"])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_given_rank(kind, noise, rank):
    X, y, matrix = sensing_problem(kind.replace("outputs", "quadratic"), (6, 6), noise=noise)
    if kind == "outputs":
        kind, y = "linear", X @ matrix + noise * draw(np.random.default_rng(0), X.shape)
    model = HuberMatrixSensing(measurement=kind, rank=rank).fit(X, y)
    assert model.rank_ == len(model.components_) == rank
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(rank), atol=1e-9)
    assert rank < 2 or error(model.matrix_, matrix) < 1e-3 + noise


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("scale", [True, "whiten"])
def test_a_bound_applies_to_the_scaled_problem(scale, container):
    X, y, _ = sensing_problem(shape=(12, 12), noise=0.1)
    X = X @ draw(np.random.default_rng(1), (12, 12)) * np.geomspace(0.01, 100, 12)
    change = np.diag(1 / np.linalg.norm(X, axis=0))
    if scale == "whiten":
        change = change @ np.linalg.inv(sqrtm(change @ X.T @ X @ change))
    model = HuberMatrixSensing(trace_bound=0.5 * y.sum(), loss="squared", tol=1e-9)
    by_hand = clone(model).fit(X @ change, y)
    model.set_params(scale=scale).fit(container(X), y)
    assert model.objective_ == pytest.approx(by_hand.objective_, rel=1e-7)
    assert error(model.matrix_, change @ by_hand.matrix_ @ change.T) < 1e-3


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 5))
def test_a_regression_does_not_depend_on_the_units_of_its_columns(seed, outputs):
    rng = np.random.default_rng(seed)
    X = draw(rng, (80, 5)) + 2
    y = X @ draw(rng, (5, outputs)) + 9 + 0.3 * draw(rng, (80, outputs))
    x_units, y_units = 10.0 ** rng.integers(-15, 15, 5), 10.0 ** rng.integers(-6, 6, outputs)
    model = HuberMatrixSensing(measurement="linear", shape=(5, outputs), scale=True)
    plain = model.fit(X, y.squeeze()).predict(X)
    scaled = model.fit(X * x_units, (y * y_units).squeeze()).predict(X * x_units)
    assert error(scaled / y_units, plain) < 1e-3


def test_a_real_table_in_raw_units_is_fitted_as_well_as_by_ridge():
    X, y = np.split(load_breast_cancer().data, [20], axis=1)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-3, 1e3, 13)))
    ours, theirs = (
        np.linalg.norm((model.fit(X[::2], y[::2]).predict(X[1::2]) - y[1::2]) / y.std(axis=0))
        for model in (HuberMatrixSensing(measurement="linear"), ridge)
    )
    assert ours < 1.05 * theirs


@pytest.mark.parametrize("constant", [0, 3])
def test_a_single_output_has_an_intercept_only_if_the_data_show_one(constant):
    rng = np.random.default_rng(0)
    X = draw(rng, (200, 4))
    y = X @ [1, -2, 0, 1] + constant + 0.1 * draw(rng, 200)
    model = HuberMatrixSensing(measurement="linear", shape=(4, 1)).fit(X, y)
    assert model.convex_params_["fit_intercept"] == bool(constant)
    assert model.intercept_ == pytest.approx(constant, abs=0.03 * bool(constant))


@pytest.mark.parametrize("seed", range(3))
def test_a_code_for_missing_buys_no_rank_on_rare_dummies(seed):
    rng = np.random.default_rng(seed)
    X, matrix = np.eye(60)[np.arange(240) % 60, :4], np.outer(draw(rng, 4), draw(rng, 6))
    y = X @ matrix + 0.05 * draw(rng, (240, 6))
    missing = rng.random(y.shape) < 0.2
    missing[:180:60, 0] = True  # three of the four rows of one dummy
    model = HuberMatrixSensing(measurement="linear").fit(X, np.where(missing, -999, y))
    assert error(model.matrix_, matrix) < 0.1 and model.outliers_[missing].all()


def test_the_large_effect_of_a_rare_feature_is_no_gross_error():
    rng = np.random.default_rng(0)
    X, matrix = np.column_stack([draw(rng, (200, 3)), np.arange(200) < 5]), draw(rng, (4, 3))
    matrix[3] *= 100
    y = X @ matrix + 0.1 * draw(rng, (200, 3)) + 900 * (rng.random((200, 3)) < 0.05)
    assert error(HuberMatrixSensing(measurement="linear").fit(X, y).matrix_, matrix) < 0.01


@pytest.mark.parametrize("kind", ["quadratic", "bilinear", "linear"])
@pytest.mark.parametrize("constant", [0, 2, -500])
def test_an_offset_beside_gross_errors(kind, constant):
    X, y, matrix = sensing_problem(kind, (6, 6), noise=0.03)
    model = HuberMatrixSensing(measurement=kind).fit(X, corrupted(y, 0.1)[0] + constant)
    assert model.rank_ == 2 and error(model.matrix_, matrix) < 0.02
    assert model.intercept_ == pytest.approx(constant, abs=0.1 * bool(constant))


@pytest.mark.parametrize("parameters", [{}, {"loss": "poisson", "fit_intercept": True}])
def test_a_background_far_above_the_signal(parameters):
    X, y, signal = phase_problem(complex_valued=True)
    model = RankOnePhaseRecovery(**parameters).fit(X, y + 1e9)
    assert phase_error(model.signal_, signal) < 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_an_offset_that_an_uncentred_design_nearly_hides(seed):
    rng = np.random.default_rng(seed)
    X, signal = draw(rng, (120, 8)) + 2, 3 * draw(rng, 8)
    y = (X @ signal) ** 2 + draw(rng, 120) + 30 + 500 * (rng.random(120) < 0.07)
    model = HuberMatrixSensing().fit(X, y)
    assert model.rank_ == 1 and model.intercept_ == pytest.approx(30, abs=1)


def test_outputs_that_are_mostly_zero_are_no_gross_errors():
    rng = np.random.default_rng(0)
    X = draw(rng, (300, 6))
    y = np.maximum(X[:, :3] + 0.3 * draw(rng, (300, 3)) - 1.2, 0)
    predicted = HuberMatrixSensing(measurement="linear").fit(X, y).predict(X)
    np.testing.assert_allclose(predicted.mean(axis=0), y.mean(axis=0), rtol=0.1)


def test_a_complex_image_from_one_pattern():
    rng, support = np.random.default_rng(0), np.tri(14, dtype=bool)
    image = (1 + rng.random(support.sum())) * np.exp(1j * rng.random(support.sum()))
    X = OversampledFourier(support, (28, 28))
    model = RankOnePhaseRecovery().fit(X, abs(X @ image).reshape(28, 28) ** 2)
    assert phase_error(model.signal_, image) < 1e-2


def test_two_hot_pixels_among_many():
    rng = np.random.default_rng(0)
    X, image = CodedDiffraction(rng.choice([1, -1, 1j, -1j], (8, 56, 56))), rng.random(56**2)
    y = rng.poisson(abs(X @ image) ** 2)
    y[[5, 20_001]] = 1e6
    model = RankOnePhaseRecovery().fit(X, y)
    assert phase_error(model.signal_, image) < 0.02 and model.outliers_[[5, 20_001]].all()


@pytest.mark.parametrize("container", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("kind", ["auto", "complex"])
def test_a_complex_signal_behind_a_real_design(kind, container):
    X, _, _ = phase_problem(12, 14)
    signal = draw(np.random.default_rng(1), 12, complex_valued=True)
    y = abs(X @ signal) ** 2
    model = RankOnePhaseRecovery(signal_type=kind).fit(container(X), y)
    assert min(phase_error(model.signal_, twin) for twin in (signal, signal.conj())) < 1e-3
    assert model.rank_ == 1 and error(model.predict(container(X)), y) < 1e-3
    assert model.transform(container(X)).shape == (len(y), 2)


def test_an_indefinite_matrix_is_refused_and_the_remedy_recovers_it():
    rng = np.random.default_rng(0)
    X, (u, v) = draw(rng, (300, 10)), np.linalg.qr(draw(rng, (10, 2)))[0].T
    matrix = np.outer(u, u) - 0.3 * np.outer(v, v)
    y = lifted(X, "quadratic", None) @ matrix.ravel() + 0.01 * draw(rng, 300)
    with pytest.raises(ValueError, match=r"negative eigenvalues.*np.hstack\(\[X, X\]\)"):
        HuberMatrixSensing().fit(X, y)
    model = HuberMatrixSensing(measurement="bilinear").fit(np.hstack([X, X]), y)
    assert error(model.matrix_, matrix) < 0.02


def test_gross_errors_under_a_squared_loss_are_named_as_the_cause():
    X, y, _ = phase_problem(20)
    y[::15] = 1e4 * y.mean()
    with pytest.warns(RecoveryWarning, match="grossly wrong.*loss='huber'"):
        RankOnePhaseRecovery(loss="squared").fit(X, y)


def test_a_scale_that_cannot_apply():
    X, y, _ = sensing_problem("linear", (3, 3))
    with pytest.raises(ValueError, match="scale='auto' or False"):
        HuberMatrixSensing(measurement="linear", scale=True).fit(X, y)
    with pytest.raises(ValueError, match="Use scale=True"):
        RankOnePhaseRecovery(scale="whiten").fit(aslinearoperator(X[:, 0]), y)


def test_many_weak_ranks_that_are_significant_only_together():
    rng = np.random.default_rng(0)
    X, vector = draw(rng, (1500, 16)), draw(rng, 16)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    matrix = np.outer(vector, vector) / (vector @ vector) + np.eye(16) / 24
    y = ((X @ matrix) * X).sum(axis=1) + 0.002 * draw(rng, 1500)
    model = HuberMatrixSensing().fit(X, y)
    assert model.rank_ == 16
    assert np.linalg.norm(model.matrix_ - matrix) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_many_dead_readings_do_not_pass_for_noise(seed):
    rng = np.random.default_rng(seed)
    X, signal = draw(rng, (400, 24)), draw(rng, 24)
    means = abs(X @ signal) ** 2
    y = (means + 0.02 * means.mean() * rng.normal(size=400)) * (rng.random(400) > 0.3)
    predicted = RankOnePhaseRecovery().fit(X, y).predict(X)
    assert np.linalg.norm(predicted - means) < 0.02 * np.linalg.norm(means)


def test_relative_noise_is_weighted_as_such():
    rng = np.random.default_rng(0)
    X, signal = draw(rng, (2000, 100)), draw(rng, 100)
    means = abs(X @ signal) ** 2
    y = means * (1 + 0.1 * rng.normal(size=2000))
    told = RankOnePhaseRecovery(loss="squared").fit(
        X, y, sample_weight=(means + means.mean() / 20) ** -2
    )
    ours, best = (
        np.linalg.norm(fit.predict(X) - means) for fit in (RankOnePhaseRecovery().fit(X, y), told)
    )
    assert ours < 1.15 * best


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrong", [0, 10])
def test_gross_errors_in_many_patterns_raise_no_doubt(wrong):
    rng = np.random.default_rng(0)
    X, signal = CodedDiffraction(1j ** rng.integers(4, size=(10, 16, 16))), rng.random(256)
    means = abs(X @ signal) ** 2
    y = means + 0.02 * means.mean() * rng.normal(size=len(means))
    y[rng.random(len(y)) < 0.18] = wrong * means.mean()
    assert np.linalg.norm(RankOnePhaseRecovery().fit(X, y).signal_ - signal) < 0.5


def nearby_distances(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((32, 2))
    pairs = np.array([a - b for a, b in combinations(np.eye(32), 2)])
    X = pairs[np.linalg.norm(pairs @ points, axis=1) < 0.42]
    return X, (np.linalg.norm(X @ points, axis=1) + 0.005 * rng.normal(size=len(X))) ** 2


@pytest.mark.parametrize("seed", [15, 73])
def test_a_flat_layout_does_not_bend_into_spare_ranks(seed):
    X, y = nearby_distances(seed)
    model = HuberMatrixSensing().fit(X, y)
    assert model.rank_ == 2
    assert np.std(np.sqrt(model.predict(X)) - np.sqrt(y)) < 0.005


def test_a_little_white_noise_in_a_state_is_found():
    bases = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j], [2**0.5, 0], [0, 2**0.5]]) / 2**0.5
    X, ranks = np.kron(bases, bases), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        vector = draw(rng, 4, True)
        state = 0.9 * np.outer(vector, vector.conj()) / np.vdot(vector, vector) + np.eye(4) / 40
        y = rng.poisson(900 * ((X @ state) * X.conj()).sum(axis=1).real) / 900
        ranks.append(HuberMatrixSensing().fit(X, y).rank_)
    assert min(ranks) > 1
