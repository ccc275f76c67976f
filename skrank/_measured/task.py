"""One fit: the initial fit, the convex problem that it chooses, and the refit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.run import Run
from skrank._solvers.driver import Result
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Huber, Loss
from skrank._solvers.terms.regularizers import ChosenBound, Regularizer, TraceBall

from . import diagnosis
from .choice import choose_alpha, choose_threshold
from .data import ScaledRows
from .initial_fit import FactoredFit, InitialFitter
from .refit import finish, unshrunk

TRIAL_ITERATIONS = 12


@dataclass(eq=False)
class MeasurementTask:
    """The data in the solver's units, and what has been learned about them so far."""

    run: Run
    data: ScaledRows
    problem: Problem
    fitter: InitialFitter
    search: Callable[
        ["MeasurementTask"], FactoredFit
    ]  # the estimator's way to the initial fit's answer
    regularizer: Regularizer | None  # None while it is left to the initial fit
    start: LowRank | None
    fit: FactoredFit | None = None  # the initial fit's answer, if anything needed it
    rough: Result | None = None  # a convex fit made on the way to that answer
    threshold: float = np.inf  # of the convex problem's loss
    doubt: str | None = None

    def initial_fit(self) -> FactoredFit:
        self.fit = self.fit or self.search(self)
        return self.fit

    def solve(self, loss: Loss, **changes: Any) -> Result:
        """The certified fit, with the given regulariser or with the one chosen."""
        problem = self.problem = replace(self.problem, datafit=self.data.datafit.with_loss(loss))
        if self.regularizer is not None:
            start = self.start or (self.fit.matrix if self.fit else None)
            return self.run.solve(replace(problem, regularizer=self.regularizer), start, **changes)
        fit, rough = self.initial_fit(), self.rough
        if rough is None:
            start, sparse = fit.matrix, None
            alpha = choose_alpha(problem, fit) if start.rank and not fit.exact else 0.0
        else:  # below the noise, the gradient is proportional to the threshold
            share = self.threshold / fit.threshold if self.threshold < fit.threshold else 1.0
            alpha, start, sparse = share * rough.alpha, rough.matrix, rough.sparse
        if not alpha:  # the start is an unconstrained optimum
            problem = replace(problem, regularizer=TraceBall(start.trace_norm))
            return self.run.solve(problem, start, sparse, **changes)
        problem = replace(problem, regularizer=ChosenBound(alpha))
        return self.run.solve(problem, start, sparse, **changes)

    def solve_huber(self, threshold: float | None) -> Result:
        """The fit at this threshold, or at one that suits the noise and the shrinkage."""
        if threshold is not None:
            self.threshold = float(threshold)
            return self.solve(Huber(self.threshold))
        fit, settings = self.initial_fit(), self.run.settings
        self.threshold = choose_threshold(self.fitter, fit, self.regularizer)
        # A tiny threshold is quick only while the convex optimum stays that close to the data.
        brief = min(settings.max_iter, TRIAL_ITERATIONS)
        while settings.solver == "auto" and self.threshold < self.fitter.easy_threshold:
            result = self.solve(Huber(self.threshold), max_iter=brief)
            if result.converged or settings.max_iter <= TRIAL_ITERATIONS:
                return result
            self.threshold *= 30
        return self.solve(Huber(self.threshold))

    def refit(self, convex: LowRank) -> LowRank:
        """Drop the ranks that only fit noise, and undo the shrinkage of the others."""
        if not convex.rank:
            if self.regularizer is None and self.problem.block is None:
                self.doubt = self.doubt or diagnosis.only_noise(self.fitter, convex)
            return convex
        fit, fitter = self.initial_fit(), self.fitter
        fit = unshrunk(fitter, fit, convex, automatic=self.regularizer is None)
        model = finish(fitter, fit)
        self.doubt = self.doubt or diagnosis.other_solution(fitter, fit, self.run.rng)
        if not fit.exact:
            self.doubt = self.doubt or diagnosis.only_noise(fitter, model)
        return model

    def path(self, alpha: float) -> dict[str, Array]:
        """The attribute ``path_``, which ends at the chosen rank and penalty."""
        units, last = self.run.units, self.initial_fit()
        steps = [
            (fit, dual_norm)
            for fit, dual_norm in self.fitter.path
            if fit.matrix.rank < last.matrix.rank
        ]
        fits, alphas = zip(*steps, (last, alpha), strict=True)
        return {
            "alpha": np.array(alphas) * units.gradient,
            "trace_bound": np.array([fit.matrix.trace_norm for fit in fits]) * units.matrix,
            "rank": np.array([fit.matrix.rank for fit in fits]),
            "error": np.sqrt([fit.variance for fit in fits]) * self.data.scales.target,
            "chosen": np.array([fit is last for fit in fits]),
        }
