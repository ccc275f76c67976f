"""Choosing the model from cheap fits, and then the convex problem to prove."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import methodcaller
from typing import Any, cast

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale
from skrank._fitting.parameters import given
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import as_path, penalty_above_noise, simplest
from skrank._solvers.datafits.rows import RowDatafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.problem import Problem
from skrank._solvers.terms.intensity_losses import Amplitude, Poisson
from skrank._solvers.terms.intercept import WithIntercept
from skrank._solvers.terms.losses import Absolute, DualTerms, Huber, Loss, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall, TracePenalty
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock

from . import diagnosis
from .data import ScaledRows
from .specification import LARGE_SIDE, Specification
from .start import find_signal
from .trials import CLEAR, Fit, Fitter
from .validation import FOLDS, cross_validate

# Of the typical measurement. A Huber problem with the second is smooth enough to be quick, and a
# refit removes the bias that it leaves.
LEAST_THRESHOLD, SMOOTH_THRESHOLD = 1e-4, 1e-2
CROWDED = 0.25  # parameters to a measurement, beyond which shrinking them can gain much
KEPT = 0.31  # of a large problem's weakest value: little enough that no spurious rank enters

LOSSES: dict[str, Callable[[ScaledRows, float], Loss]] = {
    "squared": lambda data, threshold: Squared(),
    "huber": lambda data, threshold: Huber(threshold),
    "absolute": lambda data, threshold: Absolute(),
    "poisson": lambda data, threshold: Poisson(data.mean or 1.0, data.least == 0),
    "amplitude": lambda data, threshold: Amplitude(data.mean or 1.0, data.least == 0),
}


@dataclass(frozen=True, eq=False)
class Selection:
    choice: Choice
    fitter: Fitter
    fit: Fit | None = None  # the model to refit, if anything needed one
    threshold: float = np.inf  # of the convex problem's loss
    inlier_scale: float = 0.0  # up to which the user's threshold vouches for residuals
    doubt: str | None = None


def select(
    data: ScaledRows, wanted: Specification, loss: str, run: Run, warm: LowRank | None
) -> Selection:
    """``loss`` names that of the convex problem."""
    fitter, regularizer = _fitter(data, wanted, run), run.regularizer
    threshold = given(wanted.threshold, data.scales.target)
    unit = data.scales.target if wanted.sparse_bound is None else data.scales.matrix
    block = None if wanted.bound is None else BoundedBlock(L1(), wanted.bound / unit)
    problem = run.problem(data.datafit, regularizer or TracePenalty(0.0), block=block)
    rows = data.datafit
    if wanted.fixed_trace:
        rows = rows.changed(methodcaller("with_trace", problem.regularizer.radius))

    def posed(threshold: float, intercept: bool) -> Problem:
        term = LOSSES[loss](data, threshold)
        datafit = rows.with_loss(WithIntercept(term) if intercept else term)
        baseline = None if term.lipschitz else DualTerms(fitter.baseline(1.0))
        return replace(problem, datafit=datafit, baseline=baseline)

    stated = wanted.on_residuals and wanted.signal is None and (threshold or loss != "huber")
    if regularizer and stated and not run.refits:
        return Selection(Choice(posed(threshold, wanted.intercept), warm), fitter, None, threshold)

    fit, trials, doubt = _choose_model(data, wanted, problem, fitter, run)
    convex = min(trials[:-1], key=lambda trial: trial.error) if trials else None
    noiseless = fit.exact or not fit.rank
    shrinks = not (regularizer or convex or noiseless) and run.refits and is_large(data)
    intercept = wanted.intercept or (shrinks and data.layout.kind == "quadratic")
    if shrinks:
        values = fit.model.values
        regularizer = TraceBall(float(np.sum(values - (1 - KEPT) * values[-1])))
    automatic = np.inf
    if loss == "huber":
        automatic = _threshold(fitter, convex or fit, regularizer, run.refits)
    problem = posed(threshold or automatic, intercept)
    if regularizer is None and convex:
        # Past the threshold, the gradient is proportional to it.
        share = min((threshold or np.inf) / automatic, 1) if loss == "huber" else 1
        regularizer = ChosenBound(share * convex.alpha) if convex.rank else TraceBall(0.0)
    elif regularizer is None:
        alpha = 0.0 if noiseless else _penalty(problem, fitter, fit, threshold or automatic)
        regularizer = ChosenBound(alpha) if alpha else TraceBall(fit.model.trace_norm)
    problem = replace(problem, regularizer=regularizer)
    start = (run.regularizer and warm) or (convex or fit).model
    if wanted.fixed_trace and start.rank:
        start = start.scaled(regularizer.radius / start.trace_norm)
    if shrinks:
        problem, start = _near_optimum(problem, fitter, start)

    params: dict[str, Any] = {"fit_intercept": True} if intercept != wanted.intercept else {}
    if loss == "huber":
        params["huber_threshold"] = float((threshold or automatic) * data.scales.target)
    elif loss != wanted.loss:
        params["loss"] = loss
    path = None if run.regularizer else _path(data, problem, fitter, fit, trials, run)
    vouched = threshold / HUBER_THRESHOLD if threshold and threshold > 1.001 * automatic else 0.0
    choice = Choice(problem, start, None, params, path)
    return Selection(choice, fitter, fit, threshold or automatic, vouched, doubt)


def _near_optimum(problem: Problem, fitter: Fitter, fit: LowRank) -> tuple[Problem, LowRank]:
    """The problem, told the rank to expect, and its optimum at that rank on the fitter's data."""
    start, rows = problem.start(fit).matrix, cast(RowDatafit, problem.datafit)
    datafit = fitter.datafit.with_loss(rows.loss)
    curvature = datafit.curvature(start) / start.squared_norm() or 1.0
    multiplier = curvature * (1 - KEPT) * fit.values[-1]
    descent = Descent(datafit, problem.regularizer, start, multiplier, curvature)
    start = descent.advance(40, reduction=np.sqrt(fitter.precision) / 2).matrix
    return replace(problem, block_size=min(fit.rank, problem.block_size)), start


def is_large(data: ScaledRows) -> bool:
    return min(data.layout.shape) > LARGE_SIDE


def _fitter(data: ScaledRows, wanted: Specification, run: Run) -> Fitter:
    make = LOSSES["huber" if wanted.robust else wanted.loss]
    precision, datafit = float(np.clip(run.parameters["tol"], 1e-13, 1e-4)), data.datafit
    if is_large(data) and precision > 1e-5 and not wanted.robust:
        datafit = datafit.changed(methodcaller("in_single_precision"))
    fitter = Fitter(
        datafit,
        lambda scale: make(data, HUBER_THRESHOLD * scale),
        wanted.robust,
        wanted.intercept,
        precision,
        0.0,
        run.rng,
    )
    return replace(fitter, least_scale=LEAST_THRESHOLD / HUBER_THRESHOLD * fitter.size)


def _choose_model(
    data: ScaledRows, wanted: Specification, problem: Problem, fitter: Fitter, run: Run
) -> tuple[Fit, list[Fit], str | None]:
    """The model, any cross-validated trials that it was chosen from, and any doubt about it."""
    if wanted.rank_one:
        fit, wide = find_signal(fitter, wanted.signal, data.layout.kind == "quadratic")
        return fit, [], diagnosis.no_single_signal(fitter, fit, wide)
    fit = fitter.search(fitter.assess(data.datafit.zero()), problem.rank_limit)
    rows = data.datafit.count // fitter.targets[0].size
    crowding = max(fit.parameters / data.datafit.count, data.layout.shape[0] / rows)
    if fit.exact or (fitter.robust and fit.scale == fitter.least_scale):
        clear = crowding < (1 if fit.exact else 0.5)  # half the residuals can be zeroed at will
    else:
        times = CLEAR * data.datafit.energies.conditioning
        clear = crowding <= CROWDED and fitter.clear_ranks(fit, times) == fit.rank
    if (clear and not wanted.sparse_bound) or rows < 2 * FOLDS:
        return fit, [], None
    *path, unshrunk = cross_validate(problem, fitter, run)
    unshrunk = replace(unshrunk, rank=fit.rank, model=fit.model, parameters=fit.parameters)
    best = min(path, key=lambda trial: trial.error)
    candidates = [path[0], unshrunk, best] if run.refits else [path[0], best]
    return cast(Fit, simplest(candidates)), [*path, unshrunk], None


def _threshold(fitter: Fitter, fit: Fit, regularizer: Regularizer | None, refits: bool) -> float:
    """The Huber threshold that suits the noise, or more if shrinkage leaves larger residuals."""
    threshold = max(HUBER_THRESHOLD * fit.scale, refits * SMOOTH_THRESHOLD * fitter.size)
    if regularizer is None or not fit.rank:
        return threshold
    if regularizer.bounded:
        lost = 1 - regularizer.radius / fit.model.trace_norm
        return max(threshold, 0.5 * lost * robust_scale(fitter.datafit.sample(fit.model)))
    highest = _highest_penalty(fitter, fit, threshold)
    needed = threshold * regularizer.alpha / highest if highest else np.inf
    widest = HUBER_THRESHOLD * fitter.assess(fitter.datafit.zero()).scale
    return max(threshold, min(needed, widest))


def _penalty(problem: Problem, fitter: Fitter, fit: Fit, threshold: float) -> float:
    """A penalty above what noise puts in the gradient, and below what the weakest rank does."""
    problem, unit = problem.eliminated(), 1.0
    threshold = threshold if threshold < np.inf else HUBER_THRESHOLD * fit.scale
    if not problem.datafit.smooth:  # the slope of the absolute loss is Huber's over its threshold
        problem = replace(problem, datafit=fitter.at(fit.scale))
        unit = 1 / threshold if fitter.robust else 1.0
    noise = penalty_above_noise(replace(problem, block=None), fit.model)
    highest = _highest_penalty(fitter, fit, threshold)
    negligible = problem.baseline is None and noise <= 1e-7 * highest
    return 0.0 if negligible else unit * min(noise, highest)


def _highest_penalty(fitter: Fitter, fit: Fit, threshold: float) -> float:
    """A share of the penalty that would remove the weakest rank.

    A Huber loss gets less, since shrinkage that pushes the inliers past the threshold leaves a
    problem that is all but nonsmooth.
    """
    loss = fitter.at(threshold / HUBER_THRESHOLD).loss
    without, whole = map(fitter.datafit.sample, (fit.model.select(slice(-1)), fit.model))
    atom = (whole - without) / fit.model.values[-1]
    return (0.25 if fitter.robust else 0.6) * _entry_penalty(fitter, loss, without, atom)


def _entry_penalty(fitter: Fitter, loss: Loss, measured: Array, atom: Array) -> float:
    """The penalty below which an atom would join a fit, from a sample of their measurements."""
    slope = loss.weighted_by(None).value_and_slope(measured, fitter.targets)[1]
    return max(-inner(slope, atom), 0.0) * fitter.datafit.count / slope.size


def _path(
    data: ScaledRows, problem: Problem, fitter: Fitter, fit: Fit, trials: list[Fit], run: Run
) -> dict[str, Array]:
    """The cross-validated trials, or else the fit cut to each lower rank."""
    if not trials:
        parts = [fit.model.select(slice(rank)) for rank in range(fit.rank)]
        samples = list(map(fitter.datafit.sample, [*parts, fit.model]))
        for part, value, (less, more) in zip(
            parts, fit.model.values, pairwise(samples), strict=True
        ):
            alpha = _entry_penalty(
                fitter, cast(Any, problem.datafit).loss, less, (more - less) / value
            )
            scale = robust_scale(fitter.residuals(less))
            trials = [*trials, replace(fit, rank=part.rank, model=part, scale=scale, alpha=alpha)]
        trials = [*trials, fit]
    errors = [trial.scale if trial.held_out is None else trial.error**0.5 for trial in trials]
    return as_path(
        trials,
        fit,
        alpha=[trial.alpha * run.units.gradient for trial in trials],
        trace_bound=[trial.model.trace_norm * run.units.matrix for trial in trials],
        error=[error * data.scales.target for error in errors],
    )
