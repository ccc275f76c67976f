"""The progress bar of a fit."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from .callbacks import Stage


class Progress:
    """Shows how much of the way, on a log scale, the gap has come down to the one asked for."""

    def __init__(self, report_stage: Stage, bar: Any = None) -> None:
        self._report_stage, self._bar = report_stage, bar
        self._stages = 0
        self._first_gap: float | None = None

    def stage(self, name: str) -> AbstractContextManager[None]:
        """One solve. The same bar starts again for each, so a path takes a single line."""
        self._first_gap, self._stages = None, self._stages + 1
        if self._bar is not None:
            self._bar.set_description_str(f"{name} (solve {self._stages})", refresh=False)
        return self._report_stage(name)

    def __call__(self, gap: float, asked: float) -> None:
        if self._bar is None:
            return
        self._first_gap = self._first_gap or gap
        done = 1.0
        if gap > asked:
            first = max(self._first_gap, gap)
            done = np.log(first / gap) / np.log(first / max(asked, 1e-16 * gap))
        self._bar.set_postfix_str(f"gap {gap / max(asked, 1e-300):.3g} x tolerance", refresh=False)
        self._bar.n = int(100 * done)
        self._bar.update(0)  # redraws at tqdm's own pace


@contextmanager
def progress_bar(verbose: int, report_stage: Stage) -> Iterator[Progress]:
    if not verbose:
        yield Progress(report_stage)
        return
    from tqdm.auto import tqdm  # slow to import

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=100, miniters=0, bar_format=layout) as bar:
        yield Progress(report_stage, bar)
