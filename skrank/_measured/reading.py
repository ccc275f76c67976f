"""From ``X``, ``y`` and ``sample_weight`` as people hold them, to checked arrays and operators."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.utils.validation import column_or_1d

from .._input import column_label, read_table
from .._solvers.arrays import Array

TINY_ENTRIES = 2**12


def read_matrix(X: Any, allow_complex: bool) -> Any:
    """A finite array, CSR matrix or operator. It may share memory with ``X``."""
    if not (isinstance(X, LinearOperator) or scipy.sparse.issparse(X)):
        table = read_table(X, allow_complex=allow_complex)
        height = max(1, 2**20 // table.shape[1])  # no mask as large as the data
        for start in range(0, len(table) if table.dtype.kind in "fc" else 0, height):
            if (holes := np.isnan(table[start : start + height])).any():
                raise _not_finite(X, int(holes.any(axis=0).argmax()))
        return table
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X has shape {X.shape}. It needs two axes, and neither may be empty.")
    if np.issubdtype(X.dtype, np.complexfloating) and not allow_complex:
        raise ValueError("Complex data not supported, other than with measurement='quadratic'.")
    if isinstance(X, LinearOperator):
        return X
    matrix = scipy.sparse.csr_array(X)
    if not matrix.has_canonical_format:  # SciPy would sooner or later sort the caller's arrays
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        raise _not_finite(X, int(matrix.indices[finite.argmin()]))
    return matrix.toarray() if X.shape[0] * X.shape[1] <= TINY_ENTRIES else matrix


def _not_finite(X: Any, column: int) -> ValueError:
    return ValueError(
        f"Column {column_label(X, column)} of X contains NaN or infinity. A measurement must be "
        "known in full: leave those rows out."
    )


def read_vector(values: Any, name: str, length: int) -> Array:
    """One finite real number for each row of X."""
    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if np.iscomplexobj(array):
        hint = " Pass intensities, such as abs(field)**2." if name == "y" else ""
        raise ValueError(f"Complex data not supported in {name}, which must be real.{hint}")
    if name == "y" and array.shape == (length, 1):
        column_or_1d(np.empty(array.shape), warn=True)
    elif array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, which is inconsistent with the {length} rows of X. "
            f"Give one number for each row; if they are images, pass {name}.ravel()."
        )
    try:
        vector = read_table(array.reshape(-1, 1))[:, 0].astype(float, copy=False)
    except ValueError as error:
        raise ValueError(str(error).replace("Column 0", name).split(". ")[0] + ".") from None
    if np.isnan(vector).any():
        raise ValueError(
            f"{name} contains NaN, first at row {np.isnan(vector).argmax()}. Leave those rows out."
        )
    return vector


def read_weights(sample_weight: Any, length: int) -> Array | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(length, sample_weight)
    weights = read_vector(sample_weight, "sample_weight", length)
    if weights.min() < 0:
        raise ValueError("sample_weight has negative values. Use 0 to leave a measurement out.")
    return weights


def merge_repeats(matrix: Any, y: Array, weights: Array | None) -> tuple[Any, Array, Array | None]:
    """Sort a tiny problem's rows, and turn exact repeats into weights.

    Such a problem often has many optima, and then rounding alone would let the order of the rows,
    or repeating a row in place of weighting it, decide which one is returned.
    """
    if not isinstance(matrix, np.ndarray) or matrix.size > TINY_ENTRIES:
        return matrix, y, weights
    if weights is not None and not weights.any():
        return matrix, y, weights
    rows = np.column_stack([y, matrix])
    order = np.lexsort(rows.T)
    order = order if weights is None else order[weights[order] > 0]
    rows = rows[order]
    firsts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    totals = np.add.reduceat(np.ones(len(rows)) if weights is None else weights[order], firsts)
    return rows[firsts, 1:], y[order[firsts]], totals


def entry_size(matrix: Any) -> float:
    """The rough size of the larger entries."""
    if isinstance(matrix, np.ndarray):
        rows = matrix[:: max(1, matrix.size // 2**14)]
        values = rows if rows.any() else matrix
    elif isinstance(matrix, LinearOperator):
        probe = np.random.default_rng(0).standard_normal((matrix.shape[1], 1))
        values = matrix @ (probe / np.linalg.norm(probe))
        if not np.isfinite(values).all():
            raise ValueError("The operator X returns NaN or infinity for a finite vector.")
    else:
        values = matrix.data
    return float(np.abs(values).max(initial=0))


def require_adjoint(matrix: Any) -> None:
    """Refuse an operator whose adjoint is missing or wrong: no gap could be trusted."""
    if not isinstance(matrix, LinearOperator) or type(matrix).__module__ == "skrank.operators":
        return
    rng = np.random.default_rng(0)
    vector, other = (rng.standard_normal(size) for size in matrix.shape[::-1])
    try:
        there, back = matrix.matvec(vector), matrix.rmatvec(other)
    except NotImplementedError:
        raise ValueError("The operator X has no adjoint. Give it rmatvec.") from None
    size = np.abs(there).max() * np.sqrt(len(there))
    if abs(np.vdot(other, there) - np.vdot(back, vector)) > 1e-4 * size:
        raise ValueError(
            "The rmatvec of the operator X is not the conjugate transpose of its matvec. Check its "
            "conjugation and scale: the adjoint of an FFT is n times its inverse."
        )
