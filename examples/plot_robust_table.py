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
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrank import RobustPCA

table, benign = load_breast_cancer(return_X_y=True)
wrong = np.random.default_rng(0).random(table.shape) < 0.05
typed = np.where(wrong, 10 * table, table)

model = RobustPCA(n_components=2, scale=True).fit(typed)
flagged = model.sparse_ != 0
print(f"flagged {flagged[wrong].sum()} of {wrong.sum()} wrong cells", end=" ")
print(f"and {flagged[~wrong].sum()} of {(~wrong).sum()} good ones")
pca = make_pipeline(StandardScaler(), PCA(2))
print("explained by PCA of the true table:", pca.fit(table)[-1].explained_variance_ratio_.round(2))
print("explained by RobustPCA:", model.explained_variance_ratio_.round(2))

# %%
# The first two components, coloured by diagnosis.

views = {
    "PCA of the true table": pca.fit_transform(table),
    "PCA with wrong cells": pca.fit_transform(typed),
    "RobustPCA with wrong cells": model.transform(typed),
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (title, points) in zip(axes, views.items(), strict=True):
    for label, group in (("benign", benign == 1), ("malignant", benign == 0)):
        ax.scatter(*points[group].T, s=8, alpha=0.7, label=label)
    ax.set(title=title, xticks=[], yticks=[])
axes[0].legend()
plt.show()
