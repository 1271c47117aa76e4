"""How a long table's analysis grows with its qubits: ``python -m tests.benchmarks.long_tables``."""

from functools import partial

from qiskit_nonmarkov import analyze
from tests.benchmarks.common import timed
from tests.support.lab_tables import long_table

if __name__ == "__main__":
    # The first call pays for imports, and is not counted.
    _, few, many = (timed(partial(analyze, long_table(range(n))))[1] for n in (3, 4, 40))
    print(f"4 qubits take {few:.1f} s, and 40 take {many:.1f} s: {many / few:.1f} times as long.")
