"""What the recommender and the ranker share: ids, lists of items, and new users."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.caching import derived, keep
from skrank._backend.locks import ADDING_USERS
from skrank._backend.memory import require_memory
from skrank._backend.warnings import warn
from skrank._data.dask_ratings import gathered, id_stand_in
from skrank._data.entries import Observations
from skrank._data.frames import column_label, is_missing
from skrank._data.id_index import IdIndex, as_objects, convert_ids, number_ids
from skrank._data.ids import read_id_list, read_ids, refuse_other_type
from skrank._data.tables import check_features
from skrank._fitting.base import TraceNormEstimator
from skrank._fitting.family import Family
from skrank._fitting.parameters import COUNT, check_parameters

from .growing import release_buffers, with_rows
from .seen import lists_by_user, read_seen
from .top_items import ItemLists, ItemSearch


class UserItemEstimator(TraceNormEstimator, ABC):
    """A model whose score for a pair of ids is an inner product of two vectors."""

    _if_unknown: ClassVar[str]  # the value of handle_unknown that does not raise

    handle_unknown: str
    users_: Array
    items_: Array
    user_factors_: Array
    seen_indptr_: Any
    seen_items_: Any
    _added_seen: dict[int, Array]  # by row, the items of the users that `add_users` placed

    @abstractmethod
    def _user_vectors(self, rows: Array) -> Array:
        """A vector for each position, where -1 is an unknown user."""

    @abstractmethod
    def _item_vectors(self) -> Array: ...

    @abstractmethod
    def _read_y(self, y: Any, count: int) -> Array: ...

    @abstractmethod
    def _fold_in(self, observed: Observations) -> dict[str, Array]:
        """For each attribute that has a row for each user, the rows of these users."""

    def _shown_scores(self, products: Array, rows: Array) -> Array:
        """What these users are told, for a row of inner products each."""
        return products

    def recommend(self, user: Any, n: int = 10, *, seen: Any = None) -> tuple[Array, Array]:
        """The best items that one user has not seen.

        Parameters
        ----------
        user : id
            An unknown user gets the best items overall.
        n : int, default=10
            The most items to return.
        seen : list of ids, default=None
            The items to leave out: by default, those of the user's training pairs. A fit to a Dask
            frame does not keep those, so it needs ``seen``. It takes the forms of `recommend_many`.

        Returns
        -------
        ids, scores : ndarray
            The items, best first, and what `predict` gives for them.
        """
        check_is_fitted(self)
        check_parameters({"n": n}, {"n": COUNT})
        ids = _one_id(user, "user")
        rows = self._locate(ids, "users_", "user")
        lists = self._seen(seen, ids, ids, rows)(slice(None))
        items, scores = self._search.best(self._user_vectors(rows), lists, min(n, len(self.items_)))
        found = items >= 0
        return self.items_[items[found]], self._shown_scores(scores, rows)[found]

    def recommend_many(
        self, users: Any, n: int = 10, items: Any = None, *, seen: Any = None
    ) -> tuple[Array, Array]:
        """What `recommend` gives for each of many users, on ``n_jobs`` threads.

        Parameters
        ----------
        users : list of ids
            They may repeat, or be unknown.
        n : int, default=10
            The length of each list.
        items : list of ids, default=None
            The candidates: by default, all the items.
        seen : list, dict or data frame, default=None
            The items to leave out, in place of those of the training pairs: a list of ids for each
            user, one list for all, a dict or pandas series of lists by user id, or a frame of
            (user, item) pairs.

        Returns
        -------
        ids, scores : ndarray of shape (len(users), n)
            Short lists end in None and NaN, and ``ids`` then has dtype object.
        """
        check_is_fitted(self)
        check_parameters({"n": n}, {"n": COUNT})
        user_ids = read_id_list(users, "users")
        require_memory(32.0 * len(user_ids) * n, "This batch", "Pass fewer users, or a smaller n.")
        rows = self._locate(user_ids, "users_", "users")
        seen_by = self._seen(seen, users if hasattr(users, "__len__") else user_ids, user_ids, rows)
        search, ids, candidates = self._search, self.items_, None
        if items is not None:
            candidates = np.unique(self._locate(read_id_list(items, "items"), "items_", "items"))
            candidates = candidates[candidates >= 0]
            search, ids = ItemSearch(search.vectors[candidates]), ids[candidates]
        if not len(ids):
            return np.full((len(rows), n), None), np.full((len(rows), n), np.nan)

        def block(some: slice) -> tuple[Array, ItemLists]:
            lists = seen_by(some) if candidates is None else seen_by(some).among(candidates)
            return self._user_vectors(rows[some]), lists

        with self._threads():
            positions, scores = search.best_for_all(len(rows), block, n)
        scores = self._shown_scores(scores, rows)
        if (short := positions < 0).any():
            scores[short], ids = np.nan, np.append(as_objects(ids), np.full(1, None))
        return ids[positions], scores

    def similar_items(self, item: Any, n: int = 10) -> tuple[Array, Array]:
        """The items that the model treats most like this one.

        Parameters
        ----------
        item : id
            An item of the training data.
        n : int, default=10
            The most items to return.

        Returns
        -------
        ids, scores : ndarray
            The other items, most similar first, and the cosines between their columns of the
            low-rank matrix and this item's. A column of zeros has a cosine of 0.
        """
        check_is_fitted(self)
        check_parameters({"n": n}, {"n": COUNT})
        position = self._index("items_").locate(_one_id(item, "item"))
        if position[0] < 0:
            raise ValueError(
                f"Unknown item {item!r}. Use one of items_, which look like "
                f"{_first_id(self.items_)!r}."
            )
        search = derived(self, "similar", self.components_, self._search_by_cosine)
        size = min(n, len(self.items_))
        items, cosines = search.best(search.vectors[position], ItemLists.of([position]), size)
        return self.items_[items[items >= 0]], np.clip(cosines[items >= 0], -1, 1)

    def add_users(self, X: Any, y: Any = None) -> Self:
        """Place users from their pairs, without changing the items' side of the model.

        A known user's pairs replace the old ones. Pairs with an unknown item are left out, with
        a warning.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        X, y = gathered(X, y)
        user_ids, item_ids = read_ids(X)
        check_features(self, X, (len(user_ids), 2), reset=False)
        values, where = self._read_y(y, len(user_ids)), f"column {column_label(X, 1)}"
        items = self._locate(item_ids, "items_", where, quiet=True)
        if not (known := items >= 0).all():
            warn(
                f"{np.sum(~known)} of the {len(known)} pairs were left out, as their items in "
                f"{where}, such as {_first_id(item_ids[~known])!r}, are unknown. A user with no "
                "other pair stays as before. Fit again to add items."
            )
        if not known.any():
            return self
        users, rows = number_ids(user_ids[known])
        if (self._index("users_").locate(users) < 0).all():
            refuse_other_type(users, self._index("users_"), f"column {column_label(X, 0)}")
        shape = len(users), len(self.items_)
        observed = Observations.from_triples(shape, rows, items[known], values[known])
        with self._threads():
            placed = self._fold_in(observed)
        with ADDING_USERS:
            self._store_users(users, placed, np.split(observed.indices, observed.indptr[1:-1]))
        return self

    def _fit(self, family: Family, X: Any, y: Any, **fit_params: Any) -> Self:
        super()._fit(family, X, y, **fit_params)
        self._added_seen = {}
        self._index_ids()
        return self

    def _index_ids(self) -> None:
        """Now, so that the first request does not wait for it."""
        for name in ("users_", "items_"):
            self._index(name)

    def _for_workers(self, X: Any) -> Self:
        """Check the columns of a Dask frame, and return a copy with only what `predict` needs."""
        check_is_fitted(self)
        check_features(self, id_stand_in(X), (1, 2), reset=False)
        light = copy(self)
        unused = "seen_indptr_", "seen_items_", "_convex_factors"
        light.__dict__.update(dict.fromkeys(unused), _added_seen={})
        light._fields = {name: value for name, value in self._fields.items() if np.isscalar(value)}
        return light

    def __getstate__(self) -> dict[str, Any]:
        """A snapshot, which users that other threads add meanwhile do not disturb."""
        with ADDING_USERS:
            state = super().__getstate__()
            release_buffers(self)
            if "_added_seen" in state:
                state["_added_seen"] = dict(state["_added_seen"])
        return state

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__setstate__(saved)
        if "users_" in saved:
            self._added_seen = saved.get("_added_seen", {})
            self._index_ids()

    def _index(self, name: str) -> IdIndex:
        ids = getattr(self, name)
        return derived(self, name, ids, lambda: IdIndex(ids))

    @property
    def _search(self) -> ItemSearch:
        return derived(self, "search", self.components_, lambda: ItemSearch(self._item_vectors()))

    def _search_by_cosine(self) -> ItemSearch:
        columns = self.components_.T * (self.singular_values_ / self.singular_values_[:1])
        norms = np.linalg.norm(columns, axis=1, keepdims=True)
        real = norms > 1e-10 * norms.max()  # the others are rounding error
        return ItemSearch(np.divide(columns, norms, out=np.zeros_like(columns), where=real))

    def _locate_pairs(self, X: Any) -> tuple[Array, Array]:
        """The positions of the users and of the items in ``X``, where -1 is an unknown id."""
        check_is_fitted(self)
        users, items = read_ids(X)
        check_features(self, X, (len(users), 2), reset=False)
        return (
            self._locate(users, "users_", f"column {column_label(X, 0)}"),
            self._locate(items, "items_", f"column {column_label(X, 1)}"),
        )

    def _locate(self, ids: Array, name: str, where: str, quiet: bool = False) -> Array:
        is_mask = ids.dtype.kind == "b" and where in ("users", "items", "seen")
        if is_mask and not isinstance(getattr(self, name)[0], bool | np.bool_):
            raise ValueError(f"Got a mask in {where}, not ids. For a mask, pass {name}[mask].")
        positions = self._index(name).locate(ids)
        if (unknown := positions < 0).any():
            if unknown.all():
                refuse_other_type(ids, self._index(name), where)
            example, usual = _first_id(ids[unknown]), _first_id(getattr(self, name))
            if self.handle_unknown == "error":
                raise ValueError(
                    f"Unknown id {example!r} in {where} ({unknown.sum()} in all). To go on with "
                    f"what is known, set handle_unknown={self._if_unknown!r}."
                )
            if unknown.all() and not quiet:
                warn(
                    f"No id in {where} is known. Unless they are new, check the ids: got "
                    f"{example!r}, where the training ids look like {usual!r}.",
                )
        return positions

    def _seen(self, seen: Any, users: Any, ids: Array, rows: Array) -> Callable[[slice], ItemLists]:
        """What gives the items to leave out for a run of ``users``, whose ids and rows follow."""
        if seen is None:
            return lambda run: self._seen_in_training(rows[run])
        names = getattr(self, "feature_names_in_", None)
        owners, count, *pairs = read_seen(seen, users, self.items_, names)
        list_of_user = np.arange(len(ids)) % max(count, 1)
        if owners is not None:
            list_of_user = IdIndex(owners).locate(ids)
            if count and (list_of_user < 0).all():  # warns if their type is wrong
                self._locate(owners, "users_", "the users of seen")
        locate = partial(self._locate, name="items_", where="seen")
        return lists_by_user(list_of_user, count, pairs[0], pairs[1], locate)

    def _seen_in_training(self, rows: Array) -> ItemLists:
        added = self._added_seen
        is_added = np.array([row in added for row in rows.tolist()])
        fitted = np.where(is_added, -1, rows)
        if self.seen_items_ is not None:
            lists = ItemLists.of_rows(self.seen_indptr_, self.seen_items_, fitted)
        elif (fitted < 0).all():
            lists = ItemLists.of([np.zeros(0, int)] * len(rows))
        else:
            raise ValueError(
                "The ratings stayed on the Dask workers, so the model does not know which items "
                "this user rated. Pass their ids as seen=, or seen=[] to rank all items."
            )
        if not is_added.any():
            return lists
        return ItemLists.of(list(map(added.get, rows.tolist(), lists.as_list())))

    def _store_users(self, users: Array, placed: dict[str, Array], seen: list[Array]) -> None:
        """The ids come last, so that other threads never find a user who has no row yet."""
        index, count = self._index("users_"), len(self.users_)
        rows = index.locate(users)
        new = rows < 0
        rows[new] = count + np.arange(new.sum())
        for name, values in placed.items():
            setattr(self, name, with_rows(self, name, rows, values))
        self._added_seen.update(zip(rows.tolist(), seen, strict=True))
        if not new.any():
            return
        ids, exact = convert_ids(users[new], self.users_.dtype)
        if exact.all():
            self.users_ = with_rows(self, "users_", rows[new], ids)
            index.append(ids)
            keep(self, "users_", self.users_, index)
        else:
            self.users_ = np.concatenate([as_objects(self.users_), as_objects(users[new])])
            self._index_ids()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _one_id(given: Any, name: str) -> Array:
    if not isinstance(given, Hashable) or is_missing(given):
        raise ValueError(f"{name}={given!r} is not valid. Use the id of one {name}.")
    is_time = isinstance(given, np.datetime64 | np.timedelta64)
    return np.array([given]) if is_time else np.fromiter([given], object)


def _first_id(ids: Array) -> Any:
    """For a message. As a Python object, a time in nanoseconds would read as an integer."""
    return ids[0] if ids.dtype.kind in "mM" else ids.item(0)
