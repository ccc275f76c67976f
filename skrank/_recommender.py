"""Matrix completion as a regressor on long tables of ratings."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._data import dask_ratings
from skrank._data.entries import Observations
from skrank._data.ids import read_values
from skrank._entries.model import sample_product
from skrank._fitting.family import Family
from skrank._fitting.parameters import FLAG, one_of
from skrank._ranking.serving import UserItemEstimator
from skrank._ratings.model import RecommenderModel
from skrank._ratings.read import read_matrix
from skrank._ratings.refit import refit
from skrank._ratings.select import select
from skrank._saved.fields import load_model


class TraceNormRecommender(RegressorMixin, UserItemEstimator):
    r"""Predict ratings from rows of (user id, item id), with a low-rank model.

    With the offsets removed from the ratings :math:`y_k`, it solves

    .. math:: \min_W \tfrac12 \sum_k w_k (W_{u_k i_k} - y_k)^2
              \quad \text{subject to} \quad \|W\|_* \le \tau

    or the same with the penalty :math:`\alpha \|W\|_*`. Ids may be of any hashable type. A
    repeated pair is a repeated measurement. ``X`` may be a Dask frame, with ``y`` a Dask series:
    the ratings then stay on the workers. To rank items from clicks, use `TraceNormRanker`.

    Parameters
    ----------
    rank : int, default=None
        The rank of the final model. None chooses it on held-out ratings.
    trace_ratio : float, default=None
        τ as a multiple of the trace norm of the signal, as the automatic fit estimates it.
    center : {"both", "columns", "global"} or None, default="both"
        The offsets: shrunk ones for users and items, the item means, the overall mean, or none.
    clip : bool, default=True
        Whether predictions stay within the range of the training ratings.
    handle_unknown : {"offsets", "error"}, default="offsets"
        For an id that was not in the training data: predict from what is known, or raise.
    trace_bound : float or "auto", default="auto"
        The bound τ. "auto" chooses it on held-out ratings.
    alpha : float, default=None
        A number selects the penalised form.
    refit : bool or "auto", default="auto"
        Whether to undo the shrinkage after the convex fit, where held-out ratings say that it
        helps. "auto" does so only if the bound was chosen automatically.
    solver, beta, step, init, svd_rank, batch_size, max_rank, tol, max_iter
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
    user_factors_ : ndarray of shape (n_users, rank)
        The low-rank part is ``user_factors_ @ components_``.
    components_ : ndarray of shape (rank, n_items)
        Its orthonormal right singular vectors.
    rating_range_ : tuple of float
        The least and the greatest training rating.
    seen_indptr_, seen_items_ : ndarray
        The positions of the items that each user rated, in the layout of a CSR matrix. None after
        a fit to a Dask frame.
    objective_, dual_gap_, converged_, n_iter_, trace_bound_, alpha_, refit_, rank_
        As in `TraceNormMatrixCompletion`.
    singular_values_, convex_rank_, eigengap_, beta_, history_, path_, convex_params_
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
    _if_unknown = "offsets"

    global_offset_: float
    user_offsets_: Array
    item_offsets_: Array
    rating_range_: tuple[float, float]

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        rank: int | None = None,
        refit: bool | str = "auto",
        center: str | None = "both",
        clip: bool = True,
        handle_unknown: str = "offsets",
        solver: str = "auto",
        beta: float | str = "auto",
        step: str = "line_search",
        init: Any = "auto",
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
        self.trace_ratio = trace_ratio
        self.rank = rank
        self.refit = refit
        self.center = center
        self.clip = clip
        self.handle_unknown = handle_unknown
        self.solver = solver
        self.beta = beta
        self.step = step
        self.init = init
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
        return self._fit(Family(read_matrix, select, refit), X, y, sample_weight=sample_weight)

    def predict(self, X: Any) -> Array:
        """The rating of each (user, item) pair in ``X``; for a Dask frame, as a lazy series."""
        if is_dask(X):
            return dask_ratings.predict_lazily(self._for_workers(X).predict, X)
        return self._clipped(self._scores(*self._locate_pairs(X)))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predicted ratings."""
        if is_dask(X):
            return dask_ratings.r2_score(self._for_workers(X).predict, X, y, sample_weight)
        predicted = self.predict(X)
        values, weights = read_values(y, sample_weight, len(predicted))
        return dask_ratings.pooled_r2([dask_ratings.squares(predicted, values, weights)])

    def _scores(self, users: Array, items: Array) -> Array:
        """Unclipped predictions by position, where -1 is an unknown id."""
        known_users, known_items = users >= 0, items >= 0
        both = known_users & known_items
        scores = sample_product(self.user_factors_, self.components_.T, users, items) * both
        scores += self.user_offsets_[users] * known_users
        # Without centring an item's offset only cancels the global one, for the factors' sake.
        scores += self.item_offsets_[items] * (known_items if self._fields["centred"] else both)
        return scores + self.global_offset_

    def _user_vectors(self, rows: Array) -> Array:
        known = rows >= 0
        factors = self.user_factors_[rows] * known[:, None]
        return np.column_stack([factors, known | self._fields["centred"]])

    def _item_vectors(self) -> Array:
        return np.column_stack([self.components_.T, self.item_offsets_])

    def _shown_scores(self, products: Array, rows: Array) -> Array:
        offsets = self.user_offsets_[rows] * (rows >= 0) + self.global_offset_
        return self._clipped(products + offsets[:, None])

    def _read_y(self, y: Any, count: int) -> Array:
        if y is None:
            raise ValueError("y is None. Give the rating of each pair.")
        return read_values(y, None, count)[0]

    def _fold_in(self, observed: Observations) -> dict[str, Array]:
        offsets, factors = load_model(self, RecommenderModel).fold_in(observed)
        return {"user_offsets_": offsets, "user_factors_": factors}

    def _clipped(self, scores: Array) -> Array:
        return np.clip(scores, *self.rating_range_) if self.clip else scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on measurements that are not ids
        return tags
