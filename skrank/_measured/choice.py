"""The convex fit whose bound is chosen from a pilot fit."""

from copy import copy
from dataclasses import replace

import numpy as np

from .._run import Run
from .._solvers.arrays import Array, column_inners
from .._solvers.certificate import Tolerance, judge_by_zero
from .._solvers.domains import ChosenBound, Domain, TraceBall, TracePenalty
from .._solvers.driver import HISTORY, Result
from .._solvers.losses import Huber
from .._solvers.low_rank import LowRank
from .._solvers.misfit import ArrayMisfit, Misfit
from .._solvers.problem import Point, Problem
from .._solvers.refine import polish
from .noise import robust_spread
from .pilot import Fit, Pilot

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


def solve_from_pilot(run: Run, problem: Problem, fit: Fit) -> Result:
    """The certified fit of ``problem``, whose domain is yet to be chosen."""
    if fit.exact:
        problem = replace(problem, domain=TraceBall(fit.matrix.trace_norm))
        at_once = _already_optimal(run, problem, fit.matrix) if _fast(run) else None
        return at_once or run.solve(problem, fit.matrix)
    return solve_at(run, problem, choose_alpha(problem, fit), fit.matrix)


def solve_at(
    run: Run, problem: Problem, alpha: float, start: LowRank, sparse: Array | None = None
) -> Result:
    """The certified fit for a chosen penalty, stated as the bound that shares its optimum."""
    if not alpha:  # the start is an unconstrained optimum
        return run.solve(replace(problem, domain=TraceBall(start.trace_norm)), start, sparse)
    if _fast(run):
        return run.solve(replace(problem, domain=ChosenBound(alpha)), start, sparse)
    found = run.trial(replace(problem, domain=TracePenalty(alpha)), start, sparse, tol=1e-4)
    sparse = found.sparse
    return run.solve(replace(problem, domain=TraceBall(found.trace_bound)), found.matrix, sparse)


def limited(run: Run, max_iter: int) -> Run:
    """The same run, with fewer iterations allowed."""
    brief = copy(run)
    brief._parameters = {**run._parameters, "max_iter": max_iter}
    return brief


def _fast(run: Run) -> bool:
    return run.settings.solver in ("auto", "factored")


def _already_optimal(run: Run, problem: Problem, matrix: LowRank) -> Result | None:
    """With no residual the lower bound 0 is the proof, and the gradient has no spectrum to find."""
    if problem.block is not None:
        return None
    tolerance = Tolerance(problem, run.settings.tol)
    verdict = judge_by_zero(Point(problem, matrix))
    if not tolerance.met(verdict):
        return None
    row = verdict.objective, verdict.gap, matrix.rank, 0.0, "start", True
    return Result(
        matrix=matrix,
        sparse=None,
        objective=verdict.objective,
        gap=verdict.gap,
        gap_asked=tolerance.asked(verdict),
        converged=True,
        rank_capped=False,
        trace_bound=matrix.trace_norm,
        alpha=0.0,
        descent_values=np.zeros(1),
        history={name: np.array([value]) for name, value in zip(HISTORY, row, strict=True)},
    )


def without_dust(run: Run, problem: Problem, result: Result) -> Result:
    """Drop the tiny atoms of a fit with no residual, where no gradient is left to remove them."""
    matrix, domain = result.matrix, problem.domain
    exact = result.converged and result.gap == result.objective and problem.misfit.smooth
    if not (exact and domain.bounded and _fast(run) and matrix.rank > 1):
        return result
    drops = matrix.values[:-1] / matrix.values[1:]
    if drops.max() < 30:
        return result
    lean = polish(problem.misfit, matrix.select(slice(1 + np.argmax(drops >= 30))), 1e-4, 60)
    lean = lean.scaled(min(1.0, domain.radius / lean.trace_norm))
    cleaned = _already_optimal(run, problem, lean)
    if cleaned is None:
        return result
    history = {name: column.copy() for name, column in result.history.items()}
    for name in ("objective", "dual_gap", "rank"):
        history[name][-1] = cleaned.history[name][0]
    return replace(cleaned, trace_bound=domain.radius, history=history)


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
