"""The convex fit that predicts best, from a warm-started path of penalties."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._fitting.selection import NARROW, Trial, rank_budget
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TracePenalty

LOWEST = 1e-4  # the end of the path, as a share of the penalty at which the solution is zero
GAIN = 1e-3  # the share by which the error must fall for a step to count as better
PLATEAU = 8  # ranks that may pass before the error has begun to fall
FLAT = 0.1  # an error within this share of the first has not yet begun to fall, or to rise
# Ratios of one penalty to the last: of a narrow matrix, of any other, and the gentlest.
NARROW_STEP, STEP, GENTLEST_STEP = 0.5, 0.7, 0.9
NEW_DIRECTIONS = 24  # that one stage of a fit may add, beyond doubling its rank


class PathPoint(NamedTuple):
    matrix: LowRank
    alpha: float

    def trial(self, kind: str, losses: Array) -> Trial:
        return Trial(kind, self.matrix.rank, self, losses.mean() ** 0.5, losses)


def largest_alpha(run: Run, datafit: Datafit) -> float:
    """An estimate of the least penalty at which the solution is zero."""
    return run.problem(datafit, TracePenalty(0.0)).start().dual_norm


def walk_path(
    run: Run,
    datafit: Datafit,
    losses: Callable[[LowRank], Array],
    plateau: int = PLATEAU,
) -> tuple[list[Trial[PathPoint]], Trial[PathPoint]]:
    """The fits from zero on, until their held-out ``losses`` have stopped falling, and the best.

    Unless ``max_rank`` is set, the path also ends at a rank that keeps time and memory linear in
    the entries.
    """

    def judged(matrix: LowRank, alpha: float) -> Trial[PathPoint]:
        return PathPoint(matrix, alpha).trial("convex", losses(matrix))

    step = ratio = NARROW_STEP if min(datafit.shape) <= NARROW else STEP
    affordable = None if run.parameters["max_rank"] else rank_budget(datafit.count, datafit.shape)
    highest = largest_alpha(run, datafit)
    trials = [best := judged(datafit.zero(), highest)]
    while (last := trials[-1]).model.alpha > LOWEST * highest:
        alpha = max(step * last.model.alpha, LOWEST * highest)
        problem = run.problem(datafit, TracePenalty(alpha))
        budget = min(problem.rank_limit, affordable or problem.rank_limit)
        result = _try_penalty(run, problem, last.model.matrix, budget, losses, best.error)
        trial = judged(result.matrix, alpha)
        if affordable and result.rank_capped and trial.rank >= budget:
            if trial.error >= best.error or best.rank or step > GENTLEST_STEP:
                break
            step **= 0.5  # there is signal: try to reach it more gently
            continue
        trials.append(trial)
        # Where the error is nearly all shrinkage, the optimum is still far away.
        step = ratio**2 if trial.error < step**1.5 * last.error else ratio
        if trial.error < (1 - GAIN) * best.error:
            best = trial
            continue
        # A few outliers can take up the first directions, and hold the error flat for a while.
        flat = best.error > (1 - FLAT) * trials[0].error and trial.error < (1 + FLAT) * best.error
        if not flat or trial.rank >= min(best.rank + plateau, problem.rank_limit):
            break
    return trials, best


def _try_penalty(
    run: Run,
    problem: Problem,
    start: LowRank,
    budget: int,
    losses: Callable[[LowRank], Array],
    least: float,
) -> Result:
    """A rough fit whose rank grows in stages, for as long as its error stays below ``least``.

    One step into the noise of a large matrix would otherwise let in thousands of directions.
    """
    while True:
        cap = min(budget, 2 * start.rank + NEW_DIRECTIONS)
        capped = replace(problem, max_rank=cap)
        result = run.trial(capped, start, max_iter=3)  # against a cap the gap never closes
        if result.history["step"][-1] == "start":
            # At a small penalty, the last fit looks good enough.
            result = run.trial(capped, start, tol=0.0, max_iter=1)
        elif not (result.converged or result.rank_capped):
            result = run.trial(capped, result.matrix)
        start = result.matrix
        if cap == budget or not result.rank_capped or losses(start).mean() >= (1 - GAIN) * least:
            return result
