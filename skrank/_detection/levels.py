"""How probable a cell's level is, given the rest of its row.

The log probability of a level is the log of its share, plus a weighted sum of log likelihood
ratios: one from the numbers, and one from each of a few related columns, the row's mode among them.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

from skrank._backend.arrays import Array

from .effects import Mode
from .modes import REGULAR

MOST_RELATED = 4  # columns that one category consults, and the most weight that one may get


class Rows(NamedTuple):
    numbers: Array  # standardised, with NaN in the holes and in place of bad cells
    modes: Array
    codes: Array  # of the categories, the ids and last the mode; negative where unknown


class LevelModel(NamedTuple):
    column: int  # among the codes
    counts: Array
    pairs: dict[int, Array]  # for each related column, the counts of (its levels + 2, levels)
    weights: Array

    @classmethod
    def fit(cls, column: int, modes: list[Mode], rows: Rows, sizes: list[int]) -> "LevelModel":
        """The weights maximise the likelihood, if a tenth of the levels may be drawn at random.

        So related columns are not counted twice, and a rule with a few exceptions stays a rule.
        """
        rows = Rows(*(each[rows.codes[:, column] >= 0] for each in rows))
        own, size, pairs = rows.codes[:, column], sizes[column], {}
        for other in set(range(len(sizes))) - {column}:
            known = rows.codes[:, other] >= 0
            cells = rows.codes[known, other] * size + own[known]
            pairs[other] = np.bincount(cells, minlength=(sizes[other] + 2) * size).reshape(-1, size)
        model = cls(column, np.bincount(own, minlength=size), pairs, np.zeros(0))
        rows = Rows(*(each[:: len(own) // 2000 + 1] for each in rows))  # enough for a few weights
        at = np.arange(len(rows.codes)), rows.codes[:, column]
        gains = {other: model._from_pairs(other, rows.codes)[at].sum() for other in pairs}
        related = sorted(pairs, key=lambda other: -gains[other])[:MOST_RELATED]
        model = model._replace(pairs={other: pairs[other] for other in related})
        evidence, prior = model._evidence(modes, rows), np.log(model.shares)

        def loss(weights: Array) -> tuple[float, Array]:
            log_p = log_softmax(prior + evidence @ weights, axis=1)
            mixed = np.logaddexp(np.log(1 - REGULAR) + log_p[at], np.log(REGULAR) + prior[at[1]])
            slopes = evidence[at] - np.einsum("nl,nls->ns", np.exp(log_p), evidence)
            return -mixed.sum(), -(1 - REGULAR) * np.exp(log_p[at] - mixed) @ slopes

        bounds = [(0, 1)] + [(0, MOST_RELATED)] * len(related)
        found = minimize(loss, np.full(len(bounds), 0.5), jac=True, bounds=bounds, tol=1e-4)
        return model._replace(weights=found.x)

    @property
    def shares(self) -> Array:
        return (self.counts + 0.5) / (self.counts + 0.5).sum()

    def judge(self, modes: list[Mode], rows: Rows) -> tuple[Array, Array]:
        """The log p-value of each row's level, NaN at a hole, and the most probable level.

        A level's probability over its share is a Bayes factor B, so no level is suspect for being
        rare. Then ``p = B / (1 − e·log B)`` nearly inverts the calibration of Sellke, Bayarri and
        Berger (2001). A level that training did not see is a hole.
        """
        codes, evidence = rows.codes[:, self.column], self._evidence(modes, rows) @ self.weights
        ratios = evidence - logsumexp(evidence, axis=1, b=self.shares, keepdims=True)
        log_p = ratios[np.arange(len(codes)), codes.clip(0)].clip(max=0)
        log_p -= np.log1p(-np.exp(1) * log_p)
        return np.where(codes < 0, np.nan, log_p), np.argmax(ratios + np.log(self.shares), axis=1)

    def _evidence(self, modes: list[Mode], rows: Rows) -> Array:
        """The log likelihood ratios, of shape (rows, levels, sources)."""
        costs = np.zeros((len(rows.codes), len(self.counts)))
        for m, mode in enumerate(modes):
            own, effects = rows.modes == m, np.nan_to_num(mode.effects[self.column][:-2])
            residuals = rows.numbers[own] - mode.shifts(rows.codes[own], without=self.column)
            costs[own] = mode.conditional.costs(residuals, effects)
        ratios = (costs.min(axis=1, keepdims=True) - costs) / 2
        return np.dstack([ratios, *(self._from_pairs(other, rows.codes) for other in self.pairs)])

    def _from_pairs(self, other: int, codes: Array) -> Array:
        """Each row is taken out of the counts, so that a training row cannot vouch for itself."""
        own = codes[:, [self.column]] == np.arange(len(self.counts))
        counts = np.maximum(self.pairs[other][codes[:, other]] - own, 0)
        return np.log((counts / self.shares + 1) / (counts.sum(axis=1, keepdims=True) + 1))
