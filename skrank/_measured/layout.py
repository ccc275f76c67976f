"""How the columns of X make up one measurement."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._solvers.datafits.designs import DenseDesign, Design, OperatorDesign
from skrank._solvers.datafits.diffraction import DiffractionDesign
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.restricted import OfRealMatrix
from skrank._solvers.datafits.sensing import Bilinear, Linear, Outputs, Quadratic
from skrank.operators import CodedDiffraction

LARGE_SIDE = 128  # beyond it, an optimum near the true trace norm has too high a rank to prove


@dataclass(frozen=True)
class Layout:
    """What a row of X means."""

    kind: str  # "quadratic", "bilinear", "linear", or "outputs" for a regression with several
    shape: tuple[int, int]
    hermitian: bool
    real: bool = False  # W is real although X is complex

    @property
    def outputs(self) -> int:
        return self.shape[1] if self.kind == "outputs" else 1

    @property
    def linear(self) -> bool:
        return self.kind in ("linear", "outputs")

    @property
    def regression(self) -> bool:
        """Whether each column of W holds the coefficients of the columns of X."""
        return self.kind == "outputs" or (self.linear and self.shape[1] == 1 and not self.hermitian)

    @property
    def large(self) -> bool:
        return min(self.shape) > LARGE_SIDE

    def parts(self, matrix: Any) -> tuple[Any, ...]:
        return _halves(matrix, self.shape[0]) if self.kind == "bilinear" else (matrix,)

    def designs(
        self, matrix: Any, scales: tuple[float, ...] = (1.0, 1.0), weights: Array | None = None
    ) -> list[Design]:
        return list(map(partial(make_design, weights=weights), self.parts(matrix), scales))

    def form(self, designs: list[Design]) -> Measurement:
        form = FORMS[self.kind](self, *designs)
        return OfRealMatrix(form) if self.real else form


FORMS: dict[str, Callable[..., Measurement]] = {
    "quadratic": lambda layout, design: Quadratic(design),
    "bilinear": lambda layout, first, second: Bilinear(first, second, layout.hermitian),
    "linear": lambda layout, design: Linear(design, layout.shape, layout.hermitian),
    "outputs": lambda layout, design: Outputs(design, layout.shape),
}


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


def checked_shape(kind: str, shape: Any, width: int, outputs: int, psd: bool) -> tuple[int, int]:
    """The shape of the matrix that rows of this width measure."""
    if shape is None and kind == "linear":
        raise ValueError(
            "With measurement='linear', pass X with shape (m, p, q), or give shape=(p, q). For a "
            f"plain regression on its columns, that is shape=({width}, 1)."
        )
    if kind in ("quadratic", "outputs"):
        p, q = width, width if kind == "quadratic" else outputs
        if shape is not None and tuple(shape) != (p, q):
            given = "measurement='quadratic'" if kind == "quadratic" else f"{q} columns in y"
            raise ValueError(
                f"With {given}, the {width} feature(s) of X measure a matrix of shape {(p, q)}, "
                f"not shape={shape}. Leave shape out, or set measurement."
            )
    else:
        p, q = map(int, shape or (width // 2,) * 2)
        count, formula = (p + q, "p + q") if kind == "bilinear" else (p * q, "p·q")
        if count != width:
            raise ValueError(
                f"With measurement={kind!r} and shape=(p, q), X has {formula} columns, "
                f"but it has {width} feature(s) and shape={shape}. Give the shape of the matrix."
            )
    if psd and (p != q or kind == "outputs"):
        raise ValueError(
            f"psd=True needs one output and a square matrix, not one of shape {(p, q)}."
        )
    if kind in ("linear", "outputs"):  # they form the matrix, its gradient and their copies
        advice = "Use measurement='bilinear', or TraceNormRecommender for single entries."
        require_memory(
            32.0 * p * q, f"Fitting linear measurements of a {p:,} x {q:,} matrix", advice
        )
    return p, q
