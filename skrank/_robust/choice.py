"""From the parameters of `RobustPCA` to a convex problem, with the automatic ones filled in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._backend.blocks import Blocks
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NOISE_MARGIN
from skrank._solvers.datafits.base import ArrayDatafit, Datafit
from skrank._solvers.datafits.dense import (
    DenseDatafit,
    DenseEntries,
    Layered,
    WithEntries,
    residual_of,
)
from skrank._solvers.datafits.dense_partitioned import RemoteDenseDatafit
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods import subspace
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Absolute, DualTerms, Loss, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall
from skrank._solvers.terms.sparse_blocks import BoundedBlock, Envelope, Norm, SparseBlock

from .patterns import Pattern
from .refit import RobustFit
from .selection import Penalties, path, penalties, select, warm_up
from .specification import Specification

# The margin of the penalty on L above the noise, and the factor on the usual threshold. A problem
# that clips less and shrinks more is quicker to prove, and a refit makes up for both.
REFITTED, UNREFITTED = (NOISE_MARGIN, 1.5), (1.05, 1.0)


@dataclass(frozen=True, eq=False)
class RobustChoice(Choice):
    block: SparseBlock | None = None  # the bound or penalty on S, even if it was minimised out
    selected: RobustFit | None = None  # the cheap fit that an automatic penalty on L came from


def choose(run: Run, spec: Specification, pattern: Pattern, warm: LowRank | None) -> RobustChoice:
    """The problem that the user stated, with whatever was left automatic filled in."""
    regularizer, block = run.regularizer, spec.block
    threshold = spec.penalty if spec.plain else None
    if regularizer is not None and (block is not None or spec.absolute):
        if warm is None and threshold and not regularizer.bounded and run.on_fast_path:
            limit = min(pattern.table.shape[1], spec.max_rank or pattern.table.shape[1])
            warm = warm_up(pattern, threshold, regularizer.alpha, limit, run.rng)
        return _stated(run, spec, pattern, regularizer, block, warm)

    with run.progress.stage("Choosing the bound"):
        found = select(pattern, spec.max_rank, run.rng)
        margin, factor = REFITTED if spec.refits or regularizer else UNREFITTED
        chosen = penalties(pattern, found, threshold, factor, margin, run)
    if regularizer is not None:
        block = _block_beside(regularizer, spec, pattern, chosen)
        return _stated(run, spec, pattern, regularizer, block, warm or chosen.matrix)
    if threshold is not None:
        terms = ChosenBound(chosen.alpha), block, chosen.matrix
    else:
        terms = _automatic(spec, pattern, found.fit, chosen, margin)  # type: ignore[assignment]
    explained = path(pattern, chosen, run.units.matrix)
    return replace(_stated(run, spec, pattern, *terms), path=explained, selected=found.fit)


def _automatic(
    spec: Specification, pattern: Pattern, fit: RobustFit, chosen: Penalties, margin: float
) -> tuple[Regularizer, SparseBlock | None, LowRank]:
    """The terms on L and on S that match the chosen penalties, and a start."""
    residual, alpha = _residual(pattern.table, chosen.matrix), chosen.alpha
    if spec.absolute:  # the limit of a vanishing threshold, where the slopes are the signs
        alpha = alpha / chosen.threshold if fit.exact else margin * pattern.edge(pattern.count)
        return ChosenBound(alpha), None, chosen.matrix
    block, start = spec.block, fit.matrix
    if block is None and fit.exact and spec.norm.p > 1 and not spec.entry_alpha:
        # Under its own two norms as bounds it leaves no residual, and so is optimal.
        bound = BoundedBlock(spec.norm, spec.norm.value(residual()))
        return TraceBall(start.trace_norm), bound, start
    if block is None:
        block, start = spec.chosen(chosen.threshold, residual), chosen.matrix
    if spec.block is not None or not spec.plain:  # these leave more of the errors in the residual
        right = fit.matrix.right * fit.matrix.values
        task = partial(_measure_remainder, right=right, block=block, norm=spec.norm)
        largest, squares = pattern.table.sum(task, fit.matrix.left)
        pursuit = pattern.pursuit_ratio * max(largest) if spec.bound is not None else 0.0
        alpha = max(alpha, pursuit, margin * pattern.edge(squares))
    return ChosenBound(alpha), block, start


def _measure_remainder(
    rows: Array, left: Array, right: Array, block: SparseBlock, norm: Norm
) -> tuple[list[float], float]:
    """The largest size that ``block`` leaves of the residual, and the sum of their squares."""
    remainder = block.remainder(residual_of(rows, left @ right.T), 1.0)
    return [norm.largest(remainder)], inner(remainder, remainder)


def _block_beside(
    regularizer: Regularizer, spec: Specification, pattern: Pattern, chosen: Penalties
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
    spec: Specification,
    pattern: Pattern,
    regularizer: Regularizer,
    block: SparseBlock | None,
    start: LowRank | None,
) -> RobustChoice:
    """These terms in the form that the user's solver takes."""
    table, sparse = pattern.table, None
    if start is not None and spec.psd:
        start = positive_part(start)
    problem = _problem(run, spec, pattern, regularizer, block, start)
    if block is not None and block.chosen and not run.on_fast_path:
        # The papers' solvers need bounds, so the fastest solver finds the ones chosen.
        found = run.trial(problem, start, tol=0.1 * run.settings.tol, max_iter=100)
        start, block = found.matrix, block.as_bound(_residual(table, found.matrix))
        if run.regularizer is None:
            regularizer = TraceBall(found.trace_bound)
        problem = _problem(run, spec, pattern, regularizer, block, start)
    if block is not None and start is not None and not run.on_fast_path:
        sparse = block.prox(_residual(table, start)(), 1.0)
    return RobustChoice(problem, start, sparse, block=block)


def _problem(
    run: Run,
    spec: Specification,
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
    datafit, block = _datafit(spec, pattern.table, block)
    problem = run.problem(datafit, regularizer, block=block, baseline=baseline)
    if run.settings.solver == "auto" and subspace.applies(problem):
        return subspace.SubspaceProblem(**vars(problem), tol=run.settings.tol)
    return problem


def _datafit(
    spec: Specification, table: Blocks, block: SparseBlock | None
) -> tuple[Datafit, SparseBlock | None]:
    """The data term, and the block unless it had to be minimised out."""
    if not table.in_memory and block is not None:
        return RemoteDenseDatafit(table, Envelope(block)), None
    loss: Loss = Absolute() if spec.absolute else Squared()
    datafit = DenseDatafit.of(table.whole, loss, spec.psd)
    if not spec.entry_alpha:
        return datafit, block
    layers = Layered((Envelope(block) if block else loss, Absolute(spec.entry_alpha)))
    measurement = WithEntries(DenseEntries.of(table.whole, spec.psd))
    targets = np.stack([datafit.targets, np.zeros(datafit.shape)])
    return ArrayDatafit(measurement, layers, targets), None


def _residual(table: Blocks, matrix: LowRank) -> Callable[[], Array]:
    """It is as large as the data, and is formed only if it is asked for."""
    return lambda: residual_of(table.whole, matrix.dense())


def positive_part(matrix: LowRank) -> LowRank:
    """The nearest positive semidefinite matrix."""
    if matrix.hermitian or not matrix.rank:
        return LowRank(matrix.right, matrix.values, matrix.right, True)
    frame = np.linalg.qr(np.hstack([matrix.left, matrix.right]))[0]
    core = frame.T @ matrix.matmat(frame)
    values, rotation = lapack.eigh((core + core.T) / 2)
    vectors = frame @ rotation
    kept = np.flatnonzero(values > 1e-13 * matrix.values[0])[: matrix.rank]
    return LowRank(vectors, values, vectors, True).select(kept)
