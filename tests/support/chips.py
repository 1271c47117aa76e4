"""Patches of real Heron chips whose noise moves from day to day as real noise does."""

from collections import defaultdict
from dataclasses import replace
from datetime import timedelta
from functools import cache
from itertools import combinations

import numpy as np
import rustworkx
from qiskit.circuit import IfElseOp
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeBoston, FakeKingston, FakePittsburgh

from qiskit_nonmarkov import DeviceNoise, DeviceSurvey, IdleNoiseSimulator
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from tests.support.helpers import listing, run, snapshot

HERON, STRONG_ZZ = "Heron", "Strong ZZ"
SNAPSHOTS = FakePittsburgh, FakeBoston, FakeAachen, FakeKingston
RING = 12
# The calibration was listed on a day of its own, whose departures are as large as any other's.
TODAY, YESTERDAY, LISTED = range(3)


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


def luck(rng, size=None):
    """What multiplies a usual T1 on one day, and divides a usual dephasing rate or error.

    It has the statistics of IBM's listed values on successive days, rare collapses included.
    """
    collapse = (rng.random(size) < 0.08) * rng.exponential(0.45, size)
    return np.exp(0.19 * rng.standard_normal(size) - collapse)


@cache
def patch_target(kind, seed, day):
    """The chip's true times and errors on one day. The snapshot's are its usual ones."""
    rng = np.random.default_rng([seed, kind == HERON, 2, day])
    fake, qubits = patch_of(kind, seed)
    whole, usual = snapshot(fake).target, listing(fake)
    t1, t2 = (np.array([times[q] for q in qubits]) for times in (usual.t1, usual.t2))
    dephasing = (1 / t2 - 0.5 / t1) / luck(rng, len(qubits))
    t1 = t1 * luck(rng, len(qubits))
    properties = list(map(QubitProperties, t1, 1 / (dephasing + 0.5 / t1)))
    target = Target(num_qubits=len(qubits), dt=whole.dt, qubit_properties=properties)
    lucks = defaultdict(lambda: luck(rng))
    for name in ("rz", "sx", "x", "cz", "measure", "reset", "delay"):
        entries = {}
        for on, entry in sorted(whole[name].items()):
            if set(qubits).issuperset(on):
                factor = lucks[name == "measure", frozenset(on)]
                error = entry and entry.error and min(entry.error / factor, 0.3)
                moved = entry and InstructionProperties(entry.duration, error)
                entries[tuple(map(qubits.index, on))] = moved
        target.add_instruction(whole.operation_from_name(name), entries)
    target.add_instruction(IfElseOp, name="if_else")
    return target


def patch_of(kind, seed):
    """A snapshot's class, and the qubits of it that make the chip."""
    fake = SNAPSHOTS[seed % len(SNAPSHOTS)]
    rng = np.random.default_rng([seed, kind == HERON, 1])
    return fake, patches(fake)[rng.integers(len(patches(fake)))]


@cache
def listed_chip(kind, seed):
    """The backend that a transpiler sees. It lists no ZZ, as half of the Herons do not."""
    target = patch_target(kind, seed, LISTED)
    return IdleNoiseSimulator(target.num_qubits, target=target)


@cache
def chip_arguments(kind, seed, day=TODAY):
    """A realistic chip on one day.

    Its ZZ, about 4.5 kHz on a Heron or else 30 to 100 kHz, holds from day to day. So do its slow
    noise and its collisions. Its defects, its second states and its detunings are new each day.
    """
    rng = np.random.default_rng([seed, kind == HERON])
    fake, qubits = patch_of(kind, seed)
    target = patch_target(kind, seed, day)
    size = len(qubits)
    true = Listing.of(IdleNoiseSimulator(size, target=target))
    f_zz = {
        edge: 4.5e3 * 1.4 ** rng.standard_normal() if kind == HERON else rng.uniform(30e3, 100e3)
        for edge in true.f_zz
    }
    arguments = realistic_noise(true, size, seed)
    passing = realistic_noise(true, size, seed + 100 * day)
    signs = np.random.default_rng([seed, day]).standard_normal(size)
    usual = np.array([listing(fake).readout_error[qubit] for qubit in qubits])
    today = np.array([true.readout_error[qubit][0] for qubit in range(size)])
    return arguments | {
        "num_qubits": size,
        "target": target,
        "t1": true.t1,
        "t2": true.t2,
        "defects": passing["defects"],
        "second_states": {
            qubit: [state for state in states if "t1" in state]
            for qubit, states in passing["second_states"].items()
        },
        "f_zz": arguments["f_zz"] | f_zz,
        "detuning": arguments["frequency_wander"] * signs,
        "readout_error": usual * (today / usual.mean(axis=1))[:, None],
        "seed": seed + 100 * day,
    }


def chip(kind, seed, day=TODAY, **changes):
    """The device on that day. Experiments plan from what was listed."""
    backend = IdleNoiseSimulator(**chip_arguments(kind, seed, day) | changes)
    backend.snapshot = listed_chip(kind, seed)
    return backend


@cache
def survey(kind, seed, day=TODAY):
    """The noise that a survey found on that day."""
    backend = chip(kind, seed, day)
    noise = DeviceNoise.from_runs(run(DeviceSurvey(backend=backend), backend, None))
    parts = [replace(p, measured_at=p.measured_at - timedelta(days=day)) for p in noise.parts]
    return replace(noise, parts=tuple(parts))
