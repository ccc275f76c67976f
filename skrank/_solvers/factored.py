"""The fast path: eigenvectors to change the rank, L-BFGS on the factors for all the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import TINY, Array, inner
from .lbfgs import lbfgs
from .low_rank import LowRank
from .problem import BREADTH, Point, Problem
from .steps import Options, Step

import os
P = lambda k, d: float(os.environ.get(k, d))
MAX_BREADTH = int(P("MB", 32))
MIN_STEPS, MAX_STEPS = int(P("S0", 5)), int(P("S1", 30))
GATE=P("GATE",1); GROWRED=P("GR",0.3); RED=P("RED",0.05); AGE=P("AGE",3)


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
            refiner = _Refiner(problem, matrix, point, reweigh.curvature) if matrix.rank else None
        point = point.moved(matrix)  # lets go of the old gradient before a new one is made
        if refiner:
            point = point.moved(refiner.run(GROWRED if added else RED, added > 0))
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


@dataclass
class _Layout:
    """The factors and one slack variable as a single real vector."""

    shape: tuple[int, int]
    rank: int
    hermitian: bool
    dtype: type

    def factors(self, vector: Array) -> tuple[Array, Array]:
        rows = vector[:-1].view(self.dtype).reshape(-1, self.rank)
        return (rows, rows) if self.hermitian else (rows[: self.shape[0]], rows[self.shape[0] :])

    def pack(self, left: Array, right: Array, slack: float) -> Array:
        rows = self.shape[0] if self.hermitian else sum(self.shape)
        vector = np.empty(rows * self.rank * np.dtype(self.dtype).itemsize // 8 + 1)
        first, second = self.factors(vector)
        first[:], vector[-1] = left, slack
        if not self.hermitian:
            second[:] = right
        return vector


class _Refiner:
    """L-BFGS on ``W = L Rᴴ``, where ``‖W‖* = min ½(‖L‖² + ‖R‖²)`` makes the penalty smooth.

    Under a bound, the factors and a slack variable are scaled onto a sphere, which turns the
    constraint into an unconstrained problem that is always feasible.
    """

    def __init__(self, problem: Problem, matrix: LowRank, near: Point, curvature: float) -> None:
        self._misfit, self._domain = problem.misfit, problem.domain
        self._layout = _Layout(matrix.shape, matrix.rank, matrix.hermitian, self._misfit.dtype)
        self._share = 1.0 if matrix.hermitian else 0.5  # the trace norm per squared length
        self._rounds, self._stuck, self.stationarity = 0, False, 0.0

        left, right = matrix.factors()
        radius = self._domain.radius
        unused = radius - matrix.values.sum() if self._domain.bounded else 0.0
        slack = np.sqrt(unused / self._share) if unused > 1e-12 * radius else 0.0
        first, second = self._misfit.factor_curvatures(left, right, curvature)
        ridge = _multiplier(near) + 1e-3 * curvature * matrix.values
        both_parts = 1 + 1j if np.iscomplexobj(left) else 1
        diagonal = self._layout.pack(
            both_parts * (first + ridge),
            both_parts * (second + ridge),
            ridge.max() + curvature * inner(matrix.values, matrix.values) * (slack / radius) ** 2,
        )
        start = self._layout.pack(left, right, slack)
        self._steps = lbfgs(self._objective, start, 2 * self._share * diagonal)
        self._position, self._norm = next(self._steps)

    @property
    def stale(self) -> bool:
        """Whether to start afresh, with balanced factors and a new preconditioner."""
        return self._stuck or self._rounds >= AGE

    def run(self, reduction: float, brief: bool) -> LowRank:
        """Step until the gradient has shrunk by ``reduction``, within limits."""
        goal = reduction * self._norm
        for taken in range(1, (MAX_STEPS // 2 if brief else MAX_STEPS) + 1):
            state = next(self._steps, None)
            if state is None:
                self._stuck = True
                break
            self._position, self._norm = state
            if taken >= MIN_STEPS and self._norm <= goal:
                break
        self._rounds += 1
        scaled = self._on_sphere(self._position)[0]
        length = np.sqrt(inner(scaled[:-1], scaled[:-1]))
        self.stationarity = 0.0 if self._stuck else self._norm / (2 * self._share * length + TINY)
        return LowRank.from_factors(*self._layout.factors(scaled))

    def _on_sphere(self, position: Array) -> tuple[Array, float]:
        if not self._domain.bounded:
            return position, 1.0
        scale = np.sqrt(self._domain.radius / (self._share * inner(position, position)))
        return scale * position, scale

    def _objective(self, position: Array) -> tuple[float, Array]:
        position, scale = self._on_sphere(position)
        value, left, right = self._misfit.factor_gradient(*self._layout.factors(position))
        gradient = self._layout.pack(left, right, 0.0)
        squared_length, alpha = inner(position, position), self._domain.alpha
        weight = -inner(gradient, position) / squared_length if self._domain.bounded else alpha
        gradient += weight * position
        if 2 * self._share * scale != 1:
            gradient *= 2 * self._share * scale
        return value + alpha * self._share * squared_length, gradient
