"""Drawing the level of a category from a model of numbers."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from skrank._backend.arrays import TINY, Array

TRUST = 2.0  # the precision of the prior that a model's log probabilities need no correction
TOLERANCE = 1e-6  # of the loss: far below the random error of a draw
LEAST_PROBABILITY = 1e-4  # lest one surprising row decide the correction


def corrected_probabilities(
    probabilities: Array, others: Array, levels: Array, rng: np.random.Generator
) -> Array:
    """The probabilities in the rows whose level is unknown (-1), corrected on the other rows.

    A Gaussian's probabilities are biased where holes depend on other columns, and a logistic
    regression on the observed rows is not. This one is on their logarithms and on ``others``, the
    centred cells of those columns. Its rows get random weights (the Bayesian bootstrap), for each
    draw's error.
    """
    logs, known = np.log(probabilities + LEAST_PROBABILITY), levels >= 0
    # The columns share one prior variance, so that many of them cannot overfit.
    others = np.nan_to_num(others)
    others /= np.sqrt(np.mean(others**2, axis=0) * others.shape[1]) + TINY
    design = np.column_stack([others, np.ones(len(others))])
    seen, truth = (logs[known], design[known]), levels[known, None] == np.arange(logs.shape[1])
    weights = rng.exponential(size=(len(truth), 1))

    def corrected(change: Array, logs: Array, design: Array) -> Array:
        moves = design @ change[1:].reshape(design.shape[1], -1)
        return log_softmax((1 + change[0]) * logs + moves, axis=1)

    def loss(change: Array) -> tuple[float, Array]:
        fitted = corrected(change, *seen)
        errors = weights * (np.exp(fitted) - truth)
        slope = np.append(np.sum(errors * seen[0]), seen[1].T @ errors)
        value = TRUST * change @ change / 2 - np.sum(weights * fitted * truth)
        return value, slope + TRUST * change

    change = np.zeros(1 + design.shape[1] * logs.shape[1])
    if known.any():
        change = minimize(loss, change, jac=True, method="L-BFGS-B", tol=TOLERANCE).x
    return np.exp(corrected(change, logs[~known], design[~known]))
