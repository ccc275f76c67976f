"""Entries to fit and entries to judge by, and when a path on them has gone far enough."""

from dataclasses import dataclass

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank

from .model import EntryModel, mean_square_error
from .offsets import Offsets, fit_offsets
from .refit_variational import FIRST_RANK, affordable_rank, refit_variational

COSTLY = 5e6  # entries times rank: below this, the rest of the path is quick anyway


@dataclass(frozen=True, eq=False)
class Split:
    """Entries to fit, with offsets of their own, and entries to judge by."""

    train: EntryData
    offsets: Offsets
    datafit: Datafit
    test: EntryData
    growth: float  # how much larger the penalty should be on all the entries

    @classmethod
    def of(cls, observed: EntryData, held: Array, center: str | None) -> "Split":
        return cls.between(observed.without(held), observed.picked(held), center)

    @classmethod
    def between(cls, train: EntryData, test: EntryData, center: str | None) -> "Split":
        offsets = fit_offsets(train, center)
        growth = (1 + test.count / train.count) ** 0.5  # as the spectral norm of noise does
        return cls(train, offsets, offsets.removed_from(train).datafit(), test, growth)

    def error(self, matrix: LowRank) -> float:
        return mean_square_error(self.test, self.offsets, matrix)


@dataclass(eq=False)
class RefitCheck:
    """Ends a costly path once its refit is out of the convex fits' reach.

    The convex fit trades shrinkage for ever more directions of noise, and the time and memory
    follow its rank. The refit starts from the leading directions alone.
    """

    split: Split
    center: str | None
    new_rows: bool
    _next_rank: int = FIRST_RANK + 1

    def __call__(self, matrix: LowRank, alpha: float, errors: list[float]) -> float | None:
        """The refit's held-out error, if it ends the path."""
        train = self.split.train
        if matrix.rank < self._next_rank or matrix.rank * train.count < COSTLY:
            return None
        self._next_rank = 3 * matrix.rank // 2
        start = EntryModel.convex(self.split.offsets, matrix, alpha)
        model = refit_variational(train, start, self.center, self.new_rows)
        has_every_factor = model.matrix.rank < min(matrix.rank, affordable_rank(train))
        # Late on the path, each step gains about half of what the one before it did.
        margin = 0.0 if has_every_factor else 2 * (errors[-2] - errors[-1])
        error = model.error(self.split.test)
        return error if error < errors[-1] - margin else None
