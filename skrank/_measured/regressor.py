"""What the two regressors do once they are fitted, in memory or on Dask workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._data.dask_arrays import by_rows, map_rows
from skrank._fitting.base import TraceNormEstimator
from skrank._saved.fields import load_model

from .layout import Layout
from .read import read_design, read_new_design, read_test_rows
from .scoring import d2_score


class MeasurementRegressor(
    ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin, TraceNormEstimator
):
    """A regressor whose prediction for a row of X is a linear measurement of a low-rank matrix."""

    _model_type: ClassVar[type]

    def _model(self) -> Any:
        """The fitted model, without the flags of the training rows, which Dask need not move."""
        check_is_fitted(self)
        return replace(load_model(self, self._model_type), outliers_=None)

    @property
    def _n_features_out(self) -> int:
        return self._model().width

    def _apply(self, method: Callable[[Any], Array], layout: Layout, X: Any, *shape: int) -> Any:
        """``method`` on the rows of X, for each of which it gives an array of this shape."""
        matrix = read_new_design(self, X, layout)
        if is_dask(X):
            return map_rows(by_rows(X), partial(_on_block, method, layout), *shape)
        with self._threads():
            return method(matrix)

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
        model = self._model()
        return self._apply(model.transform, model.layout, X, model.width)

    def predict(self, X: Any) -> Array:
        """The measurements that the fitted matrix gives.

        Parameters
        ----------
        X : array, data frame, sparse matrix, LinearOperator or Dask array
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_measurements,) or (n_measurements, n_outputs)
        """
        model = self._model()
        return self._apply(model.predict, model.layout, X, *np.shape(model.intercept_))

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
        model = self._model()
        with self._threads():
            return d2_score(read_test_rows(self, X, y, sample_weight, model.layout), model.predict)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the checks' data are linear in X
        return tags


def _on_block(method: Callable[[Any], Array], layout: Layout, block: Any) -> Array:
    return method(read_design(block, layout))
