"""A proof that the optimum over the spectrahedron is unique and of rank one.

Between an iterate and any optimum the gradient moves by at most ``√(2β·gap)``, so each of its
eigenvalues does too. If the lowest stays negative and simple, every optimum lies along its vector.
A bound then fixes the length too. A penalty does not, and the length may be 0.
"""

from typing import Any

import numpy as np

from skrank._backend.arrays import EPSILON, Array, column_inners
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import Design
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.partitioned import RemoteDatafit
from skrank._solvers.datafits.sensing import Bilinear, Quadratic
from skrank._solvers.driver import Result
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.proof import LAPACK_SIDE, bound_complement
from skrank._solvers.problem import Point, Problem

GRAM_WORK = 2e9  # multiplications in one product with the Gram matrix, up to which it is used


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
    if isinstance(measurement, Bilinear):
        first, second = (_norms(d, counted, rng) for d in (measurement.first, measurement.second))
        return min(first[0] * second[1], first[1] * second[0])
    assert isinstance(measurement, Quadratic)
    return float(np.prod(_norms(measurement.design, counted, rng)))


def _separation(point: Point, needed: float) -> float:
    """A lower bound on ``min(λ₂, 0) − λ₁``; it works until that is well above ``needed``."""
    descent = point.descent
    if descent.shape[0] <= LAPACK_SIDE:
        values = np.append(lapack.eigenvalues(descent.dense_square()), 0.0)
        return float(values[0] - max(values[1], 0) - 8 * EPSILON * np.abs(values).max())
    # Any unit vector bounds the top from below, and its complement the second from above.
    vector = point.matrix.right[:, :1]
    top = float(column_inners(vector, descent.matmat(vector))[0])
    slack = 0.25 * max(needed, 0.0)
    ceiling = top - needed + slack
    second = bound_complement(descent, vector, ceiling, slack, 300, point.problem.rng)[1]
    return top - max(second, 0.0)


def eigengap_bound(problem: Problem, result: Result) -> float:
    """``min(λ₂, 0) − λ₁ − 2√(2β·gap)``, each part bounded on the safe side if that is above 0."""
    if not problem.datafit.smooth:
        return np.nan
    if result.sparse is None:
        problem = problem.eliminated()
    data, matrix, rng = problem.data, result.matrix, problem.rng
    gap = result.gap + 8 * EPSILON * result.objective

    def drift(beta: float) -> float:
        return float(2 * np.sqrt(2 * beta) * np.sqrt(gap))

    values = np.append(result.descent_values, 0.0)
    estimate = float(values[0] - max(values[1], 0))
    if not matrix.rank:
        return 0.0
    if data.shape[0] > LAPACK_SIDE:
        hope = estimate - drift(data.curvature(matrix) / matrix.squared_norm())
        if hope <= 0:  # even the least possible β leaves nothing to prove
            return hope
    separation = _separation(Point(problem, matrix, result.sparse), estimate)
    beta = cheap_beta(data)
    affordable = data.in_memory and len(data.targets) * data.shape[0] ** 2 <= GRAM_WORK
    if drift(beta) > 0.25 * separation > 0 and affordable:
        gram, heaviest = _Gram(data.measurement, _counted(data)), _heaviest(data)
        least = data.curvature(matrix) / matrix.squared_norm()
        if drift(least) < separation:
            enough = max((0.25 * separation) ** 2 / (8 * gap), 2 * least) / heaviest
            beta = min(beta, heaviest * _upper(gram, enough, 24, rng))
    return separation - drift(beta)
