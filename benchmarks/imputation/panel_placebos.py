"""Counterfactuals in three panels: the effect of Proposition 99, and placebo errors.

Usage: python -m benchmarks imputation.panel_placebos DIRECTORY [--runs 10]

DIRECTORY holds california_prop99.csv, CPS.csv and PENN.csv, from the R package synthdid. A placebo
hides the last third of the years of a fifth of the untreated units.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness
from skrank import TraceNormMatrixCompletion

PANELS = {
    "california_prop99": ("State", "Year", "PacksPerCapita"),
    "CPS": ("state", "year", "log_wage"),
    "PENN": ("country", "year", "log_gdp"),
}
MODELS = {
    'center="two_way"': TraceNormMatrixCompletion(center="two_way"),
    "fixed effects alone": TraceNormMatrixCompletion(center="two_way", trace_bound=0),
    'center="both"': TraceNormMatrixCompletion(center="both", scale=False),
    "defaults": TraceNormMatrixCompletion(),
}


def read(directory, name):
    unit, time, outcome = PANELS[name]
    return pd.read_csv(directory / f"{name}.csv", sep=";").pivot(
        index=unit, columns=time, values=outcome
    )


def gaps(model, panel, hidden):
    """Actual minus filled, in the hidden cells."""
    return (panel - model.fit_transform(np.where(hidden, np.nan, panel)))[hidden]


def placebo_error(model, panel, runs):
    squares = []
    for seed in range(runs):
        hidden = np.zeros(panel.shape, bool)
        units = np.random.default_rng(seed).permutation(len(panel))[: len(panel) // 5]
        hidden[units, -(panel.shape[1] // 3) :] = True
        squares.append(np.mean(gaps(model, panel, hidden) ** 2))
    return float(np.sqrt(np.mean(squares)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    sales, *others = (read(options.directory, name) for name in PANELS)
    treated = np.outer(sales.index == "California", sales.columns >= 1989)
    untreated = [panel.to_numpy() for panel in (sales.drop("California"), *others)]
    harness.print_table(
        ["Model", "Effect", "Effect, transposed", *PANELS],
        (
            (
                name,
                gaps(model, sales.to_numpy(), treated).mean(),
                gaps(model, sales.to_numpy().T, treated.T).mean(),
                *(placebo_error(model, panel, options.runs) for panel in untreated),
            )
            for name, model in MODELS.items()
        ),
    )
