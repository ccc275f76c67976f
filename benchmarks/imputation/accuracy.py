"""Fills and intervals on real mixed tables, at default settings, beside iterated forests.

python -m benchmarks imputation.accuracy [--forests FILE.json] [--masks N]

A fifth of the cells are hidden at random. The forests take minutes: their results are kept in the
file, and read from it on later runs.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.imputation.mixed_tables import (
    OTHERS,
    TABLES,
    errors,
    iterated_forests,
    load,
    with_holes,
)
from skrank import TraceNormMatrixCompletion


def timed(task):
    start = time.process_time()
    return task(), time.process_time() - start


def forests(key, holed, truth, path):
    known = json.loads(path.read_text()) if path and path.exists() else {}
    if key not in known:
        filled, seconds = timed(lambda: iterated_forests(holed))
        known[key] = [*errors(filled, holed, truth), seconds]
        if path:
            path.write_text(json.dumps(known))
    return known[key]


def intervals(imputer, holed, truth):
    """The coverage of 90% intervals, and their mean width over that of the column's quantiles."""
    numbers = truth.select_dtypes(float)
    lower, upper = (end[numbers.columns] for end in imputer.predict_interval(holed))
    hidden, slack = holed[numbers.columns].isna().to_numpy(), 1e-9 * numbers.std()
    inside = (lower - slack <= numbers) & (numbers <= upper + slack)
    plain = (numbers.quantile(0.95) - numbers.quantile(0.05)) / numbers.std()
    widths = ((upper - lower) / numbers.std()).to_numpy()[hidden]
    return inside.to_numpy()[hidden].mean(), widths.sum() / (hidden @ plain).sum()


def compare(name, seed, path):
    truth = load(name)
    holed = with_holes(truth, seed)
    imputer = TraceNormMatrixCompletion().set_output(transform="pandas")
    filled, seconds = timed(lambda: imputer.fit_transform(holed))
    ours = [*errors(filled, holed, truth), seconds]
    pairs = np.column_stack([ours, forests(f"{name} {seed}", holed, truth, path)])
    return [*pairs.ravel(), *intervals(imputer, holed, truth)], imputer.refit_


def rows(names, masks, path):
    table = []
    for name in names:
        figures, refits = zip(*(compare(name, seed, path) for seed in range(masks)), strict=True)
        table.append(np.mean(figures, axis=0))
        yield name, refits[0], *("" if x != x else x for x in table[-1].tolist())
    yield "mean", "", *np.nanmean(table, axis=0).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--forests", type=Path)
    parser.add_argument("--masks", type=int, default=1)
    arguments = parser.parse_args()
    TraceNormMatrixCompletion().fit(with_holes(load(TABLES[5]), 0))  # compiles
    header = ["table", "`refit_`", "RMSE", "forests", "MAE", "forests", "wrong category", "forests"]
    header += ["seconds", "forests", "coverage", "width"]
    for names in (TABLES, OTHERS):
        harness.print_table(header, rows(names, arguments.masks, arguments.forests))
