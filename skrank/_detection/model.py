"""The fitted detector, which scores rows in the units of X."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks

from .gaussian_rows import GaussianRows, standardised


@dataclass(frozen=True, eq=False)
class DetectorModel:
    """A model of the ``known`` columns, centred and scaled."""

    gaussian: GaussianRows
    known: Array
    center_: Array
    scale_: Array
    rank_: int
    components_: Array
    offset_: float

    def log_p_values(self, rows: Array) -> Array:
        return -self.gaussian.distances(self._table(rows)).surprise()

    def distances(self, rows: Array) -> Array:
        squares, freedom = self.gaussian.distances(self._table(rows))
        return np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))

    def cells(self, rows: Array) -> Array:
        scores = np.full(rows.shape, np.nan)

        def fill(batch: slice) -> None:
            scores[batch, self.known] = self.gaussian.judge(self._table(rows[batch])).cells

        map_blocks(fill, self.gaussian.batches(len(rows)))
        return scores

    def _table(self, rows: Array) -> Array:
        return standardised(rows, self.center_, self.scale_)[:, self.known]
