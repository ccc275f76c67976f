"""Choosing the model from cheap fits, and then the convex problem to prove."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from operator import methodcaller
from typing import Any, cast

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.units import Units
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale, stands_out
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
from .data import ScaledRows, background, load
from .levels import LEAST_THRESHOLD, entry_penalty, huber_threshold, penalty
from .noise_law import Estimate
from .read import Measurements
from .regression import LinearFit, RidgeRegression
from .scaling import Scaling, scaled
from .search import Search
from .specification import INTENSITY_LOSSES, Specification
from .trials import CLEAR, CROWDED, FINE, TRUSTED, Fit, Fitter, curvature_along
from .validation import FOLDS, cross_validate

KEPT = 0.31  # of a large problem's weakest value: little enough that no spurious rank enters
SHRINKING_STEPS = 40  # at most, from the trial toward the optimum under that bound
TRIAL_PRECISION = 1e-13, 1e-4  # the range within which it follows tol
SPURIOUS = 0.35  # parameters to a measurement, beyond which spurious ranks enter at any bound

LOSSES: dict[str, Callable[[ScaledRows, float], Loss]] = {
    "squared": lambda data, threshold: Squared(),
    "huber": lambda data, threshold: Huber(threshold),
    "absolute": lambda data, threshold: Absolute(),
    "poisson": lambda data, threshold: Poisson(data.mean or 1.0, data.least == 0),
    "amplitude": lambda data, threshold: Amplitude(data.mean or 1.0, data.least == 0),
}


@dataclass(frozen=True, eq=False)
class Winner:
    """The model that the trials chose. All but ``scaling`` is in the solver's coordinates."""

    search: Search
    wanted: Specification  # with the choices that the data made
    scaling: Scaling
    fitter: Fitter  # under the loss that they chose
    fit: Fit | None = None  # judged by it, unless no trial was needed
    estimate: Estimate | None = None  # the unshrunk fit under its own noise law
    ridge: LinearFit | None = None  # in its place, for a regression
    trials: Sequence[Fit] = ()  # cross-validated ones, if the choice was not clear
    doubt: str | None = None
    threshold: float = np.inf  # of the convex problem's Huber loss


def select(measured: Measurements, run: Run) -> Choice:
    wanted = Specification.of(run, measured.layout, measured.real)
    rows, layout, scaling = scaled(measured.rows, measured.layout, wanted)
    data = load(rows, layout, wanted)
    _require_in_memory(data, wanted, run)
    search = Search(data, wanted, cache(partial(_fitter, data, wanted, run)))
    guess = None if measured.guess is None else scaling.scaled_signal(measured.guess)
    stated = wanted.threshold or wanted.loss != "huber"
    started = run.pilot or (wanted.on_residuals and guess is None)
    if run.regularizer and stated and started and not run.refits:
        winner = Winner(search, wanted, scaling, search.fitter(wanted.loss, bool(wanted.intercept)))
    elif wanted.rank_one:
        winner = _choose_signal(search, scaling, guess, run)
    elif layout.regression and measured.real and data.datafit.axes and wanted.bound is None:
        winner = _choose_regression(search, scaling, run)
    else:
        winner = _choose_matrix(search, scaling, run)
    if winner.estimate and layout.kind == "quadratic" and run.regularizer is None:
        doubt = diagnosis.negative_part(search.fitter("huber", False), winner.estimate)
        winner = replace(winner, doubt=doubt or winner.doubt)
    return _convex_problem(winner, run)


def _require_in_memory(data: ScaledRows, wanted: Specification, run: Run) -> None:
    relaxed = run.regularizer is None and run.refits and data.layout.large
    kinked = wanted.loss == "absolute" or (
        not (relaxed or wanted.on_residuals) and wanted.intercept and data.least == 0
    )
    if not data.rows.in_memory and (wanted.bound is not None or kinked or not run.on_fast_path):
        raise ValueError(
            "A Dask array needs solver='auto' or 'factored', and takes no outlier_bound, "
            "sparse_bound or loss='absolute', and no intercept beside counts of 0. For those, "
            "pass X.compute()."
        )


def _fitter(
    data: ScaledRows, wanted: Specification, run: Run, loss: str, intercept: bool
) -> Fitter:
    """For trials under this loss, in single precision where that is quicker and enough."""
    robust, on_residuals = loss in ("huber", "absolute"), loss not in INTENSITY_LOSSES
    make, offset = LOSSES["huber" if robust else loss], 0.0
    if intercept and on_residuals:
        offset = background(data.datafit.stacked(lambda rows: rows.targets[rows.sampled]))
    precision, datafit = (
        float(np.clip(run.parameters["tol"], *TRIAL_PRECISION)),
        data.lowered(offset),
    )
    narrow = not (robust or data.wild) and (on_residuals or not intercept)
    if data.layout.large and precision == TRIAL_PRECISION[1] and narrow:
        datafit = datafit.changed(methodcaller("in_single_precision"))
    fitter = Fitter(
        datafit,
        lambda scale: make(data, HUBER_THRESHOLD * scale),
        robust,
        intercept,
        precision,
        0.0,
        run.rng,
        offset=offset,
        intensities=data.layout.kind == "quadratic",
        equal_weights=data.equal_weights,
        tolerated=given(wanted.threshold, data.scales.target) or 0.0,
    )
    return replace(fitter, least_scale=LEAST_THRESHOLD / HUBER_THRESHOLD * fitter.size)


def _winner(
    search: Search, scaling: Scaling, estimate: Estimate, loss: str, polish: bool
) -> Winner:
    """``loss`` is the one that suits the errors which this estimate leaves."""
    wanted, intercept = search.wanted, estimate.fitter.intercept
    if polish:  # the bound is read off its gradient, so rounding must not linger
        estimate = replace(estimate, fit=estimate.fitter.converge(estimate.fit.model, FINE))
    fitter = search.fitter(loss, intercept)
    wanted = replace(
        wanted,
        loss=loss if wanted.loss == "auto" else wanted.loss,
        intercept=intercept,
        signal_rank=wanted.signal_rank or max(estimate.fit.rank, 1),
    )
    return Winner(search, wanted, scaling, fitter, fitter.assess(estimate.fit.model), estimate)


def _choose_signal(search: Search, scaling: Scaling, guess: Array | None, run: Run) -> Winner:
    data, wanted = search.data, search.wanted
    estimate, doubt = search.signal(guess)
    law, loss = estimate.law, wanted.loss
    if wanted.adaptive:
        kinked = estimate.fitter.intercept and data.least == 0
        counts = law.slope * data.mean > law.constant and data.least >= 0 and data.equal_weights
        counts = counts and loss == "auto" and not (estimate.exact or kinked)
        insists = wanted.robust and (wanted.threshold or loss != "huber")
        loss = "huber" if estimate.gross or insists else "poisson" if counts else "squared"
    # Shrinkage does not lower the rank under a loss of intensities, which only a small problem
    # can afford. So a large fit that chooses its own bound leaves that loss to the refit.
    free = run.regularizer is None and (run.refits or wanted.loss == "auto")
    relaxed = free and data.layout.large and loss in INTENSITY_LOSSES
    winner = _winner(
        search, scaling, estimate, "squared" if relaxed else loss, not data.layout.large
    )
    wanted = replace(winner.wanted, loss="squared") if relaxed else winner.wanted
    return replace(winner, wanted=wanted, doubt=doubt)


def _choose_matrix(search: Search, scaling: Scaling, run: Run) -> Winner:
    """The unshrunk fit, unless held-out rows prefer a shrunk one where it is not clearly right."""
    data, wanted, rank = search.data, search.wanted, run.rank_for(scaling.shape)
    problem = run.problem(data.datafit, TracePenalty(0.0), block=_block(data, wanted))
    estimate, robust = search.matrix(problem.rank_limit, rank and min(rank, problem.rank_limit))
    loss = "huber" if robust or wanted.threshold else "squared"
    winner = _winner(search, scaling, estimate, loss, not (data.layout.large or rank))
    fitter, fit = estimate.fitter, estimate.fit
    rows = data.datafit.count // fitter.targets[0].size
    crowding = max(fit.parameters / data.datafit.count, data.layout.shape[0] / rows)
    if fit.exact or estimate.law.constant < winner.fitter.least_scale**2 > estimate.law.slope:
        clear = crowding < (1 if estimate.exact else TRUSTED)
    else:
        times = CLEAR * data.datafit.energies.conditioning * max(crowding / CROWDED, 1) ** 2
        clear = crowding < TRUSTED and fitter.clear_ranks(fit, times) == fit.rank
    if rank or (clear and not wanted.sparse_bound) or rows < 2 * FOLDS:
        return winner
    *path, unshrunk = cross_validate(problem, winner.fitter, run)
    unshrunk = replace(unshrunk, rank=fit.rank, model=fit.model, parameters=fit.parameters)
    best = min(path, key=lambda trial: trial.error)
    candidates = [path[0], unshrunk, best] if run.refits else [path[0], best]
    return replace(winner, fit=cast(Fit, simplest(candidates)), trials=[*path, unshrunk])


def _choose_regression(search: Search, scaling: Scaling, run: Run) -> Winner:
    data, wanted, rank = search.data, search.wanted, run.rank_for(scaling.shape)
    plain = search.fitter("squared", wanted.intercept is not False)
    limit = rank or run.problem(data.datafit, TracePenalty(0.0)).rank_limit
    ridge = RidgeRegression(plain, limit, bool(rank)).fit(wanted.robust, plain.tolerated or None)
    if wanted.intercept is None:
        variance = ridge.intercept_variance * np.mean(ridge.errors[ridge.inliers] ** 2)
        if not stands_out((ridge.intercepts[0] + plain.offset) ** 2 / 2, 1, variance):
            wanted = replace(wanted, intercept=False)  # its axes are those of an uncentred X
            data = load(data.rows, data.layout, wanted)
            search = Search(data, wanted, cache(partial(_fitter, data, wanted, run)))
            return _choose_regression(search, scaling, run)
    ridge = replace(ridge, intercepts=ridge.intercepts + plain.offset)
    fitter = search.fitter(
        "huber" if ridge.resists or wanted.threshold else "squared", plain.intercept
    )
    wanted = replace(wanted, intercept=plain.intercept)
    return Winner(search, wanted, scaling, fitter, fitter.assess(ridge.matrix), ridge=ridge)


def _convex_problem(winner: Winner, run: Run) -> Choice:
    """The user's problem, or one whose optimum is near the winner and quick to prove."""
    data, wanted, fitter, fit = winner.search.data, winner.wanted, winner.fitter, winner.fit
    unit = data.scales.target  # `**` would raise where a product overflows to infinity
    unit *= unit if wanted.loss in ("squared", "huber") else 1
    run = run.in_units(Units(data.scales.matrix, data.scales.weight * unit))
    regularizer, threshold = run.regularizer, given(wanted.threshold, data.scales.target)
    start = run.warm_start(data.datafit) if regularizer else None
    choice = partial(Choice, units=run.units, fixed_trace=wanted.fixed_trace)
    if fit is None:
        if run.pilot and run.pilot.start and not start:
            start = run.pilot.start.scaled(run.pilot.units.matrix / run.units.matrix)
        problem = _pose(winner, run, threshold, wanted.intercept)
        winner = replace(winner, threshold=threshold)
        return choice(
            problem, start, params=_stated(winner, wanted.intercept, run), selected=winner
        )

    shrunk = min(winner.trials[:-1], key=lambda trial: trial.error, default=None)
    best, ratio = shrunk or fit, run.parameters["trace_ratio"]
    norm = (winner.estimate.fit if winner.estimate else fit).model.trace_norm
    free = not (regularizer or shrunk or fit.exact) and fit.rank and run.refits
    intercept = wanted.intercept or bool(free and data.layout.large and fitter.intensities)
    shrinks = free and data.layout.large and ratio is None and (fitter.robust or not winner.doubt)
    if shrinks:
        values = fit.model.values
        regularizer = TraceBall(float(np.sum(values - (1 - KEPT) * values[-1])))
    elif regularizer is None and ratio is not None:  # only the form of this problem is kept
        regularizer = TraceBall(ratio * norm)
    automatic = 0.0
    if wanted.loss == "huber" and not fitter.robust:  # above any residual: the loss is squared
        automatic = (
            4 * max(data.greatest - np.min(fitter.offset), np.max(fitter.offset) - data.least)
            or 1.0
        )
    elif wanted.loss == "huber":
        automatic = huber_threshold(fitter, best, regularizer, run.refits)
    problem = _pose(winner, run, threshold or automatic, intercept)
    if regularizer is None:
        if shrunk:  # past the threshold, the gradient is proportional to it
            alpha = shrunk.alpha * (min(threshold / automatic, 1) if threshold else 1)
        else:
            alpha = penalty(
                problem, fitter, fit, threshold or automatic, bool(free and winner.doubt)
            )
        regularizer = (
            ChosenBound(alpha) if alpha and best.rank else TraceBall(best.model.trace_norm)
        )
    problem, start = replace(problem, regularizer=regularizer), start or best.model
    if wanted.fixed_trace and start.rank:
        start = start.scaled(regularizer.radius / start.trace_norm)
    if shrinks:
        problem, start = _near_optimum(problem, fitter, fit)
    winner = replace(winner, threshold=threshold or automatic)
    return choice(
        problem,
        start,
        params=_stated(winner, intercept, run),
        path=None if run.regularizer else _path(winner, fit, problem, run),
        selected=winner,
        signal_norm=norm,
    )


def _stated(winner: Winner, intercept: bool | None, run: Run) -> dict[str, Any]:
    """The choices that were made, as parameters."""
    wanted = winner.wanted
    params: dict[str, Any] = {}
    if run.regularizer is None or run.parameters["trace_ratio"] is not None:
        params = {"fit_intercept": intercept, "scale": winner.scaling.name, "loss": wanted.loss}
    if wanted.signal_rank == 2:
        params["signal_type"] = "complex"
    if wanted.loss == "huber":
        params["huber_threshold"] = float(winner.threshold * winner.search.data.scales.target)
    return params


def _block(data: ScaledRows, wanted: Specification) -> BoundedBlock | None:
    unit = data.scales.target if wanted.sparse_bound is None else data.scales.matrix
    return None if wanted.bound is None else BoundedBlock(L1(), wanted.bound / unit)


def _pose(winner: Winner, run: Run, threshold: float, intercept: Any) -> Problem:
    """The convex problem, with the user's bound or penalty if there is one."""
    data, wanted, regularizer = winner.search.data, winner.wanted, run.regularizer
    rows, term = data.lowered(winner.fitter.offset), LOSSES[wanted.loss](data, threshold)
    if wanted.fixed_trace and regularizer:
        rows = rows.changed(methodcaller("with_trace", regularizer.radius))
    return run.problem(
        rows.with_loss(WithIntercept(term) if intercept else term),
        regularizer or TracePenalty(0.0),
        block=_block(data, wanted),
        baseline=None if term.lipschitz else DualTerms(winner.fitter.baseline(1.0)),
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


def _path(winner: Winner, fit: Fit, problem: Problem, run: Run) -> dict[str, Array]:
    """The cross-validated trials, or else the fit cut to each lower rank."""
    data, fitter, trials = winner.search.data, winner.fitter, winner.trials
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
