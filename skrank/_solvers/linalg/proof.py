"""A proven upper bound on a linear map's largest value, which the duality gap rests on."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from skrank._backend.arrays import EPSILON, Array, adjoint, column_inners, gaussian

from . import lapack
from .linear_maps import LinearMap
from .spectral import unsquare

LAPACK_SIDE = 400
LAPACK_FALLBACK_SIDE = 2000
MAX_LANCZOS_STEPS = 5000
# For one Lanczos run. The driver spaces its attempts so that a fit makes fewer than a hundred.
FAILURE_PROBABILITY = 1e-11


@dataclass(frozen=True, eq=False)
class SpectralBound:
    upper: float  # never below the largest value
    values: Array  # estimates of the leading values, descending


def bound_dual_norm(
    operator: LinearMap, basis: Array, target: float, rng: np.random.Generator
) -> SpectralBound:
    """Bound the largest value, working no harder than it takes to get below ``target``.

    ``basis`` holds orthonormal guesses at the leading vectors of the shorter side. Bad guesses
    cost time, never validity.
    """
    tall = operator.tall()
    size = tall.shape[1]
    if size <= (LAPACK_FALLBACK_SIDE if tall.quick_to_form else LAPACK_SIDE):
        return bound_by_lapack(tall)
    if size > LAPACK_FALLBACK_SIDE:
        return bound_by_lanczos(tall, basis, target, MAX_LANCZOS_STEPS, rng)
    bound = bound_by_lanczos(tall, basis, target, size // 2, rng)
    undecided = bound.values[0] <= target < bound.upper
    return bound_by_lapack(tall) if undecided else bound


def bound_by_lapack(operator: LinearMap) -> SpectralBound:
    squares = lapack.eigenvalues(operator.dense_square())
    upper = squares[:1] + 4 * EPSILON * np.abs(squares).max()
    return SpectralBound(float(unsquare(operator, upper)[0]), unsquare(operator, squares))


def bound_by_lanczos(
    operator: LinearMap, basis: Array, target: float, max_steps: int, rng: np.random.Generator
) -> SpectralBound:
    """Split the square into the good Ritz vectors and their complement, and bound each part.

    With Ritz values Θ, residuals R and a bound c on the complement, the square is at most
    ``[[Θ, Rᴴ], [R, cI]]``. Setting the tied largest values aside opens a gap that Lanczos can use.
    """
    image = operator.square(basis)
    ritz, rotation = lapack.eigh(adjoint(basis) @ image)
    vectors = basis @ rotation
    residuals = image @ rotation - vectors * ritz
    goal = target if operator.hermitian else target**2
    goal = max(goal, ritz[0] + 64 * EPSILON * np.abs(ritz).max(), ritz[0] + 1e-150)
    slack = goal - ritz[0]

    # A vector's residual lowers the ceiling that the complement must stay under.
    cost = column_inners(residuals, residuals) / (goal - ritz)
    good = cost < 0.2 * (goal - ritz[-1])
    coupling = adjoint(residuals[:, good]) @ residuals[:, good]
    room = np.sqrt(goal - ritz[good])
    ceiling = goal - lapack.eigenvalues(coupling / room / room[:, None]).max(initial=0)

    upper, values = np.inf, ritz
    if good.any() and len(vectors) > good.sum() and ceiling > ritz[~good].max(initial=-np.inf):
        low, high = bound_complement(operator, vectors[:, good], ceiling, slack, max_steps, rng)
        upper = _bordered_top(ritz[good], coupling, high)
        values = np.sort(np.concatenate([ritz[good], [low], ritz[~good][1:]]))[::-1]
    if upper > goal >= values[0]:
        low, high = bound_complement(operator, vectors[:, :0], goal, slack, max_steps, rng)
        upper, values = min(upper, high), np.append(max(low, values[0]), ritz[1:])
    return SpectralBound(float(unsquare(operator, np.array(upper))), unsquare(operator, values))


def bound_complement(
    operator: LinearMap,
    known: Array,
    ceiling: float,
    resolution: float,
    max_steps: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Bracket the top eigenvalue of the square on the complement of the orthonormal ``known``.

    It stops when the bracket is under ``ceiling``, or above it and about ``resolution`` wide.

    The k-th Lanczos vector is ``p(M) v`` and has unit norm, so ``|p(λ)| ≤ 1/|γ|`` for each
    eigenvalue λ, where γ is the random start's coordinate along λ's vector. γ is almost never
    tiny, and p grows beyond its last root, which bounds λ (van Dorsselaer, Hochstenbach and van
    der Vorst, "Computing probabilistic bounds for extreme eigenvalues of symmetric matrices with
    the Lanczos method"). This needs only the three-term recurrence, not orthogonality.
    """
    size = operator.shape[1]
    # The chance that |γ| < δ is at most δ·√(2n/π), or n·δ² if γ is complex.
    log_limit = np.log(np.sqrt(2 * size / np.pi) / FAILURE_PROBABILITY)
    if np.issubdtype(operator.dtype, np.complexfloating):
        log_limit = np.log(size / FAILURE_PROBABILITY) / 2
    known_rows = np.ascontiguousarray(adjoint(known))

    def deflate(vector: Array) -> Array:
        return vector - adjoint(adjoint(known_rows @ vector) @ known_rows)

    current = deflate(gaussian(rng, (size, 1), operator.dtype))
    current /= np.linalg.norm(current)
    previous, norm = current, 0.0
    diagonal, beside, next_check = [], [], 8
    while True:
        following = operator.square(current) - norm * previous
        diagonal.append(np.vdot(current, following).real)
        following = deflate(following - diagonal[-1] * current)
        norm = float(np.linalg.norm(following))
        beside.append(norm)
        last = norm == 0 or len(diagonal) >= max_steps
        if last or len(diagonal) >= next_check:
            roots = lapack.tridiagonal_eigenvalues(np.array(diagonal), np.array(beside[:-1]))
            low = float(roots[0])
            high = _crossing(roots, np.log(beside).sum() + log_limit) if norm else low
            hopeless = low > ceiling and high - low <= max(resolution, 0.5 * (low - ceiling))
            if last or high <= ceiling or hopeless:
                return low, high
            next_check += max(1 if size > 10_000 else 4, next_check // 16)
        previous, current = current, following / norm


def _crossing(roots: Array, log_level: float) -> float:
    """Where the monic polynomial with these descending roots last reaches ``exp(log_level)``."""
    spread = roots[0] - roots

    def surplus(log_distance: float) -> float:
        return float(np.log(spread + np.exp(log_distance)).sum() - log_level)

    far = log_level / len(roots) + 1
    near = max(far - 50, -700)
    root = near if surplus(near) >= 0 else brentq(surplus, near, far, xtol=1e-4) + 2e-4
    return float(roots[0] + np.exp(root) + 4 * EPSILON * np.abs(roots).max())


def _bordered_top(ritz: Array, coupling: Array, complement: float) -> float:
    """The top eigenvalue of ``[[diag(ritz), Rᴴ], [R, complement·I]]`` with ``RᴴR = coupling``."""
    squares, vectors = lapack.eigh(coupling)
    border = vectors * np.sqrt(np.maximum(squares, 0))
    matrix = np.block([[np.diag(ritz), border], [adjoint(border), complement * np.eye(len(ritz))]])
    values = lapack.eigenvalues(matrix)
    return float(values[0] + 4 * EPSILON * np.abs(values).max())
