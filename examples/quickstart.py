"""
Quickstart
==========

Fill holes in scikit-learn's breast cancer table, and compare with mean imputation.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.impute import SimpleImputer

from skrank import TraceNormMatrixCompletion

table = load_breast_cancer().data
hidden = np.random.default_rng(0).random(table.shape) < 0.2
with_holes = np.where(hidden, np.nan, table)

model = TraceNormMatrixCompletion()
print(f"Error on the {hidden.sum()} hidden cells, in units of each column's spread")
for name, imputer in [("column means", SimpleImputer()), ("skrank", model)]:
    errors = (imputer.fit_transform(with_holes) - table) / table.std(axis=0)
    print(f"  {name:<13}{np.sqrt(np.mean(errors[hidden] ** 2)):.3f}")
print(f"The convex fit's objective, {model.objective_:.6g}, is proven", end=" ")
print(f"to be within {model.dual_gap_:.1e} of the optimum.")
