"""Measurements of a planted signal or matrix."""

import numpy as np
from sklearn.utils import Bunch

from skrank._backend.arrays import Array, gaussian
from skrank._fitting.run import make_rng

from ._common import Seed, check_counts, check_levels, check_rank, random_mask


def make_bilinear_rank_one(
    n_features: int = 100,
    n_samples: int | None = None,
    *,
    noise_variance: float = 0.5,
    random_state: Seed = None,
) -> Bunch:
    """Noisy bilinear measurements of a vector: ``yᵢ = (aᵢᵀx)(bᵢᵀx) + noise``.

    The problem of Garber, "Linear Convergence of Frank-Wolfe for Rank-One Matrix Recovery Without
    Strong Convexity", Table 2. Each ``aᵢ`` and ``bᵢ`` has unit length, and ``‖x‖² = n_features``.
    A clean measurement then has unit variance.

    Parameters
    ----------
    n_features : int, default=100
        The length of the signal.
    n_samples : int, default=None
        The number of measurements; ``20 * n_features`` by default.
    noise_variance : float, default=0.5
        The variance of the Gaussian noise.
    random_state : int, Generator or RandomState, default=None
        None stands for a fixed seed.

    Returns
    -------
    Bunch
        ``X`` (``[A | B]``), ``y``, ``clean`` (``y`` without noise), ``signal``, and
        ``trace_bound`` (the paper's: half of ``‖x‖²``).

    Examples
    --------
    >>> make_bilinear_rank_one(10).X.shape
    (200, 20)
    """
    check_counts(n_features=n_features, n_samples=n_samples)
    check_levels(noise_variance=noise_variance)
    rng, n_samples = make_rng(random_state), n_samples or 20 * n_features
    signal = np.sqrt(n_features) * _unit(rng.standard_normal(n_features))
    pairs = _unit(rng.standard_normal((n_samples, 2, n_features)))
    clean = (pairs @ signal).prod(axis=1)
    y = clean + np.sqrt(noise_variance) * rng.standard_normal(n_samples)
    X = pairs.reshape(n_samples, -1)
    return Bunch(X=X, y=y, clean=clean, signal=signal, trace_bound=n_features / 2)


def make_phase_retrieval(
    n_features: int = 100,
    n_samples: int | None = None,
    *,
    complex_valued: bool = False,
    noise: float = 0.0,
    outlier_fraction: float = 0.0,
    outlier_scale: float = 4.2,
    random_state: Seed = None,
) -> Bunch:
    """Intensities of a unit vector through a Gaussian matrix: ``y = abs(X @ signal)**2``.

    Parameters
    ----------
    n_features : int, default=100
        The length of the signal.
    n_samples : int, default=None
        The number of measurements; ``10 * n_features`` by default.
    complex_valued : bool, default=False
        Whether the signal and ``X`` are complex. The entries of ``X`` have unit variance.
    noise : float, default=0.0
        The standard deviation of Gaussian noise, over the root mean square of the clean values.
    outlier_fraction : float, default=0.0
        The fraction of ``y`` that gets a gross error, of random sign.
    outlier_scale : float, default=4.2
        The size of a gross error, in the unit of ``noise``.
    random_state : int, Generator or RandomState, default=None
        None stands for a fixed seed.

    Returns
    -------
    Bunch
        ``X``, ``y``, ``clean`` (``y`` without errors), ``outliers`` (a mask) and ``signal``.

    Examples
    --------
    >>> int(make_phase_retrieval(10, outlier_fraction=0.1).outliers.sum())
    10
    """
    check_counts(n_features=n_features, n_samples=n_samples)
    rng, dtype = make_rng(random_state), complex if complex_valued else float
    signal = _unit(gaussian(rng, (n_features,), dtype))
    X = gaussian(rng, (n_samples or 10 * n_features, n_features), dtype)
    if complex_valued:
        X /= np.sqrt(2)
    observed = _observe(np.abs(X @ signal) ** 2, noise, outlier_fraction, outlier_scale, rng)
    return Bunch(X=X, signal=signal, **observed)


def make_matrix_sensing(
    shape: int | tuple[int, int] = 100,
    rank: int = 3,
    n_samples: int | None = None,
    *,
    measurement: str = "quadratic",
    noise: float = 0.0,
    outlier_fraction: float = 0.0,
    outlier_scale: float = 4.2,
    random_state: Seed = None,
) -> Bunch:
    """Gaussian measurements ``yᵢ = ⟨Aᵢ, W⟩`` of a low-rank matrix of unit trace norm.

    The three settings of Garber, "A Randomized Linearly Convergent Frank-Wolfe-type Method for
    Smooth Convex Minimization over the Spectrahedron", are ``noise=0.5`` (least squares) and
    ``outlier_fraction=0.15`` (Huber), both fitted with a bound of 0.5, and the default (no noise),
    fitted with a bound of 1.

    Parameters
    ----------
    shape : int or (int, int), default=100
        The shape of W; one number for a square.
    rank : int, default=3
        The rank of W.
    n_samples : int, default=None
        The number of measurements; ``15 * max(shape) * rank`` by default.
    measurement : {"quadratic", "bilinear", "linear"}, default="quadratic"
        ``Aᵢ = aᵢaᵢᵀ`` with W positive semidefinite; ``aᵢbᵢᵀ``, with ``X = [A | B]``; or a full
        matrix, with ``X`` of shape ``(n_samples, *shape)``.
    noise : float, default=0.0
        The standard deviation of Gaussian noise, over the root mean square of the clean values.
    outlier_fraction : float, default=0.0
        The fraction of ``y`` that gets a gross error, of random sign.
    outlier_scale : float, default=4.2
        The size of a gross error, in the unit of ``noise``.
    random_state : int, Generator or RandomState, default=None
        None stands for a fixed seed.

    Returns
    -------
    Bunch
        ``X``, ``y``, ``clean`` (``y`` without errors), ``outliers`` (a mask), ``matrix`` (W), and
        ``huber_threshold`` (the paper's: 0.7 in the unit of ``noise``).

    Examples
    --------
    >>> data = make_matrix_sensing((6, 4), rank=2, measurement="linear")
    >>> data.X.shape, data.matrix.shape
    ((180, 6, 4), (6, 4))
    """
    height, width = shape if isinstance(shape, tuple | list) else (shape, shape)
    check_counts(height=height, width=width, n_samples=n_samples)
    check_rank(rank, height, width)
    if measurement not in ("quadratic", "bilinear", "linear"):
        raise ValueError(f"{measurement=}: use 'quadratic', 'bilinear' or 'linear'.")
    if measurement == "quadratic" and height != width:
        raise ValueError(f"Quadratic measurements need a square matrix, not {shape=}.")

    rng, n_samples = make_rng(random_state), n_samples or 15 * max(height, width) * rank
    left = rng.standard_normal((height, rank))
    right = left if measurement == "quadratic" else rng.standard_normal((width, rank))
    norm = np.linalg.norm(np.linalg.qr(left, mode="r") @ right.T, "nuc")
    matrix = left @ right.T / norm
    if measurement == "linear":
        X = rng.standard_normal((n_samples, height, width))
        clean = np.tensordot(X, matrix)
    else:  # if quadratic, the first and the last columns are both all of X
        X = rng.standard_normal((n_samples, width if left is right else height + width))
        clean = np.einsum("ij,ij->i", X[:, :height] @ left, X[:, -width:] @ right) / norm
    observed = _observe(clean, noise, outlier_fraction, outlier_scale, rng)
    return Bunch(X=X, matrix=matrix, huber_threshold=0.7 * _root_mean_square(clean), **observed)


def _observe(
    clean: Array, noise: float, fraction: float, scale: float, rng: np.random.Generator
) -> dict[str, Array]:
    check_levels(noise=noise, outlier_scale=scale)
    check_levels(at_most=1, outlier_fraction=fraction)
    outliers = random_mask(rng, len(clean), fraction)
    errors = noise * np.sqrt(len(clean)) * _unit(rng.standard_normal(len(clean)))
    errors += scale * outliers * rng.choice([-1.0, 1.0], len(clean))
    return {"y": clean + _root_mean_square(clean) * errors, "clean": clean, "outliers": outliers}


def _unit(vectors: Array) -> Array:
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
