"""Choosing the model from cheap fits, all judged on the same held-out entries."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._fitting.run import Run
from skrank._fitting.selection import Trial, simplest

from .convex_path import PLATEAU, PathPoint, walk_path
from .holdout import Split
from .model import EntryModel, entry_losses
from .offsets import BY_COLUMN
from .pattern import pattern_features
from .rank_search import STANDING, Stage, affordable_rank, determined_rank, search_factors
from .refits import REFITS, is_cheap
from .task import Task
from .variational import FactorModel, Posterior
from .weights import is_uneven, unweighted

FREE_FACTORS = 2_500_000  # numbers that a path's factors may hold, however few the entries
NEGLIGIBLE = 0.01  # a gain in squared error that is not worth giving up a low rank
WIDE_GAP = 2.5  # the strength of a last factor after which the data are plainly of low rank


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
        needed = (1 - NEGLIGIBLE) * first.error if first.kind == "variational" else np.inf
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
    if "gaussian" in refits:  # it is the quicker, and the better, way to a rank near the full one
        limit = min(limit, max(len(np.unique(task.groups)) // 2, 1))
    stages = search_factors(model, split, limit, run.rng)
    best = _best(stages)

    trials: list[Trial] = []
    start = model.model(best.model.posterior)
    for name, refit in refits.items():
        fit = refit.fit(split.task, start)
        losses = fit.losses(split.test)
        trials.append(Trial(name, fit.matrix.rank, fit, losses.mean() ** 0.5, losses))
    # Where held-out entries cannot tell, the spectrum of the training entries decides.
    gap = best.model.weakest > WIDE_GAP and best.model.residual_strength < STANDING
    trials.insert(0 if gap or not best.rank else 1, best)
    if best.rank:
        trials.append(stages[0])
    if not gap and (lowest := min(trials, key=lambda trial: trial.error)).kind == "mixture":
        # An average of many fits overfits less than any one, so it need not win by a margin.
        trials.sort(key=lambda trial: trial is not lowest)
    out_of_room = best.rank == affordable_rank(observed) and not sampled
    small = is_cheap(observed) and not gap and trials[0].kind != "mixture"
    if run.regularizer is None and (out_of_room or small):
        trials.append(convex_trials(run, split)[1])
    if is_uneven(observed):
        # The other fits read weights as precisions, but they may only say what matters more.
        plain = replace(split, task=replace(split.task, observed=unweighted(split.train)))
        found = search_factors(replace(model, observed=plain.train), plain, limit, run.rng)
        trials.append(replace(_best(found), kind="unweighted"))

    posterior = best.model.posterior.rescaled(split.centres, split.scales)
    if sampled:
        posterior = whole.infer(posterior.with_height(observed.shape[0]), 0.0, sweeps=1)
    return Selection(split, stages, trials, model, whole, posterior)


def convex_trials(run: Run, split: Split) -> tuple[list[Trial], Trial[PathPoint]]:
    """The convex path on the training entries, and its best fit."""
    train = split.train
    # Keeps time and memory linear in the entries.
    budget = max(8, max(2 * train.count, FREE_FACTORS) // sum(train.shape))
    # Each of a few heavy entries can take up a direction before any signal does.
    plateau = 4 * PLATEAU if is_uneven(train) else PLATEAU
    losses = partial(entry_losses, split.test, split.offsets)
    limit = None if run.parameters["max_rank"] else budget
    return walk_path(run, split.datafit, losses, limit, plateau)


def _best(stages: list[Trial[Stage]]) -> Trial[Stage]:
    return min(stages, key=lambda trial: trial.error)
