"""How often pooled 95% intervals for regression slopes hold the truth.

python -m benchmarks imputation.pooling [--repeats N] [--rows N]

A real table stands for the population. Each repeat samples its rows with replacement, hides a fifth
of the cells, and regresses one column on the rest, with standard errors that allow uneven noise.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import t

from benchmarks import harness
from benchmarks.imputation.mixed_tables import load, with_holes
from skrank import TraceNormMatrixCompletion

REGRESSIONS = {  # the outcome, and then its predictors
    "mosaicData::SaratogaHouses": [
        "price",
        "livingArea",
        "landValue",
        "age",
        "bathrooms",
        "centralAir",
    ],
    "ISLR::Carseats": ["Sales", "Price", "CompPrice", "Advertising", "Age", "ShelveLoc"],
    "AER::CPS1985": ["wage", "education", "experience", "gender", "union"],
}
DRAWS = 10


def regress(frame, columns):
    """The slopes, and their HC3 variances."""
    design = pd.get_dummies(frame[columns[1:]], drop_first=True).assign(one=1).to_numpy(float)
    solver, y = np.linalg.pinv(design), frame[columns[0]].to_numpy()
    residuals = (y - design @ (solver @ y)) / (1 - np.einsum("ij,ji->i", design, solver))
    return (solver @ y)[:-1], (solver**2 @ residuals**2)[:-1]


def pooled(tables, columns):
    """The estimates and the half-widths of their intervals, by Rubin's rules."""
    slopes, variances = np.array([regress(table, columns) for table in tables]).swapaxes(0, 1)
    if len(tables) == 1:
        return slopes[0], 1.96 * np.sqrt(variances[0])
    between = (1 + 1 / len(tables)) * slopes.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    degrees = (len(tables) - 1) * (total / between) ** 2
    return slopes.mean(axis=0), t.ppf(0.975, degrees) * np.sqrt(total)


def coverage(name, columns, repeats, rows):
    population, hits = load(name)[columns], []
    truth = regress(population, columns)[0]
    for seed in range(repeats):
        sample = population.sample(rows, replace=True, random_state=seed, ignore_index=True)
        holed, imputer = with_holes(sample, seed), TraceNormMatrixCompletion()
        filled = imputer.set_output(transform="pandas").fit_transform(holed)
        analyses = [sample], [filled], imputer.sample(holed, DRAWS, seed)
        results = (pooled(tables, columns) for tables in analyses)
        hits.append([np.abs(estimate - truth) <= half for estimate, half in results])
    return name, *np.mean(hits, axis=(0, 2)).tolist(), float(np.mean(hits, axis=0)[2].min())


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--rows", type=int, default=400)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "No values in")  # a few rows lose every cell
    harness.print_table(
        ["table", "no holes", "one fill", f"{DRAWS} draws", "their worst slope"],
        (coverage(*case, arguments.repeats, arguments.rows) for case in REGRESSIONS.items()),
    )
