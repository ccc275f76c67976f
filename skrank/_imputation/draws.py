"""Drawing the holes at random, for multiple imputation."""

import numpy as np

from skrank._backend.arrays import Array
from skrank._gaussian.draws import draw_categories
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.mixture import Mixture

from .columns import Columns
from .levels import corrected_probabilities
from .members import Member, Rows, cases

# To find what a model draws for the holes of an ordered category, it draws this many whole rows,
# and then this share of their ranks again.
FREE_DRAWS, REDRAWN = 8000, 0.4


def draw_table(
    members: list[Member], columns: Columns, rows: Rows, rng: np.random.Generator
) -> Array:
    """One completed table, in the units of ``X``.

    Each column goes to one member, by its weights. The members then draw their columns in turn,
    each from its own draw of its parameters, and given all that was drawn before.
    """
    weights = np.array([member.weights for member in members])
    owners = np.sum(weights.cumsum(axis=0)[:-1] <= rng.random() * weights.sum(axis=0), axis=0)
    owners, table = np.choose(cases(members, rows), owners), rows.table.copy()
    for k, member in enumerate(members):
        if (own := np.isnan(table) & (owners == k)).any():
            given = rows._replace(table=table)
            table[own] = _draw(member, columns, given, own.any(axis=0), rng)[own]
    table = columns.restored(table)
    lowest, highest = np.ceil(columns.limits[0]), np.floor(columns.limits[1])
    return np.where(
        columns.whole & (lowest <= highest), np.rint(table).clip(lowest, highest), table
    )


def _draw(
    member: Member,
    columns: Columns,
    rows: Rows,
    wanted: Array,
    rng: np.random.Generator,
) -> Array:
    """Each one-hot group that is ``wanted`` gets a single 1 first, and the numbers follow."""
    own, law = member.columns, member.law
    sources, counts = columns.sources[own], columns.counts[own]
    if isinstance(law, Mixture):
        law = law.varied(counts / columns.height, sources, rng)
    else:
        scale = member.calibration.scale
        law, shift = (
            law.scaled(scale)._replace(unseen=law.unseen).varied(counts, columns.constant[own], rng)
        )
        member = member._replace(centres=member.centres + shift)
    table, (zeros, ones) = rows.table.copy(), columns.standardized(np.array([[0.0], [1.0]]))
    for source in np.flatnonzero(np.bincount(sources, wanted[own]) > 1):
        at = np.flatnonzero(sources == source)
        block, holes = own[at], np.isnan(table[:, own[at[0]]])
        given = member.centred(rows._replace(table=table))
        given[:, at] = np.nan
        if member.effects:  # a level's mean in the group is already its probability
            probabilities = member.filled(rows)[:, block] - zeros[block]
            probabilities = np.nan_to_num(probabilities / (ones - zeros)[block])[holes].clip(1e-9)
        else:
            ends = (end[block] - member.centres[at] for end in (zeros, ones))
            levels = np.where(holes, -1, (table[:, block] - zeros[block]).argmax(axis=1))
            probabilities, others = law.probabilities(given, at, *ends), np.delete(given, at, 1)
            probabilities = corrected_probabilities(probabilities, others, levels, rng)
        drawn = draw_categories(probabilities, rng)[:, None] == np.arange(len(at))
        table[np.ix_(holes, block)] = np.where(drawn, ones[block], zeros[block])
    table = member.filled(rows._replace(table=table), lambda given: law.draw(given, rng))
    if member.levels:
        at, zero, one = member.levels
        drawn = draw_categories((table[:, at] - zero) / (one - zero), rng)
        table[:, at] = np.where(drawn[:, None] == np.arange(len(at)), one, zero)
    if (ranked := [j for j in columns.rank_shares if wanted[j]]) and not member.effects:
        typical = _typical_draws(law, len(own), np.searchsorted(own, ranked), rng)
        for j, values in zip(ranked, typical, strict=True):
            values = values + member.centres[np.searchsorted(own, j)]
            below, to = (np.searchsorted(values, table[:, j], side) for side in ("left", "right"))
            cuts = _varied_shares(columns.rank_shares[j], columns.counts[j], rng)
            ranks = np.searchsorted(cuts, rng.uniform(below, to) / len(values))
            table[:, j] = (ranks - columns.centres[j]) / columns.scales[j]
    return table


def _typical_draws(
    law: Mixture | FactorModel, width: int, ranked: Array, rng: np.random.Generator
) -> list[Array]:
    """For each of these columns, sorted draws of its holes, which show where to cut its ranks.

    Rounding would give a rare level as large a slice of a normal as any other.
    """
    free = law.draw(np.full((FREE_DRAWS, width), np.nan), rng).reshape(FREE_DRAWS, width)
    redrawn = np.zeros(free.shape, bool)
    redrawn[:, ranked] = rng.random((FREE_DRAWS, len(ranked))) < REDRAWN
    free[redrawn] = np.nan
    free[redrawn] = law.draw(free, rng)
    return [np.sort(free[redrawn[:, j], j]) for j in ranked]


def _varied_shares(cumulative: Array, count: int, rng: np.random.Generator) -> Array:
    """Cumulative shares, drawn as from this many cells."""
    return rng.dirichlet(count * np.diff(cumulative, prepend=0.0, append=1.0)).cumsum()[:-1]
