"""One call of ``fit``: the estimator's parameters, translated for the solvers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.memory import memory_limit, require_memory
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result, Settings, solve
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.steps import Options
from skrank._solvers.problem import BLOCK_SIZE, Problem
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall, TracePenalty

from .parameters import given
from .progress import Progress

FACTOR_COPIES = 24  # of the factors, that the fast path holds at its peak


@dataclass(frozen=True)
class Units:
    """What one unit of the solver's matrix and objective is worth in the user's terms."""

    matrix: float = 1.0
    objective: float = 1.0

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


def make_rng(random_state: Any) -> np.random.Generator:
    """None stands for a fixed seed, so that fits repeat by default."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(0 if random_state is None else random_state)


class Run:
    """Set `units` once the data are scaled. All that goes in and out is in the solver's units."""

    def __init__(self, parameters: dict[str, Any], progress: Progress) -> None:
        self._parameters, self._progress = parameters, progress
        self.rng = make_rng(parameters["random_state"])
        self.units = Units()

    @property
    def regularizer(self) -> Regularizer | None:
        """The bound or penalty that the user gave, or None if it is to be chosen."""
        alpha = given(self._parameters["alpha"], self.units.gradient)
        if alpha is not None:
            return TracePenalty(float(alpha))
        radius = given(self._parameters["trace_bound"], self.units.matrix)
        return None if radius is None else TraceBall(float(radius))

    @property
    def refits(self) -> bool:
        refit = self._parameters["refit"]
        return self.regularizer is None if refit == "auto" else bool(refit)

    @property
    def settings(self) -> Settings:
        parameters, units = self._parameters, self.units
        options = Options(
            beta=given(parameters["beta"], units.gradient / units.matrix),
            gap_estimate=given(parameters.get("gap_estimate"), units.gradient),
            step=parameters["step"],
            svd_rank=given(parameters["svd_rank"]),
            batch_size=given(parameters["batch_size"]),
        )
        tol, max_iter = float(parameters["tol"]), parameters["max_iter"]
        return Settings(parameters["solver"], options, tol, max_iter, report=self._progress)

    def require_room(
        self, shape: tuple[int, int], hermitian: bool = False, dtype: Any = float
    ) -> float:
        """Refuse a matrix whose first few factors would not fit. Returns the bytes for a rank."""
        height, width = map(int, shape)
        numbers = FACTOR_COPIES * (width if hermitian else height + width)
        per_rank = float(np.dtype(dtype).itemsize * numbers)
        require_memory(
            per_rank * min(self._parameters["max_rank"] or BLOCK_SIZE, BLOCK_SIZE, height, width),
            f"Fitting a {height:,} x {width:,} matrix",
            "Leave out the rows and columns that hold no data, or set a small max_rank.",
        )
        return per_rank

    def problem(self, datafit: Datafit, regularizer: Regularizer, **extras: Any) -> Problem:
        """The problem, with its rank capped where more would exhaust the memory."""
        (height, width), max_rank = datafit.shape, self._parameters["max_rank"]
        per_rank = self.require_room(datafit.shape, datafit.hermitian, datafit.dtype)
        affordable = memory_limit() / per_rank
        if affordable < min(max_rank or height, height, width):
            max_rank = max(int(affordable), 1)
        return Problem(datafit, regularizer, self.rng, max_rank=max_rank, **extras)

    def solve(
        self,
        problem: Problem,
        start: LowRank | None = None,
        sparse: Array | None = None,
        **changes: Any,
    ) -> Result:
        """The certified fit, by the user's solver and to the user's tolerance."""
        with self._progress.stage("Fitting"):
            return solve(problem, replace(self.settings, **changes), start, sparse)

    def trial(
        self,
        problem: Problem,
        start: LowRank | None = None,
        sparse: Array | None = None,
        **changes: Any,
    ) -> Result:
        """A rough, unproven fit by the fastest solver, on the way to an automatic choice."""
        rough = Settings(tol=1e-2, max_iter=30, proof=False, report=self._progress)
        with self._progress.stage("Choosing the bound"):
            return solve(problem, replace(rough, **changes), start, sparse)

    def solve_chosen(
        self,
        problem: Problem,
        start: LowRank | None = None,
        sparse: Array | None = None,
        **changes: Any,
    ) -> Result:
        """The certified fit of a problem with a chosen penalty, as the bound with that optimum."""
        if self._parameters["solver"] in ("auto", "factored"):
            chosen = ChosenBound(problem.regularizer.alpha)
            return self.solve(replace(problem, regularizer=chosen), start, sparse, **changes)
        found = self.trial(problem, start, sparse, tol=1e-4)
        bounded = replace(problem, regularizer=TraceBall(found.trace_bound))
        return self.solve(bounded, found.matrix, found.sparse, **changes)
