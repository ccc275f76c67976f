"""
Imputation in a tuned pipeline
==============================

Three in ten of the breast cancer table's cells are hidden. A grid search tunes the imputer together
with the classifier that follows it, and the imputer's own path shows how it chooses its bound.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skrank import TraceNormMatrixCompletion
from skrank.plot import PathDisplay

complete, y = load_breast_cancer(return_X_y=True)
hidden = np.random.default_rng(0).random(complete.shape) < 0.3
X = np.where(hidden, np.nan, complete)

# %%
# The grid holds mean imputation, the default fit, and convex fits at three bounds.

pipeline = Pipeline(
    [
        ("impute", TraceNormMatrixCompletion()),
        ("scale", StandardScaler()),
        ("classify", LogisticRegression()),
    ]
)
imputers = [SimpleImputer(), TraceNormMatrixCompletion()]
grid = [
    {"impute": imputers, "classify__C": [0.1, 1]},
    {"impute__trace_bound": [30, 100, 300], "classify__C": [0.1, 1]},
]
search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3).fit(X, y)
for rank in np.argsort(search.cv_results_["rank_test_score"]):
    loss = -search.cv_results_["mean_test_score"][rank]
    print(f"log loss {loss:.3f}  {search.cv_results_['params'][rank]}")

# %%
# Alone, the imputer adds factors until the error on held-out cells stops falling.

imputer = TraceNormMatrixCompletion().fit(X)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
PathDisplay.from_estimator(imputer, ax=left)
left.set(ylabel="Held-out squared error", title="The automatic path")

scaler = StandardScaler().fit(complete)
truth, filled = scaler.transform(complete), scaler.transform(imputer.transform(X))
right.plot(truth[hidden], filled[hidden], ".", markersize=2, alpha=0.4)
right.axline((0, 0), slope=1, color="gray", linewidth=1)
right.set(xlabel="True value", ylabel="Filled value", title="Hidden cells, standardised")
plt.show()
