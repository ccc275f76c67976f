"""Partly observed low-rank matrices."""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array
from sklearn.utils import Bunch

from skrank._backend.arrays import Array
from skrank._fitting.run import make_rng

from ._common import Seed, check_counts, check_levels, check_rank, random_mask

CHUNK_ENTRIES = 2**16
POPULARITY_RANGE = 400  # the most popular column is drawn this many times as often as the least
MEAN_RATING = 3.5


def make_low_rank_completion(
    n_samples: int = 100,
    n_features: int = 50,
    rank: int = 3,
    *,
    observed_fraction: float = 0.5,
    noise: float = 0.0,
    random_state: Seed = None,
) -> Bunch:
    """A product of Gaussian factors, with entries of unit variance, hidden uniformly at random.

    Parameters
    ----------
    n_samples, n_features : int, default=100 and 50
        The shape of the matrix.
    rank : int, default=3
        Its rank.
    observed_fraction : float, default=0.5
        The fraction of entries that are observed.
    noise : float, default=0.0
        The standard deviation of the Gaussian noise on them.
    random_state : int, Generator or RandomState, default=None
        None stands for a fixed seed.

    Returns
    -------
    Bunch
        ``X`` (NaN where hidden), ``matrix`` (whole, without noise) and ``observed`` (a mask).

    Examples
    --------
    >>> int(make_low_rank_completion(10, 8, observed_fraction=0.75).observed.sum())
    60
    """
    check_counts(n_samples=n_samples, n_features=n_features)
    check_rank(rank, n_samples, n_features)
    check_levels(noise=noise)
    check_levels(at_most=1, observed_fraction=observed_fraction)
    rng = make_rng(random_state)
    left = rng.standard_normal((n_samples, rank)) / np.sqrt(rank)
    matrix = left @ rng.standard_normal((rank, n_features))
    observed = random_mask(rng, matrix.size, observed_fraction).reshape(matrix.shape)
    X = np.where(observed, matrix + noise * rng.standard_normal(matrix.shape), np.nan)
    return Bunch(X=X, matrix=matrix, observed=observed)


def make_ratings(
    n_users: int = 1000,
    n_items: int = 500,
    n_ratings: int = 50_000,
    *,
    rank: int = 10,
    noise: float = 0.5,
    offsets: bool = True,
    stars: bool = False,
    dtype: DTypeLike = np.float64,
    random_state: Seed = None,
) -> Bunch:
    """Sparse ratings in which a few users and items account for many of the entries.

    The rating of item j by user i is ``mean + user_offsets[i] + item_offsets[j] +
    user_factors[i] @ item_factors[j]``, plus noise; the last term has unit variance. The users'
    counts are log-normal, the items' popularity follows Zipf's law, and no pair is rated twice.
    Little memory is needed beyond the result.

    Parameters
    ----------
    n_users, n_items : int, default=1000 and 500
        The shape of the matrix.
    n_ratings : int, default=50_000
        The number of stored entries. Each user has at least one.
    rank : int, default=10
        The number of factors.
    noise : float, default=0.5
        The standard deviation of the Gaussian noise.
    offsets : bool, default=True
        If False, the mean and the offsets are zero.
    stars : bool, default=False
        Whether to round the ratings to whole numbers from 1 to 5.
    dtype : dtype, default=numpy.float64
        The type of the stored values.
    random_state : int, Generator or RandomState, default=None
        None stands for a fixed seed.

    Returns
    -------
    Bunch
        ``X`` (a CSR array with sorted indices), ``mean``, ``user_offsets``, ``item_offsets``,
        ``user_factors`` and ``item_factors``.

    Examples
    --------
    >>> make_ratings(200, 100, 3000).X.nnz
    3000
    """
    check_counts(n_users=n_users, n_items=n_items, n_ratings=n_ratings)
    check_rank(rank, n_users, n_items)
    check_levels(noise=noise)
    if not n_users <= n_ratings <= n_users * n_items:
        raise ValueError(f"{n_ratings=} must be from n_users to n_users * n_items.")
    rng, spread = make_rng(random_state), 0.4 if offsets else 0.0
    truth = Bunch(
        mean=MEAN_RATING if offsets else 0.0,
        user_offsets=spread * rng.standard_normal(n_users),
        item_offsets=spread * rng.standard_normal(n_items),
        user_factors=rng.standard_normal((n_users, rank)) / rank**0.25,
        item_factors=rng.standard_normal((n_items, rank)) / rank**0.25,
    )
    counts, by_popularity = _user_counts(n_users, n_items, n_ratings, rng), rng.permutation(n_items)
    index_type = np.int32 if max(n_ratings, n_items) < 2**31 else np.int64
    starts = np.append(0, counts.cumsum()).astype(index_type)
    indices, values = np.empty(n_ratings, index_type), np.empty(n_ratings, dtype)

    edges = np.searchsorted(starts, np.arange(0, n_ratings, CHUNK_ENTRIES))
    for first, last in pairwise(np.union1d(edges, n_users)):
        users = np.repeat(np.arange(first, last), counts[first:last])
        items = by_popularity[_popularity_ranks(counts[first:last], n_items, rng)]
        items = np.sort(users * n_items + items) - users * n_items
        ratings = _true_ratings(truth, users, items) + noise * rng.standard_normal(len(items))
        part = slice(starts[first], starts[last])
        indices[part], values[part] = items, ratings.round().clip(1, 5) if stars else ratings
    return Bunch(X=csr_array((values, indices, starts), shape=(n_users, n_items)), **truth)


def _user_counts(n_users: int, n_items: int, total: int, rng: np.random.Generator) -> Array:
    """Log-normal counts from 1 to ``n_items`` that add up to ``total``."""
    activity, counts = rng.lognormal(sigma=1.2, size=n_users), np.ones(n_users, np.int64)
    while left_over := total - counts.sum():
        room = np.flatnonzero(counts < n_items)
        counts[room] += rng.multinomial(left_over, activity[room] / activity[room].sum())
        counts = np.minimum(counts, n_items)
    return counts


def _popularity_ranks(counts: Array, n_items: int, rng: np.random.Generator) -> Array:
    """That many distinct items for each user, with 0 the most popular.

    Ascending draws with repeats become distinct when the k-th is moved up by k. Partial sums of
    exponential variables give the draws in order, without a sort.
    """
    firsts = counts.cumsum() - counts
    sums = np.append(0, rng.standard_exponential(counts.sum()).cumsum())
    totals = sums[firsts + counts] - sums[firsts] + rng.standard_exponential(len(counts))
    uniform = (sums[1:] - np.repeat(sums[firsts], counts)) / np.repeat(totals, counts)
    zipf = np.expm1(np.log(POPULARITY_RANGE) * uniform) / (POPULARITY_RANGE - 1)
    spare = np.repeat(n_items - counts, counts)
    draws = np.minimum((zipf * (spare + 1)).astype(np.int64), spare)
    return draws + np.arange(len(draws)) - np.repeat(firsts, counts)


def _true_ratings(truth: Bunch, users: Array, items: Array) -> Array:
    factors = truth.user_factors.take(users, axis=0), truth.item_factors.take(items, axis=0)
    offsets = truth.mean + truth.user_offsets[users] + truth.item_offsets[items]
    return offsets + np.einsum("ij,ij->i", *factors)
