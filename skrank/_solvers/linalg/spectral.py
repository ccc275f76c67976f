"""Estimates of a linear map's leading values and vectors, by block Krylov iteration.

They are Ritz values, so they err low. They steer the solvers; `proof` bounds them from above.
"""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import TINY, Array, adjoint, column_inners, column_norms, gaussian

from . import lapack
from .linear_maps import LinearMap
from .low_rank import LowRank

KRYLOV_DEPTH = 6
DENSE_SIDE = 100  # up to here one LAPACK call beats iterating


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What `estimate_spectrum` found."""

    leading: LowRank  # the leading pair of vectors, with its value
    values: Array  # all Ritz values, descending
    candidates: LowRank  # the leading atoms that are orthogonal to the known ones
    aligned: Array  # uᴴ M v for each known atom
    basis: Array  # the known and candidate vectors of the shorter side

    @property
    def rounding(self) -> float:
        """Values below this may belong to directions that no measurement sees."""
        return 1e-13 * float(np.abs(self.values).max())


def unsquare(operator: LinearMap, eigenvalues: Array) -> Array:
    """The operator's values, from eigenvalues of its square."""
    return eigenvalues if operator.hermitian else np.sqrt(np.maximum(eigenvalues, 0))


def estimate_spectrum(
    operator: LinearMap, known: LowRank, hint: LowRank | None, count: int, rng: np.random.Generator
) -> Spectrum:
    """Find ``count`` atoms orthogonal to ``known``, and the top of the two sets together.

    At an optimum the largest value is tied across all the known atoms, which would stall a Krylov
    method that had not set them aside. ``hint`` is a guess at the candidate atoms.
    """
    tall = operator.tall()
    flipped = tall is not operator
    if flipped:
        known, hint = known.adjoint(), hint and hint.adjoint()
    size = tall.shape[1]
    count = min(count, size - known.rank)
    if size <= DENSE_SIDE or size - known.rank <= KRYLOV_DEPTH * count:
        outside = np.linalg.qr(known.right, mode="complete")[0][:, known.rank :]
        compressed = adjoint(outside) @ tall.dense_square() @ outside
        candidate_right = outside @ lapack.eigh(compressed)[1][:, :count]
    else:
        start = _start_block(tall, hint, count, rng)
        candidate_right = _krylov(tall, start, known.right, KRYLOV_DEPTH, count)[1]

    basis = np.hstack([known.right, candidate_right])
    image = tall.matmat(basis)
    squares, rotation = lapack.eigh(adjoint(basis if tall.hermitian else image) @ image)
    top = _atoms(tall, basis @ rotation[:, :1], image @ rotation[:, :1])
    candidates = _atoms(tall, candidate_right, image[:, known.rank :])
    aligned = column_inners(known.left, image[:, : known.rank])
    if flipped:
        top, candidates = top.adjoint(), candidates.adjoint()
    return Spectrum(top, unsquare(tall, squares), candidates, aligned, basis)


def leading(
    operator: LinearMap,
    count: int,
    hint: LowRank | None,
    accuracy: float,
    rng: np.random.Generator,
) -> tuple[LowRank, Array]:
    """At least ``count`` leading atoms (or all there are), and the residual norm of each.

    It restarts a few times at most, until the first ``count - 1`` are within ``accuracy``.
    """
    tall = operator.tall()
    flipped = tall is not operator
    size = tall.shape[1]
    width = min(count + 4, size)
    if size <= max(DENSE_SIDE, 4 * width):
        if tall.hermitian or size * tall.shape[0] > 2**16:
            right = lapack.eigh(tall.dense_square())[1][:, :width]
        else:  # not squaring keeps the small values accurate
            right = np.eye(size, dtype=tall.dtype)
        errors = np.zeros(right.shape[1])
    else:
        right = _start_block(tall, hint.adjoint() if hint and flipped else hint, width, rng)
        for _ in range(8):
            squares, right, errors = _krylov(tall, right, right[:, :0], 3, width)
            if not tall.hermitian:
                errors = errors / (unsquare(tall, squares) + np.sqrt(errors) + TINY)
            if errors[: max(count - 1, 1)].max() <= accuracy:
                break
    image = tall.matmat(right)
    if tall.hermitian:
        values, left = column_inners(right, image), right
    else:
        basis, triangle = lapack.thin_qr(image)  # far quicker than an SVD of the tall image
        turn, values, rotation = lapack.svd(triangle)
        left, right = basis @ turn, right @ rotation
    atoms = LowRank(left, values, right, orthonormal=True)
    return (atoms.adjoint() if flipped else atoms), errors


def leading_vector(operator: LinearMap, steps: int, rng: np.random.Generator) -> Array:
    """A rough leading right vector, as a column, from this many products."""
    start = gaussian(rng, (operator.shape[1], 1), operator.dtype)
    steps = min(steps, len(start))  # past the whole space, rounding can pass for a direction
    return _krylov(operator, start, start[:, :0], steps, 1)[1]


def _start_block(
    operator: LinearMap, hint: LowRank | None, width: int, rng: np.random.Generator
) -> Array:
    """The hint's vectors, and one random column at least: a hint can miss the top entirely."""
    kept = 0 if hint is None else min(hint.rank, width - 1)
    noise = gaussian(rng, (operator.shape[1], width - kept), operator.dtype)
    return noise if hint is None else np.hstack([hint.right[:, :kept], noise])


def _krylov(
    operator: LinearMap, start: Array, known: Array, depth: int, count: int
) -> tuple[Array, Array, Array]:
    """The square's ``count`` top Ritz values outside ``known``, their vectors and residuals."""
    first = used = known.shape[1]
    # By columns, so that each block is written once and the used part is contiguous.
    basis = np.empty((first + depth * start.shape[1], len(start)), operator.dtype).T
    basis[:, :first], image, block = known, np.empty_like(basis[:, first:]), start
    for _ in range(depth):
        block = lapack.orthonormalize(block, basis[:, :used])
        if not (width := block.shape[1]):
            break
        basis[:, used : used + width] = block
        block = image[:, used - first : used - first + width] = operator.square(block)
        used += width
    basis, image = basis[:, first:used], image[:, : used - first]
    values, rotation = lapack.eigh(adjoint(basis) @ image)
    values, rotation = values[:count], rotation[:, :count]
    vectors = basis @ rotation
    return values, vectors, column_norms(image @ rotation - vectors * values)


def _atoms(operator: LinearMap, right: Array, image: Array) -> LowRank:
    """Pair unit right vectors with the left vectors that maximise ``uᴴ M v``."""
    if operator.hermitian:
        return LowRank(right, column_inners(right, image), right)
    values = column_norms(image)
    return LowRank(image / (values + TINY), values, right)
