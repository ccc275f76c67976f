"""The gate for sparse matrices. Neither SciPy's compiled loops nor ours check an index."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array

MAX_LENGTH = 2**31 - 1  # of an axis: the kernels hold positions in 32 bits


def require_indexable(shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_LENGTH:
        raise ValueError(
            f"X has shape {shape}, but the limit is {MAX_LENGTH:,} rows and as many columns. If "
            "its indices are ids, number them from 0, as np.unique(ids, return_inverse=True) does."
        )


def checked_sparse(X: Any) -> Any:
    """A two-dimensional sparse ``X``, or its equal in another format, with every index in range.

    SciPy's ``check_format`` would rewrite the caller's arrays.
    """
    require_indexable(X.shape)
    if X.format == "lil":
        if len(X.rows) != X.shape[0] or list(map(len, X.rows)) != list(map(len, X.data)):
            raise _malformed(X, "its lists of indices and of values differ in length")
        for row in filter(None, X.rows):  # SciPy would overflow
            if min(row) < 0 or max(row) >= X.shape[1]:
                raise _malformed(X, f"it has a column index outside 0 to {X.shape[1] - 1}")
        return X.tocsr()
    if X.format == "dok":
        return checked_sparse(X.tocoo())
    if X.format == "dia":
        if X.data.ndim != 2 or X.offsets.shape != X.data.shape[:1]:
            raise _malformed(X, "it has not one offset for each diagonal")
    elif X.format == "coo":
        if not X.row.shape == X.col.shape == X.data.shape == (X.data.size,):
            raise _malformed(X, "its indices and values differ in length")
        _check_range(X, X.row, X.shape[0], "row")
        _check_range(X, X.col, X.shape[1], "column")
    else:
        _check_compressed(X)
    return X


def stored_triples(X: Any) -> tuple[Array, Array, Array]:
    """The rows, columns and values that a checked matrix stores, zeros and repeats included."""
    if X.format in ("csr", "csc"):
        count = X.indptr[-1]
        major = np.repeat(np.arange(len(X.indptr) - 1, dtype=np.int32), np.diff(X.indptr))
        minor, values = X.indices[:count], X.data[:count]
        return (major, minor, values) if X.format == "csr" else (minor, major, values)
    if X.format != "dia":
        triples = X.tocoo(copy=False)
        return triples.row, triples.col, triples.data
    # SciPy's own conversion drops the zeros that a diagonal stores.
    columns = np.broadcast_to(np.arange(X.data.shape[1]), X.data.shape)
    rows = columns - X.offsets[:, None]
    inside = (rows >= 0) & (rows < X.shape[0]) & (columns < X.shape[1])
    return rows[inside], columns[inside], X.data[inside]


def _check_compressed(X: Any) -> None:
    if X.data.ndim != (3 if X.format == "bsr" else 1) or X.indices.shape != X.data.shape[:1]:
        raise _malformed(X, "its indices and values differ in length")
    height, width = np.floor_divide(X.shape, X.blocksize if X.format == "bsr" else 1).tolist()
    major, length, axis = (width, height, "row") if X.format == "csc" else (height, width, "column")
    indptr = X.indptr
    if indptr.dtype.kind != "i" or indptr.shape != (major + 1,):
        raise _malformed(X, f"its indptr must hold {major + 1} signed integers")
    if indptr[0] != 0 or indptr[-1] > len(X.indices) or (indptr[1:] < indptr[:-1]).any():
        raise _malformed(X, "its indptr must rise from 0 to the number of values, and never fall")
    _check_range(X, X.indices[: indptr[-1]], length, axis)


def _check_range(X: Any, indices: Array, length: int, axis: str) -> None:
    if indices.dtype.kind not in "iu":
        raise _malformed(X, f"its {axis} indices are {indices.dtype}, not integers")
    for index in (indices.min(), indices.max()) if indices.size else ():
        if not 0 <= index < length:
            raise _malformed(X, f"it has the {axis} index {index}, outside 0 to {length - 1}")


def _malformed(X: Any, fault: str) -> ValueError:
    return ValueError(
        f"X is a malformed sparse matrix of shape {X.shape}: {fault}. Build it again with "
        "coo_array((values, (rows, columns))), from indices that count from 0."
    )
