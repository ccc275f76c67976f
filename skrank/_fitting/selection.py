"""Choosing a model from cheap trial fits, before any convex problem is solved.

These are the parts from which each family builds its choice: `search_rank` grows factored fits,
`simplest` picks among trials, and `penalty_above_noise` turns the winner into a convex problem
whose optimum has a wide eigengap, and so is quick to solve and to prove.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.problem import Problem
from skrank._solvers.terms.regularizers import TracePenalty

from .noise import is_significant

FIRST_RANK = 4  # below it, a pass over the data costs the same at any rank
USED_SHARE = 0.75  # a fit that uses at most this share of its rank cap has found all the signal
NOISE_MARGIN = 1.2  # nearer to 1, the eigengap is too narrow for a quick proof
NARROW = 100  # with no more rows or columns than this, even full rank is cheap
FREE_FACTORS = 2_500_000  # numbers that the factors may hold, however few the entries
FOLDS, ENOUGH_HELD = 5, 1000  # held-out values, after which more add little
TRIAL_TOLERANCE = 1e-3  # on the gap of a convex fit that is only judged
MOST_LEVERAGE = 0.9  # beyond it, a model only copies a value, and leaving that out says nothing

Model = TypeVar("Model")


@dataclass(frozen=True, eq=False)
class Trial(Generic[Model]):
    """A cheap fit, and the evidence for it, in the solver's units.

    The evidence is ``held_out``, a loss for each held-out item. Where the noise is even enough for
    a test on the training data, it is the training ``loss`` and the number of ``parameters``.
    """

    kind: str
    rank: int
    model: Model
    noise: float  # the standard deviation that the fit leaves unexplained
    held_out: Array | None = None
    loss: float = np.nan
    parameters: int = 0

    @property
    def error(self) -> float:
        return self.noise if self.held_out is None else float(self.held_out.mean())

    def improves_on(self, simpler: "Trial") -> bool:
        """Whether it gains more than chance: one paired standard error, or `is_significant`."""
        if self.held_out is None or simpler.held_out is None:
            added = max(self.parameters - simpler.parameters, 0)
            return is_significant(simpler.loss - self.loss, added, self.noise**2)
        gains = simpler.held_out - self.held_out
        return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


def rank_budget(entries: int, shape: tuple[int, int], least: int = 2 * FIRST_RANK) -> int:
    """The highest rank to try: that whose factors hold twice as many numbers as the entries."""
    return max(least, max(2 * entries, FREE_FACTORS) // sum(shape))


def search_rank(
    grow: Callable[[Trial[Model], int], Trial[Model]],
    start: Trial[Model],
    limit: int,
    first: int = FIRST_RANK,
) -> list[Trial[Model]]:
    """``start``, and fits under a rank cap that doubles each time, for as long as they help.

    ``grow(last, cap)`` continues from the last trial, and drops the factors that it finds no
    use for.
    """
    trials, cap = [start], 0
    while cap < limit:
        cap = min(max(2 * cap, first), limit)
        trials.append(grow(trials[-1], cap))
        if trials[-1].rank <= USED_SHARE * cap or not trials[-1].improves_on(trials[-2]):
            break
    return trials


def simplest(trials: Sequence[Trial[Model]]) -> Trial[Model]:
    """The first of the trials, given simplest first, on which the best does not improve."""
    best = min(trials, key=lambda trial: trial.error)
    return next(trial for trial in trials if trial is best or not best.improves_on(trial))


def penalty_above_noise(problem: Problem, fit: LowRank) -> float:
    """A penalty that keeps out the noise: above the gradient's norm at a fit of the signal."""
    unpenalised = replace(problem, regularizer=TracePenalty(0.0))
    return NOISE_MARGIN * unpenalised.start(fit).dual_norm


def as_path(trials: Sequence[Trial], chosen: Trial, **columns: Sequence[float]) -> dict[str, Array]:
    """The attribute ``path_``. ``columns`` hold "alpha", "trace_bound" and "error" of each trial.

    A trial's "alpha" is the penalty that would admit no further direction. All are in the user's
    units.
    """
    return {name: np.array(values, float) for name, values in columns.items()} | {
        "kind": np.array([trial.kind for trial in trials]),
        "rank": np.array([trial.rank for trial in trials]),
        "chosen": np.array([trial is chosen for trial in trials]),
    }
