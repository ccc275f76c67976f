"""Rows of several kinds, such as weekdays and weekends: finding the modes, and each row's own."""

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.noise import medians, row_quantiles

from .effects import Mode
from .gaussian_fit import LEAST_NOISE, factor_model, without_bad_cells
from .gaussian_rows import CELL_CUT, FALSE_ALARMS

REGULAR = 0.1  # what this share of the rows do is no anomaly
DEPTH = 7  # how many times as dense two modes are as the valley between them
SEARCHED = 8  # factors, among which the valley is sought


def find_modes(table: Array, least: int) -> list[Array]:
    """The table in parts of ``least`` rows or more, split again wherever there is a deep valley."""
    if len(table) < 2 * least:
        return [table]
    rows = without_bad_cells(table)
    low, high = (row_quantiles(rows.T, abs(end - least / len(rows) / 2)) for end in (0, 1))
    rows = rows.clip(2 * low - high, 2 * high - low)  # no far group below a mode's size dominates
    rows /= rows.std(axis=0) + LEAST_NOISE
    valleys = [_valley(values, least) for values in _projections(rows, least)]
    valleys += [_valley(own, max(least, len(own) // 4)) for own in _flattest_columns(rows, least)]
    for depth, side in sorted(valleys, key=lambda valley: -valley[0]):
        if depth > DEPTH and _differ_widely(table[side], table[~side]):
            return find_modes(table[side], least) + find_modes(table[~side], least)
    return [table]


def nearest_modes(modes: list[Mode], table: Array, codes: Array) -> tuple[Array, Array]:
    """Each row's mode, and whether every other mode rejects the row.

    If all reject it, a bad cell may be why. Its rival is then the mode that its cells suit one by
    one, and the likelier wins when no cell can cost more than ``CELL_CUT²``, the price of an error.
    """
    if len(models := [mode.marginal for mode in modes]) == 1:
        return np.zeros(len(table), int), np.zeros(len(table), bool)
    log_p = np.array([model.distances(table).log_p_values() for model in models])
    for m, mode in enumerate(modes):
        if mode.effects:
            given = mode.conditional.distances(table - mode.shifts(codes))
            log_p[m] = np.fmax(log_p[m], given.log_p_values())
    best, accepting = log_p.argmax(axis=0), np.sum(~(log_p < np.log(FALSE_ALARMS)), axis=0)
    costs = np.empty(log_p.shape)
    for m, model in enumerate(models):
        variances = model.noise + np.sum(model.loadings**2, axis=1)
        costs[m] = _capped_cost((table - model.mean) / np.sqrt(variances), variances)
    rivals = costs.argmin(axis=0)
    doubtful, costs[:] = (accepting == 0) & (rivals != best), np.inf
    for m, model in enumerate(models):
        rows = doubtful & ((best == m) | (rivals == m))
        costs[m, rows] = _capped_cost(model.judge(table[rows]).scores, model.noise)
    return np.where(doubtful, costs.argmin(axis=0), best), accepting < 2


def _capped_cost(z_scores: Array, variances: Array) -> Array:
    return np.fmin(z_scores**2 + np.log(variances), CELL_CUT**2).sum(axis=1)


def _projections(rows: Array, least: int) -> list[Array]:
    """The rows along the leading factors, and along what 2-means finds in them from 24 starts.

    Each comes a second time on a log scale around its densest part, which shows a valley between
    a spike, such as a machine at rest, and rows that spread out from beside it.
    """
    height, width = rows.shape
    model = factor_model(rows, np.ones(width), np.full(width, LEAST_NOISE))[0]
    factors = (rows - model.mean) @ model.loadings[:, : min(SEARCHED, height // 30 + 1)]
    factors /= factors.std(axis=0) + LEAST_NOISE
    starts = factors[:: -(-height // 24)].T
    used = np.arange(len(starts))[:, None] < np.resize([2, 4, SEARCHED], starts.shape[1])
    sides = factors @ (used * starts) > 0
    for _ in range(SEARCHED):
        counts = sides.sum(axis=0).clip(1, height - 1)
        one, other = factors.T @ sides / counts, factors.T @ ~sides / (height - counts)
        along = factors @ (used * (one - other))
        sides = along > np.sum(used * (one**2 - other**2), axis=0) / 2
    plain, logarithmic = list(np.hstack([factors[:, :3], along]).T), []
    for values in plain:
        ordered = np.sort(values)
        spans = ordered[least - 1 :] - ordered[: height - least + 1]
        densest = ordered[spans.argmin() + least // 2]
        logarithmic.append(np.arcsinh((values - densest) / (4 * spans.min() + LEAST_NOISE)))
    return plain + logarithmic


def _flattest_columns(rows: Array, least: int) -> Array:
    """The three of least kurtosis, among those without many ties, which are peaks of their own."""
    ordered, run = np.sort(rows, axis=0), least // 4 + 1
    varied = rows[:, (ordered[run:] > ordered[:-run]).all(axis=0)]
    return varied.T[np.argsort(np.square(np.square(varied - varied.mean(axis=0))).sum(axis=0))[:3]]


def _valley(values: Array, least: int) -> tuple[float, Array]:
    """The depth of the deepest valley that leaves ``least`` values on each side, and one side.

    Depth is the mean spacing of the sorted values around the cut, over that in the densest stretch
    of the sparser side. Spacings need no bandwidth, and a skewed or heavy tail has no valley.
    """
    ordered, half, stretch = np.sort(values), max(least // 8, 2), 3 * least // 4
    spacings = (ordered[stretch:] - ordered[:-stretch]) / stretch
    cuts = np.arange(least, len(values) - least + 1)
    below = np.minimum.accumulate(spacings)[cuts - 1 - stretch]
    above = np.minimum.accumulate(spacings[::-1])[::-1][cuts]
    around = (ordered[cuts + half - 1] - ordered[cuts - half]) / (2 * half - 1)
    depths = around / (np.maximum(below, above) + 1e-9)
    first = cuts[depths.argmax()] - half
    cut = first + 1 + np.diff(ordered[first : first + 2 * half]).argmax()
    return depths.max() * (cuts[0] <= cut <= cuts[-1]), values >= ordered[cut]


def _differ_widely(one: Array, other: Array) -> bool:
    """Whether the parts' medians differ by more than their median deviations, in two columns.

    One column is enough only if the smaller part is large, and varies in it: otherwise it holds
    a batch of errors, or a code for holes. Half of a scatter of junk is mostly just wider.
    """
    small, large = parts = sorted((one, other), key=len)
    centres = [medians(part.T) for part in parts]
    sizes = [medians(np.abs(part - centre).T) for part, centre in zip(parts, centres, strict=True)]
    apart = np.abs(centres[0] - centres[1]) > sizes[0] + sizes[1] + LEAST_NOISE
    if apart.sum() < np.sum(~apart & (sizes[0] > DEPTH * sizes[1]) & (sizes[1] > 0)):
        return False
    return bool(apart.sum() > 1 or (3 * len(small) > len(large) and sizes[0][apart].any()))
