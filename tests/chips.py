"""Patches of real Heron chips whose noise has moved since their calibration was listed."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import rustworkx
from qiskit.circuit import IfElseOp
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeBoston, FakeKingston, FakePittsburgh

from qiskit_nonmarkov import IdleNoiseSimulator
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from tests.helpers import listing, snapshot

HERON, STRONG_ZZ = "Heron", "Strong ZZ"
SNAPSHOTS = FakePittsburgh, FakeBoston, FakeAachen, FakeKingston
RING = 12


@cache
def patches(fake):
    """Each two rings that share a side, which makes 21 qubits, if all their parts work."""
    listed = listing(fake)
    working = [e for e in listed.f_zz if e not in listed.disabled and listed.dead.isdisjoint(e)]
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(working)
    matches = rustworkx.vf2_mapping(graph, rustworkx.generators.cycle_graph(RING), subgraph=True)
    rings = sorted({tuple(sorted(match)) for match in matches})
    return [sorted({*a, *b}) for a, b in combinations(rings, 2) if set(a) & set(b)]


def patch_target(fake, qubits):
    whole = snapshot(fake).target
    properties = [whole.qubit_properties[qubit] for qubit in qubits]
    target = Target(num_qubits=len(qubits), dt=whole.dt, qubit_properties=properties)
    for name in ("rz", "sx", "x", "cz", "measure", "reset", "delay"):
        entries = {
            tuple(map(qubits.index, on)): entry
            for on, entry in whole[name].items()
            if set(qubits).issuperset(on)
        }
        target.add_instruction(whole.operation_from_name(name), entries)
    target.add_instruction(IfElseOp, name="if_else")
    return target


def patch_of(kind, seed):
    """A snapshot's class, and the qubits of it that make the chip."""
    fake = SNAPSHOTS[seed % len(SNAPSHOTS)]
    rng = np.random.default_rng([seed, kind == HERON, 1])
    return fake, patches(fake)[rng.integers(len(patches(fake)))]


@cache
def chip_arguments(kind, seed):
    """A realistic chip, on which T1 and dephasing are off by a factor of about 1.4.

    On a tenth of the qubits, T1 has fallen 5 to 10 times. The ZZ is 30 to 100 kHz on a tenth of a
    Heron's edges and about 5 kHz on the others, or that strong on all. Each detuning has wandered.
    """
    rng = np.random.default_rng([seed, kind == HERON])
    fake, qubits = patch_of(kind, seed)
    target = patch_target(fake, qubits)
    size = len(qubits)
    listed = Listing.of(IdleNoiseSimulator(size, target=target))
    t1, t2 = (np.array([times[q] for q in range(size)]) for times in (listed.t1, listed.t2))
    dephasing = (1 / t2 - 0.5 / t1) * 1.4 ** rng.standard_normal(size)
    t1 = t1 * 1.4 ** rng.standard_normal(size)
    fallen = rng.choice(size, round(size / 10), replace=False)
    t1[fallen] /= rng.uniform(5, 10, len(fallen))
    f_zz = {edge: 5e3 * 1.4 ** rng.standard_normal() for edge in listed.f_zz}
    edges = list(f_zz)
    for k in rng.permutation(len(edges))[: round(len(edges) / 10) if kind == HERON else None]:
        f_zz[edges[k]] = rng.uniform(30e3, 100e3)
    arguments = realistic_noise(replace(listed, t1=dict(enumerate(t1))), size, seed)
    return arguments | {
        "num_qubits": size,
        "target": target,
        "t1": t1,
        "t2": 1 / (dephasing + 0.5 / t1),
        "f_zz": arguments["f_zz"] | f_zz,
        "detuning": arguments["frequency_wander"] * rng.standard_normal(size),
        "readout_error": [listing(fake).readout_error[qubit] for qubit in qubits],
        "seed": seed,
    }


def chip(kind, seed, **changes):
    return IdleNoiseSimulator(**chip_arguments(kind, seed) | changes)
