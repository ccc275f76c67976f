"""Matrix completion as a regressor on long tables of ratings."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from ._entries.fit import EntryEstimator
from ._entries.ids import locate_ids, number_ids, read_ids, read_numbers
from ._entries.model import sample_product
from ._input import check_features, column_label
from ._observations import Observations
from ._parameters import COUNT, FLAG, check_parameters, one_of
from ._solvers.arrays import Array


class TraceNormRecommender(RegressorMixin, EntryEstimator):
    r"""Predict ratings from rows of (user id, item id), with a low-rank model.

    With the offsets removed from the ratings :math:`y_k`, it solves

    .. math:: \min_W \tfrac12 \sum_k w_k (W_{u_k i_k} - y_k)^2
              \quad \text{subject to} \quad \|W\|_* \le \tau

    or the same with the penalty :math:`\alpha \|W\|_*`. Ids may be of any hashable type. A
    repeated pair is a repeated measurement.

    Parameters
    ----------
    trace_bound : float or "auto", default="auto"
        The bound τ. "auto" chooses it on held-out ratings.
    alpha : float, default=None
        A number selects the penalised form.
    refit : bool or "auto", default="auto"
        Whether to undo the shrinkage after the convex fit, where held-out ratings say that it
        helps. "auto" does so only if the bound was chosen automatically.
    center : {"both", "columns", "global"} or None, default="both"
        The offsets: shrunk ones for users and items, the item means, the overall mean, or none.
    clip : bool, default=True
        Whether predictions stay within the range of the training ratings.
    handle_unknown : {"offsets", "error"}, default="offsets"
        For an id that was not in the training data: predict from what is known, or raise.
    solver, beta, step, svd_rank, batch_size, max_rank, tol, max_iter
        As in `TraceNormMatrixCompletion`.
    warm_start, random_state, n_jobs, verbose
        As in `TraceNormMatrixCompletion`.

    Attributes
    ----------
    users_, items_ : ndarray
        The ids of the matrix's rows and columns.
    global_offset_ : float
        The prediction for an unknown user and an unknown item.
    user_offsets_, item_offsets_ : ndarray
        What each user and each item adds to it.
    user_factors_ : ndarray of shape (n_users, rank_)
        The low-rank part is ``user_factors_ @ components_``.
    components_ : ndarray of shape (rank_, n_items)
        Its orthonormal right singular vectors.
    rating_range_ : tuple of float
        The least and the greatest training rating.
    seen_indptr_, seen_items_ : ndarray
        The positions of the items that each user rated, in the layout of a CSR matrix.
    objective_, dual_gap_, converged_, n_iter_, trace_bound_, alpha_, refit_, rank_
        As in `TraceNormMatrixCompletion`.
    singular_values_, convex_rank_, eigengap_, history_, path_
        As in `TraceNormMatrixCompletion`.

    Examples
    --------
    >>> from skrank import TraceNormRecommender
    >>> pairs = [["ann", "Alien"], ["ann", "Up"], ["bo", "Alien"], ["bo", "Heat"], ["cy", "Up"]]
    >>> model = TraceNormRecommender().fit(pairs, [5, 2, 5, 4, 1])
    >>> items, scores = model.recommend("cy", n=2)
    >>> items.tolist()
    ['Alien', 'Heat']
    """

    _rules = {
        "center": one_of("both", "columns", "global", None),
        "clip": FLAG,
        "handle_unknown": one_of("offsets", "error"),
    }
    _places_new_rows = False

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        refit: bool | str = "auto",
        center: str | None = "both",
        clip: bool = True,
        handle_unknown: str = "offsets",
        solver: str = "auto",
        beta: float | str = "auto",
        step: str = "line_search",
        svd_rank: int | str = "auto",
        batch_size: int | str = "auto",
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
        self.refit = refit
        self.center = center
        self.clip = clip
        self.handle_unknown = handle_unknown
        self.solver = solver
        self.beta = beta
        self.step = step
        self.svd_rank = svd_rank
        self.batch_size = batch_size
        self.max_rank = max_rank
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the ratings ``y`` of the (user, item) pairs in ``X``.

        A weight of 2 is the same as a row given twice, and a weight of 0 as a row left out.
        """
        with self._fitting(X, y) as run:
            observed = self._read_ratings(X, y, sample_weight)
            self.rating_range_ = float(observed.values.min()), float(observed.values.max())
            self.seen_indptr_, self.seen_items_ = observed.indptr, observed.indices
            model, centres, _, means, totals = self._fit_entries(run, observed, scale=False)
            unit, matrix = run.units.matrix, model.matrix
            items = centres + unit * model.offsets.columns
            level = np.average(means, weights=totals) if self.center is None else items.mean()
            self.global_offset_, self.item_offsets_ = float(level), items - level
            self.user_offsets_ = unit * model.offsets.rows
            self.user_factors_ = unit * matrix.matmat(self.components_.T)
        return self

    def predict(self, X: Any) -> Array:
        """The rating of each (user, item) pair in ``X``."""
        check_is_fitted(self)
        user_ids, item_ids = read_ids(X)
        check_features(self, X, (len(user_ids), 2), reset=False)
        users = self._locate(user_ids, self.users_, f"column {column_label(X, 0)}")
        items = self._locate(item_ids, self.items_, f"column {column_label(X, 1)}")
        return self._clipped(self._scores(users, items))

    def recommend(self, user: Any, n: int = 10) -> tuple[Array, Array]:
        """The ids and predicted ratings of the best ``n`` items that ``user`` has not rated.

        They are ranked before clipping, best first. An unknown user gets the best items overall.
        """
        check_is_fitted(self)
        check_parameters({"n": n}, {"n": COUNT})
        row = self._locate(read_ids([[user, 0]])[0], self.users_, "user")[0]
        unseen = np.ones(len(self.items_), bool)
        if row >= 0:
            unseen[self.seen_items_[self.seen_indptr_[row] : self.seen_indptr_[row + 1]]] = False
        items = np.flatnonzero(unseen)
        scores = self._scores(np.full(len(items), row), items)
        best = np.argsort(-scores, kind="stable")[:n]
        return self.items_[items[best]], self._clipped(scores[best])

    def _read_ratings(self, X: Any, y: Any, sample_weight: Any) -> Observations:
        """Number the ids, and lay the ratings out by user."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None. Give ratings.")
        users, items = read_ids(X)
        check_features(self, X, (len(users), 2), reset=True)
        ratings, weights = read_numbers(y, len(users), "The rating y"), None
        if sample_weight is not None:
            if np.isscalar(sample_weight):
                sample_weight = np.full(len(users), sample_weight)
            weights = read_numbers(sample_weight, len(users), "sample_weight")
            if weights.min() < 0 or not weights.any():
                raise ValueError("sample_weight must not be negative, or all zero.")
            if not (kept := weights > 0).all():
                users, items, ratings, weights = (a[kept] for a in (users, items, ratings, weights))
        (self.users_, rows), (self.items_, columns) = number_ids(users), number_ids(items)
        shape = len(self.users_), len(self.items_)
        return Observations.from_triples(shape, rows, columns, ratings, weights)

    def _locate(self, ids: Array, known: Array, where: str) -> Array:
        positions = locate_ids(ids, known)
        if (unknown := positions < 0).any():
            example, usual = ids[unknown][:1].tolist()[0], known[:1].tolist()[0]
            if self.handle_unknown == "error":
                raise ValueError(
                    f"Unknown id {example!r} in {where} ({unknown.sum()} in all). To predict from "
                    "what is known, set handle_unknown='offsets'."
                )
            if unknown.all():
                warnings.warn(
                    f"No id in {where} is known, so only the offsets are used. Check the type: got "
                    f"{example!r}, where the training ids look like {usual!r}.",
                    stacklevel=3,
                )
        return positions

    def _scores(self, users: Array, items: Array) -> Array:
        """Unclipped predictions by position, where -1 is an unknown id."""
        known_users, known_items = users >= 0, items >= 0
        both = known_users & known_items
        scores = sample_product(self.user_factors_, self.components_.T, users, items) * both
        scores += self.user_offsets_[users] * known_users
        # Without centring an item's offset only cancels the global one, for the factors' sake.
        scores += self.item_offsets_[items] * (both if self.center is None else known_items)
        return scores + self.global_offset_

    def _clipped(self, scores: Array) -> Array:
        return np.clip(scores, *self.rating_range_) if self.clip else scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.regressor_tags.poor_score = True  # on measurements that are not ids
        return tags
