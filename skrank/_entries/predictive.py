"""How uncertain a fitted imputer's fills are: intervals, and draws for multiple imputation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._fitting.row_model import RowModel

from .holdout import Split
from .mixture import Mixture, draw_categories, wishart_root
from .model import EntryModel
from .offsets import standardize
from .task import Task

# Errors are measured on as many rows as this many multiplications allow, within these limits.
CALIBRATION_WORK, FEWEST_ROWS, MOST_ROWS = 1e7, 8, 2000
FEWEST_ERRORS = 20  # to tell the shape of their distribution
LEVELS = 32
MOST_LEVERAGE = 0.8


class _Linear(NamedTuple):
    """A `RowModel` with the methods of a `Mixture`. Its variances are multiplied by ``scale²``."""

    model: RowModel
    unseen: Array  # loadings for a row with no entries, where the ridge of a convex fit says little
    scale: float = 1.0

    def mean(self, table: Array) -> Array:
        offsets, factors = self.model.fold_in(Observations.from_table(table))
        return (factors @ self.model.loadings.T + offsets[:, None])[np.isnan(table)]

    def quantiles(self, table: Array, deviate: float) -> Array:
        return self.mean(table) + deviate * self._spreads(table)

    def deviates(self, table: Array, values: Array) -> Array:
        return (values - self.mean(table)) / self._spreads(table)

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """A free draw, moved to agree with the observed cells, is a conditional draw."""
        design = self.model.design
        free, empty = (
            rng.standard_normal((len(table), design.shape[1])) @ design.T,
            np.isnan(table).all(1),
        )
        free[empty] = rng.standard_normal((empty.sum(), self.unseen.shape[1])) @ self.unseen.T
        free += rng.standard_normal(table.shape) * np.sqrt(self.model.noise)
        free *= self.scale
        return free[np.isnan(table)] + self.mean(table - free)

    def varied(
        self, counts: Array, constant: Array, rng: np.random.Generator
    ) -> tuple["_Linear", Array]:
        """The model and a shift of its means, drawn as from a fit to ``counts`` cells a column."""
        loadings, level, noise, _ = self.model
        rank, counts = len(level), counts + 2.0
        noise = noise * counts / rng.chisquare(counts)
        turn = wishart_root(rank, counts.mean() + rank, rng)
        errors = rng.standard_normal((len(noise), rank + 1)) * np.sqrt(noise / counts)[:, None]
        errors[constant] = 0.0
        common = self.unseen @ rng.standard_normal(self.unseen.shape[1]) / np.sqrt(counts.mean())
        model = self.model._replace(
            loadings=loadings @ turn + errors[:, 1:], level=level @ turn, noise=noise
        )
        return self._replace(model=model), self.scale * (common + errors[:, 0])

    def _spreads(self, table: Array) -> Array:
        variances, missing = self.model.variances(Observations.from_table(table)), np.isnan(table)
        variances[missing.all(axis=1)] = self.model.noise + np.sum(self.unseen**2, axis=1)
        return np.sqrt(variances[missing])


class Predictive(NamedTuple):
    """The distribution of a row's holes, in plain values. It takes tables with NaN in the holes."""

    offsets: Array
    scales: Array  # the models describe (X - offsets) / scales
    row_model: tuple
    spread: Array  # a root of the covariance of the fitted rows
    mixture: tuple | None
    counts: Array  # of each column's training entries
    height: int
    groups: Array
    constant: Array
    calibration: Array  # sizes of a standard normal, over those of the standardised errors

    @classmethod
    def of(cls, task: Task, model: EntryModel) -> "Predictive":
        errors = _left_out_deviates(task, model) if model.deviates is None else model.deviates
        matrix, (height, width) = model.matrix, task.observed.shape
        spread = (
            matrix.right * (matrix.values / np.sqrt(height)),
            np.full(width, model.offsets.rows.std()),
        )
        return cls(
            task.centres + task.scales * model.offsets.columns,
            task.scales,
            tuple(model.row_model),
            np.column_stack(spread),
            model.mixture and tuple(model.mixture),
            task.observed.column_counts,
            height,
            task.groups,
            task.constant & (task.totals > 0) & (task.center == "columns"),
            _calibration(errors),
        )

    def interval(self, table: Array, coverage: float) -> tuple[Array, Array]:
        """The table with each hole at the lower end of its interval, and at the upper end."""
        normal, (sizes, errors) = ndtri(0.5 + coverage / 2), self.calibration
        deviate = np.interp(normal, sizes, errors) * max(normal / sizes[-1], 1.0)
        model, centred = self._model(), self._centred(table)
        lower, means, upper = (
            model.quantiles(centred, -deviate),
            model.mean(centred),
            model.quantiles(centred, deviate),
        )
        return self._with(table, np.minimum(lower, means)), self._with(
            table, np.maximum(upper, means)
        )

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """The table completed by one draw of the model, and then of the holes.

        A one-hot group gets a single 1, by the chances that the model expects.
        """
        model, offsets, table = self._model(), self.offsets, table.copy()
        if isinstance(model, Mixture):
            model = model.varied(self.counts.mean() / self.height, rng)
        else:
            model, shift = model.varied(self.counts, self.constant, rng)
            offsets = offsets + self.scales * shift
        drawn = self._replace(offsets=offsets)
        for group in np.flatnonzero(np.bincount(self.groups) > 1):
            columns = self.groups == group
            if (rows := np.isnan(table[:, columns.argmax()])).any():
                chances = drawn._with(table[rows], model.mean(drawn._centred(table[rows])))
                levels = draw_categories(np.maximum(chances[:, columns], 1e-9), rng)
                table[np.ix_(rows, columns)] = np.eye(columns.sum())[levels]
        return drawn._with(table, model.draw(drawn._centred(table), rng))

    def _model(self) -> Mixture | _Linear:
        if self.mixture is not None:
            return Mixture(*self.mixture)
        sizes, errors = self.calibration
        # The root mean square of the errors, whose sizes are spaced evenly in chance.
        scale = float(np.sqrt(errors @ errors / (sizes @ sizes))) + 1e-100
        return _Linear(RowModel(*self.row_model), self.spread / scale, scale)

    def _centred(self, table: Array) -> Array:
        return (table - self.offsets) / self.scales

    def _with(self, table: Array, holes: Array) -> Array:
        missing = np.isnan(table)
        columns, filled = np.nonzero(missing)[1], table.astype(float)
        filled[missing] = (
            self.offsets[columns] + self.scales[columns] * holes * ~self.constant[columns]
        )
        return filled


def held_out_deviates(split: Split, model: EntryModel) -> Array | None:
    """The errors of a fit to ``split.train`` on some test entries, in its own spreads."""
    task, columns = split.task, model.offsets.columns
    rows = _sample_rows(split.test.row_counts, model.row_model, task.observed.shape[1])
    table, truth = (
        d.blocks.whole.of_rows(rows).table() - columns for d in (split.train, split.test)
    )
    truth[:, task.grouped | task.constant] = np.nan
    values = truth[np.isnan(table)]
    deviates = (model.mixture or _Linear(model.row_model, model.row_model.design)).deviates(
        table, np.nan_to_num(values)
    )
    return deviates[values == values] if np.sum(values == values) >= FEWEST_ERRORS else None


def _left_out_deviates(task: Task, model: EntryModel) -> Array:
    """The same for training entries, each left out of its row, and roughly of its column."""
    observed, row_model = task.observed, model.row_model
    rows = _sample_rows(observed.row_counts, row_model, observed.row_counts.mean())
    part = replace(observed.blocks.whole.of_rows(rows), weights=None)
    part = standardize(part, model.offsets.columns, np.ones(observed.shape[1]))
    errors, variances = row_model.left_out(part)
    # A column's loadings are a regression on the rows' factors, under the same ridge.
    counts, values = observed.column_counts[part.indices], model.matrix.values
    grams = np.outer(counts / observed.shape[0], values)
    degrees = np.sum(grams / (grams + row_model.noise[part.indices, None]), axis=1) + 1
    deviates = errors / np.sqrt(variances) / (1 - np.minimum(degrees / counts, MOST_LEVERAGE))
    return deviates[~(task.grouped | task.constant)[part.indices]]


def _sample_rows(counts: Array, model: RowModel, cells: float) -> Array:
    """Evenly spaced rows that have entries, as many as is cheap with this many cells in each."""
    rows, rank = np.flatnonzero(counts), len(model.level) + 4
    size = np.clip(CALIBRATION_WORK / ((cells + rank) * rank**2), FEWEST_ROWS, MOST_ROWS)
    return rows[:: int(np.ceil(len(rows) / size))]


def _calibration(deviates: Array) -> Array:
    """Quantiles of the size of a standard normal, and of these errors."""
    chances = np.linspace(0, 1 - 1 / max(min(len(deviates) / 4, 200), FEWEST_ERRORS), LEVELS)
    sizes = ndtri(0.5 + chances / 2)
    if len(deviates) < FEWEST_ERRORS:
        return np.array([sizes, sizes * (np.sqrt(np.mean(deviates**2)) if len(deviates) else 1.0)])
    return np.array(
        [sizes, np.quantile(np.abs(deviates), chances, method="weibull") * (chances > 0)]
    )
