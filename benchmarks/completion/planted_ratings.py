"""Ratings of rank 10 with noise and heavy-tailed counts, and their fit.

The penalty is half the top singular value of the data, which gives the planted rank at every size.
"""

from scipy.sparse.linalg import svds

from skrank import TraceNormMatrixCompletion
from skrank.datasets import make_ratings

SHAPES = {10**6: (10_000, 2_000), 10**7: (70_000, 6_000), 10**8: (480_000, 18_000)}


def planted(shape, count):
    X = make_ratings(*shape, count, rank=10, offsets=False).X
    return X, svds(X, 1, tol=1e-3, return_singular_vectors=False, random_state=0)[0] / 2


def fit(X, alpha, n_jobs=1):
    return TraceNormMatrixCompletion(alpha=alpha, center=None, scale=False, n_jobs=n_jobs).fit(X)
