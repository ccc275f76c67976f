"""The recommender's convex problem, and the trials that say which refit is to follow it."""

from skrank._entries.holdout import hold_out
from skrank._entries.penalty import choose_problem
from skrank._entries.selection import compare_low_rank, with_given_rank
from skrank._fitting.run import Choice, Run

from .read import RatingMatrix


def select(ratings: RatingMatrix, run: Run) -> Choice:
    task, run = ratings.task, run.in_units(ratings.task.units)
    split = hold_out(task, run.rng) if run.refits or run.regularizer is None else None
    selection = None
    with run.progress.stage("Choosing the model"):
        if rank := run.rank_for(task.observed.shape):
            selection = with_given_rank(run, task, split, rank)
        elif run.refits and split is not None:
            selection = compare_low_rank(run, task, split)
    return choose_problem(run, task, split, selection)
