"""Reasons to doubt that the measurements determine the matrix."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from skrank._backend.arrays import Array, gaussian
from skrank._data.measurements import entry_size
from skrank._fitting.noise import OUTLIER_CUT, robust_scale, stands_out
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.datafits.designs import Design
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg.low_rank import LowRank

from .data import ScaledRows
from .datafits import WeightedDatafit
from .initial_fit import FactoredFit, InitialFitter
from .layout import make_design
from .noise import degrees_of_freedom, unfitted_share

SECOND_FIT_WORK = 2**20  # measurements times parameters, up to which a second fit costs little
INSPECTED_ENTRIES, INSPECTED_WIDTH = 2**22, 400
FAINT = 1 / 200  # a column this much smaller than another has its share of W fitted poorly
LEAST_PIVOT = 1e-11  # above what rounding to float32 leaves of a dependent column, squared


def too_few(datafit: Datafit, rank: int) -> str | None:
    """Telling any two matrices of one rank apart takes about twice their number of parameters."""
    spare = 2 if datafit.dtype is complex else 1
    needed = min(
        2 * degrees_of_freedom(datafit, max(rank, 1)) - spare,
        degrees_of_freedom(datafit, min(datafit.shape)),
    )
    if datafit.count >= needed:
        return None
    return (
        f"{datafit.count} measurements are too few: rank {max(rank, 1)} at size {datafit.shape} "
        f"needs at least {needed}, and about three times that to be safe"
    )


def _shares(designs: list[Design], hermitian: bool) -> Array:
    """Each column's energy over the greatest in its part of X; empty if that is unknown.

    A PSD matrix has one factor, which either half of ``[A | B]`` may measure.
    """
    energies: list[Any] = [design.column_energies for design in designs]
    if any(part is None for part in energies):
        return np.zeros(0)
    parts = [np.sum(energies, axis=0)] if hermitian else energies
    return np.hstack([part / (part.max() or 1.0) for part in parts])


def unseen(shares: Array) -> str | None:
    if not (empty := np.flatnonzero(shares == 0)).size:
        return None
    return (
        f"column {empty[0]} of X is zero in every row that has weight ({len(empty)} in all), so "
        "nothing measures it"
    )


def faint(shares: Array) -> str | None:
    if shares.min(initial=1) >= FAINT**2:
        return None
    return (
        f"column {shares.argmin()} of X is over {1 / FAINT:.0f} times smaller than the largest, so "
        "it is barely measured. If their units differ, put the columns on one scale"
    )


def _inspectable(data: ScaledRows) -> list[Any]:
    """The rows with weight of each part of X, if X is a small enough matrix in memory."""
    parts = [design.matrix for design in data.designs]
    if not isinstance(data.datafit, WeightedDatafit) or any(
        isinstance(part, LinearOperator) or part.size > INSPECTED_ENTRIES for part in parts
    ):
        return []
    weights = data.datafit.loss.weights
    return parts if weights is None or weights.all() else [part[weights > 0] for part in parts]


def disconnected(matrix: Any) -> str | None:
    """Quadratic measurements cannot relate coordinates that no chain of rows links."""
    if isinstance(matrix, np.ndarray) and matrix[:64].all(axis=1).any():
        return None
    links = scipy.sparse.csr_array(matrix != 0)
    graph = scipy.sparse.block_array([[None, links], [links.T, None]])
    groups = len(np.unique(connected_components(graph, directed=False)[1][matrix.shape[0] :]))
    if groups == 1:
        return None
    return (
        f"the columns of X fall into {groups} groups that no measurement links, so each group's "
        "sign or phase is free"
    )


def dependent(parts: list[Any]) -> str | None:
    """A combination of columns that vanishes in every one of ``parts`` is never measured."""
    width = parts[0].shape[1]
    if width > INSPECTED_WIDTH:
        return None
    for rows in (slice(2 * width), slice(None)):  # a few rows nearly always settle it
        gram = sum(_gram(part[rows]) for part in parts)
        norms = np.sqrt(np.diagonal(gram).real)
        norms[norms == 0] = 1
        pivoted_cholesky = get_lapack_funcs("pstrf", (gram,))
        rank = pivoted_cholesky(gram / norms / norms[:, None], tol=LEAST_PIVOT)[2]
        if rank == width:
            return None
    return f"{width} columns of X are linearly dependent, with rank {rank}"


def _gram(matrix: Any) -> Array:
    design = make_design(matrix, 1 / (entry_size(matrix) or 1.0))
    return Quadratic(design).adjoint(np.ones(design.shape[0])).dense_square()


def structural(data: ScaledRows, kind: str, rank: int) -> str | None:
    """What can be told from X alone."""
    doubt, hermitian = too_few(data.datafit, rank), data.datafit.hermitian
    if kind == "linear":
        return doubt
    shares = _shares(data.designs, hermitian)
    doubt, parts = doubt or unseen(shares), _inspectable(data)
    if parts and kind == "quadratic":
        doubt = doubt or disconnected(parts[0])
    for group in [parts] if parts and hermitian else [[part] for part in parts]:
        doubt = doubt or dependent(group)
    return doubt or faint(shares)


def only_noise(fitter: InitialFitter, matrix: LowRank) -> str | None:
    """Whether the fit explains less than twice what it would of pure noise about a constant."""
    datafit = fitter.datafit
    residuals, targets = datafit.residual_sample(matrix), datafit.residual_sample(datafit.zero())
    used = degrees_of_freedom(datafit, max(matrix.rank, 1))
    comparisons = []  # of the variance about a constant with that about the fit
    if fitter.robust:
        scale = robust_scale(residuals)
        comparisons.append((robust_scale(targets - np.median(targets)) ** 2, scale**2))
        inliers = np.abs(residuals) <= OUTLIER_CUT * scale
        residuals, targets = residuals[inliers], targets[inliers]
    comparisons.append((float(np.var(targets)), float(np.mean(residuals**2))))
    unfitted = unfitted_share(datafit, max(matrix.rank, 1))
    if comparisons[-1][1] <= 1e-8 * np.mean(targets**2) or all(
        stands_out(0.5 * datafit.count * (total - left), used, 2 * left / unfitted)
        for total, left in comparisons
    ):
        return None
    return "the fit explains little more of y than it would of pure noise"


def other_solution(fitter: InitialFitter, fit: FactoredFit, rng: np.random.Generator) -> str | None:
    """Look, from a random start, for a distant matrix that fits as well."""
    datafit, matrix = fitter.datafit, fit.matrix
    work = datafit.count * degrees_of_freedom(datafit, matrix.rank)
    if not (datafit.in_memory and 0 < work <= SECOND_FIT_WORK):
        return None

    def scattered(vectors: Array) -> Array:
        return gaussian(rng, vectors.shape, datafit.dtype) / np.sqrt(len(vectors))

    right = scattered(matrix.right)
    left = right if matrix.hermitian else scattered(matrix.left)
    other = fitter.converge(LowRank(left, matrix.values, right).svd(), 1e-3, rounds=12)
    other = fitter.assess(other.matrix, fit.threshold)
    distance = np.sqrt(matrix.plus(other.matrix.scaled(-1)).squared_norm() / matrix.squared_norm())
    negligible = 1e-7 * fitter.assess(datafit.zero(), fit.threshold).loss * fit.exact
    if distance < 0.1 or other.loss > fit.loss + fit.variance + negligible:
        return None
    change = datafit.curvature(matrix.plus(other.matrix.scaled(-1)))
    if change > 1e-2 * distance**2 * datafit.curvature(matrix):
        return None  # the measurements do tell the two apart: the first was only fitted roughly
    return f"another solution, at a relative distance of {distance:.2g}, fits them as well"
