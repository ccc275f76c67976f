"""
Multiple imputation with Rubin's rules
======================================

A regression on a table that was filled once takes the fills for facts, so its confidence intervals
are too narrow. Tables drawn by ``sample`` differ as much as the holes are uncertain, and pooling
their regressions gives honest intervals.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import t
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from skrank import TraceNormMatrixCompletion

names = ["age", "sex", "bmi", "bp", "s3", "s5"]
diabetes = load_diabetes(as_frame=True).frame
complete = scale(diabetes[[*names, "target"]])
X = np.where(np.random.default_rng(0).random(complete.shape) < 0.3, np.nan, complete)


def regress(table):
    """The slopes of the last column on the others, and their variances."""
    design = np.column_stack([table[:, :-1], np.ones(len(table))])
    slopes, squares, *_ = np.linalg.lstsq(design, table[:, -1], rcond=None)
    noise = squares[0] / (len(design) - design.shape[1])
    return slopes[:-1], noise * np.linalg.inv(design.T @ design).diagonal()[:-1]


# %%
# The outcome is among the imputer's columns. Without it, the draws would be unrelated to the
# outcome, and would weaken every slope.

imputer = TraceNormMatrixCompletion().fit(X)
slopes, variances = np.array([regress(table) for table in imputer.sample(X, 20)]).swapaxes(0, 1)
between = (1 + 1 / len(slopes)) * slopes.var(axis=0, ddof=1)
total = variances.mean(axis=0) + between
degrees_of_freedom = (len(slopes) - 1) * (total / between) ** 2

# %%

results = {
    "No holes": (*regress(complete), len(X)),
    "One fill": (*regress(imputer.transform(X)), len(X)),
    "20 draws, pooled": (slopes.mean(axis=0), total, degrees_of_freedom),
}
_, ax = plt.subplots(layout="constrained")
for k, (label, (slope, variance, degrees)) in enumerate(results.items()):
    half = t.ppf(0.975, degrees) * np.sqrt(variance)
    ax.errorbar(slope, np.arange(len(names)) + 0.2 * (k - 1), xerr=half, fmt="o", label=label)
ax.set(yticks=range(len(names)), yticklabels=names, xlabel="Slope, with its 95% interval")
ax.legend()
plt.show()
