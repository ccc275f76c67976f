"""From X, in memory or on Dask workers, to a tall and centred table of moderate scale."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array, pooled_size
from skrank._backend.blocks import Blocks, is_dask
from skrank._backend.memory import require_memory
from skrank._backend.warnings import warn
from skrank._data.dask_arrays import by_rows, is_dask_frame, map_rows, row_blocks, stand_in
from skrank._data.frames import column_label
from skrank._data.tables import check_features, read_table
from skrank._data.units import Units, working_unit
from skrank._fitting.noise import medians, spreads
from skrank._fitting.parameters import given
from skrank._solvers.datafits.dense import scaled_copy, typical_entry
from skrank._solvers.linalg.low_rank import LowRank

NARROW = 32  # up to this width the factors rival the data, which leaves no room for a faster layout
BYTES_PER_CELL = 24.0  # a working copy and the two parts
SQUARABLE = 1e150  # sums of squares of numbers up to this size stay finite


@dataclass(frozen=True, eq=False)
class ScaledTable:
    source: Any  # X, which only lends the names of its columns
    rows: Any  # X as an array, or as a Dask array split by rows
    table: Blocks  # (X − centre) / scale / unit, or its transpose
    centre: Array
    scale: Array
    unit: float
    flipped: bool
    observed: float  # the share of cells that are not holes

    def units(self, degree: int) -> Units:
        """For an objective that grows as this power of the data."""
        return Units(self.unit, self.unit * self.unit ** (degree - 1), transposed=self.flipped)

    def oriented(self, matrix: LowRank) -> LowRank:
        """A fit to the table, the way round that X is."""
        return matrix.adjoint() if self.flipped else matrix

    def restored(self, cells: Array | None) -> Array | None:
        """An array like the table, overwritten to be in the unit of X and the same way round."""
        if cells is None:
            return None
        cells = cells.T if self.flipped else cells
        return np.multiply(cells, self.unit * self.scale, out=cells)


def read_training(estimator: Any, X: Any, y: Any) -> ScaledTable:
    require_room(X)
    X = X.persist() if is_dask_frame(X) else X  # a shuffle would not repeat its order
    rows = read(X)
    check_table(estimator, X, rows, reset=True)
    check_problem(estimator, rows.shape)
    if is_dask(rows):
        check_separable(estimator, rows.shape)
    return load(X, rows, estimator.center, estimator.scale)


def read(X: Any, name: str = "RobustPCA") -> Any:
    """A checked array, or a Dask array split by rows whose values the workers will check."""
    if is_dask(X):
        X = by_rows(X)
        read_table(np.ones((1, *X.shape[1:]), X.dtype))
        return X
    if scipy.sparse.issparse(X):
        raise TypeError(
            f"{name} needs dense data, as its results are dense, but sparse input was passed. "
            "Use X.toarray(), with NaN for any entries that are missing."
        )
    return read_table(X)


def check_table(model: Any, X: Any, rows: Any, reset: bool) -> None:
    """Record the columns of X, or compare them with those of the fit. ``rows`` is ``read(X)``."""
    check_features(model, stand_in(X) if is_dask_frame(X) else X, rows.shape, reset=reset)


def require_room(X: Any) -> None:
    """Refuse an array too large to fit. Its shape decides, so one on disk is not read."""
    if isinstance(X, np.ndarray):
        advice = "Fit some rows and decompose the rest, or pass a Dask array."
        require_memory(BYTES_PER_CELL * X.size, "RobustPCA", advice)


def load(X: Any, rows: Any, center: bool, scaled: bool) -> ScaledTable:
    """``rows`` is ``read(X)``. X itself only lends the names of its columns."""
    require_room(rows)
    width, flipped = rows.shape[1], rows.shape[0] < rows.shape[1]
    given_rows = rows
    rows = map_rows(rows, read_block, width) if is_dask(rows) else rows
    centre, scale = np.zeros(width), np.ones(width)
    columns = in_blocks(rows, transposed=center or scaled)
    if center:
        rows = rows - (centre := columns.stack(medians))
    if scaled:
        rows = rows / (scale := columns.stack(spreads))
    table = in_blocks(rows, flipped).map(_laid_out)
    sizes, observed = table.sum(partial(_survey, flipped=flipped))
    counts = np.concatenate(observed) if flipped else observed
    report_empty(X, counts, "its low-rank part is 0")
    if (unit := working_unit(pooled_size(sizes, table.heights))) != 1:
        table = table.map(partial(scaled_copy, unit=unit))
    return ScaledTable(
        X, given_rows, table, centre, scale, unit, flipped, counts.sum() / table.size
    )


def in_blocks(rows: Any, transposed: bool = False) -> Blocks:
    """To transpose a Dask array, its workers exchange the data once, by tasks that can replay."""
    if not is_dask(rows):
        return Blocks.of(rows.T if transposed else rows)
    height = -(-rows.shape[1] // rows.numblocks[0])
    return row_blocks(rows.T.rechunk((height, -1), method="tasks") if transposed else rows)


def _laid_out(block: Array) -> Array:
    narrow = block.shape[1] <= NARROW and block.dtype == np.float64
    return block if narrow else scaled_copy(block, 1.0)


def check_squarable(data: ScaledTable, sparse_norm: str) -> None:
    """Only ℓ1 clips a gross error before anything squares it."""
    largest = max(data.table.sum(_largest)[0])
    if largest * max(data.unit, 1.0) > SQUARABLE:
        raise ValueError(
            f"X has an entry of size {largest * data.unit:.0e}, too large for "
            f"sparse_norm={sparse_norm!r}. Replace it with NaN, or use sparse_norm='l1'."
        )


def _largest(rows: Array) -> tuple[list[float]]:
    return ([float(np.nanmax(np.abs(rows), initial=0))],)


def read_block(block: Any) -> Array:
    return read(block).astype(float, copy=False)


def _survey(block: Array, flipped: bool) -> tuple[list[float], Any]:
    observed = [_observed_counts(block.T)] if flipped else _observed_counts(block)
    return [typical_entry(block)], observed


def _observed_counts(rows: Array) -> Array:
    holes = np.isnan(rows)
    return len(rows) - holes.sum(axis=0) if holes.any() else np.full(rows.shape[1], len(rows))


def report_empty_rows(rows: Any) -> Any:
    """The same rows, with a warning if any that are in memory have no data."""
    if not is_dask(rows) and (count := np.isnan(rows[np.isnan(rows[:, 0])]).all(axis=1).sum()):
        warn(f"{count} of the {len(rows)} rows have no values. They are placed at the centre.")
    return rows


def report_empty(X: Any, counts: Array, consequence: str) -> None:
    if not counts.any():
        raise ValueError("X has no observed entries. At least one is needed.")
    if not counts.all():
        names = ", ".join(column_label(X, j) for j in np.flatnonzero(counts == 0)[:10])
        warn(f"No values in column {names}: {consequence}.")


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
    for name in ("center", "scale"):
        if model.psd and getattr(model, name):
            raise ValueError(f"{name}=True would break the symmetry of psd=True. Turn one off.")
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
