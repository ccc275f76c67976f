"""The models of a table that are tried beside the low-rank one.

Each is fitted to the training cells, and those that get any weight then go on to all the cells.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._entries.holdout import Split, hold_out
from skrank._entries.offsets import BY_COLUMN
from skrank._entries.selection import Search, best_stage, is_cheap
from skrank._entries.task import Task
from skrank._fitting.family import Refit
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.mixture import Gaussians, Mixture
from skrank._gaussian.normal_scores import NormalScores
from skrank._solvers.linalg import lapack

from .gaussian import fit_gaussian, suits_gaussian
from .groups import fit_effects
from .members import Levels, Member, Rows, is_linear, linear_law
from .mixture_fit import fit_mixtures
from .setting import FEW_ROWS, LIGHT_PRIOR, MOST_COLUMNS, Setting


def linear_member(kind: str | None, task: Task, law: FactorModel, centres: Array) -> Member:
    """A constant column is its mean, and says nothing of the others."""
    kept = ~(task.constant & (task.center == "columns"))
    return Member.of(kind, law._replace(loadings=law.loadings * kept[:, None]), centres * kept)


def _gaussian(setting: Setting, rows: Rows, start: Member, prior: float = 1.0) -> Member:
    task = setting.task
    table, fit_means = rows.table.copy(), task.center in BY_COLUMN
    table[:, task.constant] = np.fmax.reduce(table[:, task.constant])
    guess = _start("gaussian", start, rows)
    means, law = fit_gaussian(table, guess, fit_means, task.grouped, prior)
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
    law = _on_values(_single(light.centres, linear_law(light), height), setting, light.columns)
    light = Member.of("gaussian", law, np.zeros(width))._replace(weights=np.sum(replaced, axis=0))
    return [light, *(member for member in members if not is_linear([member]))]


def _on_values(gaussians: Gaussians, setting: Setting, own: Array) -> Mixture:
    """The law of these columns, which needs no normal scores."""
    limits = setting.columns.standardized(setting.columns.possible)[:, own]
    return Mixture([gaussians], NormalScores([np.zeros((2, 1))] * len(own), limits))


def _single(means: Array, law: FactorModel, size: int = 1, on_scores: bool = False) -> Gaussians:
    single = Gaussians.of(means, law.loadings, law.noise)
    return single._replace(sizes=np.array([float(size)]), on_scores=on_scores)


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
    single = _single(means, law, len(table), on_scores=True)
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
    return bool(setting.codes and setting.suits_gaussian and np.any(setting.narrow < setting.width))


def _groups(setting: Setting, rows: Rows, start: Member) -> Member:
    """A Gaussian for what the effects of a row's groups leave.

    It leaves out the lags, whose effects would hold copies of the very cell that is to be filled.
    """
    own = setting.narrow[setting.narrow < setting.width]
    table = rows.table[:, own]
    member = Member.of("groups", start.law, np.zeros(len(own)), own)
    member = member._replace(effects=fit_effects(table, rows.codes))
    within = table - member.shifts(rows)
    means, law = fit_gaussian(within, np.zeros(table.shape), True, setting.task.grouped[own])
    return member._replace(law=law, centres=means)


def _levels(j: int, setting: Setting, rows: Rows, start: Member) -> Member:
    """Discriminant analysis for a category of many levels: a mixture with a component for each."""
    codes, at = rows.codes[j], setting.level_columns[j]
    groups = _groups(setting, Rows(rows.table, {j: codes}), start)
    own = groups.columns
    means, law = np.zeros((len(at), len(own))) + groups.centres, linear_law(groups)
    means[: len(groups.effects[j])] += np.nan_to_num(groups.effects[j])
    precisions = _single(groups.centres, law).precisions.repeat(len(at), 0)
    sizes = np.bincount(codes[codes >= 0], minlength=len(at)) + 0.5
    mixture = _on_values(Gaussians(sizes, means, precisions, False), setting, own)
    ends = setting.columns.standardized(np.array([[0.0], [1.0]]))[:, at]
    return Member.of("groups", mixture, np.zeros(len(own)), own)._replace(levels=Levels(at, *ends))


def _start(
    kind: str, start: Member, rows: Rows, mapped: Callable[[Array], Array] = np.asarray
) -> Array | Gaussians:
    """A Gaussian of this kind goes on from itself, and starts from another kind's fills."""
    if start.kind != kind:
        return mapped(start.filled(rows))
    law = start.law
    return law.members[0] if isinstance(law, Mixture) else _single(start.centres, law)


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
