"""The progress bar of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class Progress:
    """Shows how much of the way, on a log scale, the gap has come down to the one asked for."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._first_gap: float | None = None

    def begin(self, stage: str) -> None:
        self._first_gap = None
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)

    def __call__(self, gap: float, asked: float) -> None:
        if self._bar is None:
            return
        self._first_gap = self._first_gap or gap
        done = 1.0
        if gap > asked:
            goal = max(asked, 1e-16 * gap)
            done = max(np.log(self._first_gap / gap) / np.log(max(self._first_gap, gap) / goal), 0)
        self._bar.set_postfix_str(f"gap {gap / max(asked, 1e-300):.3g} x tolerance", refresh=False)
        self._bar.update(round(100 * done) - self._bar.n)


@contextmanager
def progress_bar(verbose: int) -> Iterator[Progress]:
    if not verbose:
        yield Progress()
        return
    from tqdm.auto import tqdm  # slow to import

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=100, miniters=0, bar_format=layout) as bar:
        yield Progress(bar)
