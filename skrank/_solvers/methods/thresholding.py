"""Soft-thresholding a truncated SVD, which solves the problem when every cell is observed."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.linalg.spectral import leading
from skrank._solvers.problem import BLOCK_SIZE, Point

from .steps import Options, Step

SPARE_SHARE = 0.25  # further directions, which speed up those just above the threshold


def thresholded_svd(point: Point, options: Options) -> Iterator[Step]:
    """Each step refines the target's leading atoms by one round of block Krylov iteration.

    It holds a few copies of the factors, where L-BFGS would hold two dozen.
    """
    problem, atoms = point.problem, point.matrix
    target, count = cast(AllCells, problem.datafit).target, _with_spare(atoms.rank)
    while True:
        count = min(count, problem.rank_limit + BLOCK_SIZE)
        atoms = leading(target, count, atoms, np.inf, problem.rng)[0]
        allowed = atoms.select(slice(problem.rank_limit))
        values = problem.regularizer.shrink(allowed.values, 1.0)[0]
        point = point.moved(
            allowed.with_values(values * (allowed.values > 1e-14 * atoms.values[0]))
        )
        rank = point.matrix.rank
        count = 2 * count if rank >= count else max(count, _with_spare(rank))
        yield Step(point, "threshold")


def _with_spare(rank: int) -> int:
    return rank + max(BLOCK_SIZE, int(SPARE_SHARE * rank))
