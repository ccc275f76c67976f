"""How the columns of X make up one measurement."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skrank._backend.arrays import Array
from skrank._solvers.datafits.designs import DenseDesign, Design, OperatorDesign
from skrank._solvers.datafits.diffraction import DiffractionDesign
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.sensing import Bilinear, Linear, Quadratic
from skrank.operators import CodedDiffraction


@dataclass(frozen=True)
class Layout:
    """What a row of X means."""

    kind: str  # "quadratic", "bilinear" or "linear"
    shape: tuple[int, int]
    hermitian: bool

    def parts(self, matrix: Any) -> tuple[Any, ...]:
        return _halves(matrix, self.shape[0]) if self.kind == "bilinear" else (matrix,)

    def designs(
        self, matrix: Any, scales: tuple[float, ...] = (1.0, 1.0), weights: Array | None = None
    ) -> list[Design]:
        return list(map(partial(make_design, weights=weights), self.parts(matrix), scales))

    def form(self, designs: list[Design]) -> Measurement:
        if self.kind == "bilinear":
            return Bilinear(designs[0], designs[1], self.hermitian)
        return Linear(designs[0], self.shape) if self.kind == "linear" else Quadratic(designs[0])


def make_design(matrix: Any, scale: float = 1.0, weights: Array | None = None) -> Design:
    if type(matrix) is CodedDiffraction:  # a subclass may have other products
        return DiffractionDesign(matrix, scale, weights)
    return (DenseDesign if isinstance(matrix, np.ndarray) else OperatorDesign)(
        matrix, scale, weights
    )


def _halves(matrix: Any, width: int) -> tuple[Any, Any]:
    """The A and B of ``[A | B]``."""
    if not isinstance(matrix, LinearOperator):
        return matrix[:, :width], matrix[:, width:]
    identity = scipy.sparse.eye_array(matrix.shape[1], format="csc")
    first, second = map(aslinearoperator, _halves(identity, width))
    return matrix @ first, matrix @ second


def checked_shape(kind: str, shape: Any, width: int) -> tuple[int, int]:
    """The shape of the matrix that rows of this width measure."""
    if shape is None and kind == "linear":
        raise ValueError(
            "With measurement='linear', pass X with shape (m, p, q), or give shape=(p, q)."
        )
    if kind == "quadratic":
        if shape is not None and tuple(shape) != (width, width):
            raise ValueError(
                f"With measurement='quadratic', the {width} feature(s) of X measure a matrix of "
                f"shape {(width, width)}, not shape={shape}. Leave shape out, or set measurement."
            )
        return width, width
    if kind == "bilinear":
        p, q = shape or (width // 2,) * 2
        fits, layout = p + q == width, "p + q"
    else:
        p, q = shape
        fits, layout = p * q == width, "p·q"
    if not fits:
        raise ValueError(
            f"With measurement={kind!r} and shape=(p, q), X has {layout} columns, "
            f"but it has {width} feature(s) and shape={shape}. Give the shape of the matrix."
        )
    return int(p), int(q)
