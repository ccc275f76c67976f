"""Every solver, through the estimators, against CVXPY."""

import warnings
from contextlib import suppress
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from skrank import HuberMatrixSensing, RankOnePhaseRecovery
from tests.measured.problems import corrupted, draw, lifted, phase_problem, sensing_problem

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

GENERAL = ["auto", "factored", "fw", "fwpg", "pg", "fista", "nesterov", "sgd", "block_fw"]
PSD = [*GENERAL, "regfw", "regfw_pg", "randomized_fw", "away_fw"]
SUBLINEAR = {"fw", "regfw", "away_fw", "cgcg", "cgcg_p", "alt_cgpg", "alt_pgcg"}
LOSSES = {
    "squared": lambda r: cp.square(r) / 2,
    "huber": lambda r: cp.huber(r, 0.7) / 2,
    "absolute": cp.abs,
}


def reference(problem):
    """The optimum, well within the 2e-7 that the tests allow.

    Whether Clarabel reaches a tolerance depends on the processor's rounding, so this takes the
    tightest that it does reach. SCS, which is slower, is the last resort.
    """
    attempts = [("CLARABEL", {"tol_feas": tol, "tol_gap_rel": tol}) for tol in (1e-10, 1e-9, 1e-8)]
    for solver, options in [*attempts, ("SCS", {"eps": 1e-10})]:
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(solver, warm_start=False, **options)
            if problem.status == cp.OPTIMAL and np.isfinite(problem.value):
                return problem.value
    pytest.fail("Neither solver reached the optimum of the reference problem.")


@cache
def case(name, loss, form="bound", extra=None, weighted=False, intercept=False):
    """An estimator, its arguments to ``fit`` and the optimum."""
    psd, kind = name not in ("bilinear", "linear"), name
    shape = (5, 5) if psd else (4, 5)
    if name in ("real", "complex"):
        X, y, signal = phase_problem(5, 10, name == "complex", noise=0.1)
        model, kind, norm = RankOnePhaseRecovery(), "quadratic", np.vdot(signal, signal).real
    elif name == "pairs":
        X, _, signal = phase_problem(10, 6)
        y = (X[:, :5] @ signal[:5]) * (X[:, 5:] @ signal[:5])
        model, kind = RankOnePhaseRecovery(measurement="bilinear"), "bilinear"
        norm = signal[:5] @ signal[:5]
    else:
        X, y, matrix = sensing_problem(kind, shape, count=60, noise=0.1)
        model = HuberMatrixSensing(measurement=kind, shape=shape)
        norm = np.linalg.norm(matrix, "nuc")
    y = corrupted(y, 0.05)[0]
    model.set_params(loss=loss, huber_threshold=0.7)

    W = cp.Variable(shape, hermitian=name == "complex", symmetric=psd and name != "complex")
    real = cp.real if name == "complex" else lambda value: value
    size = real(cp.trace(W)) if psd else cp.normNuc(W)
    rows = lifted(X, kind, shape)
    residual = real(rows @ cp.vec(W, order="C")) - y
    constraints, penalty, weights = [W >> 0] if psd else [], 0, np.ones(len(y))
    if form == "bound":
        model.set_params(trace_bound=0.5 * norm)
        constraints.append(size <= 0.5 * norm)
    else:
        model.set_params(alpha=8.0)
        penalty = 8.0 * size
    if weighted:
        weights = np.arange(len(y)) % 4 * 1.5
    if intercept:
        model.set_params(fit_intercept=True)
        residual = residual + cp.Variable()
    if extra:
        S = cp.Variable(len(y) if extra == "outlier_bound" else rows.shape[1])
        residual = residual + (S if extra == "outlier_bound" else rows @ S)
        model.set_params(**{extra: 2.0})
        constraints.append(cp.norm1(S) <= 2)
    objective = cp.Minimize(weights @ LOSSES[loss](residual) + penalty)
    return model, (X, y, weights), reference(cp.Problem(objective, constraints))


def check(solver, *description, **parameters):
    tol = 1e-2 if solver in SUBLINEAR else 1e-3 if description[1] == "absolute" else 1e-6
    agrees(solver, *case(*description), tol, **parameters)


def agrees(solver, template, data, optimum, tol, **parameters):
    for max_iter in (1, 3, 10, 5000):
        settings = {"solver": solver, "tol": tol, "max_iter": max_iter, **parameters}
        model = type(template)(**template.get_params() | settings).fit(*data)
        assert model.objective_ - model.dual_gap_ <= optimum * (1 + 2e-7)
        assert model.objective_ >= optimum * (1 - 2e-7)
    assert model.converged_
    assert model.rank_ > 0
    assert model.objective_ == pytest.approx(optimum, rel=1.02 * tol + 2e-7)
    return model


@pytest.mark.parametrize("solver", PSD)
@pytest.mark.parametrize(
    "description",
    [("real", "squared"), ("complex", "squared"), ("pairs", "squared"), ("quadratic", "huber")],
)
def test_psd_problems(description, solver):
    check(solver, *description)


@pytest.mark.parametrize("solver", GENERAL)
@pytest.mark.parametrize("name", ["bilinear", "linear"])
def test_rectangular_problems(name, solver):
    check(solver, name, "huber")


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("name", ["complex", "quadratic", "bilinear", "linear"])
def test_penalty_with_weights(name, solver):
    check(solver, name, "huber", "penalty", None, True)


@pytest.mark.parametrize("solver", ["auto", "regfw"])
@pytest.mark.parametrize("name", ["real", "complex"])
def test_absolute_loss(name, solver):
    check(solver, name, "absolute")


@pytest.mark.parametrize("solver", ["auto", "fw", "fwpg", "regfw", "alt_pgcg"])
@pytest.mark.parametrize("name", ["real", "complex"])
def test_outlier_bound(name, solver):
    check(solver, name, "squared", "bound", "outlier_bound")


@pytest.mark.parametrize("solver", ["auto", "fista", "regfw_pg"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_outlier_bound_under_any_loss(loss, weighted, solver):
    check(solver, "real", loss, "bound", "outlier_bound", weighted)


@pytest.mark.parametrize("solver", ["auto", "fw", "alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p"])
def test_sparse_part(solver):
    check(solver, "linear", "huber", "bound", "sparse_bound")


@pytest.mark.parametrize(
    ("solver", "description"),
    [
        *((solver, ("real", "squared", "bound", None, False)) for solver in PSD),
        ("auto", ("complex", "huber", "penalty", None, True)),
        ("auto", ("real", "absolute", "bound", None, True)),
        ("auto", ("real", "huber", "bound", "outlier_bound", False)),
        ("fw", ("real", "squared", "bound", "outlier_bound", False)),
        ("auto", ("bilinear", "squared", "penalty", None, True)),
        ("auto", ("linear", "huber", "bound", "sparse_bound", False)),
    ],
)
def test_an_intercept(solver, description):
    check(solver, *description, True)


@cache
def counts(loss, form, signal_type, background, photons):
    """Like `case`, for intensities. A ``background`` that is not None is fitted."""
    X, y, signal = phase_problem(4, 12, complex_valued=True)
    scale, weights = photons / y.mean(), 1 + np.arange(len(y)) % 3 / 2
    y = np.random.default_rng(0).poisson(scale * y + (background or 0)).astype(float)
    W = cp.Variable((4, 4), hermitian=signal_type == "auto", symmetric=signal_type == "real")
    mean = cp.real(lifted(X, "quadratic", (4, 4)) @ cp.vec(W, order="C"))
    mean = mean if background is None else mean + cp.Variable()
    terms = {
        "poisson": cp.kl_div(y, mean),
        "amplitude": (mean + y) / 2 - cp.multiply(np.sqrt(y), cp.sqrt(mean)),
        "squared": cp.square(mean - y) / 2,
    }
    trace = cp.real(cp.trace(W)) if signal_type == "auto" else cp.trace(W)
    bound = {"tight": 0.5, "loose": 3}.get(form, 0) * scale * np.vdot(signal, signal).real
    model = RankOnePhaseRecovery(loss=loss, signal_type=signal_type)
    model.set_params(fit_intercept=background is not None)
    model.set_params(**{"trace_bound": bound} if bound else {"alpha": 30.0})
    objective = cp.Minimize(weights @ terms[loss] + (0 if bound else 30 * trace))
    problem = cp.Problem(objective, [W >> 0, trace <= bound] if bound else [W >> 0])
    return model, (X, y, weights), reference(problem)


@pytest.mark.parametrize("solver", PSD)
@pytest.mark.parametrize("loss", ["poisson", "amplitude"])
def test_intensity_losses_by_every_solver(loss, solver):
    agrees(solver, *counts(loss, "tight", "auto", None, 3), 1e-2 if solver in SUBLINEAR else 1e-4)


@pytest.mark.parametrize("loss", ["poisson", "amplitude", "squared"])
@pytest.mark.parametrize("form", ["tight", "loose", "penalty"])
@pytest.mark.parametrize(
    "options", [("real", None, 2), ("auto", None, 50), ("auto", 8, 20), ("auto", 0, 2)]
)
def test_real_signals_backgrounds_and_zero_counts(loss, form, options):
    agrees("auto", *counts(loss, form, *options), 1e-4)


@cache
def restricted(kind, complex_valued, psd, trace, intercept=False):
    """Like `case`, for sensing. With ``psd`` None, the trace is fixed."""
    rng, shape = np.random.default_rng(0), (3, 4) if psd is False else (4, 4)
    row = {"quadratic": shape[:1], "bilinear": (sum(shape),), "linear": shape}[kind]
    X, factor = draw(rng, (70, *row), complex_valued), draw(rng, (4, 2), complex_valued)
    if kind == "bilinear":
        rows = lifted(np.hstack([X[:, : shape[0]], X[:, shape[0] :].conj()]), kind, shape)
    else:
        rows = lifted(X.conj() if kind == "linear" else X, kind, shape)
    truth = (factor @ factor.conj().T)[: shape[0]] / np.vdot(factor, factor).real
    y = corrupted((rows @ truth.ravel()).real + 0.1 * draw(rng, 70), 0.05)[0]
    W = cp.Variable(shape, complex=True) if psd is False else cp.Variable(shape, hermitian=True)
    constraints = [] if complex_valued else [cp.imag(W) == 0]
    size = cp.normNuc(W) if psd is False else cp.real(cp.trace(W))
    constraints += [size == trace if psd is None else size <= trace]
    constraints += [] if psd is False else [W >> 0]
    residual = cp.real(rows @ cp.vec(W, order="C")) - y + (cp.Variable() if intercept else 0)
    problem = cp.Problem(cp.Minimize(cp.sum(LOSSES["huber"](residual))), constraints)
    model = HuberMatrixSensing(
        measurement=kind, shape=shape, huber_threshold=0.7, trace_bound=trace
    )
    model.set_params(psd=psd is not False, fixed_trace=psd is None, fit_intercept=intercept)
    return model, (X, y), reference(problem)


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("kind", ["bilinear", "linear"])
@pytest.mark.parametrize(("complex_valued", "psd"), [(True, False), (True, True), (False, True)])
def test_complex_and_psd_sensing(solver, kind, complex_valued, psd):
    model = agrees(solver, *restricted(kind, complex_valued, psd, 0.6), 1e-5)
    X, y = restricted(kind, complex_valued, psd, 0.6)[1]
    assert LOSSES["huber"](model.predict(X) - y).value.sum() == pytest.approx(model.objective_)
    assert model.transform(X).shape == (70, len(model.get_feature_names_out()))


@pytest.mark.parametrize("trace", [0.5, 2.0, 9.0])
@pytest.mark.parametrize(
    ("solver", "kind", "intercept"),
    [("auto", "quadratic", True), ("auto", "bilinear", False)]
    + [(solver, "linear", False) for solver in ("auto", "fw", "fwpg", "randomized_fw")],
)
def test_a_fixed_trace(solver, kind, intercept, trace):
    problem = restricted(kind, True, None, trace, intercept)
    model, (X, y) = agrees(solver, *problem, 1e-2 if solver == "fw" else 1e-5), problem[1]
    assert LOSSES["huber"](model.predict(X) - y).value.sum() == pytest.approx(model.objective_)
    assert np.trace(model.matrix_) == pytest.approx(trace, rel=1e-10)
    refitted = model.set_params(refit=solver == "auto").fit(X, y)
    assert np.trace(refitted.matrix_) == pytest.approx(trace, rel=1e-10)


@pytest.mark.parametrize("solver", ["auto", "fista", "block_fw"])
@pytest.mark.parametrize("loss", ["huber", "squared"])
def test_several_outputs(solver, loss):
    rng = np.random.default_rng(0)
    X, weights = draw(rng, (30, 5)) + 2, np.arange(30) % 3
    y = X @ draw(rng, (5, 2)) @ draw(rng, (2, 4)) + rng.standard_t(2, (30, 4)) + [0, 9, -50, 3]
    W, constants = cp.Variable((5, 4)), cp.Variable((1, 4))
    terms = LOSSES[loss](X @ W + np.ones((30, 1)) @ constants - y)
    problem = cp.Problem(cp.Minimize(cp.sum(weights @ terms)), [cp.normNuc(W) <= 3])
    model = HuberMatrixSensing(measurement="linear", loss=loss, huber_threshold=0.7)
    model.set_params(trace_bound=3, fit_intercept=True)
    model = agrees(solver, model, (X, y, weights), reference(problem), 1e-6)
    np.testing.assert_allclose(model.coef_, W.value.T, atol=2e-2)
    np.testing.assert_allclose(model.predict(X), X @ model.coef_.T + model.intercept_)
    np.testing.assert_allclose(model.predict(X), X @ W.value + constants.value, atol=5e-2)


@pytest.mark.parametrize("step", ["quadratic_bound", "fixed"])
@pytest.mark.parametrize("solver", ["fw", "regfw"])
@pytest.mark.parametrize("guess", [1e-3, 1e3])
def test_bad_guesses_keep_the_gap_valid(solver, step, guess):
    check(solver, "real", "squared", step=step, beta=guess, gap_estimate=1 / guess)


@pytest.mark.parametrize("solver", ["auto", "fwpg", "randomized_fw"])
def test_an_automatic_bound_is_certified_as_a_bound(solver):
    X, y, _ = sensing_problem(shape=(5, 5), count=80, noise=0.1)
    model = HuberMatrixSensing(solver=solver).fit(X, corrupted(y, 0.05)[0])
    W = cp.Variable((5, 5), PSD=True)
    residual = lifted(X, "quadratic", (5, 5)) @ cp.vec(W, order="C") - corrupted(y, 0.05)[0]
    objective = cp.Minimize(cp.sum(cp.huber(residual, model.huber_threshold_)) / 2)
    optimum = reference(cp.Problem(objective, [cp.trace(W) <= model.trace_bound_]))
    assert model.converged_
    assert model.objective_ - model.dual_gap_ <= optimum * (1 + 2e-7)
    assert model.objective_ == pytest.approx(optimum, rel=1.1e-4)


def test_a_solver_that_does_not_apply_lists_those_that_do():
    X, y, _ = sensing_problem("bilinear")
    with pytest.raises(ValueError, match="'regfw' cannot solve.*'fwpg'"):
        HuberMatrixSensing(measurement="bilinear", solver="regfw").fit(X, y)
