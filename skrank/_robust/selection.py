"""The automatic penalties: lower the threshold in stages, for as long as that finds structure."""

from dataclasses import dataclass

import numpy as np

from .._solvers.arrays import Array
from .._solvers.low_rank import LowRank
from .._solvers.subspace import SubspaceFista, subspace_iteration
from .patterns import Pattern
from .refit import Precision, Refit, refit

STAGE_FACTOR = 4  # any faster, and the fit stalls at a wrong answer
STAGE_STEPS = 50
SETTLED = 0.1  # a stage ends with a step this small, relative to the clipped residual
MAX_FREEDOM = 0.5


@dataclass(frozen=True, eq=False)
class Choice:
    threshold: float  # the penalty on S
    alpha: float  # the penalty on L
    matrix: LowRank  # near the convex optimum for these two
    refit: Refit


class Path:
    """Rough fits at falling thresholds, each with the penalty on L that the pattern asks for."""

    def __init__(self, pattern: Pattern, rank_limit: int, rng: np.random.Generator) -> None:
        self._pattern, zero = pattern, pattern.zero
        self._fista = SubspaceFista(pattern.table, zero, rank_limit, rng)
        self._first = pattern.threshold_factor * pattern.spread(zero) or 1.0
        self._steps = 0

    def choose(self, precision: Precision) -> Choice:
        """Stop at the noise, at an exact fit, or before gross errors would enter L."""
        pattern, fista, threshold = self._pattern, self._fista, self._first
        previous_rank, refits = -1, dict[int, Refit]()
        while True:
            alpha = self._stage(threshold)
            rank = fista.matrix.rank
            unshrunk = fista.atoms.select(slice(rank))
            spread = max(pattern.spread(unshrunk), precision.rounding)
            following = max(threshold / STAGE_FACTOR, pattern.threshold_factor * spread)
            last = (
                following > 0.8 * threshold
                or pattern.freedom(rank) > MAX_FREEDOM
                or self._errors_come_next(unshrunk, spread, threshold, alpha)
            )
            # Once the rank holds still, a refit reaches an exact fit long before the path would.
            if rank not in refits and (last or 0 < rank == previous_rank):
                refits[rank] = refit(pattern, unshrunk, precision)
            if last or (rank in refits and refits[rank].exact):
                return Choice(threshold, alpha, fista.matrix, refits[rank])
            threshold, previous_rank = following, rank

    def descend_to(self, threshold: float) -> tuple[float, LowRank]:
        """The penalty on L that suits a given threshold, and a start for that problem."""
        alpha = 0.0
        for level in self._levels(threshold):
            alpha = self._stage(level)
        return alpha, self._fista.matrix

    def warm_up(self, threshold: float, alpha: float) -> LowRank:
        """A start for given penalties. From zero, a small threshold allows only small steps."""
        for level in self._levels(threshold)[:-1]:
            self._stage(level, alpha * level / threshold)
        return self._fista.matrix

    def _levels(self, threshold: float) -> Array:
        ratio = np.clip(self._first / threshold, 1, 1e12) if threshold else 1
        stages = np.log(ratio) // np.log(STAGE_FACTOR)
        return threshold * STAGE_FACTOR ** np.arange(stages, -1, -1)

    def _stage(self, threshold: float, given_alpha: float | None = None) -> float:
        fista, clipping = self._fista, self._pattern.clipping(threshold)

        def alpha() -> float:
            if given_alpha is not None:
                return given_alpha
            return self._pattern.alpha(threshold, fista.squares)

        fista.restart()
        for _ in range(STAGE_STEPS):
            fista.step(clipping, lambda values: np.maximum(values - alpha(), 0))
            self._steps += 1
            warm = self._steps > 2 and not fista.saturated  # else the subspace may hide atoms
            if warm and fista.movement <= SETTLED * np.sqrt(fista.squares):
                break
        return alpha()

    def _errors_come_next(
        self, unshrunk: LowRank, spread: float, threshold: float, alpha: float
    ) -> bool:
        """Whether the directions next in line are made of correlated gross errors.

        People who linger in a video are such errors, and each further stage would add more of
        them to L. Their directions are stronger than independent errors could make them, and
        unlike those of a weak signal, they fade when the residual is clipped at the noise.
        """
        pattern, fista = self._pattern, self._fista
        second = unshrunk.rank + 1  # errors of one sign make one such direction, and only one
        noise_level = pattern.cutoff_factor * spread
        if fista.atoms.rank <= second or noise_level >= threshold:
            return False
        strength = fista.atoms.values[second]
        if strength < max(0.6 * alpha, 1.5 * pattern.edge(fista.squares)):
            return False
        tight = pattern.clipping(noise_level)
        faded = subspace_iteration(pattern.table, unshrunk, tight, fista.basis)[0].values
        return len(faded) <= second or faded[second] < 0.8 * strength
