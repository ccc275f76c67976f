"""From the convex fit to the final model: undoing the shrinkage, and ignoring the outliers."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.optimize import Bounds, minimize

from skrank._backend.arrays import Array, typical_size
from skrank._backend.warnings import warn
from skrank._fitting.base import RecoveryWarning
from skrank._fitting.family import Refit, factor_fields, first_refit, with_fixed_signs
from skrank._fitting.noise import BIWEIGHT_CUT, OUTLIER_CUT, robust_scale, stands_out
from skrank._fitting.run import Choice, Run
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import eigengap_bound
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem

from . import diagnosis
from .data import sample_rows
from .levels import LEAST_THRESHOLD
from .model import MatrixModel, SignalModel
from .outcomes import binomial_loss
from .read import Measurements, Rows
from .select import Winner
from .trials import RESCALE, ROUGH, Fit, curvature_along, degrees_of_freedom

# The last descent's patience. The second leaves a few hundredths of the statistical error.
FINE, CLOSE = 1e-9, 4e-3


def _shrunk(winner: Winner, convex: LowRank, automatic: bool) -> Fit:
    """At the penalty that held-out rows prefer."""
    fitter, fit = winner.fitter, cast(Fit, winner.fit)
    if not fit.rank or (automatic and not fitter.robust):
        return fitter.assess(convex if fit.rank else fit.model, fit.scale)
    return fitter.converge(convex, CLOSE, scale=fit.scale, alpha=fit.alpha)


def _unshrunk(winner: Winner, convex: LowRank, automatic: bool) -> Fit:
    """From the convex fit's leading directions, unless the trial is clearly closer.

    A bound of the user's may take away a rank that the data support; an automatic one may not.
    """
    fitter, fit = winner.fitter, cast(Fit, winner.fit)
    if fit.exact and convex.rank >= fit.rank and not fitter.trace:
        return fit
    rank = min(convex.rank, fit.rank)
    large = winner.data.layout.large
    start = convex.select(slice(rank)).with_values(fit.model.values[:rank])
    found = fitter.converge(start, CLOSE if large else ROUGH)
    if (automatic or rank == fit.rank) and fitter.better(found, fit) is fit:
        found = fitter.converge(fit.model, CLOSE)
    if fitter.robust:  # errors of one sign pass for a rank under Huber's loss
        found = fitter.pruned(found)
    if large and found.scale > fitter.least_scale:
        return found
    # The trial's scale does not depend on the convex fit, so the same data give the same model.
    scale = max(fit.scale if found.scale > RESCALE * fit.scale else found.scale, fitter.least_scale)
    return fitter.converge(found.model, FINE, scale=scale)


def _nonnegative(winner: Winner, convex: LowRank, automatic: bool) -> Fit:
    """The same, and then the best signal without negative entries."""
    fitter, fit = winner.fitter, _unshrunk(winner, convex, automatic)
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


def _of_fixed_trace(winner: Winner, convex: LowRank, automatic: bool) -> Fit:
    """Of the trial's rank if that holds all the trace. If not, of the convex fit's rank."""
    fitter, fit, wanted = winner.fitter, cast(Fit, winner.fit), winner.wanted
    found = _unshrunk(winner, convex, automatic) if winner.clear and fit.rank else None
    if found:
        held, free = (fitter.assess(each.model, fit.scale) for each in (found, fit))
        found = None if stands_out(held.loss - free.loss, 1, free.noise**2) else found
    found = found or fitter.converge(convex, CLOSE, scale=fit.scale)
    plain = not (found.exact or wanted.intercept or wanted.sparse_bound)
    if not (plain and (loss := binomial_loss(winner.data, cast(float, fitter.trace)))):
        return found
    if fitter.robust:
        residuals = fitter.datafit.stacked(lambda rows: rows.measured(found.model) - rows.targets)
        loss.weights = 1.0 * (abs(residuals) <= BIWEIGHT_CUT * fit.scale)
    return replace(fitter, family=lambda _: loss, robust=False).converge(found.model, CLOSE**2)


REFITS: dict[str, Refit[..., Fit]] = {
    "fixed trace": Refit(lambda winner, *_: winner.wanted.fixed_trace, _of_fixed_trace),
    "shrunk": Refit(lambda winner, *_: winner.fit.kind != "factored", _shrunk),
    "nonnegative": Refit(lambda winner, *_: winner.wanted.nonnegative, _nonnegative),
    "unshrunk": Refit(lambda *_: True, _unshrunk),
}


def refit(
    given: Measurements, run: Run, choice: Choice, convex: Result
) -> SignalModel | MatrixModel:
    """The final model: by the first of `REFITS` that applies, or the convex fit itself."""
    winner, problem = choice.selected, choice.problem
    data, wanted = winner.data, winner.wanted
    _require_finite(convex, problem)
    if winner.fit is None or not run.refits:
        datafit: Any = (problem.eliminated() if convex.sparse is None else problem).datafit
        name, matrix, doubt = None, convex.matrix, winner.doubt
        intercept = datafit.without(convex.sparse).intercept(matrix)
    else:
        name, matrix, intercept, doubt = _refitted(winner, run, problem, convex)
    _warn_of_doubt(winner, matrix, doubt)
    if choice.path is not None:
        choice.path["alpha"][choice.path["chosen"]] = convex.alpha * run.units.gradient

    matrix = with_fixed_signs(matrix.scaled(run.units.matrix))
    intercept = intercept * data.scales.target + data.scales.offset
    fields: dict[str, Any] = factor_fields(matrix) | {"refit_": name, "layout": data.layout}
    several = data.layout.kind == "outputs"
    fields["intercept_"] = intercept + np.zeros(matrix.shape[1]) if several else float(intercept)
    if wanted.loss == "huber":
        fields["huber_threshold_"] = float(winner.threshold * data.scales.target)
    model: SignalModel | MatrixModel
    if wanted.rank_one:
        thorough = "fit_intercept" not in choice.params  # not where the bound was lowered for speed
        bound = eigengap_bound(problem, convex, thorough=thorough) * run.units.gradient
        signal = matrix.select(slice(1)).factors()[1].sum(axis=1)
        model = SignalModel(**fields, signal_=signal, eigengap_bound_=bound)
    else:
        sparse = None if convex.sparse is None else convex.sparse * run.units.matrix
        model = MatrixModel(
            **fields, left=None if matrix.hermitian else matrix.left, sparse_=sparse
        )
    if not given.rows.in_memory:
        return model
    return replace(model, outliers_=_outliers(given.rows.whole, winner, model, run))


def _refitted(
    winner: Winner, run: Run, problem: Problem, convex: Result
) -> tuple[str, LowRank, Any, str | None]:
    """The name of the refit, its matrix and intercept, and any doubt about them."""
    fitter, fit, wanted = winner.fitter, cast(Fit, winner.fit), winner.wanted
    if wanted.sparse_bound is not None:
        fitter = fitter.on(fitter.datafit.without(convex.sparse))
    if fit.kind == "factored" and wanted.sparse_bound:
        fit = fitter.search(fitter.assess(fitter.datafit.zero()), max(convex.matrix.rank, 1))
    elif fit.kind == "factored" and not winner.clear and not wanted.fixed_trace:
        fit = fitter.assess(fit.model)
    final = fitter.redescending()
    final = replace(
        final,
        least_scale=max(final.least_scale, winner.inlier_scale),
        trace=problem.regularizer.radius if wanted.fixed_trace else None,
    )
    automatic = run.regularizer is None
    name, model = first_refit(
        REFITS, winner._replace(fitter=final, fit=fit), convex.matrix, automatic
    )
    doubt = None if model.exact and not fit.exact else winner.doubt  # it was the trial's fault
    if fit.kind != "convex" and not wanted.fixed_trace and (model.rank or automatic):
        doubt = doubt or diagnosis.other_solution(fitter, fit)
        doubt = doubt or (None if fit.exact else diagnosis.only_noise(fitter, model.model))
    return name, model.model, final.at(model.scale).intercept(model.model), doubt


def _require_finite(convex: Result, problem: Problem) -> None:
    rows: Any = problem.datafit
    if rows.loss.infinite_at_zero and rows.stacked(partial(_unlit, matrix=convex.matrix)).any():
        raise ValueError(
            "The Poisson loss is infinite: y has counts where the model can have no intensity, as "
            "in a row of X that is 0, or under trace_bound=0. Set fit_intercept=True, or give "
            "those rows a weight of 0."
        )


def _unlit(rows: Any, matrix: LowRank) -> Array:
    return np.any((rows.measured(matrix) == 0) & (rows.targets > 0), keepdims=True)


def _warn_of_doubt(winner: Winner, matrix: LowRank, doubt: str | None) -> None:
    data, wanted = winner.data, winner.wanted
    rank = min(matrix.rank, winner.fit.rank if winner.fit else 1)
    if winner.fit and (why := diagnosis.uneven(winner.fitter, matrix)):
        warn(why, RecoveryWarning)
    elif (data.mean or data.least) and (doubt := diagnosis.structural(data, wanted, rank) or doubt):
        remedy = diagnosis.remedy(data, wanted)
        warn(f"The data do not determine the solution: {doubt}. {remedy}", RecoveryWarning)


def _outliers(rows: Rows, winner: Winner, model: SignalModel | MatrixModel, run: Run) -> Array:
    data, wanted = winner.data, winner.wanted
    if not wanted.robust:
        return np.zeros(rows.y.shape, bool)
    residuals, datafit = model.predict(rows.matrix) - rows.y, data.datafit
    share = degrees_of_freedom(datafit, model.rank_) / datafit.count if run.refits else 0.0
    sampled = sample_rows(rows)
    least = 10 * LEAST_THRESHOLD * typical_size(rows.y[sampled] - data.scales.offset)
    if wanted.loss == "huber" and (wanted.threshold or not run.refits):
        least = cast(float, model.huber_threshold_)
    scales = np.apply_along_axis(robust_scale, 0, residuals[sampled], share)
    return np.abs(residuals) > np.maximum(OUTLIER_CUT * scales, least)
