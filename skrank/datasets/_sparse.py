"""Low-rank matrices under gross errors."""

import numpy as np
from sklearn.utils import Bunch

from skrank._fitting.run import make_rng

from ._common import Seed


def make_low_rank_plus_sparse(
    n_samples: int = 100,
    n_features: int = 100,
    *,
    rank: int = 5,
    density: float = 0.05,
    error_scale: float = 10.0,
    noise: float = 0.0,
    random_state: Seed = None,
) -> Bunch:
    """A product of two normal factors, with normal gross errors at random entries.

    This is the problem of Garber, Kaplan and Sabach, "Improved Complexities of Conditional
    Gradient-Type Methods with Applications to Robust Matrix Recovery Problems", divided by 10.

    Parameters
    ----------
    n_samples, n_features : int, default=100
        The shape.
    rank : int, default=5
        The number of columns of each factor.
    density : float, default=0.05
        The probability that an entry has a gross error.
    error_scale : float, default=10.0
        The standard deviation of a gross error.
    noise : float, default=0.0
        The standard deviation of the noise on every entry.
    random_state : int, Generator or RandomState, default=None
        None is a fixed seed.

    Returns
    -------
    data : Bunch
        ``X``, ``low_rank`` and ``sparse``, each of shape (n_samples, n_features). X is the sum of
        the other two and the noise.
    """
    rng, shape = make_rng(random_state), (n_samples, n_features)
    low_rank = rng.standard_normal((n_samples, rank)) @ rng.standard_normal((rank, n_features))
    sparse = np.where(rng.random(shape) < density, rng.normal(0, error_scale, shape), 0.0)
    return Bunch(
        X=low_rank + sparse + rng.normal(0, noise, shape), low_rank=low_rank, sparse=sparse
    )


def make_rank_one_plus_sparse(
    n: int = 100, *, density: float = 0.02, random_state: Seed = None
) -> Bunch:
    """``x xᵀ`` for a random unit vector, plus the symmetric part of a sparse matrix of signs.

    This is the robust PCA problem of Garber, "Linear Convergence of Frank-Wolfe for Rank-One
    Matrix Recovery Without Strong Convexity".

    Parameters
    ----------
    n : int, default=100
        The length of x.
    density : float, default=0.02
        The probability of a sign at each entry.
    random_state : int, Generator or RandomState, default=None
        None is a fixed seed.

    Returns
    -------
    data : Bunch
        ``X`` and ``sparse``, of shape (n, n), and the vector x as ``signal``.
    """
    rng = make_rng(random_state)
    signal = rng.standard_normal(n)
    signal /= np.linalg.norm(signal)
    signs = np.where(rng.random((n, n)) < density, rng.choice([-1.0, 1.0], (n, n)), 0.0)
    sparse = (signs + signs.T) / 2
    return Bunch(X=np.outer(signal, signal) + sparse, signal=signal, sparse=sparse)
