"""The solvers work on data of moderate size; `Units` converts their results back."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Units:
    """What one unit of the solver's matrix and objective is worth in the user's terms."""

    matrix: float = 1.0
    objective: float = 1.0
    constant: float = 0.0  # a part of the user's objective that the solver's leaves out
    transposed: bool = False  # whether the solver's matrix is the transpose of the user's

    def __post_init__(self) -> None:
        if not (1e-290 < self.matrix < 1e290 and 1e-290 < self.objective < 1e290):
            raise ValueError(
                "At this scale of the data, the solution or its objective is beyond the range of "
                "floating point. Rescale them, to within about 1e-50 to 1e50."
            )

    @property
    def gradient(self) -> float:
        return self.objective / self.matrix


def working_unit(size: float) -> float:
    """What to divide data of this size by: 1 if they are moderate, else an exact power of two."""
    return 1.0 if size == 0 or 2**-10 < size < 2**10 else float(2.0 ** np.floor(np.log2(size)))
