"""The low-rank signal of X, fitted together with the columns' offsets and noise levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import CUT, OUTLIER_CUT
from skrank._fitting.run import Run
from skrank._solvers.datafits.dense_tables import group_lengths
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.positive import positive_part

from .column_noise import ALIKE, OWN_COMPONENT, ColumnNoise, ColumnSample
from .inlier_fit import RobustFit
from .model import RowRule, RowSplitter
from .patterns import Pattern, pattern_of, regression_on
from .rank_search import is_cut_short, padded, search
from .read import ScaledTable, Training, is_centred, is_standardised
from .tails import allow_for_tails

MAX_ROUNDS = 3  # of measuring the noise and fitting again


class Estimate(NamedTuple):
    """A fit in the units of X: the training rows' L is ``centre + signal``."""

    splitter: RowSplitter
    coordinates: Array  # from which the splitter gives the same L
    centre: Array
    signal: LowRank

    @classmethod
    def of(cls, table: ScaledTable, matrix: LowRank, rule: RowRule) -> "Estimate":
        """From a fit to this table, and a rule in its units."""
        signal, matrix = table.unscaled(matrix), table.oriented(matrix)
        if rule.norm == "columns":  # one row cannot show which columns are corrupt
            lengths = group_lengths(table.cells, table.oriented(matrix), int(table.flipped))
            shares = rule.threshold / np.maximum(lengths, rule.threshold)
            rule = replace(rule, column_weights=np.floor(shares) if rule.rejects else shares)
        basis = np.ascontiguousarray(matrix.right.T)
        splitter = RowSplitter(rule.scaled(table.unit), basis, table.centre, table.scale)
        return cls(splitter, matrix.left * signal.values, table.centre, signal)


class TableFit(NamedTuple):
    """A fit to X under one centring and scaling."""

    table: ScaledTable
    pattern: Pattern
    fit: RobustFit
    whitened: bool = False  # the table is centred and scaled by earlier fits, not as stated

    @property
    def level(self) -> float:
        """The noise of one cell of the table."""
        return self.pattern.noise_factor * self.fit.scale

    def about_means(self, keeps_rank: bool = False) -> tuple[Array, LowRank]:
        """The means of the columns of X without their gross errors, and the fit about those."""
        table, fit = self.table, self.fit
        means, matrix = _about_means(table.oriented(fit.matrix))
        means += self.pattern.inlier_means(fit.matrix, fit.cutoff, int(table.flipped))
        constant = np.sum(table.oriented(fit.matrix).left.sum(axis=0) ** 2) / matrix.shape[0]
        if not keeps_rank and constant > 1 / 3 and self.significant(matrix).rank < fit.matrix.rank:
            # The offsets took a direction, which is now left with noise.
            matrix = matrix.select(slice(fit.matrix.rank - 1))
        return table.centre + means * table.unit * table.scale, table.oriented(matrix)

    def predict(self, sample: ColumnSample) -> tuple[Array, Array]:
        """The sample's fitted cells, and the leverage that each column has on its own."""
        signal, columns = self.table.unscaled(self.fit.matrix), sample.columns
        cells = (signal.right[columns] * signal.values) @ signal.left[sample.numbers].T
        return cells + self.table.centre[columns, None], self.leverages[columns]

    def is_even(self, sample: ColumnSample, run: Run) -> bool:
        """Whether one noise level serves all cells. It seldom does in a standardised table."""
        if not sample.is_usable or self.pattern.name == "columns":
            return True
        if not self.fit.exact:
            if self.whitened or is_standardised(run.parameters) or self.copied_columns:
                return False
            return sample.is_even(*self.predict(sample), self._levels[sample.columns])
        if not sample.is_inflated.any():
            return True
        # A sparse table is fitted exactly by rejecting, or by copying, each of its columns.
        rank = self.about_means()[1].rank
        return bool(2 * self.copied_columns < rank if rank else sample.is_inflated.mean() <= 0.5)

    @property
    def _levels(self) -> Array:
        """The same noise in the units of each column of X."""
        return self.level * self.table.unit * self.table.scale

    @property
    def leverages(self) -> Array:
        """The share of each column of X in its own fitted values."""
        matrix = self.table.oriented(self.fit.matrix)
        return matrix.right**2 @ (1 / (1 + regression_on(matrix, self.level).ridge))

    @property
    def copied_columns(self) -> int:
        return int(np.count_nonzero(self.leverages > OWN_COMPONENT))

    def blames_columns(self, sample: ColumnSample, run: Run) -> bool:
        """Whether uneven noise is owed to the columns, not to rows, errors or unfitted signal."""
        if self.fit.exact or self.whitened or self.copied_columns:
            return True
        fit = self.predict(sample)[0]
        if sample.errors_fill_columns(fit, OUTLIER_CUT * self._levels[sample.columns]):
            return True
        return not (sample.rows_differ_as_much(fit) or is_cut_short(self.pattern, self.fit, run))

    def significant(self, matrix: LowRank) -> LowRank:
        return self.pattern.significant(matrix, self.level)


def automatic_fit(data: Training, run: Run, adapts: bool) -> tuple[TableFit, ColumnNoise | None]:
    """The rank search, and the noise that it leaves unless that is even."""
    sample, stated = data.small_sample, run.parameters
    adapts = adapts and stated["sparse_norm"] != "columns"  # a noisy column is then a corrupt one
    far_apart = adapts and sample.is_usable and not is_standardised(stated)
    if far_apart := far_apart and sample.sizes_are_far_apart(is_centred(stated)):
        table = data.scaled(data.sample.medians, data.sample.spreads)
    else:
        table = data.as_stated(stated)
    pattern = pattern_of(table, run)

    def needs_whitening(fit: RobustFit) -> bool:
        found = TableFit(table, pattern, fit, far_apart)
        return adapts and not found.is_even(sample, run) and found.blames_columns(sample, run)

    fit = search(pattern, run, pattern.zero, needs_whitening)
    return evened(data, run, TableFit(table, pattern, fit, far_apart), adapts)


def evened(
    data: Training, run: Run, found: TableFit, adapts: bool
) -> tuple[TableFit, ColumnNoise | None]:
    """If it ``adapts``, divide the columns by their noise and search again, until that settles."""
    if found.is_even(sample := data.small_sample, run):
        return found, None
    noise = data.sample.noise(*found.predict(data.sample))
    if not adapts:
        return found, noise
    if not found.blames_columns(sample, run):  # then one that looks far noisier is full of errors
        widest = found.table.scale * CUT * np.median(noise.widths / found.table.scale)
        widths = np.minimum(noise.widths, np.maximum(widest, data.sample.floors))
        return found, noise._replace(widths=widths)
    # A sparse table with neither levels nor any structure is nothing but gross errors.
    errors_alone = found if found.fit.exact and not sample.floors[sample.varies].any() else None
    for _ in range(MAX_ROUNDS):
        found, before = _whitened(data, run, found, noise), noise.levels
        noise = data.sample.noise(*found.predict(data.sample))
        if np.mean(np.log(noise.levels / before) ** 2) < ALIKE**2:
            break
    if errors_alone and not _uncentred(found, *found.about_means()).rank:
        return errors_alone, None
    return found, noise


def _whitened(data: Training, run: Run, last: TableFit, noise: ColumnNoise) -> TableFit:
    """The search in a table that has the last fit's offsets taken out, and a noise of 1."""
    centre, matrix = last.about_means()
    # A mean is never further than a spread from the median, unless the fit took in gross errors.
    medians, spreads = data.sample.medians, data.sample.spreads
    table = data.scaled(np.clip(centre, medians - spreads, medians + spreads), noise.levels, 1.0)
    pattern = pattern_of(table, run, 1.0, noise.reach)
    # A fit under uneven noise is no start: some of its directions are only noise, or errors.
    start = table.expressed(last.table.unscaled(matrix)) if last.pattern.least else pattern.zero
    return TableFit(table, pattern, search(pattern, run, start), whitened=True)


def estimate(found: TableFit, noise: ColumnNoise | None, run: Run) -> Estimate:
    """The final form of a fit: with its offsets refitted, and the rule that splits new rows."""
    table, centred, rank = found.table, is_centred(run.parameters), run.parameters["rank"]
    fit = allow_for_tails(found.pattern, found.fit)
    if rank and fit.matrix.rank < rank:
        fit = padded(found.pattern, fit, rank, run.rng)
    found = found._replace(fit=fit)
    centre, matrix, whole = table.centre, found.fit.matrix, None
    if centred or found.whitened:
        centre, matrix = found.about_means(keeps_rank=bool(rank))
    if found.whitened and not centred:
        limit = rank or run.parameters["max_rank"]
        whole = _uncentred(found, centre, matrix, rank).select(slice(limit))
        means, matrix = _about_means(table.oriented(whole))
        centre, matrix = means * table.unit * table.scale, table.oriented(matrix)
    if run.parameters["psd"]:
        matrix = positive_part(matrix)
    prior = regression_on(table.oriented(matrix), found.level)
    rule = RowRule(found.pattern.name, found.fit.cutoff, prior.ridge, True, typical=prior.typical)
    result = Estimate.of(replace(table, centre=centre), matrix, rule)
    if noise is not None and rule.norm == "l1":
        result = result._replace(splitter=result.splitter.with_noise(noise))
    if whole is None:
        return result
    return result._replace(centre=np.zeros(len(centre)), signal=table.unscaled(whole))


def _uncentred(found: TableFit, centre: Array, matrix: LowRank, rank: int | None = None) -> LowRank:
    """The fit plus its offsets, which take a component unless the others account for them."""
    whole = found.table.expressed(found.table.unscaled(matrix), centre)
    return whole.select(slice(max(found.significant(whole).rank, rank or matrix.rank)))


def _about_means(matrix: LowRank) -> tuple[Array, LowRank]:
    means = matrix.left.mean(axis=0)
    centred = LowRank(matrix.left - means, matrix.values, matrix.right)
    return matrix.right @ (matrix.values * means), centred.svd()
