"""The Huber threshold and the penalty that suit a trial fit."""

from dataclasses import replace
from typing import cast

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale
from skrank._fitting.selection import penalty_above_noise
from skrank._solvers.datafits.rows import RowDatafit
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Loss
from skrank._solvers.terms.regularizers import Regularizer

from .trials import Fit, Fitter

# Of the typical measurement. A Huber problem with the second is smooth enough to be quick, and a
# refit removes the bias that it leaves.
LEAST_THRESHOLD, SMOOTH_THRESHOLD = 1e-4, 1e-2
# Of the penalty that would remove the weakest rank. A Huber loss gets less, since shrinkage that
# pushes the inliers past the threshold leaves a problem that is all but nonsmooth.
HIGHEST, HIGHEST_ROBUST = 0.6, 0.25
QUADRATIC_SHARE = 0.5  # of the residuals that shrinkage leaves, which the threshold must cover
NOISELESS = 1e-7  # of the highest penalty, below which the gradient holds only rounding


def huber_threshold(
    fitter: Fitter, fit: Fit, regularizer: Regularizer | None, refits: bool
) -> float:
    """The Huber threshold that suits the noise, or more if shrinkage leaves larger residuals."""
    threshold = max(HUBER_THRESHOLD * fit.scale, refits * SMOOTH_THRESHOLD * fitter.size)
    if regularizer is None or not fit.rank:
        return threshold
    if regularizer.bounded:
        lost = 1 - regularizer.radius / fit.model.trace_norm
        sizes = np.abs(fitter.datafit.sample(fit.model))
        # Where a few measurements hold most of the light, it is theirs that must be covered.
        bright = inner(sizes, sizes) / (2 * sizes.sum() or 1)
        return max(threshold, QUADRATIC_SHARE * lost * max(robust_scale(sizes), bright))
    highest = _highest_penalty(fitter, fit, fitter.at(threshold / HUBER_THRESHOLD).loss)
    needed = threshold * regularizer.alpha / highest if highest else np.inf
    widest = HUBER_THRESHOLD * fitter.assess(fitter.datafit.zero()).scale
    return max(threshold, min(needed, widest))


def penalty(problem: Problem, fitter: Fitter, fit: Fit, threshold: float, doubt: bool) -> float:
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
    highest = _highest_penalty(
        fitter, fit, fitter.at(threshold / HUBER_THRESHOLD).loss if fitter.robust else loss
    )
    if doubt and loss.lipschitz:
        return unit * highest
    noise = penalty_above_noise(replace(problem, block=None), fit.model)
    return 0.0 if loss.lipschitz and noise <= NOISELESS * highest else unit * min(noise, highest)


def _highest_penalty(fitter: Fitter, fit: Fit, loss: Loss) -> float:
    """A share of the penalty that would remove the weakest rank."""
    without, whole = map(fitter.datafit.sample, (fit.model.select(slice(-1)), fit.model))
    atom = (whole - without) / fit.model.values[-1]
    return (HIGHEST_ROBUST if fitter.robust else HIGHEST) * entry_penalty(
        fitter, loss, without, atom
    )


def entry_penalty(fitter: Fitter, loss: Loss, measured: Array, atom: Array) -> float:
    """The penalty below which an atom would join a fit, from a sample of their measurements."""
    slope = loss.weighted_by(None).value_and_slope(measured, fitter.targets)[1]
    return max(-inner(slope, atom), 0.0) * fitter.datafit.count / slope.size
