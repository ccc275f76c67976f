"""Each user's best unseen items by inner product, in blocks of bounded size."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import TINY, Array, read_only
from skrank._backend.threads import map_blocks

USERS_AT_ONCE, SCORES_AT_ONCE = 512, 2**17  # a tile of scores stays in the cache


class ItemLists(NamedTuple):
    """A sorted list of item positions for each user: ``items[starts[k]:stops[k]]``."""

    starts: Array
    stops: Array
    items: Array

    @classmethod
    def of_rows(cls, indptr: Array, indices: Array, rows: Array) -> ItemLists:
        """These rows of a CSR pattern. Row -1 is empty."""
        return cls(indptr[np.maximum(rows, 0)], indptr[rows + 1], indices)

    @classmethod
    def of(cls, lists: list[Array]) -> ItemLists:
        stops = np.cumsum([len(items) for items in lists], dtype=np.int64)
        return cls(np.append(0, stops[:-1]), stops, np.concatenate(lists))

    def as_list(self) -> list[Array]:
        return [self.items[start:stop] for start, stop in zip(self.starts, self.stops, strict=True)]

    def among(self, candidates: Array) -> ItemLists:
        """The same lists, as positions in the sorted ``candidates``."""
        _, stops, items = packed = self.of(self.as_list())
        places = np.minimum(np.searchsorted(candidates, items), len(candidates) - 1)
        kept = candidates[places] == items
        ends = np.append(0, np.cumsum(kept))
        return ItemLists(ends[packed.starts], ends[stops], places[kept])


class ItemSearch:
    """Finds the items whose ``vectors`` have the largest inner products with a user's.

    A product in single precision rules out most items. The rest are scored one by one in double
    precision, so a user's list does not depend on who else is in the batch. Ties go to the first.
    """

    def __init__(self, vectors: Array) -> None:
        self.vectors = read_only(vectors)
        self._sizes = np.abs(vectors).max(axis=0, initial=TINY)
        self._rough = np.ascontiguousarray(vectors / self._sizes, np.float32)
        # Bounds the rounding of a product of entries up to 1 with weights that sum to 1.
        self._margin = (vectors.shape[1] + 4) * float(np.finfo(np.float32).eps)

    def best(self, users: Array, seen: ItemLists, n: int) -> tuple[Array, Array]:
        """The positions and scores of ``n`` items for each user vector; past the last, -1, -inf."""
        items, scores = np.full((len(users), n), -1), np.full((len(users), n), -np.inf)
        weights = users * self._sizes
        scales = 1 / (np.abs(weights).sum(axis=1) + TINY)
        rough_users = (weights * scales[:, None]).astype(np.float32)
        shared = scales, self._margin, read_only(users), self.vectors
        lists = seen.starts.astype(np.int64), seen.stops.astype(np.int64)
        listed = read_only(seen.items.astype(np.int32, copy=False))
        width = max(SCORES_AT_ONCE // len(users), 1)
        for first in range(0, len(self.vectors), width):
            rough = rough_users @ self._rough[first : first + width].T
            kernels.update_best_items(rough, first, *shared, *lists, listed, scores, items)
        return items, scores

    def best_for_all(
        self, count: int, block: Callable[[slice], tuple[Array, ItemLists]], n: int
    ) -> tuple[Array, Array]:
        """`best` for ``count`` users, on threads. ``block`` gives a run's vectors and lists."""
        items, scores = np.empty((count, n), int), np.empty((count, n))

        def fill(start: int) -> None:
            users = slice(start, start + USERS_AT_ONCE)
            items[users], scores[users] = self.best(*block(users), n)

        map_blocks(fill, range(0, count, USERS_AT_ONCE))
        return items, scores
