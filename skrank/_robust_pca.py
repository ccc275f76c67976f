"""Robust principal component analysis as a transformer."""

import warnings
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from ._base import TraceNormEstimator
from ._input import check_features, column_label, read_table
from ._memory import require_memory
from ._parameters import AUTO, FLAG, NON_NEGATIVE, NONE, given, number, one_of
from ._robust.new_rows import RowRule, held_out_errors
from ._robust.outcome import Outcome, conclude
from ._robust.task import Specification, Task
from ._run import Run, Units, working_unit
from ._solvers.arrays import Array
from ._solvers.dense import DenseMisfit, residual_of, tall_copy, typical_entry
from ._solvers.losses import Squared
from ._solvers.low_rank import LowRank
from ._solvers.sparse_blocks import L1, Norm
from ._solvers.sparse_norms import GroupNorm, Lp


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TraceNormEstimator):
    r"""Split a matrix into a low-rank part L and a sparse part S of gross errors.

    Over the observed entries of X (NaN marks the others), it minimises

    .. math:: \tfrac12 \|L + S - X\|_F^2

    with the trace norm of L and a norm R of S each bounded or penalised. By default both are
    chosen from the data, and L is then refitted to the entries that are not gross errors.

    Parameters
    ----------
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
        "absolute" minimises ``‖L − X‖₁``, and has no block S.
    entry_alpha : float, default=0.0
        Adds ``entry_alpha·‖L‖₁`` to the objective, for sparse components.
    psd : bool, default=False
        Keep L positive semidefinite. X must be square.
    center : bool, default=False
        Subtract each column's median first.
    refit : bool or "auto", default="auto"
        Undo the shrinkage of L. "auto" does so if neither ``trace_bound`` nor ``alpha`` is a
        number and ``entry_alpha`` is 0.
    solver : str, default="auto"
        The fastest; or a two-block method, "alt_cgpg", "alt_pgcg", "cgcg", "cgcg_p" or "fw"; or
        a single-block one, such as "fista", which minimises S out.
    beta, gap_estimate, step, svd_rank, batch_size : default="auto", or "line_search" for step
        Settings of the named solvers: the smoothness, the eigengap estimate, the step rule, the
        rank of truncated decompositions and the size of a mini-batch.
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
        The number of threads.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    low_rank_, sparse_ : ndarray of shape (n_samples, n_features)
        The two parts of the training matrix. ``low_rank_`` includes ``center_``.
    rank_, components_, singular_values_
        The rank of L, its orthonormal right vectors as rows, and its singular values.
    center_ : ndarray of shape (n_features,)
        The medians that were subtracted, or zeros.
    trace_bound_, alpha_, sparse_bound_, sparse_alpha_ : float
        Both forms of each regularisation, whichever was given or chosen.
    objective_, dual_gap_ : float
        Of the convex fit. Their difference never exceeds the optimum.
    converged_, n_iter_, history_, convex_rank_, eigengap_
        How the convex fit went.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import RobustPCA
    >>> from skrank.datasets import make_low_rank_plus_sparse
    >>> X, low_rank, sparse = make_low_rank_plus_sparse(200, 100, rank=3, random_state=0)
    >>> model = RobustPCA().fit(X)
    >>> model.rank_
    3
    >>> np.allclose(model.low_rank_, low_rank, atol=1e-5)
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
        "center": FLAG,
    }

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        sparse_bound: float | str = "auto",
        sparse_alpha: float | None = None,
        sparse_norm: str = "l1",
        p: float = 1.1,
        l1_ratio: float = 0.5,
        loss: str = "squared",
        entry_alpha: float = 0.0,
        psd: bool = False,
        center: bool = False,
        refit: bool | str = "auto",
        solver: str = "auto",
        beta: float | str = "auto",
        gap_estimate: float | str = "auto",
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
        self.sparse_bound = sparse_bound
        self.sparse_alpha = sparse_alpha
        self.sparse_norm = sparse_norm
        self.p = p
        self.l1_ratio = l1_ratio
        self.loss = loss
        self.entry_alpha = entry_alpha
        self.psd = psd
        self.center = center
        self.refit = refit
        self.solver = solver
        self.beta = beta
        self.gap_estimate = gap_estimate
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose X, of shape (n_samples, n_features). ``y`` is ignored."""
        with self._fitting(X, y) as run:
            table = _read(X)
            check_features(self, X, table.shape, reset=True)
            self._check_problem(table.shape)
            require_memory(24.0 * table.size, "RobustPCA", "Fit some rows, and decompose the rest.")
            self.center_ = _centre(X, table, self.center)
            if self.center:
                table = table - self.center_
            task = self._task(run, table)
            result, block = task.solve(self._start(task, run.units))
            self._record(result, run.units)
            refits = run.refits and not (self.entry_alpha and self.refit == "auto")
            outcome, unit = conclude(task, result, block, refits), run.units.matrix
            del task  # with its copy of the data, before the results are formed
            self.low_rank_ = self._record_model(outcome.matrix, run.units).dense()
            rule = outcome.rule.scaled(unit)
            self._row_rule = asdict(rule)
            if outcome.sparse is None:
                self.sparse_ = rule.sparse(table, self.low_rank_)
            else:
                self.sparse_ = np.multiply(outcome.sparse, unit, out=outcome.sparse)
            if self.center:
                self.low_rank_ += self.center_
            self._record_sparse(outcome, run.units)
        return self

    def transform(self, X: Any) -> Array:
        """Each row's coordinates on ``components_``, unmoved by its gross errors and holes."""
        with self._threads():
            return self._rule.coordinates(self._centred(X), self.components_.T)

    def inverse_transform(self, X: Any) -> Array:
        """The low-rank rows that have these coordinates."""
        check_is_fitted(self)
        coordinates = check_array(X, ensure_min_features=0)
        if coordinates.shape[1] != self.rank_:
            raise ValueError(
                f"X has {coordinates.shape[1]} columns, but rank_ is {self.rank_}. "
                "Pass coordinates as transform returns them."
            )
        return coordinates @ self.components_ + self.center_

    def decompose(self, X: Any) -> tuple[Array, Array]:
        """The low-rank and the sparse part of new rows. The latter is 0 in their holes."""
        table, low_rank = self._project(X)
        return low_rank + self.center_, self._rule.sparse(table, low_rank)

    def score_samples(self, X: Any) -> Array:
        """Minus each row's mean distance from its low-rank part: lower is more anomalous."""
        table, low_rank = self._project(X)
        counts = np.maximum(np.count_nonzero(table == table, axis=1), 1)
        return -np.abs(residual_of(table, low_rank)).sum(axis=1) / counts

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean absolute error of entries predicted from others in their row."""
        with self._threads():
            return -held_out_errors(self._rule, self._centred(X), self.components_.T)

    def _task(self, run: Run, table: Array) -> Task:
        unit = working_unit(typical_entry(table))
        run.units = Units(unit, unit if self.loss == "absolute" else unit**2)
        flipped = table.shape[0] < table.shape[1]
        return Task(run, tall_copy(table, unit), self._specification(run.units, flipped))

    def _start(self, task: Task, units: Units) -> LowRank | None:
        if not self.warm_start:
            return None
        return self._warm_start(DenseMisfit.of(task.table, Squared(), self.psd), units)

    def _record_sparse(self, outcome: Outcome, units: Units) -> None:
        (size, squares), (l1, l2) = outcome.sparse_norms, outcome.sparse_weights
        self.sparse_alpha_ = float(l1 * units.gradient + l2)
        quadratic = l2 / self.sparse_alpha_ if l2 else 0.0
        norm = ((1 - quadratic) * size + 0.5 * quadratic * squares * units.matrix) * units.matrix
        self.sparse_bound_ = float(norm if given(self.sparse_bound) is None else self.sparse_bound)

    def _specification(self, units: Units, flipped: bool) -> Specification:
        name = "l1" if self.loss == "absolute" else self.sparse_norm
        norm: Norm = Lp(float(self.p)) if name == "lp" and self.p > 1 else L1()
        if name in ("rows", "columns"):
            norm = GroupNorm(int((name == "rows") != flipped))
        elastic = None
        if name == "elastic_net" and self.l1_ratio < 1:
            elastic = self.l1_ratio, (1 - self.l1_ratio) * units.matrix
        return Specification(
            name=name,
            flipped=flipped,
            norm=norm,
            bound=given(self.sparse_bound, units.matrix),
            penalty=given(self.sparse_alpha, units.gradient),
            elastic=elastic,
            absolute=self.loss == "absolute",
            entry_alpha=(self.entry_alpha or 0.0) / units.gradient,
            psd=self.psd,
            max_rank=self.max_rank,
        )

    def _check_problem(self, shape: tuple[int, ...]) -> None:
        bounded, penalised = given(self.sparse_bound) is not None, self.sparse_alpha is not None
        if bounded and penalised:
            raise ValueError(
                "Both sparse_bound and sparse_alpha were given. They are two forms of one "
                "regularisation: set sparse_bound='auto' or sparse_alpha=None."
            )
        if self.loss == "absolute" and (bounded or penalised):
            raise ValueError(
                "loss='absolute' has no sparse block to regularise. Leave out sparse_bound and "
                "sparse_alpha, or use loss='squared'."
            )
        if self.sparse_norm == "elastic_net" and bounded:
            raise ValueError(
                "sparse_norm='elastic_net' is a penalty only: give sparse_alpha, not sparse_bound."
            )
        if self.psd and shape[0] != shape[1]:
            raise ValueError(
                f"psd=True needs a square matrix, and X has shape {shape}. Pass a covariance or "
                "kernel matrix, or set psd=False."
            )
        if self.psd and self.center:
            raise ValueError("center=True would break the symmetry of psd=True. Turn one off.")

    def _centred(self, X: Any) -> Array:
        table = _read(X)
        check_features(self, X, table.shape, reset=False)
        return table - self.center_ if self.center_.any() else table

    def _project(self, X: Any) -> tuple[Array, Array]:
        with self._threads():
            rule, table = self._rule, self._centred(X)
            return table, rule.coordinates(table, self.components_.T) @ self.components_

    @property
    def _rule(self) -> RowRule:
        check_is_fitted(self)
        return RowRule(**self._row_rule)

    @property
    def _n_features_out(self) -> int:
        return self.rank_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.pairwise = True, self.psd is True
        return tags


def _read(X: Any) -> Array:
    if scipy.sparse.issparse(X):
        raise TypeError(
            "RobustPCA needs dense data, as its results are dense, but sparse input was passed. "
            "Use X.toarray(), with NaN for any entries that are missing."
        )
    return read_table(X)


def _centre(X: Any, table: Array, wanted: bool) -> Array:
    """The columns' medians if wanted, or else zeros. It reports columns without data."""
    empty = np.isnan(table).all(axis=0)
    if empty.all():
        raise ValueError("X has no observed entries. At least one is needed.")
    if empty.any():
        names = ", ".join(column_label(X, j) for j in np.flatnonzero(empty)[:10])
        warnings.warn(f"No values in column {names}: its low-rank part is 0.", stacklevel=3)
    centre = np.zeros(table.shape[1])
    if wanted:
        columns = table[:, ~empty].astype(float, copy=False)
        median = np.nanmedian if np.isnan(columns).any() else np.median
        centre[~empty] = median(columns, axis=0, overwrite_input=True)
    return centre
