"""Choosing the model from cheap fits, and then the convex problem to prove."""

from dataclasses import replace
from functools import cache, partial
from operator import methodcaller
from typing import cast

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import HUBER_THRESHOLD, is_significant
from skrank._fitting.parameters import given
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import FOLDS, simplest
from skrank._solvers.terms.regularizers import TracePenalty

from . import diagnosis
from .convex import LOSSES, Winner, convex_problem, sparse_block
from .data import ScaledRows, background, load
from .noise_law import Estimate
from .read import Measurements
from .regression import RidgeRegression
from .scaling import Scaling, scaled
from .search import Search
from .specification import INTENSITY_LOSSES, Specification
from .trials import CLEAR, CROWDED, FINE, ROUNDING, TRUSTED, Fit, Fitter
from .validation import cross_validate

PRECISION = 1e-4  # the relative error that counts as none in a trial, unless tol is less


def select(measured: Measurements, run: Run) -> Choice:
    wanted = Specification.of(run, measured.layout, measured.real)
    rows, layout, scaling = scaled(measured.rows, measured.layout, wanted)
    data = load(rows, layout, wanted)
    _require_in_memory(data, wanted, run)
    # A small error in y can be a large one in W, once a table's units are put back.
    finest = PRECISION**2 if scaling.name and not data.operator else PRECISION
    precision = float(np.clip(run.parameters["tol"], ROUNDING / 10, finest))
    search = Search(data, wanted, cache(partial(_fitter, data, wanted, run.rng, precision)))
    stated = run.regularizer and (wanted.threshold or wanted.loss != "huber") and not run.refits
    if stated and (run.pilot or (wanted.on_residuals and measured.guess is None)):
        winner = Winner(search, wanted, scaling, search.fitter(wanted.loss, bool(wanted.intercept)))
    elif wanted.rank_one:
        winner = _choose_signal(search, scaling, measured.guess, run)
    elif layout.regression and measured.real and data.datafit.axes and wanted.bound is None:
        winner = _choose_regression(search, scaling, run)
        if winner.wanted.intercept != winner.fitter.intercept:  # X was centred for an intercept
            return select(measured, run.with_parameters(fit_intercept=False))
    else:
        winner = _choose_matrix(search, scaling, run)
    if winner.estimate and layout.kind == "quadratic" and run.regularizer is None:
        doubt = diagnosis.negative_part(search.fitter("huber", False), winner.estimate)
        winner = replace(winner, doubt=doubt or winner.doubt)
    return convex_problem(winner, run)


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
    data: ScaledRows,
    wanted: Specification,
    rng: np.random.Generator,
    precision: float,
    loss: str,
    shifts: bool,
) -> Fitter:
    """For trials under this loss, with an intercept if it ``shifts``."""
    robust, on_residuals = loss in ("huber", "absolute"), loss not in INTENSITY_LOSSES
    make, offset = LOSSES["huber" if robust else loss], 0.0
    if shifts and on_residuals:
        offset = background(data.datafit.stacked(lambda rows: rows.targets[rows.sampled]))
    datafit, wide_range = data.lowered(offset), robust or data.wild or shifts > on_residuals
    if data.layout.large and precision == PRECISION and not wide_range:
        datafit = datafit.changed(methodcaller("in_single_precision"))
    fitter = Fitter(
        datafit,
        lambda scale: make(data, HUBER_THRESHOLD * scale),
        robust,
        shifts,
        precision,
        0.0,
        rng,
        offset=offset,
        intensities=data.layout.kind == "quadratic",
        equal_weights=data.equal_weights,
        tolerated=given(wanted.threshold, data.scales.target) or 0.0,
    )
    return replace(fitter, least_scale=PRECISION / HUBER_THRESHOLD * fitter.size)


def _winner(search: Search, scaling: Scaling, estimate: Estimate, loss: str, run: Run) -> Winner:
    """``loss`` is the one that suits the errors which this estimate leaves."""
    if not (search.data.layout.large or run.parameters.get("rank")):
        # The bound is read off its gradient, so rounding must not linger.
        estimate = replace(estimate, fit=estimate.fitter.converge(estimate.fit.model, FINE))
    wanted, fitter = search.wanted, search.fitter(loss, estimate.fitter.intercept)
    wanted = replace(
        wanted,
        loss=loss if wanted.loss in ("auto", *INTENSITY_LOSSES) else wanted.loss,
        intercept=fitter.intercept,
        signal_rank=wanted.signal_rank or max(estimate.fit.rank, 1),
    )
    fit = fitter.assess(scaling.faded(estimate.fit.model, estimate, search.data.scales))
    return Winner(search, wanted, scaling, fitter, fit, estimate)


def _choose_signal(search: Search, scaling: Scaling, guess: Array | None, run: Run) -> Winner:
    data, wanted = search.data, search.wanted
    estimate, doubt = search.signal(None if guess is None else scaling.scaled_signal(guess))
    law, loss = estimate.law, wanted.loss
    if estimate.gross or (wanted.robust and (wanted.threshold or loss != "huber")):
        loss = "huber"
    elif wanted.adaptive:
        proportional = law.power == 1 and law.slope * data.mean > law.constant
        counts = loss == "auto" and proportional and data.equal_weights
        smooth = data.least > 0 if estimate.fitter.intercept else data.least >= 0
        loss = "poisson" if counts and smooth and not estimate.exact else "squared"
    # Shrinkage does not lower the rank under a loss of intensities, which only a small problem
    # can afford. So a large fit that chooses its own bound leaves that loss to the refit.
    free = run.regularizer is None and (run.refits or wanted.loss == "auto")
    loss = "squared" if free and data.layout.large and loss in INTENSITY_LOSSES else loss
    return replace(_winner(search, scaling, estimate, loss, run), doubt=doubt)


def _choose_matrix(search: Search, scaling: Scaling, run: Run) -> Winner:
    """The unshrunk fit, unless it is not clearly right and held-out rows prefer a shrunk one.

    It is clearly right if its weakest rank gains many times what noise would: the more times, the
    worse X is conditioned and the more parameters there are to a measurement.
    """
    data, wanted, rank = search.data, search.wanted, run.rank_for(scaling.shape)
    problem = run.problem(data.datafit, TracePenalty(0.0), block=sparse_block(data, wanted))
    estimate, robust = search.matrix(problem.rank_limit, rank and min(rank, problem.rank_limit))
    loss = "huber" if robust or wanted.threshold else "squared"
    winner = _winner(search, scaling, estimate, loss, run)
    fitter, fit = estimate.fitter, estimate.fit
    rows = data.datafit.count // fitter.targets[0].size
    crowding = max(fit.parameters / data.datafit.count, data.layout.shape[0] / rows)
    if fit.exact or fit.noise < fitter.least_scale:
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
    wanted, rank = search.wanted, run.rank_for(scaling.shape)
    plain = search.fitter("squared", wanted.intercept is not False)
    limit = rank or run.problem(search.data.datafit, TracePenalty(0.0)).rank_limit
    ridge = RidgeRegression(plain, limit, bool(rank)).fit(wanted.robust, plain.tolerated or None)
    ridge = replace(ridge, intercepts=ridge.intercepts + plain.offset)
    if wanted.intercept is None:
        variance = ridge.intercept_variance * np.mean(ridge.errors[ridge.inliers] ** 2)
        wanted = replace(
            wanted, intercept=is_significant(ridge.intercepts[0] ** 2 / 2, 1, variance)
        )
    robust = ridge.resists or wanted.threshold
    fitter = search.fitter("huber", plain.intercept) if robust else plain
    return Winner(search, wanted, scaling, fitter, fitter.assess(ridge.matrix), ridge=ridge)
