"""The models whose average, with weights for each column, fills the holes."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._gaussian.holes import BATCH_NUMBERS, Holes
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.mixture import Gaussians, Mixture

from .columns import Columns


class Rows(NamedTuple):
    table: Array  # standardised, with NaN in the holes
    codes: dict[int, Array]  # by source column, each row's group, or a negative number
    far: Array | bool = False  # which rows reach well beyond the training ranges

    def select(self, rows: Array) -> "Rows":
        far = np.broadcast_to(self.far, len(self.table))[rows]
        return Rows(self.table[rows], {j: codes[rows] for j, codes in self.codes.items()}, far)


class Calibration(NamedTuple):
    """How large a model's errors are, in the standard deviations that it gives them."""

    quantiles: Array  # in two rows: of the size of a standard normal, and of the errors
    widths: Array  # by which each column's errors were divided first

    def z_scores(self, coverage: float) -> Array:
        """For each column, the z-score that this share of the errors stays within."""
        normal, (sizes, errors) = ndtri(0.5 + coverage / 2), self.quantiles
        return self.widths * np.interp(normal, sizes, errors) * max(normal / sizes[-1], 1.0)

    @property
    def scale(self) -> float:
        """The root mean square of the errors, whose quantiles are spaced evenly."""
        sizes, errors = self.quantiles
        return float(np.sqrt(errors @ errors / (sizes @ sizes))) + 1e-100


class Logarithms(NamedTuple):
    """The map ``log(x − origin)`` for each column that has an origin. The others are kept."""

    origins: Array  # NaN where there is none
    bounds: Array  # (2, columns): what ``x − origin`` is kept within, either way

    def of(self, table: Array) -> Array:
        logs = np.log(np.clip(table - self.origins, *self.bounds))
        return np.where(np.isnan(self.origins), table, logs)

    def undone(self, table: Array) -> Array:
        values = self.origins + np.exp(np.clip(table, *np.log(self.bounds)))
        return np.where(np.isnan(self.origins), table, values)


class Levels(NamedTuple):
    """The one-hot columns of a category whose levels are the components of a mixture."""

    columns: Array
    zeros: Array  # what stands for 0 in each
    ones: Array


class Member(NamedTuple):
    """``law`` is that of some ``columns`` of a row, less ``centres`` and its groups' ``effects``.

    The methods return whole tables, with NaN wherever the member has nothing to say.
    """

    kind: str | None
    law: FactorModel | Mixture
    centres: Array
    columns: Array
    effects: dict[int, Array]  # by source column, a row for each group; NaN if it showed nothing
    logarithms: Logarithms | None  # taken before all else
    levels: Levels | None  # it fills these too
    weights: Array  # (3, all columns): for each of the `cases`
    calibration: Calibration

    @classmethod
    def of(
        cls,
        kind: str | None,
        law: FactorModel | Mixture,
        centres: Array,
        columns: Array | None = None,
    ) -> "Member":
        """A member that is not yet weighed or calibrated."""
        columns = np.arange(len(centres)) if columns is None else columns
        unknown = Calibration(np.array([[0.0, 1.0]] * 2), np.ones(1))
        return cls(kind, law, centres, columns, {}, None, None, np.ones((3, 1)), unknown)

    @property
    def covered(self) -> Array:
        return np.append(self.columns, self.levels.columns) if self.levels else self.columns

    def shifts(self, rows: Rows) -> Array:
        """What to subtract from its columns. It is NaN where no group of a row has an effect."""
        if not self.effects:
            return self.centres
        each = np.array([effects[rows.codes[j]] for j, effects in self.effects.items()])
        each[np.array([rows.codes[j] < 0 for j in self.effects])] = np.nan
        return np.where(np.isnan(each).all(axis=0), np.nan, self.centres + np.nansum(each, axis=0))

    def centred(self, rows: Rows) -> Array:
        """Its own columns, as the law describes them."""
        table = rows.table[:, self.columns]
        return (self.logarithms.of(table) if self.logarithms else table) - self.shifts(rows)

    def filled(self, rows: Rows, holes: Callable[[Array], Array] | None = None) -> Array:
        """The table with the holes at their means, or at what ``holes`` lists for them."""
        table = self.centred(rows)
        table[np.isnan(table)] = (holes or self._means)(table)
        return self._restored(table, rows, mean=holes is None)

    def quantiles(self, rows: Rows, coverage: float, side: int) -> Array:
        """The table with each hole at the lower (−1) or the upper (1) end of its interval."""
        z_scores = side * self.calibration.z_scores(coverage).take(self.columns, mode="clip")
        law: Any = self.law
        if getattr(law, "unseen", None) is not None:  # that spread needs no calibration
            law = law._replace(unseen=law.unseen / self.calibration.scale)
        return self.filled(rows, lambda table: law.quantiles(table, z_scores))

    def judged(self, rows: Rows, truth: Array) -> tuple[Array, Array]:
        """The filled table, and the z-scores of the values that ``truth`` has for some holes."""
        table, values = self.centred(rows), self.centred(rows._replace(table=truth))
        missing, known, z_scores = np.isnan(table), values == values, np.full(truth.shape, np.nan)
        if isinstance(self.law, Mixture):
            table[missing], values[missing] = self.law.judge(table, np.nan_to_num(values[missing]))
        else:
            table[missing], spreads = _law_of_holes(self.law, table)
            values[missing] = (values - table)[missing] / spreads
        z_scores[:, self.columns] = np.where(known, values, np.nan)
        return self._restored(table, rows, mean=True), z_scores

    def left_out(self, rows: Rows) -> Array:
        """Each observed cell, as predicted from the other cells of its row."""
        table = self.centred(rows)
        if isinstance(self.law, Mixture):
            table[table == table] = self.law.mean(table, left_out=True)
        else:
            table[table == table] -= self.law.left_out(Observations.from_table(table))[0]
        return self._restored(table, rows, mean=True)

    def _means(self, table: Array) -> Array:
        if isinstance(self.law, FactorModel) and _has_high_rank(self.law):
            return _law_of_holes(self.law, table)[0]
        return self.law.mean(table)

    def _restored(self, own: Array, rows: Rows, mean: bool) -> Array:
        table, own = np.full(rows.table.shape, np.nan), own + self.shifts(rows)
        if (logs := self.logarithms) and isinstance(self.law, FactorModel):
            # The mean of a log-normal variable exceeds its median.
            own = logs.undone(own + mean * (logs.origins == logs.origins) * self.law.noise / 2)
        if self.levels and isinstance(self.law, Mixture):
            (at, zeros, ones), given = self.levels, self.centred(rows)
            shares = self.law.members[0].condition(np.nan_to_num(given), Holes(np.isnan(given)))[0]
            table[:, at] = zeros + shares.T * (ones - zeros)
        table[:, self.columns] = own
        return table


def _has_high_rank(law: FactorModel) -> bool:
    """Whether a row's holes are found sooner from the precision than from the factors."""
    return len(law.noise) < 4 * len(law.level) and law.row_ridge == np.inf


def _law_of_holes(law: FactorModel, table: Array) -> Array:
    """In two rows, the mean and the standard deviation of each hole."""
    design, missing, found = law.design, np.isnan(table), []
    if _has_high_rank(law):
        single, table = Gaussians.of(0 * law.noise, design, law.noise), np.nan_to_num(table)
        return np.hstack(
            [single.of_holes(table[at], holes)[1:, 0] for at, holes in Holes.batches(missing)]
        )
    runs = table.size * design.shape[1] // BATCH_NUMBERS + 1
    for at in np.array_split(np.arange(len(table)), min(runs, len(table))):
        factors, covariances = law.posterior(table[at])
        variances = law.noise + np.einsum("rjk,jk->rj", design @ covariances, design).clip(0)
        found.append(
            np.array(np.broadcast_arrays(factors @ design.T, variances**0.5))[:, missing[at]]
        )
    return np.hstack(found)


def cases(members: list[Member], rows: Rows) -> Array:
    """For each cell: 1 if a group informs it, else 2 if its row is far out, else 0.

    Only a linear model can be trusted far beyond the training ranges.
    """
    found = np.zeros(rows.table.shape, int) + 2 * np.reshape(rows.far, (-1, 1))
    for member in members:
        if member.effects:
            found[:, member.columns] = np.where(
                np.isnan(member.shifts(rows)), found[:, member.columns], 1
            )
    return found


def average(members: list[Member], rows: Rows, each: Callable[[Member], Array]) -> Array:
    """The weighted mean of a table from each member."""
    case, total = cases(members, rows), np.zeros(rows.table.shape)
    for member in members:
        if (weights := np.choose(case, member.weights)).any():
            total += np.where(weights > 0, weights * each(member), 0.0)
    return total


def completed(members: list[Member], rows: Rows, columns: Columns) -> Array:
    """The table with its holes filled. Each member first keeps to the possible values."""
    missing, table = np.isnan(rows.table), rows.table.copy()
    if (incomplete := np.flatnonzero(missing.any(axis=1))).size:
        some, limits = rows.select(incomplete), columns.standardized(columns.possible)
        fills = average(members, some, lambda member: np.clip(member.filled(some), *limits))
        table[missing] = fills[missing[incomplete]]
    return table


def is_linear(members: list[Member]) -> bool:
    """Whether one model of low rank fills every hole."""
    plain = all(
        isinstance(each.law, FactorModel) and not (each.logarithms or each.effects)
        for each in members
    )
    return plain and len(members) < 2


def linear_law(member: Member) -> FactorModel:
    return cast(FactorModel, member.law)
