"""RankOnePhaseRecovery: recovery, its warnings and its certificate."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from skrank import RankOnePhaseRecovery, RecoveryWarning
from skrank._measured import trials
from skrank._solvers import eigengap
from skrank._solvers.datafits import smoothness
from skrank.datasets import make_bilinear_rank_one
from skrank.operators import CodedDiffraction, Ptychography, ShortTimeFourier
from tests.measured.problems import corrupted, draw, lifted, phase_error, phase_problem

pytestmark = pytest.mark.filterwarnings("error::skrank.RecoveryWarning")


def diffraction(side=8, patterns=8):
    rng = np.random.default_rng(0)
    X = CodedDiffraction(rng.choice([1, -1, 1j, -1j], (patterns, side, side)))
    image = rng.random(side**2)
    return X, abs(X @ image) ** 2, image


@pytest.mark.parametrize(("ratio", "complex_valued"), [(6, False), (8, True)])
@pytest.mark.parametrize(("tol", "accuracy"), [(1e-4, 1e-3), (1e-8, 1e-6)])
def test_noise_free_recovery(ratio, complex_valued, tol, accuracy):
    for seed in range(8):
        X, y, signal = phase_problem(100, ratio, complex_valued, seed=seed)
        model = RankOnePhaseRecovery(tol=tol).fit(X, y)
        assert phase_error(model.signal_, signal) < accuracy
        assert model.eigengap_bound_ <= 0
        assert model.objective_ == pytest.approx(0.5 * ((model.predict(X) - y) ** 2).sum(), 1e-3)


@pytest.mark.parametrize("remedy", ["huber", "absolute", "outlier_bound"])
@pytest.mark.parametrize("complex_valued", [False, True])
def test_gross_errors(remedy, complex_valued):
    X, clean, signal = phase_problem(30, 12, complex_valued)
    y, wrong = corrupted(clean, 0.1)
    settings = {remedy: abs(y - clean).sum()} if remedy == "outlier_bound" else {"loss": remedy}
    model = RankOnePhaseRecovery(**settings).fit(X, y)
    assert phase_error(model.signal_, signal) < 1e-4
    np.testing.assert_array_equal(model.outliers_, wrong)
    assert np.isnan(model.eigengap_bound_) == (remedy == "absolute")


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("brightest", [0, 3, 20, 1e4])
def test_a_tenth_of_the_intensities_replaced(brightest, complex_valued):
    X, y, signal = phase_problem(100, 10, complex_valued, seed=1)
    y[:100] = np.random.default_rng(1).uniform(0, brightest * y.mean(), 100)
    assert phase_error(RankOnePhaseRecovery(loss="huber").fit(X, y).signal_, signal) < 1e-2


def test_a_robust_refit_without_noise_stops_at_rounding(monkeypatch):
    rng, rounds, converge = np.random.default_rng(0), [], trials.Fitter.converge

    def counted(*arguments, **options):
        rounds.append((fit := converge(*arguments, **options)).rounds)
        return fit

    monkeypatch.setattr(trials.Fitter, "converge", counted)
    X, signal = draw(rng, (1000, 100)), draw(rng, 100)
    y = (X @ signal) ** 2 + 500 * (rng.random(1000) < 0.1)
    assert phase_error(RankOnePhaseRecovery(loss="huber").fit(X, y).signal_, signal) < 1e-9
    assert max(rounds) < trials.MAX_ROUNDS / 2


def test_bright_errors_that_the_convex_optimum_follows():
    X, y, signal = phase_problem(40, 8, complex_valued=True)
    y[:40] = 10 * y.mean()
    assert phase_error(RankOnePhaseRecovery(loss="huber").fit(X, y).signal_, signal) < 1e-4


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 1e-3), (0.05, 0.04)])
def test_large_image(noise, limit):
    X, y, image = diffraction(side=48)
    y = y + noise * y.mean() * np.random.default_rng(0).standard_normal(len(y))
    assert phase_error(RankOnePhaseRecovery().fit(X, y).signal_, image) < limit


@pytest.mark.parametrize("complex_valued", [False, True])
def test_signal_and_transform(complex_valued):
    X, y, _ = phase_problem(complex_valued=complex_valued)
    model = RankOnePhaseRecovery().fit(X, y)
    largest, field = model.signal_[abs(model.signal_).argmax()], X @ model.signal_
    assert largest == pytest.approx(abs(largest))
    columns = [field.real, field.imag] if complex_valued else [field]
    np.testing.assert_allclose(model.transform(X), np.column_stack(columns))
    assert len(model.get_feature_names_out()) == len(columns)


@pytest.mark.parametrize(
    ("X", "reason"),
    [
        (np.eye(8), "too few"),
        (np.vstack([np.eye(8) * k for k in range(1, 7)]), "8 groups"),
        (phase_problem(8)[0] * (np.arange(8) != 3), "column 3"),
        (phase_problem(8)[0][:, [0, 1, 2, 3, 4, 5, 6, 6]], "dependent, with rank 7"),
        (aslinearoperator(phase_problem(8)[0][:, [0, 1, 2, 3, 4, 5, 6, 6]]), "another solution"),
        (np.tile(phase_problem(8)[0][:6], (12, 1)), "too few"),
    ],
)
def test_undetermined_signals_are_reported(X, reason):
    with pytest.warns(RecoveryWarning, match=reason):
        RankOnePhaseRecovery().fit(X, (X @ np.arange(1.0, 9)) ** 2)


def test_data_that_hold_no_single_signal_are_reported():
    X, y, _ = phase_problem(20)
    rng = np.random.default_rng(1)
    with pytest.warns(RecoveryWarning, match="pure noise"):
        RankOnePhaseRecovery().fit(X, rng.permutation(y))
    with pytest.warns(RecoveryWarning, match="mixture of signals"):
        RankOnePhaseRecovery(signal_type="real").fit(X, y + (X @ draw(rng, 20)) ** 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dense_side", [400, 5])
@pytest.mark.parametrize("max_iter", [1, 4, 10, 200])
def test_eigengap_bound_against_the_true_beta(max_iter, dense_side, monkeypatch):
    for module in (eigengap, smoothness):
        monkeypatch.setattr(module, "LAPACK_SIDE", dense_side)
    data = make_bilinear_rank_one(20, noise_variance=0.2, random_state=0)
    model = RankOnePhaseRecovery(
        measurement="bilinear", trace_bound=10, solver="fw", max_iter=max_iter, beta=1e-9, tol=1e-3
    ).fit(data.X, data.y)
    forms = lifted(data.X, "bilinear", (20, 20)).reshape(-1, 20, 20)
    forms = ((forms + forms.transpose(0, 2, 1)) / 2).reshape(-1, 400)
    matrix = model.components_.T * model.singular_values_ @ model.components_
    low = np.linalg.eigvalsh(((forms @ matrix.ravel() - data.y) @ forms).reshape(20, 20))
    beta = np.linalg.norm(forms, 2) ** 2
    best = min(low[1], 0) - low[0] - 2 * np.sqrt(2 * beta * model.dual_gap_)
    assert model.eigengap_bound_ <= max(best, 0) + 1e-9
    if model.converged_:
        assert model.eigengap_bound_ > 0.5 * best > 0


def test_no_eigengap_is_claimed_at_rank_two():
    X, y, _ = phase_problem(10, 20)
    y = y + (X @ draw(np.random.default_rng(1), 10)) ** 2
    model = RankOnePhaseRecovery(trace_bound=0.8 * y.mean(), tol=1e-9).fit(X, y)
    assert model.convex_rank_ > 1
    assert model.eigengap_bound_ <= 0


def test_refit_beats_the_papers_bound():
    data = make_bilinear_rank_one(60, random_state=0)
    shrunk = RankOnePhaseRecovery(measurement="bilinear", trace_bound=30).fit(data.X, data.y)
    model = RankOnePhaseRecovery(measurement="bilinear").fit(data.X, data.y)
    unit = data.signal / np.sqrt(60)
    assert phase_error(model.components_[0], unit) < phase_error(shrunk.components_[0], unit)
    assert model.transform(data.X).shape == (1200, 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["real", "complex", "operator"])
def test_grid_search(kind):
    X, y, signal = diffraction(4) if kind == "operator" else phase_problem(8, 15, kind == "complex")
    trace = np.vdot(signal, signal).real
    grid = {
        "trace_bound": [trace / 4, trace],
        "beta": ["auto", 1e3],
        "gap_estimate": [1.0],
        "solver": ["auto", "regfw"],
    }
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(RankOnePhaseRecovery(max_iter=10), grid, cv=folds, error_score="raise")
    assert search.fit(X, y).best_params_["trace_bound"] == trace
    assert search.best_score_ > 0.99


@pytest.mark.parametrize("complex_valued", [False, True])
def test_bilinear_conjugates_the_second_half_and_either_half_may_see_a_column(complex_valued):
    rng = np.random.default_rng(0)
    (A, B), signal = draw(rng, (2, 200, 8), complex_valued), draw(rng, 8, complex_valued)
    A[:, 2] = 0
    y = ((A @ signal) * (B @ signal).conj()).real
    model = RankOnePhaseRecovery(measurement="bilinear").fit(np.hstack([A, B]), y)
    assert phase_error(model.signal_, signal) < 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_an_unpenalised_fit_stays_out_of_the_null_space(seed):
    row = np.random.default_rng(seed).standard_normal((1, 9))
    model = RankOnePhaseRecovery(alpha=0, loss="absolute", tol=0, max_iter=30)
    with pytest.warns(UserWarning):  # too few measurements, and perhaps not converged
        model.fit(row, [3.0])
    assert model.singular_values_ == pytest.approx([3 / np.sum(row**2)])


def test_complex_numbers_held_as_objects():
    X, y, signal = phase_problem(complex_valued=True)
    assert phase_error(RankOnePhaseRecovery().fit(X.astype(object), y).signal_, signal) < 1e-3


@pytest.mark.parametrize("measurement", ["quadratic", "bilinear"])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_rows_without_weight_leave_the_eigengap_certificate_alone(measurement, tol):
    X, y, signal = phase_problem(20, 25, noise=0.01)
    X, weights = X if measurement == "quadratic" else np.hstack([X, X]), np.arange(len(y)) >= 50
    X[:50, 3] *= 1e10
    model = RankOnePhaseRecovery(
        trace_bound=0.8 * signal @ signal, measurement=measurement, tol=tol
    )
    wanted = model.fit(X[50:], y[50:]).eigengap_bound_
    assert model.fit(X, y, weights).eigengap_bound_ == pytest.approx(wanted, rel=0.05)
    assert 0 < model.eigengap_bound_ <= model.eigengap_


def photon_counts(X, image, photons, background=0.0, seed=0):
    image = image * np.sqrt(photons / np.mean(abs(X @ image) ** 2))
    return np.random.default_rng(seed).poisson(abs(X @ image) ** 2 + background), image


def scan(side=16):
    rng = np.random.default_rng(0)
    probe = np.outer(*[np.hanning(10)[1:-1]] * 2) * np.exp(2j * np.pi * rng.random((8, 8)))
    positions = np.mgrid[:side:2, :side:2].reshape(2, -1).T
    return Ptychography(probe, positions, (side, side), periodic=True)


@pytest.mark.parametrize("X", [diffraction(8)[0], diffraction(16)[0], scan()])
@pytest.mark.parametrize("photons", [10, 1000])
def test_photon_counts_reach_the_maximum_likelihood(X, photons):
    y, image = photon_counts(X, draw(np.random.default_rng(0), X.shape[1], True), photons)

    def likelihood(point):
        field = X @ point.view(complex)
        mean = abs(field) ** 2
        return kl_div(y, mean).sum(), 2 * X.rmatvec((1 - y / mean) * field).view(float)

    best = minimize(likelihood, image.view(float), jac=True, method="L-BFGS-B").x.view(complex)
    model = RankOnePhaseRecovery(loss="poisson").fit(X, y.reshape(X.pattern_shape))
    assert phase_error(model.signal_, image) < 1.1 * phase_error(best, image)
    assert model.convex_params_["loss"] == ("squared" if X.shape[1] > 128 else "poisson")
    again = clone(model).set_params(**model.convex_params_).fit(X, y)
    assert again.objective_ == pytest.approx(model.objective_, rel=2e-4)


@pytest.mark.parametrize("loss", ["poisson", "amplitude", "squared"])
@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("background", [0, 500])
def test_a_background(loss, side, background):
    X, _, image = diffraction(side)
    y, image = photon_counts(X, image, 200, background)
    model = RankOnePhaseRecovery(loss=loss, fit_intercept=True).fit(X, y)
    assert model.intercept_ == pytest.approx(background, abs=6)
    assert phase_error(model.signal_, image) < 0.1


@pytest.mark.parametrize("seed", [0, 6])
def test_a_weak_second_rank_in_the_convex_optimum_is_found(seed):
    rng = np.random.default_rng(seed)
    X = CodedDiffraction(np.exp(2j * np.pi * rng.random((6, 24, 24))))
    y = rng.poisson(abs(X @ draw(rng, 576, True)) ** 2 / 100)
    model = RankOnePhaseRecovery(max_iter=15).fit(X, y)
    assert model.converged_ and model.convex_rank_ > 1


def test_real_and_nonnegative_signals_are_recovered_more_closely():
    X, _, image = diffraction(24)
    y, image = photon_counts(X, image * (image > 0.6), 30)
    fits = [
        RankOnePhaseRecovery(loss="poisson", signal_type=kind).fit(X, y)
        for kind in ("auto", "real", "nonnegative")
    ]
    free, real, nonnegative = (phase_error(fit.signal_, image) for fit in fits)
    assert 1.25 * real < free and 1.1 * nonnegative < real
    assert fits[2].signal_.dtype == float and fits[2].signal_.min() == 0
    field = X @ fits[1].signal_
    np.testing.assert_allclose(fits[1].transform(X), np.column_stack([field.real, field.imag]))


def test_a_beam_stop():
    X, y, image = diffraction(12, 10)
    weights = np.ones((12, 12))
    weights[:2, :2] = 0
    patterns = np.where(weights, y.reshape(X.pattern_shape), np.nan)
    model = RankOnePhaseRecovery(loss="amplitude").fit(X, patterns, weights)
    assert phase_error(model.signal_, image) < 1e-3
    assert model.score(X, patterns, weights) > 0.99
    with pytest.raises(ValueError, match="NaN.*weight of 0"):
        model.fit(X, patterns)


def test_a_real_signal_from_its_one_sided_spectrogram():
    X = ShortTimeFourier(np.hanning(18)[1:-1], 2, 48, onesided=True)
    signal = draw(np.random.default_rng(0), 48)
    y = abs(X @ signal) ** 2
    assert phase_error(RankOnePhaseRecovery(signal_type="real").fit(X, y).signal_, signal) < 1e-2
    with pytest.warns(RecoveryWarning, match="signal_type='real'"):
        RankOnePhaseRecovery().fit(X, y)


def test_crossing_chirps_are_not_left_with_the_wrong_signs():
    X = ShortTimeFourier(np.hanning(18)[1:-1], 4, 64, onesided=True)
    times, rates = np.linspace(0, 1, 64), np.random.default_rng(3).uniform(6.4, 44.8, (2, 3, 1))
    signal = np.sin(rates[0] * times + rates[1] * times**2).sum(axis=0)
    model = RankOnePhaseRecovery(signal_type="real").fit(X, abs(X @ signal) ** 2)
    assert phase_error(model.signal_, signal) < 1e-2


@pytest.mark.parametrize("noise", ["even", "counts", "proportional"])
def test_a_stretch_that_fits_badly_is_reported_and_noise_is_not(noise):
    rng, X = np.random.default_rng(0), ShortTimeFourier(np.hanning(18)[1:-1], 2, 160)
    signal = rng.standard_normal(160) * np.repeat([300, 900, 150, 300], 40)
    y, shocks = abs(X @ signal) ** 2, rng.standard_normal(X.shape[0])
    y += shocks * {"even": 1e3, "counts": np.sqrt(y), "proportional": 1e-3 * y}[noise]
    model = RankOnePhaseRecovery(signal_type="real")
    with warnings.catch_warnings(action="error", category=RecoveryWarning):
        model.fit(X, y, signal_init=signal)
    y.reshape(X.pattern_shape)[25] *= 2
    with pytest.warns(RecoveryWarning, match="a few patterns"):
        model.fit(X, y, signal_init=signal)


def test_a_guess_picks_among_signals_that_fit_alike():
    X, signal = np.vstack([np.eye(4) * k for k in range(1, 7)]), np.array([4.0, -3, 2, -1])
    for signs in [1, 1, 1, 1], [1, -1, -1, 1]:
        with pytest.warns(RecoveryWarning):
            model = RankOnePhaseRecovery().fit(
                X, (X @ signal) ** 2, signal_init=1e9j * np.r_[signs]
            )
        np.testing.assert_allclose(model.signal_, abs(signal) * signs, atol=1e-3)


@pytest.mark.parametrize("spread", [0.5, 1.0])
def test_rows_of_unequal_length(spread):
    X, _, signal = phase_problem(150, 8)
    X *= np.exp(spread * draw(np.random.default_rng(1), (len(X), 1)))
    assert phase_error(RankOnePhaseRecovery().fit(X, (X @ signal) ** 2).signal_, signal) < 1e-3


@pytest.mark.parametrize(
    ("parameters", "shift", "guess", "message"),
    [
        ({"loss": "poisson"}, -1, None, "raw counts with fit_intercept=True"),
        ({"loss": "amplitude", "measurement": "bilinear"}, 0, None, "needs measurement='quad"),
        ({"loss": "poisson", "outlier_bound": 1}, 0, None, "no outlier_bound"),
        ({"loss": "poisson", "trace_bound": 0}, 0, None, "Poisson loss is infinite"),
        ({}, 0, np.ones(3), "signal_init has 3 entries"),
        ({}, 0, np.zeros(12), "not all 0"),
    ],
)
def test_options_that_cannot_be_met(parameters, shift, guess, message):
    X, y, _ = phase_problem()
    with pytest.raises(ValueError, match=message):
        RankOnePhaseRecovery(**parameters).fit(X, y + shift, signal_init=guess)
