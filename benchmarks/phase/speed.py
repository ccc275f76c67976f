"""Phase retrieval against CVXPY with SCS, and against Wirtinger flow on a photograph.

Usage: python -m benchmarks phase.speed [--no-peer]

--no-peer leaves SCS out.
"""

import cProfile
import pstats
import sys

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks import harness
from benchmarks.phase.accuracy import signal_error
from skrank import RankOnePhaseRecovery
from skrank.datasets import make_phase_retrieval
from skrank.operators import CodedDiffraction

SCS_SECONDS = 100


def by_scs(X, y, bound):
    W = cp.Variable((X.shape[1],) * 2, PSD=True)
    residual = cp.sum(cp.multiply(X @ W, X), axis=1) - y
    problem = cp.Problem(cp.Minimize(cp.sum_squares(residual) / 2), [cp.trace(W) <= bound])
    problem.solve("SCS", time_limit_secs=SCS_SECONDS)
    values, vectors = np.linalg.eigh(W.value)
    return vectors[:, -1] * np.sqrt(values[-1])


def against_scs():
    for name, noise, share in (
        ("no noise, τ = ‖x‖²", 0.0, 1.0),
        ("noise 0.1, τ = 0.9‖x‖²", 0.1, 0.9),
    ):
        data = make_phase_retrieval(100, 600, noise=noise, random_state=0)
        X, y, bound = data.X, data.y, share * data.signal @ data.signal
        slow, theirs = harness.timed(lambda: by_scs(X, y, bound))  # noqa: B023
        wanted = signal_error(theirs, data.signal)
        for tol in np.geomspace(1e-4, 1e-10, 7):  # until skrank's error is as low
            model = RankOnePhaseRecovery(trace_bound=bound, tol=tol)
            fast, _ = harness.timed(lambda: model.fit(X, y), repeats=5)  # noqa: B023
            if (error := signal_error(model.signal_, data.signal)) <= 1.01 * wanted:
                break
        yield name, slow, wanted, fast, error, slow / fast


def wirtinger_flow(masks, y, image, wanted):
    """Candès, Li and Soltanolkotabi's method for images, stopped by an oracle at ``wanted``."""
    conjugates = masks.conj()

    def back(fields):
        return (conjugates * np.fft.ifft2(fields)).mean(axis=0)

    rng = np.random.default_rng(0)
    guess = rng.standard_normal(image.shape) + 0j
    for _ in range(50):
        guess = back(y * np.fft.fft2(masks * guess))
        guess /= np.linalg.norm(guess)
    energy = y.mean()
    guess *= np.sqrt(energy)
    for iteration in range(1, 2001):
        fields = np.fft.fft2(masks * guess)
        step = min(1 - np.exp(-iteration / 330), 0.4) / energy
        guess -= step * back((abs(fields) ** 2 - y) * fields)
        if iteration % 5 == 0 and signal_error(guess, image) <= wanted:
            break
    return guess


def fft_share(task):
    with cProfile.Profile() as profile:
        task()
    stats = pstats.Stats(profile)
    return sum(row[2] for key, row in stats.stats.items() if "fft" in key[2]) / stats.total_tt


def against_wirtinger_flow():
    image = load_sample_image("china.jpg")[60:316, 60:316].mean(axis=2) / 255
    rng, shape = np.random.default_rng(0), (8, *image.shape)
    masks = rng.choice([1, -1, 1j, -1j], shape) * np.sqrt(rng.choice([0.5, 3], shape, p=[0.8, 0.2]))
    X = CodedDiffraction(masks)
    y = abs(X @ image.ravel()) ** 2

    def fit():
        return RankOnePhaseRecovery().fit(X, y)

    fast, model = harness.timed(fit, repeats=3)
    error = signal_error(model.signal_, image.ravel())
    slow, theirs = harness.timed(lambda: wirtinger_flow(masks, y.reshape(shape), image, error))
    extras = f"{fft_share(fit):.0%}", harness.peak_memory(fit)[0] / 1e6
    yield slow, signal_error(theirs, image), fast, error, slow / fast, *extras


if __name__ == "__main__":
    ours = ["skrank (s)", "error", "ratio"]
    header = ["Wirtinger flow (s)", "error", *ours, "time in FFTs", "peak memory (MB)"]
    harness.print_table(header, against_wirtinger_flow())
    if "--no-peer" not in sys.argv:
        harness.print_table(["n = 100, m = 600", "SCS (s)", "error", *ours], against_scs())
