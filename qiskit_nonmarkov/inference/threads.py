"""Keeps linear algebra on one thread: on matrices this small, more threads only contend."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def single_threaded() -> AbstractContextManager:
    """A context in which BLAS uses one thread."""
    return _controller().limit(limits=1, user_api="blas")
