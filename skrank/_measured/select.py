"""Choosing the model from cheap fits, and then the convex problem to prove."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import methodcaller
from typing import Any, NamedTuple, cast

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.units import Units
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale
from skrank._fitting.parameters import given
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import as_path, simplest
from skrank._solvers.datafits.rows import RowDatafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.problem import Problem
from skrank._solvers.terms.intensity_losses import Amplitude, Poisson
from skrank._solvers.terms.intercept import WithIntercept
from skrank._solvers.terms.losses import Absolute, DualTerms, Huber, Loss, Squared
from skrank._solvers.terms.regularizers import ChosenBound, TraceBall, TracePenalty
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock

from . import diagnosis
from .data import ScaledRows, load
from .levels import LEAST_THRESHOLD, entry_penalty, huber_threshold, penalty
from .read import Measurements
from .specification import Specification
from .start import find_signal
from .trials import CLEAR, CROWDED, ROUGH, TRUSTED, Fit, Fitter, curvature_along
from .validation import FOLDS, cross_validate

KEPT = 0.31  # of a large problem's weakest value: little enough that no spurious rank enters
SHRINKING_STEPS = 40  # at most, from the trial toward the optimum under that bound
TRIAL_PRECISION = 1e-13, 1e-4  # the range within which it follows tol
SAME = 1.001  # the ratio within which a threshold only repeats the automatic one
SINGLE_PRECISION = 1e-5  # the least relative error that a trial in float32 is asked for
SPURIOUS = 0.35  # parameters to a measurement, beyond which spurious ranks enter at any bound

LOSSES: dict[str, Callable[[ScaledRows, float], Loss]] = {
    "squared": lambda data, threshold: Squared(),
    "huber": lambda data, threshold: Huber(threshold),
    "absolute": lambda data, threshold: Absolute(),
    "poisson": lambda data, threshold: Poisson(data.mean or 1.0, data.least == 0),
    "amplitude": lambda data, threshold: Amplitude(data.mean or 1.0, data.least == 0),
}


class Winner(NamedTuple):
    """The model that the trials chose, and the data as they saw them."""

    data: ScaledRows
    wanted: Specification
    fitter: Fitter
    fit: Fit | None = None  # the model to refit, if anything needed one
    threshold: float = np.inf  # of the convex problem's loss
    inlier_scale: float = 0.0  # the least scale of the noise that the user's threshold implies
    doubt: str | None = None
    clear: bool = True  # whether the choice needed no cross-validation


def select(measurements: Measurements, run: Run) -> Choice:
    wanted, guess = Specification.of(run, measurements.layout), measurements.guess
    data = load(measurements.rows, measurements.layout, wanted)
    loss = _convex_loss(data, wanted, run)
    unit = data.scales.target  # `**` would raise where a product overflows to infinity
    unit *= unit if loss in ("squared", "huber") else 1
    run = run.in_units(Units(data.scales.matrix, data.scales.weight * unit))
    fitter, regularizer = _fitter(data, wanted, run), run.regularizer
    threshold, warm = given(wanted.threshold, data.scales.target), run.warm_start(data.datafit)
    pose = partial(_pose, data, wanted, loss, run, fitter)
    choice = partial(Choice, units=run.units, fixed_trace=wanted.fixed_trace)
    stated = wanted.on_residuals and guess is None and (threshold or loss != "huber")
    if regularizer and stated and not run.refits:
        return choice(pose(threshold), warm, selected=Winner(data, wanted, fitter, None, threshold))

    fit, trials, doubt = _choose_model(data, wanted, pose(1.0), fitter, run, guess)
    convex = min(trials[:-1], key=lambda trial: trial.error) if trials else None
    free = not (regularizer or convex or fit.exact) and fit.rank and run.refits
    shrinks = free and data.layout.large and not doubt
    if shrinks:
        values = fit.model.values
        regularizer = TraceBall(float(np.sum(values - (1 - KEPT) * values[-1])))
    automatic = (
        huber_threshold(fitter, convex or fit, regularizer, run.refits) if loss == "huber" else 0
    )
    intercept = wanted.intercept or (free and data.layout.large and data.layout.kind == "quadratic")
    problem = pose(threshold or automatic, intercept)
    if regularizer is None:
        if convex:  # past the threshold, the gradient is proportional to it
            alpha = convex.alpha * (min(threshold / automatic, 1) if threshold else 1)
        else:
            alpha = penalty(problem, fitter, fit, threshold or automatic, bool(free and doubt))
        start = (convex or fit).model
        regularizer = ChosenBound(alpha) if alpha and start.rank else TraceBall(start.trace_norm)
    problem = replace(problem, regularizer=regularizer)
    start = (run.regularizer and warm) or (convex or fit).model
    if wanted.fixed_trace and start.rank:
        start = start.scaled(regularizer.radius / start.trace_norm)
    if shrinks:
        problem, start = _near_optimum(problem, fitter, fit)

    params: dict[str, Any] = {"fit_intercept": True} if intercept and not wanted.intercept else {}
    if loss == "huber":
        params["huber_threshold"] = float((threshold or automatic) * data.scales.target)
    elif loss != wanted.loss:
        params["loss"] = loss
    path = None if run.regularizer else _path(data, problem, fitter, fit, trials, run)
    vouched = threshold / HUBER_THRESHOLD if threshold and threshold > SAME * automatic else 0.0
    winner = Winner(data, wanted, fitter, fit, threshold or automatic, vouched, doubt, not trials)
    return choice(problem, start, params=params, path=path, selected=winner)


def _convex_loss(data: ScaledRows, wanted: Specification, run: Run) -> str:
    """The name of the loss to prove, once the data are known to allow it.

    Shrinkage does not lower the rank under a loss of intensities, so a large fit that chooses
    its own bound leaves that loss to the refit.
    """
    free = run.regularizer is None and run.refits
    relaxed = free and data.layout.large and not wanted.on_residuals
    loss = "squared" if relaxed else wanted.loss
    kinked = loss == "absolute" or (
        not (relaxed or wanted.on_residuals) and wanted.intercept and data.least == 0
    )
    if not data.rows.in_memory and (wanted.bound is not None or kinked or not run.on_fast_path):
        raise ValueError(
            "A Dask array needs solver='auto' or 'factored', and takes no outlier_bound, "
            "sparse_bound or loss='absolute', and no intercept beside counts of 0. For those, "
            "pass X.compute()."
        )
    return loss


def _pose(
    data: ScaledRows,
    wanted: Specification,
    loss: str,
    run: Run,
    fitter: Fitter,
    threshold: float,
    intercept: Any = False,
) -> Problem:
    """The convex problem, with the user's bound or penalty if there is one."""
    rows, term, regularizer = data.datafit, LOSSES[loss](data, threshold), run.regularizer
    if wanted.fixed_trace and regularizer:
        rows = rows.changed(methodcaller("with_trace", regularizer.radius))
    unit = data.scales.target if wanted.sparse_bound is None else data.scales.matrix
    return run.problem(
        rows.with_loss(WithIntercept(term) if intercept or wanted.intercept else term),
        regularizer or TracePenalty(0.0),
        block=None if wanted.bound is None else BoundedBlock(L1(), wanted.bound / unit),
        baseline=None if term.lipschitz else DualTerms(fitter.baseline(1.0)),
    )


def _near_optimum(problem: Problem, fitter: Fitter, fit: Fit) -> tuple[Problem, LowRank]:
    """The problem, told the rank to expect, and its optimum at that rank on the fitter's data."""
    start = problem.start(fit.model).matrix
    datafit = fitter.datafit.with_loss(cast(RowDatafit, problem.datafit).loss)
    curvature = curvature_along(datafit, start)
    multiplier = curvature * (1 - KEPT) * fit.model.values[-1]
    descent = Descent(datafit, problem.regularizer, start, multiplier, curvature)
    start = descent.advance(SHRINKING_STEPS, reduction=np.sqrt(fitter.precision) / 2).matrix
    spurious = fit.parameters > SPURIOUS * datafit.count
    size = problem.block_size if spurious else min(fit.rank, problem.block_size)
    return replace(problem, block_size=size), start


def _fitter(data: ScaledRows, wanted: Specification, run: Run) -> Fitter:
    make = LOSSES["huber" if wanted.robust else wanted.loss]
    precision, datafit = float(np.clip(run.parameters["tol"], *TRIAL_PRECISION)), data.datafit
    if data.layout.large and precision > SINGLE_PRECISION and not wanted.robust:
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
    data: ScaledRows,
    wanted: Specification,
    problem: Problem,
    fitter: Fitter,
    run: Run,
    guess: Array | None,
) -> tuple[Fit, list[Fit], str | None]:
    """The model, any cross-validated trials that it was chosen from, and any doubt about it."""
    if wanted.rank_one:
        quadratic = data.layout.kind == "quadratic"
        windows = data.patch_weights()
        fit, wide = find_signal(fitter, guess, quadratic, windows)
        doubt = diagnosis.one_sided(fitter, fit) if quadratic else None
        if windows is not None:
            doubt = doubt or diagnosis.wrong_patch(fitter, fit, windows.shape[0])
        return fit, [], doubt or diagnosis.no_single_signal(fitter, fit, wide)
    fit = fitter.search(fitter.assess(data.datafit.zero()), problem.rank_limit)
    if not data.layout.large:  # the bound is read off its gradient, so rounding must not linger
        fit = fitter.converge(fit.model, ROUGH**3)
    rows = data.datafit.count // fitter.targets[0].size
    crowding = max(fit.parameters / data.datafit.count, data.layout.shape[0] / rows)
    if fit.exact or (fitter.robust and fit.scale == fitter.least_scale):
        clear = crowding < (1 if fit.exact else TRUSTED)
    else:
        times = CLEAR * data.datafit.energies.conditioning * max(crowding / CROWDED, 1) ** 2
        clear = crowding < TRUSTED and fitter.clear_ranks(fit, times) == fit.rank
    if (clear and not wanted.sparse_bound) or rows < 2 * FOLDS:
        return fit, [], None
    *path, unshrunk = cross_validate(problem, fitter, run)
    unshrunk = replace(unshrunk, rank=fit.rank, model=fit.model, parameters=fit.parameters)
    best = min(path, key=lambda trial: trial.error)
    candidates = [path[0], unshrunk, best] if run.refits else [path[0], best]
    return cast(Fit, simplest(candidates)), [*path, unshrunk], None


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
            alpha = entry_penalty(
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
