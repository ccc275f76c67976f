"""
Principal components of a table with wrong cells
================================================

The breast cancer table has 30 measurements of each of 569 tumours. Here one cell in twenty is
entered wrongly: ten times too large, as when a decimal point slips. That is enough to ruin
ordinary PCA, but ``RobustPCA`` sets those cells aside.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import PCA
from sklearn.preprocessing import RobustScaler

from skrank import RobustPCA

table, benign = load_breast_cancer(return_X_y=True)
wrong = np.random.default_rng(0).random(table.shape) < 0.05
typed = np.where(wrong, 10 * table, table)

# One threshold serves all the columns, so they need one scale, which the errors must not set.
scaler = RobustScaler().fit(typed)
clean, X = scaler.transform(table), scaler.transform(typed)

model = RobustPCA().fit(X)
flagged = np.abs(model.sparse_) > 3
print(f"rank {model.rank_}; flagged {flagged[wrong].sum()} of {wrong.sum()} wrong cells", end=" ")
print(f"and {flagged[~wrong].sum()} of {(~wrong).sum()} sound ones")
before, after = (np.abs(cells - clean)[wrong].mean() for cells in (X, model.low_rank_))
print(f"mean error of the wrong cells: {before:.2f} as typed, {after:.2f} in low_rank_")

# %%
# The first two components, coloured by diagnosis.

views = {
    "PCA of the true table": PCA(2).fit_transform(clean),
    "PCA with wrong cells": PCA(2).fit_transform(X),
    "RobustPCA with wrong cells": model.transform(X)[:, :2],
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (title, points) in zip(axes, views.items(), strict=True):
    for label, group in (("benign", benign == 1), ("malignant", benign == 0)):
        ax.scatter(*points[group].T, s=8, alpha=0.7, label=label)
    ax.set(title=title, xticks=[], yticks=[])
axes[0].legend()
plt.show()
