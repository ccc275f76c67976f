"""The principal components of the cleaned data, which are X without its gross errors and holes."""

from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners, inner
from skrank._solvers.datafits.dense import cache_slices
from skrank._solvers.linalg import lapack
from skrank._solvers.linalg.low_rank import LowRank

from .model import RowSplitter, by_blocks
from .read import in_blocks

GRAM_SIDE = 500  # up to this shorter side, a full decomposition costs less than the fit did
POWER_STEPS = 4  # from the low-rank part's vectors, which stand well above the noise


class Components(NamedTuple):
    directions: Array  # as rows
    variances: Array
    ratios: Array
    origin: Array  # the scaled row whose coordinates are 0


class CleanedRows(NamedTuple):
    """Gives rows without their gross errors and holes, less an origin and over a scale."""

    splitter: RowSplitter
    origin: Array
    scale: Array

    def of(self, rows: Array, coordinates: Array) -> Array:
        cleaned, splitter = self.splitter.cleaned(rows, coordinates), self.splitter
        if (splitter.scale != self.scale).any():
            cleaned *= splitter.scale / self.scale
        return np.add(cleaned, (splitter.centre - self.origin) / self.scale, out=cleaned)

    def about(self, row: Array) -> "CleanedRows":
        return self._replace(origin=self.origin + row * self.scale)


def principal_components(
    clean: CleanedRows,
    rows: Any,
    coordinates: Array,
    signal: LowRank,
    wanted: float | None,
    centred: bool,
) -> Components:
    """The signal's own if ``wanted`` is None. Otherwise it is a count, or a share of the variance.

    Those are of the cleaned rows about their mean, or unless ``centred``, about 0.
    """
    (height, width), directions = rows.shape, signal.right.T
    typical = (
        signal.left.mean(axis=0) * signal.values @ directions
    )  # squares about it do not cancel
    task = partial(_moments, clean=clean.about(typical), directions=directions)
    sums, along, squares = in_blocks(rows).sum(task, coordinates, work=height * directions.size)
    mean, divisor, origin = sums / height, max(height - 1, 1), np.zeros(width)
    variances = np.maximum(along - height * (directions @ mean) ** 2, 0) / divisor
    total = max(squares - height * inner(mean, mean), 0) / divisor + TINY
    if wanted is None:
        return Components(directions.copy(), variances, variances / total, origin)

    def count(available: Array) -> int:
        if isinstance(wanted, Integral):
            return int(wanted)
        return min(int(np.searchsorted(np.cumsum(available), wanted * total)) + 1, height, width)

    mean += typical
    origin = mean if centred else origin
    cleaned = by_blocks(clean.about(origin).of, rows, coordinates)
    if count(variances) <= len(directions) and min(height, width) > GRAM_SIDE:
        values, vectors = _leading(cleaned, np.vstack([directions, mean]).T)
    else:
        values, vectors = _all(cleaned)
    variances = np.maximum(values - height * ((mean - origin) @ vectors) ** 2, 0) / divisor
    kept = count(variances)
    # Where no variance is left, QR supplies directions that are at least orthogonal.
    found = np.linalg.qr(vectors[:, :kept])[0].T
    found *= np.sign(found[np.arange(len(found)), np.abs(found).argmax(axis=1), None])
    return Components(found.copy(), variances[:kept], variances[:kept] / total, origin)


def _all(rows: Any) -> tuple[Array, Array]:
    """The squared singular values and the right vectors, from the shorter side's Gram matrix."""
    wide = rows.shape[0] < rows.shape[1]
    table = in_blocks(rows, wide)
    values, vectors = lapack.eigh(table.sum(lambda block: block.T @ block))
    if wide:
        vectors = table.stack(lambda block: block @ vectors)
        vectors /= np.maximum(np.linalg.norm(vectors, axis=0), TINY)
    return values, vectors


def _leading(rows: Any, guess: Array) -> tuple[Array, Array]:
    """The same, but only as many as ``guess`` has columns."""
    table = in_blocks(rows)
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(guess)[0]
        guess = table.sum(lambda block, basis=basis: block.T @ (block @ basis))
    values, rotation = lapack.eigh(basis.T @ guess)
    return values, basis @ rotation


def _moments(
    rows: Array, coordinates: Array, clean: CleanedRows, directions: Array
) -> tuple[Array, Array, float]:
    """Of the cleaned rows: their sum, and their squares along each direction and in all."""
    sums, along, squares = np.zeros(rows.shape[1]), np.zeros(len(directions)), 0.0
    for part in cache_slices(slice(0, len(rows)), rows.shape[1]):
        cleaned = clean.of(rows[part], coordinates[part])
        scores = cleaned @ directions.T
        sums += np.ones(len(cleaned)) @ cleaned
        along += column_inners(scores, scores)
        squares += inner(cleaned, cleaned)
    return sums, along, squares
