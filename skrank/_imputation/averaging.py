"""The weights of the members in each column, from their errors on held-out cells (stacking)."""

import numpy as np
from scipy.optimize import nnls

from skrank._backend.arrays import TINY, Array
from skrank._entries.holdout import FEWEST_HELD, Split
from skrank._entries.selection import NEGLIGIBLE
from skrank._fitting.selection import Trial
from skrank._gaussian.loadings import FactorModel

from .calibration import held_out_calibration
from .columns import FEW_VALUES, Columns
from .members import Member, Rows

PRIOR_CELLS = 100  # as many held-out cells would give a column's own errors half of the say
EXACT = 1e-6  # of a column's variance: a smaller squared error is as good as none
EVEN_CELLS = 30  # as many cells with unrelated errors draw the weights of a small table together
LEAST_WEIGHT = 0.02  # a member with less in a column is not worth its time there
MOST_ERROR = 3  # times its column's mean error: a cell counts for no more, lest a few decide
LEAST_SIZE = 0.03  # as a share of its column's mean: a cell near zero counts as this large


class HeldOut:
    """The errors of some members on a split's test cells. The first member covers all columns.

    The weights are fitted to robust errors: in a nonnegative column each is divided by the root of
    its prediction over the column's mean, and a cell's errors are then capped together.
    """

    def __init__(self, columns: Columns, split: Split, rows: Rows, members: list[Member]) -> None:
        test, self.members, self._sources = split.test.blocks.whole, members, columns.sources
        self._rows, self._columns = test.rows, (at := test.indices)
        used, places = np.unique(self._rows, return_inverse=True)
        limits, some = columns.standardized(columns.possible), rows.select(used)
        truth = np.full(some.table.shape, np.nan)
        truth[places, at] = test.values * split.scales[at] + split.centres[at]
        tables, self._z_scores = zip(
            *(member.judged(some, truth) for member in members), strict=True
        )
        fills, self._task = (
            np.array([table[places, at] for table in tables]).clip(*limits[:, at]),
            split.task,
        )
        self._informed = np.any([bool(m.effects) for m in members] & (fills == fills).T, axis=1)
        fills = np.where(fills == fills, fills, fills[0])
        self._errors = fills - truth[places, at]
        self._importance = split.task.importance[at]
        holes = columns.height - columns.counts
        self._votes = (holes + holes.mean() / 2 + 1)[at] / np.bincount(at)[at]
        self._typical = holes[at] > 0
        self._typical |= self._typical.sum() < FEWEST_HELD

        sizes = columns.centres[at] + columns.scales[at] * np.median(fills, axis=0)
        positive = (columns.possible[0] >= 0)[at] & (columns.means > 0)[at]
        shares = np.divide(sizes.clip(0), columns.means[at], out=np.ones(len(at)), where=positive)
        errors = self._errors * np.sqrt(self._importance / (shares + LEAST_SIZE))
        sizes = np.abs(errors).mean(axis=0) + TINY
        usual = np.bincount(at, sizes)[at] / np.bincount(at)[at]
        self._robust = errors * np.minimum(MOST_ERROR * usual / sizes, 1)

    def weights(self, used: Array | bool = True) -> Array:
        """From these cells, of shape (2, members, columns): without groups, and with them."""
        names, sources = np.unique(self._sources, return_inverse=True)
        covered = np.array([np.isin(names, self._sources[m.covered]) for m in self.members])
        plain = covered & [[not member.effects] for member in self.members]

        def fit(cells: Array, covered: Array) -> Array:
            given = self._robust[:, cells], sources[self._columns[cells]], self._typical[cells]
            return column_weights(*given, covered)[:, sources]

        informed, others = used & self._informed, used & ~self._informed
        without = fit(others if 5 * others.sum() > informed.sum() else others | informed, plain)
        return np.array([without, fit(informed, covered) if informed.any() else without])

    def alone_or_averaged(self, singles: int, in_order: bool) -> Array:
        """The weights of one member, unless the average does significantly better than each.

        The first ``singles`` members are tried, ``in_order`` or else the clearly better one first.
        The even rows judge the weights from the odd ones, and the other way round. Each column's
        gain is relative to its own error, so that an exact relation counts.
        """
        at, errors = self._columns, np.empty(len(self._rows))
        for half in (self._rows % 2 == 0, self._rows % 2 == 1):
            weights = self.weights(~half)[1 * self._informed[half], :, at[half]]
            errors[half] = np.einsum("cm,mc->c", weights, self._robust[:, half])
        losses = np.vstack([self._robust[:singles], errors]) ** 2
        losses /= np.bincount(at, losses.mean(axis=0))[at] / np.bincount(at)[at] + EXACT
        losses *= self._votes / self._votes.mean()
        # On few cells the order is chance, and a small table seldom suits the low-rank model.
        lead = NEGLIGIBLE - np.std(losses[0] - losses[singles - 1]) / np.sqrt(len(at))
        order = np.argsort(losses[:-1].mean(axis=1) + lead * np.arange(singles))
        for single in range(singles) if in_order else order:
            gains = losses[single] - losses[-1]
            if gains.mean() < max(NEGLIGIBLE, 2 * gains.std() / np.sqrt(len(gains))):
                return np.tile(
                    np.eye(len(self.members))[single, :, None], (2, 1, len(self._sources))
                )
        return self.weights()

    def finished(self, weights: Array) -> list[Member]:
        """The members with these weights, and with the calibration that their errors give."""
        found = (held_out_calibration(z_scores, self._task) for z_scores in self._z_scores)
        return [
            member._replace(weights=own, calibration=calibration or member.calibration)
            for member, own, calibration in zip(
                self.members, weights.swapaxes(0, 1), found, strict=True
            )
        ]

    def trials(self) -> list[Trial]:
        found, weights = [], self._importance / self._importance.mean()
        for member, losses in zip(self.members, weights * self._errors**2, strict=True):
            law = member.law
            rank = len(law.level) if isinstance(law, FactorModel) else len(member.columns)
            found.append(Trial(str(member.kind), rank, member, losses.mean() ** 0.5, losses))
        return found


def column_weights(errors: Array, sources: Array, pooled: Array, covered: Array) -> Array:
    """Weights of shape (members, sources) that are at least 0, and add up to 1 in each source.

    ``errors`` has a row for each member, and ``sources`` is the source column of each cell.
    A column's weights w minimise ``wᵀ(G + prior)w``, where G holds the inner products of its
    errors. The prior is the same mean over the cells in ``pooled``, scaled to the size of the
    column's least error, so that it does not blur an exact relation. Only the members that
    ``covered`` marks for a column get any weight in it.
    """
    prior = errors[:, pooled] @ errors[:, pooled].T / max(pooled.sum(), 1)
    prior += np.diag(prior.diagonal()) * EVEN_CELLS / max(pooled.sum(), 1)
    usual, weights = prior.diagonal().min() + TINY, np.zeros(covered.shape)
    counts = np.bincount(sources, minlength=covered.shape[1])
    for pattern in np.unique(covered, axis=1).T:
        weights[np.ix_(pattern, (pattern == covered.T).all(axis=1))] = _on_simplex(
            prior[pattern][:, pattern]
        )[:, None]
    errors, ends = errors[:, np.argsort(sources)], counts.cumsum()
    for j in np.flatnonzero(counts > FEW_VALUES):
        own, at = errors[:, ends[j] - counts[j] : ends[j]], covered[:, j]
        gram = own @ own.T
        least = (gram.diagonal().min() / counts[j] + TINY) / usual
        gram += PRIOR_CELLS * least ** (counts[j] / (counts[j] + FEW_VALUES)) * prior
        weights[at, j] = _on_simplex(gram[at][:, at])
    return weights


def _on_simplex(gram: Array) -> Array:
    """The minimiser of wᵀGw is a multiple of that of ``vᵀGv + (Σv − 1)²`` over v ≥ 0."""
    sizes = np.sqrt(gram.diagonal() + TINY)
    root = np.linalg.cholesky(gram / sizes / sizes[:, None] + 1e-9 * np.eye(len(gram)))
    shares = sizes.min() / sizes
    weights = shares * nnls(np.vstack([root.T, shares]), np.eye(len(gram) + 1)[-1])[0]
    weights[weights < LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()
