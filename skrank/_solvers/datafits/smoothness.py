"""Proven bounds on the smoothness β of the measurements, for the eigengap certificate."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import Design
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.partitioned import RemoteDatafit
from skrank._solvers.datafits.restricted import OfRealMatrix
from skrank._solvers.datafits.sensing import Bilinear, Quadratic
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.proof import LAPACK_SIDE, bound_complement


class _Gram(LinearMap):
    """The matrix of the ``⟨Aᵢ, Aⱼ⟩``, whose top eigenvalue is β for the squared loss."""

    def __init__(self, measurement: Measurement, counted: Array) -> None:
        super().__init__((len(counted), len(counted)), hermitian=True)
        self._measurement, self._counted = measurement, counted

    def matmat(self, block: Array) -> Array:
        return np.column_stack([self._product(column) for column in block.T])

    rmatmat = matmat

    def _product(self, slope: Array) -> Array:
        matrix = self._measurement.adjoint(self._counted * slope).dense_square()
        values, vectors = lapack.eigh(matrix)
        return self._counted * self._measurement.measure(LowRank(vectors, values, vectors))


def _upper(operator: LinearMap, ceiling: float, steps: int, rng: np.random.Generator) -> float:
    nothing = np.zeros((operator.shape[1], 0), operator.dtype)
    return bound_complement(operator, nothing, ceiling, 0.0, steps, rng)[1]


def _norms(design: Design, counted: Array, rng: np.random.Generator) -> tuple[float, float]:
    """Upper bounds on the squared spectral norm, and on the squared norm of any row."""
    gram = Quadratic(design).adjoint(counted)
    if design.shape[1] <= LAPACK_SIDE:
        whole = float(lapack.eigenvalues(gram.dense_square())[0]) * (1 + 1e-12)
    else:
        whole = _upper(gram, 0.0, 24, rng)
    rows = design.row_energies()
    return whole, whole if rows is None else float((counted * rows).max())


def cheap_beta(datafit: Any) -> float:
    """A proven β at about the cost of one gradient's spectrum."""
    if isinstance(datafit, RemoteDatafit):
        return datafit.blocks.sum(cheap_beta)
    rng = np.random.default_rng(0)
    return _heaviest(datafit) * _schur_bound(datafit.measurement, _counted(datafit), rng)


def _heaviest(datafit: ArrayDatafit) -> float:
    return 1.0 if datafit.loss.weights is None else float(datafit.loss.weights.max())


def _counted(datafit: ArrayDatafit) -> Array:
    """1 for each row with weight, and 0 for the others, which cannot move the gradient."""
    weights = datafit.loss.weights
    return np.ones(len(datafit.targets)) if weights is None else (weights > 0).astype(float)


def _schur_bound(measurement: Measurement, counted: Array, rng: np.random.Generator) -> float:
    """Schur's bound on the top eigenvalue of the entrywise product of ``AAᴴ`` and ``BBᴴ``."""
    if isinstance(measurement, OfRealMatrix):
        measurement = measurement.whole
    if isinstance(measurement, Bilinear):
        first, second = (_norms(d, counted, rng) for d in (measurement.first, measurement.second))
        return min(first[0] * second[1], first[1] * second[0])
    assert isinstance(measurement, Quadratic)
    return float(np.prod(_norms(measurement.design, counted, rng)))


def gram_beta(datafit: ArrayDatafit, enough: float, rng: np.random.Generator) -> float:
    """A proven β, which is tight unless one below ``enough`` turns up first."""
    gram, heaviest = _Gram(datafit.measurement, _counted(datafit)), _heaviest(datafit)
    return heaviest * _upper(gram, enough / heaviest, 24, rng)
