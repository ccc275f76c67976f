"""From the fitted factors to the convex optimum, in a few passes over a dense table."""

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._solvers.datafits.masked import MaskedTable
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

MAX_STEPS = 24


def settle(table: MaskedTable, density: float, fit: LowRank, alpha: float, tol: float) -> LowRank:
    """A start for the solver under the penalty ``alpha``, whose gap is usually within ``tol``.

    These are proximal gradient steps of length 1/p, for the ``density`` p, each of which improves
    the singular vectors by one step of subspace iteration. With ``W = U·diag(σ)·Vᵀ``, its gradient
    G and ``C = UᵀGV``, U moves by ``−(GV − UC)/(pσ + α)``, V alike, and the values of
    ``diag(σ) − C/p`` are shrunk by α/p. Vectors whose value is 0 stay in, as candidates. The steps
    end early if they gain little, as under very uneven sampling.
    """
    left, values, right = fit.left, np.maximum(fit.values - alpha / density, 0), fit.right
    gaps = [np.inf, np.inf]
    for _ in range(MAX_STEPS):
        loss, *products = table.gradient_products(left, values, right)
        down, across = (product.astype(float, copy=False) for product in products)
        core = left.T @ down
        outside = down.T @ down - core.T @ core, across.T @ across - core @ core.T
        # About the gap that the proof would find, if no other direction has a larger value.
        norm = np.sqrt(lapack.eigenvalues(core.T @ core + 2 * (outside[0] + outside[1]))[0])
        gap = values @ (norm + core.diagonal()) / (loss + TINY)
        if not gap < 0.75 * gaps[-2]:
            break
        first, shrunk, second = lapack.svd(np.diag(values) - core / density)
        steps = 1 / (density * values + alpha)
        left = _moved(left, down, core, outside[0], steps, first)
        right = _moved(right, across, core.T, outside[1], steps, second)
        values = np.maximum(shrunk - alpha / density, 0)
        if len(gaps) > 2 and gap**2 <= tol / 6 * gaps[-1]:  # the rate foretells the next gap
            break
        gaps.append(gap)
    return LowRank(left, values, right, True).with_values(values)


def _moved(
    basis: Array, product: Array, core: Array, outside: Array, steps: Array, turn: Array
) -> Array:
    """``basis − (product − basis·core)·steps``, made orthonormal and turned."""
    squares, axes = lapack.eigh(np.eye(len(steps)) + steps[:, None] * outside * steps)
    turn = axes / np.sqrt(squares) @ axes.T @ turn
    moved = basis @ (turn + core * steps @ turn)
    moved -= product @ (steps[:, None] * turn)
    return moved
