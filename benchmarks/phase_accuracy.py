"""Phase retrieval: Table 2 of Garber's rank-one paper, and recovery with default settings.

Usage: python benchmarks/phase_accuracy.py [--full]

--full adds the table's sizes 400 and 600, which take several minutes more.
"""

import sys

import harness
import numpy as np

from skrank import RankOnePhaseRecovery
from skrank.datasets import make_bilinear_rank_one, make_phase_retrieval

SEEDS = range(20)
PAPER = {  # (noise variance, size): error, eigengap
    (0.5, 100): (0.064, 4.55),
    (0.5, 200): (0.062, 4.37),
    (0.5, 400): (0.063, 4.37),
    (0.5, 600): (0.062, 4.39),
    (1.5, 100): (0.115, 2.38),
    (1.5, 200): (0.113, 1.99),
    (1.5, 400): (0.114, 1.98),
    (1.5, 600): (0.114, 1.93),
}


def direction_error(model, signal):
    """The paper's measure: ‖vvᵀ − uuᵀ‖² for the unit vectors of the estimate and the truth."""
    return 2 - 2 * (model.components_[0] @ signal) ** 2 / (signal @ signal)


def signal_error(found, signal):
    aligned = found * np.exp(1j * np.angle(np.vdot(found, signal)))
    return np.linalg.norm(aligned - signal) / np.linalg.norm(signal)


def table_two(largest):
    for (noise, size), (error, eigengap) in PAPER.items():
        if size > largest:
            continue
        runs = []
        for seed in SEEDS:
            data = make_bilinear_rank_one(size, noise_variance=noise, random_state=seed)
            model = RankOnePhaseRecovery(measurement="bilinear", trace_bound=size / 2)
            model.fit(data.X, data.y)
            found = [
                direction_error(model, data.signal),
                model.eigengap_,
                model.eigengap_bound_ > 0,
            ]
            model.set_params(trace_bound="auto").fit(data.X, data.y)
            runs.append([*found, direction_error(model, data.signal)])
        ours, gap, proved, default = np.mean(runs, axis=0)
        yield noise, size, error, ours, eigengap, gap, f"{proved:.0%}", default


def recovery():
    cases = [
        ("real, m = 6n", {"n_samples": 600}, {}),
        ("complex, m = 8n", {"n_samples": 800, "complex_valued": True}, {}),
    ]
    cases += [(f"{name}, tol=1e-8", problem, {"tol": 1e-8}) for name, problem, _ in cases]
    for name in ("real", "complex"):
        problem = {"n_samples": 1000, "complex_valued": name != "real", "outlier_fraction": 0.1}
        cases.append((f"{name}, m = 10n, 10% gross errors, Huber", problem, {"loss": "huber"}))
    for name, problem, settings in cases:
        errors = []
        for seed in SEEDS:
            data = make_phase_retrieval(100, **problem, random_state=seed)
            model = RankOnePhaseRecovery(**settings).fit(data.X, data.y)
            errors.append(signal_error(model.signal_, data.signal))
        yield name, max(errors)


if __name__ == "__main__":
    header = ["noise", "n", "error: paper", "error: skrank", "eigengap: paper", "eigengap: skrank"]
    header += ["proved rank one", "error: default settings"]
    harness.print_table(header, table_two(600 if "--full" in sys.argv else 200))
    harness.print_table(["problem (n = 100)", "worst error of 20 seeds"], recovery())
