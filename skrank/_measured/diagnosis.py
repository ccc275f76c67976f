"""Reasons to doubt that the measurements determine the matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from skrank._backend.arrays import Array, gaussian, inner
from skrank._data.measurements import entry_size
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading_vector
from skrank._solvers.terms.losses import Squared

from .data import ScaledRows, gram
from .layout import make_design
from .noise_law import Estimate, with_noise_law
from .read import Measurements
from .scaling import NULL
from .specification import Specification
from .start import LANCZOS_STEPS
from .trials import RESCALE, TRUSTED, Fit, Fitter, degrees_of_freedom

SECOND_FIT_WORK = 2**20  # measurements times parameters, up to which a second fit costs little
INSPECTED_ENTRIES, INSPECTED_WIDTH = 2**22, 400
UNSEEN = 1e-2  # of the usual energy or curvature, below which the measurements miss a direction
MISFIT = 0.3  # of a fit's residuals: spare ranks alone do not take up so much of the noise
DISTANT = 0.1  # the relative distance from which a second fit is another solution
FEW_ROUNDS = 12  # of a descent that only looks for a reason to doubt
MORE = "Add measurements, or more varied ones"


def explained(doubt: str, wanted: Specification, estimate: Estimate | None) -> str:
    """The warning's text. Gross errors that the loss does not resist come before other causes."""
    if estimate and not (wanted.adaptive or estimate.exact) and estimate.law.share > 0.01:
        return (
            f"About {estimate.law.share:.0%} of y looks grossly wrong, and loss={wanted.loss!r} "
            "does not resist that. Use loss='huber'."
        )
    return f"The data do not determine the solution: {doubt}."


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
        f"needs at least {needed}, and about three times that to be safe. {MORE}"
    )


def unseen(data: ScaledRows) -> str | None:
    """A PSD matrix has one factor, which either half of ``[A | B]`` may measure.

    Nobody expects a scan to recover the pixels that it never lights.
    """
    first, second = data.datafit.energies.sides
    if first is None or second is None or data.windows is not None:
        return None
    energies = first + second if data.layout.hermitian else np.append(first, second)
    if not (empty := np.flatnonzero(energies == 0)).size:
        return None
    return (
        f"column {empty[0]} of X is zero in every row that has weight ({len(empty)} in all), so "
        "nothing measures it. Leave those columns out"
    )


def _inspectable(data: Measurements) -> list[Any]:
    """The rows with weight of each part of X, if X is a small enough matrix in memory."""
    if not data.rows.in_memory or isinstance(data.rows.whole.matrix, LinearOperator):
        return []
    parts, weights = data.layout.parts(data.rows.whole.matrix), data.rows.whole.weights
    if any(part.size > INSPECTED_ENTRIES for part in parts):
        return []
    return [part if weights is None or weights.all() else part[weights > 0] for part in parts]


def is_symmetric(given: Measurements) -> bool:
    """Whether X is ``[A | A]``, which is meant to measure only the Hermitian part of W."""
    if (
        given.layout.kind != "bilinear"
        or given.layout.hermitian
        or not (parts := _inspectable(given))
    ):
        return False
    return parts[0].shape == parts[1].shape and not (parts[0] != parts[1]).sum()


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
        "sign or phase is free. Add measurements that link them"
    )


def dependent(parts: list[Any], real: bool) -> str | None:
    """A combination of columns that vanishes in every one of ``parts`` is never measured.

    Their plain sum is an exception: differences, such as distances, are meant to leave out a shift.
    """
    width = parts[0].shape[1]
    if width > INSPECTED_WIDTH:
        return None
    for rows in (slice(2 * width), slice(None)):  # a few rows nearly always settle it
        designs = (make_design(part[rows], 1 / (entry_size(part) or 1.0)) for part in parts)
        total: Any = sum(gram(design, np.ones(design.shape[0])) for design in designs)
        total = total.real if real else total
        norms = np.sqrt(np.diagonal(total).real)
        shift = width > 1 and abs(total.sum()) <= NULL * norms @ norms and norms.any()
        norms[norms == 0] = 1
        pivoted_cholesky = get_lapack_funcs("pstrf", (total,))
        rank = pivoted_cholesky(total / norms / norms[:, None], tol=NULL)[2]
        if rank + shift >= width:
            return None
    return (
        f"{width} columns of X are linearly dependent, with rank {rank}. The predictions hold, but "
        "other solutions give the same ones"
    )


def structural(
    given: Measurements, data: ScaledRows, wanted: Specification, rank: int
) -> str | None:
    """What can be told from X alone. ``given`` holds it as it was before any scaling."""
    doubt, layout = too_few(data.datafit, rank, wanted.fixed_trace), given.layout
    if layout.linear:
        return doubt
    doubt, parts = unseen(data) or doubt, _inspectable(given)
    if parts and layout.kind == "quadratic":
        doubt = doubt or disconnected(parts[0])
    for group in [parts] if parts and layout.hermitian else [[part] for part in parts]:
        doubt = doubt or dependent(group, layout.real)
    return doubt


def one_sided(fitter: Fitter) -> str | None:
    """Whether X all but misses a direction whose conjugate it sees, as half a spectrum does."""
    if fitter.datafit.dtype is not complex:
        return None
    ones = fitter.datafit.changed(lambda rows: replace(rows, targets=np.ones_like(rows.targets)))
    negated = ones.evaluate(ones.zero()).gradient  # minus XᴴX
    weakest = leading_vector(negated, 2 * LANCZOS_STEPS, fitter.rng)
    missed, seen = (-inner(vector, negated.matmat(vector)) for vector in (weakest, weakest.conj()))
    if missed >= UNSEEN * seen:
        return None
    return (
        "X barely measures part of a complex signal, though it measures that part's conjugate. If "
        "the signal is real, set signal_type='real'"
    )


def wrong_patch(estimate: Estimate, windows: Any) -> str | None:
    """Whether the errors that look gross crowd into a few patterns, each of which sees a patch."""
    if windows is None or estimate.exact or estimate.errors.size < 8 * windows.shape[0]:
        return None
    gross = ~estimate.inliers
    patterns = estimate.fitter.positions * windows.shape[0] // (estimate.fitter.positions[-1] + 1)
    shares = np.bincount(patterns, gross) / np.maximum(np.bincount(patterns), 1)
    if shares.max() < 0.4 + 2 * np.median(shares):
        return None
    return (
        "a few patterns fit far worse than the rest, so the signal or y is wrong there. Check "
        "them, or let the patterns overlap more"
    )


def no_single_signal(estimate: Estimate, stuck: bool) -> str | None:
    """``stuck`` says that a further rank might help."""
    fitter, fit = estimate.fitter, estimate.fit
    if fit.exact or fit.noise < fitter.least_scale:
        return None
    if fitter.datafit.count < 3 * fitter.datafit.shape[0]:
        return f"with under three measurements an unknown, a wrong signal passes for noise. {MORE}"
    # With nearly as many parameters as measurements, any mixture would fit.
    spare = min(3, int(0.8 * fitter.datafit.count / max(fit.parameters, 1)) - 1)
    if not stuck or spare < 1:
        return None
    wide = fitter.converge(fitter.widened(fit, spare), rounds=FEW_ROUNDS)
    if wide.rank > fit.rank > 0 and wide.noise < MISFIT * fit.noise:
        return (
            "a mixture of signals fits far better than any one did. To recover a mixture, use "
            "HuberMatrixSensing"
        )
    return None


def negative_part(fitter: Fitter, estimate: Estimate) -> str | None:
    """Whether the errors of quadratic measurements are mostly those of a negative part of W.

    If y has both signs too, that is certain, and the fit is refused. ``fitter`` is a robust one.
    """
    low, middle, high = np.quantile(estimate.errors, [0.1, 0.5, 0.9])
    skewed = middle - low > max(1.3 * (high - middle), 10 * fitter.least_scale)
    relative = estimate.law.power > 1  # which the errors from a negative part are not
    if estimate.exact or relative or not skewed:
        return None
    matrix, negatives = estimate.fit.model, np.mean(fitter.targets < 0)
    flipped = fitter.datafit.changed(
        lambda rows: replace(rows, targets=rows.measured(matrix) - rows.targets)
    )
    fitter = replace(fitter, datafit=flipped, intercept=True)
    nothing = fitter.assess(flipped.zero())
    part = fitter.pruned(fitter.converge(fitter.widened(nothing, 3), rounds=FEW_ROUNDS))
    spare = part.parameters + estimate.fit.parameters < TRUSTED * flipped.count
    if not (spare and fitter.beats(part, nothing) and part.scale < RESCALE * nothing.scale):
        return None
    cause = (
        "y measures a matrix with negative eigenvalues, but quadratic measurements need W ⪰ 0. To "
        "recover it, pass np.hstack([X, X]) to HuberMatrixSensing(measurement='bilinear')"
    )
    if 0.01 < negatives < 0.99:
        raise ValueError(cause + ".")
    return cause


def only_noise(estimate: Estimate | None) -> str | None:
    """Whether y is described as briefly by a constant as by the fit, if there is one."""
    if estimate:
        fitter = replace(estimate.fitter, family=lambda _: Squared(), intercept=True)
        if estimate.score < with_noise_law(fitter, fitter.assess(fitter.datafit.zero())).law.score:
            return None
    return (
        "the fit explains little more of y than it would of pure noise. Check that the rows match"
    )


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
    other = fitter.converge(LowRank(left, matrix.values, right).svd(), 1e-3, rounds=FEW_ROUNDS)
    other = fitter.assess(other.model, fit.scale)
    difference = matrix.plus(other.model.scaled(-1))
    distance = np.sqrt(difference.squared_norm() / matrix.squared_norm())
    negligible = 1e-7 * fitter.baseline(fit.scale) * fit.exact
    if distance < DISTANT or other.loss > fit.loss + fit.noise**2 + negligible:
        return None
    if datafit.curvature(difference) > UNSEEN * distance**2 * datafit.curvature(matrix):
        return None  # the measurements do tell the two apart: the first was only fitted roughly
    return f"another solution, at a relative distance of {distance:.2g}, fits them as well. {MORE}"
