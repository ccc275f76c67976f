"""Choosing the ranker's penalty and refit by the NDCG of held-out pairs.

One truncated SVD gives the solution at every penalty down to its last value, so each trial
decomposes once and scores many ranks.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skrank._backend.arrays import Array
from skrank._fitting.selection import MOST_LEVERAGE, Trial, search_rank
from skrank._solvers.datafits.all_cells import AllCells
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.linalg.spectral import leading

from .ndcg import LIST_LENGTH, ndcg
from .strengths import StrengthScaling, popularity, with_values, without_zeros
from .top_items import ItemLists, ItemSearch

HELD_OUT_SHARE = 0.15  # of the pairs of the test users
LEAST_HELD_OUT = 30  # fewer pairs cannot tell two models apart
TEST_USERS, TEST_CELLS = 2000, 2e7  # so many users, or more while their lists are this cheap
FIRST_RANK = 16  # below it, popularity hides the gain from each doubling
ACCURACY = 0.1  # of a trial's singular vectors, relative to the root mean square singular value
PENALTY_MARGIN = 1.02  # over the first value left out, which a trial knows only from below
LEAST_PENALTY = 1e-6  # over the top value: a decomposition of the square sees no lower


class Candidate(NamedTuple):
    scaling: StrengthScaling
    rank: int
    values: Array  # the singular values of the scaled training matrix
    exact: bool = False  # the user asked for this rank, so no margin may lower it

    @property
    def alpha(self) -> float:
        """The penalty that admits no further direction."""
        left_out = max(np.append(self.values, 0.0)[self.rank], LEAST_PENALTY * self.values[0])
        return float(left_out if self.exact else PENALTY_MARGIN * left_out)

    @property
    def trace_norm(self) -> float:
        return float(np.maximum(self.values - self.alpha, 0).sum())

    @property
    def matrix_rank(self) -> int:
        """Below ``rank``, where values lie within the margin."""
        return int(np.sum(self.values > self.alpha))


def make_filter(atoms: LowRank, divisors: Array, candidate: Candidate) -> tuple[Array, Array]:
    """The encoder and the decoder, by which a scaled row x scores ``x @ encoder @ decoder.T``.

    The convex fit keeps the share ``1 − α/σ`` of each direction. The refit keeps ``1 − α²/σ²``, as
    probabilistic PCA does, and divides by one minus each item's leverage, which leaves the item's
    own column out of the regression, as in Steck's EASE (2019).
    """
    rank = candidate.matrix_rank
    right, ratios = atoms.right[:, :rank], candidate.alpha / atoms.values[:rank]
    if not candidate.scaling.balances_items:
        return right * (1 - ratios), right
    kept = 1 - ratios**2
    leverages = np.minimum(right**2 @ kept, MOST_LEVERAGE)
    return right * kept / divisors[:, None], right * (divisors / (1 - leverages))[:, None]


def decompose(
    datafit: AllCells, rank: int, hint: LowRank | None, rng: np.random.Generator
) -> LowRank:
    """The leading atoms of the scaled matrix, roughly: more than ``rank``, or all."""
    accuracy = ACCURACY * np.sqrt(datafit.energy / min(datafit.shape))
    return leading(datafit.target, rank + 1, hint, accuracy, rng)[0]


@dataclass(eq=False)
class HeldOutSearch:
    """Trials on all but some pairs of some users, each judged by those users' ``1 − NDCG``."""

    train: csr_array
    users: Array
    gains: csr_array  # a row for each of those users
    limit: int
    rng: np.random.Generator
    trials: list[Trial[Candidate]] = field(default_factory=list)
    atoms: dict[StrengthScaling, LowRank] = field(default_factory=dict)  # the next starts

    @classmethod
    def of(cls, strengths: csr_array, limit: int, rng: np.random.Generator) -> HeldOutSearch | None:
        """None if too few pairs can be held out."""
        (height, width), counts = strengths.shape, np.diff(strengths.indptr)
        users = rng.permutation(np.flatnonzero(counts > 1))
        tested = np.zeros(height, bool)
        tested[users[: max(TEST_USERS, int(TEST_CELLS / width))]] = True
        held = np.repeat(tested, counts)
        held[held] = rng.random(held.sum()) < HELD_OUT_SHARE
        if held.sum() < LEAST_HELD_OUT:
            return None
        train, gains = (
            without_zeros(with_values(strengths, strengths.data * part)) for part in (~held, held)
        )
        users = np.flatnonzero((np.diff(gains.indptr) > 0) & (np.diff(train.indptr) > 0))
        return cls(train, users, gains[users], limit, rng) if len(users) > 1 else None

    def run(self, refits: bool) -> None:
        """Fill ``trials``: the convex fits first, and each kind by rising rank."""
        vectors = np.ones((len(self.users), 1)), popularity(self.train)[:, None]
        errors = self._errors(*vectors)
        popular = Trial("convex", 0, Candidate(StrengthScaling(), 0, np.zeros(0)), np.nan, errors)
        search_rank(partial(self._grow, StrengthScaling()), popular, self.limit, FIRST_RANK)
        values = self.atoms[StrengthScaling()].values
        empty = Candidate(StrengthScaling(), 0, values)
        self.trials.insert(0, Trial("convex", 0, empty, np.nan, errors))
        if refits:
            scaling = self.best_scaling(min(FIRST_RANK, self.limit), 0)
            search_rank(partial(self._grow, scaling), popular, self.limit, FIRST_RANK)

    def best_scaling(self, cap: int, above: int | None = None) -> StrengthScaling:
        """The best scaling with balanced items, at the rank ``cap`` or at any from ``above``."""
        above = cap - 1 if above is None else above
        best = self._grow(StrengthScaling(1.0, True), None, cap, above)
        for power in (0.5, 0.0) if np.ptp(self.train.data) else ():  # these tame a heavy tail
            trial = self._grow(StrengthScaling(power, True), None, cap, above)
            best = trial if trial.improves_on(best) else best
        return best.model.scaling

    def _grow(
        self, scaling: StrengthScaling, last: object, cap: int, above: int = 0
    ) -> Trial[Candidate]:
        """The best trial with this scaling, once those up to the rank ``cap`` have been made."""
        own = [trial for trial in self.trials if trial.model.scaling == scaling]
        if not own or own[-1].rank < cap:
            datafit, divisors = scaling.datafit(self.train)
            hint = self.atoms.get(scaling) or next(iter(self.atoms.values()), None)
            atoms = self.atoms[scaling] = decompose(datafit, cap, hint, self.rng)
            rows = scaling.of_users(self.train[self.users])
            for rank in _ranks(own[-1].rank if own else above, cap):
                candidate = Candidate(scaling, rank, atoms.values)
                encoder, decoder = make_filter(atoms, divisors, candidate)
                errors = self._errors(rows @ encoder, decoder)
                own.append(Trial(kind_of(scaling), rank, candidate, np.nan, errors))
                self.trials.append(own[-1])
        return min(own, key=attrgetter("error"))

    def _errors(self, user_vectors: Array, item_vectors: Array) -> Array:
        def block(run: slice) -> tuple[Array, ItemLists]:
            seen = ItemLists.of_rows(self.train.indptr, self.train.indices, self.users[run])
            return user_vectors[run], seen

        lists = ItemSearch(item_vectors).best_for_all(len(self.users), block, LIST_LENGTH)[0]
        return 1 - ndcg(lists, self.gains)


def kind_of(scaling: StrengthScaling) -> str:
    if not scaling.balances_items:
        return "convex"
    return {1.0: "balanced", 0.5: "balanced_sqrt", 0.0: "balanced_binary"}[scaling.power]


def _ranks(above: int, cap: int) -> list[int]:
    """Two ranks to each doubling, and ``cap`` itself."""
    grid = np.round(2 ** (np.arange(62) / 2)).astype(int)
    return [*np.unique(grid[(above < grid) & (grid < cap)]).tolist(), cap]
