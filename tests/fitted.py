"""One small fitted problem for each kind of model, for the tests that apply to all of them.

``python -m tests.fitted NAME`` saves them as a fixture, which every later version must load.
"""

import pickle
import sys
from pathlib import Path
from zlib import crc32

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
        "ranker": (skrank.TraceNormRanker(), (np.argwhere(table > 0.5).astype(str),)),
        "robust pca": (skrank.RobustPCA(), (spiked,)),
        "robust pca by rows": (skrank.RobustPCA(sparse_norm="rows"), (spiked,)),
        "scaled robust pca": (skrank.RobustPCA(n_components=4, center=True, scale=True), (spiked,)),
        "phase": (skrank.RankOnePhaseRecovery(), (waves, np.abs(waves @ waves[0]) ** 2)),
        "sensing": (skrank.HuberMatrixSensing(), (real, intensities)),
        "bilinear sensing": (
            skrank.HuberMatrixSensing(measurement="bilinear", shape=(2, 3)),
            (real, real[:, 0] * real[:, 4]),
        ),
    }


def variants():
    """Like `problems`, for the settings that store other state, or store it differently."""
    rng, usual = np.random.default_rng(1), problems()
    wide = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 90))
    wide = np.where(rng.random(wide.shape) < 0.5, np.nan, wide + 0.1 * rng.normal(size=wide.shape))
    stack, matrix = rng.standard_normal((80, 3, 4)), np.outer([1, 2, 3], [1, 0, -1, 2])
    linear = stack, np.tensordot(stack, matrix) + 0.05 * rng.standard_normal(len(stack))
    spiked, sensed = usual["robust pca"][1], usual["sensing"][1]
    table = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 30))
    table += 0.1 * rng.standard_normal(table.shape)
    table[:2] = 5 * rng.standard_normal((2, 30))
    robust = {
        "no refit": (skrank.RobustPCA(refit=False, center=True), spiked),
        "absolute loss": (skrank.RobustPCA(loss="absolute", refit=False), spiked),
        "warm start": (skrank.RobustPCA(alpha=2, sparse_alpha=0.5, warm_start=True), spiked),
    }
    corrupt = {"lp": spiked, "elastic_net": spiked, "rows": (table,), "columns": (table.T,)}
    for norm, data in corrupt.items():
        robust[norm] = skrank.RobustPCA(sparse_norm=norm), data
        robust[f"{norm}, no refit"] = skrank.RobustPCA(sparse_norm=norm, refit=False), data
    return {f"robust pca, {name}": problem for name, problem in robust.items()} | {
        "outlier detector": (skrank.LowRankOutlierDetector(), spiked),
        "outlier detector, counts": (
            skrank.LowRankOutlierDetector(contamination=0.1),
            (np.random.default_rng(2).poisson(np.outer(np.arange(1, 61), np.arange(1, 13))),),
        ),
        "variational imputer": (skrank.TraceNormMatrixCompletion(), (wide,)),
        "variational imputer, row offsets": (
            skrank.TraceNormMatrixCompletion(center="both", scale=False, min_value=-2),
            (wide,),
        ),
        "imputer, warm start": (
            skrank.TraceNormMatrixCompletion(alpha=2, warm_start=True),
            (wide,),
        ),
        "uncentred recommender": (
            skrank.TraceNormRecommender(alpha=1, center=None),
            usual["recommender"][1],
        ),
        "linear sensing": (skrank.HuberMatrixSensing(measurement="linear"), linear),
        "linear sensing, sparse part": (
            skrank.HuberMatrixSensing(measurement="linear", sparse_bound=1.0, trace_bound=8.0),
            linear,
        ),
        "sensing, warm start": (skrank.HuberMatrixSensing(trace_bound=2, warm_start=True), sensed),
        "bilinear phase": (
            skrank.RankOnePhaseRecovery(measurement="bilinear"),
            (stack[:, :2].reshape(80, 8), np.prod(stack[:, :2] @ matrix[0], axis=1)),
        ),
    }


def options():
    """Like `problems`, for the options that add state of their own."""
    rng, usual = np.random.default_rng(3), problems()
    (holes,), (real, _), (pairs,) = usual["imputer"][1], usual["sensing"][1], usual["ranker"][1]
    groups = rng.integers(3, size=(200, 1))
    skewed = np.exp(groups * [1, -1, 0.5] + 0.3 * rng.standard_normal((200, 3)))
    mixed = np.where(rng.random((200, 4)) < 0.15, np.nan, np.hstack([groups, skewed]))
    responses = real @ np.outer(np.arange(5), [1, 2, -1]) + rng.normal(3, 0.1, (len(real), 3))
    return {
        "mixed imputer": (
            skrank.TraceNormMatrixCompletion(
                categorical_features=[0], add_indicator=True, min_value="observed"
            ),
            (mixed,),
        ),
        "panel": (skrank.TraceNormMatrixCompletion(center="two_way"), (holes,)),
        "ranker of strengths": (
            skrank.TraceNormRanker(refit=True),
            (pairs, rng.integers(1, 9, len(pairs))),
        ),
        "photon counts": (
            skrank.RankOnePhaseRecovery(loss="poisson", fit_intercept=True),
            (real, rng.poisson(2 + 5 * (real @ real[0]) ** 2)),
        ),
        "many outputs": (
            skrank.HuberMatrixSensing(measurement="linear", fit_intercept=True),
            (real, responses),
        ),
        "fixed trace": (
            skrank.HuberMatrixSensing(trace_bound=3, fixed_trace=True, refit=True),
            usual["sensing"][1],
        ),
    }


def automatic_choices():
    """Like `problems`, for the data on which a default fit keeps state of another kind."""
    import pandas as pd

    rng, usual = np.random.default_rng(4), problems()
    (holes,), (real, _) = usual["imputer"][1], usual["sensing"][1]
    subject, week = np.divmod(np.arange(330), 3)
    weight = np.exp(rng.normal(size=110)[subject] + 0.1 * (week + rng.normal(size=330)))
    visits = pd.DataFrame(
        {
            "subject": [f"s{k}" for k in subject],
            "day": (np.datetime64("2024-01-01") + np.arange(330)).astype(str),
            "size": np.where(weight > 1, "large", "small"),
            "late": week > 1,
            "weight": np.where(rng.random(330) < 0.2, np.nan, weight),
            "dose": weight + 100 * (week == 0) + rng.normal(size=330),
        }
    )
    walk = np.where(rng.random((150, 2)) < 0.1, np.nan, rng.normal(size=(150, 2)).cumsum(axis=0))
    counts = rng.poisson(np.outer(rng.lognormal(3, 1, 60), np.arange(1, 13)))
    units = np.logspace(-2, 3, 12)
    responses = real @ np.outer(np.arange(5), [1, 2, -1]) + rng.normal(3, 0.1, (len(real), 3))
    return {
        "imputer of groups": (skrank.TraceNormMatrixCompletion(), (visits,)),
        "imputer with lags": (skrank.TraceNormMatrixCompletion(lags=2), (walk,)),
        "imputer of a given rank": (skrank.TraceNormMatrixCompletion(rank=3), (holes,)),
        "imputer at a ratio": (skrank.TraceNormMatrixCompletion(trace_ratio=0.5), (holes,)),
        "outlier detector, categories": (skrank.LowRankOutlierDetector(), (visits,)),
        "robust pca, mixed units": (skrank.RobustPCA(), (usual["robust pca"][1][0] * units,)),
        "robust pca, counts": (skrank.RobustPCA(n_components=2), (counts,)),
        "regression in mixed units": (
            skrank.HuberMatrixSensing(measurement="linear"),
            (real * units[:10:2], responses),
        ),
        "complex signal, real X": (
            skrank.RankOnePhaseRecovery(),
            (real, abs(real @ (real[0] + 1j * real[1])) ** 2),
        ),
    }


def with_added_users():
    """By name: a fitted estimator that has one user more, and the data of all its users."""
    fits = {}
    for name in ("recommender", "ranker"):
        model, data = problems()[name]
        first = data[0][:, 0] == data[0][0, 0]
        model.fit(*(part[~first] for part in data)).add_users(*(part[first] for part in data))
        fits[f"{name} with an added user"] = model, data
    return fits


def fitted_on_dask():
    """By name: an estimator fitted to Dask collections, and the same data in memory."""
    import dask.array as da
    import dask.dataframe as dd
    import pandas as pd

    fits = {}
    for name, (model, data) in problems().items():
        if name == "recommender":
            data = pd.DataFrame(data[0].astype(int), columns=["user", "item"]), pd.Series(data[1])
            fits["dask recommender"] = model.fit(*(dd.from_pandas(part, 2) for part in data)), data
        elif name in ("robust pca", "sensing"):
            model.fit(*(da.from_array(part, (len(part) // 2, -1)[: part.ndim]) for part in data))
            fits[f"dask {name}"] = model, data
    return fits


def as_numbers(table):
    """With a checksum in place of each cell that is not a float, such as a level."""
    if np.asarray(table).dtype.kind != "O":
        return table
    cells = (cell if isinstance(cell, float) else crc32(str(cell).encode()) for cell in table.flat)
    return np.fromiter(cells, float).reshape(table.shape)


def outputs(model, data):
    methods = "predict", "transform", "score_samples", "cell_scores"
    found = {name: getattr(model, name)(data[0]) for name in methods if hasattr(model, name)}
    if getattr(model, "_fields", {}).get("members"):  # format 1 has no intervals
        found["predict_interval"] = np.array(model.predict_interval(data[0]))
    found = {name: as_numbers(values) for name, values in found.items()}
    if isinstance(model, skrank.TraceNormRanker):  # training pairs have no score
        return found | {"recommend_many": model.recommend_many(data[0][:5, 0], n=2)[1]}
    return found | ({"score": model.score(*data)} if hasattr(model, "score") else {})


def plain(data):
    """Frames as dicts of arrays, so that a fixture does not depend on the version of pandas."""
    return tuple(
        {name: part[name].to_numpy() for name in part}
        if hasattr(part, "columns")
        else np.array(part)
        for part in data
    )


if __name__ == "__main__":
    unfitted = problems() | variants() | options() | automatic_choices()
    fits = {name: (model.fit(*data), data) for name, (model, data) in unfitted.items()}
    saved = {
        name: (model, plain(data), outputs(model, data))
        for name, (model, data) in (fits | with_added_users() | fitted_on_dask()).items()
    }
    with open(SAVED / f"{sys.argv[1]}.pickle", "xb") as file:
        pickle.dump(saved, file, protocol=4)
