"""The convex problem that an automatic fit proves, and the path that explains the choice."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from skrank._backend.arrays import Array, column_inners
from skrank._data.entries import EntryData, Observations
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import NARROW, NOISE_MARGIN, Trial, as_path
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall

from .convex_path import PathPoint, largest_alpha, walk_path
from .holdout import Split
from .model import LowRankFit
from .rank_search import Stage
from .selection import Selection, best_stage, convex_trials, has_gap
from .settling import settle
from .task import Task

CLOSE_FIT = 1e-3  # the penalty with nothing to judge by, as a share of the largest
# Shares of the weakest and the strongest factor that a refit's penalty takes. With less, uneven
# sampling lets in directions that are neither signal nor noise. With more, nothing would be left.
LEAST_SHRINKAGE, MOST_SHRINKAGE = 0.5, 0.9


def choose_problem(
    run: Run, task: Task, split: Split | None, selection: Selection | None
) -> Choice:
    """The user's problem, or the one that suits the selected refit, or the best convex fit."""
    if run.regularizer is not None:
        choice = stated_problem(run, task.datafit)
    elif selection is None:
        choice = best_convex(run, task, split)
    else:
        choice = convex_for_refit(run, task, selection)
        signal = selection.start.matrix if selection.start.rank else choice.start
        choice = replace(choice, signal_norm=signal.trace_norm if signal else 0.0)
    return replace(choice, units=run.units, selected=selection)


def stated_problem(run: Run, datafit: Datafit) -> Choice:
    """The problem with the user's bound or penalty."""
    start = run.pilot.start if run.pilot else run.warm_start(datafit)
    return Choice(run.problem(datafit, cast(Regularizer, run.regularizer)), start)


def best_convex(run: Run, task: Task, split: Split | None) -> Choice:
    """The fit that best predicts held-out entries, or else each entry from the rest of its row."""
    observed, datafit, narrow = task.observed, task.datafit, min(task.observed.shape) <= NARROW
    if split is not None:
        trials, best = convex_trials(run, split)
    elif narrow and min(observed.row_counts.max(), observed.column_counts.max()) > 1:
        trials, best = walk_path(run, datafit, partial(_left_out_losses, task))
    else:
        # A large matrix would take a rank for each entry, and predict no other.
        close = ChosenBound(CLOSE_FIT * largest_alpha(run, datafit)) if narrow else TraceBall(0.0)
        size = np.sqrt(task.residuals.mean_square * np.prod(observed.shape)) if narrow else 0.0
        return Choice(run.problem(datafit, close), signal_norm=size)
    return path_choice(run, datafit, trials, best, split.growth if split else 1.0)


def path_choice(
    run: Run, datafit: Datafit, trials: list[Trial], best: Trial, growth: float
) -> Choice:
    """The problem at the best point of a convex path, with its penalty times ``growth``."""
    path = _path(run, trials, best, [trial.model for trial in trials])
    choice = _at_point(run, datafit, best.model, growth, path)
    return replace(choice, signal_norm=best.model.matrix.trace_norm)


def convex_for_refit(run: Run, task: Task, selection: Selection) -> Choice:
    """A problem whose optimum holds the signal's directions and few others: quick to prove."""
    chosen, growth, stages = selection.chosen(), selection.split.growth, selection.stages
    alpha = NOISE_MARGIN * best_stage(stages).model.residual_norm
    trials = list(dict.fromkeys([*stages, *selection.trials]))
    path = _path(run, trials, chosen, [_point(trial.model, alpha) for trial in trials])
    if chosen.kind == "convex":
        return _at_point(run, task.datafit, chosen.model, growth, path)
    if not chosen.rank:
        return Choice(run.problem(task.datafit, TraceBall(0.0)), path=path)

    matrix = selection.start.matrix
    slopes = _slopes(task.observed, matrix)
    alpha = max(growth * alpha, LEAST_SHRINKAGE * slopes.min() if matrix.rank else 0.0)
    alpha = min(alpha, MOST_SHRINKAGE * growth * stages[0].model.residual_norm)
    problem, whole = run.problem(task.datafit, ChosenBound(alpha)), selection.search.whole
    if whole.can_share and matrix.rank and alpha:
        if task.residuals is not task.observed:
            whole = replace(whole, observed=task.residuals)
        table = whole.powers(selection.start).whole
        density = task.observed.count / table.values.size
        start = settle(table, density, matrix, alpha, run.parameters["tol"])
    else:
        start = _shrunk(task.observed, matrix, slopes, alpha)
    if has_gap(best_stage(stages)):  # no further direction is expected, and one probe checks that
        problem.block_size = 1
    return Choice(problem, start, path=path)


def _at_point(run: Run, datafit: Datafit, point: PathPoint, growth: float, path: dict) -> Choice:
    regularizer = ChosenBound(growth * point.alpha) if point.matrix.rank else TraceBall(0.0)
    return Choice(run.problem(datafit, regularizer), point.matrix, path=path)


def _left_out_losses(task: Task, matrix: LowRank) -> Array:
    terms = task.datafit.evaluate(matrix).terms
    alpha = (terms.linear - terms.quadratic) / (matrix.trace_norm or 1.0)  # -<gradient, W> / ‖W‖*
    law = LowRankFit.convex(task.offsets, matrix, alpha).row_model._replace(row_ridge=np.inf)

    def losses(part: Observations) -> Array:
        return law.left_out(part)[0] ** 2 * (1.0 if part.weights is None else part.weights)

    return task.residuals.blocks.stack(losses) * (task.observed.count / task.observed.total_weight)


def _slopes(observed: EntryData, matrix: LowRank) -> Array:
    """Each atom's spectral norm on the entries, if weights were products of the margins."""
    rows, columns = observed.row_totals**2.0, observed.column_totals**2.0
    squares = (rows @ matrix.left**2) * (columns @ matrix.right**2)
    return matrix.values * np.sqrt(squares) / observed.total_weight


def _shrunk(observed: EntryData, matrix: LowRank, slopes: Array, alpha: float) -> LowRank:
    """Roughly what the penalty leaves of each atom, under those same weights."""
    full = matrix.select(slopes > alpha).factors()
    shrunk = [factor * np.sqrt(1 - alpha / slopes[slopes > alpha]) for factor in full]
    totals = observed.row_totals[:, None], observed.column_totals[:, None]
    for own, other in [(0, 1), (1, 0)] * 3:  # ridge regressions, one atom at a time
        weighted = totals[other] * shrunk[other] / observed.total_weight
        overlaps, squares = (column_inners(weighted, side[other]) for side in (full, shrunk))
        shrunk[own] = full[own] * (totals[own] * overlaps / (totals[own] * squares + alpha))
    return LowRank.from_factors(*shrunk)


def _point(model: Stage | PathPoint | LowRankFit, alpha: float) -> PathPoint:
    """Where a trial stands on the path. A refit stands with the stage that it started from."""
    if isinstance(model, Stage):
        return PathPoint(model.posterior.matrix, NOISE_MARGIN * model.residual_norm)
    return model if isinstance(model, PathPoint) else PathPoint(model.matrix, alpha)


def _path(run: Run, trials: list[Trial], chosen: Trial, points: list[PathPoint]) -> dict:
    units = run.units
    return as_path(
        trials,
        chosen,
        alpha=[point.alpha * units.gradient for point in points],
        trace_bound=[point.matrix.trace_norm * units.matrix for point in points],
        error=[trial.error * units.matrix**2 for trial in trials],
    )
