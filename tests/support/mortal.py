"""A task for other processes. It imports little, so that they start at once."""

import os


def square(number, mark):
    """Kills its process, unless an earlier try has left a file at `mark`."""
    if mark and not os.path.isfile(mark):
        open(mark, "w").close()
        os._exit(1)
    return number**2
