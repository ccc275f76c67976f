"""From the parameters of `RobustPCA` to a convex problem, with the automatic ones filled in."""

from dataclasses import replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._backend.blocks import Blocks
from skrank._backend.caching import cached
from skrank._fitting.run import Run
from skrank._solvers.datafits.base import ArrayDatafit, Datafit
from skrank._solvers.datafits.dense import (
    DenseDatafit,
    DenseEntries,
    Layered,
    WithEntries,
    residual_of,
)
from skrank._solvers.datafits.dense_partitioned import RemoteDenseDatafit
from skrank._solvers.driver import Result
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods import subspace
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Absolute, DualTerms, Loss, Squared
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall
from skrank._solvers.terms.sparse_blocks import (
    L1,
    BoundedBlock,
    ChosenBlock,
    Envelope,
    Norm,
    SparseBlock,
)
from skrank._solvers.terms.sparse_norms import ChosenElasticNet, GroupNorm, Lp

from .patterns import MARGIN, EntryErrors, GroupErrors, Pattern
from .refit import Precision, RobustRefit, refit
from .selection import Penalties, Stage, ThresholdPath, as_arrays
from .specification import Specification


class RobustTask:
    """One fit to a tall table, in the solver's units."""

    def __init__(self, run: Run, table: Blocks, spec: Specification) -> None:
        self._run, self.table, self.spec = run, table, spec
        self._choice: Penalties | None = None
        self._stages: list[Stage] = []

    @cached
    def pattern(self) -> Pattern:
        if isinstance(self.spec.norm, GroupNorm):
            return GroupErrors(self.table, self.spec.norm.axis)
        return EntryErrors(self.table, self._run.rng)

    @cached
    def precision(self) -> Precision:
        return Precision.of(self.pattern, self._run.settings.tol)

    def solve(self, warm: LowRank | None) -> tuple[Result, SparseBlock | None]:
        """The convex fit, and the bound or penalty on S that it had."""
        run = self._run
        regularizer, block, start = self._regularisation(warm)
        if start is not None and self.spec.psd:
            start = positive_part(start)
        chosen = isinstance(regularizer, ChosenBound) or isinstance(block, ChosenBlock)
        if chosen and run.settings.solver not in ("auto", "factored"):
            # The papers' solvers need bounds, so the fastest solver finds the ones chosen.
            start = self._near_optimum(regularizer, block, start)
            if isinstance(regularizer, ChosenBound):
                regularizer = TraceBall(start.trace_norm)
            if isinstance(block, ChosenBlock):
                block = self._bound_like(block, start)
        sparse = None
        if block is not None and start is not None and run.settings.solver != "auto":
            sparse = block.prox(self.residual(start), 1.0)
        return run.solve(self._problem(regularizer, block, start), start, sparse), block

    def refit(self, convex: LowRank) -> RobustRefit:
        choice, spec = self._choice, self.spec
        automatic = self._run.regularizer is None and spec.block is None
        # Gross errors leak through ℓp and the elastic net, and cost their convex fit its rank.
        leaky = not (spec.plain or spec.entry_alpha)
        ranks = (choice.matrix.rank, choice.refit.matrix.rank) if choice else ()
        if choice and automatic and (leaky or convex.rank in ranks):
            found = choice.refit  # the choice of the penalties has made this refit already
        else:
            start = replace(convex, left=convex.left.copy())  # no longer Hermitian
            found = refit(self.pattern, start, self.precision)
        return replace(found, matrix=positive_part(found.matrix)) if spec.psd else found

    def path(self) -> dict[str, Array] | None:
        """What the choice of the penalty on L saw, if there was one."""
        if self._run.regularizer is not None:
            return None
        chosen = (self._choice or self._stages[-1]).threshold
        return as_arrays(self._stages, chosen, self._run.units.matrix)

    def residual(self, matrix: LowRank) -> Array:
        return residual_of(self.table.whole, matrix.dense())

    def _problem(
        self, regularizer: Regularizer, block: SparseBlock | None, start: LowRank | None
    ) -> Problem:
        baseline = None
        if isinstance(block, ChosenBlock) and start is not None and not self.spec.entry_alpha:
            baseline = self._baseline(start)
        datafit, block = self._datafit(block)
        problem = self._run.problem(datafit, regularizer, block=block, baseline=baseline)
        if self._run.settings.solver == "auto" and subspace.applies(problem):
            return subspace.SubspaceProblem(**vars(problem))
        return problem

    def _near_optimum(
        self, regularizer: Regularizer, block: SparseBlock | None, start: LowRank | None
    ) -> LowRank:
        """Close enough to read off the bounds that match these penalties."""
        if start is not None and self.spec.psd:
            start = positive_part(start)
        problem, tol = self._problem(regularizer, block, start), 0.1 * self._run.settings.tol
        return self._run.trial(problem, start, tol=tol, max_iter=100).matrix

    def _datafit(self, block: SparseBlock | None) -> tuple[Datafit, SparseBlock | None]:
        """The data term, and the block unless it had to be minimised out."""
        spec, table = self.spec, self.table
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

    def _baseline(self, matrix: LowRank) -> DualTerms:
        """Errs low on the objective at L = 0, with S as large as it can be beside ``matrix``."""
        pattern = self.pattern
        left_over = pattern.sizes(pattern.zero) - pattern.sizes(matrix)
        mean = max(left_over.mean(), 0) if len(left_over) else 0.0
        return DualTerms(0.5 * pattern.count * mean**2)

    def _regularisation(
        self, warm: LowRank | None
    ) -> tuple[Regularizer, SparseBlock | None, LowRank | None]:
        """Fill in whatever was left automatic, and find a start."""
        spec, regularizer, block = self.spec, self._run.regularizer, self.spec.block
        penalty = spec.penalty if spec.plain else None
        if regularizer is not None and (block is not None or spec.absolute):
            fast = self._run.settings.solver == "auto"
            if warm is None and penalty and fast and not regularizer.bounded:
                warm = self._path().warm_up(penalty, regularizer.alpha)
            return regularizer, block, warm
        if penalty is not None:
            alpha, start = self._path().descend_to(penalty)
            return ChosenBound(alpha), block, start

        choice = self._choice = self._path().choose()
        if spec.absolute and choice.refit.exact:  # the limit of a vanishing threshold
            return ChosenBound(choice.alpha / choice.threshold), None, choice.refit.matrix
        if spec.absolute:  # the slopes are the signs of the noise
            return ChosenBound(MARGIN * self.pattern.edge(self.pattern.count)), None, choice.matrix
        if block is not None:
            return ChosenBound(self._alpha_beside(block, choice)), block, choice.refit.matrix
        if regularizer is not None:
            return regularizer, self._block_beside(regularizer, choice), warm or choice.matrix
        return self._both_automatic(choice)

    def _both_automatic(self, choice: Penalties) -> tuple[Regularizer, SparseBlock, LowRank]:
        spec = self.spec
        if choice.refit.exact and not (spec.entry_alpha or spec.elastic):
            # Under its own two norms as bounds it leaves no residual, and so is optimal.
            threshold, matrix = choice.refit.cutoff, choice.refit.matrix
            if isinstance(spec.norm, Lp):
                return TraceBall(matrix.trace_norm), self._bound_like(None, matrix), matrix
            alpha = choice.alpha * threshold / choice.threshold
            return ChosenBound(alpha), ChosenBlock(spec.norm, threshold), matrix
        block, alpha = self._penalty_like(choice.threshold, choice.matrix), choice.alpha
        if not spec.plain:  # other penalties on S leave more of the gross errors in the residual
            squares = self._remainder_sizes(block, choice.matrix)[1]
            alpha = max(alpha, MARGIN * self.pattern.edge(squares))
        return ChosenBound(alpha), block, choice.matrix

    def _path(self) -> ThresholdPath:
        rank_limit = min(self.table.shape[1], self.spec.max_rank or self.table.shape[1])
        path = ThresholdPath(self.pattern, self.precision, rank_limit, self._run.rng)
        self._stages = path.stages  # not the path itself, whose subspace can be as large as X
        return path

    def _remainder_sizes(self, block: SparseBlock, matrix: LowRank) -> tuple[float, float]:
        """The largest size that ``block`` leaves of the residual, and the sum of their squares."""
        norm = L1() if isinstance(self.spec.norm, Lp) else self.spec.norm
        task = partial(
            _measure_remainder, right=matrix.right * matrix.values, block=block, norm=norm
        )
        largest, squares = self.table.sum(task, matrix.left)
        return max(largest), squares

    def _alpha_beside(self, block: SparseBlock, choice: Penalties) -> float:
        """A penalty above both the noise and what ``block`` leaves of the gross errors."""
        largest, squares = self._remainder_sizes(block, choice.refit.matrix)
        alpha = self.pattern.alpha(0.0 if self.spec.elastic else largest, squares)
        share = choice.refit.cutoff / choice.threshold if choice.refit.exact else 1.0
        return max(alpha, share * choice.alpha)

    def _block_beside(self, regularizer: Regularizer, choice: Penalties) -> SparseBlock:
        """For a given penalty on L, keep the chosen ratio; for a bound, the chosen size of S."""
        if not regularizer.bounded:
            return self._penalty_like(
                choice.threshold * regularizer.alpha / choice.alpha, choice.matrix
            )
        block = self._penalty_like(choice.threshold, choice.matrix)
        if self.spec.elastic:
            return block
        if choice.refit.exact:
            return self._bound_like(None, choice.refit.matrix)
        chosen = self._both_automatic(choice)
        return self._bound_like(block, self._near_optimum(*chosen))

    def _bound_like(self, block: SparseBlock | None, matrix: LowRank) -> SparseBlock:
        """The bound that just admits what ``block`` takes of the residual, or else all of it."""
        residual, norm = self.residual(matrix), self.spec.norm
        return BoundedBlock(norm, norm.value(block.prox(residual, 1.0) if block else residual))

    def _penalty_like(self, threshold: float, matrix: LowRank) -> SparseBlock:
        """The penalty on S that starts to take the residual of ``matrix`` at this threshold."""
        spec = self.spec
        # A penalty on the entries of L adds its own size to the residuals, which are no errors.
        group = self.table.shape[spec.norm.axis] if isinstance(spec.norm, GroupNorm) else 1
        threshold += spec.entry_alpha * np.sqrt(group)
        if spec.elastic:
            l1, l2 = spec.elastic
            penalty = threshold / l1 if l1 else 1 / l2
            return ChosenElasticNet(penalty * l1, penalty * l2) if penalty else spec.penalised(0.0)
        if isinstance(spec.norm, Lp):
            threshold = spec.norm.dual(L1().clip(self.residual(matrix), threshold))
        return ChosenBlock(spec.norm, threshold)


def _measure_remainder(
    rows: Array, left: Array, right: Array, block: SparseBlock, norm: Norm
) -> tuple[list[float], float]:
    remainder = block.remainder(residual_of(rows, left @ right.T), 1.0)
    return [norm.dual(remainder)], inner(remainder, remainder)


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
