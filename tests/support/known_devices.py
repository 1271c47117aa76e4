"""Small devices, each with a `DeviceNoise` that is written by hand or comes from a survey."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
from qiskit.circuit import IfElseOp
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov import DeviceNoise, DeviceSurvey, IdleNoiseSimulator, ReadoutIdleExperiment
from qiskit_nonmarkov.noise.records import Coherence, GatesAndReadout, Relaxation, ZZCoupling
from qiskit_nonmarkov.results.estimate import Estimate
from tests.support.helpers import run
from tests.support.sharing import shared

NO_DECAY = 1e6


def exactly_known(
    size,
    *,
    f_zz,
    t1=NO_DECAY,
    t2=None,
    detuning=0.0,
    misreading=(0.0, 0.0),
    error=0.0,
    wander=0.0,
    hours=0,
    **options,
):
    """A simulator, and the noise that a perfect run so many hours ago would have found on it."""
    t1s, detunings = np.broadcast_to(t1, size), np.broadcast_to(detuning, size)
    t2s = 2 * t1s if t2 is None else np.broadcast_to(t2, size)
    date = {"measured_at": datetime.now(UTC) - timedelta(hours=hours)}
    parts = [ZZCoupling(qubits=edge, f_zz=value, **date) for edge, value in f_zz.items()]
    for qubit in range(size):
        on = {"qubits": (qubit,)} | date
        estimates = (
            Estimate("detuning", -detunings[qubit], (qubit,), error),
            Estimate("frequency_wander", wander, (qubit,)),
        )
        parts += [
            Relaxation(rate=1 / t1s[qubit], **on),
            GatesAndReadout(readout_error=misreading, **on),
            Coherence(
                frequency=2 * np.pi * detunings[qubit],
                dephasing=1 / t2s[qubit] - 0.5 / t1s[qubit],
                predicts_idles=True,
                estimates=estimates,
                pulse_time=options.get("gate_duration", 0.0),
                **on,
            ),
        ]
    backend = IdleNoiseSimulator(
        size,
        f_zz=f_zz,
        t1=t1s,
        t2=t2s,
        detuning=detunings,
        readout_error=[misreading] * size,
        seed=1,
        **options,
    )
    return backend, DeviceNoise.of(backend.name, parts)


def line_target(size, entangler="cz", gate_error=4e-3, dead_edges=(), is_ring=False):
    """Heron's durations and errors, with T1 = T2 = 200 µs. An ecr works in one direction only."""
    gates = get_standard_gate_name_mapping()
    times = [QubitProperties(2e-4, 2e-4) for _ in range(size)]
    target = Target(num_qubits=size, dt=4e-9, qubit_properties=times)
    singles = {"rz": (0, 0), "sx": (32e-9, 2e-4), "x": (32e-9, 2e-4), "measure": (1.2e-6, 0.01)}
    for name, listed in (singles | {"reset": (1.2e-6, None), "delay": (None, None)}).items():
        target.add_instruction(
            gates[name], {(q,): InstructionProperties(*listed) for q in range(size)}
        )
    edges = list(pairwise(range(size))) + [(0, size - 1)] * is_ring
    pairs = [edge[:: 1 if k % 3 else -1] for k, edge in enumerate(edges)]
    pairs += [pair[::-1] for pair in pairs if entangler == "cz"]
    errors = {pair: 1.0 if tuple(sorted(pair)) in dead_edges else gate_error for pair in pairs}
    target.add_instruction(
        gates[entangler], {p: InstructionProperties(88e-9, e) for p, e in errors.items()}
    )
    target.add_instruction(IfElseOp, name="if_else")
    return target


@shared
def surveyed_line():
    """Seven qubits with strong ZZ, slow noise and disturbing readouts. The last has lost its T1."""
    backend = IdleNoiseSimulator(
        7,
        target=line_target(7),
        f_zz={(k, k + 1): 35e3 + 8e3 * k for k in range(6)},
        t1=[180e-6, 150e-6, 220e-6, 160e-6, 200e-6, 170e-6, 25e-6],
        t2=[150e-6, 120e-6, 200e-6, 160e-6, 140e-6, 170e-6, 40e-6],
        detuning=[6e3, -9e3, 0, 12e3, 3e3, -5e3, 0],
        flicker_noise=500,
        beat_frequency={2: 9e3},
        readout_error=[(0.005, 0.02)] * 7,
        readout_effects={(2, 1): {"phase": 0.3, "dephasing": 0.01}, (2, 3): {"phase": 0.2}},
        listed_operations=True,
        feedforward_time=6e-7,
        seed=1,
    )
    experiments = DeviceSurvey(backend=backend), ReadoutIdleExperiment([2], backend=backend)
    return backend, DeviceNoise.from_runs(
        [run(experiment, backend, 600) for experiment in experiments]
    )


def failure_rate(backend, circuit, outcome, shots=8000):
    counts = backend.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    return 1 - counts.get(outcome, 0) / shots
