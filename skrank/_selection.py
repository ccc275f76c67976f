"""Choosing the regularisation along a warm-started path."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._run import Run, Units
from ._solvers.arrays import Array
from ._solvers.domains import TracePenalty
from ._solvers.driver import Result
from ._solvers.low_rank import LowRank
from ._solvers.misfit import Misfit

LOWEST = 1e-4  # the end of the path, as a share of the penalty at which the solution is zero


@dataclass(frozen=True, eq=False)
class Path:
    """The fits along a path, most regularised first, and the held-out error of each."""

    alphas: list[float]
    trace_bounds: list[float]
    ranks: list[int]
    errors: list[float]
    best: LowRank

    @property
    def best_alpha(self) -> float:
        return self.alphas[int(np.argmin(self.errors))]

    def as_arrays(self, units: Units) -> dict[str, Array]:
        """The attribute ``path_``. Errors stay in the unit that the judge gave them."""
        return {
            "alpha": np.array(self.alphas) * units.gradient,
            "trace_bound": np.array(self.trace_bounds) * units.matrix,
            "rank": np.array(self.ranks),
            "error": np.array(self.errors),
        }


def largest_alpha(run: Run, misfit: Misfit) -> float:
    """An estimate of the least penalty at which the solution is zero."""
    return run.problem(misfit, TracePenalty(0.0)).start().top


def walk_path(
    run: Run, misfit: Misfit, error: Callable[[LowRank], float], ratio: float = 0.6
) -> Path:
    """Lower the penalty by ``ratio`` a step, until the held-out ``error`` has stopped falling."""
    alpha = highest = largest_alpha(run, misfit)
    best = matrix = misfit.zero()
    alphas, bounds, ranks, errors = [alpha], [0.0], [0], [error(matrix)]
    while alpha > LOWEST * highest:
        alpha = max(ratio * alpha, LOWEST * highest)
        result: Result = run.trial(run.problem(misfit, TracePenalty(alpha)), matrix)
        matrix, least = result.matrix, min(errors)
        alphas.append(alpha)
        bounds.append(result.trace_bound)
        ranks.append(matrix.rank)
        errors.append(error(matrix))
        if errors[-1] < least:
            best = matrix
        if errors[-1] > (1 - 1e-3) * least and len(errors) > 2:
            break
    return Path(alphas, bounds, ranks, errors, best)
