"""The imputer's convex problem, and the trials that say which models are to fill the holes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrank._entries.holdout import Split
from skrank._entries.penalty import choose_problem, stated_problem
from skrank._entries.rank_search import FIRST_CAP, GAP_RATIO, SPARE
from skrank._entries.selection import (
    Search,
    Selection,
    best_stage,
    has_gap,
    is_cheap,
    with_given_rank,
)
from skrank._entries.task import Task
from skrank._fitting.run import Choice, Run
from skrank._fitting.selection import Trial

from .averaging import HeldOut
from .calibration import low_rank_member
from .candidates import STARTS, candidates
from .holdout import hold_out_cells
from .members import Member, Rows, linear_law
from .read import TrainingTable
from .setting import Setting
from .two_way import Panel, select_penalty


class Trials(NamedTuple):
    """What the refit goes on from."""

    selection: Selection | None
    setting: Setting
    members: dict[str, Member]  # by key in `candidates`, or "low_rank"; none if that fills alone


def select(training: TrainingTable, run: Run) -> Choice:
    if training.panel is not None:
        return _select_panel(training.panel, run.in_units(training.panel.units))
    task, run = training.task, run.in_units(training.task.units)
    setting = Setting(
        task, training.columns_for(run), training.codes, training.table.matrix.shape[1]
    )
    split, selection, members, tried = None, None, dict[str, Member](), list[Trial]()
    if run.refits or run.regularizer is None:
        split = hold_out_cells(task, run.rng, sample_rows=run.refits and not training.codes)
    with run.progress.stage("Choosing the model"):
        if rank := run.rank_for(task.observed.shape):
            selection = with_given_rank(run, task, split, rank)
        elif run.refits and split is not None:
            selection, members, tried = _compare(run, setting, split)
    choice = choose_problem(run, task, split, selection)
    path = choice.path and _extended(choice.path, tried, members, task)
    return replace(choice, selected=Trials(selection, setting, members), path=path)


def leading_kind(members: list[Member], task: Task) -> str | None:
    """The kind of refit that has the most weight. A category counts as one column."""
    kinds = [member.kind for member in members if member.kind and member.weights[:2].any()]
    shares = 1 / np.bincount(task.groups)[task.groups]
    totals = {k: sum(np.sum(m.weights[1] * shares) for m in members if m.kind == k) for k in kinds}
    return max(totals, key=totals.__getitem__, default=None)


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


def _compare(
    run: Run, setting: Setting, split: Split
) -> tuple[Selection, dict[str, Member], list[Trial]]:
    """The low-rank trials, the members of the average if it is wanted, and the other trials."""
    task, search = setting.task, Search.of(setting.task, split)
    # A Gaussian is the quicker way to many factors, and the better one unless a gap follows them.
    first = limit = search.limit
    if setting.suits_gaussian and setting.is_uncapped:
        first = min(limit, FIRST_CAP, len(np.unique(task.groups)) // 2 or 1)
    stages = search.stages(first, run.rng)
    members, rows = _fit_candidates(setting, search, best_stage(stages))
    if "gaussian" in members and first < (last := _last_gap(members["gaussian"])) <= limit / 2:
        stages = search.stages(last + SPARE, run.rng)
    trials = list(dict.fromkeys([best := best_stage(stages), stages[0]]))
    trials += search.fallbacks(run, stages, convex=not setting.suits_gaussian)
    selection = search.selection(stages, trials)
    if rows is None:
        return selection, {}, []

    chosen = selection.chosen()
    members["low_rank"] = low_rank_member(chosen.kind, search.fitted(chosen), split)
    held = HeldOut(setting.columns, split, rows, list(members.values()))
    if has_gap(best) or not best.rank or not (setting.is_not_normal or split.in_runs):
        # Here the members are much alike, and one alone has a rank that means something.
        weights = held.alone_or_averaged(1 + ("gaussian" in members), in_order=has_gap(best))
    else:
        weights = held.weights()
    return selection, dict(zip(members, held.finished(weights), strict=True)), held.trials()[1:]


def _fit_candidates(
    setting: Setting, search: Search, best: Trial
) -> tuple[dict[str, Member], Rows | None]:
    """The low-rank member and those that apply beside it, if any do, and their training rows."""
    # An average is not of low rank, and in a large table a gap in the spectrum leaves no doubt.
    doubt = not has_gap(best) or is_cheap(setting.task.observed) or setting.codes
    wanted = setting.is_uncapped and (doubt or setting.is_not_normal)
    names = [
        name
        for name, candidate in candidates(setting).items()
        if wanted and candidate.applies(setting)
    ]
    if not names:
        return {}, None
    rows = _training_rows(setting, search.split)
    members = {"low_rank": low_rank_member(best.kind, search.fitted(best), search.split)}
    for name in names:
        members[name] = candidates(setting)[name].fit(
            setting, rows, members[STARTS.get(name, "low_rank")]
        )
    return members, rows


def _training_rows(setting: Setting, split: Split) -> Rows:
    """The split's training cells in the task's units, without the wild ones."""
    table = split.train.blocks.whole.table() * split.scales + split.centres
    lowest, highest = setting.columns.standardized(setting.columns.ranges)
    table[(table < lowest - 1e-6) | (table > highest + 1e-6)] = np.nan
    shown = {j: table[:, at[0]] == table[:, at[0]] for j, at in setting.level_columns.items()}
    return Rows(
        table, {j: np.where(shown.get(j, True), codes, -1) for j, codes in setting.codes.items()}
    )


def _last_gap(member: Member) -> int:
    """How many of a Gaussian's factors come before the last wide gap, or 0."""
    law = linear_law(member)
    values = np.append(np.linalg.svd(law.loadings, compute_uv=False), np.sqrt(law.noise.mean()))
    return int((np.flatnonzero(values[:-1] > GAP_RATIO * values[1:]) + 1).max(initial=0))


def _extended(path: dict, tried: list[Trial], members: dict[str, Member], task: Task) -> dict:
    """The path with the other trials, which stand where the chosen low-rank one does."""
    kind, count = leading_kind(list(members.values()), task), len(path["kind"])
    path = {k: np.append(v, v[path["chosen"]].repeat(len(tried))) for k, v in path.items()}
    path["kind"] = np.array([*path["kind"][:count], *(trial.kind for trial in tried)])
    path["rank"][count:] = [trial.rank for trial in tried]
    path["error"][count:] = [trial.error * task.units.matrix**2 for trial in tried]
    path["chosen"][count:] = False
    if kind in path["kind"][count:]:
        errors = np.where(path["kind"] == kind, path["error"], np.inf)
        path["chosen"] = np.arange(len(errors)) == errors.argmin()
    return path
