"""The models of a table that are tried beside the low-rank one.

Each is fitted to the training cells, and those that get any weight then go on to all the cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._data.entries import EntryData, Observations
from skrank._entries.holdout import Split, hold_out
from skrank._entries.offsets import BY_COLUMN
from skrank._entries.selection import Search, best_stage, is_cheap
from skrank._entries.sums import is_dense
from skrank._entries.task import Task
from skrank._fitting.family import Refit
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.mixture import Gaussians, Mixture
from skrank._gaussian.normal_scores import NormalScores
from skrank._solvers.linalg import lapack

from .columns import Columns
from .gaussian import fit_gaussian, suits_gaussian
from .groups import fit_effects
from .members import Levels, Logarithms, Member, Rows, is_linear, linear_law
from .mixture_fit import MOST_ROWS, ROWS_PER_COMPONENT, fit_mixtures

MOST_COLUMNS = 100  # for a mixture, which has a covariance for each component
REACH = 3  # times beyond its extremes: how far a column's logarithms are trusted
SKEWED, TAILED = 0.5, 1.0  # the skewness and the excess kurtosis from which a column is not normal
FEW_ROWS = 5  # for each column
LIGHT_PRIOR = 0.15  # the share of the shrinkage that a Gaussian for draws has
MANY_LEVELS = 16  # a category with more has an effect for each, and stays out of the mixtures


@dataclass(frozen=True, eq=False)
class Setting:
    """What the candidates share: the whole training table, as `Rows` without its wild values."""

    task: Task
    given_columns: Columns
    codes: dict[int, Array]

    @cached
    def _tamed(self) -> tuple[Columns, Array]:
        return self.given_columns.without_wild_values(self.task.observed.blocks.whole.table())

    @property
    def columns(self) -> Columns:
        return self._tamed[0]

    @property
    def rows(self) -> Rows:
        return Rows(self._tamed[1], self.codes)

    @cached
    def narrow(self) -> Array:
        """The columns that vary, without those of the categories that have many levels."""
        groups = self.task.groups
        return np.flatnonzero(~self.task.constant & (np.bincount(groups)[groups] <= MANY_LEVELS))

    @cached
    def level_columns(self) -> dict[int, Array]:
        """For each category of many levels, its one-hot columns."""
        found = {j: np.flatnonzero(self.task.groups == j) for j in self.codes}
        return {j: at for j, at in found.items() if len(at)}

    @property
    def prior(self) -> float:
        """The share of the usual shrinkage for a Gaussian whose draws are to keep relations."""
        height, width = self.task.observed.shape
        return max(LIGHT_PRIOR, min(FEW_ROWS * width / height, 1.0))

    @property
    def is_uncapped(self) -> bool:
        """Whether a model of full rank is allowed, and there is anything to model."""
        return self.task.max_rank >= min(self.task.observed.shape) and not self.task.constant.all()

    @cached
    def suits_gaussian(self) -> bool:
        return suits_gaussian(self.task.observed.row_counts, self.task.observed.shape[1])

    @cached
    def is_not_normal(self) -> bool:
        """Whether some column of a tall table is not, or most of a wide one are skewed."""
        observed, own = self.task.observed, self.narrow
        if not (self.task.center in BY_COLUMN and (self.suits_gaussian or is_dense(observed))):
            return False
        tall = self.suits_gaussian and observed.shape[0] >= 2 * len(own)
        if not tall and 2 * np.sum(self.given_columns.possible[0, own] >= 0) <= len(own):
            return False
        sample = np.arange(0, observed.shape[0], 1 + 4 * observed.shape[0] // MOST_ROWS)
        table = observed.blocks.whole.of_rows(sample).table()
        skewness, excess, counts = _shapes(
            table[:, own if tall else own[:: 1 + len(own) // MOST_COLUMNS]]
        )
        if not tall:
            return bool(np.median(skewness) > 2 * SKEWED)
        chance = 3 * np.sqrt(6 / counts)  # three standard errors; those of the kurtosis are double
        skewed, tailed = (
            abs(skewness) > chance.clip(SKEWED),
            abs(excess) > (2 * chance).clip(TAILED),
        )
        return bool(np.any(skewed | tailed))

    @property
    def has_scores(self) -> bool:
        """Whether there are also rows enough to learn the columns' shapes."""
        tall = self.task.observed.shape[0] >= 2 * ROWS_PER_COMPONENT
        return tall and self.suits_gaussian and self.is_not_normal

    @cached
    def logarithms(self) -> Logarithms:
        """Of the columns that are never negative. One that holds zeros is first moved up a step."""
        columns, table = self.columns, self.rows.table[:, self.narrow]
        zeros, floors = (
            each[self.narrow] for each in (columns.standardized(0.0), columns.possible[0])
        )
        values = np.where(floors >= 0, table - zeros, np.nan)
        least = np.fmin.reduce(np.where(values > 1e-12 * abs(zeros), values, np.nan))
        steps = least * (np.fmin.reduce(values) < least)
        bounds = np.array([least / REACH, (np.fmax.reduce(values) + steps) * REACH])
        return Logarithms(zeros - steps, np.nan_to_num(bounds, nan=1.0))

    @cached
    def scores(self) -> NormalScores:
        task, own = self.task, self.narrow
        zeros = -task.centres / task.scales
        return NormalScores.fit(self.rows.table[:, own], task.grouped[own], zeros[own])


def _shapes(table: Array) -> tuple[Array, Array, Array]:
    """Each column's skewness, excess kurtosis and number of values."""
    seen, table = table == table, np.nan_to_num(table)
    counts = np.maximum(seen.sum(axis=0), 1)
    table = seen * (table - table.sum(axis=0) / counts)
    table /= np.sqrt(np.sum(table**2, axis=0) / counts) + 1e-200
    squares = table**2
    return np.sum(squares * table, axis=0) / counts, np.sum(squares**2, axis=0) / counts - 3, counts


def linear_member(kind: str | None, task: Task, law: FactorModel, centres: Array) -> Member:
    """A constant column is its mean, and says nothing of the others."""
    kept = ~(task.constant & (task.center == "columns"))
    return Member.of(kind, law._replace(loadings=law.loadings * kept[:, None]), centres * kept)


def _gaussian(setting: Setting, rows: Rows, start: Member, prior: float = 1.0) -> Member:
    task = setting.task
    table, fit_means = rows.table.copy(), task.center in BY_COLUMN
    table[:, task.constant] = np.fmax.reduce(table[:, task.constant])
    means, law = fit_gaussian(
        table, _start("gaussian", start, rows), fit_means, task.grouped, prior
    )
    return linear_member("gaussian", task, law, means)


def for_draws(setting: Setting, linear: Member, members: list[Member]) -> list[Member]:
    """The members, with one lightly shrunk Gaussian in place of the linear ones, if rows allow.

    The shrinkage that predicts best weakens every relation, which would bias an analysis of draws.
    """
    task, (height, width) = setting.task, setting.task.observed.shape
    sized = FEW_ROWS * width < height and (is_cheap(task.observed) or task.grouped.any())
    replaced = [each.weights for each in members if is_linear([each])]
    if not (replaced and sized and setting.suits_gaussian and setting.is_uncapped):
        return members
    light = _gaussian(setting, setting.rows, linear, LIGHT_PRIOR)
    law, scores = (
        linear_law(light),
        NormalScores(
            [np.zeros((2, 1))] * width, setting.columns.standardized(setting.columns.possible)
        ),
    )
    single = Gaussians.of(light.centres, law.loadings, law.noise)._replace(
        sizes=np.array([1.0 * height])
    )
    light = Member.of("gaussian", Mixture([single], scores), np.zeros(width))
    return [
        light._replace(weights=np.sum(replaced, axis=0)),
        *(m for m in members if not is_linear([m])),
    ]


def _has_transposed(setting: Setting) -> bool:
    task, height = setting.task, setting.task.observed.shape[0]
    alike = task.center in BY_COLUMN and not task.grouped.any() and is_cheap(task.observed)
    return alike and suits_gaussian(task.observed.column_counts, height)


def _transposed(setting: Setting, rows: Rows, start: Member) -> Member:
    """Loadings from a Gaussian over the *columns*, in the table's own units, as in a panel."""
    task = setting.task
    scales = task.scales / task.scales.max()
    centres = (task.centres - task.centres.mean()) / task.scales.max()
    table, guess = ((each * scales + centres).T for each in (rows.table, start.filled(rows)))
    means, model = fit_gaussian(table, guess, True)
    factors = model.fold_in(Observations.from_table(table - means))[1]
    fitted = ((factors @ model.loadings.T + means).T - centres) / scales
    offsets, rank = fitted.mean(axis=0), factors.shape[1] + 1
    _, values, right = lapack.svd(fitted - offsets)
    loadings = right[:, :rank] * values[:rank] / len(fitted) ** 0.5
    law = FactorModel.of(loadings, model.noise.mean() / scales**2)
    return linear_member("transposed", task, law, offsets)


def _normal_scores(setting: Setting, rows: Rows, start: Member) -> Member:
    """One Gaussian on the normal scores: a Gaussian copula."""
    scores, own = setting.scores, setting.narrow
    table = scores.scores(rows.table[:, own])
    guess = _start("normal_scores", start, rows, lambda filled: scores.scores(filled[:, own]))
    means, law = fit_gaussian(table, guess, True, setting.task.grouped[own], setting.prior)
    single = Gaussians.of(means, law.loadings, law.noise)._replace(
        sizes=np.array([1.0 * len(table)]), on_scores=True
    )
    return Member.of("normal_scores", Mixture([single], scores), np.zeros(len(own)), own)


def _has_logarithms(setting: Setting) -> bool:
    positive = (setting.given_columns.possible[0] >= 0)[setting.narrow]
    return bool(positive.any() and setting.is_not_normal)


def _logarithms(setting: Setting, rows: Rows, start: Member) -> Member:
    """A Gaussian on the logarithms, or in a table too wide for one, a variational fit."""
    logs, own = setting.logarithms, setting.narrow
    table = logs.of(rows.table[:, own])
    if setting.suits_gaussian:
        guess = _start("logarithms", start, rows, lambda filled: logs.of(filled[:, own]))
        means, law = fit_gaussian(table, guess, True, setting.task.grouped[own], setting.prior)
    else:
        means, law = _low_rank(table)
    return Member.of("logarithms", law, means, own)._replace(logarithms=logs)


def _low_rank(table: Array) -> tuple[Array, FactorModel]:
    task = Task.read(EntryData.of(Observations.from_table(table)), "columns", True, True)
    rng, scales = np.random.default_rng(0), task.scales
    whole = Split(task, task.observed, 0 * scales, 1 + 0 * scales, 1.0, False)
    search = Search.of(task, hold_out(task, rng) or whole)
    fit = search.fitted(best_stage(search.stages(search.limit, rng)))
    law = FactorModel.of(fit.row_model.loadings * scales[:, None], fit.row_model.noise * scales**2)
    return task.centres + scales * fit.offsets.columns, law


def _has_mixture(setting: Setting) -> bool:
    height = setting.task.observed.shape[0]
    return setting.has_scores and len(setting.narrow) <= min(MOST_COLUMNS, height // 2)


def _mixture(on_scores: bool, setting: Setting, rows: Rows, start: Member) -> Member:
    scores, own, law = setting.scores, setting.narrow, start.law
    if isinstance(law, Mixture):
        starts = law.members
    else:
        starts = [Gaussians.of(start.centres[own], law.loadings[own], law.noise[own])]
    table = scores.scores(rows.table[:, own]) if on_scores else rows.table[:, own]
    mixtures = fit_mixtures(table, setting.task.grouped[own], starts)
    return Member.of("mixture", Mixture(mixtures, scores), np.zeros(len(own)), own)


def _has_groups(setting: Setting) -> bool:
    return bool(setting.codes and setting.suits_gaussian and len(setting.narrow))


def _groups(setting: Setting, rows: Rows, start: Member) -> Member:
    """A Gaussian for what the effects of a row's groups leave."""
    own = setting.narrow
    table = rows.table[:, own]
    member = Member.of("groups", start.law, np.zeros(len(own)), own)
    member = member._replace(effects=fit_effects(table, rows.codes))
    within = table - member.shifts(rows)
    means, law = fit_gaussian(within, np.zeros(table.shape), True, setting.task.grouped[own])
    return member._replace(law=law, centres=means)


def _levels(j: int, setting: Setting, rows: Rows, start: Member) -> Member:
    """Discriminant analysis for a category of many levels: a mixture with a component for each."""
    codes, at, own = rows.codes[j], setting.level_columns[j], setting.narrow
    groups = _groups(setting, Rows(rows.table, {j: codes}), start)
    means, law = np.zeros((len(at), len(own))) + groups.centres, linear_law(groups)
    means[: len(groups.effects[j])] += np.nan_to_num(groups.effects[j])
    precisions = Gaussians.of(groups.centres, law.loadings, law.noise).precisions.repeat(len(at), 0)
    sizes = np.bincount(codes[codes >= 0], minlength=len(at)) + 0.5
    mixture = Mixture([Gaussians(sizes, means, precisions, False)], setting.scores)
    ends = setting.columns.standardized(np.array([[0.0], [1.0]]))[:, at]
    return Member.of("groups", mixture, np.zeros(len(own)), own)._replace(levels=Levels(at, *ends))


def _start(
    kind: str, start: Member, rows: Rows, mapped: Callable[[Array], Array] = np.asarray
) -> Array | Gaussians:
    """A Gaussian of this kind goes on from itself, and starts from another kind's fills."""
    if start.kind != kind:
        return mapped(start.filled(rows))
    law = start.law
    return (
        law.members[0]
        if isinstance(law, Mixture)
        else Gaussians.of(start.centres, law.loadings, law.noise)
    )


def candidates(setting: Setting) -> dict[str, Refit[..., Member]]:
    levels = {f"levels {j}": Refit(_has_groups, partial(_levels, j)) for j in setting.level_columns}
    return CANDIDATES | levels


CANDIDATES: dict[str, Refit[..., Member]] = {
    "gaussian": Refit(attrgetter("suits_gaussian"), _gaussian),
    "transposed": Refit(_has_transposed, _transposed),
    "normal_scores": Refit(attrgetter("has_scores"), _normal_scores),
    "logarithms": Refit(_has_logarithms, _logarithms),
    "mixture": Refit(_has_mixture, partial(_mixture, False)),
    "mixture_of_scores": Refit(_has_mixture, partial(_mixture, True)),
    "groups": Refit(_has_groups, _groups),
}
# The trial that each starts from, if that is not the low-rank one.
STARTS = {"normal_scores": "gaussian", "mixture": "gaussian", "mixture_of_scores": "normal_scores"}
