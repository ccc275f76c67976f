"""Fused loops over blocks of rows of a dense matrix, in which NaN marks a missing entry."""

import numpy as np

from skrank._backend.arrays import Array

from .simd import add_row, kernel


@kernel
def cap_residual(data: Array, fit: Array, limit: float, height: float, out: Array) -> float:
    """Fill ``out`` with ``data − fit``, or ``±height`` where that is beyond ``±limit``.

    Missing entries get 0. Returns the sum of squares.
    """
    total = 0.0
    for k in range(data.size):
        residual = data[k] - fit[k]
        capped = residual if abs(residual) <= limit else 0.0
        capped = height if residual > limit else capped
        capped = -height if residual < -limit else capped
        out[k] = capped
        total += capped * capped
    return total


@kernel
def solve_weighted(weights: Array, basis: Array, gram: Array, ridge: Array, sides: Array) -> None:
    """Overwrite each row b of ``sides`` with ``(Bᵀ·diag(w)·B + diag(ridge))⁻¹·b``.

    w is the same row of ``weights``, B is ``basis`` and ``gram`` is ``BᵀB``, both padded.
    """
    rank = len(ridge)
    system, listed = np.empty_like(gram), np.empty(len(basis), np.int64)
    for row in range(len(weights)):
        # Most weights are usually 1, and then taking the others out of BᵀB is the shorter sum.
        total = 0.0
        for j in range(len(basis)):
            total += weights[row, j]
        base = 1.0 if 2 * total > len(basis) else 0.0
        for a in range(rank):
            for b in range(gram.shape[1]):
                system[a, b] = base * gram[a, b]
            system[a, a] += ridge[a] + 1e-14 * base
        count = np.uint64(0)
        for j in range(len(basis)):  # a branch here would be mispredicted at every outlier
            listed[count] = j
            count += np.uint64(weights[row, j] != base)
        for j in listed[:count]:
            change = weights[row, j] - base
            for a in range(rank):
                add_row(system, a, change * basis[j, a], basis, j)
        # Elimination needs no pivoting on a positive definite system.
        side, floor = sides[row], 1e-300
        for a in range(rank):
            floor = max(floor, 1e-13 * system[a, a])
        for a in range(rank):
            system[a, a] = max(system[a, a], floor)
            for b in range(a + 1, rank):
                factor = -system[a, b] / system[a, a]
                add_row(system, b, factor, system, a)
                side[b] += factor * side[a]
        for a in range(rank - 1, -1, -1):
            total = side[a]
            for b in range(a + 1, rank):
                total -= system[a, b] * side[b]
            side[a] = total / system[a, a]


@kernel
def best_subsets(
    rows: Array, basis: Array, ridge: Array, subsets: Array, inverses: Array, best: Array
) -> None:
    """Lower ``Σ min(|row − basis·c|, 1)² + ridge·c²``, for each row and its row c of ``best``.

    The candidates are ``inverses[k] @ row[subsets[k]]``, and need more inliers than the rank.
    """
    rank = len(ridge)
    trial = np.empty_like(ridge)
    for i in range(len(rows)):
        lowest = np.inf
        for k in range(-1, len(subsets)):  # -1 stands for the start
            cost, inliers = 1e-6 * (k >= 0), 0
            for a in range(rank):
                total, size = best[i, a], 0
                if k >= 0:
                    total, size = 0.0, subsets.shape[1]
                for place in range(size):
                    if inverses[k, a, place] != 0:  # an unused entry may be missing
                        total += inverses[k, a, place] * rows[i, subsets[k, place]]
                trial[a] = total
                cost += ridge[a] * total * total
            for j in range(len(basis)):
                residual = rows[i, j]
                for a in range(rank):
                    residual -= basis[j, a] * trial[a]
                inside = residual * residual < 1  # and so not missing
                cost += residual * residual if inside else 1.0
                inliers += inside
                if not cost < lowest:
                    break
            if k < 0 or (cost < lowest and inliers > rank):
                lowest = cost
                for a in range(rank):
                    best[i, a] = trial[a]
