"""What the generators share: argument checks and gross errors."""

from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils import check_scalar

from skrank._backend.arrays import Array

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def check_counts(**counts: Any) -> None:
    """Each must be a positive integer, or None for its default."""
    for name, count in counts.items():
        if count is not None:
            check_scalar(count, name, Integral, min_val=1)


def check_levels(at_most: float = np.inf, **levels: Any) -> None:
    for name, level in levels.items():
        check_scalar(level, name, Real, min_val=0, max_val=at_most)
        if not np.isfinite(level):
            raise ValueError(f"{name} == {level}, must be finite.")


def check_rank(rank: int, *sides: int) -> None:
    check_scalar(rank, "rank", Integral, min_val=1, max_val=min(sides))


def random_mask(rng: np.random.Generator, size: int, fraction: float) -> Array:
    """True at exactly that fraction of the positions, up to rounding."""
    return rng.permutation(size) < round(fraction * size)
