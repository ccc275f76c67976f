"""NDCG: how near the top of each user's list the items that they went on to choose are."""

import numpy as np
from scipy.sparse import csr_array

from skrank._backend.arrays import Array

LIST_LENGTH = 10


def ndcg(lists: Array, gains: csr_array) -> Array:
    """For each row of item positions, its discounted gain over the best possible. -1 is no item.

    Every row of ``gains`` has a positive entry.
    """
    users, discounts = np.arange(len(lists)), 1 / np.log2(np.arange(2, LIST_LENGTH + 2))
    found = gains[users.repeat(LIST_LENGTH), np.maximum(lists, 0).ravel()].reshape(lists.shape)
    rows = users.repeat(np.diff(gains.indptr))
    descending = gains.data[np.lexsort((-gains.data, rows))]
    places = np.minimum(np.arange(gains.nnz) - gains.indptr[rows], LIST_LENGTH)
    best = np.bincount(rows, descending * np.append(discounts, 0)[places])
    return (found * (lists >= 0)) @ discounts / best
