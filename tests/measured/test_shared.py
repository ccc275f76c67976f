"""What both estimators promise: scikit-learn's contract, any container, any scale."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrank import HuberMatrixSensing, RankOnePhaseRecovery, RecoveryWarning
from skrank.operators import RowSubset
from tests.measured.problems import corrupted, error, phase_problem

either = pytest.mark.parametrize("estimator", [RankOnePhaseRecovery, HuberMatrixSensing])
quiet = pytest.mark.filterwarnings("ignore::skrank.RecoveryWarning")


def both(test):
    return either(pytest.mark.filterwarnings("error::skrank.RecoveryWarning")(test))


@quiet
@parametrize_with_checks([RankOnePhaseRecovery(), HuberMatrixSensing()])
def test_estimator_checks(estimator, check):
    check(estimator)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "int8": lambda X: X.astype(np.int8),
    "float32": lambda X: X.astype(np.float32),
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "object": lambda X: pd.DataFrame(X).astype(object),
    "polars": pl.DataFrame,
    "coo": scipy.sparse.coo_array,
    "csc int8": lambda X: scipy.sparse.csc_matrix(X.astype(np.int8)),
    "operator": aslinearoperator,
}


@both
@pytest.mark.parametrize("measurement", ["quadratic", "bilinear"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(estimator, container, measurement):
    X, _, signal = phase_problem(20, 12)
    X = np.round(20 * X)
    y = (X @ signal) ** 2
    if measurement == "bilinear":
        y = (X[:, :10] @ signal[:10]) * (X[:, 10:] @ signal[:10])
    held = CONTAINERS[container](X)
    model = estimator(measurement=measurement, tol=1e-8).fit(held, pd.Series(y, dtype="Float64"))
    assert error(model.predict(held), y) < 1e-6
    np.testing.assert_allclose(model.transform(held), model.fit_transform(X, y), atol=1e-3)


@both
@pytest.mark.parametrize(
    ("x_scale", "y_scale"), [(1e-60, 1), (1e60, 1), (1, 1e-120), (1e40, 1e120), (3e2, 3e-4)]
)
def test_scales(estimator, x_scale, y_scale):
    X, y, _ = phase_problem(noise=0.05)
    plain, scaled = estimator().fit(X, y), estimator().fit(x_scale * X, y_scale * y)
    assert error(scaled.predict(x_scale * X) / y_scale, plain.predict(X)) < 1e-3
    assert scaled.objective_ / y_scale**2 == pytest.approx(plain.objective_, rel=0.05)
    unit = y_scale / x_scale**2
    assert scaled.trace_bound_ / unit == pytest.approx(plain.trace_bound_, rel=0.01)


@both
def test_columns_in_different_units(estimator):
    X, y, _ = phase_problem(20, noise=0.05)
    units = np.geomspace(1e-5, 1e5, 20)
    model, plain = estimator().fit(X * units, y), estimator().fit(X, y)
    assert (model.convex_params_["scale"], plain.convex_params_["scale"]) == (True, False)
    assert error(model.predict(X * units), plain.predict(X)) < 5e-3  # the noise leaves 0.015


@both
@pytest.mark.parametrize("wild", [1e9, -1e9, 1e30])
def test_one_huge_value(estimator, wild):
    X, clean, _ = phase_problem(20)
    y = np.where(np.arange(len(clean)) == 7, wild, clean)
    model = estimator(loss="huber").fit(X, y)
    assert error(model.predict(X), clean) < 1e-4
    assert list(np.flatnonzero(model.outliers_)) == [7]


@both
def test_zero_weights_leave_rows_out(estimator):
    X, y, _ = phase_problem(25, 20, noise=0.05)
    wrong = np.arange(len(y)) % 5 < 3
    weighted = estimator().fit(X, np.where(wrong, 1e200, y), sample_weight=1e-9 * ~wrong)
    dropped = estimator().fit(X[~wrong], y[~wrong])
    assert error(weighted.predict(X), dropped.predict(X)) < 1e-3
    assert weighted.objective_ == pytest.approx(1e-9 * dropped.objective_, rel=0.05)


@both
@pytest.mark.parametrize("parameters", [{}, {"alpha": 1e9}, {"trace_bound": 0}])
def test_rank_zero(estimator, parameters):
    X, y, _ = phase_problem()
    model = estimator(**parameters).fit(X, y * bool(parameters))
    assert (model.rank_, model.n_iter_, model.converged_) == (0, 1, True)
    assert not model.predict(X).any()
    assert len(model.transform(X)) == len(X)


@either
@quiet
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (6, 1), (2, 2)])
@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_tiny_and_degenerate_designs(estimator, shape, fill):
    X, y = np.full(shape, fill), np.full(shape[0], 4.0)
    np.testing.assert_allclose(estimator().fit(X, y).predict(X), fill * y, rtol=1e-3)


@either
@pytest.mark.parametrize("parameters", [{}, {"trace_bound": 5.0}])
@pytest.mark.parametrize("container", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_dependent_columns_are_reported(estimator, parameters, container):
    X, _, signal = phase_problem(30)
    X[:, 0] = 1e3 * (X[:, 1] - 0.3 * X[:, 2])
    with pytest.warns(RecoveryWarning, match="linearly dependent, with rank 29"):
        estimator(**parameters).fit(container(X), (X[:, 1:] @ signal[1:]) ** 2)


@both
@pytest.mark.parametrize("complex_valued", [False, True])
def test_only_rows_with_weight_count_as_measuring_a_column(estimator, complex_valued):
    X, _, signal = phase_problem(30, complex_valued=complex_valued)
    X[:200, 0] = X[:200, 1]
    y = abs(X @ signal) ** 2
    assert error(estimator().fit(X, y).predict(X), y) < 1e-3
    with pytest.warns(RecoveryWarning, match="linearly dependent"):
        estimator().fit(X, y, sample_weight=np.arange(len(y)) < 200)


@either
def test_an_automatic_fit_that_finds_nothing_says_so(estimator):
    X, y, _ = phase_problem()
    with pytest.warns(RecoveryWarning, match="negative eigenvalues"):
        assert estimator(fit_intercept=False).fit(X, -y).rank_ == 0


@either
@pytest.mark.parametrize("wrap", [aslinearoperator, RowSubset])
def test_faulty_operators_are_refused(estimator, wrap):
    X, y, _ = phase_problem(complex_valued=True)
    back, count = X.conj().T.dot, len(X)
    cases = [
        ((X.dot, None), "no adjoint"),
        ((X.dot, lambda v: back(v) / count), "not the conjugate transpose"),
        ((X.dot, lambda v: (X.T @ v).conj()), "not the conjugate transpose"),
        ((X.dot, lambda v: np.nan * back(v)), "returns NaN"),
        ((X.dot, back, None, float), "dtype=complex"),
    ]
    for arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            estimator().fit(wrap(LinearOperator(X.shape, *arguments)), y)


@either
@pytest.mark.parametrize("wrap", [aslinearoperator, RowSubset])
@pytest.mark.parametrize("kind", ["broadcasts", "transforms the last axis"])
def test_an_operator_for_flat_vectors_is_refused_where_scipy_passes_columns(estimator, wrap, kind):
    X, y, _ = phase_problem(complex_valued=True)
    size, back, spectral = X.shape[1], X.conj().T.dot, np.fft.ifft(X, axis=1)
    products = {
        "broadcasts": (lambda v: X @ (np.ones(size) * v), back),
        "transforms the last axis": (
            lambda v: spectral @ np.fft.fft(v),
            lambda v: size * np.fft.ifft(spectral.conj().T @ v),
        ),
    }
    operator, fitted = wrap(LinearOperator(X.shape, *products[kind])), estimator().fit(X, y)
    passed = []
    LinearOperator((1, 1), lambda v: passed.append(v.ndim) or v, dtype=float) @ np.ones((1, 2))
    if 2 not in passed:  # from SciPy 1.18 on
        np.testing.assert_allclose(estimator().fit(operator, y).predict(operator), y, atol=0.01)
        return
    with pytest.raises(ValueError, match="ravel"):
        estimator().fit(operator, y)
    with pytest.raises(ValueError, match="ravel"):
        fitted.predict(operator)


@either
@quiet
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(1, 5), (60, 1)])
def test_intensities_that_only_zero_can_explain(estimator, shape, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal(shape), rng.standard_normal(shape[0])
    y *= -np.sign(y @ (X**2).sum(axis=1))
    model = estimator(loss="squared").fit(1e8 * X, y)
    assert (model.rank_, model.trace_bound_, model.n_iter_, model.converged_) == (0, 0, 1, True)
    assert model.path_["chosen"].sum() == 1


@both
def test_warm_start(estimator):
    X, y, signal = phase_problem(noise=0.1)
    bound = 0.8 * signal @ signal
    model = estimator(trace_bound=bound, warm_start=True, solver="fwpg").fit(X, y)
    assert model.n_iter_ > 1
    assert model.fit(X, y).n_iter_ == 1
    model.set_params(trace_bound=bound / 2).fit(X, y)
    assert model.singular_values_.sum() == pytest.approx(bound / 2)


@both
def test_repeatable_on_any_number_of_threads(estimator):
    X, y, _ = phase_problem(110, 50, noise=0.1)
    first, second, threaded = (estimator(n_jobs=jobs).fit(X, y) for jobs in (1, 1, 2))
    np.testing.assert_array_equal(first.components_, second.components_)
    np.testing.assert_allclose(first.components_, threaded.components_, atol=1e-5)


@both
def test_a_sparse_matrix_and_numpys_global_state_are_untouched(estimator):
    X, y, _ = phase_problem(20, 12)
    columns, values = np.tile(np.arange(20)[::-1], 2 * len(X)), np.tile(X[:, ::-1] / 2, 2).ravel()
    parts = values, columns.astype(np.int32), 40 * np.arange(len(X) + 1, dtype=np.int32)
    unsorted_repeats = scipy.sparse.csr_array(tuple(part.copy() for part in parts), X.shape)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert error(estimator().fit(unsorted_repeats, y).predict(X), y) < 1e-3
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    held = unsorted_repeats.data, unsorted_repeats.indices, unsorted_repeats.indptr
    np.testing.assert_equal(held, parts)


@both
def test_score_is_d2_on_absolute_error(estimator):
    X, y, _ = phase_problem()
    model, wrong = estimator().fit(X, y), corrupted(y, 0.1)[0]
    expected = 1 - abs(wrong - y).sum() / abs(wrong - np.median(wrong)).sum()
    assert model.score(X, wrong) == pytest.approx(expected, abs=1e-3)


@both
def test_bad_input(estimator):
    X, y, _ = phase_problem()
    holed = pd.DataFrame(X).add_prefix("x")
    holed.loc[3, "x5"] = np.nan
    cases = [
        ((X, y + 0j), "Complex data not supported in y"),
        ((X, y[1:]), "inconsistent with the 120 rows"),
        ((X, y.reshape(10, 12)), r"y.ravel\(\)"),
        ((X, np.ma.masked_greater(y, 30)), "y contains NaN"),
        ((X, np.where(y > 30, np.inf, y)), "y contains infinity"),
        ((holed, y), "'x5' of X contains NaN"),
        ((np.ma.masked_greater(X, 2), y), "of X contains NaN"),
        ((X, y, -y), "negative"),
    ]
    for arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            estimator().fit(*arguments)


@either
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("size", "weight"), [(1e100, 0), (1e200, 0), (1e200, 1)])
def test_a_row_beyond_the_range_of_the_others_is_refused(estimator, container, size, weight):
    X, y, _ = phase_problem(30)
    X[1, 3] = size
    with pytest.raises(ValueError, match="Row 1 of X.*Leave that row out"):
        estimator().fit(container(X), y, np.where(np.arange(len(y)) == 1, weight, 1))


@both
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("size", [1e6, 1e50])
def test_a_wild_row_without_weight_gives_no_warning(estimator, container, size):
    X, y, _ = phase_problem(30)
    X[1, 3], weights = size, np.arange(len(y)) != 1
    model = estimator().fit(container(X), y, weights)
    assert error(model.predict(X[weights]), y[weights]) < 1e-3


@either
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_column_that_only_rows_without_weight_fill_is_not_measured(estimator, container):
    X, y, _ = phase_problem(30)
    X[10:, 3] = 0
    with pytest.warns(RecoveryWarning, match="column 3 of X is zero"):
        estimator().fit(container(X), y, np.arange(len(y)) >= 10)


@both
@pytest.mark.parametrize("parameters", [{}, {"trace_bound": 5.0}, {"alpha": 20.0}])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_constant_in_y_changes_only_the_intercept(estimator, loss, parameters):
    X, y, _ = phase_problem(noise=0.05)
    model = estimator(loss=loss, fit_intercept=True, **parameters)
    plain, raised = (clone(model).fit(X, y + constant) for constant in (0, -3e6))
    assert raised.intercept_ + 3e6 == pytest.approx(plain.intercept_, abs=1e-4)
    assert raised.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    np.testing.assert_allclose(raised.singular_values_, plain.singular_values_, rtol=1e-5)
    assert parameters or abs(plain.intercept_) < 0.03 * y.mean()


@both
@pytest.mark.parametrize("size", [20, 140])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_convex_params_state_the_problem_that_was_proved(estimator, loss, size):
    X, y, signal = phase_problem(size, 12, noise=0.1)
    model = estimator(loss=loss).fit(X, y)
    assert model.intercept_ == 0
    assert model.convex_params_.get("fit_intercept", False) == (size > 128)
    assert model.trace_bound_ > 0.3 * signal @ signal
    again = clone(model).set_params(**model.convex_params_).fit(X, y)
    assert again.objective_ == pytest.approx(model.objective_, rel=2e-4)
    assert abs(again.components_[0] @ signal) > 0.85 * np.linalg.norm(signal)
    if size <= 128:
        assert error(again.set_params(refit=True).fit(X, y).predict(X), model.predict(X)) < 1e-5
