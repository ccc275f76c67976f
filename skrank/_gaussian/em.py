"""EM for Gaussians and their mixtures, on rows with holes (Ghahramani and Jordan, 1994)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array

from .holes import Holes
from .mixture import Gaussians

NEGLIGIBLE_SHARE = 1e-3  # of a row, in a component
# EM has settled at this squared change: the mean of the fills', in standard deviations, and the
# most of the logarithm of a column's variance given the others.
SETTLED = 2e-3


class Moments(NamedTuple):
    """What a maximisation step needs. Each array's first axis is that of the components."""

    sizes: Array
    means: Array
    scatters: Array  # the expected sums of the outer products of the deviations from the means

    @classmethod
    def of(cls, completed: Array, shares: Array, unseen: Array) -> "Moments":
        """Of rows that belong to the components in these ``shares``, (components, rows).

        ``unseen`` is the sum of the holes' covariances, which the components share by their sizes.
        """
        sizes = shares.sum(axis=1) + NEGLIGIBLE_SHARE
        means = shares @ completed / sizes[:, None]
        scatters = [_scatter(completed - m, share) for m, share in zip(means, shares, strict=True)]
        return cls(sizes, means, scatters + np.multiply.outer(sizes / sizes.sum(), unseen))


def e_step(
    table: Array, batches: list[tuple[slice, Holes]], model: Gaussians
) -> tuple[Moments, Array]:
    """The expected moments, and the holes' means row by row. ``table`` has zeros in its holes."""
    sizes, fills = np.full(len(model.sizes), NEGLIGIBLE_SHARE), []
    sums, scatters = np.zeros(model.means.shape), np.zeros(model.precisions.shape)
    for rows, holes in batches:
        shares, given = model.condition(table[rows], holes)
        sizes += shares.sum(axis=1)
        for k, (share, each) in enumerate(zip(shares, given, strict=True)):
            deviations = table[rows] - model.means[k]
            deviations[holes.rows, holes.columns] -= each.moves
            sums[k] += share @ deviations
            scatters[k] += _scatter(deviations, share) + holes.total(each.covariances, share)
        fills.append(-np.sum(shares[:, holes.rows] * [each.moves for each in given], axis=0))
    shifts = sums / sizes[:, None]
    scatters -= sums[:, :, None] * shifts[:, None]
    return Moments(sizes, model.means + shifts, scatters), np.concatenate(fills)


def complete(table: Array, model: Gaussians) -> tuple[Array, Array]:
    """Under one Gaussian: the table with its NaN holes filled, and the sum of their covariances."""
    missing = np.isnan(table)
    completed = np.where(missing, 0.0, table)
    moments, completed[missing] = e_step(completed, Holes.batches(missing), model)
    deviations = completed - moments.means[0]
    return completed, moments.scatters[0] - deviations.T @ deviations


def fit_em(
    table: Array, model: Gaussians, m_step: Callable[[Moments], Gaussians], steps: int
) -> Gaussians:
    """Alternate the two steps from ``model``, at most this often. ``table`` has NaN holes."""
    missing = np.isnan(table)
    table, columns = np.ascontiguousarray(np.where(missing, 0.0, table)), np.nonzero(missing)[1]
    batches, fills = Holes.batches(missing, len(model.sizes)), np.full(len(columns), np.inf)
    for _ in range(steps):
        last_fills, last_precisions = fills, np.einsum("kjj->kj", model.precisions)
        moments, fills = e_step(table, batches, model)
        model = m_step(moments)
        precisions = np.einsum("kjj->kj", model.precisions)
        moved = (fills - last_fills) ** 2 @ precisions.mean(axis=0)[columns] / max(len(fills), 1)
        if max(moved, np.max(np.log(precisions / last_precisions) ** 2)) < SETTLED:
            break
    return model


def _scatter(deviations: Array, shares: Array) -> Array:
    rows = shares > NEGLIGIBLE_SHARE
    weighted = deviations[rows] * np.sqrt(shares[rows, None])
    return weighted.T @ weighted
