"""Cross-validation, for where the training data cannot settle the rank or how much to shrink."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import BIWEIGHT_CUT, robust_scale
from skrank._fitting.run import Run
from skrank._fitting.selection import ENOUGH_HELD, FOLDS, TRIAL_TOLERANCE
from skrank._solvers.datafits.rows import LocalRows
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TracePenalty

from .trials import Fit, Fitter

STEP, MAX_STEPS = 2.0, 30  # the ratio of neighbouring penalties, and the most of them
# Where the model is in doubt, so is the noise: misfit gives real residuals long tails that still
# carry signal. The robust losses take them as this many times wider than their median suggests.
TAILS = 2.0


def _folds(rows: LocalRows, positions: Array) -> Array:
    """Multiples of the golden ratio spread evenly, and follow no period in the rows."""
    return ((rows.first_row + positions) * 0.6180339887498949 % 1 * FOLDS).astype(int)


def _leave_out(rows: LocalRows, fold: int) -> LocalRows:
    kept = _folds(rows, np.arange(len(rows.targets))) != fold
    weights = np.ones_like(rows.targets) if rows.loss.weights is None else rows.loss.weights
    loss = rows.loss.weighted_by((weights.T * kept).T)
    return replace(rows, loss=loss, sampled=rows.sampled[kept[rows.sampled]])


@dataclass(frozen=True, eq=False)
class _Fold:
    """A fitter without some rows, and its latest matrix."""

    fitter: Fitter
    held_out: Array  # which of the sampled rows
    matrix: LowRank
    sparse: Array | None = None

    def residuals(self, whole: Fitter, scale: float) -> Array:
        datafit = whole.datafit.without(self.sparse)
        shift = self.fitter.at(scale).without(self.sparse).intercept(self.matrix)
        return (datafit.sample(self.matrix) + shift - whole.on(datafit).targets)[self.held_out]

    def solved(self, problem: Problem, run: Run, alpha: float, scale: float) -> "_Fold":
        problem = replace(problem, datafit=self.fitter.at(scale), regularizer=TracePenalty(alpha))
        # An iteration of the fast path is dozens of steps, and one with a sparse part is one.
        found = run.trial(
            problem,
            self.matrix,
            self.sparse,
            tol=TRIAL_TOLERANCE,
            max_iter=200 if problem.block else 3,
        )
        return replace(self, matrix=found.matrix, sparse=found.sparse)

    def unshrunk(self, limit: int) -> "_Fold":
        fitter = self.fitter.on(self.fitter.datafit.without(self.sparse))
        fit = fitter.search(fitter.assess(fitter.datafit.zero()), limit)
        return replace(self, matrix=fitter.redescending().converge(fit.model).model)


def _trial(kind: str, folds: list[_Fold], whole: Fitter, alpha: float, scale: float) -> Fit:
    """It holds the held-out residuals and their ``noise``. ``scale`` is that of its loss."""
    residuals = np.concatenate([fold.residuals(whole, scale) for fold in folds])
    noise, matrix = max(robust_scale(residuals), whole.least_scale), folds[0].matrix
    return Fit(kind, matrix.rank, matrix, noise, residuals, scale=scale, alpha=alpha)


def _scored(trials: list[Fit], robust: bool) -> list[Fit]:
    """With each row's mean square in place of its residuals, and gross errors capped alike."""
    cap = TAILS * BIWEIGHT_CUT * min(trial.noise for trial in trials) if robust else np.inf
    squares = (np.minimum(np.abs(cast(Array, trial.held_out)), cap) ** 2 for trial in trials)
    errors = (table.reshape(len(table), -1).mean(axis=1) for table in squares)
    return [replace(trial, held_out=rows) for trial, rows in zip(trials, errors, strict=True)]


def cross_validate(problem: Problem, whole: Fitter, run: Run) -> list[Fit]:
    """The offsets alone, convex fits as the penalty falls, and last the unpenalised fit."""
    zero, folds = whole.datafit.zero(), []
    labels = whole.datafit.stacked(lambda rows: _folds(rows, rows.sampled))
    for fold in np.unique(labels)[: -(-ENOUGH_HELD * FOLDS // len(labels))]:
        rest = whole.datafit.changed(partial(_leave_out, fold=fold))
        folds.append(_Fold(whole.on(rest), labels == fold, zero))
    scale = TAILS * whole.assess(zero).scale
    alpha = replace(problem, datafit=whole.at(scale), block=None).start().dual_norm
    trials, kept = [_trial("offsets", folds, whole, alpha, scale)], (folds, alpha, scale)
    for _ in range(MAX_STEPS if alpha else 0):
        alpha, scale = alpha / STEP, min(scale, TAILS * trials[-1].noise)
        folds = [fold.solved(problem, run, alpha, scale) for fold in folds]
        trials.append(_trial("convex", folds, whole, alpha, scale))
        scored = _scored(trials, whole.robust)
        best = min(scored, key=lambda trial: trial.error)
        kept = (folds, alpha, scale) if best is scored[-1] else kept
        before, now = (trial.model.trace_norm for trial in trials[-2:])
        stalled = now and abs(now - before) <= TRIAL_TOLERANCE * now
        if stalled or all(best.improves_on(trial) for trial in scored[-2:]):
            break
    folds = [fold.unshrunk(problem.rank_limit) for fold in kept[0]]
    return _scored([*trials, _trial("factored", folds, whole, *kept[1:])], whole.robust)
