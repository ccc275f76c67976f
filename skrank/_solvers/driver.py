"""The one loop that stops, records and reports."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Literal, TypeAlias

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.datafits.restricted import spread_evenly
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.pruning import prune_negligible_atoms, prune_stale_atoms
from skrank._solvers.methods.steps import Options, Step

from .certificate import Tolerance, duality_gap, gap_to_zero, prove
from .problem import Point, Problem
from .registry import Method, find_method

HISTORY = ("objective", "dual_gap", "rank", "time", "step", "certified")
Stop: TypeAlias = Literal["converged", "max_rank", "max_iter", "budget"]


@dataclass(frozen=True)
class Settings:
    solver: str | Method = "auto"
    options: Options = Options()
    tol: float = 1e-4
    max_iter: int = 1000
    proof: bool = True  # False: trust the estimated gap, for fits whose gap nobody will see
    budget: float = np.inf  # of work: passes over the data, each times the rank and 1 more
    tolerance: type[Tolerance] = Tolerance  # what ``tol`` is relative to
    report: Callable[[float, float], None] | None = None  # told each gap and the gap asked for


@dataclass(frozen=True, eq=False)
class Result:
    matrix: LowRank  # in orthonormal form
    sparse: Array | None  # None if there was no block, or the solver had it minimised out
    objective: float
    gap: float
    gap_asked: float
    stop: Stop  # why the run ended
    rank_capped: bool  # the matrix has the highest rank allowed, converged or not
    trace_bound: float
    alpha: float
    descent_values: Array  # estimates of the leading values of minus the gradient
    history: dict[str, Array]
    beta: float  # the smoothness that the solver ended with, or NaN if it reads none

    @property
    def converged(self) -> bool:
        return self.stop == "converged"

    @property
    def eigengap(self) -> float:
        """The gradient's value at the solution's rank, less the next one."""
        values = np.append(self.descent_values, 0.0)
        rank = min(self.matrix.rank, len(values) - 1)
        return max(float((values[rank - 1] if rank else self.alpha) - values[rank]), 0.0)

    def with_full_trace(self, centre: LowRank | None = None) -> "Result":
        """The result that this solution of a `Traceless` problem stands for."""
        matrix, trace = self.matrix, self.trace_bound
        if (unused := trace - matrix.trace_norm) > 1e-12 * trace:
            centre = centre or spread_evenly(1.0, matrix.shape[0], matrix.right.dtype)
            matrix = matrix.plus(centre.scaled(unused)).svd()
        return replace(self, matrix=matrix)


def solve(
    problem: Problem, settings: Settings, start: LowRank | None = None, sparse: Array | None = None
) -> Result:
    """Iterate from a warm start, or zero, until the gap is proven small or ``max_iter``."""
    method = settings.solver
    if isinstance(method, str):
        method = find_method(method, problem)
    problem = method.prepare(problem)
    tolerance, began = settings.tolerance(problem, settings.tol), perf_counter()
    step = Step(problem.start(start, sparse), "start")
    steps = method.steps(step.point, settings.options)

    rows: list[tuple[float, float, int, float, str, bool]] = []
    iteration, next_proof, proof_wait, work = 0, 0, 1, 0
    while True:
        point = step.point
        gap, values = gap_to_zero(point), np.zeros(1)
        exact = tolerance.met(gap)  # with no residual left, there is no spectrum to look at
        work += step.passes * (point.matrix.rank + 1)
        spent = iteration == settings.max_iter or work > settings.budget
        last = exact or spent or _stalled_at_cap(point, rows, settings.tol)
        checked = last or iteration % method.check_every == 0
        if checked and not exact:
            gap, values = duality_gap(point, point.dual_norm), point.spectrum.values
            penalty_matches = problem.regularizer.penalty_matches(
                point.matrix.values.sum(), point.dual_norm
            )
            if last or (penalty_matches and iteration >= next_proof and tolerance.met(gap)):
                if settings.proof:
                    gap, values = prove(point, tolerance)
                last = last or tolerance.met(gap)
                next_proof, proof_wait = iteration + proof_wait, 2 * proof_wait
        if checked and settings.report:
            settings.report(gap.value, tolerance.asked(gap))
        if iteration or last:  # a start that is already optimal counts as the one iteration
            value, time = gap.value if checked else np.nan, perf_counter() - began
            rank = min(point.matrix.rank, problem.rank_limit)
            rows.append((gap.objective, value, rank, time, step.kind, step.certified))
        if last:
            break
        del point, step  # a gradient is as large as the data
        step, iteration = next(steps), iteration + 1

    dual_norm, beta = max(float(values[0]), 0.0), step.beta
    if method.reads_beta and not iteration:
        beta = settings.options.smoothness(point).value
    if method.leaves_stale_atoms and problem.regularizer.bounded:
        point, gap = prune_stale_atoms(point, gap)
    if exact and problem.regularizer.bounded and problem.datafit.smooth:
        point, gap = prune_negligible_atoms(point, gap, tolerance)
    matrix = point.matrix.svd()
    rows[-1] = gap.objective, gap.value, matrix.rank, *rows[-1][3:]
    trace_bound, alpha = problem.regularizer.both_forms(matrix.trace_norm, dual_norm)
    stop: Stop = "max_iter" if work <= settings.budget else "budget"
    stop = "converged" if tolerance.met(gap) else "max_rank" if _at_cap(point) else stop
    return Result(
        matrix=matrix,
        sparse=point.sparse,
        objective=gap.objective,
        gap=gap.value,
        gap_asked=tolerance.asked(gap),
        stop=stop,
        rank_capped=_at_cap(point),
        beta=beta,
        trace_bound=trace_bound,
        alpha=alpha,
        descent_values=values,
        history=dict(zip(HISTORY, map(np.array, zip(*rows, strict=True)), strict=True)),
    )


def _at_cap(point: Point) -> bool:
    return point.problem.rank_limit <= point.matrix.rank and (
        point.problem.rank_limit < min(point.matrix.shape)
    )


def _stalled_at_cap(point: Point, rows: list[tuple], tol: float) -> bool:
    """Whether ``max_rank`` has stopped both the objective and the gap from improving."""
    if len(rows) < 20 or not _at_cap(point):
        return False
    objectives, gaps = np.array([row[:2] for row in rows[-20:]]).T
    flat = np.ptp(objectives[10:]) <= 1e-3 * tol * abs(objectives[-1])
    return bool(flat and np.nanmin(gaps[10:]) > 0.99 * np.nanmin(gaps[:10]))
