"""The low-rank model of all the entries: the convex optimum, or the trial that beat it."""

from dataclasses import replace

from skrank._fitting.run import Run
from skrank._fitting.selection import TRIAL_TOLERANCE, Trial
from skrank._solvers.driver import Result
from skrank._solvers.terms.regularizers import TracePenalty

from .convex_path import PathPoint
from .fixed_rank import STEPS, descend
from .model import LowRankFit, entry_losses
from .rank_search import SEARCH_TOLERANCE, is_large_table, topped_up
from .selection import REFIT_TOLERANCE, Selection
from .task import Task
from .weights import unweighted

FINAL_SWEEPS = 200


def winning_trial(run: Run, selection: Selection | None, convex: Result) -> Trial | None:
    """The trial to refit, or None if the convex optimum is to be kept."""
    if selection is not None and run.parameters["rank"]:
        return selection.trials[0]
    if selection is None or not convex.matrix.rank:
        return None
    given = run.regularizer is not None and not selection.search.sampled
    chosen = selection.chosen(*[_convex_trial(run, selection, convex)] if given else [])
    return chosen if chosen.kind != "convex" and chosen.rank else None


def convex_fit(task: Task, convex: Result) -> LowRankFit:
    return LowRankFit.convex(task.offsets, convex.matrix, convex.alpha)


def refit_low_rank(run: Run, selection: Selection, chosen: Trial) -> LowRankFit:
    """The chosen trial, continued on all the entries."""
    task, whole, start = selection.search.task, selection.search.whole, selection.start
    if chosen.kind == "fixed_rank":
        point = PathPoint(chosen.model.matrix, selection.split.growth * chosen.model.alpha)
        matrix = descend(task.observed, task.datafit, point, 2 * STEPS)
        return LowRankFit.convex(task.offsets, matrix, point.alpha)
    if chosen.kind == "unweighted":
        whole = replace(whole, observed=unweighted(task.observed))
        start = chosen.model.posterior.with_height(task.observed.shape[0])
    # After a search on a sample of the rows, the start has had the one sweep that it needs.
    done = selection.search.sampled and chosen.kind != "unweighted"
    tolerance = SEARCH_TOLERANCE if is_large_table(task.observed) else REFIT_TOLERANCE
    fit = start if done else whole.infer(start, tolerance, FINAL_SWEEPS)
    return whole.model(topped_up(whole, fit, run.parameters["rank"] or 0, run.rng))


def _convex_trial(run: Run, selection: Selection, convex: Result) -> Trial:
    """The user's problem, on the training entries."""
    split = selection.split
    problem = run.problem(split.datafit, TracePenalty(convex.alpha / split.growth))
    matrix = run.trial(problem, convex.matrix, tol=TRIAL_TOLERANCE).matrix
    losses = entry_losses(split.test, split.offsets, matrix)
    return PathPoint(matrix, convex.alpha).trial("convex", losses)
