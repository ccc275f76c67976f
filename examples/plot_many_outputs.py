"""
Regression with many outputs
============================

Thirty responses depend on twenty features through only three combinations of them, and one
response in twenty was recorded wrongly. Ridge regression fits each response alone and believes
every value. A low-rank Huber fit shares what it learns among the responses, and finds the errors.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import RidgeCV

from skrank import HuberMatrixSensing

rng = np.random.default_rng(0)
coefficients = rng.standard_normal((30, 3)) @ rng.standard_normal((3, 20)) / 4
X = rng.standard_normal((150, 20))
clean = X @ coefficients.T + rng.uniform(0, 10, 30) + 0.5 * rng.standard_normal((150, 30))
wrong = rng.random(clean.shape) < 0.05
y = clean + 20 * wrong

model = HuberMatrixSensing(measurement="linear").fit(X, y)
print(f"rank {model.rank_}; flagged {model.outliers_[wrong].mean():.0%} of the wrong values")

ridge = RidgeCV(np.geomspace(0.1, 1000, 9))
estimates = {
    "Ridge": ridge.fit(X, y).coef_,
    "Ridge, on clean responses": ridge.fit(X, clean).coef_,
    "HuberMatrixSensing": model.coef_,
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, (name, found) in zip(axes, estimates.items(), strict=True):
    error = np.linalg.norm(found - coefficients) / np.linalg.norm(coefficients)
    ax.scatter(coefficients, found, s=4)
    ax.set(title=f"{name}\nerror {error:.2f}", xlabel="True coefficient")
axes[0].set_ylabel("Estimate")
plt.show()
