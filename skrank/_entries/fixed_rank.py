"""A penalised fit of fixed rank, for entries so few that variational Bayes gives up its factors."""

import numpy as np

from skrank._data.entries import EntryData
from skrank._fitting.selection import Trial
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.linear_maps import Negated
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading
from skrank._solvers.methods.refine import Descent
from skrank._solvers.terms.regularizers import TracePenalty

from .convex_path import PathPoint
from .holdout import Split
from .model import entry_losses

RANK, STEPS = 12, 12
PENALTIES = 1.4, 1.0, 0.7, 0.5, 0.35, 0.25  # in spectral norms of noise as large as the entries


def descend(observed: EntryData, datafit: Datafit, start: PathPoint, steps: int = STEPS) -> LowRank:
    """A rough minimum of the penalised loss, among matrices of the start's rank."""
    density = observed.total_weight / np.prod(observed.shape, dtype=float)
    descent = Descent(datafit, TracePenalty(start.alpha), start.matrix.svd(), start.alpha, density)
    return descent.advance(steps).matrix


def noise_penalty(observed: EntryData, variance: float) -> float:
    """The gradient's norm under noise of this variance in an entry of weight 1."""
    return float(np.sqrt(variance * observed.total_weight / observed.count) * observed.noise_norm)


def fixed_rank_trial(split: Split, variance: float, limit: int, rng: np.random.Generator) -> Trial:
    """Lower the penalty until the held-out error stops falling."""
    datafit, rank = split.datafit, min(RANK, limit)
    gradient = datafit.evaluate(datafit.zero()).gradient
    matrix = leading(Negated(gradient), rank, None, np.inf, rng)[0].select(slice(rank))
    weight, trials = split.train.total_weight / split.train.count, list[Trial]()
    matrix = matrix.select(matrix.values > 0).scaled(1 / weight)
    for share in PENALTIES:
        alpha = share * noise_penalty(split.train, variance)
        if matrix.rank:
            matrix = descend(split.train, datafit, PathPoint(matrix, alpha))
        losses = entry_losses(split.test, split.offsets, matrix)
        if trials and losses.mean() >= trials[-1].error:
            break
        trials.append(PathPoint(matrix, alpha).trial("fixed_rank", losses))
    return trials[-1]
