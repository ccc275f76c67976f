"""One signal from a fit of several ranks, where each pattern sees only a patch of the signal."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from skrank._backend.arrays import TINY, Array
from skrank._solvers.linalg.low_rank import LowRank


def synchronised(matrix: LowRank, windows: csr_array) -> LowRank:
    """The signal that follows the leading vector of a PSD matrix on each patch, as an atom.

    ``windows`` has a row of nonnegative weights for each pattern. Only entries that share a patch
    are measured together, so a fit can be of rank one on every patch while its direction turns from
    one to the next. Its own leading vector would then have the wrong sign in places.
    """
    factor, squares, cells = matrix.factors()[1], windows.power(2), windows.tocoo()
    products = (factor.conj()[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
    grams = (squares @ products).reshape(-1, matrix.rank, matrix.rank)
    directions = np.linalg.eigh(grams)[1][:, :, -1]
    values = cells.data * np.einsum("ij,ij->i", factor[cells.col], directions[cells.row])
    patches = csr_array((values, (cells.row, cells.col)), windows.shape)
    total = _agreeing_phases(patches @ patches.conj().T) @ patches.multiply(windows)
    signal = (total / np.maximum(squares.sum(axis=0), TINY))[:, None]
    return LowRank.from_factors(signal, signal)


def _agreeing_phases(overlaps: csr_array) -> Array:
    """For each patch, the phase that aligns it with its neighbour along the strongest overlaps."""
    tree = minimum_spanning_tree(-abs(overlaps))
    phases = np.ones(overlaps.shape[0], overlaps.dtype)
    for root in np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for child in order[1:]:
            overlap = overlaps[parents[child], child]
            phases[child] = phases[parents[child]] * overlap / abs(overlap)
    return phases
