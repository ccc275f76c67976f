"""The automatic penalties: lower the threshold in stages, for as long as that finds structure."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._solvers.datafits.dense import Capped
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import SubspaceFista, subspace_iteration

from .patterns import MARGIN, EntryErrors, Pattern
from .refit import Precision, RobustRefit, refit

STAGE_FACTOR = 4  # any faster, and the fit stalls at a wrong answer
STAGE_STEPS = 50
SETTLED = 0.1  # a stage ends with a step this small, relative to the clipped residual
SLOW = 0.33  # a stage that cannot lower the threshold to this share of itself
AT_NOISE = 0.8  # and one that cannot even reach this share
MAX_PARAMETER_SHARE = 0.5  # degrees of freedom per observed entry
DOMINANT = 0.15  # one atom's share of the clipped residual
BREAKTHROUGH = 0.2  # how far a fit beyond the path's end must lower the spread


@dataclass(frozen=True, eq=False)
class Penalties:
    threshold: float  # the penalty on S
    alpha: float  # the penalty on L
    matrix: LowRank  # near the convex optimum for these two
    refit: RobustRefit


class Stage(NamedTuple):
    threshold: float
    alpha: float
    trace_bound: float
    rank: int
    scale: float  # the median size of the residual, with the shrinkage undone


class ThresholdPath:
    """Rough fits at falling thresholds, each with the penalty on L that the pattern asks for."""

    def __init__(
        self, pattern: Pattern, precision: Precision, rank_limit: int, rng: np.random.Generator
    ) -> None:
        self._pattern, self._precision, self._rank_limit = pattern, precision, rank_limit
        self._fista = SubspaceFista(pattern.table, pattern.zero, rank_limit, rng)
        self._first = pattern.threshold_factor * pattern.scale(pattern.zero) or 1.0
        self._steps = 0
        self.stages: list[Stage] = []

    def choose(self) -> Penalties:
        """The end of the path, unless a fit of higher rank shows that its noise was signal."""
        pattern = self._pattern
        choice, at_noise = self._descend(self._first)
        if choice.refit.exact or not at_noise:
            return choice
        if enlarged := self._enlarged(choice):
            return enlarged
        if not isinstance(pattern, EntryErrors):
            return choice
        if pattern.zero_share <= 0.5:
            return self._past_rank_zero(choice) or choice
        # The estimates of scale leave the zeros out, and so may have stopped the path early.
        deeper = self._descend(choice.threshold / STAGE_FACTOR)[0]
        if deeper.refit.scale < BREAKTHROUGH * choice.refit.scale:
            return deeper
        if choice.refit.matrix.rank:
            return choice
        exact = RobustRefit.at(pattern, pattern.zero, 0.0, self._precision)  # L = 0 fits the zeros
        return Penalties(
            choice.threshold, choice.threshold * pattern.count**0.5, pattern.zero, exact
        )

    def _descend(self, threshold: float) -> tuple[Penalties, bool]:
        """Stop at an exact fit, before gross errors would enter L, or (and say so) at the noise."""
        pattern, fista = self._pattern, self._fista
        previous_rank, refits = -1, dict[int, RobustRefit]()
        while True:
            earlier = self._fit_so_far() if previous_rank > 0 else None
            alpha = self._stage(threshold)
            rank, unshrunk = fista.matrix.rank, self._unshrunk()
            if earlier and self._errors_entered(earlier[1], self.stages[-2].scale):
                found = refits.get(previous_rank) or refit(pattern, earlier[1], self._precision)
                return Penalties(*self.stages[-2][:2], earlier[0], found), False
            scale = max(self.stages[-1].scale, self._precision.rounding)
            following = max(threshold / STAGE_FACTOR, pattern.threshold_factor * scale)
            at_noise = following > AT_NOISE * threshold
            last = (
                at_noise
                or pattern.degrees_of_freedom(rank) > MAX_PARAMETER_SHARE
                or self._errors_come_next(unshrunk, scale, threshold, alpha)
                or (following > SLOW * threshold and self._is_complete(refits.get(rank), scale))
            )
            # Once the rank holds still, a refit reaches an exact fit long before the path would.
            if rank not in refits and (last or 0 < rank == previous_rank):
                refits[rank] = refit(pattern, unshrunk, self._precision)
            if last or (rank in refits and refits[rank].exact):
                return Penalties(threshold, alpha, fista.matrix, refits[rank]), at_noise
            threshold, previous_rank = following, rank

    def _unshrunk(self) -> LowRank:
        return self._fista.atoms.select(slice(self._fista.matrix.rank))

    def _fit_so_far(self) -> tuple[LowRank, LowRank]:
        """The fit and its unshrunk form, which share their vectors."""
        matrix = self._fista.matrix
        return matrix, replace(matrix, values=self._unshrunk().values)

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
        alpha = given_alpha or 0.0

        def shrink(values: Array) -> Array:
            nonlocal alpha
            if given_alpha is None:  # the part of the residual that is L's shrinkage is not noise
                known = fista.matrix.values[: len(values)]
                shrinkage = ((values[: len(known)] - known) ** 2).sum()
                alpha = self._pattern.alpha(
                    threshold, max(fista.squares - shrinkage, 0), len(known)
                )
            return np.maximum(values - alpha, 0)

        fista.restart()
        for _ in range(STAGE_STEPS):
            fista.step(clipping, shrink)
            self._steps += 1
            warm = self._steps > 2 and not fista.saturated  # else the subspace may hide atoms
            if warm and fista.movement <= SETTLED * np.sqrt(fista.squares):
                break
        matrix, scale = fista.matrix, self._pattern.scale(self._unshrunk())
        self.stages.append(Stage(threshold, alpha, matrix.trace_norm, matrix.rank, scale))
        return alpha

    def _enlarged(self, choice: Penalties) -> Penalties | None:
        """On few rows or columns, where one atom holds much of the residual, add the next ones."""
        pattern, atoms, rank = self._pattern, self._fista.atoms, choice.matrix.rank
        if not (atoms.values[rank:] ** 2 > DOMINANT * self._fista.squares).any():
            return None
        for larger in range(rank + 1, min(atoms.rank, self._rank_limit) + 1):
            if pattern.degrees_of_freedom(larger) > 0.75:
                break
            trial = refit(pattern, atoms.select(slice(larger)), self._precision)
            if trial.scale < BREAKTHROUGH * choice.refit.scale:
                return replace(choice, refit=trial)
        return None

    def _past_rank_zero(self, choice: Penalties) -> Penalties | None:
        """In very few columns, a signal can lift the first threshold enough to keep itself out."""
        pattern, first = self._pattern, self._fista.atoms.select(slice(1))
        if (
            choice.matrix.rank
            or not first.rank
            or pattern.degrees_of_freedom(1) > MAX_PARAMETER_SHARE
        ):
            return None
        if first.values[0] <= MARGIN * pattern.edge(self._fista.squares):
            return None
        lower = pattern.threshold_factor * max(pattern.scale(first), self._precision.rounding)
        return None if lower > AT_NOISE * choice.threshold else self._descend(lower)[0]

    def _is_complete(self, found: RobustRefit | None, scale: float) -> bool:
        """Whether a refit is far ahead of the path, and noise explains all that it leaves."""
        pattern, basis = self._pattern, self._fista.basis
        if found is None or found.scale > 0.5 * scale or not isinstance(pattern, EntryErrors):
            return False
        matrix = found.matrix
        for _ in range(4):
            atoms, squares = subspace_iteration(
                pattern.table, matrix, Capped(found.cutoff, 0), basis
            )
            basis = atoms.right
        # The residual lies outside the fit's own directions, and so in fewer dimensions.
        edge = pattern.edge(squares / max(1 - pattern.degrees_of_freedom(matrix.rank), 0.1))
        return bool((atoms.values[matrix.rank :] <= 1.2 * edge).all())

    def _errors_entered(self, earlier: LowRank, scale: float) -> bool:
        """Whether all that the last stage added to ``earlier`` is made of correlated gross errors.

        Such atoms fade, as below. So does a signal in few columns, but that one is then fitted.
        """
        pattern, fista, unshrunk = self._pattern, self._fista, self._unshrunk()
        noise_level = pattern.cutoff_factor * scale
        if unshrunk.rank <= earlier.rank or noise_level >= self.stages[-1].threshold:
            return False
        before, after = (np.sum(pattern.sizes(fit) > noise_level) for fit in (earlier, unshrunk))
        if after <= before / 2:
            return False
        tight = pattern.clipping(noise_level)
        faded = subspace_iteration(pattern.table, earlier, tight, fista.basis)[0].values
        faded, entered = faded[earlier.rank : unshrunk.rank], unshrunk.values[earlier.rank :]
        return bool((faded < np.minimum(0.55 * entered, 0.75 * entered[-1])[: len(faded)]).all())

    def _errors_come_next(
        self, unshrunk: LowRank, scale: float, threshold: float, alpha: float
    ) -> bool:
        """Whether the directions next in line are made of correlated gross errors.

        People who linger in a video are such errors, and each further stage would add more of
        them to L. Their directions are stronger than independent errors could make them, and
        unlike those of a weak signal, they fade when the residual is clipped at the noise.
        """
        pattern, fista = self._pattern, self._fista
        second = unshrunk.rank + 1  # errors of one sign make one such direction, and only one
        noise_level = pattern.cutoff_factor * scale
        if fista.atoms.rank <= second or noise_level >= threshold:
            return False
        strength = fista.atoms.values[second]
        if strength < max(0.6 * alpha, 1.5 * pattern.edge(fista.squares)):
            return False
        tight = pattern.clipping(noise_level)
        faded = subspace_iteration(pattern.table, unshrunk, tight, fista.basis)[0].values
        return len(faded) <= second or faded[second] < 0.8 * strength


def as_arrays(stages: list[Stage], chosen: float, unit: float) -> dict[str, Array]:
    """The attribute ``path_``, given the threshold that was chosen and the unit of the data."""
    thresholds, alphas, bounds, ranks, scales = map(np.array, zip(*stages, strict=True))
    return {
        "alpha": alphas * unit,
        "sparse_alpha": thresholds * unit,
        "trace_bound": bounds * unit,
        "rank": ranks,
        "error": scales * unit,
        "chosen": thresholds == chosen,
    }
