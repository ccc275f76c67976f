"""The duality gap, and the rule that says when it is small enough."""

from dataclasses import dataclass, replace

import numpy as np

from skrank._backend.arrays import EPSILON, Array
from skrank._solvers.linalg.proof import bound_dual_norm
from skrank._solvers.terms.losses import DualTerms

from .problem import Point, Problem


@dataclass(frozen=True)
class Gap:
    """An objective, and by how much it can exceed the optimum."""

    objective: float
    value: float
    # The same two with the outlying residuals clipped, so that they cannot hide the others.
    clipped_objective: float
    clipped_value: float


def duality_gap(point: Point, dual_norm: float) -> Gap:
    """The gap at ``point``: a valid one if ``dual_norm`` is at least the gradient's."""
    regularizer = point.problem.regularizer
    norm = 0.0 if regularizer.bounded else point.matrix.trace_norm
    terms = point.evaluation.terms + regularizer.dual_terms(norm, max(dual_norm, 0.0))
    objective = terms.loss + terms.excess
    lower = _best_on_ray(terms, terms.linear + terms.linear_excess)
    clipped_gap = terms.loss - _best_on_ray(terms, terms.linear)
    return Gap(objective, max(objective - lower, 0.0), terms.loss, max(clipped_gap, 0.0))


def gap_to_zero(point: Point) -> Gap:
    """The gap to the objective's floor, usually 0, which needs no spectrum and no proof."""
    gap, floor = duality_gap(point, 0.0), point.evaluation.terms.floor
    return replace(gap, value=gap.objective - floor, clipped_value=gap.clipped_objective - floor)


def _best_on_ray(terms: DualTerms, linear: float) -> float:
    """The dual's maximum over feasible multiples of the dual point, of which 0 gives the floor."""
    if not linear > terms.floor:
        return terms.floor
    scale = min(terms.limit, linear / terms.quadratic if terms.quadratic else 1.0)
    return scale * linear - 0.5 * scale**2 * terms.quadratic


class Tolerance:
    """Stop when ``gap ≤ tol · max(objective, tol · objective at W = 0)``, clipped or not."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.tol = tol
        self._baseline = problem.baseline or problem.eliminated().start().evaluation.terms

    def asked(self, gap: Gap) -> float:
        floor = self.tol * (self._baseline.loss + self._baseline.excess)
        return self.tol * max(gap.objective, floor)

    def met(self, gap: Gap) -> bool:
        clipped = self.tol * max(gap.clipped_objective, self.tol * self._baseline.loss)
        return gap.value <= self.asked(gap) and gap.clipped_value <= clipped


def prove(point: Point, tolerance: Tolerance) -> tuple[Gap, Array]:
    """The proven gap, and the best estimates at hand of the descent direction's values."""
    estimate = duality_gap(point, point.dual_norm)
    if estimate.value >= estimate.objective - point.evaluation.terms.floor:
        return gap_to_zero(point), point.spectrum.values

    converged = tolerance.met(estimate)

    def good_enough(dual_norm: float) -> bool:
        gap = duality_gap(point, dual_norm)
        return tolerance.met(gap) if converged else gap.value <= 1.1 * estimate.value

    # The larger the bound that will do, the cheaper its proof.
    size = max(float(np.abs(point.spectrum.values).max()), point.problem.regularizer.alpha)
    low, high = EPSILON * size, 2 * size
    for _ in range(12):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if good_enough(point.dual_norm + middle) else (low, middle)
    bound = bound_dual_norm(
        point.descent, point.spectrum.basis, point.dual_norm + low, point.problem.rng
    )
    return duality_gap(point, bound.upper), bound.values
