"""Fitting `GaussianRows` to a table with bad rows and bad cells, from a robust split of it."""

import numpy as np

from skrank._backend.arrays import Array, column_inners
from skrank._fitting.noise import MEDIAN_SIZE, level_steps, medians, spreads
from skrank._solvers.linalg import lapack

from .gaussian_rows import CELL_CUT, Distances, GaussianRows, Judgement

MOST_FACTORS = 32  # a row costs their square
LEAST_NOISE = 1e-6  # as a share of a column's variance
PRIOR_ROWS = 10  # the weight, in rows, of the belief that the noise's last proportions were right
LEFT_OUT = 0.01  # the share of clean rows that are too far out to be fitted
DIRECTIONS = 64  # through rows: one of them all but surely lies in any cluster of a tenth
HOLE_NOISE = 0.05  # the least share of its column's variance in a hole's first draw
NARROWEST = 0.5  # the most that one round may narrow the draws
HIGHEST_POWER = 2.0  # noise in proportion to the signal
SIGNIFICANT = 3  # standard errors
SIZE_SPREAD = 0.756  # the standard deviation of a normal variable's size, over its mean
FOLDS = 5  # each model then lacks only a fifth of the rows
CONCENTRATIONS, REWEIGHTINGS, ROUNDS = 4, 6, 3  # each is about where its fits stop changing


def fit_rows(
    table: Array, cleaned: Array, zeros: Array, rank: int, rng: np.random.Generator
) -> GaussianRows:
    """The model of most rows, whose first ``rank`` factors (or one) span the subspace.

    All is in units of the columns' spreads. ``cleaned`` has the low-rank part in place of gross
    errors and holes, and ``zeros`` says where each column's own 0 lies.
    """
    floor = np.maximum(_rounding_variances(table), LEAST_NOISE)
    cleaned = _with_noisy_holes(cleaned, table != table, rng)
    kept, noise = _core(cleaned, floor, rank)
    for _ in range(REWEIGHTINGS):
        model, noise = _factor_model(cleaned[kept], noise, floor)
        before, kept = kept, _within_reach(model, cleaned, rank)
        if np.array_equal(before, kept):
            break
    nonnegative = ~(np.where(table == cleaned, table, np.nan) < zeros - 1e-9).any(axis=0)
    slopes = nonnegative / np.maximum(cleaned.mean(axis=0) - zeros, 1e-12)
    model = model._replace(slopes=slopes)
    for _ in range(ROUNDS):
        judged = model.judge(table)
        power = _power(model, judged, judged.sound & kept[:, None])
        cleaned = _mended(model, table, judged, rng)
        kept = kept | _within_reach(model, cleaned, rank)  # those that had only a bad cell
        model, noise = _factor_model(cleaned[kept], noise, floor)
        model = model._replace(slopes=slopes, power=power)
    model, rows = model.with_rank(rank), np.where(table == table, cleaned, np.nan)
    folds, found = rng.permutation(len(table)) % FOLDS, []
    for fold in range(FOLDS if kept.sum() >= 2 * FOLDS else 0):
        others = cleaned[kept & (folds != fold)]  # the noise, too, must forget the fold
        blind = _factor_model(others, _factor_model(others, noise, floor)[1], floor)[0]
        blind = blind.with_rank(rank)
        found.append(blind._replace(slopes=slopes, power=power).distances(rows[folds == fold]))
    return _calibrated(model, found) if found else model


def _calibrated(model: GaussianRows, held_out: list[Distances]) -> GaussianRows:
    """With each distance's chi-squared widened to the median and the spread of held-out rows.

    New rows also meet the model's own errors, which on a small or wide table exceed chance.
    """
    squares, freedom = (np.concatenate(parts).T for parts in zip(*held_out, strict=True))
    freedom = np.where(freedom > 0, freedom, np.nan)
    variances = 2 / (9 * freedom)  # of the cube roots, which are nearly normal
    roots = np.cbrt(squares / freedom) / (1 - variances)
    centres = np.maximum(medians(roots), LEAST_NOISE)
    deviations = np.abs(roots / centres[:, None] - 1) * (1 - variances) / np.sqrt(variances)
    # Under one degree of freedom the roots are no longer normal.
    dispersion = np.clip((medians(deviations) / MEDIAN_SIZE) ** 2, 1, np.fmax(medians(freedom), 1))
    typical = medians(variances)
    inflation = np.maximum(centres * (1 - typical) / (1 - typical * dispersion), 1) ** 3
    return model._replace(inflation=tuple(inflation), dispersion=tuple(dispersion))


def _with_noisy_holes(cleaned: Array, holes: Array, rng: np.random.Generator) -> Array:
    """Give each column's holes the variance of its values, or they would pass for its best rows."""
    noisy = cleaned.copy()
    for j in np.flatnonzero(holes.any(axis=0)):
        filled, values = cleaned[holes[:, j], j], cleaned[~holes[:, j], j]
        lacking = max(values.var() - filled.var(), HOLE_NOISE * values.var())
        noisy[holes[:, j], j] += np.sqrt(lacking) * rng.standard_normal(len(filled))
    return noisy


def _rounding_variances(table: Array) -> Array:
    """A column of a few levels is constant in many subsets, and is no less uncertain for that."""
    return level_steps(table).clip(max=CELL_CUT) ** 2 / 12


def _factor_model(rows: Array, noise: Array, floor: Array) -> tuple[GaussianRows, Array]:
    """The model of these rows in the metric of ``noise``, and the noise that it suggests next.

    It has a factor for each eigenvalue that is too large to belong with all the smaller ones.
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

    # Each cell's error when the others of its row predict it.
    shares = strengths / (strengths + level)
    unexplained = np.maximum(1 - vectors**2 @ shares, 1e-12)
    errors = (white - white @ vectors * shares @ vectors.T) / unexplained
    ratios = column_inners(errors, errors)
    ratios = (height * ratios + PRIOR_ROWS * np.median(ratios)) / (height + PRIOR_ROWS)
    own = (1 + (rank + 1) / height) * level * noise  # new rows also meet the estimates' errors
    loadings = roots[:, None] * vectors * np.sqrt(strengths)
    model = GaussianRows(mean, loadings, np.maximum(own, floor), np.zeros(width), height=height)
    return model, np.maximum(ratios * noise, floor)


def _core(rows: Array, floor: Array, rank: int) -> tuple[Array, Array]:
    """A tight half of the rows, and its columns' noise, by the concentration steps of FAST-MCD.

    They start only from the least outlying rows. A search for the tightest half of all
    would be drawn to any tight cluster of outliers.
    """
    height, width = rows.shape
    size = min((height + width + 1) // 2, (3 * height + 3) // 4)
    noise = np.maximum(rows.var(axis=0), floor)
    squares = _outlyingness(rows, _factor_model(rows, noise, floor)[0].with_rank(rank))
    for _ in range(CONCENTRATIONS):
        kept = squares <= np.partition(squares, size - 1)[size - 1]
        model, noise = _factor_model(rows[kept], noise, floor)
        # With no allowance for leverage, which on a wide table would let a far cluster in.
        squares = model._replace(height=np.inf).distances(rows).squares.sum(axis=1)
    return kept, noise


def _outlyingness(rows: Array, model: GaussianRows) -> Array:
    """Each row's length, or its Stahel–Donoho outlyingness if more, as a multiple of the median.

    A cluster is a factor of the ``model`` of all rows, and stands apart along its own direction.
    """
    factors = model.posterior(*model.centred(rows))[0][:, : model.rank]
    sizes = factors[:: -(-len(rows) // DIRECTIONS)] @ factors.T
    sizes = np.abs(sizes - np.median(sizes, axis=1, keepdims=True))
    sizes /= np.median(sizes, axis=1, keepdims=True) + LEAST_NOISE
    both = np.array([np.linalg.norm(rows, axis=1), sizes.max(axis=0)])
    return (both / (np.median(both, axis=1, keepdims=True) + LEAST_NOISE)).max(axis=0)


def _within_reach(model: GaussianRows, rows: Array, rank: int) -> Array:
    """The rows that neither distance puts far out, on scales at which the median row is not."""
    squares, freedom = model.with_rank(rank).distances(rows)
    expected = np.maximum(freedom[0], 1) * (1 - 2 / (9 * np.maximum(freedom[0], 1))) ** 3
    inflation = np.maximum(np.median(squares, axis=0) / expected, 1)
    return Distances(squares / inflation, freedom).surprise() <= -np.log(LEFT_OUT)


def _mended(
    model: GaussianRows, table: Array, judged: Judgement, rng: np.random.Generator
) -> Array:
    """The table with its suspect cells moved in to the cut, and its holes drawn from the model.

    Were suspects dropped, a column with heavy tails would lose more of them in every round.
    """
    centred = model.centred(table)[0]
    shares = CELL_CUT / np.fmax(np.abs(judged.cells), CELL_CUT)
    mended = np.where(
        judged.sound, centred, judged.predicted + shares * (centred - judged.predicted)
    )
    incomplete = np.flatnonzero(np.isnan(table).any(axis=1))
    # As wide as the observed cells' errors, or a column of mostly holes confirms its own draws.
    widths = np.maximum(spreads(judged.cells.T), NARROWEST) if len(incomplete) else 1.0
    for rows in (incomplete[batch] for batch in model.batches(len(incomplete))):
        factors, covariances = model.posterior(centred[rows], judged.sound[rows])
        shocks = rng.standard_normal((*factors.shape, 1))
        drawn = (np.linalg.cholesky(covariances) @ shocks)[..., 0] @ model.loadings.T
        drawn += np.sqrt(model.noise) * rng.standard_normal(drawn.shape)
        drawn = factors @ model.loadings.T + widths * drawn
        mended[rows] = np.where(np.isnan(table[rows]), drawn, mended[rows])
    return mended + model.mean


def _power(model: GaussianRows, judged: Judgement, used: Array) -> float:
    """The power of the signal that the noise's variance follows: 1 for counts."""
    levels = np.log(model.levels(judged.predicted))
    levels = np.where(used, levels - levels.mean(axis=0), 0.0)
    sizes, squares = np.where(used, np.abs(judged.cells), 0.0), np.vdot(levels, levels)
    if not (squares and sizes.any()):
        return 0.0
    slope = np.vdot(levels, sizes * (used.sum() / sizes.sum()) - 1) / squares
    power, standard_error = model.power + 2 * slope, 2 * SIZE_SPREAD / np.sqrt(squares)
    return float(min(power, HIGHEST_POWER)) if power > SIGNIFICANT * standard_error else 0.0
