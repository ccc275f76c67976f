"""Matrix completion as an imputer."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._fitting.base import TraceNormEstimator
from skrank._fitting.family import Family
from skrank._fitting.parameters import (
    COUNT,
    FLAG,
    SHARED_RULES,
    Rule,
    check_parameters,
    number,
    one_of,
)
from skrank._fitting.run import make_rng
from skrank._imputation.draws import draw_table
from skrank._imputation.members import Rows
from skrank._imputation.model import ImputerModel, read_positions
from skrank._imputation.read import TrainingTable, read_table, with_lags
from skrank._imputation.refit import refit
from skrank._imputation.scoring import left_out_score
from skrank._imputation.select import select
from skrank._saved.fields import load_model
from skrank._tables.encoding import Completed
from skrank._tables.output import OutputMixin
from skrank._tables.table import Table, read_rows

COVERAGE = number("a number between 0 and 1", lambda value: 0 < value < 1)


class TraceNormMatrixCompletion(
    OutputMixin, OneToOneFeatureMixin, TransformerMixin, TraceNormEstimator
):
    r"""Fill the holes of a table, of numbers and categories, from a low-rank model.

    After centring and scaling ``X``, it solves

    .. math:: \min_W \tfrac12 \sum_{(i,j)\ \mathrm{observed}} (W_{ij} - X_{ij})^2
              \quad \text{subject to} \quad \|W\|_* \le \tau

    or the same with the penalty :math:`\alpha \|W\|_*`. ``X`` is an array, masked array or data
    frame with holes, or a sparse matrix whose stored entries (zeros too) are the observed ones.

    Parameters
    ----------
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        The categorical columns: their names, positions or a mask. "from_dtype" takes a frame's
        text, category and boolean columns. Plain numbers stay numeric unless they are named.
    add_indicator : bool, default=False
        Whether ``transform`` appends a column for each feature that had holes in training, with 1
        where it is missing.
    min_value, max_value : float, "observed", array-like, dict or Series, default=-inf and inf
        Limits on the filled numbers: one for all the columns, one for each, or some by name.
        "observed" is a column's extreme in training.
    lags : int, default=0
        If the rows are equal steps in time, how many before and after each one inform its fills.
    center : {"columns", "both", "global", "two_way"} or None, default="columns"
        The offsets to remove first. "both" fits shrunk row and column offsets, as ratings need.
        "two_way" fits unpenalised row and column effects jointly with the matrix, as causal panel
        studies do, and is never refitted.
    scale : bool, default=True
        Whether to give each column unit spread first; under "two_way", the whole table.
    rank : int, default=None
        The rank of the final model, in place of a search. No other model is averaged with it.
    trace_ratio : float, default=None
        τ as a multiple of the trace norm of the signal, as the automatic fit estimates it.
    trace_bound : float or "auto", default="auto"
        The bound τ, in centred and scaled units. "auto" chooses it on held-out entries.
    alpha : float, default=None
        A number selects the penalised form.
    refit : bool or "auto", default="auto"
        Whether the holes are filled by the models that predict held-out entries best, in place of
        the convex fit. "auto" does so only if the bound was chosen automatically.
    solver : str, default="auto"
        "factored" (what "auto" picks), "fw", "fwpg", "pg", "fista", "nesterov", "sgd" or
        "block_fw". All reach the same optimum. Only "factored", "pg", "fista" and "nesterov" take
        ``alpha``; the others need a bound.
    beta : float or "auto", default="auto"
        The smoothness of the loss. "auto" backtracks.
    step : {"line_search", "quadratic_bound", "fixed", "theorem"}, default="line_search"
        The step rule of the Frank-Wolfe solvers.
    init : {"auto", "spectral"} or array, default="auto"
        Where the solver starts. "spectral" is the projection of the mean-filled table.
    svd_rank : int or "auto", default="auto"
        The rank of truncated decompositions. "auto" grows it until the step is certified.
    batch_size : int or "auto", default="auto"
        The entries in each step of "sgd".
    max_rank : int, default=None
        A cap on the rank, to save memory. Under a cap, only a low-rank model fills the holes.
    tol : float, default=1e-4
        The duality gap at which to stop, relative to the objective.
    max_iter : int, default=1000
        The most iterations of the solver.
    warm_start : bool, default=False
        Whether a fit with a numeric bound or penalty starts from the last solution.
    random_state : int, Generator or RandomState, default=None
        Seeds the held-out split and the eigensolvers. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads. None is as many as BLAS may use.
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
    beta_ : float
        The smoothness that the solver ended with, or NaN if it reads none.
    refit_ : str or None
        The kind of model that has the most weight in the fills: "variational", "gaussian",
        "transposed", "normal_scores", "logarithms", "mixture", "groups", "fixed_rank" or
        "unweighted". It is None for the convex fit.
    categories_ : list
        For each column, an array of its levels, or None if it has none. The arrays below have one
        entry for each level of an unordered category, none for ids and dates, and are followed by
        those of the lags.
    rank_ : int
        The rank of the final model, apart from its offsets. An average of models has full rank.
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

    _rules = {
        "center": one_of("columns", "both", "global", "two_way", None),
        "scale": FLAG,
        "lags": number("a whole number, at least 0", lambda value: value >= 0, Integral),
        "add_indicator": FLAG,
        "categorical_features": one_of("from_dtype", None)
        | Rule("a list of names, positions or flags", lambda v: np.ndim(np.array(v, object)) == 1),
    }

    refit_: str | None

    def __init__(
        self,
        *,
        trace_bound: float | str = "auto",
        alpha: float | None = None,
        trace_ratio: float | None = None,
        rank: int | None = None,
        refit: bool | str = "auto",
        center: str | None = "columns",
        scale: bool = True,
        categorical_features: Any = "from_dtype",
        lags: int = 0,
        add_indicator: bool = False,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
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
        self.scale = scale
        self.categorical_features = categorical_features
        self.lags = lags
        self.add_indicator = add_indicator
        self.min_value = min_value
        self.max_value = max_value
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed entries of ``X``. ``y`` is ignored."""
        return self._fit(Family(read_table, select, refit), X, y)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """What ``fit(X).transform(X)`` returns, in less time."""
        read = []

        def read_and_keep(*given: Any) -> TrainingTable:
            read.append(read_table(*given))
            return read[0]

        model = self._fit(Family(read_and_keep, select, refit), X, y)._model
        table, kept = read[0].table, read[0].predicted
        if self.refit_ is None or model.lags or scipy.sparse.issparse(X):
            return self.transform(table.source)
        table.warn_of_empty_rows()
        with self._threads():
            predicted = (
                kept[0]
                if kept
                else model.from_coordinates(model.row_offsets, model.row_coordinates)
            )
            completed = table.completed(predicted, model.indicated)
        return self._present(completed, self.get_feature_names_out, table)

    def transform(self, X: Any) -> Any:
        """``X`` with its holes filled, each row from its own entries alone, and those of its lags.

        The result is dense. It is an array of objects if it holds text, unless ``set_output`` asks
        for a frame.
        """
        model, table, lagged = self._read(X)
        lagged.warn_of_empty_rows()
        with self._threads():
            predicted = _own_columns(model.predicted(lagged.observed, table.codes), table)
            completed = table.completed(predicted, model.indicated)
        return self._present(completed, self.get_feature_names_out, table)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """The lower and upper ends of intervals that hold this share of the missing numbers.

        Each is shaped like ``X``. Both equal an observed number, and are NaN in any other kind of
        column.
        """
        check_parameters({"coverage": coverage}, {"coverage": COVERAGE})
        model, table, rows = self._read_for("predict_interval", X)
        with self._threads():
            ends = [_own_columns(end, table) for end in model.interval(rows, float(coverage))]
        for end in ends:
            table.observed.write(end)
        lower, upper = (
            self._present(Completed(table.encoding.numbers(end), {}), self._input_names, table)
            for end in ends
        )
        return lower, upper

    def sample(self, X: Any, n_draws: int = 5, random_state: Any = None) -> list[Any]:
        """A list of tables shaped like ``X``, with the holes drawn at random.

        Each comes from its own draw of the model, so their spread suits Rubin's rules.
        ``random_state=None`` is a fixed seed.
        """
        given = {"n_draws": n_draws, "random_state": random_state}
        check_parameters(given, {"n_draws": COUNT, "random_state": SHARED_RULES["random_state"]})
        model, table, rows = self._read_for("sample", X, n_draws)
        rng, tables = make_rng(random_state), []
        for _ in range(n_draws):
            with self._threads():
                drawn = draw_table(model.for_draws, model.columns, rows, rng)
            completed = table.completed(_own_columns(drawn, table))
            tables.append(self._present(completed, self._input_names, table))
        return tables

    def embed(self, X: Any) -> Array:
        """The rows' coordinates along ``components_``, of shape ``(n_samples, rank_)``."""
        model, table, lagged = self._read(X)
        with self._threads():
            return model.fold_in(lagged.observed, table.codes)[1]

    def predict_entries(self, rows: Any, cols: Any) -> Array:
        """The fitted training matrix at these positions, without forming it.

        ``rows`` and ``cols`` are integer positions that broadcast together, as in NumPy.
        """
        model = self._model
        rows, cols = read_positions(rows, cols, len(model.row_offsets), model.encoding)
        return model.at(rows.ravel(), cols.ravel()).reshape(rows.shape)

    def score(self, X: Any, y: Any = None) -> float:
        """R² of each observed entry, predicted from the other entries of its row.

        The baseline is the training column means, and each column counts in units of its own
        training spread. Each categorical column has an R² of its own, on its encoding, and joins
        that of the numbers in proportion to its cells. With no observed entry the score is 0.
        """
        model, _, lagged = self._read(X)
        with self._threads():
            return left_out_score(model, lagged)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the input's columns, and then of the indicators."""
        names = self._input_names(input_features)
        return np.array(
            [*names, *(f"missingindicator_{n}" for n in names[self._fields["indicated"]])], object
        )

    def _input_names(self, input_features: Any = None) -> Array:
        return super().get_feature_names_out(input_features)

    @property
    def _model(self) -> ImputerModel:
        check_is_fitted(self)
        return load_model(self, ImputerModel)

    def _read(self, X: Any) -> tuple[ImputerModel, Table, Table]:
        """The model, the table, and the table with its lags."""
        model = self._model
        table = read_rows(self, X, model.encoding)
        return model, table, with_lags(table, model.lags)

    def _read_for(self, method: str, X: Any, results: int = 2) -> tuple[ImputerModel, Table, Rows]:
        model, table, lagged = self._read(X)
        lagged.warn_of_empty_rows()
        if not model.members:
            raise ValueError(f"This model was saved without what {method} needs. Fit it again.")
        size = 8.0 * (results + 4 + len(model.members)) * np.prod(lagged.matrix.shape, dtype=float)
        require_memory(size, f"The result of {method}", "Pass fewer rows at a time.")
        return model, table, model.rows(lagged.observed, table.codes)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def _own_columns(predicted: Array, table: Table) -> Array:
    """Without the columns of the lags."""
    return np.ascontiguousarray(predicted[:, : table.matrix.shape[1]])
