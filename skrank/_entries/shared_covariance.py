"""Bayesian regression of every row of a dense table, at a cost of cells × rank.

Row i has the Gram matrix ``Gᵢ = Σⱼ E[vⱼvⱼᵀ]/sⱼ`` over its observed columns, whose coefficients are
vⱼ and whose noise is sⱼ. Forming it costs cells × rank². But where a row sees much of the table,
Gᵢ is close to a multiple of the Gram matrix G of all the columns. So in one basis, which makes G
diagonal and the prior standard, every row's covariance is diagonal too. The means are not
approximated: conjugate gradients find them, with those covariances as the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._backend.blocks import stacked
from skrank._solvers.datafits.masked import MaskedTable
from skrank._solvers.linalg import lapack

MAX_STEPS = 10
SOLVED = 0.05  # the squared error that a mean may keep, as a share of its variance


class Regressors(NamedTuple):
    """What the rows' regressions need of the columns' posteriors."""

    means: Array  # (columns, coefficients)
    weights: Array  # 1/sⱼ
    covariance: Array  # Σⱼ cov(vⱼ)/sⱼ


def regress_rows(
    table: MaskedTable,
    columns: Regressors,
    start: Array,
    free: slice,
    prior: tuple[Array, Array],
    noise: Array,
) -> tuple[Array, ...]:
    """The posteriors of the rows' ``free`` coefficients. The others stay as in ``start``.

    ``prior`` holds the rows' means and their one covariance, and ``noise`` each row's variance.
    Returns the means, a basis T, variances d such that row i has covariance ``T·diag(dᵢ)·Tᵀ``, each
    row's expected weighted squared residual, and the share of its covariance that remains along
    the columns which it was fitted to.
    """
    dtype, weights = table.values.dtype, columns.weights[:, None]
    gram = columns.means.T @ (weights * columns.means) + columns.covariance
    root = np.linalg.cholesky(prior[1])
    values, turn = lapack.eigh(root.T @ gram[free, free] @ root)
    basis, inverse = np.zeros((len(gram), len(turn))), np.linalg.solve(root.T, turn)
    basis[free] = root @ turn
    design = columns.means @ basis
    # A row's share of G, and of the covariances in it, is its share of the columns' leverages.
    values = np.maximum(values, 0)
    leverages = columns.weights * (design**2 @ (1 / (values + noise.mean())))
    shares = (leverages / (leverages.sum() + TINY)).astype(dtype)
    given = design, weights * design, values, basis.T @ columns.covariance @ basis, columns.means
    design, weighted, values, covariance, right = (array.astype(dtype) for array in given)

    def task(part: MaskedTable, rows: slice) -> tuple[list[Array], ...]:
        means, ridge = start[rows], noise[rows, None].astype(dtype)
        seen = (part.weights @ shares)[:, None]
        errors, pulls = part.errors(means, right), seen * (means @ columns.covariance)
        position = ((means[:, free] - prior[0][rows]) @ inverse).astype(dtype)
        descent = -(errors @ weighted + (pulls @ basis).astype(dtype) + ridge * position)
        squares = np.square(errors, out=errors) @ columns.weights.astype(dtype)
        squares = squares + _inners(pulls, means)[:, 0]
        effective = _effective_shares(seen, values, ridge, len(right))
        spreads = ridge / (effective * values + ridge)
        freedom = ridge[:, 0] * (len(values) - spreads.sum(axis=1))

        scales, move = 1 / (seen * values + ridge), np.zeros_like(position)
        direction = scales * descent
        size = _inners(direction, descent)
        for _ in range(MAX_STEPS):
            image = part.weighted(direction, design) @ weighted
            image += seen * (direction @ covariance) + ridge * direction
            step = _ratio(size, _inners(direction, image))
            move += step * direction
            descent -= step * image
            squares -= (step * size)[:, 0]
            before, size = size, _inners(scaled := scales * descent, descent)
            if size.sum() <= SOLVED * freedom.sum():
                break
            direction = scaled + _ratio(size, before) * direction
        squares -= (ridge * _inners(move, move + 2 * position))[:, 0]  # the prior's part
        squares = np.maximum(squares, 0) + freedom
        return [means + move @ basis.T], [spreads], [squares], [_ratio(effective, seen)]

    means, spreads, errors, kept = map(stacked, table.sum(task))
    return means, basis, spreads.astype(float), errors, kept


def _effective_shares(seen: Array, values: Array, ridge: Array, length: int) -> Array:
    """The κ for which ``(κ·G + ridge)⁻¹`` is the expected inverse, if a share is seen at random.

    It is less than that share, by the cells that the fit uses up: ``seen = κ + (1 − κ)·df/length``,
    for the degrees of freedom df of the ridge regression with κ·G.
    """
    shares = seen
    for _ in range(3):
        used = np.mean(values / (shares * values + ridge), axis=1, keepdims=True)
        shares = seen / (1 + np.maximum(1 - shares, 0) * used * (len(values) / length))
    return shares


def _inners(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)[:, None]


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
