"""Dense decompositions in descending order, which fall back on a slower driver where one fails."""

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from skrank._backend.arrays import TINY, Array, adjoint, column_norms


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Left vectors, descending values and right vectors, all vectors as columns."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except LinAlgError:  # gesdd can fail where the slower gesvd succeeds
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, adjoint(right)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Descending eigenvalues of a Hermitian matrix, and their vectors."""
    try:
        values, vectors = np.linalg.eigh(matrix)
    except LinAlgError:
        values, vectors = scipy.linalg.eigh(matrix, driver="ev")
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1])


def eigenvalues(matrix: Array) -> Array:
    """Descending eigenvalues of a Hermitian matrix."""
    return np.linalg.eigvalsh(matrix)[::-1]


def tridiagonal_eigenvalues(diagonal: Array, beside: Array) -> Array:
    if diagonal.size == 1:
        return diagonal
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")[::-1]


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """QR by Cholesky, several times faster than Householder, when the columns are well apart."""
    gram = adjoint(matrix) @ matrix
    norms = np.sqrt(gram.diagonal().real) + TINY
    try:
        triangle = adjoint(np.linalg.cholesky(gram / norms / norms[:, None]))
        inverse = np.linalg.inv(triangle)
    except LinAlgError:
        return np.linalg.qr(matrix)
    if not np.abs(inverse).max() < 8:  # orthogonality is lost as the square of this
        return np.linalg.qr(matrix)
    return matrix @ (inverse / norms[:, None]), triangle * norms


def orthonormalize(block: Array, against: Array) -> Array:
    """A basis of what ``block`` adds to the orthonormal ``against``; it may have fewer columns."""
    for _ in range(2):  # the second pass removes the rounding of the first
        before = column_norms(block)
        block = block - against @ adjoint(adjoint(block) @ against)  # conjugates the thinner one
        gram = adjoint(block) @ block
        norms = np.sqrt(gram.diagonal().real)
        weights = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 1e-14 * before)
        values, vectors = eigh(gram * weights * weights[:, None])
        kept = values > 1e-13
        block = block @ (vectors[:, kept] * weights[:, None] / np.sqrt(values[kept]))
        if not kept.any() or (values[-1] > 1e-2 and (norms > 1e-2 * before).all()):
            break
    return block
