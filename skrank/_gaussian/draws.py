"""What both forms of a Gaussian need to draw categories and covariances."""

import numpy as np
from scipy.special import expit, logit

from skrank._backend.arrays import Array


def level_probabilities(given: tuple, prior: tuple, zero: Array, one: Array) -> Array:
    """A level's probability by discriminant analysis, from its column's mean and variance.

    Those are ``given`` the rest of the row, and ``prior`` to it. The mean alone would be a
    probability that is linear in the row, which is too near a half where the row says much.
    """
    share, middle = np.clip((prior[0] - zero) / (one - zero), 1e-4, 1 - 1e-4), (zero + one) / 2
    evidence = (one - zero) * ((given[0] - middle) / given[1] - (prior[0] - middle) / prior[1])
    return expit(logit(share) + evidence) + 1e-12


def wishart_root(size: int, count: float, rng: np.random.Generator) -> Array:
    """A root of the covariance of ``count`` standard normal vectors, by Bartlett's construction."""
    root = np.tril(rng.standard_normal((size, size)), -1)
    return (root + np.diag(np.sqrt(rng.chisquare(count - np.arange(size))))) / np.sqrt(count)


def draw_categories(probabilities: Array, rng: np.random.Generator) -> Array:
    """A position in each row, in proportion to its numbers."""
    totals = probabilities.cumsum(axis=1)
    return np.sum(totals[:, :-1] < rng.random((len(totals), 1)) * totals[:, -1:], axis=1)
