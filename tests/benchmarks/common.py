"""Running cases on all cores, timing, and printing tables."""

import sys
import time

from loky import get_reusable_executor


def in_parallel(function, cases):
    pool = get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    return list(pool.map(function, cases))


def timed(function, repeats=1):
    """The function's result, and the median of its times in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, sorted(times)[repeats // 2]


def print_table(header, table):
    for cells in (header, ["---"] * len(header), *table):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)


def run_parts(*parts):
    """Call the functions that the command line names, or else all."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
