"""Fitting `GaussianRows` to a table that has bad rows and bad cells."""

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array, column_inners
from skrank._fitting.noise import OUTLIER_CUT, level_steps, medians, row_quantiles, spreads
from skrank._fitting.selection import FOLDS
from skrank._gaussian.loadings import FactorModel
from skrank._solvers.linalg import lapack

from .gaussian_rows import CELL_CUT, FALSE_ALARMS, Distances, GaussianRows, Judgement, standardised

MOST_FACTORS = 32  # a row costs their square
LEAST_NOISE = 1e-6  # as a share of a column's variance
PRIOR_ROWS = 10  # the weight, in rows, of the belief that the noise's last proportions were right
MOST_DROPPED = 0.15  # of the rows: dropping more shrinks the model onto a tight part of them
UPPER = 0.75  # the quantile that scales are read from: the median does not see a heavy tail
ROUNDS = 3  # of each loop: about where its fits stop changing


def fit_rows(
    table: Array, zeros: Array, least: Array, bad: float, rng: np.random.Generator
) -> GaussianRows:
    """The model of most rows. ``zeros`` is each column's own 0, and ``least`` its least spread.

    A reweighted minimum covariance determinant drops bad rows, later fits mend the bad cells of the
    others, and folds of held-out rows calibrate the distances. The share ``bad`` may be outliers.
    """
    centre, scale = _centre_and_scale(table)
    table, zeros = standardised(table, centre, scale), (zeros - centre) / scale
    floor, holes = np.maximum(_rounding_variances(table), (least / scale) ** 2), np.isnan(table)
    cleaned = without_bad_cells(table, rng)
    consistent = (cleaned == table) & (np.abs(table) > CELL_CUT)
    nonnegative = ~((table == cleaned) & (table < zeros - 1e-9)).any(axis=0)
    slopes = nonnegative / np.maximum(cleaned.mean(axis=0) - zeros, 1e-12)
    (kept, noise), crowded = _core(cleaned, floor), _crowded(np.where(holes, cleaned, table))
    dropped = np.clip(max(chance_group(len(table)) / len(table), bad), MOST_DROPPED, 0.5)

    def inlier_rows() -> Array:
        """The rows that are not far out, and if those are too few, the nearest crowded ones."""
        log_p = _log_p_values(model, cleaned)
        return (log_p >= np.log(FALSE_ALARMS)) | (crowded & (log_p >= np.quantile(log_p, dropped)))

    for _ in range(2 * ROUNDS):  # reweight
        model, noise, _ = factor_model(cleaned[kept], noise, floor)
        before, kept = kept, inlier_rows()
        if np.array_equal(before, kept):
            break
    model = model._replace(slopes=slopes)

    for _ in range(ROUNDS - 1):  # mend cells
        judged = model.judge(table)
        power = _power(model, judged, judged.inliers & kept[:, None])
        cleaned = np.where(consistent, table, _mended(model, table, judged, rng))
        kept |= inlier_rows()  # those that had only a bad cell
        model, noise, _ = factor_model(cleaned[kept], noise, floor)
        model = model._replace(slopes=slopes, power=power)

    folds, found = rng.permutation(len(table)) % FOLDS, []
    for fold in range(FOLDS if kept.sum() >= 2 * FOLDS else 0):  # calibrate
        others = cleaned[kept & (folds != fold)]  # the noise, too, must forget the fold
        blind = factor_model(others, factor_model(others, noise, floor)[1], floor)[0]
        blind = blind._replace(slopes=slopes, power=power, rank=min(blind.rank, model.rank))
        found.append(blind.distances(np.where(holes, np.nan, cleaned)[folds == fold]))
    model = _calibrated(model, found) if found else model
    mean, loadings = centre + scale * model.mean, scale[:, None] * model.loadings
    noise = scale**2 * model.noise
    return model._replace(mean=mean, loadings=loadings, noise=noise, slopes=slopes / scale)


def without_bad_cells(table: Array, rng: np.random.Generator | None = None) -> Array:
    """The table with predictions in place of its holes and gross errors: a quick first guess.

    It looks only at clipped cells, so no error has much influence. Extreme cells that come
    together predict one another, and stay, as those of a second kind of row should. With ``rng``
    the holes get noise, or they would pass for their columns' best cells.
    """
    centre, scale = _centre_and_scale(table)
    clipped = standardised(table, centre, scale).clip(-CELL_CUT, CELL_CUT)
    floor, filled = _rounding_variances(clipped), np.nan_to_num(clipped)
    noise = np.maximum(filled.var(axis=0), floor)
    for _ in range(ROUNDS):
        _, noise, predicted = factor_model(filled, noise, floor)
        sizes = np.abs(clipped - predicted)
        typical = row_quantiles(sizes.T, UPPER) / ndtri(0.5 + UPPER / 2)
        inliers = sizes < OUTLIER_CUT * np.maximum(typical, np.sqrt(floor))
        filled = np.where(inliers, clipped, predicted)
    if rng is not None and (holes := np.isnan(table)).any():
        filled += holes * typical * rng.standard_normal(table.shape)
    return np.where(inliers, table, centre + scale * filled)


def chance_group(height: int) -> float:
    """A group of fewer rows than this may be one batch of faults, even in a small table."""
    return 3 * np.sqrt(height)


def factor_model(rows: Array, noise: Array, floor: Array) -> tuple[GaussianRows, Array, Array]:
    """The model of complete rows in the metric of ``noise``, by probabilistic PCA.

    It has a factor for each eigenvalue that is too large to belong with all the smaller ones. With
    it come the noise that it suggests next, and each cell as the others of its row predict it.
    """
    (height, width), mean, roots = rows.shape, rows.mean(axis=0), np.sqrt(noise)
    white = (rows - mean) / (roots * np.sqrt(freedom := max(height - 1, 1)))
    if height < width:
        values, left = lapack.eigh(white @ white.T)
        vectors = white.T @ left / np.sqrt(np.maximum(values, 1e-12))
    else:
        values, vectors = lapack.eigh(white.T @ white + np.diag(floor / noise))
    ranks = np.arange(min(len(values), height // 2 + 1, MOST_FACTORS + 1))
    left_over = np.cumsum(np.maximum(values, 0)[::-1])[::-1][ranks]
    rows_left = np.maximum(freedom - ranks, 1)
    levels = np.maximum(left_over / (width - ranks) * freedom / rows_left, 1e-12)
    edges = levels * (1 + np.sqrt((width - ranks - 1) / rows_left)) ** 2  # Marchenko and Pastur's
    rank = int(np.flatnonzero(np.append(True, (values[ranks] > edges)[:-1])).max())
    level, vectors = levels[rank], vectors[:, :rank]
    strengths = np.maximum(values[:rank] - level, 0)

    shares = strengths / (strengths + level)
    unexplained = np.maximum(1 - vectors**2 @ shares, 1e-12)
    errors = (white - white @ vectors * shares @ vectors.T) / unexplained
    ratios = column_inners(errors, errors)
    ratios = (height * ratios + PRIOR_ROWS * np.median(ratios)) / (height + PRIOR_ROWS)
    own = (1 + (rank + 1) / height) * level * noise  # new rows also meet the estimates' errors
    loadings = roots[:, None] * vectors * np.sqrt(strengths)
    # Weaker factors, and a third of the dimensions, count in the distance from the subspace.
    rank = min(max(int(np.sum(strengths > 2 * level)), 1), rank, 2 * width // 3)
    model = GaussianRows(mean, loadings, np.maximum(own, floor), np.zeros(width), 0.0, height, rank)
    return model, np.maximum(ratios * noise, floor), rows - errors * (roots * np.sqrt(freedom))


def _centre_and_scale(table: Array) -> tuple[Array, Array]:
    """Medians and robust deviations. A constant column keeps the unit that it has."""
    centre = medians(table.T)
    return centre, np.where((np.abs(table - centre) > 0).any(axis=0), spreads(table.T), 1.0)


def _rounding_variances(table: Array) -> Array:
    """A column of a few levels is constant in many subsets, and is no less uncertain for that."""
    return np.maximum(level_steps(table).clip(max=CELL_CUT) ** 2 / 12, LEAST_NOISE)


def _core(rows: Array, floor: Array) -> tuple[Array, Array]:
    """A tight half of the rows, and its columns' noise, by the concentration steps of FAST-MCD.

    They start only from the least outlying rows. A search for the tightest half of all
    would be drawn to any tight cluster of outliers.
    """
    height, width = rows.shape
    size = min((height + width + 1) // 2, (3 * height + 3) // 4)
    noise = factor_model(rows, np.maximum(rows.var(axis=0), floor), floor)[1]
    squares = _outlyingness(rows, factor_model(rows, noise, floor)[0])
    for _ in range(ROUNDS + 1):
        kept = squares <= np.partition(squares, size - 1)[size - 1]
        model, noise, _ = factor_model(rows[kept], noise, floor)
        # With no allowance for leverage, which on a wide table would let a far cluster in.
        squares = -_log_p_values(model._replace(height=np.inf), rows)
    return kept, noise


def _outlyingness(rows: Array, model: GaussianRows) -> Array:
    """Each row's length, or its Stahel–Donoho outlyingness if more, as a multiple of the median.

    A cluster is a factor of the ``model`` of all rows, and stands apart along its own direction.
    """
    factors = model.posterior(*model.centred(rows))[0][:, : min(model.rank, 4)]
    # Of 64 rows, one all but surely lies in any cluster of a tenth.
    sizes = factors[:: -(-len(rows) // 64)] @ factors.T
    sizes = np.abs(sizes - np.median(sizes, axis=1, keepdims=True))
    sizes /= np.median(sizes, axis=1, keepdims=True) + LEAST_NOISE
    both = np.array([np.linalg.norm(rows, axis=1), sizes.max(axis=0)])
    return (both / (np.median(both, axis=1, keepdims=True) + LEAST_NOISE)).max(axis=0)


def _log_p_values(model: GaussianRows, rows: Array) -> Array:
    """Of complete rows, with each distance on a scale at which the median row is not far out."""
    squares, freedom = model.distances(rows)
    expected = np.maximum(freedom[0], 1) * (1 - 2 / (9 * np.maximum(freedom[0], 1))) ** 3
    inflation = np.maximum(np.median(squares, axis=0) / expected, 1)
    return Distances(squares / inflation, freedom).log_p_values()


def _crowded(rows: Array) -> Array:
    """The rows whose nearest neighbour, among 500, is close, or at most twice as far as usual."""
    step, squares = len(rows) // 500 + 1, np.sum(rows**2, axis=1)
    apart = rows @ (-2 * rows[::step].T)
    apart += squares[::step]
    np.fill_diagonal(apart[::step], np.inf)
    nearest = np.maximum(apart.min(axis=1) + squares, 0)
    return nearest <= max(4 * np.median(nearest), 0.05 * rows.shape[1])


def _mended(
    model: GaussianRows, table: Array, judged: Judgement, rng: np.random.Generator
) -> Array:
    """The table with its suspect cells moved in to the cut, and its holes drawn from the model.

    Were suspects dropped, a column with heavy tails would lose more of them in every round.
    """
    centred, holes = model.centred(table)[0], np.isnan(table)
    shares = CELL_CUT / np.fmax(np.abs(judged.scores), CELL_CUT)
    moved = judged.predicted + ~holes * shares * (centred - judged.predicted)
    mended = np.where(judged.inliers, centred, moved)
    if holes.any():
        given, errors = np.where(judged.inliers, 0.0, np.nan), np.zeros(table.shape)
        errors[~judged.inliers] = FactorModel.of(model.loadings, model.noise).draw(given, rng)
        # As wide as the observed cells' errors, or a column of mostly holes confirms its own draws.
        mended += holes * errors * np.maximum(spreads(judged.scores.T), 0.5)
    return mended + model.mean


def _power(model: GaussianRows, judged: Judgement, used: Array) -> float:
    """The power of the signal that the noise's variance follows: 1 for counts, and at most 2.

    It is a regression of the z-scores' sizes on the log of the signal, kept if significant.
    """
    levels = np.log(model.brightness(judged.predicted))
    levels = np.where(used, levels - levels.mean(axis=0), 0.0)
    sizes, squares = np.where(used, np.abs(judged.scores), 0.0), np.vdot(levels, levels)
    if not (squares and sizes.any()):
        return 0.0
    slope = np.vdot(levels, sizes * (used.sum() / sizes.sum()) - 1) / squares
    power, standard_error = model.power + 2 * slope, 2 * np.sqrt((np.pi / 2 - 1) / squares)
    return float(min(power, 2.0)) if power > 3 * standard_error else 0.0


def _calibrated(model: GaussianRows, held_out: list[Distances]) -> GaussianRows:
    """With each distance's chi-squared widened to the median and upper quartile of held-out rows.

    New rows also meet the model's own errors, and real rows have heavier tails than Gaussian ones.
    A square with k degrees of freedom is taken for ``inflation·dispersion·χ²(k / dispersion)``.
    """
    squares, freedom = (np.concatenate(parts).T for parts in zip(*held_out, strict=True))
    freedom, height = np.where(freedom > 0, freedom, np.nan), squares.shape[1]
    variances = 2 / (9 * freedom)  # of the cube roots, which are nearly normal
    roots = np.cbrt(squares / freedom) / (1 - variances)
    centres = np.maximum(medians(roots), LEAST_NOISE)
    z_scores = (roots / centres[:, None] - 1) * (1 - variances) / np.sqrt(variances)
    share = np.clip(1 - chance_group(height) / height, 0.6, UPPER)
    widths = row_quantiles(z_scores, share) / ndtri(share)
    # Under one degree of freedom the roots are no longer normal.
    dispersion = np.clip(widths**2, 1, np.fmax(medians(freedom), 1))
    typical = medians(variances)
    inflation = np.maximum(centres * (1 - typical) / (1 - typical * dispersion), 1) ** 3
    return model._replace(inflation=tuple(inflation), dispersion=tuple(dispersion))
