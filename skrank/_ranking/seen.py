"""The forms in which a batch of users can be given the items to leave out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._data.frames import as_frame
from skrank._data.id_index import IdIndex, as_objects, number_ids
from skrank._data.ids import read_id_list, read_ids

from .top_items import ItemLists


def read_seen(
    seen: Any, users: Array, known_items: Array, locate: Callable[[Array], Array]
) -> Callable[[slice], ItemLists]:
    """What gives the lists of a run of the ``users``. ``locate`` finds the positions of items."""
    if (frame := as_frame(seen)) is not None and len(frame):
        owner_ids, ids = read_ids(seen)
        owners, lists = number_ids(owner_ids)
        count, list_of_user = len(owners), IdIndex(owners).locate(users)
    elif frame is not None or isinstance(seen, Mapping):
        by_user = seen if frame is None else {}
        lists, ids = _flatten(list(by_user.values()))
        count, list_of_user = len(by_user), IdIndex(np.fromiter(by_user, object)).locate(users)
    else:
        given = _as_lists(seen, len(users), isinstance(known_items[0], tuple))
        lists, ids = _flatten(given)
        count, list_of_user = len(given), np.arange(len(users)) % len(given)
    items = locate(ids)
    lists, items = lists[items >= 0], items[items >= 0]
    pattern = Observations.from_triples(
        (count, len(known_items)), lists, items, np.ones(len(items))
    )
    return lambda run: ItemLists.of_rows(pattern.indptr, pattern.indices, list_of_user[run])


def _as_lists(seen: Any, count: int, tuples_are_ids: bool) -> list[Any]:
    """A list of ids for each of ``count`` users, or a single one for all."""
    if isinstance(seen, str | bytes) or not np.iterable(seen):
        return [seen]
    cells = seen.to_pylist() if hasattr(seen, "to_pylist") else list(seen)
    single = (str, bytes, tuple) if tuples_are_ids else (str, bytes)
    if not any(np.iterable(cell) and not isinstance(cell, single) for cell in cells):
        return [cells]
    if len(cells) != count:
        raise ValueError(f"seen holds {len(cells)} lists for {count} users. Give one for each.")
    return cells


def _flatten(lists: list[Any]) -> tuple[Array, Array]:
    """The number of the list that each id is in, and the ids."""
    arrays = [read_id_list(ids, "seen") for ids in lists]
    numbers = np.repeat(np.arange(len(arrays)), np.array([len(ids) for ids in arrays], int))
    arrays = [ids for ids in arrays if len(ids)] or [np.zeros(0, object)]
    if len({ids.dtype for ids in arrays}) > 1:
        arrays = list(map(as_objects, arrays))
    return numbers, np.concatenate(arrays)
