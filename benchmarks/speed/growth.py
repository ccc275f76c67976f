"""How the time of three estimators grows with ten times the data, at default settings.

Usage: python -m benchmarks speed.growth

An iteration of each is a product of its data with a thin factor, so the arithmetic grows as the
data do (times a logarithm, for FFTs), and as the rank of the convex solution does. The two
sizes run in turns, since the host's speed drifts.
"""

from functools import partial

import numpy as np
import scipy.fft

from benchmarks import harness
from skrank import HuberMatrixSensing, RankOnePhaseRecovery, RobustPCA, datasets
from skrank.operators import CodedDiffraction

TURNS, SECONDS = 7, 120  # the most for one case


def robust(height, width):
    X = datasets.make_low_rank_plus_sparse(height, width, rank=25, noise=0.1).X
    return RobustPCA, (X,), X.size


def diffraction(side):
    rng = np.random.default_rng(0)
    operator = CodedDiffraction(rng.choice([1, -1, 1j, -1j], (8, side, side)))
    y = np.abs(operator @ rng.random(side * side)) ** 2
    return RankOnePhaseRecovery, (operator, y), y.size * np.log(side)


def gaussian_phase(n):
    data = datasets.make_phase_retrieval(n, 8 * n, complex_valued=True)
    return RankOnePhaseRecovery, (data.X, data.y), data.X.size


def sensing(n):
    data = datasets.make_matrix_sensing(n, 3, 45 * n, outlier_fraction=0.15, noise=0.01)
    return HuberMatrixSensing, (data.X, data.y), data.X.size


CASES = {
    "RobustPCA, 1000² to 3162²": (robust, (1000, 1000), (3162, 3162)),
    "RobustPCA, 1000² to 10,000 x 1000": (robust, (1000, 1000), (10_000, 1000)),
    "Phase, image of 256² to 800²": (diffraction, (256,), (800,)),
    "Phase, Gaussian, n = 100 to 1000": (gaussian_phase, (100,), (1000,)),
    "Sensing, n = 100 to 316": (sensing, (100,), (316,)),
    "Sensing, n = 100 to 1000": (sensing, (100,), (1000,)),
}


def seconds(estimator, data, n_jobs, repeats=1):
    elapsed, model = harness.timed(lambda: estimator(n_jobs=n_jobs).fit(*data), repeats)
    return elapsed, model.convex_rank_


def row(name):
    make, usual, large = CASES[name]
    (estimator, data, work), (_, more_data, more_work) = make(*usual), make(*large)
    turns = []
    while len(turns) < TURNS and sum(map(sum, turns)) < SECONDS:
        small, rank = seconds(estimator, data, 1, 5)
        (one, large_rank), (two, _) = (seconds(estimator, more_data, n_jobs) for n_jobs in (1, 2))
        turns.append((small, one, two))
    small, one, two = np.median(turns, axis=0)
    arithmetic = more_work * large_rank / (work * rank)
    ranks = f"{rank}, {large_rank}"
    return name, small, one, one / small, more_work / work, ranks, arithmetic, one / two


def fft_seconds(side):
    """In place and with padded lines, which is SciPy's best."""
    image = np.zeros((side, side + 4), complex)[:, :side]
    return harness.timed(partial(scipy.fft.fftn, image, overwrite_x=True), 5)[0]


harness.print_table(
    [
        "case",
        "usual, s",
        "large, s",
        "time grew",
        "data grew",
        "convex ranks",
        "data × rank grew",
        "gain from 2 threads",
    ],
    map(row, CASES),
)
bare = np.median([fft_seconds(800) / fft_seconds(256) for _ in range(50)])
print(f"\nA bare FFT of 800² takes {bare:.1f} times as long as one of 256².")
