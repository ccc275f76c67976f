"""The final model, by the first refit that applies, and the convex fit's sparse part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import EPSILON, TINY
from skrank._solvers.datafits.dense_tables import SparsePart, group_lengths
from skrank._solvers.driver import Result
from skrank._solvers.eigengap import drift, separation
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.positive import positive_part
from skrank._solvers.problem import Point, Problem

from .choice import RobustChoice
from .new_rows import RowRule
from .patterns import Pattern
from .refit import RobustFit, refit
from .specification import SplitSpecification
from .tails import allow_for_tails

ABSOLUTE_THRESHOLD = 100  # times the rounding: where new rows' absolute loss is smoothed


@dataclass(frozen=True, eq=False)
class ConvexFit:
    spec: SplitSpecification
    pattern: Pattern
    choice: RobustChoice
    result: Result
    sparse: SparsePart


class RobustRefit(NamedTuple):
    name: str
    applies: Callable[[ConvexFit], bool]
    function: Callable[[ConvexFit], tuple[LowRank, RowRule]]


def final_model(convex: ConvexFit) -> tuple[LowRank, RowRule]:
    """The tall low-rank part, and the rule that splits a row of X, in the solver's units."""
    matrix, rule = next(entry for entry in REFITS if entry.applies(convex)).function(convex)
    if rule.norm == "columns":  # one row cannot show which columns are corrupt
        lengths = group_lengths(convex.pattern.table, matrix, convex.spec.norm.axis or 0)
        shares = rule.threshold / np.maximum(lengths, rule.threshold)
        rule = replace(rule, column_weights=np.floor(shares) if rule.rejects else shares)
    return matrix, rule


def _unchanged(convex: ConvexFit) -> tuple[LowRank, RowRule]:
    """At the optimum, each row of L solves a ridge regression on the right vectors."""
    matrix, (l1, l2), rounding = (
        convex.result.matrix,
        convex.sparse.weights,
        convex.pattern.rounding,
    )
    ridge, p = convex.result.alpha / matrix.values, convex.spec.norm.p
    if convex.spec.absolute:
        threshold = ABSOLUTE_THRESHOLD * rounding
        return matrix, RowRule("l1", threshold, threshold * ridge)
    # With ‖S‖p held at its fitted value, the penalty splits into one term for each entry.
    threshold = max(l1, rounding)
    log_weight = float(np.log(threshold) - (p - 1) * np.log(convex.sparse.norm + TINY))
    return matrix, RowRule(convex.spec.name, threshold, ridge, l2=l2, p=p, log_weight=log_weight)


def _from_optimum(convex: ConvexFit) -> tuple[LowRank, RowRule]:
    """Its sweeps find a local minimum, so a selected fit that is clearly better is kept."""
    matrix, selected = convex.result.matrix, convex.choice.selected
    # A shrunk start would set a ridge that shrinks it further. The copy is no longer Hermitian.
    values = matrix.values + (0.0 if convex.spec.absolute else convex.result.alpha)
    fit = refit(convex.pattern, replace(matrix, left=matrix.left.copy(), values=values))
    better = selected and selected.matrix.rank and selected.improves_on(convex.pattern, fit)
    return _of_inliers(convex, selected if better else fit)


def _lost_directions(convex: ConvexFit) -> bool:
    """Gross errors leak through ℓp and the elastic net, and can cost the optimum its rank."""
    selected = convex.choice.selected
    return selected is not None and convex.result.matrix.rank < selected.matrix.rank


def _of_inliers(convex: ConvexFit, fit: RobustFit | None = None) -> tuple[LowRank, RowRule]:
    spec, fit = convex.spec, fit or convex.choice.selected
    assert fit is not None
    fit = allow_for_tails(convex.pattern, fit)
    matrix = positive_part(fit.matrix) if spec.psd else fit.matrix
    ridge = spec.samples * (convex.pattern.noise_factor * fit.scale / matrix.values) ** 2
    name = "l1" if spec.norm.axis is None else spec.name
    return matrix, RowRule(name, fit.cutoff, ridge, rejects=True)


REFITS = (
    RobustRefit("none", lambda convex: not convex.spec.refits, _unchanged),
    RobustRefit("the selected fit", _lost_directions, _of_inliers),
    RobustRefit("least squares on the inliers", lambda convex: True, _from_optimum),
)


def eigengap_bound(problem: Problem, result: Result) -> float:
    """A lower bound on the gap below the gradient's least eigenvalue, at any PSD optimum."""
    if not problem.datafit.smooth:
        return np.nan
    if not result.matrix.rank:
        return 0.0
    values = np.append(result.descent_values, 0.0)
    found = separation(Point(problem.eliminated(), result.matrix), values[0] - max(values[1], 0))
    return found - drift(1.0, result.gap + 8 * EPSILON * result.objective)
