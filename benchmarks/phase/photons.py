"""Photon counts and spectrograms, at default settings.

Usage: python -m benchmarks phase.photons [--side N] [--seed N] [WORD ...]

Errors are beside the Poisson maximum likelihood started from the truth, and times beside SciPy's
L-BFGS on the same likelihood from a spectral start. WORDs select the instruments.
"""

import argparse
import time

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy
from sklearn.datasets import load_sample_image

from benchmarks import harness
from benchmarks.phase.accuracy import signal_error
from skrank import RankOnePhaseRecovery
from skrank.operators import CodedDiffraction, Ptychography, ShortTimeFourier


def picture(name, side):
    step = 256 // side
    return load_sample_image(name)[100:356:step, 200:456:step][:side, :side].mean(axis=2) / 255


def scan(probe, side, rng):
    grid = np.mgrid[:side:4, :side:4].reshape(2, -1).T
    return Ptychography(probe, grid + rng.integers(-1, 2, grid.shape), (side, side), periodic=True)


def instruments(side, rng):
    radii = np.sum((np.indices((16, 16)) - 7.5) ** 2, axis=0)
    spot = np.exp(-radii / 50)
    return {
        "coded diffraction": CodedDiffraction(rng.choice([1, -1, 1j, -1j], (8, side, side))),
        "ptychography, diffuser": scan(
            spot * np.exp(2j * np.pi * rng.random(spot.shape)), side, rng
        ),
        "ptychography, lens": scan(spot * np.exp(0.1j * radii), side, rng),
    }


def likelihood_fit(X, y, start):
    """L-BFGS on the pixels, each scaled by its illumination."""
    unit = X.column_energies() ** -0.5

    def objective(point):
        field = X @ (unit * point.view(complex))
        mean = field.real**2 + field.imag**2 + 1e-12
        gradient = 2 * unit * X.rmatvec((1 - y / mean) * field)
        return np.sum(mean - y + xlogy(y, y / mean)), gradient.view(float)

    point = (start / unit).astype(complex).view(float)
    found = minimize(objective, point, jac=True, method="L-BFGS-B", options={"ftol": 1e-7})
    return unit * found.x.view(complex)


def spectral_start(X, y):
    energies, weights = X.column_energies(), y / (y + y.mean())
    vector = np.random.default_rng(0).standard_normal(X.shape[1]) + 0j
    for _ in range(30):
        vector = X.rmatvec(weights * (X @ vector)) / energies
        vector /= np.linalg.norm(vector)
    return vector * np.sqrt(y.sum() / (energies @ abs(vector) ** 2))


def cpu_time(task):
    start = time.process_time()
    result = task()
    return time.process_time() - start, result


def counted(X, image, photons, rng):
    image = image * np.sqrt(photons / np.mean(abs(X @ image) ** 2))
    return image, rng.poisson(abs(X @ image) ** 2).astype(float)


def photon_rows(side, seed, words):
    rng = np.random.default_rng(seed)
    gray = 0.2 + 0.8 * picture("china.jpg", side).ravel()
    specimen = gray * np.exp(2j * picture("flower.jpg", side).ravel())
    for name, X in instruments(side, rng).items():
        for photons in (10, 100, 1000) if all(word in name for word in words) else ():
            image, y = counted(X, specimen, photons, rng)
            best = signal_error(likelihood_fit(X, y, image), image)
            theirs, found = cpu_time(lambda: likelihood_fit(X, y, spectral_start(X, y)))  # noqa: B023
            model = RankOnePhaseRecovery(loss="poisson")
            ours, _ = cpu_time(lambda: model.fit(X, y))  # noqa: B023
            errors = signal_error(model.signal_, image) / best, signal_error(found, image) / best
            proved = model.converged_
            image, y = counted(X, gray, photons, rng)
            plain, real = (
                signal_error(model.set_params(signal_type=kind).fit(X, y).signal_, image)
                for kind in ("auto", "real")
            )
            yield name, photons, best, *errors, ours, ours / theirs, proved, plain / real


def spectrogram_rows(seeds=range(5)):
    for length, width, hop in (64, 16, 4), (128, 32, 8), (512, 64, 16), (2048, 64, 16):
        X = ShortTimeFourier(np.hanning(width + 2)[1:-1], hop, length, onesided=True)
        times = np.linspace(0, 1, length)
        for name in ("noise", "chirps"):
            runs = []
            for seed in seeds:
                rng = np.random.default_rng(seed)
                rates = rng.uniform(0.1, 0.7, (2, 3, 1)) * length
                signal = np.sin(rates[0] * times + rates[1] * times**2).sum(axis=0)
                signal = rng.standard_normal(length) if name == "noise" else signal
                model = RankOnePhaseRecovery(signal_type="real")
                seconds, _ = cpu_time(lambda: model.fit(X, abs(X @ signal) ** 2))  # noqa: B023
                runs.append((signal_error(model.signal_, signal), seconds))
            yield name, length, width, hop, *np.max(runs, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = ["instrument", "photons a pixel", "best error", "ours / best", "L-BFGS / best"]
    header += ["time (s)", "time / L-BFGS", "proved", "gain of a real signal"]
    harness.print_table(header, photon_rows(options.side, options.seed, options.words))
    if options.words in ([], ["spectrogram"]):
        header = ["signal", "length", "window", "hop", "worst error", "longest time (s)"]
        harness.print_table(header, spectrogram_rows())
