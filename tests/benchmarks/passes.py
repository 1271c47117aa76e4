"""Decoupling of circuits whose idles do not line up: ``python -m tests.benchmarks.passes``."""

import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate
from qiskit.synthesis import synth_qft_line
from qiskit.transpiler import InstructionProperties, PassManager, passes

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    NoiseSpectroscopy,
    decoupling_pass_manager,
)
from tests.benchmarks.common import in_parallel, print_table
from tests.helpers import run

SIZE, SHOTS = 5, 4000
CHAIN = {
    "t1": 250e-6,
    "t2": 250e-6,
    "gate_duration": 32e-9,
    "readout_error": 0.005,
    "over_rotation": 0.004,
}
DEVICES = {
    "Heron: ZZ of 4 to 22 kHz, 1/f": {"f_zz": [4e3, -5e3, 22e3, 4e3], "flicker_noise": 450},
    "ZZ of 60 kHz, beats": {
        "f_zz": [60e3, 45e3, -70e3, 55e3],
        "beat_frequency": [3e3, 12e3, 0, 7e3, 2e3],
    },
    "ZZ of 4 kHz, fast noise": {
        "f_zz": [4e3] * 4,
        "slow_noise": 9e3,
        "noise_correlation_time": 12e-6,
    },
}


def ghz_chain():
    """A GHZ state is built and undone link by link, with a wait after each."""
    circuit = QuantumCircuit(SIZE)
    circuit.h(0)
    for k in [*range(SIZE - 1), *reversed(range(SIZE - 1))]:
        circuit.cx(k, k + 1)
        circuit.delay(3000 + 400 * k, k + 1)
    circuit.h(0)
    return circuit


def fourier_transform():
    """The Fourier transform of a wave with 11 turns, with waits after some of its gates."""
    circuit = QuantumCircuit(SIZE)
    circuit.h(range(SIZE))
    for qubit in range(SIZE):
        circuit.p(2 * np.pi * 11 * 2**qubit / 2**SIZE, qubit)
    for number, step in enumerate(synth_qft_line(SIZE, do_swaps=False).data):
        circuit.append(step.operation, [qubit._index for qubit in step.qubits])
        if len(step.qubits) == 2 and number % 3 == 0:
            circuit.delay(1800, circuit.data[-1].qubits[0])
    return circuit


def repetition_code(reset=True):
    """Three rounds of a phase-flip code. The data wait while each ancilla is reset in its time."""
    circuit = QuantumCircuit(SIZE)
    circuit.h(range(0, SIZE, 2))
    for _ in range(3):
        for ancilla in (1, 3):
            circuit.h(ancilla)
            circuit.cx(ancilla, [ancilla - 1, ancilla + 1])
            circuit.h(ancilla)
            if reset:
                circuit.reset(ancilla)
            circuit.delay(4000 + 1500 * ancilla, ancilla)
    circuit.h(range(0, SIZE, 2))
    return circuit


CIRCUITS = {
    "GHZ chain": ghz_chain,
    "Fourier transform": fourier_transform,
    "Repetition code": repetition_code,
    "The same without resets": lambda: repetition_code(reset=False),
}


def fidelities(name):
    """The chance of the ideal outcome, on the twin of a measured device."""
    noise = DEVICES[name] | {
        "f_zz": dict(
            zip(zip(range(SIZE), range(1, SIZE), strict=False), DEVICES[name]["f_zz"], strict=True)
        )
    }
    device = IdleNoiseSimulator(SIZE, seed=0, **CHAIN | noise)
    survey = run(DeviceSurvey(backend=device), device, None)
    with warnings.catch_warnings(action="ignore"):
        couplings = IdleNoiseSimulator.from_experiment_data(survey)._device.couplings
        f_zz = {(k, k + 1): couplings[k][k + 1] / np.pi for k in range(SIZE - 1)}
        spectra = run(NoiseSpectroscopy(range(SIZE)), device, None)
        known = {"f_zz": f_zz, "gate_duration": 32e-9, "over_rotation": 0.004, "seed": 1}
        twin = IdleNoiseSimulator.from_experiment_data(spectra, **known)
    target = twin.target
    for pair in target["cx"]:
        target.update_instruction_properties("cx", pair, InstructionProperties(duration=96e-9))
    schedule, table = [passes.ALAPScheduleAnalysis(target=target)], []
    managers = [
        PassManager([*schedule, passes.PadDelay(target=target)]),
        PassManager(
            [*schedule, passes.PadDynamicalDecoupling(target=target, dd_sequence=[XGate()] * 2)]
        ),
        PassManager([*schedule, passes.ContextAwareDynamicalDecoupling(target)]),
        decoupling_pass_manager(twin, survey),
        decoupling_pass_manager(twin, spectra),
    ]
    for label, build in CIRCUITS.items():
        placed = transpile(
            build().measure_all(inplace=False),
            target=target,
            initial_layout=list(range(SIZE)),
            optimization_level=0,
            seed_transpiler=0,
        )
        ideal = IdleNoiseSimulator(SIZE).probabilities(placed)
        counts = (
            twin.run([manager.run(placed) for manager in managers], shots=SHOTS)
            .result()
            .get_counts()
        )
        table.append(
            (
                name,
                label,
                *(f"{own.get(max(ideal, key=ideal.get), 0) / SHOTS:.3f}" for own in counts),
            )
        )
    return table


if __name__ == "__main__":
    header = (
        "Device",
        "Circuit",
        "None",
        "Plain",
        "Context-aware",
        "Ours, from a survey",
        "Ours, from spectra",
    )
    print_table(header, [line for table in in_parallel(fidelities, DEVICES) for line in table])
