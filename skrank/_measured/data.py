"""From rows of measurements, in memory or on Dask workers, to one datafit of moderate scale."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skrank._backend.arrays import Array, adjoint, typical_size
from skrank._backend.blocks import Blocks
from skrank._backend.caching import cached
from skrank._data.measurements import entry_size, merge_repeats
from skrank._data.units import working_unit
from skrank._solvers.datafits.designs import DenseDesign, Design
from skrank._solvers.datafits.rows import Energies, LocalRows, RemoteRows, RowDatafit
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg import lapack
from skrank._solvers.terms.losses import Squared

from .layout import Layout, make_design
from .read import Rows
from .specification import Specification

SAMPLE_SIZE = 20_000  # rows, from which the noise is estimated
AXES_SIDE = 2000  # up to which the eigenvectors of X's moments cost less than they save


@dataclass(frozen=True, eq=False)
class Scales:
    """The solver sees ``parts · X``, ``y / target`` and the weights over ``weight``."""

    parts: tuple[float, ...]
    target: float
    weight: float
    matrix: float  # the unit of W that results


@dataclass(frozen=True, eq=False)
class ScaledRows:
    rows: Blocks
    layout: Layout
    scales: Scales
    datafit: RowDatafit  # under the squared loss
    mean: float  # of the targets
    least: float
    greatest: float
    equal_weights: bool  # whether the weights do no more than leave rows out

    @property
    def wild(self) -> bool:
        """Whether some targets are too far above the others to be squared beside them."""
        return bool(max(self.greatest, -self.least) > 1e12)

    def lowered(self, offset: Any) -> RowDatafit:
        """The datafit without a rough intercept, beside which the signal could be lost."""
        if not np.any(offset):
            return self.datafit
        rows: Any = self.datafit.changed(lambda rows: replace(rows, targets=rows.targets - offset))
        return rows if rows.in_memory else RemoteRows(rows.blocks, rows.energies, Squared())

    @property
    def operator(self) -> bool:
        return self.rows.in_memory and isinstance(self.rows.whole.matrix, LinearOperator)

    @property
    def has_few_patterns(self) -> bool:
        """Whether X is an operator that may see the whole signal too seldom to rule out errors."""
        if not self.operator or self.windows is not None:
            return False
        return getattr(self.rows.whole.matrix, "pattern_shape", (1,))[0] < 6

    @cached
    def windows(self) -> Any:
        """What each pattern sees of the signal, if X is an operator that knows; or else None."""
        matrix = self.rows.whole.matrix if self.rows.in_memory else None
        return getattr(matrix, "patch_weights", lambda: None)()


def load(rows: Blocks, layout: Layout, wanted: Specification) -> ScaledRows:
    if rows.in_memory and wanted.bound is None and layout.kind != "outputs":
        rows = rows.map(lambda r: Rows(*merge_repeats(r.matrix, r.y, r.weights)))
    sizes = np.array(rows.gather(partial(_sizes, layout=layout)))
    weight, count, total = sizes[:, :3].sum(axis=0)
    least, greatest, heaviest = sizes[:, 3].min(), sizes[:, 4].max(), sizes[:, 5].max()
    wanted.check_targets(least)
    sampled, first_rows = _sampled(rows)
    sample = rows.stack(lambda block, some: block.y[some], sampled)

    offset = background(sample) if wanted.intercept and wanted.on_residuals else 0.0
    largest = max(np.max(greatest - offset), np.max(offset - least))
    target = working_unit((typical_size(sample - offset) if wanted.adaptive else 0) or largest)
    parts = tuple(1 / working_unit(size) for size in sizes[:, 6:].max(axis=0))
    unit = target * parts[0] * (1 if layout.linear else parts[-1])
    scales = Scales(parts, target, float(weight / count), unit)

    energies = _energies(rows, layout, scales, wanted.intercept is not False)
    blocks = rows.map(partial(_datafit, layout, scales, energies), sampled, first_rows)
    datafit = blocks.whole if blocks.in_memory else RemoteRows(blocks, energies, Squared())
    mean, least, greatest = np.array([total / weight, least, greatest]) / target
    equal_weights = bool(np.isclose(heaviest, scales.weight, atol=0))
    return ScaledRows(rows, layout, scales, datafit, mean, least, greatest, equal_weights)


def gram(design: Design, weights: Array) -> Array:
    """``Xᴴ diag(weights) X``."""
    return Quadratic(design).adjoint(weights).dense_square()


def background(sample: Array) -> Any:
    """Roughly the constant under intensities, which lies 1.1 to 1.4 deviations below the median."""
    median = np.median(sample, axis=0)
    return median - 1.25 * np.median(np.abs(sample - median), axis=0)


def _sizes(rows: Rows, layout: Layout) -> list[float]:
    """The total weight, the rows with weight, y's sum and range, the top weight and X's sizes."""
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    y, weight, total = rows.y[weights > 0], weights.sum(), np.sum(weights @ rows.counted)
    extremes = y.min(initial=np.inf), y.max(initial=-np.inf), weights.max()
    return [weight, len(y), total, *extremes, *map(entry_size, layout.parts(rows.matrix))]


def sample_of_y(rows: Blocks) -> Array:
    return rows.stack(lambda block, some: block.y[some], _sampled(rows)[0])


def _sampled(rows: Blocks) -> tuple[Blocks, list[float]]:
    """Each block's part of the sample, and the position of its first row."""
    weights = rows.gather(lambda r: len(r.y) if r.weights is None else r.weights.sum())
    heights = rows.gather(lambda r: len(r.y))
    before, first_rows = (list(np.cumsum(sizes) - sizes) for sizes in (weights, heights))
    return rows.map(
        partial(sample_rows, total=sum(weights), height=sum(heights)), before
    ), first_rows


def sample_rows(rows: Rows, weight_before: float = 0, total: float = 0, height: int = 0) -> Array:
    """A block's part of a fixed sample, in which a row appears in proportion to its weight.

    ``total`` and ``height`` are the weight and the number of all the rows, if there are others.
    """
    length, weights, height = len(rows.y), rows.weights, height or len(rows.y)
    size = min(1 if weights is None else 8, SAMPLE_SIZE // height) * height or SAMPLE_SIZE
    if weights is None and size == height:
        return np.arange(length)
    totals = np.arange(1.0, length + 1) if weights is None else np.cumsum(weights)
    strata = np.arange(size) + np.random.default_rng(0).random(size)
    levels = strata * ((total or totals[-1]) / size) - weight_before
    return np.searchsorted(totals, levels[(levels >= 0) & (levels < totals[-1])], side="right")


def _datafit(
    layout: Layout, scales: Scales, energies: Energies, rows: Rows, sampled: Array, first_row: float
) -> LocalRows:
    targets, weights = rows.counted / scales.target, rows.weights
    if weights is not None:
        weights = np.broadcast_to(weights / scales.weight, targets.T.shape).T
        weights = None if (weights == 1).all() else np.ascontiguousarray(weights)
    form = layout.form(layout.designs(rows.matrix, scales.parts))
    return LocalRows(form, Squared(weights), targets, sampled, int(first_row), energies)


def _energies(rows: Blocks, layout: Layout, scales: Scales, centred: bool) -> Energies:
    """Along the principal axes for linear measurements, whose columns are often collinear."""
    linear, dense = layout.linear, not rows.in_memory or isinstance(rows.whole.matrix, np.ndarray)
    side = layout.shape[0] if layout.regression else max(layout.shape)
    if not (linear and (dense or layout.regression) and side <= AXES_SIDE):
        each = rows.gather(partial(_column_energies, layout, scales))
        sides: list[Any] = [
            None if part[0] is None else sum(part) for part in zip(*each, strict=True)
        ]
        if linear:
            return Energies((sides[0] if layout.kind == "outputs" else None, None))
        return Energies((sides[0], sides[-1]))
    weight, total, left, right = rows.sum(partial(_moments, layout, scales))
    if centred:
        left = left - total @ adjoint(total) / weight
        right = right - adjoint(total) @ total / weight
    if layout.hermitian:
        left = right = (left + right) / 2
    right = np.eye(layout.shape[1]) if layout.kind == "outputs" else right / (left.trace() or 1)
    values, axes = zip(*map(lapack.eigh, (left, right)), strict=True)
    first, second = (np.where(side > 1e-13 * side[0], side, 0) for side in values)
    return Energies((first, second), axes if first.any() and second.any() else None)


def _column_energies(layout: Layout, scales: Scales, rows: Rows) -> list[Array | None]:
    return [
        part.column_energies for part in layout.designs(rows.matrix, scales.parts, rows.weights)
    ]


def _moments(layout: Layout, scales: Scales, rows: Rows) -> tuple[Any, ...]:
    """The weighted sums of 1, A, AAᴴ and AᴴA over the rows, each taken as a matrix A."""
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights / scales.weight
    if layout.regression:
        design = make_design(rows.matrix, scales.parts[0])
        left, total = gram(design, weights).conj(), design.apply_adjoint(weights[:, None]).conj()
        return weights.sum(), total, left, left.trace()[None, None]
    height, (total, left, right) = layout.shape[0], np.zeros((3, 1, 1))
    for part, chunk in DenseDesign(rows.matrix).chunks(slice(0, len(weights))):
        roots = np.sqrt(weights[part])
        stack = (chunk * (scales.parts[0] * roots[:, None])).reshape(len(chunk), height, -1)
        beside, above = stack.swapaxes(0, 1).reshape(height, -1), stack.reshape(-1, stack.shape[2])
        total = total + np.tensordot(roots, stack, 1)
        left, right = left + beside @ adjoint(beside), right + adjoint(above) @ above
    return weights.sum(), total, left, right
