"""Robust principal component analysis as a transformer."""

from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._data.dask_arrays import by_rows, map_rows, row_blocks
from skrank._data.tables import as_array, read_table
from skrank._fitting.base import TraceNormEstimator
from skrank._fitting.family import Family
from skrank._fitting.parameters import AUTO, COUNT, FLAG, NON_NEGATIVE, NONE, Rule, number, one_of
from skrank._robust.model import RobustModel, decompose_lazily
from skrank._robust.read import check_table, read, read_training, report_empty_rows
from skrank._robust.refit import refit
from skrank._robust.select import select
from skrank._saved.fields import load_model
from skrank._tables.output import OutputMixin

SCORED_ROWS = 20_000  # enough to measure what hiding entries costs, to about a thousandth


def _are_divisors(value: Any) -> bool:
    array = np.asarray(value)
    is_vector = array.ndim == 1 and array.dtype.kind in "iuf"
    return is_vector and bool(np.all((array > 0) & (array < np.inf)))


class RobustPCA(OutputMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, TraceNormEstimator):
    r"""Split a matrix into a low-rank part L and a sparse part S of gross errors.

    Over the observed entries of X (NaN marks the others), it minimises

    .. math:: \tfrac12 \|L + S - X\|_F^2

    with the trace norm of L and a norm R of S each bounded or penalised. By default the rank and
    the noise are estimated from the data, and L is fitted to the entries that are not gross errors.
    Most uses need only the first five parameters.

    Parameters
    ----------
    n_components : int or float, default=None
        A count, or a share of the variance, makes ``components_`` and `transform` those of a PCA of
        the cleaned data, ``X - sparse_``. None gives the ``rank_`` directions of L.
    center : bool or "auto", default="auto"
        Give each column an offset, apart from L's rank. "auto" does if ``n_components`` is set.
    scale : bool, "auto" or array of shape (n_features,), default="auto"
        "auto" divides the columns by their noise, where that differs, and reports all in the units
        of X. It is False beside a numeric bound, penalty or ``init``. An array gives the divisors.
        True standardises the columns, and ``components_`` then refer to that table. Bounds and
        penalties always refer to the divided table, and the two parts to X.
    rank : int, default=None
        The rank of L, in place of a search.
    trace_ratio : float, default=None
        The bound on L, as a multiple of the trace norm that the automatic fit finds. This is the
        form to give a grid search.
    trace_bound : float or "auto", default="auto"
        The bound on the trace norm of L.
    alpha : float, default=None
        A penalty on the trace norm, in place of the bound.
    sparse_bound : float or "auto", default="auto"
        The bound on R(S).
    sparse_alpha : float, default=None
        A penalty on R(S), in place of the bound. Under "l1" it is the size beyond which a
        residual counts as a gross error.
    sparse_norm : {"l1", "lp", "rows", "columns", "elastic_net"}, default="l1"
        R. "rows" and "columns" sum Euclidean lengths, for samples or features that are corrupt
        as a whole. "elastic_net" is ``l1_ratio·‖S‖₁ + ½(1 − l1_ratio)·‖S‖²``, as a penalty only.
    p : float, default=1.1
        The exponent of "lp".
    l1_ratio : float, default=0.5
        The mix of "elastic_net".
    loss : {"squared", "absolute"}, default="squared"
        "absolute" minimises ``‖L − X‖₁``. It has no block S, and ignores ``sparse_norm``.
    entry_alpha : float, default=0.0
        Adds ``entry_alpha·‖L‖₁`` to the objective, for sparse components.
    psd : bool, default=False
        Keep L positive semidefinite. X must be square.
    refit : bool or "auto", default="auto"
        Undo the shrinkage of L, and choose the gross errors afresh. "auto" does so unless a bound,
        ratio or penalty is a number.
    solver : str, default="auto"
        The fastest; or a two-block method, "alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p" or "fw"; or
        a single-block one, such as "fista", which minimises S out.
    beta, gap_estimate, step, svd_rank, batch_size : default="auto", or "line_search" for step
        Settings of the named solvers: the smoothness, the eigengap estimate, the step rule (also
        "quadratic_bound", "fixed" or "theorem"), the rank of truncated decompositions and the size
        of a mini-batch.
    init : {"auto", "spectral"} or array, default="auto"
        Where the solver starts: "spectral" is the papers' start.
    max_rank : int, default=None
        A cap on the rank of L.
    tol : float, default=1e-4
        The relative duality gap to stop at.
    max_iter : int, default=1000
        The most iterations.
    warm_start : bool, default=False
        Under a numeric ``trace_bound`` or ``alpha``, start from the last fit.
    random_state : int, Generator or RandomState, default=None
        Seeds the subspace iteration. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads. None takes as many as BLAS may use.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    low_rank_, sparse_ : ndarray of shape (n_samples, n_features)
        The two parts of the training matrix. ``low_rank_`` includes ``center_``. After a fit to
        a Dask array they are lazy Dask arrays, which a pickle leaves out.
    rank_, singular_values_
        The rank of L and its singular values.
    components_ : ndarray of shape (n_components, n_features)
        Orthonormal rows: the right vectors of L, or the cleaned data's principal directions.
    n_components_ : int
        Their number.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The cleaned data's variance along each component, and its share of their total.
    center_ : ndarray of shape (n_features,)
        The offsets, or zeros: the medians, or after a refit the means without gross errors.
    mean_ : ndarray of shape (n_features,)
        The row whose coordinates are 0: with ``n_components`` and centring, the cleaned
        data's mean, and otherwise ``center_``.
    scale_ : ndarray of shape (n_features,)
        Under ``scale=True`` the spreads that were divided by, and otherwise ones.
    refit_ : "inliers" or None
        Whether the model is a fit to the cells that are not gross errors, or the convex optimum.
    trace_bound_, alpha_, sparse_bound_, sparse_alpha_ : float
        Both forms of each regularisation, whichever was given or chosen.
    objective_, dual_gap_ : float
        Of the convex fit. Their difference never exceeds the optimum.
    converged_, n_iter_, history_, convex_rank_, eigengap_, beta_
        How the convex fit went.
    eigengap_bound_ : float
        Only with ``psd=True``. If it is above 0, the convex optimum is proven to have rank one.
    convex_params_ : dict
        The parameters that state the convex problem which was proven, with any automatic "scale".
    path_ : dict of ndarray
        After an automatic choice for L, the fit at several ranks: "rank", "alpha", "sparse_alpha",
        "trace_bound", the median size of the residual as "error", and the one that was "chosen".

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import RobustPCA
    >>> from skrank.datasets import make_low_rank_plus_sparse
    >>> data = make_low_rank_plus_sparse(200, 100, rank=3, random_state=0)
    >>> model = RobustPCA().fit(data.X)
    >>> model.rank_
    3
    >>> np.allclose(model.low_rank_, data.low_rank, atol=1e-5)
    True
    """

    _rules = {
        "sparse_bound": AUTO | NON_NEGATIVE,
        "sparse_alpha": NONE | NON_NEGATIVE,
        "sparse_norm": one_of("l1", "lp", "rows", "columns", "elastic_net"),
        "p": number("a finite number, at least 1", lambda value: value >= 1),
        "l1_ratio": number("a number from 0 to 1", lambda value: 0 <= value <= 1),
        "loss": one_of("squared", "absolute"),
        "entry_alpha": NONE | NON_NEGATIVE,
        "psd": FLAG,
        "center": AUTO | FLAG,
        "scale": AUTO | FLAG | Rule("a positive divisor for each column", _are_divisors),
        "n_components": NONE
        | COUNT
        | number("a share between 0 and 1", lambda share: 0 < share < 1),
    }

    def __init__(
        self,
        *,
        n_components: int | float | None = None,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        rank: int | None = None,
        sparse_bound: float | str = "auto",
        sparse_alpha: float | None = None,
        sparse_norm: str = "l1",
        p: float = 1.1,
        l1_ratio: float = 0.5,
        loss: str = "squared",
        entry_alpha: float = 0.0,
        psd: bool = False,
        center: bool | str = "auto",
        scale: Any = "auto",
        refit: bool | str = "auto",
        solver: str = "auto",
        beta: float | str = "auto",
        gap_estimate: float | str = "auto",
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
        self.n_components = n_components
        self.trace_bound = trace_bound
        self.alpha = alpha
        self.trace_ratio = trace_ratio
        self.rank = rank
        self.sparse_bound = sparse_bound
        self.sparse_alpha = sparse_alpha
        self.sparse_norm = sparse_norm
        self.p = p
        self.l1_ratio = l1_ratio
        self.loss = loss
        self.entry_alpha = entry_alpha
        self.psd = psd
        self.center = center
        self.scale = scale
        self.refit = refit
        self.solver = solver
        self.beta = beta
        self.gap_estimate = gap_estimate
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose X, an array or a Dask array of shape (n_samples, n_features)."""
        return self._fit(Family(read_training, select, refit), X, y)

    def transform(self, X: Any) -> Array:
        """Each row's coordinates on ``components_``, unmoved by its gross errors and holes."""
        scores = self._model.transform()
        return self._map(scores, report_empty_rows(self._read(X)), self.n_components_)

    def inverse_transform(self, X: Any) -> Array:
        """The low-rank rows that have these coordinates."""
        expand = self._model.inverse_transform()
        coordinates = X if is_dask(X) else (read_table if self.n_components_ else as_array)(X)
        if coordinates.shape[1:] != (self.n_components_,):
            raise ValueError(
                f"X has shape {coordinates.shape}, but n_components_ is {self.n_components_}. "
                "Pass coordinates as transform returns them."
            )
        if is_dask(X) and self.n_components_:
            coordinates = by_rows(X)
        return self._map(expand, coordinates, self.n_features_in_)

    def decompose(self, X: Any) -> tuple[Any, Any]:
        """The low-rank and the sparse part of new rows, in the container that ``set_output`` names.

        The sparse part is 0 in their holes.
        """
        model, rows = self._model.splitter, report_empty_rows(self._read(X))
        if is_dask(rows):
            return decompose_lazily(
                model, rows, map_rows(rows, model.coordinates, len(model.components))
            )
        with self._threads():
            low_rank, sparse = model.decompose(rows)
        return self._contained(low_rank, X), self._contained(sparse, X)

    def score_samples(self, X: Any) -> Array:
        """Minus each row's mean distance from its low-rank part: lower is more anomalous.

        A row without data gets NaN.
        """
        model = self._model
        return self._map(partial(model.splitter.closeness, divisors=model.divisors), self._read(X))

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean absolute error of entries predicted from others in their row."""
        model, rows = self._model.splitter, self._read(X)
        errors = partial(model.held_out_errors, stride=max(rows.shape[0] // SCORED_ROWS, 1))
        with self._threads():
            total, count = row_blocks(rows).sum(errors) if is_dask(rows) else errors(rows)
        return -total / max(count, 1)

    def _read(self, X: Any) -> Any:
        rows = read(X)
        check_table(self, X, rows, reset=False)
        return rows

    def _contained(self, part: Array, X: Any) -> Any:
        """A part of X, under its labels if a frame is asked for."""
        container = self._container or get_config()["transform_output"]
        if container == "default":
            return part
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(part.shape[1])])
        if container == "polars":
            import polars as pl

            return pl.DataFrame(part, list(names), orient="row")
        import pandas as pd

        labels = (X.index, X.columns) if isinstance(X, pd.DataFrame) else (None, names)
        return pd.DataFrame(part, *labels, copy=False)

    def _map(self, method: Any, rows: Any, *row_shape: int) -> Array:
        if is_dask(rows):
            return map_rows(rows, method, *row_shape)
        with self._threads():
            return method(rows)

    @property
    def _model(self) -> RobustModel:
        check_is_fitted(self)
        return load_model(self, RobustModel)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.pairwise = True, self.psd is True
        return tags

    def __getattr__(self, name: str) -> Any:
        if name in ("low_rank_", "sparse_") and "components_" in vars(self):
            raise AttributeError(
                f"This RobustPCA has no {name}: it was fitted to a Dask collection, and saving it "
                "left out the two parts, which would have brought the data. Call decompose(X)."
            )
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """Without the lazy parts of a Dask fit, which would bring the data or their cluster."""
        return {name: value for name, value in super().__getstate__().items() if not is_dask(value)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy, unlike a pickle, keeps them."""
        twin = object.__new__(type(self))
        twin.__dict__ = deepcopy(self.__dict__, memo)
        return twin
