"""The penalty and the Huber threshold that a pilot fit suggests."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import column_inners
from skrank._solvers.datafits.base import Misfit
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.losses import Huber
from skrank._solvers.terms.regularizers import Domain

from .initial_fit import Fit, Pilot
from .noise import robust_spread

MARGIN = 2.0  # of the penalty over the noise in the gradient


def choose_alpha(problem: Problem, fit: Fit) -> float:
    """A penalty above what noise puts in the gradient, and below what the weakest rank does."""
    problem, scale = problem.eliminated(), 1.0
    if problem.block is not None or not problem.misfit.smooth:
        scale = 1.0 if problem.misfit.smooth else 1 / fit.threshold
        loss = Huber(fit.threshold) if np.isfinite(fit.threshold) else problem.data.loss
        problem = replace(problem, misfit=problem.misfit.with_loss(loss), block=None)
    noise = Point(problem, fit.matrix, breadth=4).top
    highest = _highest_alpha(problem.misfit, fit) if fit.matrix.rank else np.inf
    negligible = fit.matrix.rank and noise <= 1e-7 * highest
    return 0.0 if negligible else scale * min(MARGIN * noise, highest)


def _highest_alpha(misfit: Misfit, fit: Fit) -> float:
    """A share of the penalty that would remove the weakest rank.

    A Huber loss gets less, since shrinkage that pushes the inliers past the threshold leaves a
    problem that is all but nonsmooth.
    """
    weakest = fit.matrix.select(slice(-1, None))
    gradient = misfit.evaluate(fit.matrix.select(slice(-1))).gradient
    pull = -float(column_inners(weakest.left, gradient.matmat(weakest.right))[0])
    return (0.25 if np.isfinite(fit.threshold) else 0.6) * max(pull, 0.0)


def choose_threshold(pilot: Pilot, fit: Fit, domain: Domain | None) -> float:
    """The pilot's threshold, or more if the user's bound or penalty will leave larger residuals."""
    if domain is None or not fit.matrix.rank:
        return fit.threshold
    misfit, zero = pilot.misfit, pilot.misfit.zero()
    if domain.bounded:
        fitted = misfit.residual_sample(fit.matrix) - misfit.residual_sample(zero)
        lost = 1 - domain.radius / fit.matrix.trace_norm
        return max(fit.threshold, 0.5 * lost * robust_spread(fitted))
    highest = _highest_alpha(misfit.with_loss(Huber(fit.threshold)), fit)
    wanted = fit.threshold * domain.alpha / highest if highest else np.inf
    return max(fit.threshold, min(wanted, pilot.threshold(zero)))
