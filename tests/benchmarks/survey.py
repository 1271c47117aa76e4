"""Whole devices, and how the cost grows: ``python -m tests.benchmarks.survey``."""

import json
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress

import numpy as np
import psutil
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeBerlin, FakeBrussels

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
from qiskit_nonmarkov.backend.listing import Listing
from tests.benchmarks.common import print_table, timed
from tests.support.helpers import pull, rows


@contextmanager
def peak_memory():
    """A list that ends up holding the largest memory in GB of this process and its workers."""
    peak, done = [0.0], threading.Event()

    def watch():
        while not done.wait(0.2):
            with suppress(psutil.Error):
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                peak[0] = max(peak[0], sum(p.memory_info().rss for p in family) / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def lattice(pairs, size):
    """Random but plausible qubits on a graph."""
    rng = np.random.default_rng(0)
    f_zz = {edge: rng.uniform(40e3, 150e3) for edge in sorted({tuple(sorted(p)) for p in pairs})}
    noise = {"t1": rng.uniform(1e-4, 3e-4, size), "t2": rng.uniform(4e-5, 2e-4, size)}
    return IdleNoiseSimulator(size, f_zz=f_zz, readout_error=0.02, seed=0, **noise), f_zz


def heavy_hex(copies):
    """Copies of fake_brussels's graph, joined end to end."""
    pairs = [
        (a + 127 * k, b + 127 * k)
        for a, b in FakeBrussels().coupling_map.get_edges()
        for k in range(copies)
    ]
    return lattice(pairs + [(127 * k - 1, 127 * k) for k in range(1, copies)], 127 * copies)


def snapshot(fake):
    return IdleNoiseSimulator.from_backend(fake, realistic=True, seed=0), Listing.of(fake).f_zz


def triangles():
    pairs = list(CouplingMap.from_grid(4, 4).get_edges())
    return lattice(pairs + [(k, k + 5) for k in range(11) if k % 4 != 3], 16)


DEVICES = {
    "fake_berlin": lambda: snapshot(FakeBerlin()),
    "4×4 lattice with diagonals": triangles,
    "Heavy-hex, 127 qubits": lambda: heavy_hex(1),
    "Heavy-hex, 508 qubits": lambda: heavy_hex(4),
}


def measure(name):
    backend, truth = DEVICES[name]()
    experiment = DeviceSurvey(backend=backend)
    data = experiment.run(analysis=None).block_for_results()
    with peak_memory() as memory:
        seconds = timed(lambda: experiment.analysis.run(data, plot=False).block_for_results())[1]
    good = [pull(edge, truth[edge.qubits]) for edge in rows(data, "f_zz") if not edge.doubt]
    return [
        len(data.data()),
        f"{len(good)} of {len(truth)}",
        f"{max(good):.1f}σ",
        seconds,
        memory[0],
    ]


def in_own_process(*arguments):
    return subprocess.run(
        [sys.executable, "-m", *arguments], capture_output=True, text=True, check=True
    ).stdout


def main():
    table = []
    for command in ("run --qubit 83", "survey"):
        with tempfile.TemporaryDirectory() as folder, peak_memory() as memory:
            own = psutil.Process().memory_info().rss / 1e9
            arguments = [
                *command.split(),
                "--backend",
                "fake_pittsburgh",
                "--realistic",
                "--seed",
                "1",
                "--out",
                folder,
            ]
            seconds = timed(
                lambda arguments=arguments: in_own_process("qiskit_nonmarkov", *arguments)
            )[1]
        table.append((f"`{command}`", f"{seconds:.0f} s", f"{memory[0] - own:.2f} GB"))
    print_table(("Whole command on fake_pittsburgh", "Time", "Memory"), table)

    found = {name: json.loads(in_own_process("tests.benchmarks.survey", name)) for name in DEVICES}
    table = [
        (name, *cells[:3], f"{cells[3]:.0f} s", f"{cells[4]:.2f} GB")
        for name, cells in found.items()
    ]
    print_table(
        ("Device", "Circuits", "Good edges", "Worst good edge", "Analysis", "Memory"), table
    )
    small, large = (cells[3:] for cells in list(found.values())[-2:])
    print("Four times the qubits: time × {:.1f}, memory × {:.1f}".format(*np.divide(large, small)))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
