"""The rows of a table as draws from mixtures of Gaussians, on its values or its normal scores.

One mixture depends much on where EM started, so several are fitted, and they count equally.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, softmax

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks

from .holes import Conditional, Holes
from .normal_scores import NormalScores

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)  # for a mean over normal scores
BISECTIONS = 24
UNINFORMATIVE = 1e12  # a constant column's variance: so wide that it says nothing of the others


class Gaussians(NamedTuple):
    """One mixture."""

    sizes: Array  # the rows that each component accounts for
    means: Array
    precisions: Array
    on_scores: bool

    def condition(self, table: Array, holes: Holes) -> tuple[Array, list[Conditional]]:
        """Each component's chance in each row, and what it says of the holes, which hold zeros."""
        given = [
            holes.condition(table - mean, precision)
            for mean, precision in zip(self.means, self.precisions, strict=True)
        ]
        levels = np.log(self.sizes) + np.linalg.slogdet(self.precisions)[1] / 2
        surprises = np.array([each.distances + each.log_determinants for each in given])
        return softmax(levels[:, None] - surprises / 2, axis=0), given


class _Cells(NamedTuple):
    """The distribution of some holes of one column. Each array has a row for each component."""

    chances: Array
    means: Array
    spreads: Array
    on_scores: Array


class Mixture(NamedTuple):
    """It takes tables with NaN in their holes, and its results list the holes row by row."""

    members: list[tuple]  # of `Gaussians`
    scores: tuple  # a `NormalScores`

    def mean(self, table: Array) -> Array:
        """The expected value of each hole."""
        scores, means = NormalScores(*self.scores), np.empty(np.isnan(table).sum())
        for j, at, cells in self._columns(table):
            values, scored = cells.means, cells.on_scores
            nodes = values[scored, :, None] + cells.spreads[scored, :, None] * NODES
            bounded = np.clip(scores.value(j, nodes), *scores.limits[:, j])
            values[scored] = bounded @ (NODE_WEIGHTS / NODE_WEIGHTS.sum())
            means[at] = np.clip(np.sum(cells.chances * values, axis=0), *scores.limits[:, j])
        return means

    def over(self, fitted: Array, table: Array) -> Array:
        """``fitted``, with the cells that are holes of ``table`` overwritten by their means."""
        fitted[np.isnan(table)] = self.mean(table)
        return fitted

    def left_out_errors(self, table: Array, columns: Array) -> Array:
        """Each observed cell of these columns, less its mean given the rest of its row; else 0."""
        errors = np.zeros(table.shape)
        for j in columns:
            if (rows := ~np.isnan(table[:, j])).any():
                hidden = np.where(np.arange(table.shape[1]) == j, np.nan, table[rows])
                errors[rows, j] = table[rows, j] - self.over(hidden.copy(), hidden)[:, j]
        return errors

    def quantiles(self, table: Array, deviate: float) -> Array:
        """What each hole stays below as often as a standard normal stays below ``deviate``."""
        scores, found = NormalScores(*self.scores), np.empty(np.isnan(table).sum())
        for j, at, cells in self._columns(table):
            ends = cells.means + deviate * cells.spreads
            ends[cells.on_scores] = scores.value(j, ends[cells.on_scores])
            low, high = ends.min(axis=0), ends.max(axis=0)
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                above = _chance_below(scores, j, cells, middle) > ndtr(deviate)
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            found[at] = np.clip(low, *scores.limits[:, j])
        return found

    def deviates(self, table: Array, values: Array) -> Array:
        """The inverse of `quantiles`, for a value of each hole. At a limit, the one nearest 0."""
        scores, found = NormalScores(*self.scores), np.empty(len(values))
        for j, at, cells in self._columns(table):
            chances = _chance_below(scores, j, cells, values[at])
            lowest = np.where(values[at] >= scores.limits[1, j], 0.5, 1e-12)
            highest = np.where(values[at] <= scores.limits[0, j], 0.5, 1 - 1e-12)
            found[at] = ndtri(np.clip(chances, lowest, highest))
        return found

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """A joint draw of each row's holes, from the first member."""
        member, scores = Gaussians(*self.members[0]), NormalScores(*self.scores)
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
                drawn[missing[at]] = -own.condition(drawn - free, precision).moves
                table[at] = drawn
        if member.on_scores:
            table = np.column_stack([scores.value(j, column) for j, column in enumerate(table.T)])
        return np.clip(table, *scores.limits)[missing]

    def chances(self, table: Array, columns: Array, zeros: Array, ones: Array) -> Array:
        """For rows that lack a one-hot group, each level's chance under the first member.

        ``zeros`` and ``ones`` are what stands for 0 and for 1 in each of the group's ``columns``.
        """
        member, found = Gaussians(*self.members[0]), np.empty((len(columns), len(table)))
        variances, done = np.einsum("kjj->kj", np.linalg.inv(member.precisions)), 0 * columns
        for j, _, cells in self._columns(table):
            for k in np.flatnonzero(columns == j):
                prior = member.means[:, j, None], variances[:, j, None]
                each = level_chances((cells.means, cells.spreads**2), prior, zeros[k], ones[k])
                found[k, done[k] : done[k] + each.shape[1]] = np.sum(cells.chances * each, axis=0)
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
        return Mixture([(sizes, means, roots @ roots.swapaxes(1, 2), on_scores)], self.scores)

    def _columns(self, table: Array) -> Iterator[tuple[int, Array, _Cells]]:
        """For runs of rows, each column, the places of its holes in the list, and their law."""
        members, missing = [Gaussians(*member) for member in self.members], np.isnan(table)
        on_scores = np.concatenate([[m.on_scores] * len(m.sizes) for m in members])
        scores, done = NormalScores(*self.scores).scores(table), 0
        forms = [np.where(missing, 0.0, form) for form in (table, scores)]
        for rows, holes in Holes.batches(missing, len(members[0].sizes)):

            def describe(member: Gaussians, rows: slice = rows, holes: Holes = holes) -> Array:
                chances, given = member.condition(forms[member.on_scores][rows], holes)
                means = [-each.moves for each in given]
                spreads = np.sqrt([holes.variances(each.covariances) for each in given])
                return np.array([chances[:, holes.rows] / len(members), means, spreads])

            laws = np.concatenate(map_blocks(describe, members), axis=1)
            for j in np.unique(holes.columns):
                at = np.flatnonzero(holes.columns == j)
                chances, means, spreads = laws[:, :, at]
                yield j, done + at, _Cells(chances, means, spreads, on_scores)
            done += len(holes.cells)


def _chance_below(scores: NormalScores, j: int, cells: _Cells, values: Array) -> Array:
    positions = np.where(cells.on_scores[:, None], scores.score(j, values), values)
    return np.sum(cells.chances * ndtr((positions - cells.means) / cells.spreads), axis=0)


def level_chances(given: tuple, prior: tuple, zero: Array, one: Array) -> Array:
    """A level's chance by discriminant analysis, from its column's mean and variance.

    Those are ``given`` the rest of the row, and ``prior`` to it. The mean alone would be a chance
    that is linear in the row, which is too near a half where the row says much.
    """
    share, middle = np.clip((prior[0] - zero) / (one - zero), 1e-4, 1 - 1e-4), (zero + one) / 2
    evidence = (one - zero) * ((given[0] - middle) / given[1] - (prior[0] - middle) / prior[1])
    return expit(logit(share) + evidence) + 1e-12


def draw_categories(chances: Array, rng: np.random.Generator) -> Array:
    """A position in each row, in proportion to its numbers."""
    totals = chances.cumsum(axis=1)
    return np.sum(totals[:, :-1] < rng.random((len(totals), 1)) * totals[:, -1:], axis=1)


def wishart_root(size: int, count: float, rng: np.random.Generator) -> Array:
    """A root of the covariance of ``count`` standard normal vectors, by Bartlett's construction."""
    root = np.tril(rng.standard_normal((size, size)), -1)
    return (root + np.diag(np.sqrt(rng.chisquare(count - np.arange(size))))) / np.sqrt(count)
