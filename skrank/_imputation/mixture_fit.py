"""Refits for skewed, bounded and clustered columns: fitting a `Mixture` by EM."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._entries.model import LowRankFit
from skrank._entries.task import Task
from skrank._gaussian.holes import Conditional, Holes
from skrank._gaussian.mixture import UNINFORMATIVE, Gaussians, Mixture
from skrank._gaussian.normal_scores import NormalScores
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

MOST_COMPONENTS, ROWS_PER_COMPONENT = 8, 30
MOST_ROWS = 8000  # more would cost time, and barely move the components
SMALL = 4e6  # multiplications for a component: up to here, four mixtures are averaged, not two
SINGLE_STEPS, START_SHARE = 8, 0.3  # of a column's variance, that its holes start with
STEPS = 4  # the average gains nothing from more, since each mixture then begins to overfit
# Pseudo-observations for each column that draw a covariance to the pooled one, and to a diagonal.
POOLING, RIDGE = 0.6, 0.15
# A component would collapse onto a repeated value, so these shares of a column's variance are added
# to it. The first two are divided by the root of the rows, and the second is for a certain tie.
ONE_HOT_FLOOR, TIE_FLOOR, LEAST_FLOOR = 0.7, 0.3, 1e-6
ONE_HOT_WEIGHT = 0.4  # in the first clusters, which rare levels would otherwise take for their own
SKEWED, TAILED = 0.5, 1.0  # the skewness and the excess kurtosis from which a column is not normal


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureFit(LowRankFit):
    mixture: Mixture  # it fills the holes in place of `row_model`


def is_far_from_normal(task: Task) -> bool:
    """Whether some column is, by more than chance."""
    table = task.observed.blocks.whole.table()[
        :, (task.observed.column_counts > 0) & ~task.constant
    ]
    counts = np.sum(table == table, axis=0)
    table = np.nan_to_num(table - np.nanmean(table, axis=0))
    table /= np.sqrt(np.einsum("ij,ij->j", table, table) / counts) + 1e-200
    squares = table * table
    skewness = np.abs(np.einsum("ij,ij->j", squares, table) / counts)
    excess = np.abs(np.einsum("ij,ij->j", squares, squares) / counts - 3)
    chance = 3 * np.sqrt(6 / counts)  # three standard errors; those of the kurtosis are double
    return bool(
        np.any((skewness > np.maximum(SKEWED, chance)) | (excess > np.maximum(TAILED, 2 * chance)))
    )


def refit_normal_scores(task: Task, start: LowRankFit) -> LowRankFit:
    """One Gaussian on the normal scores: a Gaussian copula."""
    return _refit(task, start, 1, [True])


def refit_mixture(task: Task, start: LowRankFit) -> LowRankFit:
    height, width = task.observed.shape
    work = height * width**2 + np.sum((width - task.observed.row_counts) ** 3.0)
    components = min(height // max(ROWS_PER_COMPONENT, width), MOST_COMPONENTS)
    return _refit(task, start, components, [True, False] * (2 if work <= SMALL else 1))


def _refit(task: Task, start: LowRankFit, components: int, kinds: list[bool]) -> LowRankFit:
    """The linear model ``start``, with each hole moved to what the mixtures expect."""
    linear = LowRankFit.folded_in(task, start.offsets.columns, start.row_model)
    columns = linear.offsets.columns
    table, fitted = task.observed.blocks.whole.table() - columns, linear.dense() - columns
    missing = np.isnan(table)
    scores = NormalScores.fit(table, task.grouped, -task.centres / task.scales - columns)
    rows = np.random.default_rng(0).permutation(len(table))[:MOST_ROWS]
    completed, floors = np.where(missing, fitted, table)[rows], _floors(table[rows], task)
    completed[:, task.constant] = 0.0

    holes = Holes(missing[rows])
    forms = {kind: scores.scores(completed) if kind else completed for kind in set(kinds)}
    fits = {kind: _EM.of_one_gaussian(form, holes, floors) for kind, form in forms.items()}

    def fit(k: int) -> tuple:
        rng, single = np.random.default_rng(k), fits[kinds[k]]
        points = single.completed(0)
        weights = rng.random(len(columns)) * np.where(task.grouped, ONE_HOT_WEIGHT, 1.0)
        shares = _clusters(points * (weights / _spreads(points)), components, rng)
        member = single.split(shares).converged(STEPS if components > 1 else 0).maximum()
        return tuple(member._replace(on_scores=kinds[k]))

    known = np.where(task.constant, np.nan_to_num(np.fmax.reduce(table)), np.nan)
    limits = np.where(task.constant, known, scores.limits)
    mixture = Mixture(map_blocks(fit, range(len(kinds))), (scores.knots, limits))
    left, values, right = lapack.svd(mixture.over(fitted, table) - linear.offsets.rows[:, None])
    matrix = LowRank(left, values, right, True).select(values > 1e-12 * values[0])
    return MixtureFit(linear.offsets, matrix, linear.row_model, mixture=mixture)


def _spreads(table: Array) -> Array:
    spreads = table.std(axis=0)
    return np.where(spreads > 1e-100, spreads, 1.0)


def _floors(table: Array, task: Task) -> Array:
    counts = [np.unique(column[column == column], return_counts=True)[1] for column in table.T]
    ties = np.array([c @ (c - 1) / max(c.sum(), 1) ** 2 for c in counts])
    floors = np.where(task.grouped, ONE_HOT_FLOOR, TIE_FLOOR * ties) / np.sqrt(len(table))
    return np.where(task.constant, UNINFORMATIVE, floors + LEAST_FLOOR)


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """A few steps of k-means from random rows: a row of ones and zeros for each cluster."""
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(3):
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        shares = 1.0 * (nearest == np.arange(count)[:, None])
        centres = shares @ points / np.maximum(shares.sum(axis=1), 1)[:, None]
    return shares


class _EM(NamedTuple):
    """The state of EM after an expectation step. The lists have an item for each component."""

    table: Array  # with zeros in the holes
    holes: Holes
    floors: Array  # variances that are added to each column's
    shares: Array
    given: list[Conditional]

    @classmethod
    def of_one_gaussian(cls, completed: Array, holes: Holes, floors: Array) -> "_EM":
        """Converged, so that the few steps of a mixture need not find the linear relations too."""
        table, variances = completed.copy(), _spreads(completed) ** 2
        table.reshape(-1)[holes.cells] = 0.0
        guess = holes.condition(table, np.diag(1 / (START_SHARE * variances)))
        guess = guess._replace(moves=-completed.take(holes.cells))
        start = cls(table, holes, floors * variances, np.ones((1, len(table))), [guess])
        return start.converged(SINGLE_STEPS)

    def split(self, shares: Array) -> "_EM":
        return self._replace(shares=shares, given=self.given * len(shares))

    def completed(self, k: int) -> Array:
        table = self.table.copy()
        table.reshape(-1)[self.holes.cells] = -self.given[k].moves
        return table

    def converged(self, steps: int) -> "_EM":
        state = self
        for _ in range(steps):
            shares, given = state.maximum().condition(self.table, self.holes)
            state = state._replace(shares=shares, given=given)
        return state

    def maximum(self) -> Gaussians:
        height, width = self.table.shape
        pooling, ridge = POOLING * (width + 10), RIDGE * (width + 10)
        sizes, means, scatters = self.shares.sum(axis=1) + 1e-3, [], []
        for k, share in enumerate(self.shares):
            completed, rows = self.completed(k), share > 1e-3
            means.append((share + 1 / height) @ completed / (sizes[k] + 1))
            deviations = (completed[rows] - means[-1]) * np.sqrt(share[rows, None])
            unseen = self.holes.total(self.given[k].covariances, share)
            scatters.append(deviations.T @ deviations + unseen)
        pooled = np.sum(scatters, axis=0) / height
        unique = 1 / np.linalg.inv(pooled + np.diag(self.floors)).diagonal()
        prior = pooling * pooled + np.diag(ridge * np.minimum(unique, pooled.diagonal()))
        covariances = (scatters + prior) / (sizes + pooling + ridge)[:, None, None]
        precisions = np.linalg.inv(covariances + np.diag(self.floors))
        return Gaussians(sizes, np.array(means), precisions, False)
