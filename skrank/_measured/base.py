"""The fit that phase retrieval and matrix sensing share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import RecoveryWarning, TraceNormEstimator
from .._dask_input import by_rows, map_rows
from .._input import check_features
from .._parameters import given
from .._run import Run, Units
from .._solvers.arrays import Array, typical_size
from .._solvers.blocks import Blocks, is_dask
from .._solvers.domains import Domain, TracePenalty
from .._solvers.driver import Result
from .._solvers.losses import Absolute, Squared
from .._solvers.low_rank import LowRank
from .._solvers.sparse_blocks import SparseBlock
from . import diagnosis
from .data import Layout, Rows, load, remote_rows
from .misfits import sample_rows
from .noise import OUTLIER_CUT, freedom, robust_spread
from .pilot import LEAST_THRESHOLD, Fit, Pilot
from .reading import merge_repeats, require_adjoint
from .scoring import d2_score
from .task import Task


class MeasurementRegressor(
    ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin, TraceNormEstimator, ABC
):
    """A regressor whose prediction for a row of X is a linear measurement of a low-rank matrix."""

    measurement: str
    loss: str
    huber_threshold: Any
    tol: float
    _n_features_out: int
    _layout_fields: tuple[str, tuple[int, int], bool]

    @abstractmethod
    def _read_X(self, X: Any, reset: bool = False) -> Any:
        """X as a finite matrix or operator. With ``reset``, it sets ``_layout_fields``."""

    @abstractmethod
    def _block(self, units: Units, target_unit: float) -> SparseBlock | None: ...

    @abstractmethod
    def _search(self, task: Task) -> Fit:
        """The unpenalised fit that the automatic choices rest on."""

    @abstractmethod
    def _keep(self, task: Task, result: Result, model: LowRank) -> None:
        """Store what this estimator predicts from; ``model`` is in the user's units."""

    @abstractmethod
    def _predict(self, matrix: Any) -> Array: ...

    @abstractmethod
    def _transform(self, matrix: Any) -> Array: ...

    def _affordable_bound(self, task: Task) -> Domain | None:
        """An automatic bound set by cost, where the one that noise suggests is out of reach."""
        return None

    def _refit(self, task: Task, result: Result) -> LowRank:
        return task.refit(result.matrix)

    @property
    def _layout(self) -> Layout:
        return Layout(*self._layout_fields)

    @property
    def _robust(self) -> bool:
        return self.loss != "squared"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Recover the matrix from its measurements.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            One row for each measurement, laid out as ``measurement`` says.
        y : array of shape (n_measurements,)
            The measured values, which are real.
        sample_weight : array of shape (n_measurements,), default=None
            The weight of each measurement's loss.

        Returns
        -------
        self
        """
        with self._fitting(X, y) as run:
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            for stale in ("path_", "huber_threshold_", "outliers_"):
                self.__dict__.pop(stale, None)
            rows = self._read(X, y, sample_weight, reset=True)
            task = self._prepare(run, rows)
            task.domain = task.domain or self._affordable_bound(task)
            if self.loss == "huber":
                result = task.solve_huber(given(self.huber_threshold, task.data.scales.target))
                self.huber_threshold_ = task.threshold * task.data.scales.target
            else:
                result = task.solve(Absolute() if self.loss == "absolute" else Squared())
            self._record(result, run.units)
            model = self._refit(task, result) if run.refits else result.matrix
            self._keep(task, result, self._record_model(model, run.units))
            if run.domain is None:
                self.path_ = task.path(result.alpha)
            if isinstance(rows, Rows):
                self.outliers_ = self._flag_outliers(task, rows)
            self._warn_if_undetermined(task)
        return self

    def _read(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> Rows | Blocks:
        if not is_dask(X):
            return Rows.read(partial(self._read_X, reset=reset), X, y, sample_weight)
        X = self._read_dask(X, reset)
        return remote_rows(self._for_workers()._read_X, X, y, sample_weight)

    def _read_dask(self, X: Any, reset: bool) -> Any:
        """Check the layout of X on a stand-in row. The workers check its values."""
        X = by_rows(X)
        self._read_X(np.ones((1, *X.shape[1:]), X.dtype), reset)
        return X

    def _for_workers(self) -> Self:
        light = copy(self)
        for name in ("outliers_", "history_", "_convex_factors", "feature_names_in_"):
            light.__dict__.pop(name, None)
        return light

    def _prepare(self, run: Run, rows: Rows | Blocks) -> Task:
        has_block = self._block(Units(), 1.0) is not None
        if isinstance(rows, Rows):
            require_adjoint(rows.matrix)
            if not has_block:  # a bound on errors counts each row apart
                rows = Rows(*merge_repeats(rows.matrix, rows.y, rows.weights))
        elif has_block or self.loss == "absolute" or self.solver not in ("auto", "factored"):
            raise ValueError(
                "A Dask array needs solver='auto' or 'factored', loss='squared' or 'huber', and no "
                "outlier_bound or sparse_bound. For the others, pass X.compute()."
            )
        data = load(rows, self._layout, self._robust)
        unit = data.scales.target
        objective = data.scales.weight * unit * (1 if self.loss == "absolute" else unit)
        if not all(0 < size < np.inf for size in (data.scales.matrix, objective)):
            raise ValueError(
                "At this scale of X and y, the solution or its objective is beyond the range of "
                "floating point. Rescale them."
            )
        run.units = Units(data.scales.matrix, objective)
        threshold = given(self.huber_threshold, unit) if self.loss == "huber" else None
        pilot = Pilot(data.misfit, threshold if self._robust else np.inf, self.tol, run.rng)
        problem = run.problem(data.misfit, TracePenalty(0.0), block=self._block(run.units, unit))
        start = self._warm_start(data.misfit, run.units)
        return Task(run, data, problem, pilot, self._search, run.domain, start)

    def _warn_if_undetermined(self, task: Task) -> None:
        rank = min(self.rank_, task.fit.matrix.rank if task.fit else 1)
        doubt = diagnosis.structural(task.data, self.measurement, rank) or task.doubt
        if doubt and not task.data.all_zero:
            warnings.warn(
                f"The data do not determine the solution: {doubt}. Add measurements, or more "
                "varied ones.",
                RecoveryWarning,
                stacklevel=3,
            )

    def _flag_outliers(self, task: Task, rows: Rows) -> Array:
        if not self._robust:
            return np.zeros(len(rows.y), bool)
        residuals, misfit = self._predict(rows.matrix) - rows.y, task.problem.misfit
        share = freedom(misfit, self.rank_) / misfit.count if task.run.refits else 0.0
        sampled = sample_rows(len(rows.y), rows.weights)
        spread = robust_spread(residuals[sampled], share)
        least = 10 * LEAST_THRESHOLD * typical_size(rows.y[sampled])
        if self.loss == "huber" and (self.huber_threshold != "auto" or not task.run.refits):
            least = self.huber_threshold_
        return np.abs(residuals) > max(OUTLIER_CUT * spread, least)

    def _check_width(self, X: Any, matrix: Any, reset: bool) -> None:
        check_features(self, X if hasattr(X, "columns") else None, matrix.shape, reset=reset)

    def _apply(self, method: Callable[[Self, Any], Array], X: Any, *row_shape: int) -> Any:
        """``method`` on the rows of X; lazily, if X is a Dask collection."""
        if is_dask(X):
            on_block = partial(self._for_workers()._apply, method)
            return map_rows(self._read_dask(X, reset=False), on_block, *row_shape)
        with self._threads():
            return method(self, self._read_X(X))

    def transform(self, X: Any) -> Array:
        """The measurements in the recovered subspace; see the Notes of the class.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_measurements, n_columns)
        """
        check_is_fitted(self)
        return self._apply(type(self)._transform, X, self._n_features_out)

    def predict(self, X: Any) -> Array:
        """The measurements that the fitted matrix gives.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_measurements,)
        """
        check_is_fitted(self)
        return self._apply(type(self)._predict, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D² on the absolute error: 1 is perfect, and 0 is no better than the median of ``y``.

        Unlike R², it still ranks models when ``y`` holds gross errors.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        with self._threads():
            rows = self._read(X, y, sample_weight, reset=False)
            return d2_score(rows, self._for_workers()._predict)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the checks' data are linear in X
        return tags


def real_columns(images: Array, fitted: Array) -> Array:
    """For a complex model, the real parts of the columns and then their imaginary parts."""
    if np.iscomplexobj(fitted):
        return np.hstack([images.real, images.imag])
    if np.iscomplexobj(images):
        raise ValueError("Complex data not supported by a model that was fitted to a real X.")
    return images
