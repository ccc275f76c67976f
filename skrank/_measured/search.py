"""Finding the signal, or the matrix, together with the form of its errors.

Fits of different forms (with an intercept or without, from a robust start or a plain one) are
compared by the score of their noise laws. A form is tried only where the residuals hint at it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.padding import LANES
from skrank._fitting.selection import USED_SHARE
from skrank._solvers.datafits.restricted import spread_evenly
from skrank._solvers.linalg.low_rank import LowRank

from . import diagnosis, start
from .data import ScaledRows
from .noise_law import LAW_SAMPLE, Estimate, fit_by_em, with_noise_law
from .specification import Specification
from .trials import (
    CLOSE,
    CROWDED,
    MAX_ROUNDS,
    ROUGH,
    TRUSTED,
    WIDE_ROUNDS,
    Fit,
    Fitter,
    degrees_of_freedom,
    unfitted_share,
)

LIFTED_ROUNDS, RESTARTS = 40, 4  # to leave a local minimum, and how often to try
PROJECTIONS = 1000  # steps from one random start
CHEAP_COUNT = 2**14  # measurements, up to which a fit with spare ranks takes about a second
HINT = 2.0  # standard errors of the mean residual, from which an intercept is worth a fit
by_score = attrgetter("score")


class Form(NamedTuple):
    robust: bool  # whether the descent from the start ignores what is far off
    intercept: bool
    rank: int  # 2 for a complex signal behind a real X, which measures Re xxᴴ


@dataclass(frozen=True, eq=False)
class Search:
    data: ScaledRows
    wanted: Specification
    fitter: Callable[[str, bool], Fitter]  # under a loss, with an intercept or without

    def finished(self, matrix: LowRank, intercept: bool) -> Estimate:
        """From a rough fit to the one under the loss that was asked for, or that the data show."""
        wanted = self.wanted
        if not wanted.adaptive:
            fitter = self.fitter(wanted.loss, intercept)
            return with_noise_law(fitter, fitter.converge(matrix, CLOSE))
        counts = wanted.loss == "auto" and self.data.least >= 0
        fitter = self.fitter("huber" if wanted.robust else "squared", intercept)
        return fit_by_em(fitter, matrix, self.fitter("poisson", intercept) if counts else None)

    def changed(self, change: Callable[[Fitter], Fitter]) -> "Search":
        return replace(self, fitter=lambda loss, intercept: change(self.fitter(loss, intercept)))

    def hints_at_intercept(self, estimate: Estimate) -> bool:
        if self.wanted.intercept is not None or estimate.fitter.intercept or estimate.exact:
            return False
        # A fit can take up most of a constant, so a small problem is simply fitted both ways.
        if not self.data.layout.large and 0 < 2 * estimate.fit.parameters < self.data.datafit.count:
            return True
        slopes = (estimate.errors / estimate.law.variances(estimate.measured))[estimate.inliers]
        counted = min(slopes.size, self.data.datafit.count, LAW_SAMPLE)  # as in the law's score
        return bool(slopes.sum() ** 2 * counted >= HINT**2 * slopes.size * (slopes @ slopes) > 0)

    def without_needless_intercept(self, estimate: Estimate) -> Estimate:
        if self.wanted.intercept is not None or not estimate.fitter.intercept:
            return estimate
        return min(self.finished(estimate.fit.model, False), estimate, key=by_score)

    # A matrix of any rank.

    def matrix(self, limit: int, rank: int | None) -> tuple[Estimate, bool]:
        """The best estimate, and whether it takes a robust loss. ``rank`` spares the search."""
        wanted, linear = self.wanted, self.data.layout.linear
        loss = "huber" if wanted.robust else "squared"

        def search(fitter: Fitter, most: int, matrix: LowRank | None = None) -> Fit:
            first = fitter.assess(matrix or fitter.datafit.zero())
            return fitter.of_rank(first, rank) if rank else fitter.search(first, min(most, limit))

        def finish(fitter: Fitter, fit: Fit) -> Estimate:
            shifts = fitter.intercept
            best = with_noise_law(fitter, fit) if fit.exact else self.finished(fit.model, shifts)
            share = degrees_of_freedom(fitter.datafit, fit.rank + 1) / fitter.datafit.count
            if wanted.robust and share > CROWDED / 2 and not (rank or best.exact):
                # On a small design, a robust fit of too low a rank takes misfit for gross errors.
                plain = search(self.fitter("squared", shifts), limit, fit.model)
                other = self.finished(plain.model, shifts)
                best = min(best, other, key=by_score) if best.gross or not other.gross else best
            return self.without_needless_intercept(best)

        free = wanted.intercept is None and not self._identity_is_constant()
        fitter = self.fitter(loss, bool(wanted.intercept) or (free and linear))
        # A constant would pass for many ranks, so it is looked for after the first few.
        fit = search(fitter, LANES if (looks := free and not linear) else limit)
        if looks and self.hints_at_intercept(with_noise_law(fitter, fit)):
            best, shifted = finish(fitter, fit), self.fitter(loss, True)
            other = finish(shifted, search(shifted, limit))
            best = other if other.score < best.score - 1 else best  # or it is the same fit again
        elif looks and fit.rank > USED_SHARE * LANES and not rank:
            best = finish(fitter, search(fitter, limit, fit.model))
        else:
            best = finish(fitter, fit)
        if not (rank or best.exact):
            pruned = best.fitter.pruned(best.fit)
            pruned = pruned if self.data.layout.large else best.fitter.unfolded(pruned)
            best = (
                best if pruned is best.fit else self.finished(pruned.model, best.fitter.intercept)
            )
            if wanted.intercept is None and not free and limit == self.data.datafit.shape[0]:
                best = self._with_identity(best)
        # A fit that has most of the freedom that the data have can hide gross errors.
        hidden = best.fit.parameters > TRUSTED * self.data.datafit.count and not best.exact
        return best, wanted.robust and (best.gross or hidden)

    def _with_identity(self, best: Estimate) -> Estimate:
        """Of full rank if a constant is significant: one parameter shows what many ranks hide."""
        datafit, size = self.data.datafit, self.data.datafit.shape[0]
        if not 0 < best.fit.rank < size:
            return best
        shifted = self.finished(best.fit.model, True)
        if (
            shifted.score > best.score - 1
            or (level := shifted.fitter.intercept_of(shifted.fit)) <= 0
        ):
            return best
        identity = spread_evenly(1.0, size, datafit.dtype)
        identity = identity.scaled(level / datafit.sample(identity).mean())
        return self.finished(shifted.fit.model.plus(identity).svd(), False)

    def _identity_is_constant(self) -> bool:
        """Whether the data determine a matrix of full rank, whose trace acts as an intercept."""
        datafit = self.data.datafit
        size = datafit.shape[0]
        if not datafit.hermitian or degrees_of_freedom(datafit, size) > datafit.count:
            return False
        identity = datafit.sample(spread_evenly(1.0, size, datafit.dtype))
        return bool(identity.std() < 0.1 * abs(identity.mean()))

    # One signal.

    def signal(self, guess: Array | None) -> tuple[Estimate, str | None]:
        """The best estimate of rank one, or of two for a complex signal, and any doubt about it."""
        wanted = self.wanted
        robust = wanted.robust or (wanted.adaptive and self.data.wild)
        plain = Form(robust, bool(wanted.intercept), wanted.signal_rank or 1)
        first, rounds = self._descended(plain, self._start(plain, guess))
        if first.gross and first.fit.rank and self.data.windows is not None:
            # What looks gross may be a local minimum in a scan's dim rim.
            core = start.without_rim(first.fit.model, self.data.windows)
            first = min(first, self._descended(plain, core)[0], key=by_score)
        form, best, stuck = self._improved(plain, first, rounds, lambda f: self._start(f, guess))
        agreed = True
        if stuck:  # the other forms were judged at what may be a local minimum
            found, agreed = self._escaped(plain, first.fit.model)
            if found.score < best.score or form == plain:
                best = min(found, best, key=by_score)
                best = self._improved(plain, best, 0, lambda _: best.fit.model)[1]
            elif self.data.windows is None:
                found, again = self._escaped(form, best.fit.model)
                best, agreed = min(found, best, key=by_score), agreed or again
        best = self.without_needless_intercept(best)
        doubt = diagnosis.wrong_patch(best, self.data.windows)
        if rounds > start.QUICK_ROUNDS and self.data.layout.kind == "quadratic":
            doubt = diagnosis.one_sided(self.fitter("squared", False)) or doubt
        if not (agreed or best.fit.exact) and self.data.has_few_patterns:
            doubt = (
                doubt
                or "no two starts led to the same signal. Tighten the support, or set signal_type"
            )
        return best, doubt or diagnosis.no_single_signal(best, stuck)

    def _improved(
        self, form: Form, best: Estimate, rounds: int, begin: Callable[[Form], LowRank]
    ) -> tuple[Form, Estimate, bool]:
        """After the changes of form that help, one at a time, and whether it may still be stuck."""
        tried, datafit = {form}, self.data.datafit
        maybe_complex = not self.wanted.signal_rank and datafit.count > 4 * datafit.shape[0]
        while not best.exact:
            stuck, hinted = self._may_be_stuck(best, rounds), []
            if best.gross or (self.wanted.adaptive and best.is_loose):
                hinted.append(form._replace(robust=True))
            if self.hints_at_intercept(best):
                hinted.append(form._replace(intercept=True))
            if (stuck or best.gross) and maybe_complex:
                hinted.append(form._replace(rank=2, robust=form.robust or best.gross))
            fits = {new: self._descended(new, begin(new)) for new in hinted if new not in tried}
            tried |= fits.keys()
            winner = min(fits, key=lambda new: fits[new][0].score, default=None)
            if winner is None or fits[winner][0].score >= best.score:
                return form, best, stuck
            best, rounds = fits[winner][0], max(rounds, fits[winner][1])
            form = winner._replace(rank=max(best.fit.rank, 1))
        return form, best, False

    def _fitters(self, form: Form) -> tuple[Fitter, Fitter]:
        """Under the squared loss, and under the one that is easiest to descend from afar."""
        rough = self.fitter("huber" if form.robust else "squared", form.intercept)
        easier = start.on_amplitudes(rough) if self.data.layout.kind == "quadratic" else rough
        return self.fitter("squared", form.intercept), easier

    def _start(self, form: Form, guess: Array | None) -> LowRank:
        fitter = self.fitter("huber" if form.robust else "squared", form.intercept)
        if guess is not None:
            return start.from_guess(fitter, guess, form.rank)
        if self.data.layout.kind == "quadratic":
            return start.spectral(fitter)
        return fitter.widened(fitter.assess(fitter.datafit.zero()), 1)

    def _rough(self, form: Form, matrix: LowRank) -> Fit:
        """The fit on the amplitudes; or an exact one, which is judged on the intensities."""
        plain, easier = self._fitters(form)
        if 0 < matrix.rank < form.rank:
            matrix = start.with_spare_ranks(plain, matrix, 1)
        rough = easier.converge(matrix)
        if rough.rank > (self.wanted.signal_rank or 1):
            rough = easier.pruned(rough)
        rounds, baseline = rough.rounds, easier.baseline(1.0)
        if not form.robust and rough.loss < 10 * plain.precision * baseline:  # it may be nearing 0
            rough = easier.converge(rough.model, ROUGH**2, 4 * MAX_ROUNDS)
            near = rough.loss < plain.precision / 100 * baseline
            if near and (fit := plain.converge(rough.model, ROUGH**2)).exact:
                return replace(fit, rounds=rounds)
        return replace(rough, exact=False, rounds=rounds)

    def _descended(self, form: Form, matrix: LowRank) -> tuple[Estimate, int]:
        """The estimate from this start, and the rounds that its first descent took."""
        return self._estimate(form, rough := self._rough(form, matrix)), rough.rounds

    def _estimate(self, form: Form, rough: Fit) -> Estimate:
        if rough.exact and self.wanted.on_residuals:
            return with_noise_law(self.fitter("squared", form.intercept), rough)
        return self.finished(rough.model, form.intercept)

    def _may_be_stuck(self, estimate: Estimate, rounds: int) -> bool:
        """Whether a further rank is significant, or there is reason to think it could not be.

        That test is weak after a slow descent, with few measurements to a parameter, and for a real
        signal, part of which may have the wrong sign. Any two of these count as a reason. For an
        operator with few patterns, where the test sees nothing, any one does.
        """
        fitter, fit, datafit = estimate.fitter, estimate.fit, self.data.datafit
        if fit.rank >= min(datafit.shape):
            return False
        crowded, slow = fit.parameters >= CROWDED * datafit.count, rounds > 2 * start.QUICK_ROUNDS
        cheap, few = datafit.count <= CHEAP_COUNT, self.data.has_few_patterns
        signs = cheap and datafit.dtype is not complex and not self.wanted.robust
        if not fit.rank or slow + crowded + signs >= 2 or (few and (slow or crowded or cheap)):
            return True
        if diagnosis.wrong_patch(estimate, self.data.windows):
            return True
        rounds = min(max(rounds - start.QUICK_ROUNDS, 0), WIDE_ROUNDS)
        return fitter.beats(fitter.converge(fitter.widened(fit, 1), rounds=rounds), fit)

    def _escaped(self, form: Form, matrix: LowRank) -> tuple[Estimate, bool]:
        """The best of further starts, by projections or spare ranks, and whether two agreed."""
        plain, easier = self._fitters(form)
        windows, best = self.data.windows, self._rough(form, matrix)

        def offer(matrix: LowRank) -> bool:
            """Keep the better fit, and say whether to stop: it is exact, or was found twice."""
            nonlocal best
            found = self._rough(form, matrix)
            if found.exact or best.exact:
                best = best if best.exact else found
                return True
            one, other = (easier.residuals(easier.datafit.sample(f.model)) for f in (best, found))
            before, best = best, easier.better(best, found)
            if windows is not None:  # a wrong patch changes few residuals, but much of the loss
                return best is before and easier.better(found, before) is found
            return bool(np.median(abs(one - other)) < 0.5 * np.median(abs(one)))

        nonnegative, whole = self.wanted.nonnegative, windows is None and not form.robust
        if project := start.projections(plain, nonnegative) if whole else None:
            for steps in [PROJECTIONS // 10] + [PROJECTIONS, 2 * PROJECTIONS] * RESTARTS:
                if offer(project(steps)):  # a short run is enough to confirm a fit that is right
                    return self._estimate(form, best), True
            return self._estimate(form, best), False
        for _ in range(RESTARTS if windows is None else 2 * RESTARTS):
            # With spare ranks there are few local minima. They are then taken away by halves.
            last, matrix = best, start.with_spare_ranks(easier, best.model, LANES - best.rank)
            while matrix.rank > form.rank and not best.exact:
                # With few residuals left free, the noise is overrated and would end this early.
                patience = ROUGH * unfitted_share(plain.datafit, matrix.rank) ** 2
                matrix = easier.converge(matrix, patience, LIFTED_ROUNDS).model
                if windows is not None and matrix.rank:
                    offer(start.synchronised(matrix, windows))
                matrix = matrix.select(slice(max(matrix.rank // 2, form.rank)))
            # The patches of one lift share their errors, so their agreement confirms nothing.
            agreed = not best.exact and offer(matrix) and (windows is None or best is last)
            if best.exact or agreed:
                return self._estimate(form, best), True
        return self._estimate(form, best), False
