"""Seeded random problems over estimator, solver, shape, scale and missing pattern.

Set SKRANK_CASES to run more than the default number of cases for each estimator.
"""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy.special import kl_div
from sklearn.base import clone

import skrank
from skrank._solvers.registry import METHODS

CASES = int(os.environ.get("SKRANK_CASES", 30))
SIDES = [1, 2, 3, 5, 9, 17]
SCALES = [1e-30, 1e-6, 1.0, 1.0, 1e5, 1e30]


@dataclass
class Case:
    model: Any
    data: tuple
    objective: Any  # of a fitted model without a refit, penalty left out, in plain NumPy
    norm: float  # a trace norm of the right size
    gradient: float  # and a penalty


def pick(rng, options):
    return options[rng.integers(len(options))]


def table(rng, shape):
    left, right = rng.standard_normal((shape[0], 2)), rng.standard_normal((2, shape[1]))
    noise = rng.standard_normal(shape)
    spiked = left @ right + 1e3 * (rng.random(shape) < 0.05)
    kinds = [left @ right, left @ right + 0.1 * noise, noise, spiked, np.round(noise)]
    return pick(rng, [*kinds, np.eye(*shape), np.ones(shape), np.zeros(shape)])


def with_holes(rng, X):
    hidden = rng.random(X.shape) < pick(rng, [0, 0.2, 0.8])
    pattern = pick(rng, ["scattered", "row", "column", "blocks"])
    if pattern == "blocks":
        hidden |= np.add.outer(np.arange(X.shape[0]), np.arange(X.shape[1])) % 2 == 1
    elif pattern != "scattered":
        (hidden if pattern == "row" else hidden.T)[-1] = True
    hidden[0, 0] = False
    return np.where(hidden, np.nan, X)


def huber(residuals, threshold):
    clipped = np.minimum(np.abs(residuals), threshold)
    return np.nansum(clipped * (np.abs(residuals) - clipped / 2))


def completion(rng, scale):
    X = with_holes(rng, scale * table(rng, (pick(rng, SIDES), pick(rng, SIDES))))
    model = skrank.TraceNormMatrixCompletion(center=None, scale=False)
    if rng.random() < 0.3:
        model.set_params(center=pick(rng, ["columns", "both", "global"]), scale=True)
        return Case(model, (X,), None, 5, 1)

    def objective(fit):
        return np.nansum((fit.predict_entries(*np.indices(X.shape)) - X) ** 2) / 2

    return Case(model, (X,), objective, 5 * scale, scale)


def recommender(rng, scale):
    X = scale * table(rng, (pick(rng, SIDES), pick(rng, SIDES)))
    pairs = rng.integers(X.shape, size=(pick(rng, [1, 4, 30, 200]), 2))
    y = X[tuple(pairs.T)] + pick(rng, [0, scale]) * rng.random(len(pairs))
    center = pick(rng, [None, None, "both", "global"])

    def objective(fit):
        return np.sum((fit.predict(pairs) - y) ** 2) / 2

    model = skrank.TraceNormRecommender(center=center, clip=False)
    return Case(model, (pairs, y), None if center else objective, 5 * scale, scale)


def robust_pca(rng, scale):
    psd, height = rng.random() < 0.3, pick(rng, SIDES)
    X = with_holes(rng, scale * table(rng, (height, height if psd else pick(rng, SIDES))))
    model = skrank.RobustPCA(psd=psd)
    form = pick(rng, ["auto", "penalty", "bound", "absolute"])
    if form == "absolute":
        model.set_params(loss="absolute")
        return Case(model, (X,), lambda fit: np.nansum(np.abs(fit.low_rank_ - X)), 5 * scale, 1)
    if form == "penalty":
        model.set_params(sparse_alpha=scale / 2)
        return Case(model, (X,), lambda fit: huber(fit.low_rank_ - X, scale / 2), 5 * scale, scale)
    model.set_params(sparse_norm=pick(rng, ["l1", "l1", "lp", "rows", "columns"]))
    if form == "auto":
        return Case(model, (X,), None, 5 * scale, scale)

    def objective(fit):
        return np.nansum((fit.low_rank_ + fit.sparse_ - X) ** 2) / 2

    return Case(model.set_params(sparse_bound=3 * scale), (X,), objective, 5 * scale, scale)


def regression(rng, scale, model, X, clean, unit):
    errors = rng.standard_normal(clean.shape)
    y = scale * pick(
        rng, [clean, clean + 0.1 * errors, clean + 1e3 * (errors > 1.5), errors, 0 * clean]
    )
    if model.loss in ("poisson", "amplitude"):
        y = np.abs(y) * (errors > pick(rng, [-9, 0])) * (np.abs(X).sum(axis=1) > 0)
    model.set_params(fit_intercept=bool(rng.random() < 0.3))
    losses = {
        "poisson": lambda r: kl_div(y, np.maximum(r + y, 1e-12 * y)).sum(),
        "amplitude": lambda r: np.sum((np.sqrt(np.maximum(r + y, 0)) - np.sqrt(y)) ** 2) / 2,
        "squared": lambda r: np.sum(r**2) / 2,
        "huber": lambda r: huber(r, scale),
        "absolute": lambda r: np.abs(r).sum(),
    }
    gradient = scale * unit if model.loss in ("squared", "huber") else unit
    objective = None
    if model.loss != "huber" or rng.random() < 0.7:
        model.set_params(huber_threshold=scale if model.loss == "huber" else "auto")

        def objective(fit):
            return losses[model.loss](measure(fit, X) - y)

    return Case(model, (X, y), objective, 3 * scale / unit, gradient)


def measure(fit, X):
    if isinstance(fit, skrank.HuberMatrixSensing):
        return fit.predict(X)
    return np.abs(X @ fit.components_.T) ** 2 @ fit.singular_values_ + fit.intercept_


def phase(rng, scale):
    X, size = table(rng, (pick(rng, [1, 5, 60]), pick(rng, SIDES[:5]))), pick(rng, [1e-8, 1, 1e8])
    X = pick(rng, [X, rng.standard_normal(X.shape), X + 1j * rng.standard_normal(X.shape)])
    clean = np.abs(X @ rng.standard_normal(X.shape[1])) ** 2
    model = skrank.RankOnePhaseRecovery(
        loss=pick(rng, ["squared", "huber", "absolute", "poisson", "amplitude"]),
        signal_type=pick(rng, ["auto", "auto", "real", "nonnegative"]),
    )
    return regression(rng, scale, model, size * X, clean, size**2)


def sensing(rng, scale):
    kind, size = pick(rng, ["quadratic", "bilinear", "linear"]), pick(rng, [1e-8, 1, 1e8])
    p, q, count = pick(rng, SIDES[:4]), pick(rng, SIDES[:4]), pick(rng, [1, 5, 80])
    width = {"quadratic": p, "bilinear": p + q, "linear": p * q}[kind]
    X = pick(rng, [table(rng, (count, width)), *rng.standard_normal((2, count, width))])
    clean = {"quadratic": X[:, 0] ** 2, "bilinear": X[:, 0] * X[:, -1], "linear": X[:, 0]}[kind]
    model = skrank.HuberMatrixSensing(
        measurement=kind,
        shape=None if kind == "quadratic" else (p, q),
        loss=pick(rng, ["squared", "huber"]),
    )
    option = pick(rng, ["none", "complex", "psd", "outputs"])
    if option == "complex":
        X = X + 1j * rng.standard_normal(X.shape)
    elif option == "psd" and p == q:
        model.set_params(psd=True, fixed_trace=bool(rng.random() < 0.7))
    elif option == "outputs" and kind == "linear":
        clean = np.outer(clean, [1, -2, 0])
        model.set_params(shape=None)
    return regression(rng, scale, model, size * X, clean, size ** (1 if kind == "linear" else 2))


def fit_with_some_solver(rng, model, data):
    """Draw solvers until one takes the problem; "auto" takes them all."""
    for solver in ["auto"] if rng.random() < 0.3 else rng.permutation([*METHODS, "auto"]).tolist():
        try:
            model.set_params(solver=solver).fit(*data)
            break
        except ValueError as error:
            if solver == "auto" or f"solver={solver!r}" not in str(error):
                raise


@pytest.mark.parametrize("seed", range(CASES))
@pytest.mark.parametrize("family", [completion, recommender, robust_pca, phase, sensing])
def test_no_exception_nan_or_false_bound(family, seed):
    rng = np.random.default_rng([seed, len(family.__name__)])
    case = family(rng, pick(rng, SCALES))
    strength = pick(rng, [0, 0.01, 0.3, 1, 100])
    form = pick(
        rng, [{}, {"trace_bound": strength * case.norm}, {"alpha": strength * case.gradient}]
    )
    fixed = getattr(case.model, "fixed_trace", False)
    if fixed or (getattr(case.model, "loss", None) == "poisson" and "trace_bound" in form):
        form = {"trace_bound": (strength or 1) * case.norm}
    step = pick(rng, ["line_search", "quadratic_bound", "fixed"])
    model = case.model.set_params(step=step, max_iter=pick(rng, [1, 3, 25]), **form)
    copies = [part.copy() for part in case.data]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # early stops, empty columns, doubts
        warnings.simplefilter("error", RuntimeWarning)
        fit_with_some_solver(rng, model, case.data)
        output = (model.predict if len(case.data) == 2 else model.transform)(case.data[0])
        numbers = [model.objective_, model.dual_gap_, model.alpha_, model.trace_bound_]
        for values in (numbers, model.components_, model.singular_values_, output):
            assert np.isfinite(values).all()
        for part, copy in zip(case.data, copies, strict=True):
            np.testing.assert_array_equal(part, copy)
        if case.objective is None:
            return
        # Any feasible point's objective, computed here, lies above a true lower bound.
        form = form or {"trace_bound": model.trace_bound_}
        other_solution = clone(model).set_params(
            solver="auto", tol=1e-9, max_iter=40, refit=False, **form
        )
        norm = other_solution.fit(*case.data).singular_values_.sum()
        zero = clone(other_solution).set_params(trace_bound=0, alpha=None)
        if fixed or getattr(zero, "loss", None) == "poisson":  # they have no objective at 0
            zero.set_params(loss="squared", **{"fixed_trace": False} if fixed else {})
        zero.fit(*case.data)
    assert norm <= form.get("trace_bound", np.inf) * (1 + 1e-12)
    reachable, rounding = (
        case.objective(other_solution) + form.get("alpha", 0) * norm,
        case.objective(zero),
    )
    assert other_solution.objective_ == pytest.approx(reachable, rel=1e-7, abs=1e-11 * rounding)
    assert model.objective_ - model.dual_gap_ <= reachable * (1 + 1e-9) + 1e-12 * rounding
