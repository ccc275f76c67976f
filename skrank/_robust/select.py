"""From the parameters of `RobustPCA` to a convex problem, with the automatic ones filled in.

An automatic fit makes its final model here, and then chooses a convex relative of it to prove.
"""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NOISE_MARGIN
from skrank._solvers.datafits.dense import residual_of
from skrank._solvers.datafits.dense_tables import sparse_part, table_datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.positive import positive_part
from skrank._solvers.methods import subspace
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Absolute, DualTerms, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall
from skrank._solvers.terms.sparse_blocks import BoundedBlock, SparseBlock

from .estimate import Estimate, automatic_fit, estimate
from .inlier_fit import RobustFit
from .patterns import Pattern, pattern_of
from .rank_search import NearOptimum, path, penalties
from .read import ScaledTable, Training, is_centred, is_standardised
from .specification import SplitSpecification, states_sparse

# The margin of the penalty on L above the noise, and the factor on Huber's threshold. A problem
# that clips less and shrinks more is quicker to prove, and a refit makes up for both.
REFITTED, UNREFITTED = (NOISE_MARGIN, 2.2), (1.05, 1.0)
TRIAL_TOL, TRIAL_STEPS = 0.1, 100  # a bound must be known better than the fit under it


class Split(NamedTuple):
    """What the refit needs of the selection."""

    spec: SplitSpecification
    table: ScaledTable  # of the convex problem
    pattern: Pattern
    fit: RobustFit | None = None  # of the rank search, in that table
    estimate: Estimate | None = None  # the final form of that fit
    block: SparseBlock | None = None  # the bound or penalty on S, even if it was minimised out


def select(data: Training, run: Run) -> Choice:
    """The problem that the user stated, with whatever was left automatic filled in."""
    stated = run.parameters
    complete = run.regularizer and (states_sparse(stated) or stated["loss"] == "absolute")
    run.rank_for(data.rows.shape)
    params: dict[str, Any] = {}
    fit = found = None
    if run.pilot is not None:
        pilot = run.pilot.selected
        table, pattern, fit = pilot.table, pilot.pattern, pilot.fit
    elif complete:
        pattern = pattern_of(table := data.as_stated(stated), run)
    else:
        with run.progress.stage("Choosing the bound"):
            table, pattern, fit, found, params = _searched(data, run)
    run = run.in_units(table.units(1 if stated["loss"] == "absolute" else 2))
    spec = SplitSpecification.of(run, table.cells.shape)
    if stated["trace_ratio"] is not None and run.regularizer:  # the automatic fit chose it
        params["scale"] = stated["scale"]
    if is_centred(stated):
        params["center"] = True
    choice = _choice(run, Split(spec, table, pattern, fit, found), bool(complete))
    return replace(choice, params=params)


def _searched(
    data: Training, run: Run
) -> tuple[ScaledTable, Pattern, RobustFit, Estimate, dict[str, Any]]:
    """The automatic fit, the table in which to prove its convex relative, and its ``scale``."""
    stated = run.parameters
    # A number that refers to the cells of X fixes their scale.
    numbers = run.regularizer or states_sparse(stated) or stated["entry_alpha"]
    free = not (numbers or stated["psd"]) and isinstance(stated["init"], str)
    chooses = isinstance(stated["scale"], str)
    adapts = is_standardised(stated) or (chooses and free)
    found, noise = automatic_fit(data, run, adapts)
    final = estimate(found, noise, run)
    scale = found.table.scale if found.whitened else False
    params = {"scale": scale} if chooses else {}
    if not found.whitened:
        return found.table, found.pattern, found.fit, final, params
    correlation, least = found.fit.correlation, found.pattern.least * chooses
    del found
    table = data.as_stated(stated | params)
    pattern = pattern_of(table, run, least / table.unit)
    fit = RobustFit.at(pattern, table.expressed(final.signal, final.centre - table.centre))
    matrix = pattern.significant(fit.matrix, pattern.noise_factor * fit.scale)
    fit = replace(fit, matrix=matrix.select(slice(stated["max_rank"])), correlation=correlation)
    return table, pattern, fit, final, params


def _choice(run: Run, split: Split, complete: bool) -> Choice:
    spec, pattern, fit = split.spec, split.pattern, split.fit
    layout: Any = SimpleNamespace(shape=pattern.table.shape, hermitian=spec.psd, dtype=float)
    regularizer, block, warm = run.regularizer, spec.block, run.warm_start(layout)
    threshold = spec.penalty if spec.plain else None
    if regularizer is not None and complete:
        penalised = spec.norm.entrywise and not regularizer.bounded
        if warm is None and threshold and penalised and run.on_fast_path:
            penalties_given = threshold, regularizer.alpha, pattern.threshold_factor * pattern.size
            max_rank = run.parameters["max_rank"]
            warm = subspace.continuation(pattern.table, *penalties_given, max_rank, run.rng)
        return _stated(run, split, regularizer, block, warm)

    assert fit is not None
    with run.progress.stage("Choosing the bound"):
        margin, factor = REFITTED if spec.refits or regularizer else UNREFITTED
        chosen = penalties(pattern, fit, threshold, factor, margin, run)
    if regularizer is not None:
        block = _block_beside(regularizer, spec, pattern, chosen)
        return _stated(run, split, regularizer, block, warm or chosen.matrix)
    choice = _stated(run, split, *_automatic(spec, pattern, fit, chosen, margin))
    explained = path(pattern, chosen, run.units.matrix)
    return replace(choice, path=explained, signal_norm=fit.matrix.trace_norm)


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
    split: Split,
    regularizer: Regularizer,
    block: SparseBlock | None,
    start: LowRank | None,
) -> Choice:
    """These terms in the form that the user's solver takes."""
    spec, pattern, table, sparse = split.spec, split.pattern, split.table.cells, None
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
    if run.parameters["trace_ratio"] is not None and run.pilot is None:
        start = None  # a named solver does the whole solve
    if block is not None and start is not None and not run.on_fast_path:
        sparse = block.prox(_residual(table, start)(), 1.0)
    return Choice(problem, start, sparse, units=run.units, selected=split._replace(block=block))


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
