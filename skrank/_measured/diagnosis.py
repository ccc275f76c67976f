"""Reasons to doubt that the measurements determine the matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from skrank._backend.arrays import TINY, Array, gaussian, inner
from skrank._data.measurements import entry_size
from skrank._fitting.noise import OUTLIER_CUT, robust_scale, stands_out
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading_vector

from .data import ScaledRows
from .layout import make_design
from .specification import Specification
from .start import LANCZOS_STEPS, QUICK_ROUNDS
from .trials import Fit, Fitter, degrees_of_freedom, unfitted_share

SECOND_FIT_WORK = 2**20  # measurements times parameters, up to which a second fit costs little
INSPECTED_ENTRIES, INSPECTED_WIDTH = 2**22, 400
FAINT = 1 / 200  # a column this much smaller than another has its share of W fitted poorly
ONE_SIDED = 1e-2  # in energy; a random design is within a few times of even
UNEVEN = 5  # times another output's errors, from which most of an output's pass for gross ones
ERROR_FLOOR = 1e-3  # of an output's size, below which its errors may be the solver's own
AS_BRIGHT = 10  # the ratio of two patterns' sums of squares within which their noise is alike
FAR_WORSE = 300  # times such patterns' median squared error: noise stays well within it
MIXTURE = 0.3  # of one signal's residuals: spare ranks alone do not take up so much of the noise
DISTANT = 0.1  # the relative distance from which a second fit is another solution
UNSEEN = 1e-2  # of the usual curvature, below which the measurements miss a difference
LEAST_PIVOT = 1e-11  # above what rounding to float32 leaves of a dependent column, squared


def too_few(datafit: Datafit, rank: int, fixed_trace: bool) -> str | None:
    """Telling any two matrices of one rank apart takes about twice their number of parameters."""
    spare = 2 if datafit.dtype is complex else 1
    needed = min(
        2 * degrees_of_freedom(datafit, max(rank, 1)) - spare,
        degrees_of_freedom(datafit, min(datafit.shape)) - fixed_trace,
    )
    if datafit.count >= needed:
        return None
    return (
        f"{datafit.count} measurements are too few: rank {max(rank, 1)} at size {datafit.shape} "
        f"needs at least {needed}, and about three times that to be safe"
    )


def _shares(data: ScaledRows) -> Array:
    """Each column's energy over the greatest in its part of X; empty if that is unknown.

    A PSD matrix has one factor, which either half of ``[A | B]`` may measure.
    """
    first, second = data.datafit.energies.sides
    if first is None or second is None:
        return np.zeros(0)
    parts = [first + second] if data.layout.hermitian else [first, second]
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
    if not data.rows.in_memory or isinstance(data.rows.whole.matrix, LinearOperator):
        return []
    parts, weights = data.layout.parts(data.rows.whole.matrix), data.rows.whole.weights
    if any(part.size > INSPECTED_ENTRIES for part in parts):
        return []
    return [part if weights is None or weights.all() else part[weights > 0] for part in parts]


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


def dependent(parts: list[Any], real: bool) -> str | None:
    """A combination of columns that vanishes in every one of ``parts`` is never measured."""
    width = parts[0].shape[1]
    if width > INSPECTED_WIDTH:
        return None
    for rows in (slice(2 * width), slice(None)):  # a few rows nearly always settle it
        gram: Any = sum(_gram(part[rows]) for part in parts)
        gram = gram.real if real else gram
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


def structural(data: ScaledRows, wanted: Specification, rank: int) -> str | None:
    """What can be told from X alone."""
    doubt, hermitian = too_few(data.datafit, rank, wanted.fixed_trace), data.datafit.hermitian
    if (kind := data.layout.kind) in ("linear", "outputs"):
        return doubt
    shares = _shares(data)
    doubt, parts = doubt or unseen(shares), _inspectable(data)
    if parts and kind == "quadratic":
        doubt = doubt or disconnected(parts[0])
    for group in [parts] if parts and hermitian else [[part] for part in parts]:
        doubt = doubt or dependent(group, data.layout.real)
    return doubt or faint(shares)


def uneven(fitter: Fitter, matrix: LowRank) -> str | None:
    """Whether the outputs' errors differ too much in size to share a threshold and a penalty."""
    if fitter.targets.ndim == 1:
        return None
    residuals = fitter.residuals(fitter.datafit.sample(matrix))
    scales = np.apply_along_axis(robust_scale, 0, residuals)
    noisy = scales > ERROR_FLOOR * np.apply_along_axis(robust_scale, 0, fitter.targets)
    noisy &= np.ptp(fitter.targets, axis=0) > 0
    if not noisy.any() or scales[noisy].max() <= UNEVEN * scales[noisy].min():
        return None
    return (
        f"The errors of column {scales.argmax()} of y are over {UNEVEN} times those of another. "
        "The outputs share one penalty and one threshold, so some are fitted poorly. Put them on "
        "one scale, as TransformedTargetRegressor(model, transformer=RobustScaler()) does."
    )


def remedy(data: ScaledRows, wanted: Specification) -> str:
    complex_signal = wanted.rank_one and data.datafit.dtype is complex
    return "Add measurements, or more varied ones." + complex_signal * (
        " If the signal is real, set signal_type='real', which halves the unknowns."
    )


def one_sided(fitter: Fitter, fit: Fit) -> str | None:
    """Whether X all but misses a direction whose conjugate it sees, as half a spectrum does."""
    if fitter.datafit.dtype is not complex or fit.rounds <= QUICK_ROUNDS:
        return None  # such a design makes for a slow descent
    ones = fitter.datafit.changed(lambda rows: replace(rows, targets=np.ones_like(rows.targets)))
    gram = ones.evaluate(ones.zero()).gradient  # minus XᴴX
    weakest = leading_vector(gram, 2 * LANCZOS_STEPS, fitter.rng)
    missed, seen = (-inner(vector, gram.matmat(vector)) for vector in (weakest, weakest.conj()))
    if missed >= ONE_SIDED * seen:
        return None
    return "X barely measures part of a complex signal, though it measures that part's conjugate"


def wrong_patch(fitter: Fitter, fit: Fit, patterns: int) -> str | None:
    """Whether a pattern fits far worse than others as bright, which no usual noise explains."""
    if fit.exact or fitter.robust:
        return None
    residuals = fitter.residuals(fitter.datafit.sample(fit.model))
    groups = np.arange(len(residuals)) * patterns // len(residuals)
    errors, light = np.bincount(groups, residuals**2), np.bincount(groups, fitter.targets**2)
    ratios = light / (light[errors.argmax()] + TINY)
    alike = errors[(ratios > 1 / AS_BRIGHT) & (ratios < AS_BRIGHT)]
    if len(alike) > 2 and errors.max() > FAR_WORSE * np.median(alike):
        return "a few patterns fit far worse than the rest, so the signal or y is wrong there"
    return None


def no_single_signal(fitter: Fitter, fit: Fit, wide: Fit) -> str | None:
    """``wide`` is a fit with further ranks."""
    if fit.exact or (fitter.robust and fit.scale == fitter.least_scale):
        return None
    if fitter.datafit.count < 3 * fitter.datafit.shape[0]:
        return "with under three measurements an unknown, a wrong signal passes for noise"
    if wide.rank > 1 and wide.scale < MIXTURE * fit.scale:
        return f"a mixture of {wide.rank} signals fits far better than any one did"
    return None


def only_noise(fitter: Fitter, matrix: LowRank) -> str | None:
    """Whether the fit explains less than twice what it would of pure noise about a constant."""
    datafit = fitter.datafit
    residuals, targets = (
        fitter.residuals(datafit.sample(matrix)),
        fitter.targets - np.median(fitter.targets, axis=0),
    )
    used = degrees_of_freedom(datafit, max(matrix.rank, 1))
    comparisons = []  # of the variance about a constant with that about the fit
    if fitter.robust:
        scale = robust_scale(residuals)
        comparisons.append((robust_scale(targets) ** 2, scale**2))
        inliers = np.abs(residuals) <= OUTLIER_CUT * scale
        residuals, targets = residuals[inliers], targets[inliers]
    comparisons.append((float(np.var(targets)), float(np.mean(residuals**2))))
    unfitted = unfitted_share(datafit, max(matrix.rank, 1))
    if comparisons[-1][1] <= 1e-8 * fitter.size**2 or all(
        stands_out(0.5 * datafit.count * (total - left), used, 2 * left / unfitted)
        for total, left in comparisons
    ):
        return None
    return "the fit explains little more of y than it would of pure noise"


def other_solution(fitter: Fitter, fit: Fit) -> str | None:
    """Look, from a random start, for a distant matrix that fits as well."""
    datafit, matrix = fitter.datafit, fit.model
    work = datafit.count * degrees_of_freedom(datafit, matrix.rank)
    if not (datafit.in_memory and 0 < work <= SECOND_FIT_WORK):
        return None

    def scattered(vectors: Array) -> Array:
        return gaussian(fitter.rng, vectors.shape, datafit.dtype) / np.sqrt(len(vectors))

    right = scattered(matrix.right)
    left = right if matrix.hermitian else scattered(matrix.left)
    other = fitter.converge(LowRank(left, matrix.values, right).svd(), 1e-3, rounds=12)
    other = fitter.assess(other.model, fit.scale)
    difference = matrix.plus(other.model.scaled(-1))
    distance = np.sqrt(difference.squared_norm() / matrix.squared_norm())
    negligible = 1e-7 * fitter.baseline(fit.scale) * fit.exact
    if distance < DISTANT or other.loss > fit.loss + fit.noise**2 + negligible:
        return None
    if datafit.curvature(difference) > UNSEEN * distance**2 * datafit.curvature(matrix):
        return None  # the measurements do tell the two apart: the first was only fitted roughly
    return f"another solution, at a relative distance of {distance:.2g}, fits them as well"
