"""Matrix completion as an imputer."""

from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._backend.warnings import warn
from skrank._data.entries import EntryData, Observations
from skrank._data.tables import check_features, column_label, read_observations
from skrank._entries.fit import EntryEstimator
from skrank._entries.model import sample_product
from skrank._entries.offsets import standardize
from skrank._entries.weights import merge_repeats
from skrank._fitting.parameters import FLAG, one_of
from skrank._fitting.row_model import RowModel
from skrank._fitting.run import require_room


def _from_first_format(state: dict[str, Any]) -> None:
    form = "trace_bound" if state["alpha"] is None else "alpha"
    state["convex_params_"] = {form: state[f"{form}_"]}


class TraceNormMatrixCompletion(OneToOneFeatureMixin, TransformerMixin, EntryEstimator):
    r"""Fill the holes of a matrix from a low-rank model.

    After centring and scaling ``X``, it solves

    .. math:: \min_W \tfrac12 \sum_{(i,j)\ \mathrm{observed}} (W_{ij} - X_{ij})^2
              \quad \text{subject to} \quad \|W\|_* \le \tau

    or the same with the penalty :math:`\alpha \|W\|_*`. ``X`` is an array, masked array or data
    frame with holes, or a sparse matrix whose stored entries (zeros too) are the observed ones.

    Parameters
    ----------
    trace_bound : float or "auto", default="auto"
        The bound τ, in centred and scaled units. "auto" chooses it on held-out entries.
    alpha : float, default=None
        A number selects the penalised form.
    refit : bool or "auto", default="auto"
        Whether to undo the shrinkage after the convex fit, where held-out entries say that it
        helps. "auto" does so only if the bound was chosen automatically.
    center : {"columns", "both", "global"} or None, default="columns"
        The offsets to remove first. "both" fits shrunk row and column offsets, as ratings need.
    scale : bool, default=True
        Whether to give each column unit spread first.
    min_value, max_value : float or array of shape (n_features,), default=-inf and inf
        Limits on the filled values.
    solver : str, default="auto"
        "factored" (what "auto" picks), "fw", "fwpg", "pg", "fista", "nesterov", "sgd" or
        "block_fw". All reach the same optimum. Only "factored", "pg", "fista" and "nesterov" take
        ``alpha``; the others need a bound.
    beta : float or "auto", default="auto"
        The smoothness of the loss. "auto" backtracks.
    step : {"line_search", "quadratic_bound", "fixed"}, default="line_search"
        The step rule of the Frank-Wolfe solvers.
    svd_rank : int or "auto", default="auto"
        The rank of truncated decompositions. "auto" grows it until the step is certified.
    batch_size : int or "auto", default="auto"
        The entries in each step of "sgd".
    max_rank : int, default=None
        A cap on the rank, to save memory.
    tol : float, default=1e-4
        The duality gap at which to stop, relative to the objective.
    max_iter : int, default=1000
        The most iterations of the solver.
    warm_start : bool, default=False
        Whether a fit with a numeric bound or penalty starts from the last solution.
    random_state : int, Generator or RandomState, default=None
        Seeds the held-out split and the eigensolvers. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    objective_, dual_gap_ : float
        Of the convex fit. ``objective_ - dual_gap_`` never exceeds the optimum.
    converged_ : bool
        Whether the gap met ``tol``.
    n_iter_ : int
        The iterations of the final convex fit.
    trace_bound_, alpha_ : float
        Both forms of the regularisation.
    refit_ : {"gaussian", "variational", "transposed", "unweighted"} or None
        The refit that was kept.
    rank_ : int
        The rank of the final model, apart from its offsets.
    components_ : ndarray of shape (rank, n_features)
        Its orthonormal right singular vectors.
    singular_values_ : ndarray of shape (rank,)
        Its singular values, descending.
    offsets_, scales_ : ndarray of shape (n_features,)
        Without row offsets, the model is ``offsets_ + scales_ * (embed(X) @ components_)``.
    convex_rank_ : int
        The rank of the convex solution.
    eigengap_ : float
        The gap in the gradient's spectrum just past that rank.
    history_ : dict of ndarray
        The solver's progress, by iteration.
    path_ : dict of ndarray
        After an automatic choice: the "kind", "rank" and "trace_bound" of each fit that was
        tried, the "alpha" that admits no more, its held-out mean squared "error", and whether it
        was "chosen".
    convex_params_ : dict
        The parameters that state the convex problem which was proved.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import TraceNormMatrixCompletion
    >>> X = np.outer(np.arange(1.0, 7.0), [1, 2, 3])
    >>> imputer = TraceNormMatrixCompletion().fit(X)
    >>> imputer.transform([[2, 4, np.nan]]).round(2)
    array([[2., 4., 6.]])
    """

    _rules = {"center": one_of("columns", "both", "global", None), "scale": FLAG}
    _folds_in_rows = True
    _migrations = {1: _from_first_format}

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        refit: bool | str = "auto",
        center: str | None = "columns",
        scale: bool = True,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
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
        self.scale = scale
        self.min_value = min_value
        self.max_value = max_value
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed entries of ``X``. ``y`` is ignored."""
        with self._fitting(X, y) as make_run:
            if scipy.sparse.issparse(X) and X.ndim == 2:  # its shape may far exceed its size
                require_room(X.shape, self.max_rank)
            observed = read_observations(X)
            check_features(self, X, observed.shape, reset=True)
            self._limits = _read_limits(self.min_value, self.max_value, observed.shape[1])
            if not len(observed.values):
                raise ValueError("X has no observed entries. At least one is needed.")
            task, model = self._fit_entries(make_run, EntryData.of(observed), self.scale)
            self._means, self._unit = task.means, task.units.matrix
            self.offsets_ = task.centres + task.scales * model.offsets.columns
            self.scales_ = task.scales / self._unit
            self._row_model: Any = tuple(model.row_model)
            self._row_offsets = model.offsets.rows * self._unit
            self._row_coordinates = self._coordinates(
                model.matrix.left, model.matrix.right * model.matrix.values
            )
        if len(empty := np.flatnonzero(task.totals == 0)):
            names = ", ".join(column_label(X, j) for j in empty[:10])
            more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
            warn(f"No values in column {names}{more}: filled from the offsets alone.")
        return self

    def transform(self, X: Any) -> Array:
        """``X`` as a dense array with its holes filled, each row from its own entries alone."""
        observed = self._read(X)
        size = 8.0 * observed.shape[0] * observed.shape[1]
        require_memory(size, "The filled matrix", "Use predict_entries, or fewer rows at a time.")
        offsets, coordinates = self._fold_in(observed)
        filled = coordinates @ self.components_
        filled += offsets[:, None]
        filled *= self.scales_
        filled += self.offsets_
        np.clip(filled, *self._limits, out=filled)
        observed.write(filled)
        return filled

    def embed(self, X: Any) -> Array:
        """The rows' coordinates along ``components_``, of shape ``(n_samples, rank_)``."""
        return self._fold_in(self._read(X))[1]

    def predict_entries(self, rows: Any, cols: Any) -> Array:
        """The fitted training matrix at these positions, without forming it.

        ``rows`` and ``cols`` are integer positions that broadcast together, as in NumPy.
        """
        check_is_fitted(self)
        rows = _read_positions(rows, len(self._row_offsets), "rows")
        cols = _read_positions(cols, len(self.offsets_), "cols")
        try:
            shape = np.broadcast_shapes(rows.shape, cols.shape)
        except ValueError:
            raise ValueError(
                f"rows has shape {rows.shape} and cols {cols.shape}. Give one of each per entry."
            ) from None
        rows, cols = (np.broadcast_to(positions, shape).ravel() for positions in (rows, cols))
        values = sample_product(self._row_coordinates, self.components_.T, rows, cols)
        values = self.offsets_[cols] + self.scales_[cols] * (values + self._row_offsets[rows])
        return np.clip(values, *self._limits[:, cols]).reshape(shape)

    def score(self, X: Any, y: Any = None) -> float:
        """R² of each observed entry, predicted from the other entries of its row.

        The baseline is the training column means, and the squares are summed in the units of
        ``X``. With no observed entry the score is 0.
        """
        observed = self._read(X)
        columns, values = observed.indices, np.asarray(observed.values, float)
        with self._threads():
            errors = RowModel(*self._row_model).left_out_errors(self._centred(observed))
        predicted = values - errors * self._unit * self.scales_[columns]
        errors = values - np.clip(predicted, *self._limits[:, columns])
        deviations = values - self._means[columns]
        if not deviations.any():
            return float(len(values) > 0 and not errors.any())
        size = np.abs(deviations).max()
        return float(1 - np.sum((errors / size) ** 2) / np.sum((deviations / size) ** 2))

    def _read(self, X: Any) -> Observations:
        check_is_fitted(self)
        observed = read_observations(X)
        check_features(self, X, observed.shape, reset=False)
        return merge_repeats(observed)[0]

    def _centred(self, observed: Observations) -> Observations:
        return standardize(observed, self.offsets_, self.scales_ * self._unit)

    def _fold_in(self, observed: Observations) -> tuple[Array, Array]:
        """The rows' offsets and coordinates."""
        model = RowModel(*self._row_model)
        with self._threads():
            offsets, factors = model.fold_in(self._centred(observed))
        return offsets * self._unit, self._coordinates(factors, model.loadings)

    def _coordinates(self, factors: Array, loadings: Array) -> Array:
        return factors @ (self._unit * (self.components_ @ loadings).T)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def _read_limits(min_value: Any, max_value: Any, width: int) -> Array:
    limits = np.empty((2, width))
    given = ("min_value", min_value, -np.inf), ("max_value", max_value, np.inf)
    for limit, (name, value, default) in zip(limits, given, strict=True):
        numbers = np.asarray(default if value is None else value)
        numeric = numbers.dtype.kind in "iuf" and not np.isnan(numbers).any()
        if not numeric or numbers.shape not in ((), (width,)):
            raise ValueError(
                f"{name}={value!r} is not valid. Use a number, or one for each of {width} columns."
            )
        limit[:] = numbers
    if (crossed := limits[0] >= limits[1]).any():
        raise ValueError(
            f"min_value must be below max_value; in column {crossed.argmax()} it is not."
        )
    return limits


def _read_positions(given: Any, length: int, name: str) -> Array:
    positions = np.asarray(given)
    if positions.size and positions.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integer positions, not {positions.dtype} values.")
    if (outside := (positions < -length) | (positions >= length)).any():
        raise IndexError(
            f"{name} holds {positions[outside][0]}, but the training matrix has {length} {name}, "
            "counted from 0. For new rows, use transform."
        )
    return positions.astype(np.intp)
