"""From a table to a `DetectorModel`: its scales, its modes, and a model of each category."""

from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import level_steps, medians, row_quantiles, spreads
from skrank._tables.encoding import Encoding
from skrank._tables.levels import HOLE, UNSEEN

from .effects import Mode, fit_mode
from .gaussian_fit import UPPER, chance_group, fit_rows
from .gaussian_rows import FALSE_ALARMS
from .levels import LevelModel
from .model import DetectorModel, numbers_of, place_rows
from .modes import REGULAR, find_modes, nearest_modes
from .scaling import Scaling, find_knees

FEWER = 2 / 3  # of the rows that were flagged: a smaller gain is not worth losing linear relations


def fit_detector(
    encoding: Encoding, cells: Array, codes: Array, contamination: float, rng: np.random.Generator
) -> DetectorModel:
    """The model of encoded ``cells``, and of the `stacked_codes` of their rows.

    If it flags many of them, skewed columns are tried on a logarithmic scale.
    """

    def flagged(model: DetectorModel) -> float:
        return float(np.mean(model.of_rows(cells, codes)[0] < model.offset_))

    known = np.sum(~np.isnan(encoding.numbers(cells)), axis=0) > 0
    numbers = numbers_of(cells, encoding, known).astype(float)
    scaling = Scaling(medians(numbers.T), spreads(numbers.T), find_knees(numbers))
    fit = partial(_fit, encoding, known, numbers, codes, contamination, rng)
    plain = fit(scaling._replace(knees=0 * scaling.knees))
    if not scaling.knees.any() or (share := flagged(plain)) < REGULAR / 2:
        return plain
    logarithmic = fit(scaling)
    return logarithmic if flagged(logarithmic) < FEWER * share else plain


def _fit(
    encoding: Encoding,
    known: Array,
    numbers: Array,
    codes: Array,
    contamination: float,
    rng: np.random.Generator,
    scaling: Scaling,
) -> DetectorModel:
    centre, scale, knees = scaling
    table, zeros = scaling.applied(numbers), scaling.applied(np.zeros((1, len(knees))))[0]

    filled = table[~np.isnan(table).all(axis=1)]
    filled = filled if len(filled) > 1 else np.nan_to_num(table)
    bad = 1.2 * contamination  # a regular group has clearly more rows than are said to be outliers
    least = max(max(REGULAR, bad) * len(filled), chance_group(len(filled)))
    parts = sorted(find_modes(filled, int(least)), key=len, reverse=True)
    fit = partial(
        fit_rows, zeros=zeros, least=_sparse_spreads(parts, REGULAR / 2), bad=bad, rng=rng
    )
    gaussians = [fit(part) for part in parts]
    modes, categories = [Mode(gaussian, gaussian, []) for gaussian in gaussians], []

    if sizes := [len(levels) for levels in (*encoding.levels.values(), *encoding.ids.values())]:
        nearest = nearest_modes(modes, table, codes)[0]
        for m, gaussian in enumerate(gaussians):
            own = (nearest == m) & ~np.isnan(table).all(axis=1)
            modes[m] = fit_mode(gaussian, table[own], _without_strays(codes, own), sizes, fit)
        rows, sizes = place_rows(modes, table, codes, cleaned=True), [*sizes, len(modes)]
        categories = [LevelModel.fit(c, modes, rows, sizes) for c in range(len(encoding.levels))]

    def widened(values: Array, others: float) -> Array:
        """Values of the known columns, placed among all the columns."""
        placed = np.full((*values.shape[:-1], len(known)), others)
        placed[..., known] = values
        return placed

    rank = gaussians[0].rank
    fractions = np.where(numbers == numbers, numbers != np.rint(numbers), np.nan)
    return DetectorModel(
        encoding=encoding,
        known=known,
        knees=knees,
        whole=widened(row_quantiles(fractions.T, 1 - REGULAR) == 0, False),
        ranges=np.array([row_quantiles(numbers.T, end) for end in (0, 1)]),
        least_spreads=_sparse_spreads(parts, FALSE_ALARMS),
        modes=modes,
        categories=categories,
        center_=widened(centre, 0.0),
        scale_=widened(scale, 1.0),
        rank_=rank,
        components_=widened(np.linalg.svd(gaussians[0].loadings[:, :rank], False)[0].T, 0.0),
        offset_=float(np.log(FALSE_ALARMS)),
    )


def _without_strays(codes: Array, own: Array) -> Array:
    """The codes of a mode's rows, with holes for levels so seldom in it that they may be errors."""
    kept, least = codes[own], min(REGULAR, own.mean() / 2)
    for column, some in zip(codes.T - UNSEEN, kept.T, strict=True):
        shares = np.bincount(column, own) / np.bincount(column).clip(1)
        some[shares[column[own]] < least] = HOLE
    return kept


def _sparse_spreads(parts: list[Array], share: float) -> Array:
    """For a column that mostly has one value, the spread at which its usual others are inliers.

    It is 0 unless, in every mode, the others are more than this share. In a column of a few
    levels they must also be under a quarter: beyond that, the noise of rounding covers them.
    """
    found = []
    for part in parts:
        sizes = np.abs(part - medians(part.T))
        counts, observed = np.sum(sizes > 0, axis=0), np.sum(sizes == sizes, axis=0)
        usual = row_quantiles(np.where(sizes > 0, sizes, np.nan).T, UPPER)
        most = np.where(usual > 3 * level_steps(part), 0.5, 1 - UPPER) * observed
        found.append((counts > np.maximum(share * observed, 2)) * (counts <= most) * usual / 2)
    return np.min(found, axis=0)
