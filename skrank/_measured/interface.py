"""Reading rows of measurements, and applying a fitted matrix to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks, is_dask
from skrank._data.dask_arrays import (
    beside,
    by_rows,
    map_rows,
    on_one_block,
    paired,
    row_blocks,
    stand_in,
)
from skrank._data.tables import check_features
from skrank._fitting.base import TraceNormEstimator

from .data import Rows
from .layout import Layout
from .scoring import d2_score


class MeasurementModel(
    ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin, TraceNormEstimator, ABC
):
    """A regressor whose prediction for a row of X is a linear measurement of a low-rank matrix."""

    intercept_: Any
    _n_features_out: int
    _layout_fields: tuple[Any, ...]

    @abstractmethod
    def _read_X(self, X: Any, y: Any = None) -> Any:
        """X as a finite matrix or operator. Given the y of a fit, it sets ``_layout_fields``."""

    @abstractmethod
    def _predict(self, matrix: Any) -> Array: ...

    @abstractmethod
    def _transform(self, matrix: Any) -> Array: ...

    @property
    def _layout(self) -> Layout:
        return Layout(*self._layout_fields)

    def _read(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> Blocks:
        """The `Rows` of each block."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        # On Dask this checks the layout alone, and the workers check the values.
        matrix = self._read_X(stand_in(X) if is_dask(X) else X, y if reset else None)
        outputs = self._layout.outputs
        if not is_dask(X):
            return Blocks([Rows.read(matrix, y, sample_weight, outputs)], matrix.shape[:1])
        X, y, sample_weight = paired(X, y, sample_weight)
        vectors = beside(X, y, "y", outputs), beside(X, sample_weight, "sample_weight")
        return row_blocks(X).map(partial(on_one_block, self._for_workers()._read_block), *vectors)

    def _read_block(self, X: Any, y: Any, sample_weight: Any) -> Rows:
        return Rows.read(self._read_X(X), y, sample_weight, self._layout.outputs)

    def _for_workers(self) -> Self:
        light = copy(self)
        for name in ("outliers_", "history_", "_convex_factors", "feature_names_in_"):
            light.__dict__.pop(name, None)
        return light

    def _check_width(self, X: Any, matrix: Any, reset: bool) -> None:
        check_features(self, X if hasattr(X, "columns") else None, matrix.shape, reset=reset)

    def _apply(self, method: Callable[[Self, Any], Array], X: Any, *row_shape: int) -> Any:
        """``method`` on the rows of X; lazily, if X is a Dask collection."""
        if is_dask(X):
            self._read_X(stand_in(X))
            on_block = partial(self._for_workers()._apply, method)
            return map_rows(by_rows(X), on_block, *row_shape)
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
        ndarray of shape (n_measurements,) or (n_measurements, n_outputs)
        """
        check_is_fitted(self)
        return self._apply(type(self)._predict, X, *np.shape(self.intercept_))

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


def real_columns(images: Array, fitted_complex: bool) -> Array:
    """For a complex model, the real parts of the columns and then their imaginary parts."""
    if fitted_complex:
        return np.hstack([images.real, images.imag])
    if np.iscomplexobj(images):
        raise ValueError("Complex data not supported by a model that was fitted to a real X.")
    return images
