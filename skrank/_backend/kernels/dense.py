"""Fused loops over blocks of rows of a dense matrix, in which NaN marks a missing entry."""

import numpy as np

from skrank._backend.arrays import Array

from .compiling import inlined, kernel
from .simd import add_row


@kernel
def cap_residual(
    data: Array, fit: Array, slope: float, limit: float, height: float, out: Array
) -> tuple[float, float]:
    """Fill ``out`` with ``slope·(data − fit)``, or ``±height`` where that is beyond ``±limit``.

    Missing entries get 0. Returns the sum of squares, and how many were within the limit.
    """
    total, inliers = 0.0, 0.0
    for k in range(data.size):
        residual = data[k] - fit[k]
        inside = abs(residual) <= limit
        capped = slope * residual if inside else 0.0
        capped = height if residual > limit else capped
        capped = -height if residual < -limit else capped
        out[k] = capped
        total += capped * capped
        inliers += 1.0 if inside else 0.0
    return total, inliers


@kernel
def add_inliers(
    data: Array, fit: Array, limit: float, by_row: Array, counts: Array, sums: Array
) -> None:
    """Count and sum the residuals within ``±limit``: for each row, and added to each column's."""
    for i in range(data.shape[0]):
        count, total = 0.0, 0.0
        for j in range(data.shape[1]):
            residual = data[i, j] - fit[i, j]
            inside = 1.0 if abs(residual) <= limit else 0.0
            kept = residual if abs(residual) <= limit else 0.0
            count, total = count + inside, total + kept
            counts[j] += inside
            sums[j] += kept
        by_row[i, 0], by_row[i, 1] = count, total


@kernel
def keep_inliers(data: Array, fit: Array, limits: Array, flags: Array, margins: Array) -> None:
    """Overwrite ``fit`` with the residuals within their columns' limits, and 0 for the others.

    ``flags`` gets 1 at those, and each column's margin gains its inliers less its outliers.
    """
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            residual = data[i, j] - fit[i, j]
            inside = abs(residual) <= limits[j]
            fit[i, j] = residual if inside else 0.0
            flags[i, j] = 1.0 if inside else 0.0
            margins[j] += 1.0 if inside else (-1.0 if residual == residual else 0.0)


@kernel
def split_cells(data: Array, fit: Array, limits: Array, sparse: Array, cleaned: Array) -> None:
    """Give ``sparse`` the residuals beyond their limits; ``cleaned`` has the fit there and at NaN.

    ``limits`` has one row, or as many as the data.
    """
    for i in range(data.shape[0]):
        own = limits[min(i, len(limits) - 1)]
        for j in range(data.shape[1]):
            value, fitted = data[i, j], fit[i, j]
            size = abs(value - fitted)
            sparse[i, j] = value - fitted if size > own[j] else 0.0
            cleaned[i, j] = value if size <= own[j] else fitted


@kernel
def residual_sizes(values: Array, rows: Array, columns: Array, left: Array, right: Array) -> Array:
    """``|values − (left·rightᵀ)[rows, columns]|``."""
    sizes = np.empty(len(values))
    for k in range(len(values)):
        i, j, fit = rows[k], columns[k], 0.0
        for a in range(left.shape[1]):
            fit += left[i, a] * right[j, a]
        sizes[k] = abs(values[k] - fit)
    return sizes


@inlined
def _solve_row(
    weights: Array,
    basis: Array,
    gram: Array,
    ridge: Array,
    side: Array,
    system: Array,
    listed: Array,
) -> None:
    # Most weights are usually 1, and then taking the others out of BᵀB is the shorter sum.
    rank, total = len(ridge), 0.0
    for j in range(len(basis)):
        total += weights[j]
    base = 1.0 if 2 * total > len(basis) else 0.0
    for a in range(rank):
        for b in range(gram.shape[1]):
            system[a, b] = base * gram[a, b]
        system[a, a] += ridge[a] + 1e-14 * base
    count = np.uint64(0)
    for j in range(len(basis)):  # a branch here would be mispredicted at every outlier
        listed[count] = j
        count += np.uint64(weights[j] != base)
    for k in range(count):
        j = listed[k]
        change = weights[j] - base
        for a in range(rank):
            add_row(system, a, change * basis[j, a], basis, j)
    # Elimination needs no pivoting on a positive definite system.
    floor = 1e-300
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
def solve_weighted(weights: Array, basis: Array, gram: Array, ridge: Array, sides: Array) -> None:
    """Overwrite each row b of ``sides`` with ``(Bᵀ·diag(w)·B + diag(ridge))⁻¹·b``.

    w is the same row of ``weights``, B is ``basis`` and ``gram`` is ``BᵀB``, both padded.
    """
    system, listed = np.empty_like(gram), np.empty(len(basis), np.int64)
    for row in range(len(weights)):
        _solve_row(weights[row], basis, gram, ridge, sides[row], system, listed)


@inlined
def _order_statistic(sizes: Array, place: int, work: Array) -> float:
    """The size at this place in ascending order, with NaN last."""
    if len(sizes) <= 64:  # counting has no branch to mispredict
        best = 0.0
        for k in range(len(sizes)):
            size, below = sizes[k], 0
            for j in range(len(sizes)):
                below += sizes[j] < size
            best = size if below <= place and size > best else best
        return best
    count = 0
    for size in sizes:
        work[count] = size
        count += size == size
    low, high = 0, count - 1
    while low < high:  # Hoare's selection
        pivot, i, j = work[place], low, high
        while i <= j:
            while work[i] < pivot:
                i += 1
            while work[j] > pivot:
                j -= 1
            if i <= j:
                work[i], work[j] = work[j], work[i]
                i, j = i + 1, j - 1
        low, high = (i if j < place else low), (j if place < i else high)
    return work[place]


@inlined
def _row_cutoff(sizes: Array, cutoff: float, rank: int, work: Array) -> float:
    """A cutoff that leaves ``rank`` more inliers than outliers, if one is near."""
    inliers, observed = 0, 0
    for j in range(len(sizes)):
        inliers += sizes[j] <= cutoff
        observed += sizes[j] == sizes[j]
    place = min((observed - 1 + rank) // 2, observed - 1)
    if inliers > place:
        return cutoff
    wider = 2 * _order_statistic(sizes, place, work)
    small = 0
    for j in range(len(sizes)):
        small += 6 * sizes[j] < wider
    if small > (observed - 1) // 2:  # no further than six times the median
        wider = 6 * _order_statistic(sizes, (observed - 1) // 2, work)
    return max(wider, cutoff)


@inlined
def _median_size(row: Array, sizes: Array, work: Array) -> float:
    observed = 0
    for j in range(len(row)):
        sizes[j] = abs(row[j])
        observed += row[j] == row[j]
    return _order_statistic(sizes, (observed - 1) // 2, work)


@kernel
def row_cutoffs(sizes: Array, cutoff: float, rank: int) -> Array:
    """For each row of residuals' sizes, the cutoff, or a wider one if too few are within it."""
    cutoffs, work = np.empty(len(sizes)), np.empty(sizes.shape[1])
    for i in range(len(sizes)):
        cutoffs[i] = _row_cutoff(sizes[i], cutoff, rank, work)
    return cutoffs


@kernel
def fit_inliers(
    rows: Array,
    transposed: Array,
    basis: Array,
    gram: Array,
    ridge: Array,
    cutoff: float,
    typical: float,
    steps: int,
    coordinates: Array,
) -> None:
    """Fit each row's coordinates to its inliers, until those repeat or for ``steps`` steps.

    ``transposed`` is the basis, unpadded; the rest is as in `solve_weighted`.
    """
    rank, width = transposed.shape
    system, listed, side = np.empty_like(gram), np.empty(width, np.int64), np.empty(rank)
    residual, sizes = np.empty(width), np.empty(width)
    weights, work, prior = np.empty(width), np.empty(width), np.empty(rank)
    for i in range(len(rows)):
        dimness, noisier = -1.0, 1.0
        for step in range(steps):
            for j in range(width):
                residual[j] = rows[i, j]
            for a in range(rank):
                coordinate = coordinates[i, a]
                for j in range(width):
                    residual[j] -= coordinate * transposed[a, j]
            for j in range(width):
                sizes[j] = abs(residual[j])
            limit, changed = _row_cutoff(sizes, cutoff, rank, work), 0
            for j in range(width):
                weight = 1.0 if sizes[j] <= limit else 0.0
                changed += weight != weights[j]
                weights[j] = weight
                residual[j] = residual[j] if sizes[j] <= limit else 0.0
            if step and not changed and noisier == 1:
                break
            if limit > cutoff and dimness < 0:
                dimness = min(typical / (_median_size(rows[i], sizes, work) + 1e-300), 1.0)
            if step > 1 and dimness < 0.1 and dimness * limit > max(cutoff, typical / 4):
                dimness = 1.0  # a huge row that the basis does not explain is mostly gross errors
            noisier = max(dimness * limit / cutoff, 1.0) ** 2
            for a in range(rank):
                prior[a] = noisier * ridge[a]
                total = -coordinates[i, a] * prior[a]
                for j in range(width):
                    total += residual[j] * transposed[a, j]
                side[a] = total
            _solve_row(weights, basis, gram, prior, side, system, listed)
            for a in range(rank):
                coordinates[i, a] += side[a]


@kernel
def best_subsets(
    rows: Array, basis: Array, ridge: Array, subsets: Array, inverses: Array, best: Array
) -> None:
    """Lower ``Σ min(|row − basis·c|, 1)² + ridge·c²``, for each row and its row c of ``best``.

    The candidates are ``inverses[k] @ row[subsets[k]]``, and need more inliers than the rank.
    """
    rank = len(ridge)
    trial, chosen = np.empty_like(ridge), np.empty(subsets.shape[1])
    for i in range(len(rows)):
        lowest = np.inf
        for k in range(-1, len(subsets)):  # -1 stands for the start
            cost, inliers = 1e-6 * (k >= 0), 0
            for place in range(len(chosen) if k >= 0 else 0):  # an unused entry may be missing
                chosen[place] = rows[i, subsets[k, place]] if inverses[k, 0, place] else 0.0
            for a in range(rank):
                total = best[i, a] if k < 0 else 0.0
                for place in range(len(chosen) if k >= 0 else 0):
                    total += inverses[k, a, place] * chosen[place]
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
