"""An outlier detector that also says which cells are to blame."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.memory import explain_exhaustion
from skrank._backend.threads import thread_count, use_threads
from skrank._data.dask_arrays import is_dask_frame, stand_in
from skrank._data.names import check_features
from skrank._detection.fit import fit_detector
from skrank._detection.model import DetectorModel
from skrank._detection.read import lazily, read_sample, require_dense
from skrank._fitting.parameters import AUTO, SHARED_RULES, Rule, check_parameters, number, one_of
from skrank._fitting.run import make_rng
from skrank._saved.fields import load_model, store_model
from skrank._saved.state import VersionedState
from skrank._tables.table import Table, read_rows

RULES = SHARED_RULES | {
    "contamination": AUTO | number("a number above 0, at most 0.5", lambda v: 0 < v <= 0.5),
    "categorical_features": one_of("from_dtype", None)
    | Rule("a list of names, positions or flags", lambda v: np.ndim(np.array(v, object)) == 1),
}


class LowRankOutlierDetector(OutlierMixin, VersionedState):
    """Find anomalous rows, the cells that make them so, and what those cells should have been.

    A Gaussian factor model is fitted robustly to each well-separated kind of row, such as weekdays
    and weekends. A row is anomalous if it is far from its model's subspace, or far out within it,
    or if one of its categories contradicts the rest. NaN marks a hole. For a Dask collection, the
    scores and labels are Dask arrays.

    Parameters
    ----------
    contamination : float or "auto", default="auto"
        The share of the training rows to flag, up to 0.5. No group of that size is then taken for
        a regular kind of row. "auto" flags about 1% of clean Gaussian rows.
    categorical_features : "from_dtype", array-like or None, default="from_dtype"
        The categorical columns: their names, positions or a mask. "from_dtype" takes a frame's
        text, category and boolean columns. Ids inform the other cells, and dates are ignored.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws that fill holes, and the choice of 10,000 rows to learn from if there are
        more. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads. None is as many as BLAS may use.

    Attributes
    ----------
    offset_ : float
        The score below which a row is an outlier.
    center_, scale_ : ndarray of shape (n_features,)
        The columns' medians and robust standard deviations; 0 and 1 where there are no numbers.
    rank_ : int
        The dimension of the subspace of the commonest kind of row.
    components_ : ndarray of shape (rank, n_features)
        Orthonormal rows that span it, for the scaled table.

    Examples
    --------
    >>> import numpy as np
    >>> from skrank import LowRankOutlierDetector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 5))
    >>> detector = LowRankOutlierDetector().fit(X)
    >>> new = [[1, 1, 1, 1, 1], [1, 1, -1, 1, 1]]
    >>> detector.predict(new)
    array([ 1, -1])
    >>> detector.flagged_cells(new)["column"]
    array([2])
    >>> detector.repair(new)[1].round()
    array([1., 1., 1., 1., 1.])
    """

    offset_: float
    n_features_in_: int

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        categorical_features: Any = "from_dtype",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.contamination = contamination
        self.categorical_features = categorical_features
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what most rows of X are like."""
        check_parameters(self.get_params(), RULES)
        X = X.persist() if is_dask_frame(X) else X  # a shuffle would not repeat its order
        share = 0.0 if self.contamination == "auto" else float(self.contamination)
        rng = make_rng(self.random_state)
        with self._running():
            model = fit_detector(*read_sample(X, self.categorical_features, rng), share, rng)
        if share:
            scores = np.asarray(self._apply(model, DetectorModel.log_p_values, X, checked=False))
            model = replace(model, offset_=float(np.nanquantile(scores, share)))
        check_features(self, stand_in(X) if is_dask(X) else X, (0, len(model.known)), reset=True)
        store_model(self, model)
        return self

    def score_samples(self, X: Any) -> Array:
        """The log of the probability that a clean row is as far out: lower is more anomalous.

        A row without data gets NaN.
        """
        return self._apply(self._model(), DetectorModel.log_p_values, X)

    def decision_function(self, X: Any) -> Array:
        """`score_samples` less ``offset_``: negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """-1 for each outlier, and 1 for the other rows, those without data included."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def distances(self, X: Any) -> Array:
        """Two columns: the distance of each row's numbers within the subspace, and from it.

        Each is the root mean square of z-scores, so near 1 for a typical row. It is NaN if the row
        has no data for it. Within a subspace of rank 0, it is 0.
        """
        return self._apply(self._model(), DetectorModel.distances, X, 2)

    def cell_scores(self, X: Any) -> Array:
        """Each cell's z-score, given the other cells of its row that are not suspect themselves.

        The result is shaped like X, with NaN at holes, new levels, ids and dates. Clean numbers are
        about standard normal. A category's score has no sign, and is near 0 for a likely level.
        """
        return self._apply(self._model(), DetectorModel.cell_scores, X, self.n_features_in_)

    def flagged_cells(self, X: Any) -> dict[str, Array]:
        """The cells whose scores are too large for chance, worst first, for ``pandas.DataFrame``.

        The keys are ``row`` and ``column`` (labels, for a frame), ``value``, ``expected`` and
        ``score``. About 1% of clean Gaussian rows have such a cell, whatever ``contamination`` is.
        """
        table, rows, columns, scores, expected = self._flagged(X)
        row_labels, column_labels = table.labels()
        return {
            "row": row_labels[rows],
            "column": column_labels[columns],
            "value": table.values_at(rows, columns),
            "expected": table.decoded_at(rows, columns, expected),
            "score": scores,
        }

    def repair(self, X: Any) -> Any:
        """A copy of X with each of its `flagged_cells` at the expected value. Holes stay."""
        table, rows, columns, _, expected = self._flagged(X)
        return table.replaced(rows, columns, expected)

    def _flagged(self, X: Any) -> tuple[Table, Array, Array, Array, Array]:
        model = self._model()
        with self._running():
            require_dense(X)
            table = read_rows(self, X, model.encoding)
            scores = model.cell_scores(table, expected := np.zeros(table.cells.shape))
        rows, columns = np.nonzero(np.abs(scores) > model.cutoff)
        order = np.argsort(-np.abs(scores[rows, columns]), kind="stable")
        changed = table.values_at(rows, columns) != table.decoded_at(rows, columns, expected)
        order = order[changed[order]]  # the nearest possible value may be the one that was given
        return table, rows[order], columns[order], scores[rows, columns][order], expected

    def _apply(self, model: Any, method: Any, X: Any, *row_shape: int, checked: bool = True) -> Any:
        """A method of the model on the rows of X, whose names are ``checked`` against the fit's."""
        require_dense(X)
        lazy = is_dask(X) and model.encoding.numeric.all()
        with self._running():
            table = read_rows(self if checked else None, stand_in(X) if lazy else X, model.encoding)
            if lazy:
                return lazily(partial(method, model), X, *row_shape)
            found = method(model, table)
        return import_module("dask.array").from_array(found) if is_dask(X) else found

    def _model(self) -> DetectorModel:
        check_is_fitted(self)
        return load_model(self, DetectorModel)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with (
            explain_exhaustion(type(self).__name__, "Pass fewer rows at a time, or a Dask array."),
            use_threads(thread_count(self.n_jobs)),
        ):
            yield

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
