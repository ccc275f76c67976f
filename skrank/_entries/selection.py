"""Choosing the regularisation along a warm-started path."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.units import Units
from skrank._fitting.run import Run
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TracePenalty

LOWEST = 1e-4  # the end of the path, as a share of the penalty at which the solution is zero
GAIN = 1e-3  # the share by which the error must fall for a step to count as better
PLATEAU = 8  # ranks that may pass before the error has begun to fall


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The fits along a path, most regularised first, and the held-out error of each."""

    alphas: list[float]
    trace_bounds: list[float]
    ranks: list[int]
    errors: list[float]
    best: LowRank
    best_alpha: float
    at_budget: bool = False  # whether the limit on the rank ended it
    sufficient_error: float | None = None  # that of the refit which ended it, if one did

    def as_arrays(self, units: Units) -> dict[str, Array]:
        """The attribute ``path_``. Errors stay in the unit that the judge gave them."""
        return {
            "alpha": np.array(self.alphas) * units.gradient,
            "trace_bound": np.array(self.trace_bounds) * units.matrix,
            "rank": np.array(self.ranks),
            "error": np.array(self.errors),
            "chosen": np.array(self.alphas) == self.best_alpha,
        }


def largest_alpha(run: Run, datafit: Datafit) -> float:
    """An estimate of the least penalty at which the solution is zero."""
    return run.problem(datafit, TracePenalty(0.0)).start().dual_norm


def walk_path(
    run: Run,
    datafit: Datafit,
    error: Callable[[LowRank], float],
    ratio: float = 0.6,
    rank_budget: int | None = None,
    suffices: Callable[[LowRank, float, list[float]], float | None] | None = None,
    plateau: int = PLATEAU,
) -> PenaltyPath:
    """Lower the penalty by ``ratio`` a step, until the held-out ``error`` has stopped falling.

    The path also ends before its rank reaches ``rank_budget``, or at a best fit so far of which
    ``suffices(matrix, alpha, errors)`` returns a refit's error.
    """
    alpha = best_alpha = highest = largest_alpha(run, datafit)
    best = matrix = datafit.zero()
    least, step = error(matrix), ratio
    alphas, bounds, ranks, errors = [alpha], [0.0], [0], [least]
    while alpha > LOWEST * highest:
        alpha = max(step * alpha, LOWEST * highest)
        problem = run.problem(datafit, TracePenalty(alpha))
        budget = min(problem.rank_limit, rank_budget or problem.rank_limit)
        result = _try_penalty(run, problem, matrix, budget, error, least)
        if rank_budget and result.rank_capped and result.matrix.rank >= budget:
            if error(result.matrix) >= least:
                break
            if best.rank or step > 0.9:
                return PenaltyPath(alphas, bounds, ranks, errors, best, best_alpha, at_budget=True)
            alpha, step = alphas[-1], step**0.5  # there is signal: try to reach it more gently
            continue
        matrix = result.matrix
        alphas.append(alpha)
        bounds.append(result.trace_bound)
        ranks.append(matrix.rank)
        errors.append(error(matrix))
        # Where the error is nearly all shrinkage, the optimum is still far away.
        step = ratio**2 if errors[-1] < step**1.5 * errors[-2] else ratio
        if errors[-1] < (1 - GAIN) * least:
            best, best_alpha, least = matrix, alpha, errors[-1]
            if suffices and (reached := suffices(best, alpha, errors)) is not None:
                return PenaltyPath(
                    alphas, bounds, ranks, errors, best, alpha, sufficient_error=reached
                )
            continue
        # A few outliers can take up the first directions, and hold the error flat for a while.
        early_plateau = least > 0.9 * errors[0] and errors[-1] < 1.1 * least
        if not early_plateau or matrix.rank >= min(best.rank + plateau, problem.rank_limit):
            break
    return PenaltyPath(alphas, bounds, ranks, errors, best, best_alpha)


def continue_at_rank(
    run: Run, datafit: Datafit, error: Callable[[LowRank], float], path: PenaltyPath, rank: int
) -> tuple[LowRank, float]:
    """Go on where the rank budget ended a path, at a fixed rank: the best fit, and its penalty."""
    best, alpha, least = path.best, path.best_alpha, np.inf
    while alpha > LOWEST * path.alphas[0]:
        matrix = fit_at_rank(run, datafit, alpha / 2, rank, best)
        if (reached := error(matrix)) >= (1 - GAIN) * least:
            break
        best, alpha, least = matrix, alpha / 2, reached
    return best, alpha


def fit_at_rank(run: Run, datafit: Datafit, alpha: float, rank: int, start: LowRank) -> LowRank:
    """A rough minimum of the penalised loss among matrices of at most this rank."""
    problem = run.problem(datafit, TracePenalty(alpha))
    capped = replace(problem, max_rank=min(rank, problem.rank_limit))
    return run.trial(capped, start, tol=0.0, max_iter=2).matrix


def _try_penalty(
    run: Run,
    problem: Problem,
    start: LowRank,
    budget: int,
    error: Callable[[LowRank], float],
    least: float,
) -> Result:
    """A rough fit whose rank grows in stages, for as long as its error stays below ``least``.

    One step into the noise of a large matrix would otherwise let in thousands of directions.
    """
    while True:
        cap = min(budget, 2 * start.rank + 24)
        capped = replace(problem, max_rank=cap)
        result = run.trial(capped, start, max_iter=3)  # against a cap the gap never closes
        if result.history["step"][-1] == "start":
            # At a small penalty, the last fit looks good enough.
            result = run.trial(capped, start, tol=0.0, max_iter=1)
        elif not (result.converged or result.rank_capped):
            result = run.trial(capped, result.matrix)
        start = result.matrix
        if cap == budget or not result.rank_capped or error(start) >= (1 - GAIN) * least:
            return result
