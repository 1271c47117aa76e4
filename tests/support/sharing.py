"""Fitted runs that several test files use. The first test process to need one makes it for all."""

import os
import pickle
from functools import cache, wraps

# One folder for all processes of a test run. conftest.py sets it.
folder = None


def shared(function):
    """Cache a function without arguments across processes. Tests must not change its result."""

    @cache
    @wraps(function)
    def made_once():
        if folder is None:
            return function()
        path = folder / f"{function.__name__}.pickle"
        if path.exists():
            return pickle.loads(path.read_bytes())
        result = function()
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(result))
        draft.replace(path)
        return result

    return made_once
