"""The imputer's convex problem, and the trials that say which models are to fill the holes."""

from dataclasses import replace

import numpy as np

from skrank._backend.arrays import Array
from skrank._entries.holdout import Split
from skrank._entries.penalty import choose_problem, stated_problem
from skrank._entries.rank_search import FIRST_ROOM, GAP_RATIO, SPARE
from skrank._entries.selection import Search, Selection, best_stage, has_gap, with_given_rank
from skrank._entries.task import Task
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import Trial

from .holdout import hold_out_cells
from .read import TrainingTable
from .refits import REFITS
from .two_way import Panel, select_penalty


def select(training: TrainingTable, run: Run) -> Choice:
    if training.panel is not None:
        return _select_panel(training.panel, run.in_units(training.panel.units))
    task, run = training.task, run.in_units(training.task.units)
    split = selection = None
    if run.refits or run.regularizer is None:
        split = hold_out_cells(task, run.rng, sample_rows=run.refits)
    with run.progress.stage("Choosing the model"):
        if rank := run.rank_for(task.observed.shape):
            selection = with_given_rank(run, task, split, rank)
        elif run.refits and split is not None:
            selection = _compare(run, task, split)
    return choose_problem(run, task, split, selection)


def _select_panel(task: Task, run: Run) -> Choice:
    if run.parameters["rank"]:
        raise ValueError(
            "rank is the rank of a refit, and center='two_way' has none. Use center='both', or "
            "cap the rank of the convex fit with max_rank."
        )
    panel = Panel(task.observed.blocks.whole)
    stated = run.regularizer is not None
    choice = stated_problem(run, panel.datafit) if stated else select_penalty(run, task, panel)
    return replace(choice, units=run.units, selected=panel)


def _compare(run: Run, task: Task, split: Split) -> Selection:
    """Search the variational model's rank, and then try every other kind of model that applies."""
    search = Search.of(task, split)
    refits = {name: refit for name, refit in REFITS.items() if refit.applies(split.task)}
    # A Gaussian is the quicker way to many factors, and the better one unless a gap follows them.
    first = limit = search.limit
    if "gaussian" in refits:
        first = min(limit, FIRST_ROOM, len(np.unique(task.groups)) // 2 or 1)
    stages = search.stages(first, run.rng)
    start, trials = search.fitted(best_stage(stages)), list[Trial]()
    for name, refit in refits.items():
        model = refit.fit(split.task, start)
        losses = model.losses(split.test)
        trials.append(Trial(name, model.matrix.rank, model, losses.mean() ** 0.5, losses))
    last = _last_gap(trials[0].model.matrix.values) if first < limit else 0
    if first < last <= task.observed.shape[1] / 2:
        stages = search.stages(min(last + SPARE, limit), run.rng)
    gap = has_gap(best := best_stage(stages))
    trials.insert(0 if gap or not best.rank else 1, best)
    if best.rank:
        trials.append(stages[0])
    lowest = min(trials, key=lambda trial: trial.error)
    if not gap and (lowest.kind == "mixture" or split.in_runs):
        trials.sort(key=lambda trial: trial is not lowest)
    trials += search.fallbacks(run, stages, convex=trials[0].kind != "mixture")
    return search.selection(stages, trials)


def _last_gap(values: Array) -> int:
    """How many values come before the last wide gap, or 0."""
    gaps = np.flatnonzero(values[:-1] > GAP_RATIO * values[1:]) + 1
    return int(gaps.max(initial=0))
