"""From X, in memory or on Dask workers, to a tall and centred table of moderate scale."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array, pooled_size
from skrank._backend.blocks import Blocks, is_dask
from skrank._backend.caching import cached
from skrank._backend.memory import require_memory
from skrank._backend.warnings import warn
from skrank._data.dask_arrays import by_rows, is_dask_frame, map_rows, row_blocks, stand_in
from skrank._data.frames import column_label
from skrank._data.tables import check_features, read_table
from skrank._data.units import Units, working_unit
from skrank._fitting.noise import medians, spreads
from skrank._fitting.parameters import FLAG, given
from skrank._solvers.datafits.dense import cache_slices, typical_entry
from skrank._solvers.linalg.low_rank import LowRank

from .column_noise import ColumnSample

NARROW = 32  # up to this width the factors rival the data, which leaves no room for a faster layout
BYTES_PER_CELL = 24.0  # a working copy and the two parts
SAMPLED_CELLS = 1_000_000  # to measure the noise of each column
SQUARABLE = 1e150  # sums of squares of numbers up to this size stay finite


@dataclass(frozen=True, eq=False)
class ScaledTable:
    cells: Blocks  # (X − centre) / scale / unit, or its transpose
    centre: Array
    scale: Array
    unit: float
    flipped: bool
    observed: float  # the share of cells that are not holes

    def units(self, degree: int) -> Units:
        """For an objective that grows as this power of the data."""
        return Units(self.unit, self.unit * self.unit ** (degree - 1), transposed=self.flipped)

    def oriented(self, matrix: LowRank) -> LowRank:
        """A fit to the table, the way round that X is; or the reverse."""
        return matrix.adjoint() if self.flipped else matrix

    def unscaled(self, matrix: LowRank) -> LowRank:
        """A fit to the table as one to ``X − centre``, which is not in orthonormal form."""
        matrix = self.oriented(matrix)
        right = matrix.right * self.scale[:, None] if (self.scale != 1).any() else matrix.right
        return LowRank(matrix.left, matrix.values * self.unit, right)

    def expressed(self, signal: LowRank, offsets: Array | None = None) -> LowRank:
        """The inverse of `unscaled`, after adding any ``offsets`` to each row of the signal."""
        if offsets is not None and offsets.any():
            ones = np.ones((len(signal.left), 1))
            signal = signal.plus(LowRank(ones, np.ones(1), offsets[:, None]))
        scaled = LowRank(signal.left, signal.values / self.unit, signal.right / self.scale[:, None])
        return self.oriented(scaled.svd())


@dataclass(eq=False)
class Training:
    """X, checked, from which each step takes the table that it needs."""

    rows: Any  # an array, or a Dask array split by rows
    tall: Blocks  # X or its transpose, in its own type
    flipped: bool
    observed: float

    @cached
    def small_sample(self) -> ColumnSample:
        """Enough to see whether the noise is even, which every automatic fit asks."""
        return ColumnSample(self.rows, SAMPLED_CELLS // 25, widest=1000)

    @cached
    def sample(self) -> ColumnSample:
        return ColumnSample(self.rows, SAMPLED_CELLS, self.rows.shape[1])

    def as_stated(self, parameters: dict[str, Any]) -> ScaledTable:
        """The table of the convex problem. An automatic ``scale`` stands for none."""
        scale, centre = parameters["scale"], np.zeros(self.rows.shape[1])
        scale = np.array(scale, float) if np.ndim(scale) else centre + 1
        centred, standardised = is_centred(parameters), is_standardised(parameters)
        if centred or standardised:
            columns = self.tall if self.flipped else in_blocks(self.rows, transposed=True)
            centre = columns.stack(medians) if centred else centre
            scale = columns.stack(spreads) if standardised else scale
        return self.scaled(centre, scale)

    def scaled(self, centre: Array, scale: Array, unit: float | None = None) -> ScaledTable:
        """Without a ``unit``, it takes one that makes the typical cell moderate."""
        if self.flipped:
            cells = self.tall.map(_standardised, centre[:, None], scale[:, None])
        else:
            cells = self.tall.map(partial(_standardised, centre=centre, scale=scale))
        unit = unit or working_unit(pooled_size(cells.gather(typical_entry), cells.heights))
        if unit != 1:
            cells = cells.map(partial(_standardised, centre=np.zeros(1), scale=np.array([unit])))
        return ScaledTable(cells, centre, scale, unit, self.flipped, self.observed)


def is_centred(parameters: dict[str, Any]) -> bool:
    if isinstance(parameters["center"], str):
        return parameters["n_components"] is not None and not parameters["psd"]
    return bool(parameters["center"])


def is_standardised(parameters: dict[str, Any]) -> bool:
    return FLAG.accepts(parameters["scale"]) and bool(parameters["scale"])


def read_training(estimator: Any, X: Any, y: Any) -> Training:
    _require_memory(X)
    X = X.persist() if is_dask_frame(X) else X  # a shuffle would not repeat its order
    rows = read(X)
    check_table(estimator, X, rows, reset=True)
    check_problem(estimator, rows.shape)
    _require_memory(rows)
    flipped = rows.shape[0] < rows.shape[1]
    if is_dask(rows):
        check_separable(estimator, rows.shape)
        rows = map_rows(rows, lambda block: read(block).astype(float, copy=False), rows.shape[1])
    tall = in_blocks(rows, flipped).map(np.asarray)  # which stays on any workers
    task = partial(_observed_counts, axis=int(flipped))
    counts = tall.stack(task) if flipped else tall.sum(task)
    if not counts.any():
        raise ValueError("X has no observed entries. At least one is needed.")
    if not counts.all():
        names = ", ".join(column_label(X, j) for j in np.flatnonzero(counts == 0)[:10])
        warn(f"No values in column {names}: its low-rank part is 0.")
    if estimator.sparse_norm != "l1" and estimator.loss == "squared":
        _check_squarable(tall, estimator.sparse_norm)
    return Training(rows, tall, flipped, counts.sum() / tall.size)


def read(X: Any) -> Any:
    """A checked array, or a Dask array split by rows whose values the workers will check."""
    if is_dask(X):
        X = by_rows(X)
        read_table(np.ones((1, *X.shape[1:]), X.dtype))
        return X
    if scipy.sparse.issparse(X):
        raise TypeError(
            "RobustPCA needs dense data, as its results are dense, but sparse input was passed. "
            "Use X.toarray(), with NaN for any entries that are missing."
        )
    return read_table(X)


def check_table(model: Any, X: Any, rows: Any, reset: bool) -> None:
    """Record the columns of X, or compare them with those of the fit. ``rows`` is ``read(X)``."""
    check_features(model, stand_in(X) if is_dask_frame(X) else X, rows.shape, reset=reset)


def _require_memory(X: Any) -> None:
    """Refuse an array too large to fit. Its shape decides, so one on disk is not read."""
    if isinstance(X, np.ndarray):
        advice = "Fit some rows and decompose the rest, or pass a Dask array."
        require_memory(BYTES_PER_CELL * X.size, "RobustPCA", advice)


def in_blocks(rows: Any, transposed: bool = False) -> Blocks:
    """To transpose a Dask array, its workers exchange the data once, by tasks that can replay."""
    if not is_dask(rows):
        return Blocks.of(rows.T if transposed else rows)
    height = -(-rows.shape[1] // rows.numblocks[0])
    return row_blocks(rows.T.rechunk((height, -1), method="tasks") if transposed else rows)


def _standardised(block: Array, centre: Array, scale: Array) -> Array:
    """``(block − centre) / scale`` as float64, by rows unless it is narrow. It may share memory."""
    ready = block.dtype == np.float64 and (block.flags.c_contiguous or block.shape[1] <= NARROW)
    if ready and not centre.any() and (scale == 1).all():
        return block
    cells = np.empty(block.shape)
    centre, scale = np.broadcast_to(centre, block.shape), np.broadcast_to(scale, block.shape)
    for rows in cache_slices(slice(0, len(block)), block.shape[1]):
        np.subtract(block[rows], centre[rows], out=cells[rows])
        cells[rows] /= scale[rows]
    return cells


def _check_squarable(table: Blocks, sparse_norm: str) -> None:
    """Only ℓ1 clips a gross error before anything squares it."""
    largest, typical = max(table.gather(_largest)), max(table.gather(typical_entry))
    if largest > SQUARABLE * min(typical, 1.0):
        raise ValueError(
            f"X has an entry of size {largest:.0e}, too large for sparse_norm={sparse_norm!r}. "
            "Replace it with NaN, or use sparse_norm='l1'."
        )


def _largest(rows: Array) -> float:
    return float(np.nanmax(np.abs(rows, dtype=float), initial=0))


def _observed_counts(block: Array, axis: int) -> Array:
    holes = np.isnan(block)
    return block.shape[axis] - (holes.sum(axis) if holes.any() else np.zeros(block.shape[1 - axis]))


def report_empty_rows(rows: Any) -> Any:
    """The same rows, with a warning if any that are in memory have no data."""
    if not is_dask(rows) and (count := np.isnan(rows[np.isnan(rows[:, 0])]).all(axis=1).sum()):
        warn(f"{count} of the {len(rows)} rows have no values. They are placed at the centre.")
    return rows


def check_problem(model: Any, shape: tuple[int, ...]) -> None:
    bounded, penalised = given(model.sparse_bound) is not None, model.sparse_alpha is not None
    if bounded and penalised:
        raise ValueError(
            "Both sparse_bound and sparse_alpha were given. They are two forms of one "
            "regularisation: set sparse_bound='auto' or sparse_alpha=None."
        )
    if model.loss == "absolute" and (bounded or penalised):
        raise ValueError(
            "loss='absolute' has no sparse block to regularise. Leave out sparse_bound and "
            "sparse_alpha, or use loss='squared'."
        )
    if model.sparse_norm == "elastic_net" and bounded:
        raise ValueError(
            "sparse_norm='elastic_net' is a penalty only: give sparse_alpha, not sparse_bound."
        )
    if model.psd and shape[0] != shape[1]:
        raise ValueError(
            f"psd=True needs a square matrix, and X has shape {shape}. Pass a covariance or "
            "kernel matrix, or set psd=False."
        )
    for name, value in (("center", model.center), ("scale", model.scale)):
        if model.psd and not isinstance(value, str) and np.any(value):
            raise ValueError(f"{name}=True would break the symmetry of psd=True. Turn one off.")
    if np.ndim(model.scale) and len(model.scale) != shape[1]:
        raise ValueError(
            f"scale has {len(model.scale)} divisors, and X has {shape[1]} columns. Give one each."
        )
    if (model.n_components or 0) > min(shape):
        raise ValueError(
            f"n_components={model.n_components} is more than X can have, with n_samples={shape[0]} "
            f"and n_features={shape[1]}. Ask for at most {min(shape)}."
        )


def check_separable(model: Any, shape: tuple[int, ...]) -> None:
    """Refuse what is not a smooth sum over blocks of the longer side, as a Dask fit must be."""
    across = "rows" if shape[0] < shape[1] else "columns"
    norm = model.sparse_norm
    for refused, what, remedy in (
        (model.loss == "absolute", "loss='absolute'", "Use loss='squared'"),
        (model.entry_alpha, "entry_alpha", "Leave it out"),
        (model.psd, "psd=True", "Set psd=False"),
        (norm == "lp" and model.p > 1, "sparse_norm='lp'", "Use 'l1'"),
        (norm == across, f"sparse_norm={norm!r} with shape {shape}", "Use 'l1'"),
        (given(model.sparse_bound) is not None, "A numeric sparse_bound", "Give sparse_alpha"),
        (model.solver not in ("auto", "factored"), f"solver={model.solver!r}", "Use 'auto'"),
    ):
        if refused:
            raise ValueError(
                f"{what} cannot be fitted by blocks, and X is a Dask collection. {remedy}, or "
                "pass X.compute()."
            )
