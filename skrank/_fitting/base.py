"""What the estimators share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrank._backend.memory import explain_exhaustion
from skrank._backend.threads import thread_count, use_threads
from skrank._backend.warnings import warn
from skrank._data.units import Units
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.registry import METHODS

from .callbacks import CallbackSupport, fit_task
from .parameters import SHARED_RULES, Rule, check_parameters, given
from .progress import progress_bar
from .run import Choice, Run, make_rng
from .saved_state import VersionedState

LINE_SEARCH_CAN_STALL = ("alt_cgpg", "cgcg", "cgcg_p")


class RecoveryWarning(UserWarning):
    """The measurements do not determine what was to be recovered."""


def with_fixed_signs(matrix: LowRank) -> LowRank:
    """The same matrix, with the largest entry of each right vector real and positive."""
    largest = matrix.right[np.abs(matrix.right).argmax(axis=0), np.arange(matrix.rank)]
    phases = np.abs(largest) / largest
    right = matrix.right * phases
    left = right if matrix.hermitian else matrix.left * phases
    return LowRank(left, matrix.values, right, matrix.orthonormal)


class TraceNormEstimator(CallbackSupport, VersionedState):
    """A subclass's ``fit`` opens `_fitting`, then reads, selects, solves, refits and records."""

    _rules: ClassVar[Mapping[str, Rule]] = {}  # for the parameters that a subclass adds

    trace_bound: Any
    alpha: Any
    solver: str
    step: str
    max_rank: int | None
    max_iter: int
    warm_start: bool
    n_jobs: int | None
    verbose: int

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    @contextmanager
    def _fitting(self, X: Any = None, y: Any = None) -> Iterator[Callable[[Units], Run]]:
        """Check the parameters, and hold the threads and the progress bar of one fit.

        Yields what makes the `Run`, once the data have been read and their units are known.
        """
        parameters = self.get_params(deep=False)
        check_parameters(parameters, {**SHARED_RULES, **self._rules})
        if self.alpha is not None and given(self.trace_bound) is not None:
            raise ValueError(
                f"Both trace_bound={self.trace_bound} and alpha={self.alpha} were given. They are "
                "two forms of one regularisation: set trace_bound='auto' or alpha=None."
            )
        if self.solver != "auto" and self.solver not in METHODS:
            names = ", ".join(map(repr, ["auto", *METHODS]))
            raise ValueError(f"solver={self.solver!r} is not a solver. The solvers are {names}.")
        if self.warm_start and hasattr(self, "_convex_factors"):
            parameters["init"] = "auto"
        before = dict(vars(self))
        try:
            with (
                explain_exhaustion(
                    f"This fit of {type(self).__name__}",
                    "Fit fewer rows or columns, set a small max_rank, or raise the limit.",
                ),
                self._threads(),
                fit_task(self, X, y) as stage,
                progress_bar(self.verbose, stage) as progress,
            ):
                yield partial(Run, parameters, progress, make_rng(parameters["random_state"]))
        except BaseException:  # a failed or interrupted fit leaves the last good one whole
            self.__dict__ = before
            raise

    def _threads(self) -> Any:
        return use_threads(thread_count(self.n_jobs))

    def _warm_start(self, datafit: Datafit, units: Units) -> LowRank | None:
        """The last fit's convex solution, if it is wanted and has the right shape."""
        if not (self.warm_start and hasattr(self, "_convex_factors")):
            return None
        left, values, right = self._convex_factors
        matrix = LowRank(right if left is None else left, values / units.matrix, right, True)
        alike = (matrix.shape, matrix.hermitian) == (datafit.shape, datafit.hermitian)
        return matrix if alike and right.dtype == datafit.dtype else None

    def _record(self, result: Result, units: Units, choice: Choice) -> None:
        """Set the attributes that describe the convex fit, and warn if it did not converge."""
        matrix = result.matrix
        left = None if matrix.hermitian else matrix.left
        self._convex_factors: Any = left, matrix.values * units.matrix, matrix.right
        self.objective_ = float(result.objective * units.objective + units.constant)
        self.dual_gap_ = float(result.gap * units.objective)
        self.converged_ = bool(result.converged)
        self.n_iter_ = len(result.history["objective"])
        self.trace_bound_ = float(result.trace_bound * units.matrix)
        self.alpha_ = float(result.alpha * units.gradient)
        self.convex_rank_ = matrix.rank
        self.eigengap_ = float(result.eigengap * units.gradient)
        self.history_ = dict(result.history)
        for name in ("objective", "dual_gap"):
            self.history_[name] = self.history_[name] * units.objective
        self.history_["objective"] += units.constant
        form = {"trace_bound": self.trace_bound_} if self.alpha is None else {"alpha": self.alpha}
        self.convex_params_ = form | choice.params
        self.__dict__.pop("path_", None)
        if choice.path is not None:
            self.path_ = choice.path
        if not result.converged:
            self._warn_unconverged(result.rank_capped, result.gap_asked * units.objective)

    def _record_model(self, matrix: LowRank, units: Units) -> LowRank:
        """Describe the final model, given in orthonormal form; return it with those signs."""
        matrix = with_fixed_signs(matrix.scaled(units.matrix))
        self.rank_ = matrix.rank
        self.components_ = np.ascontiguousarray(matrix.right.T)
        self.singular_values_ = matrix.values
        return matrix

    def _warn_unconverged(self, rank_capped: bool, asked: float) -> None:
        if rank_capped and self.max_rank == self.convex_rank_:
            remedy = f"max_rank={self.max_rank} keeps it from the optimum: raise it"
        elif rank_capped:
            remedy = f"A rank above {self.convex_rank_} would not fit in memory: regularise more"
        else:
            faster = "" if self.solver == "auto" else "use solver='auto', "
            if self.solver in LINE_SEARCH_CAN_STALL and self.step == "line_search":
                faster += "try step='fixed' (line search can stall this solver), "
            remedy = f"To go further, {faster}raise max_iter={self.max_iter} or loosen tol"
        clipped = " (but not met on the clipped residuals)" if self.dual_gap_ <= asked else ""
        warn(
            f"{type(self).__name__} stopped after {self.n_iter_} iterations with a duality gap of "
            f"{self.dual_gap_:.3g}, where {asked:.3g} was asked for{clipped}. {remedy}.",
            ConvergenceWarning,
        )
