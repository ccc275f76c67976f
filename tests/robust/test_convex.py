"""The convex fit of RobustPCA against CVXPY, for every solver and sparse norm."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse
from tests.reference import optimum_of

NORMS = {
    "l1": lambda S: cp.sum(cp.abs(S)),
    "lp": lambda S: cp.pnorm(cp.vec(S, order="C"), 1.25),
    "rows": lambda S: cp.sum(cp.norm(S, 2, axis=1)),
    "columns": lambda S: cp.sum(cp.norm(S, 2, axis=0)),
    "elastic_net": lambda S: 0.7 * cp.sum(cp.abs(S)) + 0.15 * cp.sum_squares(S),
}
BOUNDS = {"trace_bound": 7.0, "sparse_bound": 6.0}
PENALTIES = {"alpha": 1.2, "sparse_alpha": 0.8}
TWO_BLOCK = ["alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p", "fw"]
SINGLE_BLOCK = ["auto", "factored", "pg", "fista", "nesterov", "fwpg", "sgd", "block_fw"]


@cache
def data(kind):
    shape = {"tall": (9, 6), "wide": (6, 9), "square": (7, 7)}[kind]
    X = make_low_rank_plus_sparse(*shape, rank=2, density=0.15, error_scale=4, noise=0.3).X
    if kind == "square":
        X = X + 2 * np.outer(X[0], X[0]) / np.linalg.norm(X[0])
    if kind != "tall":
        X[np.random.default_rng(1).random(shape) < 0.1] = np.nan
    return X


def objective_and_constraints(X, L, S, options):
    """Written once, in CVXPY, for its variables and for our arrays alike."""
    residual = cp.multiply(~np.isnan(X), L - np.nan_to_num(X))
    norm = cp.trace(L) if options.get("psd") else cp.normNuc(L)
    size = NORMS[options.get("sparse_norm", "l1")](S)
    if options.get("loss") == "absolute":
        objective = cp.sum(cp.abs(residual))
    else:
        objective = cp.sum_squares(residual + S) / 2 + options.get("sparse_alpha", 0) * size
    objective += options.get("alpha", 0) * norm + options.get("entry_alpha", 0) * cp.sum(cp.abs(L))
    limits = [(norm, "trace_bound"), (size, "sparse_bound")]
    return objective, [value <= options[name] for value, name in limits if name in options]


@cache
def optimum(kind, **options):
    X = data(kind)
    L, S = cp.Variable(X.shape, PSD=options.get("psd", False)), cp.Variable(X.shape)
    objective, constraints = objective_and_constraints(X, L, S, options)
    best = optimum_of(objective, constraints)
    assert np.abs(L.value).max() > 0.05
    assert options.get("loss") == "absolute" or np.abs(S.value).max() > 0.05
    return best


def check(kind, options, accuracy, **settings):
    """The fit is feasible, has the objective it reports, and brackets the optimum."""
    X, best = data(kind), optimum(kind, **options)
    with warnings.catch_warnings():
        if "max_iter" in settings:
            warnings.simplefilter("ignore", ConvergenceWarning)
        model = RobustPCA(p=1.25, l1_ratio=0.7, **options, **settings).fit(X)
    parts = cp.Constant(model.low_rank_), cp.Constant(model.sparse_)
    objective, constraints = objective_and_constraints(X, *parts, options)
    assert all(constraint.violation() < 1e-8 for constraint in constraints)
    assert model.objective_ == pytest.approx(objective.value, rel=1e-8)
    assert model.objective_ - model.dual_gap_ <= best * (1 + 1e-7)
    assert model.objective_ <= best * (1 + accuracy)
    if options.get("psd"):
        assert np.linalg.eigvalsh(model.low_rank_).min() > -1e-10
    return model


def bounded(norm):
    if norm == "elastic_net":
        return {"sparse_norm": norm, "trace_bound": 7.0, "sparse_alpha": 0.8}
    return {"sparse_norm": norm, **BOUNDS}


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("solver", SINGLE_BLOCK)
def test_single_block_solvers(solver, norm):
    check("wide", bounded(norm), 2e-5, solver=solver, tol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("solver", TWO_BLOCK)
def test_two_block_solvers(solver, norm):
    check("wide", bounded(norm), 1e-2, solver=solver, tol=1e-2)


@pytest.mark.parametrize("step", ["fixed", "quadratic_bound"])
@pytest.mark.parametrize("solver", TWO_BLOCK)
def test_step_rules_and_a_bad_beta(solver, step):
    check("tall", bounded("l1"), 3e-2, solver=solver, step=step, beta=0.05, tol=3e-2)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("kind", ["tall", "wide"])
@pytest.mark.parametrize("solver", ["auto", "factored", "fista"])
def test_penalised_form_and_its_twin(solver, kind, norm):
    model = check(kind, {"sparse_norm": norm, **PENALTIES}, 2e-7, solver=solver, tol=1e-7)
    sparse = (
        {"sparse_alpha": 0.8} if norm == "elastic_net" else {"sparse_bound": model.sparse_bound_}
    )
    shared = {"sparse_norm": norm, "p": 1.25, "l1_ratio": 0.7, "tol": 1e-8}
    twin = RobustPCA(trace_bound=model.trace_bound_, **sparse, **shared).fit(data(kind))
    assert (twin.alpha_, twin.sparse_alpha_) == pytest.approx((1.2, 0.8), rel=1e-3)
    assert model.sparse_bound_ == pytest.approx(NORMS[norm](model.sparse_).value)


@pytest.mark.parametrize(
    "solver, options",
    [
        ("auto", {"alpha": 1.2, "sparse_bound": 6.0}),
        ("alt_cgpg", {"alpha": 1.2, "sparse_bound": 6.0}),
        ("alt_cgpg", {"sparse_norm": "elastic_net", **PENALTIES}),
        ("auto", {"trace_bound": 7.0, "sparse_alpha": 0.8}),
        ("alt_pgcg", {"trace_bound": 7.0, "sparse_alpha": 0.8}),
        ("fw", {"trace_bound": 7.0, "sparse_alpha": 0.8}),
    ],
)
def test_mixed_forms(solver, options):
    check("tall", options, 1e-2, solver=solver, tol=1e-2)


@pytest.mark.parametrize(
    "solver", ["auto", "fista", "regfw", "regfw_pg", "randomized_fw", "away_fw", *TWO_BLOCK]
)
def test_psd(solver):
    check("square", {"psd": True, **BOUNDS}, 1e-2, solver=solver, tol=1e-2)


@pytest.mark.parametrize(
    "kind, options",
    [
        ("tall", {"loss": "absolute", "alpha": 2.0}),
        ("wide", {"loss": "absolute", "trace_bound": 7.0}),
        ("wide", {"loss": "absolute", "alpha": 1.5, "entry_alpha": 0.1}),
        ("tall", {"entry_alpha": 0.1, **PENALTIES}),
        ("wide", {"entry_alpha": 0.1, "sparse_norm": "rows", **BOUNDS}),
        ("square", {"psd": True, "loss": "absolute", "trace_bound": 7.0}),
        ("square", {"psd": True, "entry_alpha": 0.2, **BOUNDS}),
    ],
)
def test_nonsmooth_terms(kind, options):
    check(kind, options, 1e-4)
    check(kind, options, 1e-3, solver="regfw" if options.get("psd") else "fista", tol=1e-3)
    for max_iter in (1, 3):
        check(kind, options, np.inf, max_iter=max_iter)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("solver", SINGLE_BLOCK + TWO_BLOCK)
def test_gap_is_valid_at_every_max_iter(solver, norm):
    for max_iter in (1, 2, 3, 7):
        check("tall", bounded(norm), np.inf, solver=solver, max_iter=max_iter)
        if solver in ("auto", "factored", "fista"):
            options = {"sparse_norm": norm, **PENALTIES}
            check("tall", options, np.inf, solver=solver, max_iter=max_iter)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("solver", ["auto", "alt_cgpg"])
@pytest.mark.parametrize("given", [{}, {"trace_bound": 3.0, "max_iter": 1}])
def test_automatic_choice_is_certified_as_a_bound(given, solver, norm):
    X = make_low_rank_plus_sparse(16, 12, rank=1, noise=0.1).X
    model = RobustPCA(sparse_norm=norm, p=1.25, l1_ratio=0.7, solver=solver, refit=False)
    model.set_params(**given).fit(X)
    assert not np.any(model.convex_params_.get("scale"))
    bounds = {"trace_bound": model.trace_bound_, "sparse_bound": model.sparse_bound_}
    variables = cp.Variable(X.shape), cp.Variable(X.shape)
    objective, constraints = objective_and_constraints(
        X, *variables, {"sparse_norm": norm, **bounds}
    )
    best = optimum_of(objective, constraints)
    assert model.objective_ == pytest.approx(((model.low_rank_ + model.sparse_ - X) ** 2).sum() / 2)
    assert model.objective_ - model.dual_gap_ <= best * (1 + 1e-6)
    assert given or (model.converged_ and model.objective_ == pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("kind", ["tall", "wide"])
@pytest.mark.parametrize("scale", [1, 1e4])
def test_decompose_reproduces_the_convex_optimum(kind, norm, scale):
    X, sparse_alpha = scale * data(kind), 0.8 * (1 if norm == "elastic_net" else scale)
    model = RobustPCA(sparse_norm=norm, alpha=1.2 * scale, sparse_alpha=sparse_alpha, tol=1e-9)
    low_rank, sparse = model.fit(X).decompose(X)
    assert model.rank_ > 0
    np.testing.assert_allclose(low_rank, model.low_rank_, atol=1e-4 * scale)
    np.testing.assert_allclose(sparse, model.sparse_, atol=1e-4 * scale)


def test_a_solver_that_needs_bounds_says_which_do_not():
    with pytest.raises(ValueError, match="cgcg.*'auto'.*'fista'"):
        RobustPCA(solver="cgcg", **PENALTIES).fit(data("tall"))
