"""Undoing the shrinkage of a convex fit."""

import numpy as np

from skrank._fitting.noise import BIWEIGHT_CUT, stands_out
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import polish

from .initial_fit import FactoredFit, InitialFitter
from .noise import BIWEIGHT_VARIANCE, Biweight, degrees_of_freedom, unfitted_share

FINE = 1e-7  # the patience of the last descent


def unshrunk(
    fitter: InitialFitter, fit: FactoredFit, convex: LowRank, automatic: bool
) -> FactoredFit:
    """The better of the initial fit's fit and a descent from the convex one, at the lower rank.

    An ``automatic`` bound may not take away a rank that the data support.
    """
    if convex.rank < fit.matrix.rank:
        narrower = fitter.converge(convex)
        return fit if automatic and fitter.beats(fit, narrower) else narrower
    if fit.exact:
        return fit
    return fitter.better(fit, fitter.converge(convex.select(slice(fit.matrix.rank))))


def finish(fitter: InitialFitter, fit: FactoredFit) -> LowRank:
    """The most accurate matrix near ``fit``: under a robust loss, outliers lose all influence."""
    if fit.exact or not fitter.robust:
        return fit.matrix if fit.exact else fitter.converge(fit.matrix, FINE).matrix
    matrix, previous = fit.matrix, np.inf
    for _ in range(8):
        scale = max(fitter.scale(matrix), fitter.least_scale)
        if scale > 0.9 * previous:
            break
        datafit, previous = fitter.datafit.with_loss(Biweight(BIWEIGHT_CUT * scale)), scale
        matrix = polish(datafit, matrix, 1e-3, 100)
    return _without_spurious_ranks(datafit, matrix, previous, fitter.least_scale)


def _without_spurious_ranks(
    datafit: Datafit, matrix: LowRank, scale: float, least: float
) -> LowRank:
    """Drop what the biweight does not need: errors of one sign pass for a rank under Huber's."""
    while matrix.rank > 1:
        residuals = datafit.residual_sample(matrix)
        scatter = np.mean(residuals[np.abs(residuals) <= BIWEIGHT_CUT * scale] ** 2)
        variance = BIWEIGHT_VARIANCE * max(scatter / unfitted_share(datafit, matrix.rank), least**2)
        parameters = degrees_of_freedom(datafit, matrix.rank) - degrees_of_freedom(
            datafit, matrix.rank - 1
        )
        if stands_out(
            0.05 * datafit.curvature(matrix.select(slice(-1, None))), parameters, variance
        ):
            break  # too large for the other ranks to make up for
        narrower = polish(datafit, matrix.select(slice(-1)), 1e-3, 100)
        gain = datafit.evaluate(narrower).terms.loss - datafit.evaluate(matrix).terms.loss
        if stands_out(gain, parameters, variance):
            break
        matrix = narrower
    return matrix
