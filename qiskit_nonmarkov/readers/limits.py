"""The limits on what a file may hold. They keep a wrong or hostile one from filling the memory."""

from qiskit_nonmarkov.common.errors import InputError

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 6 * MAX_BYTES
MAX_ROWS = 500_000
MAX_DELAYS = 2000


def check_number_of_delays(count: int) -> None:
    """Raise `InputError` if one qubit has more distinct delays than a fit can take."""
    if count > MAX_DELAYS:
        raise InputError(f"The table has {count} delays, more than the limit of {MAX_DELAYS}.")
