"""Undoing the shrinkage of a convex fit."""

import numpy as np

from skrank._solvers.datafits.base import Misfit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import polish

from .initial_fit import Fit, Pilot
from .noise import BIWEIGHT_CUT, BIWEIGHT_VARIANCE, Biweight, freedom, stands_out, unfitted_share

FINE = 1e-7  # the patience of the last descent


def unshrunk(pilot: Pilot, fit: Fit, convex: LowRank, automatic: bool) -> Fit:
    """The better of the pilot's fit and a descent from the convex one, at the lower rank.

    An ``automatic`` bound may not take away a rank that the data support.
    """
    if convex.rank < fit.matrix.rank:
        narrower = pilot.settle(convex)
        return fit if automatic and pilot.beats(fit, narrower) else narrower
    if fit.exact:
        return fit
    return pilot.better(fit, pilot.settle(convex.select(slice(fit.matrix.rank))))


def finish(pilot: Pilot, fit: Fit) -> LowRank:
    """The most accurate matrix near ``fit``: under a robust loss, outliers lose all pull."""
    if fit.exact or not pilot.robust:
        return fit.matrix if fit.exact else pilot.settle(fit.matrix, FINE).matrix
    matrix, previous = fit.matrix, np.inf
    for _ in range(8):
        spread = max(pilot.spread(matrix), pilot.least_spread)
        if spread > 0.9 * previous:
            break
        misfit, previous = pilot.misfit.with_loss(Biweight(BIWEIGHT_CUT * spread)), spread
        matrix = polish(misfit, matrix, 1e-3, 100)
    return _without_spurious_ranks(misfit, matrix, previous, pilot.least_spread)


def _without_spurious_ranks(
    misfit: Misfit, matrix: LowRank, spread: float, least: float
) -> LowRank:
    """Drop what the biweight does not need: errors of one sign pass for a rank under Huber's."""
    while matrix.rank > 1:
        residuals = misfit.residual_sample(matrix)
        scatter = np.mean(residuals[np.abs(residuals) <= BIWEIGHT_CUT * spread] ** 2)
        variance = BIWEIGHT_VARIANCE * max(scatter / unfitted_share(misfit, matrix.rank), least**2)
        parameters = freedom(misfit, matrix.rank) - freedom(misfit, matrix.rank - 1)
        if stands_out(
            0.05 * misfit.curvature(matrix.select(slice(-1, None))), parameters, variance
        ):
            break  # too large for the other ranks to make up for
        narrower = polish(misfit, matrix.select(slice(-1)), 1e-3, 100)
        gain = misfit.evaluate(narrower).tally.loss - misfit.evaluate(matrix).tally.loss
        if stands_out(gain, parameters, variance):
            break
        matrix = narrower
    return matrix
