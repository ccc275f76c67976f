"""
A table of numbers and categories
=================================

Two of the wine table's columns become categories, and a quarter of all cells are hidden. One
imputer fills every column, and hands the rest of the pipeline a frame with the same dtypes.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.datasets import load_wine
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skrank import TraceNormMatrixCompletion

complete, cultivar = load_wine(return_X_y=True, as_frame=True)
y = complete.pop("alcohol")
complete["cultivar"] = pd.Categorical.from_codes(cultivar, ["first", "second", "third"])
complete["colour"] = pd.qcut(complete.pop("color_intensity"), 3, ["pale", "medium", "deep"])
X = complete.mask(np.random.default_rng(0).random(complete.shape) < 0.25)

imputer = TraceNormMatrixCompletion(min_value=0).set_output(transform="pandas")
filled = imputer.fit_transform(X)
print(filled[["proline", "cultivar", "colour"]].head())

# %%
# In a pipeline, each fold's holes are filled from that fold's training rows alone.

encode = make_column_transformer(
    (OneHotEncoder(), make_column_selector(dtype_include="category")), remainder=StandardScaler()
)
folds = KFold(4, shuffle=True, random_state=0)
scores = cross_val_score(make_pipeline(imputer, encode, RidgeCV()), X, y, cv=folds)
print(f"R² for alcohol: {scores.mean():.2f}")

# %%
# The hidden categories, against their fills.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for ax, name in zip(axes, ["cultivar", "colour"], strict=True):
    holes = X[name].isna()
    counts = pd.crosstab(complete[name][holes], filled[name][holes].rename("filled as"))
    counts.plot.bar(ax=ax, rot=0, ylabel="Hidden cells")
plt.show()
