"""Lists of items for users, learnt from clicks, plays or purchases."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.warnings import warn
from skrank._data.dask_ratings import gathered, predict_lazily
from skrank._data.entries import Observations
from skrank._data.id_index import number_ids
from skrank._data.ids import read_ids
from skrank._fitting.family import Family
from skrank._fitting.parameters import Rule, one_of
from skrank._ranking.model import RankerModel
from skrank._ranking.ndcg import LIST_LENGTH, ndcg
from skrank._ranking.read import read_log
from skrank._ranking.refit import refit
from skrank._ranking.select import select
from skrank._ranking.serving import UserItemEstimator
from skrank._ranking.strengths import read_strengths, summed, with_values, without_zeros
from skrank._ranking.top_items import ItemLists
from skrank._saved.fields import load_model


class TraceNormRanker(UserItemEstimator):
    r"""Rank items for users, from rows of (user id, item id) such as a log of clicks.

    :math:`Y` holds the summed strength of each pair, and 0 for every absent one. It solves

    .. math:: \min_W \tfrac12 \|W - DY\|_F^2 \quad \text{subject to} \quad \|W\|_* \le \tau

    or the same with the penalty :math:`\alpha \|W\|_*`. :math:`D` divides each user's row by the
    fourth root of its number of nonzero cells. The sum runs over all cells, but time and memory
    follow the pairs. To predict ratings, use `TraceNormRecommender`.

    Parameters
    ----------
    rank : int, default=None
        The final model's rank. None chooses it by the NDCG@10 of held-out pairs.
    trace_ratio : float, default=None
        τ as a multiple of the bound that held-out pairs prefer: the parameter to search.
    trace_bound : float or "auto", default="auto"
        The bound τ itself.
    handle_unknown : {"popular", "error"}, default="popular"
        For an id that was not in the training data: rank by popularity, or raise.
    refit : bool or "auto", default="auto"
        Whether to replace the convex fit by one that also balances popular and rare items, where
        held-out pairs prefer that. "auto" does so only if the bound was chosen automatically.
    alpha : float, default=None
        A number selects the penalised form.
    solver : {"auto", "factored"}, default="auto"
        "auto" thresholds a truncated SVD. The papers' solvers would need every cell in memory.
    init, max_rank, tol, max_iter, warm_start, random_state, n_jobs, verbose
        As in `TraceNormMatrixCompletion`.

    Attributes
    ----------
    users_, items_ : ndarray
        The ids of the matrix's rows and columns.
    user_factors_ : ndarray of shape (n_users, rank)
        The scores are ``user_factors_ @ components_``.
    components_ : ndarray of shape (rank, n_items)
        Their orthonormal right singular vectors.
    user_scales_ : ndarray of shape (n_users,)
        The diagonal of :math:`D`.
    popularity_ : ndarray of shape (n_items,)
        The share of the users who have each item. It ranks for unknown users, and breaks ties.
    seen_indptr_, seen_items_ : ndarray
        The positions of each user's items in `fit`, in the layout of a CSR matrix.
    refit_ : {"balanced", "balanced_sqrt", "balanced_binary"} or None
        The refit that was kept. The last two take the strengths' square roots, or ones.
    path_ : dict of ndarray
        After an automatic choice: the "kind", "rank", "alpha", "trace_bound" and "error" (one
        minus the held-out NDCG@10) of each trial, and which convex one was "chosen".
    objective_, dual_gap_, converged_, n_iter_, trace_bound_, alpha_, convex_params_, rank_
        As in `TraceNormMatrixCompletion`.
    singular_values_, convex_rank_, eigengap_, beta_, history_
        As in `TraceNormMatrixCompletion`.

    Examples
    --------
    >>> from skrank import TraceNormRanker
    >>> clicks = [["ann", "Alien"], ["ann", "Heat"], ["bo", "Up"], ["bo", "Cars"], ["cy", "Up"]]
    >>> model = TraceNormRanker().fit(clicks)
    >>> model.recommend("cy", n=1)[0].tolist()
    ['Cars']
    """

    _rules = {
        "handle_unknown": one_of("popular", "error"),
        "solver": Rule(
            "'auto' or 'factored': the other solvers would need every cell in memory",
            one_of("auto", "factored").accepts,
        ),
    }
    _if_unknown = "popular"

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        rank: int | None = None,
        refit: bool | str = "auto",
        handle_unknown: str = "popular",
        solver: str = "auto",
        init: Any = "auto",
        max_rank: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.trace_bound = trace_bound
        self.alpha = alpha
        self.trace_ratio = trace_ratio
        self.rank = rank
        self.refit = refit
        self.handle_unknown = handle_unknown
        self.solver = solver
        self.init = init
        self.max_rank = max_rank
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the (user, item) pairs in ``X``.

        Parameters
        ----------
        X : array, data frame or list of shape (n_pairs, 2)
            Ids of any hashable type. Repeated pairs add up.
        y : array of shape (n_pairs,), default=None
            The strength of each pair, such as plays or stars; None counts each as 1. A pair of
            strength 0 is absent from the matrix, but counts as seen.

        Returns
        -------
        self
        """
        return self._fit(Family(read_log, select, refit), X, y)

    def predict(self, X: Any) -> Array:
        """The score of each (user, item) pair in ``X``. Scores only order one user's items.

        Parameters
        ----------
        X : array, data frame or list of shape (n_pairs, 2)
            An unknown user gets the item's popularity, and an unknown item 0.

        Returns
        -------
        ndarray of shape (n_pairs,)
            For a Dask frame, a lazy series.
        """
        if is_dask(X):
            return predict_lazily(self._for_workers(X).predict, X)
        users, items = self._locate_pairs(X)
        scores = np.empty(len(users))
        size = 2**18 // (self.rank_ + 1) + 1  # the gathered vectors stay in the cache
        for start in range(0, len(users), size):
            run = slice(start, start + size)
            vectors = self._user_vectors(users[run]), self._search.vectors[items[run]]
            scores[run] = np.einsum("pk,pk->p", *vectors)
        return scores * (items >= 0)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean over the users in ``X`` of the NDCG@10 of their lists, from 0 to 1.

        Each list leaves out the items that its user had in training, and so those pairs of ``X``
        do not count. An unknown item counts as a miss.

        Parameters
        ----------
        X : array, data frame or list of shape (n_pairs, 2)
            The pairs that should be near the top.
        y : array of shape (n_pairs,), default=None
            The gain of each. With None, every distinct pair gains 1.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        rows, gains = self._read_gains(*gathered(X, y))
        if not len(rows):
            warn("X has no pair of positive strength that was not in training: the score is 0.")
            return 0.0

        def block(run: slice) -> tuple[Array, ItemLists]:
            return self._user_vectors(rows[run]), self._seen_in_training(rows[run])

        with self._threads():
            lists = self._search.best_for_all(len(rows), block, LIST_LENGTH)[0]
        return float(ndcg(lists, gains).mean())

    def _read_gains(self, X: Any, y: Any) -> tuple[Array, csr_array]:
        """The positions of the users who have a new pair, and a row of gains for each."""
        (users, items), (user_ids, item_ids) = self._locate_pairs(X), read_ids(X)
        judged, rows = number_ids(user_ids)
        positions = np.empty(len(judged), int)
        positions[rows] = users
        width = len(self.items_)
        if (unknown := items < 0).any():  # they get columns that no list has
            items[unknown] = width + number_ids(item_ids[unknown])[1]
        shape = len(judged), max(width, items.max() + 1)
        gains = summed(shape, rows, items, read_strengths(y, len(rows)))
        gains = with_values(gains, np.sign(gains.data)) if y is None else gains
        seen = ItemLists.of(self._seen_in_training(positions).as_list())
        marks = csr_array(
            (np.ones(len(seen.items), bool), seen.items, np.append(0, seen.stops)), shape
        )
        marks.sum_duplicates()  # an added user's pairs may repeat
        gains = without_zeros(gains - gains.multiply(marks))
        kept = np.flatnonzero(np.diff(gains.indptr))
        return positions[kept], gains[kept]

    def _user_vectors(self, rows: Array) -> Array:
        known = rows >= 0
        factors = self.user_factors_[rows] * known[:, None]
        return np.column_stack([factors, np.where(known, self._fields["tie_break"], 1.0)])

    def _item_vectors(self) -> Array:
        return np.column_stack([self.components_.T, self.popularity_])

    def _read_y(self, y: Any, count: int) -> Array:
        return read_strengths(y, count)

    def _fold_in(self, observed: Observations) -> dict[str, Array]:
        model = load_model(self, RankerModel)
        values = observed.values / model.unit
        strengths = without_zeros(summed(observed.shape, observed.rows, observed.indices, values))
        return model.fold_in(strengths)
