"""Choosing the model from cheap fits, all judged on the same held-out entries."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._data.entries import EntryData
from skrank._fitting.run import Run
from skrank._fitting.selection import Trial, simplest

from .convex_path import PLATEAU, PathPoint, walk_path
from .fixed_rank import fixed_rank_trial
from .holdout import Split
from .model import LowRankFit, entry_losses
from .offsets import BY_COLUMN
from .pattern import pattern_features
from .rank_search import (
    FIRST_CAP,
    SIGNIFICANT,
    Stage,
    affordable_rank,
    determined_rank,
    search_factors,
)
from .sums import is_dense
from .task import Task
from .variational import LEAST_NOISE, Posterior, VariationalModel
from .weights import is_uneven, unweighted

REFIT_TOLERANCE = 7e-4  # on the relative change of the noise in a sweep
NEGLIGIBLE = 0.01  # a gain in squared error that is not worth giving up a low rank
UNEVEN_PLATEAU = 4 * PLATEAU  # each of a few heavy entries can take a direction before any signal
WIDE_GAP = 2.0  # the strength of a last factor after which the data are plainly of low rank
CHEAP = 3e6  # entries times the shorter side: up to here, a fit of full rank takes a moment


@dataclass(frozen=True, eq=False)
class Search:
    """The variational model of a split's training entries, and that of all the entries."""

    task: Task
    split: Split
    model: VariationalModel
    whole: VariationalModel

    @classmethod
    def of(cls, task: Task, split: Split) -> "Search":
        observed, sampled = task.observed, split.train.shape != task.observed.shape
        constants = int(task.center in BY_COLUMN) if task.new_rows else None
        whole = VariationalModel(
            observed, pattern_features(observed, constants), task.centres_columns
        )
        features = pattern_features(split.train, constants) if sampled else whole.features
        return cls(task, split, replace(whole, observed=split.train, features=features), whole)

    @property
    def sampled(self) -> bool:
        return self.split.train.shape != self.task.observed.shape

    @property
    def limit(self) -> int:
        """The highest rank to try."""
        observed = self.task.observed
        return int(min(determined_rank(observed), affordable_rank(self.whole), self.task.max_rank))

    def stages(self, limit: int, rng: np.random.Generator) -> list[Trial[Stage]]:
        return search_factors(self.model, self.split, limit, rng)

    def fitted(self, trial: Trial) -> LowRankFit:
        """A trial's model of the training entries."""
        if isinstance(trial.model, Stage):
            return self.model.model(trial.model.posterior)
        return LowRankFit.convex(self.split.offsets, *trial.model)

    def fallbacks(self, run: Run, stages: list[Trial[Stage]], convex: bool = True) -> list[Trial]:
        """The other low-rank fits, each tried only on data where variational Bayes can fail.

        ``convex`` says whether small data are worth a convex path.
        """
        observed, split, best = self.task.observed, self.split, best_stage(stages)
        trials: list[Trial] = []
        gap, capped = has_gap(best), best.rank == affordable_rank(self.whole) and not self.sampled
        if run.regularizer is None and (capped or (convex and is_cheap(observed) and not gap)):
            trials.append(convex_trials(run, split)[1])
        sparse = determined_rank(observed) < FIRST_CAP and not is_dense(observed)
        if sparse and not (gap or self.sampled):
            variance = stages[0].noise ** 2
            trials.append(fixed_rank_trial(split, variance, self.task.max_rank, run.rng))
        if is_uneven(observed):
            # The other fits read weights as precisions, but they may only say what matters more.
            plain = replace(split, task=replace(split.task, observed=unweighted(split.train)))
            model = replace(self.model, observed=plain.train)
            found = search_factors(model, plain, self.limit, run.rng)
            trials.append(replace(best_stage(found), kind="unweighted"))
        return trials

    def selection(self, stages: list[Trial[Stage]], trials: list[Trial]) -> "Selection":
        split, height = self.split, self.task.observed.shape[0]
        start = best_stage(stages).model.posterior
        if self.sampled:  # it settles on the sample, so that one sweep over all the rows will do
            start = self.model.infer(start, REFIT_TOLERANCE).with_height(height)
        start = start.rescaled(split.centres, split.scales)
        if self.sampled:
            start = self.whole.infer(start, 0.0, sweeps=1)
        # A new model of the training entries lets go of their dense form.
        return Selection(replace(self, model=replace(self.model)), stages, trials, start)


@dataclass(frozen=True, eq=False)
class Selection:
    search: Search
    stages: list[Trial[Stage]]  # the variational fits, of growing rank
    trials: list[Trial]  # the best of each kind, in the order in which they win ties
    start: Posterior  # the best stage, with all the rows

    @property
    def split(self) -> Split:
        return self.search.split

    def chosen(self, *others: Trial) -> Trial:
        first, *rest = *self.trials, *others
        needed = np.inf
        if first.kind == "variational":
            needed = (1 - NEGLIGIBLE) * first.error - LEAST_NOISE * self.stages[0].error
        return simplest([first, *(trial for trial in rest if trial.error < needed)])


def compare_low_rank(run: Run, task: Task, split: Split) -> Selection:
    """Search the variational model's rank, and then try the other low-rank fits that apply."""
    search = Search.of(task, split)
    stages = search.stages(search.limit, run.rng)
    trials = list(dict.fromkeys([best_stage(stages), stages[0]]))
    return search.selection(stages, trials + search.fallbacks(run, stages))


def with_given_rank(run: Run, task: Task, split: Split | None, rank: int) -> Selection:
    """The variational fit of this rank, with no rival. With no split it is judged on itself."""
    width = task.observed.shape[1]
    split = split or Split(task, task.observed, np.zeros(width), np.ones(width), 1.0, False)
    search = Search.of(task, split)
    stages = search_factors(search.model, split, rank, run.rng, first=rank)
    return replace(search.selection(stages[1:], stages[1:]), stages=stages)


def has_gap(best: Trial[Stage]) -> bool:
    """Whether the spectrum of the training entries shows plainly that the rank is low."""
    return best.model.weakest > WIDE_GAP and best.model.residual_strength < SIGNIFICANT


def is_cheap(observed: EntryData) -> bool:
    return observed.count * min(observed.shape) <= CHEAP


def convex_trials(run: Run, split: Split) -> tuple[list[Trial], Trial[PathPoint]]:
    """The convex path on the training entries, and its best fit."""
    plateau = UNEVEN_PLATEAU if is_uneven(split.train) else PLATEAU
    return walk_path(run, split.datafit, partial(entry_losses, split.test, split.offsets), plateau)


def best_stage(stages: list[Trial[Stage]]) -> Trial[Stage]:
    best = min(stages, key=lambda trial: trial.error)
    return best if best.rank else stages[0]
