"""
Gaps in a sensor series
=======================

By default the imputer fills each row from that row alone, so it knows nothing of time. With
``lags``, it also uses the neighbouring rows, and interpolates in time as well as across sensors.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

from skrank import TraceNormMatrixCompletion

rng, steps, sensors = np.random.default_rng(0), 800, 5
shared = gaussian_filter1d(rng.normal(size=(steps, 2)), 12, axis=0) @ rng.normal(size=(2, sensors))
local = gaussian_filter1d(rng.normal(size=(steps, sensors)), 6, axis=0)
truth = 10 * shared + 3 * local + 0.1 * rng.normal(size=(steps, sensors))
hidden = rng.random(truth.shape) < 0.15
hidden[100:106, 0] = True  # an outage
X = np.where(hidden, np.nan, truth)

# %%

plain = TraceNormMatrixCompletion().fit_transform(X)
imputer = TraceNormMatrixCompletion(lags=3).fit(X)
filled = imputer.transform(X)
lower, upper = (end[:, 0] for end in imputer.predict_interval(X))
for name, result in [("without lags", plain), ("with lags", filled)]:
    print(f"RMSE {name}: {np.sqrt(np.mean((result - truth)[hidden] ** 2)):.2f}")

# %%

shown = np.arange(60, 160)
gaps = shown[hidden[shown, 0]]
_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(shown, truth[shown, 0], color="0.6", label="Truth")
ax.plot(gaps, plain[gaps, 0], "x", color="C1", label="Without lags")
ax.vlines(gaps, lower[gaps], upper[gaps])
ax.plot(gaps, filled[gaps, 0], "o", color="C0", label="With lags, and 90% intervals")
ax.set(xlabel="Time", ylabel="First sensor")
ax.legend()
plt.show()
