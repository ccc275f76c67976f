"""From the parameters of `RobustPCA` to a convex problem, with the automatic ones filled in."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NOISE_MARGIN
from skrank._solvers.datafits.dense import (
    residual_of,
)
from skrank._solvers.datafits.dense_tables import sparse_part, table_datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.positive import positive_part
from skrank._solvers.methods import subspace
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Absolute, DualTerms, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall
from skrank._solvers.terms.sparse_blocks import BoundedBlock, SparseBlock

from .inlier_fit import RobustFit
from .patterns import Pattern
from .rank_search import NearOptimum, path, penalties, search
from .read import ScaledTable, check_squarable
from .specification import SplitSpecification

# The margin of the penalty on L above the noise, and the factor on the usual threshold. A problem
# that clips less and shrinks more is quicker to prove, and a refit makes up for both.
REFITTED, UNREFITTED = (NOISE_MARGIN, 1.5), (1.05, 1.0)
TRIAL_TOL, TRIAL_STEPS = 0.1, 100  # a bound must be known better than the fit under it


class Split(NamedTuple):
    """What the refit needs of the selection."""

    spec: SplitSpecification
    pattern: Pattern
    block: SparseBlock | None  # the bound or penalty on S, even if it was minimised out
    fit: RobustFit | None = None  # of the rank search


def select(data: ScaledTable, run: Run) -> Choice:
    """The problem that the user stated, with whatever was left automatic filled in."""
    run = run.in_units(data.units(1 if run.parameters["loss"] == "absolute" else 2))
    spec = SplitSpecification.of(run, data)
    if spec.name != "l1":
        check_squarable(data, spec.name)
    layout: Any = SimpleNamespace(shape=data.table.shape, hermitian=spec.psd, dtype=float)
    pattern, warm = spec.pattern(data, run), run.warm_start(layout)
    regularizer, block = run.regularizer, spec.block
    threshold = spec.penalty if spec.plain else None
    if regularizer is not None and (block is not None or spec.absolute):
        penalised = spec.norm.entrywise and not regularizer.bounded
        if warm is None and threshold and penalised and run.on_fast_path:
            penalties_given = threshold, regularizer.alpha, pattern.threshold_factor * pattern.size
            warm = subspace.continuation(pattern.table, *penalties_given, spec.max_rank, run.rng)
        return _stated(run, spec, pattern, regularizer, block, warm)

    with run.progress.stage("Choosing the bound"):
        found = search(pattern, spec.max_rank, run.rng)
        margin, factor = REFITTED if spec.refits or regularizer else UNREFITTED
        chosen = penalties(pattern, found, threshold, factor, margin, run)
    if regularizer is not None:
        block = _block_beside(regularizer, spec, pattern, chosen)
        return _stated(run, spec, pattern, regularizer, block, warm or chosen.matrix)
    terms = _automatic(spec, pattern, found, chosen, margin)
    explained = path(pattern, chosen, run.units.matrix)
    choice = _stated(run, spec, pattern, *terms)
    return replace(choice, path=explained, selected=choice.selected._replace(fit=found))


def _automatic(
    spec: SplitSpecification, pattern: Pattern, fit: RobustFit, chosen: NearOptimum, margin: float
) -> tuple[Regularizer, SparseBlock | None, LowRank]:
    """The terms on L and on S that match the chosen penalties, and a start."""
    residual, alpha = _residual(pattern.table, chosen.matrix), chosen.alpha
    if spec.absolute:  # the limit of a vanishing threshold, where the slopes are the signs
        alpha = alpha / chosen.threshold if fit.exact else margin * pattern.edge(pattern.count)
        return ChosenBound(alpha), None, chosen.matrix
    block, start = spec.block, fit.matrix
    if spec.plain and spec.bound is None:
        return ChosenBound(alpha), block or spec.chosen(chosen.threshold, residual), chosen.matrix
    if block is None and fit.exact and spec.norm.p > 1 and not spec.entry_alpha:
        # Under its own two norms as bounds it leaves no residual, and so is optimal.
        bound = BoundedBlock(spec.norm, spec.norm.value(residual()))
        return TraceBall(start.trace_norm), bound, start
    if block is None:
        block, start = spec.chosen(chosen.threshold, residual), chosen.matrix
    # These leave more of the gross errors in the residual, which the penalty must keep out too.
    left = sparse_part(pattern.table, spec.norm, block, fit.matrix, None, keep=False)
    pursuit = pattern.pursuit_ratio * left.largest if spec.bound is not None else 0.0
    return ChosenBound(max(alpha, pursuit, margin * pattern.edge(left.remainder))), block, start


def _block_beside(
    regularizer: Regularizer, spec: SplitSpecification, pattern: Pattern, chosen: NearOptimum
) -> SparseBlock:
    """A penalty on L keeps the chosen ratio. Under a bound, what it cuts off counts as noise."""
    matrix = chosen.matrix
    if regularizer.bounded and spec.elastic:  # its own penalty on L cuts off more in any case
        threshold = chosen.threshold
    elif regularizer.bounded:
        matrix = matrix.with_values(regularizer.shrink(matrix.values, 0.0)[0])
        added = pattern.scale(matrix) - pattern.scale(chosen.matrix)
        threshold = max(chosen.threshold, pattern.threshold_factor * added)
    else:
        threshold = chosen.threshold * regularizer.alpha / chosen.alpha
    return spec.chosen(threshold, _residual(pattern.table, matrix))


def _stated(
    run: Run,
    spec: SplitSpecification,
    pattern: Pattern,
    regularizer: Regularizer,
    block: SparseBlock | None,
    start: LowRank | None,
) -> Choice:
    """These terms in the form that the user's solver takes."""
    table, sparse = pattern.table, None
    if start is not None and spec.psd:
        start = positive_part(start)
    problem = _problem(run, spec, pattern, regularizer, block, start)
    if block is not None and block.chosen and not run.on_fast_path:
        # The papers' solvers need bounds, so the fastest solver finds the ones chosen.
        found = run.trial(problem, start, tol=TRIAL_TOL * run.settings.tol, max_iter=TRIAL_STEPS)
        start, block = found.matrix, block.as_bound(_residual(table, found.matrix))
        if run.regularizer is None:
            regularizer = TraceBall(found.trace_bound)
        problem = _problem(run, spec, pattern, regularizer, block, start)
    if block is not None and start is not None and not run.on_fast_path:
        sparse = block.prox(_residual(table, start)(), 1.0)
    return Choice(problem, start, sparse, units=run.units, selected=Split(spec, pattern, block))


def _problem(
    run: Run,
    spec: SplitSpecification,
    pattern: Pattern,
    regularizer: Regularizer,
    block: SparseBlock | None,
    start: LowRank | None,
) -> Problem:
    baseline = None
    if block is not None and block.chosen and start is not None and not spec.entry_alpha:
        # Errs low on the objective at L = 0, with S as large as it can be beside the start.
        left_over = pattern.sizes(pattern.zero) - pattern.sizes(start)
        mean = max(left_over.mean(), 0) if len(left_over) else 0.0
        baseline = DualTerms(0.5 * pattern.count * mean**2)
    loss = Absolute() if spec.absolute else Squared()
    datafit, block = table_datafit(pattern.table, loss, block, spec.entry_alpha, spec.psd)
    problem = run.problem(datafit, regularizer, block=block, baseline=baseline)
    if run.settings.solver == "auto" and subspace.applies(problem):
        return subspace.SubspaceProblem(**vars(problem), tol=run.settings.tol)
    return problem


def _residual(table: Blocks, matrix: LowRank) -> Callable[[], Array]:
    """It is as large as the data, and is formed only if it is asked for."""
    return lambda: residual_of(table.whole, matrix.dense())
