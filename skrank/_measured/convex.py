"""The convex problem to prove: its Huber threshold, and a bound or penalty that suits a trial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, cast

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._data.units import Units
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale
from skrank._fitting.parameters import given
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import as_path, penalty_above_noise
from skrank._solvers.datafits.rows import RowDatafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.problem import Problem
from skrank._solvers.terms.intensity_losses import Amplitude, Poisson
from skrank._solvers.terms.intercept import WithIntercept
from skrank._solvers.terms.losses import Absolute, DualTerms, Huber, Loss, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall, TracePenalty
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock

from .data import ScaledRows
from .noise_law import Estimate
from .regression import LinearFit
from .scaling import Scaling
from .search import Search
from .specification import Specification
from .trials import ROUND_STEPS, Fit, Fitter, curvature_along

# Of a large problem's weakest value. The first is little enough that no spurious rank enters, if no
# error is gross. A scaled problem keeps more, since its shrinkage is magnified on the way back.
KEPT, MOST_KEPT = 0.31, 0.8
# Of the typical measurement: a Huber problem this smooth is quick, and a refit removes its bias.
SMOOTH_THRESHOLD = 1e-2
# Of the penalty that would remove the weakest rank. A Huber loss gets less, since shrinkage that
# pushes the inliers past the threshold leaves a problem that is all but nonsmooth.
HIGHEST, HIGHEST_ROBUST = 0.6, 0.25
NOISELESS = 1e-7  # of the highest penalty, below which the gradient holds only rounding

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
    wanted: Specification  # with the choices that the data made, where the search has "auto"
    scaling: Scaling
    fitter: Fitter  # under the loss that they chose
    fit: Fit | None = None  # judged by it, unless no trial was needed
    estimate: Estimate | None = None  # the unshrunk fit under its own noise law
    ridge: LinearFit | None = None  # in its place, for a regression
    trials: Sequence[Fit] = ()  # cross-validated ones, if the choice was not clear
    doubt: str | None = None
    threshold: float = np.inf  # of the convex problem's Huber loss


def convex_problem(winner: Winner, run: Run) -> Choice:
    """The user's problem, or one whose optimum is near the winner and quick to prove."""
    data, wanted, fitter, fit = winner.search.data, winner.wanted, winner.fitter, winner.fit
    unit = data.scales.target  # `**` would raise where a product overflows to infinity
    unit *= unit if wanted.loss in ("squared", "huber") else 1
    run = run.in_units(Units(data.scales.matrix, data.scales.weight * unit))
    regularizer, threshold = run.regularizer, given(wanted.threshold, data.scales.target)
    start = run.warm_start(data.datafit) if regularizer else None
    if fit is None:
        if run.pilot and run.pilot.start and not start:
            start = run.pilot.start.scaled(run.pilot.units.matrix / run.units.matrix)
        return _choice(replace(winner, threshold=threshold), run, bool(wanted.intercept), start)

    shrunk = min(winner.trials[:-1], key=lambda trial: trial.error, default=None)
    best, ratio = shrunk or fit, run.parameters["trace_ratio"]
    norm = (winner.trials[-1] if winner.trials else fit).model.trace_norm
    free = bool(not (regularizer or shrunk or fit.exact) and fit.rank and run.refits)
    # A large problem is proved at a low bound. An intercept then takes up the lost intensity,
    # whose residuals of one sign would let in spurious ranks.
    lowered = free and data.layout.large and ratio is None and (fitter.robust or not winner.doubt)
    intercept = wanted.intercept or (free and data.layout.large and fitter.intensities)
    if lowered:
        gross = winner.estimate.law.share if winner.estimate else 0.0
        kept = _kept(fitter, fit) if winner.scaling.name else KEPT * (1 - gross) ** 4
        lost = (1 - kept) * fit.model.values[-1]
        regularizer = TraceBall(float(np.sum(fit.model.values - lost)))
    elif regularizer is None and ratio is not None:  # only the form of this problem is kept
        regularizer = TraceBall(ratio * norm)
    automatic = (
        _huber_threshold(winner, best, regularizer, run.refits) if wanted.loss == "huber" else 0
    )
    winner = replace(winner, threshold=threshold or automatic)
    choice = _choice(winner, run, intercept, start or best.model)
    if regularizer is None:
        if shrunk:  # past the threshold, the gradient is proportional to it
            alpha = shrunk.alpha * (min(threshold / automatic, 1) if threshold else 1)
        else:
            doubt = free and bool(winner.doubt)
            alpha = _penalty(choice.problem, fitter, fit, winner.threshold, doubt)
        exact = TraceBall(best.model.trace_norm)
        regularizer = ChosenBound(alpha) if alpha and best.rank else exact
    problem, start = replace(choice.problem, regularizer=regularizer), start or best.model
    if wanted.fixed_trace and start.rank:
        start = start.scaled(regularizer.radius / start.trace_norm)
    if lowered:
        problem, start = _near_optimum(problem, fitter, fit)
    path = None if run.regularizer else _path(winner, fit, problem, run)
    return replace(choice, problem=problem, start=start, path=path, signal_norm=norm)


def _choice(winner: Winner, run: Run, intercept: bool, start: LowRank | None) -> Choice:
    """The problem, with the user's bound or penalty if any, and the parameters that state it."""
    data, wanted, regularizer = winner.search.data, winner.wanted, run.regularizer
    rows, loss = data.lowered(winner.fitter.offset), LOSSES[wanted.loss](data, winner.threshold)
    if wanted.fixed_trace and regularizer:
        rows = rows.changed(methodcaller("with_trace", regularizer.radius))
    problem = run.problem(
        rows.with_loss(WithIntercept(loss) if intercept else loss),
        regularizer or TracePenalty(0.0),
        block=sparse_block(data, wanted),
        baseline=None if loss.lipschitz else DualTerms(winner.fitter.baseline(1.0)),
    )
    params: dict[str, Any] = {}
    if regularizer is None or run.parameters["trace_ratio"] is not None:
        params = {"fit_intercept": intercept, "scale": winner.scaling.name, "loss": wanted.loss}
    if wanted.signal_rank == 2:
        params["signal_type"] = "complex"
    if wanted.loss == "huber":
        params["huber_threshold"] = float(winner.threshold * data.scales.target)
    choice = Choice(problem, start, params=params, units=run.units, selected=winner)
    return replace(choice, fixed_trace=wanted.fixed_trace)


def sparse_block(data: ScaledRows, wanted: Specification) -> BoundedBlock | None:
    unit = data.scales.target if wanted.sparse_bound is None else data.scales.matrix
    return None if wanted.bound is None else BoundedBlock(L1(), wanted.bound / unit)


def _kept(fitter: Fitter, fit: Fit) -> float:
    """The share of the weakest value that a penalty far above the noise would leave."""
    problem = Problem(fitter.at(fit.scale), TracePenalty(0.0), fitter.rng, block_size=1)
    removing = curvature_along(problem.datafit, fit.model) * fit.model.values[-1]
    return float(
        np.clip(1 - 4 * penalty_above_noise(problem, fit.model) / removing, KEPT, MOST_KEPT)
    )


def _near_optimum(problem: Problem, fitter: Fitter, fit: Fit) -> tuple[Problem, LowRank]:
    """The problem, told the rank to expect, and its optimum at that rank on the fitter's data."""
    start = problem.start(fit.model).matrix
    datafit = fitter.datafit.with_loss(cast(RowDatafit, problem.datafit).loss)
    curvature = curvature_along(datafit, start)
    multiplier = curvature * (fit.model.trace_norm - start.trace_norm) / fit.rank
    descent = Descent(datafit, problem.regularizer, start, multiplier, curvature)
    start = descent.advance(5 * ROUND_STEPS, reduction=np.sqrt(fitter.precision) / 2).matrix
    spurious = fit.parameters > datafit.count / 3  # then further ranks enter at any bound
    size = problem.block_size if spurious else min(fit.rank, problem.block_size)
    return replace(problem, block_size=size), start


def _huber_threshold(
    winner: Winner, fit: Fit, regularizer: Regularizer | None, refits: bool
) -> float:
    """The Huber threshold that suits the noise, or more if shrinkage leaves larger residuals."""
    data, fitter = winner.search.data, winner.fitter
    if not fitter.robust:  # above any residual, so that the loss is squared
        return 4 * float(
            np.abs(np.subtract.outer([data.least, data.greatest], fitter.offset)).max() or 1
        )
    threshold = max(HUBER_THRESHOLD * fit.scale, refits * SMOOTH_THRESHOLD * fitter.size)
    if regularizer is None or not fit.rank:
        return threshold
    if regularizer.bounded:
        lost = 1 - regularizer.radius / fit.model.trace_norm
        sizes = np.abs(fitter.datafit.sample(fit.model))
        # Where a few measurements hold most of the light, it is theirs that must be covered.
        bright = inner(sizes, sizes) / (2 * sizes.sum() or 1)
        return max(threshold, lost * max(robust_scale(sizes), bright) / 2)
    highest = _highest_penalty(fitter, fit, fitter.at(threshold / HUBER_THRESHOLD).loss)
    needed = threshold * regularizer.alpha / highest if highest else np.inf
    widest = HUBER_THRESHOLD * fitter.assess(fitter.datafit.zero()).scale
    return max(threshold, min(needed, widest))


def _penalty(problem: Problem, fitter: Fitter, fit: Fit, threshold: float, doubt: bool) -> float:
    """A penalty above what noise puts in the gradient, and below what the weakest rank does.

    Where the data may not determine the matrix, only a high one leaves an optimum that is easy.
    """
    if fit.exact or not fit.rank:
        return 0.0
    problem, unit = problem.eliminated(), 1.0
    threshold = threshold or HUBER_THRESHOLD * fit.scale
    if not problem.datafit.smooth:  # the slope of the absolute loss is Huber's over its threshold
        problem = replace(problem, datafit=fitter.at(fit.scale))
        unit = 1 / threshold if fitter.robust else 1.0
    loss = cast(RowDatafit, problem.datafit).loss
    curving = fitter.at(threshold / HUBER_THRESHOLD).loss if fitter.robust else loss
    highest = _highest_penalty(fitter, fit, curving)
    if doubt and loss.lipschitz:
        return unit * highest
    noise = penalty_above_noise(replace(problem, block=None), fit.model)
    return 0.0 if loss.lipschitz and noise <= NOISELESS * highest else unit * min(noise, highest)


def _highest_penalty(fitter: Fitter, fit: Fit, loss: Loss) -> float:
    """A share of the penalty that would remove the weakest rank."""
    without, whole = map(fitter.datafit.sample, (fit.model.select(slice(-1)), fit.model))
    atom = (whole - without) / fit.model.values[-1]
    share = HIGHEST_ROBUST if fitter.robust else HIGHEST
    return share * _entry_penalty(fitter, loss, without, atom)


def _entry_penalty(fitter: Fitter, loss: Loss, measured: Array, atom: Array) -> float:
    """The penalty below which an atom would join a fit, from a sample of their measurements."""
    slope = loss.weighted_by(None).value_and_slope(measured, fitter.targets)[1]
    return max(-inner(slope, atom), 0.0) * fitter.datafit.count / slope.size


def _path(winner: Winner, fit: Fit, problem: Problem, run: Run) -> dict[str, Array]:
    """The cross-validated trials, or else the fit cut to each lower rank."""
    fitter, trials, loss = winner.fitter, list(winner.trials), cast(Any, problem.datafit).loss
    if not trials:
        trials, more = [fit], fitter.datafit.sample(fit.model)
        for rank in reversed(range(fit.rank)):
            less = fitter.datafit.sample(part := fit.model.select(slice(rank)))
            alpha = _entry_penalty(fitter, loss, less, (more - less) / fit.model.values[rank])
            alpha = max(alpha, trials[0].alpha)  # a lower one would let in the later ranks
            scale, more = robust_scale(fitter.residuals(less)), less
            trials.insert(0, replace(fit, rank=rank, model=part, scale=scale, alpha=alpha))
    errors = [trial.scale if trial.held_out is None else trial.error**0.5 for trial in trials]
    return as_path(
        trials,
        fit,
        alpha=[trial.alpha * run.units.gradient for trial in trials],
        trace_bound=[trial.model.trace_norm * run.units.matrix for trial in trials],
        error=[error * winner.search.data.scales.target for error in errors],
    )
