"""The threads that one fit may use."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import accumulate, pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

import scipy.fft
from threadpoolctl import ThreadpoolController

WORK_PER_THREAD = 5e5  # multiplications: less would not repay the hand-over
SLICES_PER_THREAD = 4
LONG = 250_000  # numbers in an array whose plain arithmetic repays it

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")

_threads_and_pool: ContextVar[tuple[int, ThreadPoolExecutor | None]] = ContextVar(
    "team", default=(1, None)
)


class _SerialBlas:
    """Holds BLAS to one thread. The setting is process-wide, so concurrent fits share one hold."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                with _brief_control():
                    self._limiter = _controller().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                with _brief_control():
                    self._limiter.restore_original_limits()


def _brief_control() -> Any:
    """A limit on no library, whose exit frees OpenBLAS for other threads to set.

    From 3.8 on, threadpoolctl ignores other threads until the one that set a limit leaves a
    ``with`` block. The last fit to end need not be on the thread of the first.
    """
    return _controller().select(filepath="").limit()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_serial_blas = _SerialBlas()


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Give `map_blocks` and the FFTs ``count`` threads, and keep BLAS from competing."""
    with ExitStack() as stack:
        stack.enter_context(_serial_blas)
        stack.enter_context(scipy.fft.set_workers(count))
        pool = stack.enter_context(ThreadPoolExecutor(count - 1)) if count > 1 else None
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
    token = _threads_and_pool.set(
        (1, None)
    )  # the others are busy, so a task must not wait for their help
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
