"""One fit: the pilot, the convex problem that it chooses, and the refit."""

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
from skrank._solvers.terms.regularizers import Domain, TraceBall, TracePenalty

from . import diagnosis
from .choice import choose_alpha, choose_threshold
from .data import Data
from .initial_fit import Fit, Pilot
from .refit import finish, unshrunk

TRIAL_ITERATIONS = 12


@dataclass(eq=False)
class Task:
    """The data in the solver's units, and what has been learned about them so far."""

    run: Run
    data: Data
    problem: Problem
    pilot: Pilot
    search: Callable[["Task"], Fit]  # the estimator's way to the pilot's answer
    domain: Domain | None  # None while it is left to the pilot
    start: LowRank | None
    fit: Fit | None = None  # the pilot's answer, if anything needed it
    rough: Result | None = None  # a convex fit made on the way to that answer
    threshold: float = np.inf  # of the convex problem's loss
    doubt: str | None = None

    def pilot_fit(self) -> Fit:
        self.fit = self.fit or self.search(self)
        return self.fit

    def solve(self, loss: Loss, **changes: Any) -> Result:
        """The certified fit, on the user's domain or on the one that the pilot chooses."""
        problem = self.problem = replace(self.problem, misfit=self.data.misfit.with_loss(loss))
        if self.domain is not None:
            start = self.start or (self.fit.matrix if self.fit else None)
            return self.run.solve(replace(problem, domain=self.domain), start, **changes)
        fit, rough = self.pilot_fit(), self.rough
        if rough is None:
            start, sparse = fit.matrix, None
            alpha = choose_alpha(problem, fit) if start.rank and not fit.exact else 0.0
        else:  # below the noise, the gradient is proportional to the threshold
            share = self.threshold / fit.threshold if self.threshold < fit.threshold else 1.0
            alpha, start, sparse = share * rough.alpha, rough.matrix, rough.sparse
        if not alpha:  # the start is an unconstrained optimum
            problem = replace(problem, domain=TraceBall(start.trace_norm))
            return self.run.solve(problem, start, sparse, **changes)
        problem = replace(problem, domain=TracePenalty(alpha))
        return self.run.solve_chosen(problem, start, sparse, **changes)

    def solve_huber(self, threshold: float | None) -> Result:
        """The fit at this threshold, or at one that suits the noise and the shrinkage."""
        if threshold is not None:
            self.threshold = float(threshold)
            return self.solve(Huber(self.threshold))
        fit, settings = self.pilot_fit(), self.run.settings
        self.threshold = choose_threshold(self.pilot, fit, self.domain)
        # A tiny threshold is quick only while the convex optimum stays that close to the data.
        brief = min(settings.max_iter, TRIAL_ITERATIONS)
        while settings.solver == "auto" and self.threshold < self.pilot.easy_threshold:
            result = self.solve(Huber(self.threshold), max_iter=brief)
            if result.converged or settings.max_iter <= TRIAL_ITERATIONS:
                return result
            self.threshold *= 30
        return self.solve(Huber(self.threshold))

    def refit(self, convex: LowRank) -> LowRank:
        """Drop the ranks that only fit noise, and undo the shrinkage of the others."""
        if not convex.rank:
            if self.domain is None and self.problem.block is None:
                self.doubt = self.doubt or diagnosis.only_noise(self.pilot, convex)
            return convex
        fit, pilot = self.pilot_fit(), self.pilot
        fit = unshrunk(pilot, fit, convex, automatic=self.domain is None)
        model = finish(pilot, fit)
        self.doubt = self.doubt or diagnosis.rival(pilot, fit, self.run.rng)
        if not fit.exact:
            self.doubt = self.doubt or diagnosis.only_noise(pilot, model)
        return model

    def path(self, alpha: float) -> dict[str, Array]:
        """The attribute ``path_``, which ends at the chosen rank and penalty."""
        units, last = self.run.units, self.pilot_fit()
        steps = [(fit, top) for fit, top in self.pilot.path if fit.matrix.rank < last.matrix.rank]
        fits, alphas = zip(*steps, (last, alpha), strict=True)
        return {
            "alpha": np.array(alphas) * units.gradient,
            "trace_bound": np.array([fit.matrix.trace_norm for fit in fits]) * units.matrix,
            "rank": np.array([fit.matrix.rank for fit in fits]),
            "error": np.sqrt([fit.variance for fit in fits]) * self.data.scales.target,
            "chosen": np.array([fit is last for fit in fits]),
        }
