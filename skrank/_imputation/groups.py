"""The effects of groups of rows, such as subjects or sites, on every column."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from skrank._backend.arrays import Array
from skrank._gaussian.em import complete
from skrank._gaussian.holes import precision_of
from skrank._gaussian.mixture import Gaussians

SWEEPS = 8
LEAST_WITHIN = 1e-4  # the share of a column's variance that is left within the groups, at least


def fit_effects(table: Array, codes: dict[int, Array]) -> dict[int, Array]:
    """For each grouping, a row of effects for each group, with NaN where it has no value.

    A row is its groups' effects, each drawn from N(0, B), plus a draw from N(μ, W). Each sweep
    estimates B and W by moments of the completed table, sets the effect of a group of n rows to
    B·(B + W/n)⁻¹ times its mean residual, and fills the holes anew.
    """
    missing, (height, width) = np.isnan(table), table.shape
    members = {j: _membership(each) for j, each in codes.items()}
    seen = {j: each @ (1.0 * ~missing) for j, each in members.items()}
    residuals = np.nan_to_num(table) - np.nansum(table, axis=0) / np.maximum(
        (~missing).sum(axis=0), 1
    )
    floors, effects = LEAST_WITHIN * np.diag((residuals * ~missing).var(axis=0) + 1e-12), {}
    for j, each in members.items():  # the first effects are means of the observed cells
        errors = np.where(missing, 0.0, residuals)
        effects[j] = each @ errors / np.maximum(seen[j], 1)
        residuals = np.where(missing, 0.0, errors - each.T @ effects[j])
    unseen = np.zeros((width, width))
    for _ in range(SWEEPS):
        for j, each in members.items():
            residuals += each.T @ effects[j]
            sizes = np.maximum(each.sum(axis=1), 1)[:, None]
            means = each @ residuals / sizes
            inner, spare = residuals - each.T @ means, max(height - len(sizes), 1)
            within = (inner.T @ inner + unseen * spare / height) / spare
            within += np.diag(within.diagonal()) * width / spare + floors
            # In this basis W is the identity, and B is diagonal.
            totals, basis = scipy.linalg.eigh(means.T @ means / len(sizes), within)
            between = sizes * np.maximum(totals - np.mean(1 / sizes), 0)
            effects[j] = (means @ basis * between / (between + 1)) @ (within @ basis).T
            residuals -= each.T @ effects[j]
        model = Gaussians(np.ones(1), np.zeros((1, width)), precision_of(within)[None], False)
        residuals, unseen = complete(np.where(missing, np.nan, residuals), model)
        residuals -= residuals.mean(axis=0)
    return {j: np.where(seen[j] > 0, effects[j], np.nan) for j in codes}


def _membership(codes: Array) -> csr_array:
    """A matrix of ones, with a row for each group and a column for each row of the table."""
    rows = np.flatnonzero(codes >= 0)
    return csr_array((np.ones(len(rows)), (codes[rows], rows)), (codes.max() + 1, len(codes)))
