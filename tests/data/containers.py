"""Random containers for a clean array, and random faults in them."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import scipy.sparse

# Each holds the whole numbers from 0 to 127 exactly.
INTEGERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]
FLOATS = ["f2", "f4", "f8", "g"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def cuts(rng, length, most=3):
    """Sizes that add up to ``length``; some may be 0."""
    edges = np.sort(rng.integers(length + 1, size=rng.integers(most)))
    return tuple(np.diff([0, *edges, length]).tolist())


def laid_out(rng, array):
    """The same values in any byte order and memory order."""
    if array.dtype != object and rng.random() < 0.3:
        array = array.astype(array.dtype.newbyteorder())
    layout = pick(rng, ["C", "F", "strided", "reversed", "unaligned"])
    if layout == "strided":
        array = array.repeat(2, axis=-1)[..., ::2]
    elif layout == "reversed":
        array = np.flip(np.flip(array).copy())
    elif layout == "unaligned" and array.dtype != object:
        array = np.ndarray(array.shape, array.dtype, bytearray(b"\0" + array.tobytes()), 1)
    else:
        array = array.copy(order="F" if layout == "F" else "C")
    array.flags.writeable = rng.random() < 0.5
    return array


def plain(rng, clean):
    dtypes = [*FLOATS, object] + ([] if np.isnan(clean).any() else INTEGERS)
    return laid_out(rng, clean.astype(pick(rng, dtypes)))


def masked(rng, clean):
    hidden = np.nan_to_num(clean, nan=99).astype(pick(rng, FLOATS + INTEGERS))
    return np.ma.array(laid_out(rng, hidden), mask=np.isnan(clean))


def nested_lists(rng, clean):
    if clean.ndim == 2 and rng.random() < 0.3:
        return list(masked(rng, clean))
    return np.where(
        np.isnan(clean), pick(rng, [None, np.nan, pd.NA]), clean.astype(object)
    ).tolist()


def pandas_series(rng, column):
    dtypes = ["f4", "f8", object, "Int8", "UInt64", "Float32", "category", "int16[pyarrow]"]
    dtypes += ["Sparse[float]"] + ([] if np.isnan(column).any() else INTEGERS)
    return pd.Series(column, np.arange(len(column))[::-1]).astype(pick(rng, dtypes))


def polars_series(rng, column):
    widest = getattr(pl, "Int128", pl.Int64)
    dtype = pick(rng, [pl.Int8, pl.UInt64, pl.Float32, pl.Float64, pl.Decimal(9, 1), widest])
    return pl.Series(column, nan_to_null=True).cast(dtype)


def arrow_series(rng, column):
    values = pa.array(column, mask=np.isnan(column)).cast(pick(rng, ["i1", "u8", "f4", "f8"]))
    values = values.dictionary_encode() if rng.random() < 0.3 else values
    middle = rng.integers(len(column))
    return pa.chunked_array([values[:middle], values[middle:]])


def by_columns(make_series, make_frame):
    def container(rng, clean):
        if clean.ndim == 1:
            return make_series(rng, clean)
        return make_frame({f"c{j}": make_series(rng, column) for j, column in enumerate(clean.T)})

    return container


def dask_array(rng, clean):
    array = pick(rng, [plain, masked])(rng, clean)
    return da.from_array(array, tuple(cuts(rng, length) for length in clean.shape), asarray=False)


def dask_frame(rng, clean):
    dtypes = {f"c{j}": pick(rng, ["f4", "f8", "Int8", "Float64"]) for j in range(clean.shape[1])}
    return dd.from_pandas(pd.DataFrame(clean, columns=list(dtypes)).astype(dtypes), npartitions=2)


def sparse(rng, clean, formats=("csr", "csc", "coo", "bsr", "lil", "dok")):
    """It stores all but the holes, in any order."""
    cells = rng.permutation(np.argwhere(~np.isnan(clean)))
    values = clean[tuple(cells.T)].astype(pick(rng, [*INTEGERS, "f4", "f8", "g"]))
    kind = pick(rng, [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
    X, name = kind((values, tuple(cells.T)), clean.shape), pick(rng, formats)
    X = X.tobsr((1, 1)) if name == "bsr" else X.asformat(name)
    if hasattr(X, "indptr"):
        width = pick(rng, ["i4", "i8"])
        X.indptr, X.indices = X.indptr.astype(width), X.indices.astype(width)
    return X


IN_MEMORY = {
    "array": plain,
    "masked": masked,
    "lists": nested_lists,
    "pandas": by_columns(pandas_series, pd.DataFrame),
    "polars": by_columns(polars_series, pl.DataFrame),
    "arrow": by_columns(arrow_series, pa.table),
}
MATRICES = IN_MEMORY | {"sparse": sparse, "dask array": dask_array, "dask frame": dask_frame}


def malformed(rng, clean):
    X = sparse(rng, clean, ("csr", "csc", "coo", "bsr", "lil"))
    index = pick(rng, [-1, -(2**31), max(clean.shape), 2**31 - 1])
    if X.format == "lil":
        X.rows[0][-1] = pick(rng, [index, 2**32 + 1])
    elif rng.random() < 0.2:
        X.data = X.data[:-1]
    elif X.format == "coo":
        pick(rng, [X.row, X.col])[rng.integers(X.nnz)] = index
    elif rng.random() < 0.5:
        X.indices[rng.integers(X.nnz)] = index
    elif rng.random() < 0.2:
        X.indptr = X.indptr[:-1]
    else:
        X.indptr[rng.integers(len(X.indptr))] = pick(rng, [-1, X.nnz + 1, 2**31 - 1])
    return X, "malformed sparse matrix|sparse (input|matrix)"


def with_a_bad_column(rng, clean):
    cell, cause = pick(
        rng,
        [
            ("n/a", "text"),
            (np.inf, "inf"),
            (pd.Timestamp(2020, 1, 1), "dates"),
            (pd.Timedelta(1, "s"), "durations"),
            ({"a": 1}, "holds"),
        ],
    )
    column = rng.integers(clean.shape[1])
    frame = pd.DataFrame(clean).add_prefix("c")
    frame[f"c{column}"] = [cell] * len(clean)
    X = pick(rng, [frame, pa.table(frame), pl.from_pandas(frame), frame.to_numpy().tolist()])
    label = column if isinstance(X, list) else f"'c{column}'"
    return X, f"Column {label} .*{cause}"


def snapshot(container):
    """Bytes that change if the container's contents do."""
    if hasattr(container, "dask"):
        container = container.compute()
    if scipy.sparse.issparse(container) and container.format != "dok":
        return [pickle.dumps(value) for name, value in vars(container).items() if "has" not in name]
    if isinstance(container, pd.DataFrame | pd.Series):
        return container.to_csv()
    return pickle.dumps(container)
