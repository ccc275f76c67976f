"""From the convex fit to the final model: undoing the shrinkage, and ignoring the outliers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._solvers.datafits.restricted import spread_evenly
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank

from . import diagnosis
from .selection import Selection
from .specification import LARGE_SIDE, Specification
from .trials import ROUGH, Fit, Fitter

# The last descent's patience. The second leaves a few hundredths of the statistical error.
FINE, CLOSE = 1e-9, 4e-3


@dataclass(frozen=True, eq=False)
class Model:
    matrix: LowRank
    intercept: Any
    doubt: str | None = None


def with_full_trace(convex: Result) -> Result:
    """The matrix that the solution of a `Traceless` problem stands for."""
    matrix, trace = convex.matrix, convex.trace_bound
    if (unused := trace - matrix.trace_norm) > 1e-12 * trace:
        matrix = matrix.plus(spread_evenly(unused, matrix.shape[0], matrix.right.dtype)).svd()
    return replace(convex, matrix=matrix)


def _shrunk(fitter: Fitter, fit: Fit, convex: LowRank, automatic: bool) -> Fit:
    """At the penalty that held-out rows prefer."""
    if not fit.rank or (automatic and not fitter.robust):
        return fitter.assess(convex if fit.rank else fit.model, fit.scale)
    return fitter.converge(convex, CLOSE, scale=fit.scale, alpha=fit.alpha)


def _unshrunk(fitter: Fitter, fit: Fit, convex: LowRank, automatic: bool) -> Fit:
    """From the convex fit's leading directions, unless the trial is clearly closer.

    A bound of the user's may take away a rank that the data support; an automatic one may not.
    """
    if fit.exact and convex.rank >= fit.rank and not fitter.trace:
        return fit
    rank = min(convex.rank, fit.rank)
    large = min(convex.shape) > LARGE_SIDE
    start = convex.select(slice(rank)).with_values(fit.model.values[:rank])
    found = fitter.converge(start, CLOSE if large else ROUGH)
    if (automatic or rank == fit.rank) and fitter.better(found, fit) is fit:
        found = fitter.converge(fit.model, CLOSE)
    if fitter.robust:  # errors of one sign pass for a rank under Huber's loss
        found = fitter.pruned(found)
    if large and found.scale > fitter.least_scale:
        return found
    # The trial's scale does not depend on the convex fit, so the same data give the same model.
    scale = max(fit.scale if found.scale > 0.7 * fit.scale else found.scale, fitter.least_scale)
    return fitter.converge(found.model, FINE, scale=scale)


def _nonnegative(fitter: Fitter, fit: Fit, convex: LowRank, automatic: bool) -> Fit:
    """The same, and then the best signal without negative entries."""
    fit = _unshrunk(fitter, fit, convex, automatic)
    if not fit.rank:
        return fit
    datafit, signal = fitter.at(fit.scale), fit.model.factors()[1]
    signal = signal * np.sign(np.sum(signal * abs(signal)) or 1)
    typical = datafit.curvature(fit.model) / fit.model.squared_norm() or 1.0
    diagonal = datafit.factor_curvatures(signal, signal, typical)[1] * np.ones_like(signal)
    unit = fit.noise / np.sqrt(2 * diagonal)  # SciPy's method takes no preconditioner

    def objective(point: Array) -> tuple[float, Array]:
        factor = unit * point[:, None]
        value, gradient, _ = datafit.factor_gradient(factor, factor)
        return value / fit.noise**2, (2 / fit.noise**2 * unit * gradient)[:, 0]

    start, options = np.maximum(signal / unit, 0)[:, 0], {"ftol": 1e-7, "maxiter": 300}
    best = minimize(objective, start, jac=True, bounds=Bounds(0), options=options)
    factor = unit * best.x[:, None]
    return fitter.assess(LowRank.from_factors(factor, factor), fit.scale)


REFITS: dict[str, tuple[Callable[[Specification, Fit], bool], Callable[..., Fit]]] = {
    "shrunk": (lambda wanted, fit: fit.kind != "factored", _shrunk),
    "nonnegative": (lambda wanted, fit: wanted.nonnegative, _nonnegative),
    "unshrunk": (lambda wanted, fit: True, _unshrunk),
}


def refit(selection: Selection, wanted: Specification, convex: Result, run: Run) -> Model:
    """By the first of `REFITS` that applies, or the convex fit itself."""
    fitter, fit, problem = selection.fitter, selection.fit, selection.choice.problem
    if fit is None or not run.refits:
        datafit: Any = (problem.eliminated() if convex.sparse is None else problem).datafit
        intercept = datafit.without(convex.sparse).intercept(convex.matrix)
        return Model(convex.matrix, intercept, selection.doubt)
    if wanted.sparse_bound is not None:
        fitter = fitter.on(fitter.datafit.without(convex.sparse))
    if fit.kind == "factored" and wanted.sparse_bound:
        fit = fitter.search(fitter.assess(fitter.datafit.zero()), max(convex.matrix.rank, 1))
    elif fit.kind == "factored" and fit.held_out is not None:
        fit = fitter.assess(fit.model)
    final = fitter.redescending()
    final = replace(
        final,
        least_scale=max(final.least_scale, selection.inlier_scale),
        trace=problem.regularizer.radius if wanted.fixed_trace else None,
    )
    function = next(function for applies, function in REFITS.values() if applies(wanted, fit))
    model = function(final, fit, convex.matrix, run.regularizer is None)
    doubt = selection.doubt
    if fit.kind != "convex" and (model.rank or run.regularizer is None):
        doubt = doubt or diagnosis.other_solution(fitter, fit)
        doubt = doubt or (None if fit.exact else diagnosis.only_noise(fitter, model.model))
    return Model(model.model, final.at(model.scale).intercept(model.model), doubt)
