"""The pilot fit of a matrix that has a sparse part."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._solvers.datafits.base import ArrayMisfit
from skrank._solvers.driver import Result
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Huber
from skrank._solvers.terms.regularizers import TracePenalty

from .choice import choose_alpha
from .initial_fit import Fit, Pilot


def without_sparse(misfit: ArrayMisfit, sparse: Array) -> ArrayMisfit:
    """What is left for the low-rank part to explain."""
    return replace(misfit, targets=misfit.targets - misfit.measurement.measure_sparse(sparse))


def separate(run: Run, problem: Problem, pilot: Pilot) -> tuple[Pilot, Fit, Result]:
    """A pilot for a matrix with a sparse part, its fit, and a rough convex fit.

    The sparse part comes from convex fits, whose penalty falls until it meets the noise.
    """
    data, zero = problem.data, problem.misfit.zero()
    fit = pilot.judge(zero, pilot.threshold(zero))
    share, found = 0.3, None  # the penalty, as a share of the one that gives zero
    while True:
        loss = Huber(fit.threshold) if pilot.robust else data.loss
        current = replace(problem, misfit=data.with_loss(loss))
        highest = replace(current, block=None).start().top
        current = replace(current, domain=TracePenalty(share * highest))
        start = (found.matrix, found.sparse) if found else (None, None)
        found = run.trial(current, *start, tol=1e-3, max_iter=200)
        assert found.sparse is not None
        pilot = pilot.on(without_sparse(data, found.sparse))
        previous, fit = fit, pilot.search(zero, max(found.matrix.rank, 1))
        wanted = choose_alpha(
            replace(current, misfit=pilot.misfit.with_loss(loss), block=None), fit
        )
        # Until the noise level stops falling, it may be the sparse part that passes for noise.
        falling = fit.variance < 0.6 * previous.variance and not fit.exact
        if np.isfinite(fit.threshold):
            falling = falling or fit.threshold < 0.7 * previous.threshold
        if not highest or (not falling and (wanted >= 0.7 * share * highest or share <= 1e-4)):
            return pilot, fit, found
        if falling and not pilot.robust:  # a falling threshold would lower the penalty by itself
            wanted = 0.0
        share = max(min(share, wanted / highest), share / 4, 1e-4)
