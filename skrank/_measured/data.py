"""From rows of measurements, in memory or on Dask workers, to one datafit of moderate scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, pooled_size, typical_size
from skrank._backend.blocks import Blocks
from skrank._data.dask_arrays import beside, on_one_block, row_blocks
from skrank._data.measurements import entry_size, read_vector, read_weights, require_comparable_rows
from skrank._data.units import working_unit
from skrank._solvers.datafits.designs import Design
from skrank._solvers.terms.losses import Squared

from .datafits import BlockPosition, RowDatafit, SummedDatafit, WeightedDatafit, sample_rows
from .layout import Layout, make_design


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: Any
    y: Array
    weights: Array | None

    @classmethod
    def read(cls, read_X: Callable[[Any], Any], X: Any, y: Any, sample_weight: Any) -> "Rows":
        matrix = read_X(X)
        y = read_vector(y, "y", matrix.shape[0])
        return cls(matrix, y, read_weights(sample_weight, len(y)))

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that a block is costly to move."""
        return getattr(self.matrix, "nbytes", 0) + self.y.nbytes


@dataclass(frozen=True)
class Scales:
    """What X is multiplied by, and what y and the weights are divided by."""

    parts: tuple[float, ...]
    target: float
    weight: float
    matrix: float  # the unit of W that results


@dataclass(frozen=True, eq=False)
class ScaledRows:
    datafit: RowDatafit  # under the squared loss
    scales: Scales
    designs: list[Design]  # if the rows are remote, one row each with the same column energies
    all_zero: bool  # whether y is


def remote_rows(read_X: Callable[[Any], Any], X: Any, y: Any, sample_weight: Any) -> Blocks:
    """The `Rows` of each block of an array from `by_rows`."""
    vectors = beside(X, y, "y"), beside(X, sample_weight, "sample_weight")
    return row_blocks(X).map(partial(on_one_block, Rows.read, read_X), *vectors)


def load(rows: Rows | Blocks, layout: Layout, robust: bool) -> ScaledRows:
    measure = partial(_sizes, layout=layout, robust=robust)
    sizes = np.array(
        [measure(rows)] if isinstance(rows, Rows) else rows.gather(partial(on_one_block, measure))
    )
    weight, count = sizes[:, :2].sum(axis=0)
    if not count:
        raise ValueError("Every sample_weight is zero. At least one weight must be non-zero.")
    size = pooled_size(sizes[:, 3], sizes[:, 1]) if robust else sizes[:, 3].max()
    parts = tuple(1 / working_unit(largest) for largest in sizes[:, 4:].max(axis=0))
    target = working_unit(size)
    matrix = target * parts[0] * (1 if layout.kind == "linear" else parts[-1])
    scales = Scales(parts, target, float(weight / count), matrix)
    before, total_rows = np.cumsum(sizes[:, 0]) - sizes[:, 0], int(sizes[:, 2].sum())
    positions = [BlockPosition(earlier, weight, total_rows) for earlier in before]
    if isinstance(rows, Rows):
        designs = layout.designs(rows.matrix, parts, rows.weights)
        return ScaledRows(
            _datafit(rows, positions[0], layout, scales, designs), scales, designs, not size
        )
    energies = rows.sum(partial(_column_energies, layout=layout, scales=scales))
    designs = [make_design(np.sqrt(part)[None]) for part in energies]
    datafits = rows.map(partial(_datafit, layout=layout, scales=scales), positions)
    return ScaledRows(SummedDatafit(datafits, layout.form(designs)), scales, designs, not size)


def _column_energies(rows: Rows, layout: Layout, scales: Scales) -> tuple[Array | None, ...]:
    designs = layout.designs(rows.matrix, scales.parts, rows.weights)
    return tuple(design.column_energies for design in designs)


def _sizes(rows: Rows, layout: Layout, robust: bool) -> list[float]:
    """The total weight, the rows with weight, all rows, and the sizes of y and of X's parts."""
    require_comparable_rows(rows.matrix)
    y = rows.y if rows.weights is None else rows.y[rows.weights > 0]
    size = typical_size(y) if robust else np.abs(y).max(initial=0)
    weight = len(y) if rows.weights is None else rows.weights.sum()
    return [weight, len(y), len(rows.y), size, *map(entry_size, layout.parts(rows.matrix))]


def _datafit(
    rows: Rows,
    position: BlockPosition,
    layout: Layout,
    scales: Scales,
    designs: list[Design] | None = None,
) -> WeightedDatafit:
    y, weights = rows.y, rows.weights
    sampled = sample_rows(len(y), weights, position)
    if weights is not None:
        y, weights = np.where(weights > 0, y, 0.0), weights / scales.weight
        weights = None if (weights == 1).all() else weights
    form = layout.form(designs or layout.designs(rows.matrix, scales.parts))
    return WeightedDatafit(form, Squared(weights), y / scales.target, sampled)
