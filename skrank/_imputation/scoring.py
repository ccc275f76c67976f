"""The imputer's score."""

import numpy as np

from skrank._backend.arrays import Array


def explained_share(errors: Array, deviations: Array) -> float:
    """R², from the errors of a prediction and of the baseline. With none at all it is 0."""
    if not deviations.any():
        return float(errors.size > 0 and not errors.any())
    size = np.abs(deviations).max()
    return float(1 - np.sum((errors / size) ** 2) / np.sum((deviations / size) ** 2))
