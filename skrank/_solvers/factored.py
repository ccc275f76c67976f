"""The fast path: eigenvectors to change the rank, L-BFGS on the factors for all the rest."""

import os
from collections.abc import Iterator

import numpy as np

from .arrays import TINY, inner
from .low_rank import LowRank
from .problem import BREADTH, Point
from .refine import Refiner
from .steps import Options, Step

P = lambda k, d: float(os.environ.get(k, d))
MAX_BREADTH = int(P("MB", 32))
MIN_STEPS, MAX_STEPS = int(P("S0", 5)), int(P("S1", 30))
GATE = P("GATE", 1)
GROWRED = P("GR", 0.3)
RED = P("RED", 0.05)
AGE = P("AGE", 3)


def factored(point: Point, options: Options) -> Iterator[Step]:
    """Grow and prune the atoms by a proximal step, then refine them on their factors."""
    problem, breadth = point.problem, BREADTH
    point = point if point.matrix.orthonormal else point.moved(point.matrix.svd())
    reweigh, refiner = _AtomStep(point), None
    while True:
        # Far from stationary, a large value beyond the factors says little about the rank.
        margin = GATE * refiner.stationarity if refiner else 0.0
        matrix, added, removed = reweigh(point, margin)
        if added == breadth:
            breadth = min(2 * breadth, MAX_BREADTH)
        elif 2 * added < breadth:
            breadth = max(breadth // 2, BREADTH)
        if refiner is None or added or removed or refiner.stale:
            refiner = (
                Refiner(
                    problem.misfit, problem.domain, matrix, _multiplier(point), reweigh.curvature
                )
                if matrix.rank
                else None
            )
        point = point.moved(matrix)  # lets go of the old gradient before a new one is made
        if refiner:
            point = point.moved(
                refiner.run(GROWRED if added else RED, MAX_STEPS // 2 if added else MAX_STEPS)
            )
        point.breadth = breadth
        yield Step(point, "grow" if added else "refine")


class _AtomStep:
    """A proximal gradient step on the weights of the current atoms and the fresh ones.

    Their right (or left) vectors are orthonormal, so this is a projected gradient step within
    their span. It sends a dead atom to exactly zero, which L-BFGS never would.
    """

    def __init__(self, point: Point) -> None:
        unit = point.spectrum.top.with_values(np.ones(1))
        self.curvature = point.problem.misfit.curvature(unit) or 1.0

    def __call__(self, point: Point, margin: float) -> tuple[LowRank, int, int]:
        """The new matrix, and how many atoms it gained and lost."""
        problem, spectrum, rank = point.problem, point.spectrum, point.matrix.rank
        wanted = spectrum.fresh.values > _multiplier(point) + margin
        fresh = spectrum.fresh.select(np.flatnonzero(wanted)[: problem.rank_limit - rank])
        atoms = point.matrix.plus(fresh)
        before = np.concatenate([point.matrix.values, np.zeros(fresh.rank)])
        pull = np.concatenate([spectrum.aligned, fresh.values])
        for attempt in range(30):
            step = 1 / self.curvature
            after = problem.domain.shrink(before + step * pull, step)[0]
            change = after - before
            size = inner(change, change)
            if size <= 1e-28 * inner(before, before):
                break
            met = problem.misfit.curvature(atoms.with_values(change)) / size
            if met <= 1.5 * self.curvature and (attempt or met >= 0.5 * self.curvature):
                break
            self.curvature = max(met, 1e-3 * self.curvature)
        added, kept = np.count_nonzero(after[rank:]), np.count_nonzero(after[:rank])
        return atoms.with_values(after), int(added), int(rank - kept)


def _multiplier(point: Point) -> float:
    """The penalty, or the current estimate of the bound's Lagrange multiplier."""
    domain = point.problem.domain
    pull = inner(point.spectrum.aligned, point.matrix.values)
    return domain.alpha + max(pull, 0.0) / (domain.radius + TINY)
