"""
A panel's counterfactual
========================

Three of forty regions adopt a policy, which lowers their outcome by 4. They were already growing
faster than the others, so difference in differences is biased. Matrix completion learns each
region's own trend from the untreated cells.
"""

import matplotlib.pyplot as plt
import numpy as np

from skrank import TraceNormMatrixCompletion

rng = np.random.default_rng(0)
years = np.arange(1995, 2025)
trends = np.stack([(years - 1995) / 6, np.sin(years / 2)])
exposures = rng.normal(size=(40, 2))
exposures[:3, 0] = [0.8, 1.0, 1.2]
outcome = 50 + 5 * rng.normal(size=(40, 1)) + exposures @ trends + 0.3 * rng.normal(size=(40, 30))
treated = np.outer(np.arange(40) < 3, years >= 2017)
outcome[treated] -= 4

# %%
# Hide the treated cells. With a bound of 0, only the region and year effects are left.

untreated = np.where(treated, np.nan, outcome)
models = {
    "matrix completion": TraceNormMatrixCompletion(center="two_way"),
    "difference in differences": TraceNormMatrixCompletion(center="two_way", trace_bound=0),
}
figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.plot(years, outcome[:3].mean(axis=0), "k", label="observed")
for name, model in models.items():
    fitted = model.fit(untreated).predict_entries(*np.indices(outcome.shape))
    effect = (outcome - fitted)[treated].mean()
    ax.plot(years, fitted[:3].mean(axis=0), "--", label=f"{name}: effect {effect:.1f}")
ax.axvline(2016.5, color="gray", linewidth=1)
ax.set(xlabel="Year", ylabel="Mean of the treated regions")
ax.legend()
plt.show()
