"""What the benchmarks share: timing, memory and tables."""

import time
import tracemalloc


def timed(task, repeats=1):
    """The median wall time of ``task()`` in seconds, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def peak_memory(task):
    """The most bytes that ``task()`` held at once in arrays and Python objects, and its result."""
    tracemalloc.start()
    try:
        result = task()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def print_table(header, rows):
    """Print a Markdown table, a row at a time, with floats to three digits."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
