"""The limits on what a file may hold. They keep a wrong or hostile one from filling the memory."""

MAX_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 6 * MAX_BYTES
MAX_ROWS = 500_000
