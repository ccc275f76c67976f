"""EM for Gaussians and their mixtures, on rows with holes (Ghahramani and Jordan, 1994)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array

from .holes import Holes
from .mixture import Gaussians

NEGLIGIBLE_SHARE = 1e-3  # of a row, in a component
SETTLED = 3e-3  # the divergence between two steps, in every column, at which EM stops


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


def e_step(table: Array, batches: list[tuple[slice, Holes]], model: Gaussians) -> Moments:
    """The moments that the model expects. ``table`` has zeros in its holes."""
    sizes = np.full(len(model.sizes), NEGLIGIBLE_SHARE)
    sums, scatters = np.zeros(model.means.shape), np.zeros(model.precisions.shape)
    for rows, holes in batches:
        shares, given = model.condition(table[rows], holes)
        sizes += shares.sum(axis=1)
        for k, (share, each) in enumerate(zip(shares, given, strict=True)):
            sums[k] += share @ each.deviations
            scatters[k] += _scatter(each.deviations, share) + holes.total(each.covariances, share)
    shifts = sums / sizes[:, None]
    return Moments(sizes, model.means + shifts, scatters - sums[:, :, None] * shifts[:, None])


def complete(table: Array, model: Gaussians) -> tuple[Array, Array]:
    """Under one Gaussian: the table with its NaN holes filled, and the sum of their covariances."""
    completed, unseen = np.nan_to_num(table), np.zeros(model.precisions.shape[1:])
    for rows, holes in Holes.batches(np.isnan(table)):
        given = holes.condition(completed[rows], model.means[0], model.precisions[0])
        completed[rows][holes.rows, holes.columns] = -given.moves
        unseen += holes.total(given.covariances, np.ones(holes.shape[0]))
    return completed, unseen


def fit_em(
    table: Array, model: Gaussians, m_step: Callable[[Moments], Gaussians], steps: int
) -> Gaussians:
    """Alternate the two steps from ``model``, at most this often. ``table`` has NaN holes."""
    batches, table = Holes.batches(np.isnan(table), len(model.sizes)), np.nan_to_num(table)
    for _ in range(steps):
        last, model = model, m_step(e_step(table, batches, model))
        if len(model.sizes) == 1 and _divergences(last, model).max() < SETTLED:
            break
    return model


def _divergences(last: Gaussians, model: Gaussians) -> Array:
    """For each column, how far its law given the others has moved, in its own variances.

    That is the mean squared change of its regression, and of the logarithm of its variance.
    """
    (old,), (new,) = last.precisions, model.precisions
    changes = old / old.diagonal() - new / new.diagonal()
    shifts = (model.means - last.means)[0] @ old / old.diagonal()
    moves = np.sum(changes * np.linalg.solve(new, changes), axis=0) + shifts**2
    return moves * new.diagonal() + np.log(new.diagonal() / old.diagonal()) ** 2


def _scatter(deviations: Array, shares: Array) -> Array:
    rows = np.flatnonzero(shares > NEGLIGIBLE_SHARE)
    weighted = deviations.take(rows, axis=0) * np.sqrt(shares[rows, None])
    return weighted.T @ weighted
