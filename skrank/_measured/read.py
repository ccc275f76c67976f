"""From the arguments of ``fit``, ``predict`` and ``score`` to checked blocks of rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks, is_dask
from skrank._data.dask_arrays import beside, on_one_block, paired, row_blocks, stand_in
from skrank._data.measurements import (
    as_rows,
    count_outputs,
    flatten_matrices,
    read_matrix,
    read_targets,
    read_weights,
    require_adjoint,
    require_comparable_rows,
)
from skrank._data.tables import as_array, check_features, read_numbers
from skrank._fitting.run import require_factor_memory

from .layout import Layout, checked_shape


@dataclass(frozen=True, eq=False)
class Rows:
    """One block of measurements."""

    matrix: Any
    y: Array
    weights: Array | None

    @property
    def counted(self) -> Array:
        """y, with 0 where the weight is."""
        return self.y if self.weights is None else np.where(self.weights > 0, self.y.T, 0.0).T

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that a block is costly to move."""
        return getattr(self.matrix, "nbytes", 0) + self.y.nbytes


class Measurements(NamedTuple):
    rows: Blocks  # of `Rows`
    layout: Layout
    real: bool  # whether X is
    guess: Array | None = None  # at the signal


def read_intensities(
    estimator: Any, X: Any, y: Any, sample_weight: Any, signal_init: Any
) -> Measurements:
    """The training data of phase retrieval."""
    _require_y(estimator, y)
    matrix = read_matrix(stand_in(X) if is_dask(X) else X, allow_complex=True)
    _check_width(estimator, X, matrix, reset=True)
    size, odd = divmod(matrix.shape[1], 2 if estimator.measurement == "bilinear" else 1)
    if odd:
        raise ValueError(
            "With measurement='bilinear', X is [A | B] with halves of equal width, but it "
            f"has {matrix.shape[1]} feature(s). Pass np.hstack([A, B])."
        )
    real = estimator.signal_type in ("real", "nonnegative") and np.iscomplexobj(matrix)
    layout = Layout(estimator.measurement, (size, size), True, real)
    rows = _training_rows(estimator, layout, X, matrix, y, sample_weight)
    guess = None if signal_init is None else _guess(signal_init, size)
    return Measurements(rows, layout, not np.iscomplexobj(matrix), guess)


def read_measurements(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Measurements:
    """The training data of matrix sensing."""
    _require_y(estimator, y)
    kind, shape = estimator.measurement, estimator.shape
    flat, held = _flattened(stand_in(X) if is_dask(X) else X, kind, shape)
    outputs = count_outputs(y) if kind == "linear" and held is None else 1
    kind = "outputs" if outputs > 1 else kind
    matrix = read_matrix(flat, allow_complex=kind != "outputs")
    _check_width(estimator, X, matrix, reset=True)
    if kind != "outputs" and count_outputs(y) > 1 and np.shape(y)[0] == matrix.shape[0]:
        raise ValueError(
            f"y has {count_outputs(y)} columns. Several outputs need measurement='linear' "
            "and an X of two axes."
        )
    shape = checked_shape(kind, held or shape, matrix.shape[1], outputs, estimator.psd)
    layout = Layout(kind, shape, bool(kind == "quadratic" or estimator.psd))
    rows = _training_rows(estimator, layout, X, matrix, y, sample_weight)
    return Measurements(rows, layout, not np.iscomplexobj(matrix))


def read_design(X: Any, layout: Layout) -> Any:
    """X, or one block of it, as a finite matrix or operator."""
    flat = _flattened(X, layout.kind, layout.shape)[0]
    return read_matrix(flat, allow_complex=layout.kind != "outputs")


def read_new_design(estimator: Any, X: Any, layout: Layout) -> Any:
    """The same, checked against the training columns. For Dask it is a stand-in of one row."""
    matrix = read_design(stand_in(X) if is_dask(X) else X, layout)
    _check_width(estimator, X, matrix, reset=False)
    return matrix


def read_test_rows(estimator: Any, X: Any, y: Any, sample_weight: Any, layout: Layout) -> Blocks:
    _require_y(estimator, y)
    return _blocks(layout, X, read_new_design(estimator, X, layout), y, sample_weight)


def _training_rows(
    estimator: Any, layout: Layout, X: Any, matrix: Any, y: Any, sample_weight: Any
) -> Blocks:
    rows = _blocks(layout, X, matrix, y, sample_weight)
    require_adjoint(matrix)
    check = _require_usable if rows.in_memory else partial(on_one_block, _require_usable)
    if not any(rows.gather(check)):
        raise ValueError("Every sample_weight is zero. At least one weight must be non-zero.")
    require_factor_memory(layout.shape, estimator.max_rank, layout.hermitian)
    return rows


def _require_usable(rows: Rows) -> bool:
    """Whether any row has weight, once none is known to be beyond the range of the others."""
    require_comparable_rows(rows.matrix)
    return rows.weights is None or bool(rows.weights.any())


def _blocks(layout: Layout, X: Any, matrix: Any, y: Any, sample_weight: Any) -> Blocks:
    """``matrix`` is X as it was read. On Dask, the workers read their own blocks."""
    if not is_dask(X):
        return Blocks([_rows(layout, matrix, y, sample_weight)], matrix.shape[:1])
    X, y, sample_weight = paired(X, y, sample_weight)
    vectors = beside(X, y, "y", layout.outputs), beside(X, sample_weight, "sample_weight")
    return row_blocks(X).map(partial(on_one_block, partial(_read_block, layout)), *vectors)


def _read_block(layout: Layout, X: Any, y: Any, sample_weight: Any) -> Rows:
    return _rows(layout, read_design(X, layout), y, sample_weight)


def _rows(layout: Layout, matrix: Any, y: Any, sample_weight: Any) -> Rows:
    weights = read_weights(as_rows(sample_weight, matrix, shared=True), matrix.shape[0])
    unused = None if weights is None else weights == 0
    y = read_targets(as_rows(y, matrix), matrix.shape[0], layout.outputs, unused)
    return Rows(matrix, y, weights)


def _flattened(X: Any, kind: str, shape: Any) -> tuple[Any, tuple[int, int] | None]:
    """X with one measurement to a row, and the shape of the matrices that it held, if any."""
    flat, held = flatten_matrices(X)
    if held is not None and kind != "linear":
        raise ValueError("X has three axes, which needs HuberMatrixSensing(measurement='linear').")
    if held is not None and shape is not None and tuple(shape) != held:
        raise ValueError(f"X holds matrices of shape {held}, not {tuple(shape)}.")
    return flat, held


def _require_y(estimator: Any, y: Any) -> None:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")


def _check_width(estimator: Any, X: Any, matrix: Any, reset: bool) -> None:
    named = (stand_in(X) if is_dask(X) else X) if hasattr(X, "columns") else None
    check_features(estimator, named, matrix.shape, reset=reset)


def _guess(signal_init: Any, size: int) -> Array:
    """As a complex vector whose largest entry is 1."""
    guess = read_numbers(as_array(signal_init).ravel(), "signal_init", "It must hold numbers.")
    if len(guess) != size or not (np.isfinite(guess).all() and guess.any()):
        raise ValueError(
            f"signal_init has {len(guess)} entries. It needs {size} finite ones, not all 0."
        )
    return guess.astype(complex) / guess[np.abs(guess).argmax()]
