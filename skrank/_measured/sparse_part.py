"""The initial fit of a matrix that has a sparse part."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.driver import Result
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Huber
from skrank._solvers.terms.regularizers import TracePenalty

from .choice import choose_alpha
from .initial_fit import FactoredFit, InitialFitter


def without_sparse(datafit: ArrayDatafit, sparse: Array) -> ArrayDatafit:
    """What is left for the low-rank part to explain."""
    return replace(datafit, targets=datafit.targets - datafit.measurement.measure_sparse(sparse))


def separate(
    run: Run, problem: Problem, fitter: InitialFitter
) -> tuple[InitialFitter, FactoredFit, Result]:
    """A fitter for a matrix with a sparse part, its fit, and a rough convex fit.

    The sparse part comes from convex fits, whose penalty falls until it meets the noise.
    """
    data, zero = problem.data, problem.datafit.zero()
    fit = fitter.assess(zero, fitter.threshold(zero))
    share, found = 0.3, None  # the penalty, as a share of the one that gives zero
    while True:
        loss = Huber(fit.threshold) if fitter.robust else data.loss
        current = replace(problem, datafit=data.with_loss(loss))
        highest = replace(current, block=None).start().dual_norm
        current = replace(current, regularizer=TracePenalty(share * highest))
        start = (found.matrix, found.sparse) if found else (None, None)
        found = run.trial(current, *start, tol=1e-3, max_iter=200)
        assert found.sparse is not None
        fitter = fitter.on(without_sparse(data, found.sparse))
        previous, fit = fit, fitter.search(zero, max(found.matrix.rank, 1))
        wanted = choose_alpha(
            replace(current, datafit=fitter.datafit.with_loss(loss), block=None), fit
        )
        # Until the noise level stops falling, it may be the sparse part that passes for noise.
        falling = fit.variance < 0.6 * previous.variance and not fit.exact
        if np.isfinite(fit.threshold):
            falling = falling or fit.threshold < 0.7 * previous.threshold
        if not highest or (not falling and (wanted >= 0.7 * share * highest or share <= 1e-4)):
            return fitter, fit, found
        if falling and not fitter.robust:  # a falling threshold would lower the penalty by itself
            wanted = 0.0
        share = max(min(share, wanted / highest), share / 4, 1e-4)
