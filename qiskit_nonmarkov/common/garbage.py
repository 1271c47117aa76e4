"""A pause of Python's cycle collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Turn the cycle collector off for a block or a decorated function, to save time.

    Analysing a large circuit or fitting a qubit creates millions of objects but few cycles.
    Creating them triggers full collections, each of which also walks the millions of objects that
    Qiskit has loaded. For a large circuit that takes a third of the time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
