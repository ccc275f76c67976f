"""One call of ``fit``: the estimator's parameters, translated for the solvers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.memory import memory_limit, require_memory
from skrank._data.sparse import require_indexable
from skrank._data.units import Units
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result, Settings, solve
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.steps import Options
from skrank._solvers.problem import BLOCK_SIZE, Problem
from skrank._solvers.registry import Method
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall, TracePenalty

from .parameters import given
from .progress import Progress
from .start import requested_start

FACTOR_COPIES = 24  # of the factors, that the fast path holds at its peak
PROOF_PASSES = 4000  # over the data, near the rank that was chosen: some forty times the usual


def make_rng(random_state: Any) -> np.random.Generator:
    """None stands for a fixed seed, so that fits repeat by default."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(0 if random_state is None else random_state)


@dataclass(frozen=True, eq=False)
class Choice:
    """What selection settles: the trial that won, and the convex problem to prove.

    ``params`` are the estimator's parameters that state this problem, in the user's units, apart
    from the trace bound, which the solution gives. All else is in the solver's units.
    """

    problem: Problem
    start: LowRank | None = None
    sparse: Array | None = None  # the start of the problem's sparse block
    params: dict[str, Any] = field(default_factory=dict)
    path: dict[str, Array] | None = None  # explains an automatic choice
    units: Units = Units()
    selected: Any = None  # what the family's refit needs of the trials
    signal_norm: float = np.nan  # the trace norm of the unshrunk signal, by an automatic choice
    fastest: str | Method = "auto"  # what solver="auto" stands for
    fixed_trace: bool = False  # the problem is a `Traceless` one


def require_factor_memory(
    shape: tuple[int, int], max_rank: int | None, hermitian: bool = False, dtype: Any = float
) -> float:
    """Refuse a matrix whose first few factors would not fit. Returns the bytes for a rank."""
    require_indexable(shape)
    height, width = map(int, shape)
    numbers = FACTOR_COPIES * (width if hermitian else height + width)
    per_rank = float(np.dtype(dtype).itemsize * numbers)
    require_memory(
        per_rank * min(max_rank or BLOCK_SIZE, BLOCK_SIZE, height, width),
        f"Fitting a {height:,} x {width:,} matrix",
        "Leave out the rows and columns that hold no data, or set a small max_rank.",
    )
    return per_rank


@dataclass(frozen=True, eq=False)
class Run:
    """One fit's parameters and random numbers. All that goes in and out is in ``units``."""

    parameters: dict[str, Any]
    progress: Progress
    rng: np.random.Generator
    units: Units = Units()
    previous: Any = None  # the factors of the last fit's convex solution, under ``warm_start``
    pilot: Choice | None = None  # the automatic choice behind ``trace_ratio``, as a start

    def in_units(self, units: Units) -> "Run":
        return replace(self, units=units)

    def with_parameters(self, **changes: Any) -> "Run":
        return replace(self, parameters=self.parameters | changes)

    def warm_start(self, datafit: Datafit) -> LowRank | None:
        """The last fit's convex solution, if it is wanted and has the right shape."""
        if self.previous is None:
            return None
        left, values, right = self.previous
        matrix = LowRank(right if left is None else left, values / self.units.matrix, right, True)
        alike = (matrix.shape, matrix.hermitian) == (datafit.shape, datafit.hermitian)
        return matrix if alike and right.dtype == datafit.dtype else None

    def rank_for(self, shape: tuple[int, int]) -> int | None:
        """The final model's rank, if the user gave it."""
        rank = self.parameters.get("rank")
        if rank and rank > min(shape):
            raise ValueError(
                f"rank={rank} is more than a {shape[0]} x {shape[1]} matrix can have. Use at most "
                f"{min(shape)}, or rank=None."
            )
        return rank and int(rank)

    @property
    def regularizer(self) -> Regularizer | None:
        """The bound or penalty that the user gave, or None if it is to be chosen."""
        alpha = given(self.parameters["alpha"], self.units.gradient)
        if alpha is not None:
            return TracePenalty(float(alpha))
        radius = given(self.parameters["trace_bound"], self.units.matrix)
        return None if radius is None else TraceBall(float(radius))

    @property
    def refits(self) -> bool:
        refit = self.parameters["refit"]
        return self.regularizer is None if refit == "auto" else bool(refit)

    @property
    def on_fast_path(self) -> bool:
        return self.parameters["solver"] in ("auto", "factored")

    @property
    def settings(self) -> Settings:
        parameters, units = self.parameters, self.units
        options = Options(
            beta=given(parameters.get("beta"), units.gradient / units.matrix),
            gap_estimate=given(parameters.get("gap_estimate"), units.gradient),
            step=parameters.get("step", "line_search"),
            svd_rank=given(parameters.get("svd_rank")),
            batch_size=given(parameters.get("batch_size")),
        )
        tol, max_iter = float(parameters["tol"]), parameters["max_iter"]
        return Settings(parameters["solver"], options, tol, max_iter, report=self.progress)

    def problem(self, datafit: Datafit, regularizer: Regularizer, **extras: Any) -> Problem:
        """The problem, with its rank capped where more would exhaust the memory."""
        (height, width), max_rank = datafit.shape, self.parameters["max_rank"]
        per_rank = require_factor_memory(datafit.shape, max_rank, datafit.hermitian, datafit.dtype)
        affordable = memory_limit() / per_rank
        if affordable < min(max_rank or height, height, width):
            max_rank = max(int(affordable), 1)
        return Problem(datafit, regularizer, self.rng, max_rank=max_rank, **extras)

    def prove(self, choice: Choice, **changes: Any) -> Result:
        """The certified fit, by the user's solver and to the user's tolerance."""
        problem, start, sparse = choice.problem, choice.start, choice.sparse
        settings = replace(self.settings, **changes)
        if settings.solver == "auto":
            settings = replace(settings, solver=choice.fastest)
        if self.regularizer is None and self.on_fast_path:
            # The model is already chosen, so its proof must not hold it back for long.
            width = (start.rank if start else 0) + BLOCK_SIZE
            passes = PROOF_PASSES * max(settings.max_iter / Settings.max_iter, 1)
            settings = replace(settings, budget=passes * width)
        if isinstance(problem.regularizer, ChosenBound) and not self.on_fast_path:
            # The papers' solvers take a bound: give them the one that has this penalty's optimum.
            penalised = replace(problem, regularizer=TracePenalty(problem.regularizer.alpha))
            found = self.trial(penalised, start, sparse, tol=1e-4)
            problem = replace(problem, regularizer=TraceBall(found.trace_bound))
            start, sparse = found.matrix, found.sparse
        init = self.parameters.get("init", "auto")
        start = requested_start(init, problem, self.units, settings.options.svd_rank) or start
        with self.progress.stage("Fitting"):
            result = solve(problem, settings, start, sparse)
        return result.with_full_trace() if choice.fixed_trace else result

    def trial(
        self,
        problem: Problem,
        start: LowRank | None = None,
        sparse: Array | None = None,
        **changes: Any,
    ) -> Result:
        """A rough, unproven fit by the fastest solver, on the way to an automatic choice."""
        rough = Settings(tol=1e-2, max_iter=30, proof=False, report=self.progress)
        with self.progress.stage("Choosing the bound"):
            return solve(problem, replace(rough, **changes), start, sparse)
