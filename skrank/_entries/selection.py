"""Choosing the model from cheap fits, all judged on the same held-out entries."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._fitting.selection import Trial, simplest

from .convex_path import PLATEAU, PathPoint, walk_path
from .fixed_rank import fixed_rank_trial
from .holdout import Split
from .model import EntryModel, entry_losses
from .offsets import BY_COLUMN
from .pattern import pattern_features
from .rank_search import (
    FIRST_ROOM,
    GAP_RATIO,
    SPARE,
    STANDING,
    Stage,
    affordable_rank,
    determined_rank,
    search_factors,
)
from .refits import REFITS, Refit, is_cheap
from .sums import is_dense
from .task import Task
from .variational import LEAST_NOISE, FactorModel, Posterior
from .weights import is_uneven, unweighted

NEGLIGIBLE = 0.01  # a gain in squared error that is not worth giving up a low rank
UNEVEN_PLATEAU = 4 * PLATEAU  # each of a few heavy entries can take a direction before any signal
WIDE_GAP = 2.0  # the strength of a last factor after which the data are plainly of low rank


@dataclass(frozen=True, eq=False)
class Selection:
    split: Split
    stages: list[Trial[Stage]]  # the variational fits, of growing rank
    trials: list[Trial]  # the best of each kind, in the order in which they win ties
    searched: FactorModel  # of the training entries
    model: FactorModel  # of all the entries
    start: Posterior  # the best stage, with all the rows

    def chosen(self, *others: Trial) -> Trial:
        first, *rest = *self.trials, *others
        needed = np.inf
        if first.kind == "variational":
            needed = (1 - NEGLIGIBLE) * first.error - LEAST_NOISE * self.stages[0].error
        return simplest([first, *(trial for trial in rest if trial.error < needed)])

    def fitted(self, trial: Trial) -> EntryModel:
        """A trial's model of the training entries."""
        if isinstance(trial.model, Stage):
            return self.searched.model(trial.model.posterior)
        if isinstance(trial.model, PathPoint):
            return EntryModel.convex(self.split.offsets, *trial.model)
        return trial.model

    @property
    def best_stage(self) -> Trial[Stage]:
        return _best(self.stages)


def select_model(run: Run, task: Task, split: Split) -> Selection:
    """Search the variational model's rank, and then try every other kind of model that applies."""
    observed, sampled = task.observed, split.train.shape != task.observed.shape
    constants = int(task.center in BY_COLUMN) if task.new_rows else None
    whole = FactorModel(observed, pattern_features(observed, constants), task.centres_columns)
    features = pattern_features(split.train, constants) if sampled else whole.features
    model = replace(whole, observed=split.train, features=features)
    limit = min(determined_rank(observed), affordable_rank(observed), task.max_rank)
    refits = {name: refit for name, refit in REFITS.items() if refit.applies(split.task)}
    # A Gaussian is the quicker way to many factors, and the better one unless a gap follows them.
    first = (
        min(limit, FIRST_ROOM, len(np.unique(task.groups)) // 2 or 1)
        if "gaussian" in refits
        else limit
    )
    stages = search_factors(model, split, first, run.rng)
    trials = _refit_trials(refits, split, model.model(_best(stages).model.posterior))
    if (
        first < limit
        and first < (last := _last_gap(trials[0].model.matrix.values)) <= observed.shape[1] / 2
    ):
        stages = search_factors(model, split, min(last + SPARE, limit), run.rng)
    best = _best(stages)
    # Where held-out entries cannot tell, the spectrum of the training entries decides.
    gap = best.model.weakest > WIDE_GAP and best.model.residual_strength < STANDING
    trials.insert(0 if gap or not best.rank else 1, best)
    if best.rank:
        trials.append(stages[0])
    lowest = min(trials, key=lambda trial: trial.error)
    # No margin is asked of an average of many fits, which overfits least. Runs give no margin.
    if not gap and (lowest.kind == "mixture" or split.in_runs):
        trials.sort(key=lambda trial: trial is not lowest)
    out_of_room = best.rank == affordable_rank(observed) and not sampled
    small = is_cheap(observed) and not gap and trials[0].kind != "mixture"
    if run.regularizer is None and (out_of_room or small):
        trials.append(convex_trials(run, split)[1])
    if determined_rank(observed) < FIRST_ROOM and not (gap or sampled or is_dense(observed)):
        trials.append(fixed_rank_trial(split, stages[0].noise ** 2, task.max_rank, run.rng))
    if is_uneven(observed):
        # The other fits read weights as precisions, but they may only say what matters more.
        plain = replace(split, task=replace(split.task, observed=unweighted(split.train)))
        found = search_factors(replace(model, observed=plain.train), plain, limit, run.rng)
        trials.append(replace(_best(found), kind="unweighted"))

    posterior = best.model.posterior.rescaled(split.centres, split.scales)
    if sampled:
        posterior = whole.infer(posterior.with_height(observed.shape[0]), 0.0, sweeps=1)
    return Selection(split, stages, trials, model, whole, posterior)


def _refit_trials(refits: dict[str, Refit], split: Split, start: EntryModel) -> list[Trial]:
    trials = []
    for name, refit in refits.items():
        model = refit.fit(split.task, start)
        losses = model.losses(split.test)
        trials.append(Trial(name, model.matrix.rank, model, losses.mean() ** 0.5, losses))
    return trials


def _last_gap(values: Array) -> int:
    """How many values come before the last wide gap, or 0."""
    gaps = np.flatnonzero(values[:-1] > GAP_RATIO * values[1:]) + 1
    return int(gaps.max(initial=0))


def convex_trials(run: Run, split: Split) -> tuple[list[Trial], Trial[PathPoint]]:
    """The convex path on the training entries, and its best fit."""
    plateau = UNEVEN_PLATEAU if is_uneven(split.train) else PLATEAU
    return walk_path(run, split.datafit, partial(entry_losses, split.test, split.offsets), plateau)


def _best(stages: list[Trial[Stage]]) -> Trial[Stage]:
    best = min(stages, key=lambda trial: trial.error)
    return best if best.rank else stages[0]
