"""What a fit leaves behind: the sparse block's description, and the rule for new rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._backend.arrays import TINY, Array, inner
from skrank._solvers.datafits.dense import cache_slices, influence_of, residual_of
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.sparse_blocks import Norm, PenalizedBlock, SparseBlock
from skrank._solvers.terms.sparse_norms import ElasticNet, Lp

from .new_rows import RowRule
from .patterns import GroupErrors
from .task import RobustTask

ABSOLUTE_THRESHOLD = 100  # times the rounding: where new rows' absolute loss is smoothed


@dataclass(frozen=True, eq=False)
class Outcome:
    """In the solver's units, but in the user's orientation."""

    matrix: LowRank
    rule: RowRule
    sparse: Array | None  # None: the rule gives it
    sparse_norms: tuple[float, float]  # of the convex S: its norm, and its sum of squares
    sparse_weights: tuple[float, float]  # the penalty on each that gives the same optimum


def conclude(task: RobustTask, result: Result, block: SparseBlock | None, refits: bool) -> Outcome:
    name, flipped = task.spec.name, task.spec.flipped
    sparse, norms, weights = _describe(
        task, result, block, keep=not refits and task.table.in_memory
    )
    if refits:
        found = task.refit(result.matrix)
        matrix = found.matrix.adjoint() if flipped else found.matrix
        noise = task.pattern.noise_factor * found.scale
        ridge = len(matrix.left) * (noise / matrix.values) ** 2
        name = name if name in ("rows", "columns") else "l1"
        rule = RowRule(name, found.cutoff, ridge, rejects=True)
    else:
        matrix = result.matrix.adjoint() if flipped else result.matrix
        rule = _convex_rule(task, result, block, name, norms[0], weights)
    if name == "columns" and isinstance(task.pattern, GroupErrors):
        lengths = task.pattern.lengths(matrix.adjoint() if flipped else matrix)
        shares = rule.threshold / np.maximum(lengths, rule.threshold)
        rule = replace(rule, column_weights=np.floor(shares) if refits else shares)
    return Outcome(
        matrix, rule, sparse.T if flipped and sparse is not None else sparse, norms, weights
    )


def _describe(
    task: RobustTask, result: Result, block: SparseBlock | None, keep: bool
) -> tuple[Array | None, tuple[float, float], tuple[float, float]]:
    """The convex S if it is to be kept, its two norms, and the weights of their penalties."""
    matrix, norm = result.matrix, task.spec.norm
    right = np.ascontiguousarray((matrix.right * matrix.values).T)
    measure = partial(_measure_sparse, right=right, block=block, norm=norm, keep=keep)
    solved = [] if result.sparse is None else [result.sparse]
    kept, size, squares, largest = task.table.sum(measure, matrix.left, *solved)
    if isinstance(block, ElasticNet):
        weights = block.l1, block.l2
    elif isinstance(block, PenalizedBlock):
        weights = block.alpha, 0.0
    else:  # under the absolute loss, S is the whole residual
        weights = 1.0 if block is None else max(largest), 0.0
    return kept[0], (size, squares), weights


def _measure_sparse(
    table: Array,
    left: Array,
    solved: Array | None = None,
    *,
    right: Array,
    block: SparseBlock | None,
    norm: Norm,
    keep: bool,
) -> tuple[list[Array | None], float, float, list[float]]:
    """S, its norm, and what only an elastic net or a bound needs: ``‖S‖²``, and the multiplier."""
    everything = slice(0, len(table))
    entrywise = block is None or influence_of(block).entrywise
    sparse = np.empty(table.shape) if keep else None
    size, squares, largest = 0.0, 0.0, []
    for rows in cache_slices(everything, table.shape[1]) if entrywise else [everything]:
        part = residual_of(table[rows], np.dot(left[rows], right))
        if block is not None:
            remainder = block.remainder(part, 1.0)
            part = part - remainder if solved is None else solved[rows]
            if isinstance(block, ElasticNet):
                squares += inner(part, part)
            elif not isinstance(block, PenalizedBlock):
                largest.append(norm.dual(remainder))
        size += norm.value(part)
        if sparse is not None:
            sparse[rows] = part
    return [sparse], size, squares, largest


def _convex_rule(
    task: RobustTask,
    result: Result,
    block: SparseBlock | None,
    name: str,
    size: float,
    weights: tuple[float, float],
) -> RowRule:
    """At the optimum, each row of L solves this ridge regression on the right vectors."""
    values, norm, rounding = result.matrix.values, task.spec.norm, task.precision.rounding
    if block is None:
        threshold = ABSOLUTE_THRESHOLD * rounding
        return RowRule("l1", threshold, threshold * result.alpha / values)
    rule = RowRule(name, max(weights[0], rounding), result.alpha / values, l2=weights[1])
    if not isinstance(norm, Lp):
        return rule
    # With ‖S‖p held at its fitted value, the penalty splits into one term for each entry.
    log_weight = np.log(rule.threshold) - (norm.p - 1) * np.log(size + TINY)
    return replace(rule, p=norm.p, log_weight=float(log_weight))
