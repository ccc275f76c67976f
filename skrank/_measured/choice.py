"""The penalty and the Huber threshold that an initial fit suggests."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import column_inners
from skrank._fitting.noise import robust_scale
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.losses import Huber
from skrank._solvers.terms.regularizers import Regularizer

from .initial_fit import FactoredFit, InitialFitter

MARGIN = 2.0  # of the penalty over the noise in the gradient


def choose_alpha(problem: Problem, fit: FactoredFit) -> float:
    """A penalty above what noise puts in the gradient, and below what the weakest rank does."""
    problem, scale = problem.eliminated(), 1.0
    if problem.block is not None or not problem.datafit.smooth:
        scale = 1.0 if problem.datafit.smooth else 1 / fit.threshold
        loss = Huber(fit.threshold) if np.isfinite(fit.threshold) else problem.data.loss
        problem = replace(problem, datafit=problem.datafit.with_loss(loss), block=None)
    noise = Point(problem, fit.matrix, block_size=4).dual_norm
    highest = _highest_alpha(problem.datafit, fit) if fit.matrix.rank else np.inf
    negligible = fit.matrix.rank and noise <= 1e-7 * highest
    return 0.0 if negligible else scale * min(MARGIN * noise, highest)


def _highest_alpha(datafit: Datafit, fit: FactoredFit) -> float:
    """A share of the penalty that would remove the weakest rank.

    A Huber loss gets less, since shrinkage that pushes the inliers past the threshold leaves a
    problem that is all but nonsmooth.
    """
    weakest = fit.matrix.select(slice(-1, None))
    gradient = datafit.evaluate(fit.matrix.select(slice(-1))).gradient
    descent_rate = -float(column_inners(weakest.left, gradient.matmat(weakest.right))[0])
    return (0.25 if np.isfinite(fit.threshold) else 0.6) * max(descent_rate, 0.0)


def choose_threshold(
    fitter: InitialFitter, fit: FactoredFit, regularizer: Regularizer | None
) -> float:
    """The initial fit's threshold, or more if the regularizer leaves larger residuals."""
    if regularizer is None or not fit.matrix.rank:
        return fit.threshold
    datafit, zero = fitter.datafit, fitter.datafit.zero()
    if regularizer.bounded:
        fitted = datafit.residual_sample(fit.matrix) - datafit.residual_sample(zero)
        lost = 1 - regularizer.radius / fit.matrix.trace_norm
        return max(fit.threshold, 0.5 * lost * robust_scale(fitted))
    highest = _highest_alpha(datafit.with_loss(Huber(fit.threshold)), fit)
    wanted = fit.threshold * regularizer.alpha / highest if highest else np.inf
    return max(fit.threshold, min(wanted, fitter.threshold(zero)))
