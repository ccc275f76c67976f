"""Problems whose noise, offset, units or conditioning a default fit must find out for itself.

Each takes a seed, and returns an estimator, its data, and a function from the fitted estimator to
its error over that of an alternative which is told those things. `sensing.sweep` runs them.
"""

from functools import partial, reduce
from itertools import combinations, product

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from skrank import HuberMatrixSensing, RankOnePhaseRecovery
from skrank.operators import OversampledFourier, Ptychography


def complex_normal(rng, shape):
    return rng.standard_normal((*np.atleast_1d(shape), 2)) @ [1, 1j]


def informed(X, y, factor, variances, background=0.0):
    """Weighted least squares on the factor, from the truth. An infinite variance drops a row."""
    X, weights = aslinearoperator(X), 1 / variances

    def objective(flat):
        fields = X @ flat.view(factor.dtype).reshape(factor.shape)
        errors = np.sum(abs(fields) ** 2, axis=1) + background - y
        gradient = 2 * (X.H @ ((weights * errors)[:, None] * fields))
        return weights @ errors**2 / 2, gradient.astype(factor.dtype).ravel().view(float)

    start, options = factor.ravel().view(float), {"maxiter": 300}
    best = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return best.x.view(factor.dtype).reshape(factor.shape)


def signal_error(found, truth):
    """Up to a phase and, since a real X cannot tell, up to conjugation."""
    overlaps = abs(np.vdot(found, truth)), abs(np.vdot(found, truth.conj()))
    squares = np.vdot(found, found).real + np.vdot(truth, truth).real - 2 * max(overlaps)
    return np.sqrt(max(squares, 0)) / np.linalg.norm(truth)


def intensities(seed, size=40, masks=False, counts=False, background=0, gross=0.0):
    """A complex signal, with 300 photons or their equal in a measurement."""
    rng = np.random.default_rng(seed)
    shape, signal = (15 * size, size), complex_normal(rng, size)
    X = rng.integers(2, size=shape).astype(float) if masks else complex_normal(rng, shape)
    signal *= np.sqrt(300 / np.mean(abs(X @ signal) ** 2))
    means = abs(X @ signal) ** 2 + background
    variances = means + 0.1 if counts else np.full(len(X), 200.0)
    y = 1.0 * rng.poisson(means) if counts else rng.normal(means, np.sqrt(variances))
    wrong = rng.random(len(y)) < gross
    y[wrong], variances[wrong] = rng.uniform(3e3, 2e4, wrong.sum()), np.inf
    best = signal_error(informed(X, y, signal[:, None], variances, background)[:, 0], signal)
    return RankOnePhaseRecovery(), X, y, lambda fit: signal_error(fit.signal_, signal) / best


def beam(seed, side=28):
    """A scan by a Gaussian beam, which barely lights the border. A border that blows up fails."""
    rng, width = np.random.default_rng(seed), side // 2
    image = np.exp(gaussian_filter(complex_normal(rng, (side, side)), 2)).ravel()
    line = np.exp((0.1j - 15 / width**2) * np.linspace(-width / 2, width / 2, width) ** 2)
    corners = list(product(range(0, side - width + 1, 2), repeat=2))
    X = Ptychography(4 * np.outer(line, line), corners, (side, side))
    means, lit = abs(X @ image) ** 2, X.column_energies() > X.column_energies().mean()
    y = rng.poisson(means)
    best = signal_error(informed(X, y, image[:, None], means + 0.1)[lit, 0], image[lit])

    def ratio(fit):
        blown_up = abs(fit.signal_).max() > 3 * abs(image).max()
        return np.inf if blown_up else signal_error(fit.signal_[lit], image[lit]) / best

    return RankOnePhaseRecovery(), X, y, ratio


def one_pattern(seed, side=18):
    """Without noise, so the error counts against a thousandth. A triangle has no twin image."""
    rng, support = np.random.default_rng(seed), np.tri(side, k=side // 4, dtype=bool)
    image = gaussian_filter(rng.exponential(size=support.shape) ** 2, 0.8)[support]
    X, model = OversampledFourier(support, (2 * side,) * 2), RankOnePhaseRecovery()
    model.set_params(signal_type="nonnegative")
    return model, X, abs(X @ image) ** 2, lambda fit: max(1e3 * signal_error(fit.signal_, image), 1)


def sensors(seed, count=36):
    """The Gram matrix of points in a plane, from the noisy lengths of the shorter half of pairs."""
    rng, centring = np.random.default_rng(seed), np.eye(count) - 1 / count
    points = centring @ rng.random((count, 2))
    X = np.array([first - second for first, second in combinations(np.eye(count), 2)])
    lengths = np.linalg.norm(X @ points, axis=1)
    X, lengths = (part[lengths < np.median(lengths)] for part in (X, lengths))
    y = rng.normal(lengths, 0.004) ** 2
    best = informed(X, y, points, lengths**2 + 1e-5)

    def error(gram):
        return np.linalg.norm(centring @ gram @ centring - points @ points.T)

    return HuberMatrixSensing(), X, y, lambda fit: error(fit.matrix_) / error(best @ best.T)


def mixed_state(seed, shots=5000):
    """Two qubits from the counts of 36 projectors. The alternative is linear inversion."""
    rng, kets = (
        np.random.default_rng(seed),
        [[2**0.5, 0], [0, 2**0.5], *product([1], 1j ** np.arange(4))],
    )
    X, vector = reduce(np.kron, [np.array(kets) / 2**0.5] * 2), complex_normal(rng, 4)
    state = 0.6 * np.outer(vector, vector.conj()) / np.vdot(vector, vector) + 0.1 * np.eye(4)
    lifted = np.einsum("ij,ik->ijk", X, X.conj()).reshape(len(X), -1)
    y = rng.poisson(shots * (lifted @ state.ravel()).real) / shots
    best = np.linalg.norm(np.linalg.pinv(lifted) @ y - state.ravel())
    return HuberMatrixSensing(), X, y, lambda fit: np.linalg.norm(fit.matrix_ - state) / best


def table(seed, observe, units=False):
    """Eight outputs of rank two. The alternative is `RidgeCV` on standardised columns."""
    rng, train, test = np.random.default_rng(seed), slice(300), slice(300, None)
    X = rng.standard_normal((3300, 12))
    y = observe(rng, X @ rng.standard_normal((12, 2)) @ rng.standard_normal((2, 8)) / 5)
    if units:
        X, y = ((part + 4) * 10.0 ** rng.integers(-6, 7, part.shape[1]) for part in (X, y))
    standard = StandardScaler().fit_transform(X)
    ridge = RidgeCV(np.geomspace(1e-2, 1e4, 13), alpha_per_target=True).fit(
        standard[train], y[train]
    )

    def error(predicted):
        return np.linalg.norm((predicted - y[test]) / y.std(axis=0))

    best, model = error(ridge.predict(standard[test])), HuberMatrixSensing(measurement="linear")
    return model, X[train], y[train], lambda fit: error(fit.predict(X[test])) / best


UNKNOWNS = {
    "even noise": intensities,
    "photons": partial(intensities, counts=True),
    "gross errors": partial(intensities, gross=0.05),
    "a background": partial(intensities, background=150),
    "photons, background, gross errors": partial(
        intensities, counts=True, background=150, gross=0.05
    ),
    "complex behind masks": partial(intensities, masks=True, counts=True),
    "complex behind masks, n = 150": partial(intensities, size=150, masks=True, counts=True),
    "Gaussian beam": beam,
    "one diffraction pattern": one_pattern,
    "distances": sensors,
    "mixed state": mixed_state,
    "table in mixed units": partial(table, observe=lambda rng, mean: rng.normal(mean), units=True),
    "table of labels": partial(table, observe=lambda rng, mean: 1.0 * (rng.normal(mean) > 1.5)),
    "table of counts": partial(table, observe=lambda rng, mean: rng.poisson(np.exp(mean / 2))),
}
