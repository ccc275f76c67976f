"""The forms in which users can be given the items to leave out of their lists."""

from collections.abc import Callable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._data.entries import Observations
from skrank._data.frames import as_frame, is_missing
from skrank._data.id_index import as_objects, number_ids
from skrank._data.ids import read_id_list, read_ids

from .top_items import ItemLists


def read_seen(
    seen: Any, users: Any, known_items: Array, names: Any
) -> tuple[Array | None, int, Array, Array]:
    """Whose the lists are (None: by position), how many, and each id's list with the ids.

    ``users`` is as the caller gave it, and ``names`` are the columns of the fit, or None.
    """
    seen = seen.compute() if is_dask(seen) else seen
    if scipy.sparse.issparse(seen):
        raise ValueError(
            "seen is a sparse matrix, but must hold ids. For one row, pass its column ids; for "
            "many users, a frame of (user, item) pairs. By default the training items are left out."
        )
    if (frame := as_frame(seen)) is not None and frame.shape[1] > 1:
        if not len(frame):
            return read_seen({}, users, known_items, names)
        as_in_fit = names is not None and set(frame.columns) >= set(names)
        owner_ids, ids = read_ids(frame.select(list(names)).to_native() if as_in_fit else seen)
        owners, lists = number_ids(owner_ids)
        return owners, len(owners), lists, ids
    if isinstance(seen, Mapping):
        return np.fromiter(seen, object), len(seen), *_flatten(list(seen.values()))
    if frame is not None or not _holds_lists(seen, isinstance(known_items[0], tuple), len(users)):
        return None, 1, *_flatten([seen])
    given = seen.to_pylist() if hasattr(seen, "to_pylist") else list(seen)
    if _is_labelled(seen, users):
        owners, lists_of = number_ids(read_id_list(seen.index, "users"))
        lists, ids = _flatten(given)
        return owners, len(owners), lists_of[lists], ids
    if len(given) != len(users):
        raise ValueError(
            f"seen holds {len(given)} lists for {len(users)} users. Give one for each."
        )
    return None, len(given), *_flatten(given)


def lists_by_user(
    list_of_user: Array, count: int, lists: Array, ids: Array, locate: Callable[[Array], Array]
) -> Callable[[slice], ItemLists]:
    """What gives the sorted item positions of a run of the users. List -1 is empty."""
    wanted = np.isin(lists, list_of_user)
    items = locate(ids[wanted])
    lists, items = lists[wanted][items >= 0], items[items >= 0]
    shape = count, int(items.max(initial=0)) + 1
    pattern = Observations.from_triples(shape, lists, items, np.ones(len(items)))
    return lambda run: ItemLists.of_rows(pattern.indptr, pattern.indices, list_of_user[run])


def _holds_lists(seen: Any, tuples_are_ids: bool, count: int) -> bool:
    """Whether it has lists of ids, rather than ids."""
    if isinstance(seen, np.ndarray) and (seen.dtype != object or seen.ndim != 1):
        return seen.ndim == 2 and (seen.shape[1] != 1 or len(seen) == count)
    if not hasattr(seen, "__len__") or isinstance(seen, str | bytes):
        return False
    cells = seen.to_pylist() if hasattr(seen, "to_pylist") else seen
    single = (str, bytes, tuple) if tuples_are_ids else (str, bytes)
    return any(np.iterable(cell) and not isinstance(cell, single) for cell in cells)


def _is_labelled(seen: Any, users: Any) -> bool:
    """Whether it is a pandas series by user id, as ``groupby`` gives, and not one by position."""
    if not nw.dependencies.is_pandas_series(seen):
        return False
    if seen.index.name is not None and seen.index.name == getattr(users, "name", None):
        return True
    if nw.dependencies.is_pandas_series(users) and seen.index.equals(users.index):
        return False  # two columns of one frame
    return seen.index.name is not None or seen.index.tolist() != list(range(len(users)))


def _flatten(lists: list[Any]) -> tuple[Array, Array]:
    """The number of the list that each id is in, and the ids. A missing list is empty."""
    arrays = [
        read_id_list([] if not np.iterable(ids) and is_missing(ids) else ids, "seen")
        for ids in lists
    ]
    numbers = np.repeat(np.arange(len(arrays)), np.array([len(ids) for ids in arrays], int))
    arrays = [ids for ids in arrays if len(ids)] or [np.zeros(0, object)]
    if len({ids.dtype for ids in arrays}) > 1:
        arrays = list(map(as_objects, arrays))
    return numbers, np.concatenate(arrays)
