"""A log of (user, item) pairs, as a matrix of summed strengths."""

from typing import Any, NamedTuple

from scipy.sparse import csr_array

from skrank._backend.arrays import Array, typical_size
from skrank._data.dask_ratings import gathered
from skrank._data.id_index import number_ids
from skrank._data.ids import read_ids
from skrank._data.tables import check_features
from skrank._data.units import working_unit

from .strengths import read_strengths, summed, without_zeros


class Log(NamedTuple):
    users: Array
    items: Array
    seen: csr_array  # every pair, those of strength 0 too
    strengths: csr_array  # the positive ones, in ``unit``
    unit: float


def read_log(estimator: Any, X: Any, y: Any) -> Log:
    X, y = gathered(X, y)
    (users, rows), (items, columns) = map(number_ids, read_ids(X))
    check_features(estimator, X, (len(rows), 2), reset=True)
    values = read_strengths(y, len(rows))
    if not values.any():
        raise ValueError("Every strength in y is 0. To count each pair as 1, pass y=None.")
    unit = working_unit(typical_size(values))
    seen = summed((len(users), len(items)), rows, columns, values / unit)
    return Log(users, items, seen, without_zeros(seen), unit)
