"""One small fitted problem for each kind of model, for the tests that apply to all of them.

``python -m tests.fitted`` saves this version's fixture, which every later version must load.
"""

import pickle
from pathlib import Path

import numpy as np

import skrank

SAVED = Path(__file__).parent / "saved"


def problems(rows=40):
    """By name: an unfitted estimator, and the arguments of its ``fit``."""
    rng = np.random.default_rng(0)
    table = rng.standard_normal((rows, 2)) @ rng.standard_normal((2, 12))
    table += 0.1 * rng.standard_normal(table.shape)
    holes = np.where(rng.random(table.shape) < 0.2, np.nan, table)
    spiked = table + 30 * (rng.random(table.shape) < 0.03)
    seen = ~np.isnan(holes)
    real = rng.standard_normal((3 * rows, 5))
    waves = real + 1j * rng.standard_normal(real.shape)
    intensities = 2 * real[:, 0] ** 2 + real[:, 1] ** 2 + 20 * (rng.random(len(real)) < 0.05)
    return {
        "imputer": (skrank.TraceNormMatrixCompletion(), (holes,)),
        "convex imputer": (skrank.TraceNormMatrixCompletion(alpha=1, center="both"), (holes,)),
        "recommender": (
            skrank.TraceNormRecommender(),
            (np.argwhere(seen).astype(str), holes[seen]),
        ),
        "robust pca": (skrank.RobustPCA(), (spiked,)),
        "robust pca by rows": (skrank.RobustPCA(sparse_norm="rows"), (spiked,)),
        "phase": (skrank.RankOnePhaseRecovery(), (waves, np.abs(waves @ waves[0]) ** 2)),
        "sensing": (skrank.HuberMatrixSensing(), (real, intensities)),
        "bilinear sensing": (
            skrank.HuberMatrixSensing(measurement="bilinear", shape=(2, 3)),
            (real, real[:, 0] * real[:, 4]),
        ),
    }


def outputs(model, data):
    methods = [name for name in ("predict", "transform", "score_samples") if hasattr(model, name)]
    return {name: getattr(model, name)(data[0]) for name in methods} | {"score": model.score(*data)}


if __name__ == "__main__":
    saved = {}
    for name, (model, data) in problems().items():
        saved[name] = model, data, outputs(model.fit(*data), data)
    SAVED.mkdir(exist_ok=True)
    with open(SAVED / f"{skrank.__version__}.pickle", "xb") as file:
        pickle.dump(saved, file, protocol=4)
