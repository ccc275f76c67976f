"""The rows of a table as draws from mixtures of Gaussians, on its values or its normal scores.

One mixture depends much on where EM started, so several are fitted, and they count equally.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks

from .draws import draw_categories, level_probabilities, wishart_root
from .holes import Conditional, Holes, precision_of
from .normal_scores import NormalScores

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # for a mean over normal scores
BISECTIONS = 24


class Gaussians(NamedTuple):
    """One mixture."""

    sizes: Array  # the rows that each component accounts for
    means: Array
    precisions: Array
    on_scores: bool

    @classmethod
    def of(cls, means: Array, loadings: Array, noise: Array) -> "Gaussians":
        """One Gaussian, from the loadings form of its covariance."""
        precision = precision_of(loadings @ loadings.T + np.diag(noise))
        return cls(np.ones(1), means[None], precision[None], False)

    def condition(self, table: Array, holes: Holes) -> tuple[Array, list[Conditional]]:
        """The components' probabilities in each row, and their laws of the holes, which hold 0."""
        logs, given = self._log_densities(table, holes)
        return softmax(logs, axis=0), given

    def _log_densities(self, table: Array, holes: Holes) -> tuple[Array, list[Conditional]]:
        given = [
            holes.condition(table, mean, precision)
            for mean, precision in zip(self.means, self.precisions, strict=True)
        ]
        if len(given) == 1:
            return np.zeros((1, len(table))), given
        levels = np.log(self.sizes) + np.linalg.slogdet(self.precisions)[1] / 2
        surprises = np.array([each.distances + each.log_determinants for each in given])
        return levels[:, None] - surprises / 2, given

    def of_holes(self, table: Array, holes: Holes) -> Array:
        """The probabilities, means and standard deviations, each of shape (components, holes)."""
        probabilities, given = self.condition(table, holes)
        spreads = np.sqrt([holes.variances(each.covariances) for each in given])
        return np.array([probabilities[:, holes.rows], [-each.moves for each in given], spreads])

    def of_left_out(self, table: Array, holes: Holes) -> Array:
        """The same for each observed cell, given the other observed cells of its row.

        A component's error there is the slope of its log density over the cell's precision, and
        the density of the other cells is the row's over that of the error.
        """
        logs, given = self._log_densities(table, holes)
        seen, laws = np.delete(np.arange(table.size), holes.cells), []
        for log, each, precision in zip(logs, given, self.precisions, strict=True):
            precisions = holes.marginal_precisions(precision).take(seen)
            errors = (each.deviations @ precision).take(seen) / precisions
            log = log[seen // table.shape[1]] + (errors**2 * precisions - np.log(precisions)) / 2
            laws.append([log, table.take(seen) - errors, precisions**-0.5])
        logs, means, spreads = np.swapaxes(laws, 0, 1)
        return np.array([softmax(logs, axis=0), means, spreads])


class _Cells(NamedTuple):
    """The distribution of some holes of one column. Each array has a row for each component."""

    probabilities: Array
    means: Array
    spreads: Array
    on_scores: Array


class Mixture(NamedTuple):
    """It takes tables with NaN in their holes, and its results list the holes row by row."""

    members: list[Gaussians]
    scores: NormalScores

    def mean(self, table: Array, left_out: bool = False) -> Array:
        """The expected value of each hole, or of each observed cell given the rest of its row."""
        means = np.empty(np.sum(np.isnan(table) != left_out))
        for j, at, cells in self._columns(table, left_out):
            means[at] = _mean(self.scores, j, cells)
        return means

    def quantiles(self, table: Array, z_scores: Array) -> Array:
        """What each hole stays below as often as a standard normal does its column's z-score."""
        scores, found = self.scores, np.empty(np.isnan(table).sum())
        for j, at, cells in self._columns(table):
            ends = cells.means + z_scores[j] * cells.spreads
            ends[cells.on_scores] = scores.value(j, ends[cells.on_scores])
            low, high = ends.min(axis=0), ends.max(axis=0)
            for _ in range(BISECTIONS if len(ends) > 1 else 0):
                middle = (low + high) / 2
                above = _probability_below(scores, j, cells, middle) > ndtr(z_scores[j])
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            found[at] = np.clip(low, *scores.limits[:, j])
        return found

    def judge(self, table: Array, values: Array) -> Array:
        """In two rows, each hole's mean, and the z-score at which `quantiles` gives its value.

        At a limit, that is the one nearest 0.
        """
        scores, found = self.scores, np.empty((2, len(values)))
        for j, at, cells in self._columns(table):
            below = _probability_below(scores, j, cells, values[at])
            lowest = np.where(values[at] >= scores.limits[1, j], 0.5, 1e-12)
            highest = np.where(values[at] <= scores.limits[0, j], 0.5, 1 - 1e-12)
            found[:, at] = _mean(scores, j, cells), ndtri(np.clip(below, lowest, highest))
        return found

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """A joint draw of each row's holes, from the first member."""
        member, scores = self.members[0], self.scores
        missing = np.isnan(table)
        table = np.where(missing, 0.0, scores.scores(table) if member.on_scores else table)
        for rows, holes in Holes.batches(missing, len(member.sizes)):
            picks = draw_categories(member.condition(table[rows], holes)[0].T, rng)
            for k in np.unique(picks):
                at, precision = rows.start + np.flatnonzero(picks == k), member.precisions[k]
                # A free draw, moved to agree with the observed cells, is a conditional draw.
                noise = rng.standard_normal((table.shape[1], len(at)))
                free = member.means[k] + np.linalg.solve(np.linalg.cholesky(precision).T, noise).T
                own, drawn = Holes(missing[at]), table[at]
                drawn[missing[at]] = -own.condition(drawn, free, precision).moves
                table[at] = drawn
        if member.on_scores:
            table = np.column_stack([scores.value(j, column) for j, column in enumerate(table.T)])
        return np.clip(table, *scores.limits)[missing]

    def probabilities(self, table: Array, columns: Array, zeros: Array, ones: Array) -> Array:
        """For rows that lack a one-hot group, each level's probability under the first member.

        ``zeros`` and ``ones`` are what stands for 0 and for 1 in each of the group's ``columns``.
        """
        member, found = self.members[0], np.empty((len(columns), len(table)))
        variances, done = np.einsum("kjj->kj", np.linalg.inv(member.precisions)), 0 * columns
        for j, _, cells in self._columns(table):
            for k in np.flatnonzero(columns == j):
                prior = member.means[:, j, None], variances[:, j, None]
                each = level_probabilities(
                    (cells.means, cells.spreads**2), prior, zeros[k], ones[k]
                )
                found[k, done[k] : done[k] + each.shape[1]] = np.sum(
                    cells.probabilities * each, axis=0
                )
                done[k] += each.shape[1]
        return found.T

    def varied(self, seen: Array, groups: Array, rng: np.random.Generator) -> "Mixture":
        """One member, moved by the errors of a fit that saw these shares of the columns.

        The components share most of their shape, so they all undergo one random affine map: that
        of a complete sample, and more for each group's regression on the rest, as it has holes.
        """
        sizes, means, precisions, on_scores = self.members[rng.integers(len(self.members))]
        count, width, shares = sizes.sum(), means.shape[1], sizes / sizes.sum()
        pooled = np.tensordot(shares, precisions, 1)
        root, errors = np.linalg.cholesky(pooled), rng.standard_normal((width, width + 1))
        errors *= np.sqrt((1 - seen) / (seen * count + np.sqrt(width)))[:, None]
        for group in np.unique(groups):
            at = np.flatnonzero(groups == group)
            errors[at] = np.linalg.solve(np.linalg.cholesky(pooled[np.ix_(at, at)]).T, errors[at])
        turn = np.linalg.solve(root.T, wishart_root(width, count + width, rng) @ root.T)
        turn += errors[:, 1:] @ root.T
        shift = np.linalg.solve(root.T, rng.standard_normal(width)) / np.sqrt(count) + errors[:, 0]
        means = shares @ means + shift + (means - shares @ means) @ turn.T
        roots = np.linalg.solve(turn.T, np.linalg.cholesky(precisions))
        sizes = rng.gamma(seen.mean() * sizes + 1)
        return Mixture(
            [Gaussians(sizes, means, roots @ roots.swapaxes(1, 2), on_scores)], self.scores
        )

    def _columns(self, table: Array, left_out: bool = False) -> Iterator[tuple[int, Array, _Cells]]:
        """For runs of rows, each column, the places of its holes in the list, and their law.

        With ``left_out``, the observed cells take the place of the holes.
        """
        members, missing, done = self.members, np.isnan(table), 0
        on_scores = np.concatenate([[m.on_scores] * len(m.sizes) for m in members])
        forms = table, self.scores.scores(table) if on_scores.any() else table
        zeroed = [np.where(missing, 0.0, form) for form in forms]
        for rows, holes in Holes.batches(missing, len(members[0].sizes)):

            def describe(member: Gaussians, rows: slice = rows, holes: Holes = holes) -> Array:
                laws = member.of_left_out if left_out else member.of_holes
                return laws(zeroed[member.on_scores][rows], holes)

            laws = np.concatenate(map_blocks(describe, members), axis=1)
            laws[0] /= len(members)
            columns = np.nonzero(~missing[rows])[1] if left_out else holes.columns
            for j in np.unique(columns):
                at = np.flatnonzero(columns == j)
                probabilities, means, spreads = laws[:, :, at]
                yield j, done + at, _Cells(probabilities, means, spreads, on_scores)
            done += len(columns)


def _mean(scores: NormalScores, j: int, cells: _Cells) -> Array:
    values, scored = cells.means.copy(), cells.on_scores
    if scored.any():
        nodes = values[scored, :, None] + cells.spreads[scored, :, None] * NODES
        bounded = np.clip(scores.value(j, nodes), *scores.limits[:, j])
        values[scored] = bounded @ (NODE_WEIGHTS / NODE_WEIGHTS.sum())
    return np.clip(np.sum(cells.probabilities * values, axis=0), *scores.limits[:, j])


def _probability_below(scores: NormalScores, j: int, cells: _Cells, values: Array) -> Array:
    positions = np.where(cells.on_scores[:, None], scores.score(j, values), values)
    return np.sum(cells.probabilities * ndtr((positions - cells.means) / cells.spreads), axis=0)
