"""HuberMatrixSensing: recovery, outliers and the sparse part."""

import warnings
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.metrics import d2_absolute_error_score
from sklearn.model_selection import GridSearchCV

from skrank import HuberMatrixSensing, RecoveryWarning
from skrank._backend import memory
from tests.measured.problems import corrupted, draw, error, lifted, sensing_problem

pytestmark = pytest.mark.filterwarnings("error::skrank.RecoveryWarning")
KINDS = ["quadratic", "bilinear", "linear"]


def test_the_papers_problem():
    X, y, matrix = sensing_problem(shape=(40, 40), rank=3, count=1800)
    y, wrong = corrupted(y, 0.15)
    model = HuberMatrixSensing().fit(X, y)
    assert model.rank_ == 3
    assert error(model.matrix_, matrix) < 1e-6
    np.testing.assert_array_equal(model.outliers_, wrong)
    assert list(model.path_["rank"]) == [0, 1, 2, 3]
    assert (np.diff(model.path_["error"]) < 0).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(KINDS), st.integers(3, 12), st.integers(1, 3), st.integers(0, 999))
def test_exact_rank_under_gross_errors(kind, size, rank, seed):
    shape = (size, size if kind == "quadratic" else size + 3)
    X, y, matrix = sensing_problem(kind, shape, rank, 15 * rank * sum(shape), seed=seed)
    model = HuberMatrixSensing(measurement=kind, shape=shape).fit(X, corrupted(y, 0.1, seed)[0])
    assert model.rank_ == rank
    assert error(model.matrix_, matrix) < 1e-4


@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_noise_costs_little_more_than_with_clean_data(noise):
    X, y, matrix = sensing_problem(shape=(20, 20), rank=3, count=900, noise=noise)
    values, vectors = np.linalg.eigh(matrix)
    start = (vectors[:, -3:] * np.sqrt(values[-3:])).ravel()
    best = least_squares(lambda U: ((X @ U.reshape(20, 3)) ** 2).sum(axis=1) - y, start, ftol=1e-5)
    factor = best.x.reshape(20, 3)
    model = HuberMatrixSensing().fit(X, corrupted(y, 0.15)[0])
    assert model.rank_ == 3
    assert error(model.matrix_, matrix) < 1.5 * error(factor @ factor.T, matrix)
    assert 1 < model.huber_threshold_ / (noise * y.std()) < 2.5


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(4))
def test_errors_of_one_sign_add_no_rank(seed, noise):
    X, y, matrix = sensing_problem(shape=(20, 20), count=600, noise=noise, seed=seed)
    model = HuberMatrixSensing().fit(X, y + 5 * y.mean() * (np.arange(600) % 7 == 0))
    assert model.rank_ == 2
    assert error(model.matrix_, matrix) < 1e-6 + 0.6 * noise


def test_complex_quadratic_measurements():
    rng = np.random.default_rng(0)
    X, factor = draw(rng, (300, 8), True), draw(rng, (8, 2), True)
    model = HuberMatrixSensing().fit(X, corrupted((abs(X @ factor) ** 2).sum(axis=1), 0.1)[0])
    assert error(model.matrix_, factor @ factor.conj().T) < 1e-6
    assert model.transform(X).shape == (300, 4)


@pytest.mark.parametrize("kind", KINDS)
def test_predict_and_transform_follow_the_matrix(kind):
    shape = (6, 6 if kind == "quadratic" else 9)
    X, y, _ = sensing_problem(kind, shape, noise=0.1)
    model = HuberMatrixSensing(measurement=kind, shape=shape).fit(X, y)
    predicted, coordinates = model.predict(X), model.transform(X)
    np.testing.assert_allclose(predicted, lifted(X, kind, shape) @ model.matrix_.ravel())
    core = np.diag(model.singular_values_).ravel()
    np.testing.assert_allclose(predicted, lifted(coordinates, kind, (2, 2)) @ core)
    assert len(model.get_feature_names_out()) == coordinates.shape[1]


def test_an_automatic_fit_can_be_repeated():
    X, y, _ = sensing_problem(noise=0.1)
    first = HuberMatrixSensing().fit(X, corrupted(y, 0.1)[0])
    again = HuberMatrixSensing(trace_bound=first.trace_bound_, refit=True)
    again.fit(X, corrupted(y, 0.1)[0])
    assert again.huber_threshold_ == first.huber_threshold_
    assert again.objective_ == pytest.approx(first.objective_, rel=1e-4)
    assert error(again.matrix_, first.matrix_) < 1e-4


def test_noise_free_data_leave_no_stale_atoms():
    X, y, matrix = sensing_problem(shape=(20, 20))
    model = HuberMatrixSensing(trace_bound=np.trace(matrix), loss="squared").fit(X, y)
    assert model.rank_ == 2
    assert model.singular_values_.sum() <= np.trace(matrix) * (1 + 1e-12)
    assert error(model.matrix_, matrix) < 1e-3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 50])
def test_the_lower_bound_on_a_diagonal_matrix(max_iter):
    X, y = np.eye(9).reshape(9, 3, 3), np.diag([3.0, 2, 1]).ravel()
    model = HuberMatrixSensing(
        measurement="linear", loss="squared", trace_bound=3, solver="fw", max_iter=max_iter
    ).fit(X, y)
    assert model.objective_ == pytest.approx(0.5 * ((model.predict(X) - y) ** 2).sum())
    assert model.objective_ - model.dual_gap_ - 1e-12 <= 1.5 <= model.objective_ + 1e-12


def test_rank_of_a_soft_threshold():
    X, y = np.eye(16).reshape(16, 4, 4), np.diag([10, 8, 0.1, 0.1]).ravel()
    model = HuberMatrixSensing(measurement="linear", loss="squared", trace_bound=14).fit(X, y)
    np.testing.assert_allclose(model.singular_values_, [8, 6], rtol=1e-3)


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1e-2), (0.02, 0.05)])
@pytest.mark.parametrize("loss", ["huber", "squared"])
def test_sparse_part(loss, noise, limit):
    X, y, matrix = sensing_problem("linear", (14, 14), 1, 500, noise)
    spikes = np.zeros((14, 14))
    spikes[[1, 4, 9, 12], [7, 2, 13, 5]] = [6, -5, 7, -6]
    y = y + np.tensordot(X, spikes)
    model = HuberMatrixSensing(measurement="linear", loss=loss, sparse_bound=24.0)
    model.fit(X, corrupted(y, 0.05 * (loss == "huber"))[0])
    assert error(model.low_rank_, matrix) < limit
    assert error(model.sparse_, spikes) < limit
    np.testing.assert_allclose(model.predict(X), np.tensordot(X, model.matrix_))


def test_grid_search_with_outliers_in_the_test_folds():
    X, y, matrix = sensing_problem(count=600, noise=0.02)
    trace = np.trace(matrix)
    grid = {"trace_bound": [trace / 2, trace, 2 * trace], "huber_threshold": [1.0, 30.0, 1e3]}
    search = GridSearchCV(HuberMatrixSensing(), grid, cv=3).fit(X, corrupted(y, 0.15)[0])
    assert search.best_params_["huber_threshold"] == 1
    assert error(search.best_estimator_.matrix_, matrix) < 0.03


@pytest.mark.parametrize("regularisation", [{"trace_bound": 5.0}, {"alpha": 300.0}])
def test_the_threshold_allows_for_shrinkage(regularisation):
    X, y, matrix = sensing_problem()
    model = HuberMatrixSensing(**regularisation).fit(X, y)
    assert 0 < np.trace(model.matrix_) < np.trace(matrix)
    assert model.n_iter_ < 20


def test_too_few_measurements():
    X, y, _ = sensing_problem(count=15)
    with pytest.warns(RecoveryWarning, match="15 measurements are too few"):
        HuberMatrixSensing().fit(X, y)


@pytest.mark.parametrize(
    ("parameters", "shape", "message"),
    [
        ({"measurement": "linear"}, (30, 6), r"shape=\(p, q\)"),
        ({"measurement": "linear", "shape": (2, 2)}, (30, 6), "p·q columns"),
        ({"measurement": "linear", "shape": (3, 2)}, (30, 2, 3), r"not \(3, 2\)"),
        ({"measurement": "bilinear"}, (30, 5), r"p \+ q columns"),
        ({}, (30, 2, 3), "measurement='linear'"),
        ({"sparse_bound": 1.0}, (30, 4), "sparse_bound needs"),
        ({"shape": 3}, (30, 3), "a pair"),
        ({"fixed_trace": True}, (30, 3), "needs a number"),
        ({"measurement": "linear", "psd": True}, (30, 2, 3), "square"),
    ],
)
def test_layout_errors(parameters, shape, message):
    with pytest.raises(ValueError, match=message):
        HuberMatrixSensing(**parameters).fit(np.ones(shape), np.ones(30))


def test_a_list_of_matrices_keeps_its_sparsity_and_its_masks():
    X, y, matrix = sensing_problem("linear", (6, 8))
    model = HuberMatrixSensing(measurement="linear")
    listed = [scipy.sparse.csr_array(member) for member in X]
    assert error(model.fit(listed, y).matrix_, matrix) < 1e-4
    assert error(model.predict(listed), y) < 1e-4
    with pytest.raises(ValueError, match=r"shape \(8, 6\), not \(6, 8\)"):
        model.predict([member.T for member in listed])
    with pytest.raises(ValueError, match="one shape"):
        model.fit([listed[0].T, *listed[1:]], y)
    with pytest.raises(ValueError, match="contains NaN"):
        model.fit([np.ma.masked_greater(member, 3) for member in X], y)


def test_dependent_columns_in_one_half_are_reported():
    X, _, matrix = sensing_problem("bilinear", (6, 8))
    X[:, -1] = X[:, -2]
    y = lifted(X, "bilinear", (6, 8)) @ matrix.ravel()
    with pytest.warns(RecoveryWarning, match="8 columns of X are linearly dependent, with rank 7"):
        HuberMatrixSensing(measurement="bilinear", shape=(6, 8)).fit(X, y)


def with_one_large_column(factor, seed):
    rng = np.random.default_rng(seed)
    X, vectors = rng.standard_normal((1500, 30)), rng.standard_normal((30, 2))
    X[:, 0] *= factor
    return X, ((X @ vectors) ** 2).sum(axis=1) + 0.01 * rng.standard_normal(1500), vectors


@pytest.mark.parametrize(("factor", "seed"), [(30, 1), (100, 0), (100, 9)])
def test_the_refit_keeps_a_rank_that_the_automatic_bound_removed(factor, seed):
    X, y, vectors = with_one_large_column(factor, seed)
    assert error(HuberMatrixSensing().fit(X, y).matrix_, vectors @ vectors.T) < 1e-3


def test_columns_on_far_different_scales():
    X, y, vectors = with_one_large_column(1e4, 0)
    assert error(HuberMatrixSensing().fit(X, y).matrix_, vectors @ vectors.T) < 1e-3


def test_linear_measurements_of_a_matrix_too_large_to_form_are_refused(monkeypatch):
    X = scipy.sparse.csr_array(([1.0, 2.0], [0, 1], [0, 1, 2]), shape=(2, 45_000**2))
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e10)
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB.*'bilinear'"):
        HuberMatrixSensing(measurement="linear", shape=(45_000, 45_000)).fit(X, [1.0, 2.0])


@pytest.mark.parametrize("qubits", [2, 3])
def test_ranks_that_help_only_together_are_all_found(qubits):
    states = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    X = reduce(np.kron, [states / np.linalg.norm(states, axis=1, keepdims=True)] * qubits)
    model = HuberMatrixSensing().fit(X, np.full(len(X), 0.5**qubits))
    np.testing.assert_allclose(model.matrix_, np.eye(2**qubits) * 0.5**qubits, atol=1e-3)
    assert not model.outliers_.any()


@pytest.mark.parametrize("seed", range(2))
def test_a_refit_that_would_overfit_is_not_kept(seed):
    warnings.simplefilter("ignore", RecoveryWarning)
    rng = np.random.default_rng(seed)
    blur = np.exp(-(np.subtract.outer(np.arange(12), np.arange(12)) ** 2) / 8)
    X = blur @ draw(rng, (600, 12, 12)) @ blur
    y = np.tensordot(X, draw(rng, (12, 12)))
    y += 0.5 * y.std() * draw(rng, 600)
    model = HuberMatrixSensing(measurement="linear").fit(X[:80], y[:80])
    ridge = RidgeCV(np.geomspace(0.1, 1e5, 20)).fit(X[:80].reshape(80, -1), y[:80])
    expected = error(ridge.predict(X[80:].reshape(520, -1)), y[80:])
    assert error(model.predict(X[80:]), y[80:]) < 1.1 * expected
    assert list(model.path_["kind"][model.path_["chosen"]]) == ["convex"]
    again = clone(model).set_params(**model.convex_params_, refit=True).fit(X[:80], y[:80])
    assert again.objective_ == pytest.approx(model.objective_, rel=2e-4)
    assert error(again.predict(X), model.predict(X)) < 1e-2


def test_the_automatic_problem_does_not_depend_on_the_solver():
    X, y, _ = sensing_problem(shape=(6, 6), count=120)
    first, second = (
        HuberMatrixSensing(solver=solver).fit(X, corrupted(y, 0.15)[0])
        for solver in ("auto", "fista")
    )
    assert first.huber_threshold_ == second.huber_threshold_
    assert first.trace_bound_ == pytest.approx(second.trace_bound_, rel=1e-3)


def test_a_pure_state_from_pauli_expectations():
    one = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    X = np.array([reduce(np.kron, word) for word in product(one, repeat=4)])[1:]
    state = np.zeros((16, 16))
    state[::15, ::15] = 0.5
    chances = (1 + np.tensordot(X, state).real) / 2
    y = np.random.default_rng(0).binomial(100, chances) / 50 - 1
    model = HuberMatrixSensing(measurement="linear", psd=True, fixed_trace=True, trace_bound=1)
    found = model.set_params(refit=True).fit(X, y).matrix_
    assert np.trace(found) == pytest.approx(1) and np.linalg.eigvalsh(found)[0] > -1e-12
    assert error(found, state) < 0.12  # least squares at rank one expects √(30 · 0.01 / 16) = 0.137


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_many_outputs_with_gross_errors(container):
    rng = np.random.default_rng(0)
    X, matrix = draw(rng, (200, 10)) + 5, draw(rng, (10, 2)) @ draw(rng, (2, 8))
    wrong, constants = rng.random((200, 8)) < 0.05, 100 * draw(rng, 8)
    y = X @ matrix + constants + 0.1 * draw(rng, (200, 8)) + 50 * wrong
    model = HuberMatrixSensing(measurement="linear", fit_intercept=True)
    model.fit(container(X), container(y))
    assert model.rank_ == 2 and model.transform(X).shape == (200, 2)
    assert error(model.coef_, matrix.T) < 0.01 and error(model.intercept_, constants) < 0.01
    assert model.outliers_[wrong].all() and model.outliers_[~wrong].mean() < 0.01
    assert model.score(X, y) == pytest.approx(d2_absolute_error_score(y, model.predict(X)))
    with pytest.raises(ValueError, match="8 outputs"):
        model.score(X, y[:, :3])
    with pytest.raises(ValueError, match="8 columns.*measurement='linear'"):
        HuberMatrixSensing().fit(container(X), container(y))
