"""The fitted state of the two regressors, and what it gives for new rows of X."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.family import FittedModel
from skrank._saved.fields import optional
from skrank._solvers.linalg.low_rank import LowRank

from .layout import Layout


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredModel(FittedModel):
    """A low-rank matrix, of which each row of X takes one linear measurement."""

    layout: Layout
    intercept_: Any
    huber_threshold_: float | None = optional()
    outliers_: Array | None = optional()


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalModel(MeasuredModel):
    signal_: Array
    eigengap_bound_: float

    @property
    def width(self) -> int:
        """The number of columns that `transform` gives."""
        return (2 if self.layout.kind == "bilinear" else 1) * (2 if self._complex_images else 1)

    def predict(self, matrix: Any) -> Array:
        images = self._images(matrix)
        return (images[0] * images[-1].conj()).real[:, 0] + self.intercept_

    def transform(self, matrix: Any) -> Array:
        return _real_columns(np.hstack(self._images(matrix)), self._complex_images)

    @property
    def _complex_images(self) -> bool:
        return self.layout.real or np.iscomplexobj(self.signal_)

    def _images(self, matrix: Any) -> list[Array]:
        signal, designs = self.signal_[:, None], self.layout.designs(matrix)
        if np.iscomplexobj(signal) and not np.iscomplexobj(matrix):  # X may take real vectors only
            return [each.apply(signal.real) + 1j * each.apply(signal.imag) for each in designs]
        return [each.apply(signal) for each in designs]


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixModel(MeasuredModel):
    left: Array | None  # the left singular vectors, unless the matrix is PSD
    sparse_: Array | None
    # Where X or y was scaled, factors that keep the small entries which an SVD would round away.
    factors: tuple[Array, Array] | None = None

    @property
    def decomposition(self) -> LowRank:
        right = self.components_.T
        return LowRank(right if self.left is None else self.left, self.singular_values_, right)

    @property
    def low_rank(self) -> LowRank:
        if self.factors is None:
            return self.decomposition
        left, right = self.factors
        return LowRank(right if self.left is None else left, np.ones(right.shape[1]), right)

    @property
    def width(self) -> int:
        """The number of columns that `transform` gives."""
        width = {"bilinear": 2, "linear": self.rank_}.get(self.layout.kind, 1) * self.rank_
        return width * (2 if np.iscomplexobj(self.components_) else 1)

    def predict(self, matrix: Any) -> Array:
        form = self.layout.form(self.layout.designs(matrix))
        if self.sparse_ is not None:
            return form.measure_sparse(self.low_rank.dense() + self.sparse_) + self.intercept_
        return form.measure(self.low_rank) + self.intercept_

    def transform(self, matrix: Any) -> Array:
        if not self.rank_:
            return np.zeros((matrix.shape[0], 0))
        left, right = self.decomposition.left, self.decomposition.right
        bases = [np.kron(left.conj(), right)] if self.layout.kind == "linear" else [left, right]
        pairs = zip(self.layout.designs(matrix), bases, strict=False)
        images = np.hstack([design.apply(basis) for design, basis in pairs])
        return _real_columns(images, np.iscomplexobj(right))


def _real_columns(images: Array, fitted_complex: bool) -> Array:
    """For a complex model, the real parts of the columns and then their imaginary parts."""
    if fitted_complex:
        return np.hstack([images.real, images.imag])
    if np.iscomplexobj(images):
        raise ValueError("Complex data not supported by a model that was fitted to a real X.")
    return images
