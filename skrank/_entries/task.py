"""The entries of one fit in working units, and what is asked of the model."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._data.entries import EntryData, Observations, merge_repeats
from skrank._data.units import Units
from skrank._solvers.datafits.base import Datafit

from .offsets import Offsets, column_means, fit_offsets, fit_scaling, standardize
from .weights import in_working_unit


@dataclass(frozen=True, eq=False)
class Task:
    """``observed`` holds ``(X - centres) / scales``, with the repeats of a position merged."""

    observed: EntryData
    centres: Array
    scales: Array
    constant: Array  # the columns that hold no more than one value, up to rounding
    means: Array  # of the columns of X
    totals: Array  # their weights
    units: Units
    weight: float  # what the weights were divided by
    center: str | None
    scale: bool
    new_rows: bool  # whether training rows must be filled just as new ones will be
    max_rank: int
    groups: Array  # for each column, its source: one-hot columns share one

    @classmethod
    def read(
        cls,
        given: EntryData,
        center: str | None,
        scale: bool,
        new_rows: bool,
        max_rank: int | None = None,
        groups: Array | None = None,
    ) -> "Task":
        observed, weight = in_working_unit(given.map(lambda part: merge_repeats(part)[0]))
        means, totals = column_means(observed)
        centres, scales, unit, constant = fit_scaling(observed, means, totals, center, scale)
        repeated = observed.count < given.count
        loss = given.blocks.sum(partial(_repeat_loss, scales)) if repeated else 0.0
        units = Units(unit, weight * unit * unit, loss * unit * unit)
        observed = observed.map(partial(standardize, centres=centres, scales=scales))
        groups = np.arange(len(means)) if groups is None else groups
        columns = centres, scales, constant, means, totals
        asked = center, scale, new_rows, max_rank or min(observed.shape), groups
        return cls(observed, *columns, units, weight, *asked)

    @property
    def centres_columns(self) -> bool:
        """Whether each column has lost its own mean."""
        return self.center == "columns" or (self.center == "both" and self.scale)

    @cached
    def offsets(self) -> Offsets:
        """Those that the convex problem leaves out."""
        return fit_offsets(self.observed, "both" if self.center == "both" else None)

    @cached
    def residuals(self) -> EntryData:
        return self.offsets.removed_from(self.observed)

    @cached
    def datafit(self) -> Datafit:
        return self.residuals.datafit()

    @cached
    def grouped(self) -> Array:
        """Which columns are one-hot."""
        return np.bincount(self.groups)[self.groups] > 1

    @cached
    def importance(self) -> Array:
        """Weights on squared errors, under which a one-hot group counts as one column."""
        shares = np.where(self.grouped, self.means, 0.5)
        spreads = np.bincount(self.groups, shares * (1 - shares))[self.groups]
        squares = np.where(self.grouped, self.scales, 0.5) ** 2
        return np.divide(squares, spreads, out=np.ones(len(shares)), where=spreads > 0)


def _repeat_loss(scales: Array, part: Observations) -> float:
    """The loss among the repeats of one position, which no matrix can remove."""
    _, columns, moves = merge_repeats(part)
    return 0.5 * float(np.sum((moves / scales[columns]) ** 2))
