"""What the estimators share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

from sklearn.exceptions import ConvergenceWarning

from skrank._backend.memory import explain_exhaustion
from skrank._backend.threads import thread_count, use_threads
from skrank._backend.warnings import warn
from skrank._data.units import Units
from skrank._saved.fields import store_model
from skrank._saved.state import VersionedState
from skrank._solvers.driver import Result, Stop

from .callbacks import CallbackSupport, fit_task
from .family import Family
from .parameters import SHARED_RULES, Rule, check_parameters, check_regularisation
from .progress import progress_bar
from .run import Run, make_rng

LINE_SEARCH_CAN_STALL = ("alt_cgpg", "cgcg", "cgcg_p")


class RecoveryWarning(UserWarning):
    """The measurements do not determine what was to be recovered."""


class TraceNormEstimator(CallbackSupport, VersionedState):
    """An estimator with a bound on the trace norm. Its ``fit`` is one call of `_fit`."""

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
    _fields: dict[str, Any]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _fit(self, family: Family, X: Any, y: Any, **fit_params: Any) -> Self:
        """Read, select, prove, refit and record."""
        with self._running(X, y, fit_params) as run:
            data = family.read(self, X, y, **fit_params)
            if run.parameters.get("trace_ratio") is not None:
                run = _with_bound_from_ratio(family, data, run)
            choice = family.select(data, run)
            run = run.in_units(choice.units)
            convex = run.prove(choice)
            model = family.refit(data, run, choice, convex)
            store_model(self, model)
            self._record(convex, run.units, choice.params | model.convex_params_, choice.path)
        return self

    @contextmanager
    def _running(self, X: Any, y: Any, fit_params: dict[str, Any]) -> Iterator[Run]:
        """Check the parameters, and hold the threads and the progress bar of one fit."""
        parameters = self.get_params(deep=False)
        check_parameters(parameters, {**SHARED_RULES, **self._rules})
        check_regularisation(parameters)
        previous = getattr(self, "_convex_factors", None) if self.warm_start else None
        if previous is not None:
            parameters["init"] = "auto"
        before = dict(vars(self))
        try:
            with (
                explain_exhaustion(
                    f"This fit of {type(self).__name__}",
                    "Fit fewer rows or columns, set a small max_rank, or raise the limit.",
                ),
                self._threads(),
                fit_task(self, X, y, fit_params) as stage,
                progress_bar(self.verbose, stage) as progress,
            ):
                rng = make_rng(parameters["random_state"])
                yield Run(parameters, progress, rng, previous=previous)
        except BaseException:  # a failed or interrupted fit leaves the last good one whole
            self.__dict__ = before
            raise

    def _threads(self) -> Any:
        return use_threads(thread_count(self.n_jobs))

    def _record(self, result: Result, units: Units, params: dict[str, Any], path: Any) -> None:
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
        self.beta_ = float(result.beta * units.gradient / units.matrix)
        self.history_ = dict(result.history)
        for name in ("objective", "dual_gap"):
            self.history_[name] = self.history_[name] * units.objective
        self.history_["objective"] += units.constant
        form = {"trace_bound": self.trace_bound_} if self.alpha is None else {"alpha": self.alpha}
        unset = {name: None for name in ("trace_ratio", "rank") if getattr(self, name, None)}
        self.convex_params_ = form | unset | params
        self.__dict__.pop("path_", None)
        if path is not None:
            self.path_ = path
        if not result.converged:
            self._warn_unconverged(result.stop, result.gap_asked * units.objective)

    def _warn_unconverged(self, stop: Stop, asked: float) -> None:
        if stop == "max_rank" and self.max_rank == self.convex_rank_:
            remedy = f"max_rank={self.max_rank} keeps it from the optimum: raise it"
        elif stop == "budget":
            remedy = (
                "The proof ran out of the work that an automatic fit allows it. The model is "
                f"complete and the gap is true; to close it, raise max_iter={self.max_iter}"
            )
        elif stop == "max_rank":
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


def _with_bound_from_ratio(family: Family, data: Any, run: Run) -> Run:
    """The run that states ``trace_ratio`` as a number, in the form that an automatic fit chose."""
    pilot = family.select(data, run.with_parameters(solver="auto", init="auto", refit="auto"))
    bound = run.parameters["trace_ratio"] * pilot.signal_norm * pilot.units.matrix
    # A named solver does the whole solve, so that solvers can be compared.
    run = replace(run, pilot=pilot if run.parameters["solver"] == "auto" else None)
    return run.with_parameters(**pilot.params, trace_bound=float(bound))
