"""From the convex fit to the final model: undoing the shrinkage, and ignoring the outliers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import Bounds, minimize

from skrank._backend.arrays import Array
from skrank._backend.warnings import warn
from skrank._fitting.base import RecoveryWarning
from skrank._fitting.family import Refit, factor_fields, first_refit, with_fixed_signs
from skrank._fitting.noise import BIWEIGHT_CUT, OUTLIER_CUT, is_significant, robust_scale
from skrank._fitting.run import Choice, Run
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import eigengap_bound
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem

from . import diagnosis
from .convex import Winner
from .data import sample_rows
from .model import MatrixModel, MeasuredModel, SignalModel
from .noise_law import Estimate
from .outcomes import binomial_loss
from .read import Measurements, Rows
from .regression import GROSS_CUT, LinearFit
from .trials import CLOSE, FINE, Fit, Fitter, curvature_along, degrees_of_freedom


class Refitted(NamedTuple):
    """A refit, in the solver's coordinates."""

    matrix: LowRank
    intercept: Any
    estimate: Estimate | None = None  # if it is an unshrunk fit under its own noise law

    @classmethod
    def of(cls, fitter: Fitter, fit: Fit, estimate: Estimate | None = None) -> "Refitted":
        return cls(fit.model, fitter.intercept_of(fit), estimate)


def _shrunk(winner: Winner, run: Run, convex: Result) -> Refitted:
    """At the penalty that held-out rows prefer, and without the influence of gross errors."""
    fitter, fit = _without(convex.sparse, winner.fitter).redescending(), cast(Fit, winner.fit)
    if not fit.rank or (run.regularizer is None and not fitter.robust):
        return Refitted.of(
            fitter, fitter.assess(convex.matrix if fit.rank else fit.model, fit.scale)
        )
    return Refitted.of(
        fitter, fitter.converge(convex.matrix, CLOSE, scale=fit.scale, alpha=fit.alpha)
    )


def _unshrunk(winner: Winner, run: Run, convex: Result) -> Refitted:
    """The trial itself, unless the convex fit has a sparse part or the user's bound took a rank."""
    estimate, kept = cast(Estimate, winner.estimate), convex.matrix
    intercept = winner.fitter.intercept
    search = winner.search.changed(partial(_without, convex.sparse))
    if winner.wanted.sparse_bound:
        fitter = search.fitter(winner.wanted.loss, intercept)
        fit = fitter.search(fitter.assess(fitter.datafit.zero()), max(kept.rank, 1))
        estimate = search.finished(fit.model, intercept)
    elif run.regularizer and kept.rank < estimate.fit.rank:
        estimate = search.finished(estimate.fit.model.select(slice(kept.rank)), intercept)
    return Refitted.of(estimate.fitter, estimate.fit, estimate)


def _without(sparse: Array | None, fitter: Fitter) -> Fitter:
    """On what the sparse part of a matrix leaves. Gross errors in y are for the loss to resist."""
    part = sparse is not None and sparse.ndim == 2
    return fitter.on(fitter.datafit.without(sparse)) if part else fitter


def _nonnegative(winner: Winner, run: Run, convex: Result) -> Refitted:
    """The same, and then the best signal without negative entries."""
    final = _unshrunk(winner, run, convex)
    if not (final.estimate and final.matrix.rank):
        return final
    fitter, fit = final.estimate.fitter, final.estimate.fit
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
    fit = fitter.assess(LowRank.from_factors(factor, factor), fit.scale)
    return Refitted.of(fitter, fit, final.estimate)


def _of_fixed_trace(winner: Winner, run: Run, convex: Result) -> Refitted:
    """Of the trial's rank if that holds all the trace. If not, of the convex fit's rank."""
    fitter, fit = _without(convex.sparse, winner.fitter), cast(Fit, winner.fit)
    fitter, found = replace(fitter.redescending(), trace=convex.trace_bound), None
    if fit.rank and not winner.trials:
        found = fitter.converge(fit.model, FINE, scale=fit.scale)
        free = fitter.assess(fit.model, fit.scale)
        found = None if is_significant(found.loss - free.loss, 1, free.noise**2) else found
    found = found or fitter.converge(convex.matrix, CLOSE, scale=fit.scale)
    plain = not (found.exact or fitter.intercept or winner.wanted.sparse_bound)
    if not (plain and (loss := binomial_loss(winner.search.data, convex.trace_bound))):
        return Refitted.of(fitter, found)
    if fitter.robust:
        residuals = fitter.datafit.stacked(lambda rows: rows.measured(found.model) - rows.targets)
        loss.weights = 1.0 * (abs(residuals) <= BIWEIGHT_CUT * fit.scale)
    fitter = replace(fitter, family=lambda _: loss, robust=False)
    return Refitted.of(fitter, fitter.converge(found.model, CLOSE**2))


def _ridge(winner: Winner, run: Run, convex: Result) -> Refitted:
    ridge = cast(LinearFit, winner.ridge)
    return Refitted(ridge.matrix, ridge.intercepts.squeeze())


REFITS: dict[str, Refit[..., Refitted]] = {
    "fixed trace": Refit(lambda winner, *_: winner.wanted.fixed_trace, _of_fixed_trace),
    "ridge": Refit(lambda winner, *_: winner.ridge, _ridge),
    "shrunk": Refit(lambda winner, *_: winner.fit.kind != "factored", _shrunk),
    "nonnegative": Refit(lambda winner, *_: winner.wanted.nonnegative, _nonnegative),
    "unshrunk": Refit(lambda *_: True, _unshrunk),
}


def refit(given: Measurements, run: Run, choice: Choice, convex: Result) -> MeasuredModel:
    """The final model: by the first of `REFITS` that applies, or the convex fit itself."""
    winner, problem = choice.selected, choice.problem
    wanted, scaling, scales = winner.wanted, winner.scaling, winner.search.data.scales
    _require_finite(convex, problem)
    if winner.fit is not None and run.refits:
        name, final = first_refit(REFITS, winner, run, convex)
    else:
        datafit: Any = (problem.eliminated() if convex.sparse is None else problem).datafit
        intercept = datafit.without(convex.sparse).intercept(convex.matrix)
        name, final = None, Refitted(convex.matrix, intercept + winner.fitter.offset)
    if doubt := _doubt(given, winner, final, name and run.regularizer is None):
        warn(doubt, RecoveryWarning)
    if choice.path is not None:
        choice.path["alpha"][choice.path["chosen"]] = convex.alpha * run.units.gradient

    matrix = scaling.faded(final.matrix, final.estimate, scales) if final.estimate else final.matrix
    matrix = matrix.scaled(run.units.matrix)
    matrix = scaling.restored(_as_complex(matrix) if wanted.signal_rank == 2 else matrix)
    if name and not run.parameters.get("rank") and diagnosis.is_symmetric(given):
        matrix = matrix.plus(matrix.adjoint()).scaled(0.5).svd()
        matrix = matrix.select(matrix.values > run.parameters["tol"] * matrix.values.max(initial=0))
    factors = None if matrix.orthonormal else matrix.factors()
    matrix = with_fixed_signs(_padded(matrix.svd(), run.rank_for(matrix.shape) or 0))
    intercept = final.intercept * scales.target * scaling.spreads
    fields: dict[str, Any] = factor_fields(matrix) | {"refit_": name, "layout": given.layout}
    several = given.layout.kind == "outputs"
    fields["intercept_"] = intercept + np.zeros(matrix.shape[1]) if several else float(intercept)
    if wanted.loss == "huber":
        fields["huber_threshold_"] = float(winner.threshold * scales.target)
    model: SignalModel | MatrixModel
    if wanted.rank_one:
        thorough = wanted.intercept or not choice.params.get("fit_intercept")
        bound = eigengap_bound(problem, convex, thorough=thorough) * run.units.gradient
        signal = matrix.select(slice(1)).factors()[1].sum(axis=1)
        model = SignalModel(**fields, signal_=signal, eigengap_bound_=bound)
    else:
        sparse = convex.sparse
        sparse = None if sparse is None else scaling.restored_dense(sparse * run.units.matrix)
        left = None if matrix.hermitian else matrix.left
        model = MatrixModel(**fields, left=left, factors=factors, sparse_=sparse)
    if not given.rows.in_memory:
        return model
    return replace(model, outliers_=_outliers(given.rows.whole, winner, final, model))


def _as_complex(matrix: LowRank) -> LowRank:
    """With its first two atoms, aaᵀ + bbᵀ, as the one of a + ib. A real X sees no change."""
    vectors = matrix.right.astype(complex)
    if matrix.rank < 2:
        return LowRank(vectors, matrix.values, vectors, True)
    total = matrix.values[:2].sum()
    vectors[:, 1] = vectors[:, :2] @ (np.sqrt(matrix.values[:2] / total) * [1, 1j])
    vectors = vectors[:, 1:]
    return LowRank(vectors, np.append(total, matrix.values[2:]), vectors, True)


def _padded(matrix: LowRank, rank: int) -> LowRank:
    """With values of 0 up to the rank that was asked for, if fewer fit as well as any."""
    if matrix.rank >= rank:
        return matrix

    def completed(vectors: Array) -> Array:
        spare = np.linalg.qr(np.pad(vectors, ((0, 0), (0, rank - matrix.rank))))[0]
        return np.hstack([vectors, spare[:, matrix.rank :]])

    right, values = completed(matrix.right), np.pad(matrix.values, (0, rank - matrix.rank))
    return LowRank(right if matrix.hermitian else completed(matrix.left), values, right, True)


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


def _doubt(given: Measurements, winner: Winner, final: Refitted, automatic: Any) -> str | None:
    """The first reason to doubt the model, and its remedy."""
    data, wanted, estimate = winner.search.data, winner.wanted, final.estimate
    if not (data.least or data.greatest):
        return None
    rank = min(final.matrix.rank, winner.fit.rank if winner.fit else 1)
    doubt = None if winner.ridge else diagnosis.structural(given, data, wanted, rank)
    doubt = doubt or winner.doubt
    if estimate and data.windows is None and not diagnosis.is_symmetric(given):
        doubt = doubt or diagnosis.other_solution(estimate.fitter, estimate.fit)
    if automatic and not rank:
        doubt = doubt or diagnosis.only_noise(None)
    elif estimate and rank and not estimate.exact:
        doubt = doubt or diagnosis.only_noise(estimate)
    return doubt and diagnosis.explained(doubt, winner.search.wanted, estimate)


def _outliers(
    rows: Rows, winner: Winner, final: Refitted, model: SignalModel | MatrixModel
) -> Array:
    data, wanted, law = winner.search.data, winner.wanted, final.estimate and final.estimate.law
    if not (winner.fitter.robust or wanted.outlier_bound):
        return np.zeros(rows.y.shape, bool)
    predicted, unit = model.predict(rows.matrix), data.scales.target * winner.scaling.spreads
    residuals, datafit = (predicted - rows.y) / unit, data.datafit
    least = 10 * winner.fitter.least_scale
    if wanted.loss == "huber" and (wanted.threshold or not model.refit_):
        least = winner.threshold
    if law and law.slope:
        scales = np.sqrt(law.variances((predicted - model.intercept_) / unit))
    elif winner.ridge and model.refit_:
        scales = winner.ridge.cuts / GROSS_CUT
    else:
        share = degrees_of_freedom(datafit, model.rank_) / datafit.count if model.refit_ else 0.0
        scales = np.apply_along_axis(robust_scale, 0, residuals[sample_rows(rows)], share)
    return np.abs(residuals) > np.maximum(OUTLIER_CUT * scales, least)
