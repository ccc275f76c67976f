"""
One-bit completion with any loss
================================

Only signs are seen: each is +1 with a probability that a matrix of rank 3 sets, through the
logistic function. No estimator has this loss, so it goes to `minimize`, which needs only its value
and its slopes at the observed entries.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from skrank import minimize

rng, shape = np.random.default_rng(0), (300, 200)
logits = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
signs = np.where(rng.random(shape) < expit(logits), 1.0, -1.0)
draw = rng.random(shape)
train, held_out = np.nonzero(draw < 0.3), np.nonzero(draw > 0.95)
seen = signs[train]


def logistic_loss(x):
    return np.logaddexp(0, -seen * x).sum(), -seen * expit(-seen * x)


# %%
# Held-out signs choose the bound. Each result proves how close it is to its own optimum.

bounds, losses, fits = [100, 200, 400, 600, 800, 1100], [], []
for bound in bounds:
    result = minimize(logistic_loss, shape, trace_bound=bound, entries=train)
    U, s, V = result.factors
    fits.append((U * s) @ V.T)
    losses.append(np.logaddexp(0, -signs * fits[-1])[held_out].mean())
    print(f"bound {bound:4}: rank {len(s):2}, loss {result.fun:.1f}, gap {result.dual_gap:.1g}")

# %%
# The best bound gives probabilities for the signs that were never seen.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(bounds, losses, "o-", label="Fitted")
left.axhline(np.logaddexp(0, -signs * logits)[held_out].mean(), color="gray", label="True matrix")
left.set(xlabel="trace_bound", ylabel="Log loss on held-out signs")
left.legend()
right.plot(expit(logits[held_out]), expit(fits[np.argmin(losses)][held_out]), ".", markersize=2)
right.axline((0, 0), slope=1, color="gray", linewidth=1)
right.set(xlabel="True probability of +1", ylabel="Fitted probability")
plt.show()
