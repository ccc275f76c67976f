"""The duality gap, and the rule that says when it is small enough."""

from dataclasses import dataclass, replace

import numpy as np

from skrank._backend.arrays import EPSILON, Array
from skrank._solvers.linalg.proof import bound_top
from skrank._solvers.terms.losses import Tally

from .problem import Point, Problem


@dataclass(frozen=True)
class Verdict:
    objective: float
    gap: float
    # The same two with the wild residuals clipped, so that they cannot hide the others.
    clipped_objective: float
    clipped_gap: float


def judge(point: Point, top: float) -> Verdict:
    """The gap at ``point``: a valid one if ``top`` is at least the gradient's top value."""
    domain = point.problem.domain
    norm = 0.0 if domain.bounded else point.matrix.trace_norm
    tally = point.evaluation.tally + domain.tally(norm, max(top, 0.0))
    objective = tally.loss + tally.excess
    lower = _best_on_ray(tally, tally.linear + tally.linear_excess)
    clipped_gap = tally.loss - _best_on_ray(tally, tally.linear)
    return Verdict(objective, max(objective - lower, 0.0), tally.loss, max(clipped_gap, 0.0))


def judge_by_zero(point: Point) -> Verdict:
    """The gap to the lower bound 0, which needs no spectrum and no proof."""
    verdict = judge(point, 0.0)
    return replace(verdict, gap=verdict.objective, clipped_gap=verdict.clipped_objective)


def _best_on_ray(tally: Tally, linear: float) -> float:
    """The dual's maximum over feasible multiples of the dual point. The multiple 0 gives 0."""
    if not linear > 0:
        return 0.0
    scale = min(tally.limit, linear / tally.quadratic if tally.quadratic else 1.0)
    return scale * linear - 0.5 * scale**2 * tally.quadratic


class Tolerance:
    """Stop when ``gap ≤ tol · max(objective, tol · objective at W = 0)``, clipped or not."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.tol = tol
        self._baseline = problem.baseline or problem.eliminated().start().evaluation.tally

    def asked(self, verdict: Verdict) -> float:
        floor = self.tol * (self._baseline.loss + self._baseline.excess)
        return self.tol * max(verdict.objective, floor)

    def met(self, verdict: Verdict) -> bool:
        clipped = self.tol * max(verdict.clipped_objective, self.tol * self._baseline.loss)
        return verdict.gap <= self.asked(verdict) and verdict.clipped_gap <= clipped


def prove(point: Point, tolerance: Tolerance) -> tuple[Verdict, Array]:
    """The proven verdict, and the best estimates at hand of the descent direction's values."""
    estimate = judge(point, point.top)
    if estimate.gap >= estimate.objective:
        return judge_by_zero(point), point.spectrum.values

    converged = tolerance.met(estimate)

    def good_enough(top: float) -> bool:
        verdict = judge(point, top)
        return tolerance.met(verdict) if converged else verdict.gap <= 1.1 * estimate.gap

    # The larger the bound that will do, the cheaper its proof.
    size = max(float(np.abs(point.spectrum.values).max()), point.problem.domain.alpha)
    low, high = EPSILON * size, 2 * size
    for _ in range(12):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if good_enough(point.top + middle) else (low, middle)
    bound = bound_top(point.descent, point.spectrum.basis, point.top + low, point.problem.rng)
    return judge(point, bound.upper), bound.values
