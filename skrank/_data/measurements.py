"""From ``X``, ``y`` and ``sample_weight`` as people hold them, to checked arrays and operators."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.utils.validation import column_or_1d

from skrank._backend.arrays import Array, gaussian, typical_size
from skrank.operators import CodedDiffraction, RowSubset

from .frames import column_label, series_subject
from .sparse import checked_sparse
from .tables import as_array, read_numbers, read_table

TINY_ENTRIES = 2**12
WIDEST_RANGE = 1e60  # of the rows' sizes, whose fourth powers enter the objective
OPERATOR_ROUNDING = 1e-4  # an operator may work in single precision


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
        raise ValueError("Complex data not supported with several outputs.")
    if isinstance(X, LinearOperator):
        if (operator := _users_operator(X)) is not None:
            _probe(operator, np.random.default_rng(0))
        return X
    matrix = scipy.sparse.csr_array(checked_sparse(X))
    if not matrix.has_canonical_format:  # SciPy would sooner or later sort the caller's arrays
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        raise _not_finite(X, int(matrix.indices[finite.argmin()]))
    return matrix.toarray() if X.shape[0] * X.shape[1] <= TINY_ENTRIES else matrix


def flatten_matrices(X: Any) -> tuple[Any, tuple[int, int] | None]:
    """A stack or list of matrices as one to a row, and their shape; any other X, and None."""
    if isinstance(X, list | tuple) and X and np.ndim(X[0]) == 2:
        if len(shapes := set(map(np.shape, X))) > 1:
            raise ValueError(f"The matrices in X must have one shape, not {sorted(shapes)}.")
        if any(map(scipy.sparse.issparse, X)):
            checked = (checked_sparse(m) if scipy.sparse.issparse(m) else as_array(m) for m in X)
            rows = [scipy.sparse.coo_array(matrix).reshape((1, -1)) for matrix in checked]
            return scipy.sparse.vstack(rows), shapes.pop()
        X = np.ma.array(X)  # np.array would uncover masked values
    if len(getattr(X, "shape", ())) != 3:
        return X, None
    return X.reshape((X.shape[0], X.shape[1] * X.shape[2])), X.shape[1:]


def _not_finite(X: Any, column: int) -> ValueError:
    return ValueError(
        f"Column {column_label(X, column)} of X contains NaN or infinity. A measurement must be "
        "known in full: leave those rows out."
    )


def read_vector(values: Any, name: str, length: int, unused: Array | None = None) -> Array:
    """One real number for each row of X. It is finite, or NaN in a row that is ``unused``."""
    array, subject = as_array(values, name), series_subject(values, name)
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
    vector = read_numbers(array.ravel(), subject, "It must hold real numbers.")
    if np.iscomplexobj(vector):  # they were among objects
        return read_vector(vector, name, length, unused)
    finite = (
        np.isfinite(vector) if unused is None else np.isfinite(vector) | unused & np.isnan(vector)
    )
    if not finite.all():
        row = finite.argmin()
        raise ValueError(
            f"{subject} contains {'NaN' if np.isnan(vector[row]) else 'infinity'}, first at row "
            f"{row}. Leave those rows out{', or give them a weight of 0' * (name == 'y')}."
        )
    return vector.astype(float, copy=False)


def count_outputs(y: Any) -> int:
    """The number of columns of y; 1 for a vector."""
    shape = y.shape if hasattr(y, "shape") else as_array(y, "y").shape
    return shape[1] if len(shape) == 2 else 1


def read_targets(y: Any, length: int, outputs: int, unused: Array | None) -> Array:
    """A vector, or a table with a column for each of several ``outputs``."""
    if outputs == 1:
        return read_vector(y, "y", length, unused)
    if count_outputs(y) != outputs:
        raise ValueError(
            f"y has {count_outputs(y)} column(s), but the model has {outputs} outputs."
        )
    try:
        table = read_table(y)
    except ValueError as error:
        raise ValueError(f"In y: {error}") from None
    return np.column_stack([read_vector(column, "y", length, unused) for column in table.T])


def as_rows(values: Any, matrix: Any, shared: bool = False) -> Any:
    """An operator's stacked patterns, flattened. With ``shared``, one pattern may stand for all."""
    if (shape := getattr(matrix, "pattern_shape", None)) is None or values is None:
        return values
    array = as_array(values)
    fits = array.shape == shape or ((shared or shape[0] == 1) and array.shape == shape[1:])
    return np.broadcast_to(array, shape).ravel() if fits else values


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
    else:
        values = matrix.data
    return float(np.abs(values).max(initial=0))


def require_comparable_rows(matrix: Any) -> None:
    """Refuse a row so large that the others would vanish beside it, even if it has no weight."""
    if isinstance(matrix, LinearOperator) or matrix.dtype.kind not in "fc":
        return
    if scipy.sparse.issparse(matrix):
        sizes = abs(matrix).max(axis=1).toarray().ravel()
    else:
        height = max(1, 2**15 // matrix.shape[1])
        starts = range(0, len(matrix), height)
        sizes = np.concatenate([np.abs(matrix[k : k + height]).max(axis=1) for k in starts])
    if float(sizes.max()) / WIDEST_RANGE > typical_size(sizes.astype(float)):
        raise ValueError(
            f"Row {sizes.argmax()} of X has an entry of size {sizes.max():.0e}, too far above the "
            "other rows for floating point. Leave that row out, even if its weight is 0."
        )


def require_adjoint(matrix: Any) -> None:
    """Refuse an operator whose adjoint is missing or wrong: no gap could be trusted."""
    if (operator := _users_operator(matrix)) is None:
        return
    rng = np.random.default_rng(0)
    vector, there = _probe(operator, rng)
    try:
        other, back = _probe(operator, rng, adjoint=True)
    except NotImplementedError:
        raise ValueError("The operator X has no adjoint. Give it rmatvec.") from None
    size = np.abs(there).max() * np.sqrt(len(there))
    if abs(other.conj() @ there - back.conj() @ vector) > OPERATOR_ROUNDING * size:
        raise ValueError(
            "The rmatvec of the operator X is not the conjugate transpose of its matvec. Check its "
            "conjugation and scale: the adjoint of an FFT is n times its inverse."
        )


def _users_operator(matrix: Any) -> LinearOperator | None:
    """The operator behind ``matrix``, unless it is this package's own."""
    whole = matrix.operator if isinstance(matrix, RowSubset) else matrix
    foreign = isinstance(whole, LinearOperator) and type(whole) is not CodedDiffraction
    return whole if foreign else None


def _probe(operator: Any, rng: np.random.Generator, adjoint: bool = False) -> tuple[Array, Array]:
    """A random vector and its image, once the product has shown itself sound."""
    dtype = complex if np.issubdtype(operator.dtype, np.complexfloating) else float
    column = gaussian(rng, (operator.shape[0 if adjoint else 1], 1), dtype)
    image: Array = (operator.rmatvec if adjoint else operator.matvec)(column[:, 0]).copy()
    if not np.isfinite(image).all():
        raise ValueError("The operator X returns NaN or infinity for a finite vector.")
    if dtype is float and np.iscomplexobj(image):
        raise ValueError(
            f"The operator X has dtype {operator.dtype}, but returns complex values. Give it "
            "dtype=complex."
        )
    # A function written for flat vectors may broadcast a column, or transform its other axis.
    flat_only = ValueError(
        "The operator X treats a column of shape (n, 1) differently from a vector of shape (n,), "
        "and SciPy passes both. Start its matvec and rmatvec with v = v.ravel()."
    )
    try:
        difference = (operator.rmatmat if adjoint else operator.matmat)(column) - image[:, None]
    except ValueError as error:
        raise flat_only from error
    if np.abs(difference).max() > OPERATOR_ROUNDING * np.abs(image).max():
        raise flat_only
    return column[:, 0], image
