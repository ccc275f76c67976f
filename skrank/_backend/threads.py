"""The threads that one fit may use."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import accumulate, pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

import scipy.fft
from joblib import cpu_count

from .blas import blas_threads, limit_this_thread, serial_blas
from .memory import affordable_threads

WORK_PER_THREAD = 5e5  # multiplications: less would not repay the hand-over
SLICES_PER_THREAD = 4
LONG = 250_000  # numbers in an array whose plain arithmetic repays it

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")

_threads_and_pool: ContextVar[tuple[int, ThreadPoolExecutor | None]] = ContextVar(
    "threads_and_pool", default=(1, None)
)
_cores = cache(cpu_count)  # it reads a container's quota from files, and BLAS ignores that quota


def thread_count(n_jobs: int | None) -> int:
    """The threads that ``n_jobs`` asks for. None asks for as many as BLAS may use now."""
    if n_jobs is None:  # within `use_threads`, BLAS has handed its threads to the pool
        return max(min(blas_threads(), _cores()), _threads_and_pool.get()[0])
    return int(n_jobs if n_jobs > 0 else max(_cores() + 1 + n_jobs, 1))


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Give `map_blocks` and the FFTs ``count`` threads, and keep BLAS from competing."""
    count = affordable_threads(count)
    with ExitStack() as stack:
        stack.enter_context(serial_blas())
        stack.enter_context(scipy.fft.set_workers(count))
        pool = None
        if count > 1:
            pool = stack.enter_context(ThreadPoolExecutor(count - 1, initializer=limit_this_thread))
        stack.callback(_threads_and_pool.reset, _threads_and_pool.set((count, pool)))
        yield


def split(length: int, work: float, affordable: int = 1) -> list[slice]:
    """A slice of ``range(length)`` for each thread that ``work`` multiplications can keep busy.

    Each thread gets several if that many slices are ``affordable``. The later ones are then
    shorter, so that the threads finish together even if one core is slower.
    """
    threads = _threads_and_pool.get()[0]
    each = max(1, min(affordable // threads, SLICES_PER_THREAD)) if threads > 1 else 1
    count = max(1, min(threads * each, length, int(work / WORK_PER_THREAD)))
    if count == 1:
        return [slice(0, length)]
    ends = [0, *accumulate(2 ** ((count - 1 - k) // threads) for k in range(count))]
    return [slice(*pair) for pair in pairwise(sorted({length * end // ends[-1] for end in ends}))]


def map_blocks(task: Callable[[Block], Outcome], blocks: Iterable[Block]) -> list[Outcome]:
    """The outcome of ``task`` for each block, in order. Each thread takes the next that is free."""
    (count, pool), listed = _threads_and_pool.get(), list(blocks)
    if pool is None or len(listed) == 1:
        return [task(block) for block in listed]
    waiting: SimpleQueue[int | None] = SimpleQueue()
    for position in (*range(len(listed)), *[None] * count):  # then an end mark for each thread
        waiting.put(position)
    outcomes = {}

    def work() -> None:
        while (k := waiting.get()) is not None:
            outcomes[k] = task(listed[k])

    helpers = [pool.submit(work) for _ in range(min(count, len(listed)) - 1)]
    # The others are busy, so a task must not wait for their help.
    token = _threads_and_pool.set((1, None))
    try:
        work()
    finally:
        _threads_and_pool.reset(token)
    for helper in helpers:
        helper.result()
    return [outcomes[k] for k in range(len(listed))]


def map_runs(task: Callable[..., Outcome], *arrays: Any) -> list[Outcome]:
    """The outcomes of a quick ``task`` on matching runs of rows, one run for each thread."""
    if arrays[0].size < LONG:
        return [task(*arrays)]
    runs = split(len(arrays[0]), arrays[0].size * 2 * WORK_PER_THREAD / LONG)
    return map_blocks(lambda rows: task(*(array[rows] for array in arrays)), runs)
