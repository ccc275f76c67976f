"""Phase retrieval with default settings: against Table 2 of Garber's rank-one paper, and recovery.

Usage: python -m benchmarks phase.accuracy
"""

import numpy as np

from benchmarks import harness
from skrank import RankOnePhaseRecovery
from skrank.datasets import make_bilinear_rank_one, make_phase_retrieval

SEEDS = range(20)
PAPER_ERRORS = {  # by noise variance and size
    0.5: {100: 0.064, 200: 0.062, 400: 0.063, 600: 0.062},
    1.5: {100: 0.115, 200: 0.113, 400: 0.114, 600: 0.114},
}


def direction_error(model, signal):
    """The paper's measure: ‖vvᵀ − uuᵀ‖² for the unit vectors of the estimate and the truth."""
    return 2 - 2 * (model.components_[0] @ signal) ** 2 / (signal @ signal)


def signal_error(found, signal):
    aligned = found * np.exp(1j * np.angle(np.vdot(found, signal)))
    return np.linalg.norm(aligned - signal) / np.linalg.norm(signal)


def against_the_paper():
    for noise, by_size in PAPER_ERRORS.items():
        for size, theirs in by_size.items():
            seeds, errors = SEEDS if size <= 200 else SEEDS[:5], []
            for seed in seeds:
                data = make_bilinear_rank_one(size, noise_variance=noise, random_state=seed)
                model = RankOnePhaseRecovery(measurement="bilinear").fit(data.X, data.y)
                errors.append(direction_error(model, data.signal))
            yield noise, size, len(seeds), theirs, np.mean(errors)


def recovery():
    cases = [
        ("real, m = 6n", {"n_samples": 600}, {}),
        ("complex, m = 8n", {"n_samples": 800, "complex_valued": True}, {}),
    ]
    cases += [(f"{name}, tol=1e-8", problem, {"tol": 1e-8}) for name, problem, _ in cases]
    for name in ("real", "complex"):
        problem = {"n_samples": 1000, "complex_valued": name != "real", "outlier_fraction": 0.1}
        for kind in ("shifted", "replaced"):
            cases.append((f"{name}, m = 10n, Huber, 10% {kind}", problem, {"loss": "huber"}))
    for name, problem, settings in cases:
        errors = []
        for seed in SEEDS:
            data = make_phase_retrieval(100, **problem, random_state=seed)
            if name.endswith("replaced"):
                wild = np.random.default_rng(seed).uniform(0, 20, data.outliers.sum())
                data.y[data.outliers] = wild * data.clean.mean()
            model = RankOnePhaseRecovery(**settings).fit(data.X, data.y)
            errors.append(signal_error(model.signal_, data.signal))
        yield name, max(errors)


if __name__ == "__main__":
    header = ["noise variance", "n", "seeds", "mean error: paper", "mean error: default settings"]
    harness.print_table(header, against_the_paper())
    harness.print_table(["problem (n = 100)", "worst error of 20 seeds"], recovery())
