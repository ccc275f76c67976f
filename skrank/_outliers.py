"""An outlier detector that also says which cells are to blame."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.threads import thread_count, use_threads
from skrank._data.dask_arrays import is_dask_frame, map_rows
from skrank._detection.gaussian_fit import fit_rows
from skrank._detection.gaussian_rows import standardised
from skrank._detection.model import DetectorModel
from skrank._fitting.parameters import AUTO, SHARED_RULES, check_parameters, number
from skrank._fitting.run import make_rng
from skrank._robust.read import check_table, read, read_block, report_empty
from skrank._saved.fields import load_model, store_model
from skrank._saved.state import VersionedState

from ._robust_pca import RobustPCA

FALSE_ALARMS = 0.01  # the share of clean Gaussian rows that contamination="auto" flags
FITTED_ROWS = 10_000  # more would hardly change a model of a few dozen factors
MOST_COMPONENTS = 8  # of the subspace; weaker factors still count, in the distance from it


class LowRankOutlierDetector(OutlierMixin, VersionedState):
    """Find anomalous rows, and the cells that make them so.

    `RobustPCA` splits the centred and scaled table. From that split, a Gaussian factor model is
    fitted to the sound cells of the sound rows, with a noise level for each column. A row is
    anomalous if it is far from the model's subspace, or far out within it. NaN marks a hole.
    For a Dask collection the results are lazy Dask arrays.

    Parameters
    ----------
    contamination : float or "auto", default="auto"
        The share of the training rows to flag, up to 0.5. "auto" flags about 1% of clean Gaussian
        rows.
    random_state : int, Generator or RandomState, default=None
        Seeds the draws that fill holes, and the choice of 10,000 rows to learn from if there are
        more. None is a fixed seed.
    n_jobs : int, default=None
        The number of threads.

    Attributes
    ----------
    offset_ : float
        The score below which a row is an outlier.
    center_, scale_ : ndarray of shape (n_features,)
        The columns' medians and robust standard deviations.
    rank_ : int
        The dimension of the subspace.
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
    >>> int(np.abs(detector.cell_scores(new)[1]).argmax())
    2
    """

    offset_: float

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.contamination = contamination
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what most rows of X are like."""
        share = number("a number above 0, at most 0.5", lambda value: 0 < value <= 0.5)
        check_parameters(self.get_params(), SHARED_RULES | {"contamination": AUTO | share})
        X = X.persist() if is_dask_frame(X) else X  # a shuffle would not repeat its order
        rows, rng = read(X, type(self).__name__), make_rng(self.random_state)
        sample = _sample(X, rows, rng)
        known = (sample == sample).any(axis=0)
        sample = sample[:, known]

        split = RobustPCA(center=True, scale=True, max_rank=MOST_COMPONENTS, tol=0.01)
        with warnings.catch_warnings(action="ignore"):  # its proof is of no concern here
            split.set_params(random_state=rng, n_jobs=self.n_jobs).fit(sample)
        table, low_rank, zeros = (
            standardised(cells, split.center_, split.scale_)
            for cells in (sample, split.low_rank_, 0)
        )
        cleaned = np.where((split.sparse_ == 0) & (table == table), table, low_rank)
        with use_threads(thread_count(self.n_jobs)):
            model = fit_rows(table, cleaned, zeros, split.rank_, rng)

        center, scale = np.zeros(len(known)), np.ones(len(known))
        center[known], scale[known] = split.center_, split.scale_
        components = np.zeros((model.rank, len(known)))
        components[:, known] = np.linalg.svd(model.loadings[:, : model.rank], False)[0].T
        offset = float(np.log(FALSE_ALARMS))
        fitted = DetectorModel(model, known, center, scale, model.rank, components, offset)
        if self.contamination != "auto":
            scores = np.asarray(self._on_rows(DetectorModel.log_p_values, fitted, rows))
            offset = float(np.nanquantile(scores, float(self.contamination)))
        check_table(self, X, rows, reset=True)
        store_model(self, replace(fitted, offset_=offset))
        return self

    def score_samples(self, X: Any) -> Array:
        """The log of the chance that a clean row is as far out: lower is more anomalous.

        A row without data gets NaN.
        """
        return self._apply(DetectorModel.log_p_values, X)

    def decision_function(self, X: Any) -> Array:
        """`score_samples` less ``offset_``: negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """-1 for each outlier, and 1 for the other rows, those without data included."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def distances(self, X: Any) -> Array:
        """Two columns: each row's distance within the subspace, and its distance from it.

        Each is the root mean square of standardised deviations, so near 1 for a typical row. It is
        NaN if the row has no data for it.
        """
        return self._apply(DetectorModel.distances, X, 2)

    def cell_scores(self, X: Any) -> Array:
        """Each cell's signed, standardised distance from what the sound cells of its row predict.

        The result is shaped like X, with NaN at its holes. Sound cells are about standard normal.
        """
        check_is_fitted(self)
        return self._apply(DetectorModel.cells, X, self.n_features_in_)

    def _apply(self, method: Any, X: Any, *row_shape: int) -> Any:
        check_is_fitted(self)
        rows = read(X, type(self).__name__)
        check_table(self, X, rows, reset=False)
        return self._on_rows(method, load_model(self, DetectorModel), rows, *row_shape)

    def _on_rows(self, method: Any, scorer: DetectorModel, rows: Any, *row_shape: int) -> Any:
        if is_dask(rows):
            return map_rows(rows, partial(_on_block, method, scorer), *row_shape)
        with use_threads(thread_count(self.n_jobs)):
            return method(scorer, rows)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _sample(X: Any, rows: Any, rng: np.random.Generator) -> Array:
    """Up to `FITTED_ROWS` of the rows that have data, in memory."""
    rows = map_rows(rows, read_block, rows.shape[1]) if is_dask(rows) else rows
    numbers = np.flatnonzero(np.asarray((rows == rows).any(axis=1)))
    if len(numbers) == 1:
        raise ValueError("X has data in only 1 sample. At least two rows are needed.")
    chosen = np.sort(rng.choice(numbers, min(len(numbers), FITTED_ROWS), replace=False))
    sample = np.asarray(rows[chosen])
    among = "" if len(chosen) == len(numbers) else f" (of {FITTED_ROWS:,} rows drawn at random)"
    report_empty(X, np.count_nonzero(sample == sample, axis=0), f"it is ignored{among}")
    return sample


def _on_block(method: Any, scorer: DetectorModel, block: Any) -> Array:
    return method(scorer, read(block))
