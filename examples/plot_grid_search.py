"""
Searching the bound, then the solver
====================================

The bound changes the answer, so a score on held-out rows chooses it. The solver, β and the gap
estimate change only the time, so a second search times them at that bound.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skrank import RankOnePhaseRecovery
from skrank.datasets import make_phase_retrieval
from skrank.metrics import neg_solve_time

data = make_phase_retrieval(30, 600, noise=0.3, random_state=0)
X, y = 250 * data.X, data.y  # as an instrument with its own gain would give them
pipeline = Pipeline(
    [("gain", FunctionTransformer(lambda X: X / 250)), ("phase", RankOnePhaseRecovery())]
)

# %%
# ``trace_ratio`` has no unit, so this grid suits any data. Add ``None`` to let the automatic fit
# compete.

ratios = [0.25, 0.5, 1, 1.5]
bounds = GridSearchCV(pipeline, {"phase__trace_ratio": ratios}, cv=3).fit(X, y)
print(bounds.best_params_)

# %%
# The papers' fast rates need an optimum of rank one, which their ratio of 0.5 gives. One fit there
# reports ``beta_`` and ``eigengap_``, on which the grids for β and the gap estimate are centred.

pipeline.set_params(phase__trace_ratio=0.5, phase__solver="fwpg", phase__tol=1e-6)
anchor = pipeline.fit(X, y)["phase"]
factors = np.array([0.1, 1, 10])
grid = [
    {"phase__solver": ["auto", "fw"]},
    {"phase__solver": ["fwpg"], "phase__beta": anchor.beta_ * factors},
    {"phase__solver": ["regfw"], "phase__gap_estimate": anchor.eigengap_ * factors},
]
solvers = GridSearchCV(pipeline, grid, scoring=neg_solve_time, cv=3).fit(X, y)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(ratios, bounds.cv_results_["mean_test_score"], "o-")
left.set(xlabel="trace_ratio", ylabel="Score on held-out rows")
labels = ["auto", "fw"] + [f"{s} × {f:g}" for s in ("fwpg, β", "regfw, gap") for f in factors]
right.barh(labels, -1000 * solvers.cv_results_["mean_test_score"])
right.set(xlabel="Milliseconds of the convex solve")
plt.show()
