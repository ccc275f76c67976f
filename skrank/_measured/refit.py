"""From the convex fit to the final model: undoing the shrinkage, and ignoring the outliers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.optimize import Bounds, minimize

from skrank._backend.arrays import Array
from skrank._fitting.noise import BIWEIGHT_CUT, stands_out
from skrank._fitting.run import Run
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank

from . import diagnosis
from .data import ScaledRows
from .outcomes import binomial_loss
from .request import Request
from .selection import Plan
from .trials import RESCALE, ROUGH, Fit, Fitter, curvature_along

# The last descent's patience. The second leaves a few hundredths of the statistical error.
FINE, CLOSE = 1e-9, 4e-3


@dataclass(frozen=True, eq=False)
class Model:
    matrix: LowRank
    intercept: Any
    doubt: str | None = None


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a refit goes on: the trial that was chosen, and the proven convex fit."""

    data: ScaledRows
    wanted: Request
    fitter: Fitter
    fit: Fit
    convex: LowRank
    automatic: bool  # whether the bound was
    clear: bool  # whether the choice needed no cross-validation


def _shrunk(given: Evidence) -> Fit:
    """At the penalty that held-out rows prefer."""
    fitter, fit = given.fitter, given.fit
    if not fit.rank or (given.automatic and not fitter.robust):
        return fitter.assess(given.convex if fit.rank else fit.model, fit.scale)
    return fitter.converge(given.convex, CLOSE, scale=fit.scale, alpha=fit.alpha)


def _unshrunk(given: Evidence) -> Fit:
    """From the convex fit's leading directions, unless the trial is clearly closer.

    A bound of the user's may take away a rank that the data support; an automatic one may not.
    """
    fitter, fit, convex = given.fitter, given.fit, given.convex
    if fit.exact and convex.rank >= fit.rank and not fitter.trace:
        return fit
    rank = min(convex.rank, fit.rank)
    large = given.data.layout.large
    start = convex.select(slice(rank)).with_values(fit.model.values[:rank])
    found = fitter.converge(start, CLOSE if large else ROUGH)
    if (given.automatic or rank == fit.rank) and fitter.better(found, fit) is fit:
        found = fitter.converge(fit.model, CLOSE)
    if fitter.robust:  # errors of one sign pass for a rank under Huber's loss
        found = fitter.pruned(found)
    if large and found.scale > fitter.least_scale:
        return found
    # The trial's scale does not depend on the convex fit, so the same data give the same model.
    scale = max(fit.scale if found.scale > RESCALE * fit.scale else found.scale, fitter.least_scale)
    return fitter.converge(found.model, FINE, scale=scale)


def _nonnegative(given: Evidence) -> Fit:
    """The same, and then the best signal without negative entries."""
    fitter, fit = given.fitter, _unshrunk(given)
    if not fit.rank:
        return fit
    datafit, signal = fitter.at(fit.scale), fit.model.factors()[1]
    signal = signal * np.sign(np.sum(signal * abs(signal)) or 1)
    typical = curvature_along(datafit, fit.model)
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


def _of_fixed_trace(given: Evidence) -> Fit:
    """Of the trial's rank if that holds all the trace. If not, of the convex fit's rank."""
    fitter, fit, wanted = given.fitter, given.fit, given.wanted
    found = _unshrunk(given) if given.clear and fit.rank else None
    if found:
        held, free = (fitter.assess(each.model, fit.scale) for each in (found, fit))
        found = None if stands_out(held.loss - free.loss, 1, free.noise**2) else found
    found = found or fitter.converge(given.convex, CLOSE, scale=fit.scale)
    plain = not (found.exact or wanted.intercept or wanted.sparse_bound)
    if not (plain and (loss := binomial_loss(given.data, cast(float, fitter.trace)))):
        return found
    if fitter.robust:
        residuals = fitter.datafit.stacked(lambda rows: rows.measured(found.model) - rows.targets)
        loss.weights = 1.0 * (abs(residuals) <= BIWEIGHT_CUT * fit.scale)
    return replace(fitter, family=lambda _: loss, robust=False).converge(found.model, CLOSE**2)


REFITS: dict[str, tuple[Callable[[Evidence], bool], Callable[[Evidence], Fit]]] = {
    "fixed trace": (lambda given: given.wanted.fixed_trace, _of_fixed_trace),
    "shrunk": (lambda given: given.fit.kind != "factored", _shrunk),
    "nonnegative": (lambda given: given.wanted.nonnegative, _nonnegative),
    "unshrunk": (lambda given: True, _unshrunk),
}


def refit(data: ScaledRows, wanted: Request, selection: Plan, convex: Result, run: Run) -> Model:
    """By the first of `REFITS` that applies, or the convex fit itself."""
    fitter, fit, problem = selection.fitter, selection.fit, selection.choice.problem
    if fit is None or not run.refits:
        datafit: Any = (problem.eliminated() if convex.sparse is None else problem).datafit
        intercept = datafit.without(convex.sparse).intercept(convex.matrix)
        return Model(convex.matrix, intercept, selection.doubt)
    clear = fit.held_out is None
    if wanted.sparse_bound is not None:
        fitter = fitter.on(fitter.datafit.without(convex.sparse))
    if fit.kind == "factored" and wanted.sparse_bound:
        fit = fitter.search(fitter.assess(fitter.datafit.zero()), max(convex.matrix.rank, 1))
    elif fit.kind == "factored" and not clear and not wanted.fixed_trace:
        fit = fitter.assess(fit.model)
    final = fitter.redescending()
    final = replace(
        final,
        least_scale=max(final.least_scale, selection.inlier_scale),
        trace=problem.regularizer.radius if wanted.fixed_trace else None,
    )
    given = Evidence(data, wanted, final, fit, convex.matrix, run.regularizer is None, clear)
    model = next(function(given) for applies, function in REFITS.values() if applies(given))
    doubt = None if model.exact and not fit.exact else selection.doubt  # it was the trial's fault
    if fit.kind != "convex" and not wanted.fixed_trace and (model.rank or run.regularizer is None):
        doubt = doubt or diagnosis.other_solution(fitter, fit)
        doubt = doubt or (None if fit.exact else diagnosis.only_noise(fitter, model.model))
    return Model(model.model, final.at(model.scale).intercept(model.model), doubt)
