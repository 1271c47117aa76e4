"""The foreseen error of a circuit, against hand solutions and the simulator."""

import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import random_clifford
from scipy.stats import spearmanr

from qiskit_nonmarkov import (
    DeviceNoise,
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    circuit_noise,
    decoupling_pass_manager,
)
from qiskit_nonmarkov.noise.records import Coherence
from qiskit_nonmarkov.results.reasons import Reason, Why
from tests.support import algorithms, hanoi
from tests.support.helpers import REAL_DATA, run
from tests.support.known_devices import exactly_known, failure_rate, line_target, surveyed_line

T1, T2, IDLE = 80e-6, 60e-6, 50e-6
PAIR = {(0, 1): 0.0}


def idle_between(before, after, measured=(0,), seconds=IDLE):
    """Gates by name and qubits, around an idle of two qubits."""
    circuit = QuantumCircuit(2, len(measured))
    for gates in (before, after):
        for name, *qubits in gates:
            getattr(circuit, name)(*qubits)
        if gates is before:
            circuit.delay(round(seconds * 1e9))
    circuit.measure(measured, range(len(measured)))
    return circuit


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([], [("x", 0)], 0.0),
        ([("x", 0)], [], 1 - math.exp(-IDLE / T1)),
        ([("sx", 0)], [("sx", 0)], (1 - math.exp(-IDLE / T2)) / 2),
        # Read along Z, only the half of the shots in |1⟩ can change, and the phase is never seen.
        ([("sx", 0)], [], (1 - math.exp(-IDLE / T1)) / 2),
        # What happens to the other qubit reaches no bit, unless a gate carries it over.
        ([("x", 1)], [], 0.0),
        ([("x", 1)], [("cx", 1, 0)], 1 - math.exp(-IDLE / T1)),
        ([("x", 1)], [("cx", 0, 1)], 0.0),
    ],
)
def test_an_idle_costs_what_its_state_can_lose(before, after, expected):
    backend, noise = exactly_known(2, f_zz=PAIR, t1=T1, t2=T2)
    foreseen = circuit_noise(idle_between(before, after), backend, noise)
    assert foreseen.error == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("turns", [0.1, 0.25, 0.5, 0.8, 1.0])
@pytest.mark.parametrize("measured", [(0,), (0, 1)])
def test_zz_stays_coherent_up_to_its_revival(turns, measured):
    backend, noise = exactly_known(2, f_zz={(0, 1): turns / IDLE})
    both = [("sx", 0), ("sx", 1)]
    circuit = idle_between(both, both, measured)
    expected = 1 - backend.probabilities(circuit)["1" * len(measured)]
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("detuning", "turns"), [([2e3, 2e3], 0.2), ([2e3, -2e3], 0.0)])
def test_the_phases_of_entangled_qubits_add_up(detuning, turns):
    backend, noise = exactly_known(2, f_zz=PAIR, detuning=detuning)
    circuit = idle_between([("sx", 0), ("cx", 0, 1)], [("cx", 0, 1), ("sx", 0)])
    foreseen = circuit_noise(circuit, backend, noise)
    assert foreseen.error == pytest.approx(math.sin(math.pi * turns) ** 2, abs=1e-4)
    assert foreseen.table().detuning.tolist() == pytest.approx([foreseen.error / 2] * 2, abs=1e-6)


def test_a_misreading_is_that_of_the_ideal_value_and_of_kept_bits_only():
    backend, noise = exactly_known(2, f_zz=PAIR, misreading=(0.01, 0.05))
    circuit = QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.measure(0, 0)
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(0.01, abs=1e-5)
    circuit.measure(1, 0)
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_clifford", [True, False])
def test_gate_errors_and_decay_match_the_density_matrix(seed, is_clifford):
    f_zz = dict.fromkeys([(0, 1), (1, 2), (2, 3)], 8e3)
    options = {"target": line_target(4, "ecr" if seed % 2 else "cz"), "listed_operations": True}
    backend, noise = exactly_known(4, f_zz=f_zz, t1=[4e-5, 1e-4, 2e-4, 7e-5], t2=6e-5, **options)
    half = (
        random_clifford(4, seed).to_circuit() if is_clifford else random_circuit(4, 5, 2, seed=seed)
    )
    circuit = transpile(algorithms.mirrored(half), backend, optimization_level=1, seed_transpiler=1)
    foreseen = circuit_noise(circuit, backend, noise)
    assert foreseen.error == pytest.approx(1 - backend.probabilities(circuit)["0000"], rel=0.05)
    assert foreseen.table().to_numpy().sum() == pytest.approx(foreseen.error)
    assert (foreseen.table() >= 0).all(axis=None)


@pytest.mark.parametrize("pulses", [None, "staggered", "measured"])
@pytest.mark.parametrize(
    "build", [algorithms.ghz_echo, algorithms.adder, algorithms.dynamic_fourier_transform]
)
def test_a_survey_foresees_the_simulator(build, pulses):
    backend, noise = surveyed_line()
    circuit = transpile(build(), backend, initial_layout=range(6), seed_transpiler=1)
    if pulses == "staggered":
        circuit = decoupling_pass_manager(backend, pulses).run(circuit)
    elif pulses:
        circuit = decoupling_pass_manager(backend, noise, correct_phases=True).run(circuit)
    simulated = failure_rate(backend, circuit, algorithms.right_outcome(build()))
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(simulated, rel=0.15)


def test_a_defect_is_foreseen_with_and_without_pulses():
    defect = {"coupling": 20e3, "detuning": 15e3, "lifetime": 20e-6}
    backend = IdleNoiseSimulator(1, t1=3e-4, defects={0: defect}, gate_duration=32e-9, seed=1)
    noise = run(DeviceSurvey(backend=backend), backend)
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(8000)
    circuit.sx(0)
    circuit.measure_all()
    excited = QuantumCircuit(1)
    excited.x(0)
    excited.delay(8000)
    excited.measure_all()
    for idle in (circuit, excited):
        foreseen = circuit_noise(idle, backend, noise)
        assert foreseen.error == pytest.approx(backend.probabilities(idle)["0"], rel=0.2)
        assert foreseen.table().loc[0].idxmax() == "defect"
    padded = decoupling_pass_manager(backend, noise).run(circuit)
    expected = backend.probabilities(padded)["0"]
    assert circuit_noise(padded, backend, noise).error == pytest.approx(expected, abs=0.005)


def test_a_neighbours_readout_counts_unless_its_phase_is_undone():
    backend, noise = surveyed_line()
    circuit = QuantumCircuit(7, 2)
    circuit.sx(2)
    circuit.barrier()
    circuit.measure(1, 1)
    circuit.barrier()
    circuit.sx(2)
    circuit.measure(2, 0)
    free = circuit_noise(circuit, backend, noise).table().mid_circuit_readout[2]
    assert free == pytest.approx(math.sin(0.15) ** 2 + 0.01, rel=0.25)
    padded = decoupling_pass_manager(backend, noise).run(circuit)
    assert circuit_noise(padded, backend, noise).table().mid_circuit_readout[2] < free / 2


def test_a_wide_clifford_circuit_is_followed_exactly():
    size = 60
    backend, noise = exactly_known(size, f_zz={(k, k + 1): 0.0 for k in range(size - 1)}, t1=1e-2)
    ladder = QuantumCircuit(size)
    ladder.sx(0)
    ladder.cx(range(size - 1), range(1, size))
    ladder.delay(10_000)
    ladder.measure_all()
    foreseen = circuit_noise(ladder, backend, noise)
    assert foreseen.error == pytest.approx(1 - math.exp(-size * 1e-3 / 2), rel=0.01)
    assert not any("ideal state" in sentence for sentence in foreseen.assumptions)


def test_it_says_what_it_assumed():
    backend, noise = exactly_known(3, f_zz={(0, 1): 5e3, (1, 2): 5e3}, t1=1e-4, gate_duration=3e-8)
    doubt = (Reason(Why.ZZ_UNSEEN),)
    parts = [
        replace(part, doubts=doubt) if isinstance(part, Coherence) and part.qubits == (0,) else part
        for part in noise.parts
        if 2 not in part.qubits
    ]
    circuit = QuantumCircuit(3)
    circuit.sx([0, 1, 2])
    circuit.rz(Parameter("angle"), 1)
    circuit.sx([1, 1, 1])
    circuit.cx([0, 1], [1, 2])
    with pytest.warns(UserWarning, match=r"in doubt. For qubit 0,"):
        foreseen = circuit_noise(circuit, backend, DeviceNoise.of(noise.device, parts))
    assert (foreseen.doubtful_qubits, foreseen.unmeasured_qubits) == ([0], [2])
    lines = str(foreseen).splitlines()
    assert lines[0].startswith("Noise changes 0.") and "(3 qubits, 0.12 µs)" in lines[0]
    assert lines[3:] == list(foreseen.assumptions)
    beginnings = [
        "The noise was measured on 20",
        "The idle noise of qubit 2 was not measured",
        "The fit is in doubt for qubit 0",
        "There is no good measurement of the ZZ of edge 1–2",
        "No error is listed for the gates cx and sx",
        "The circuit measures nothing",
        "The circuit is not scheduled",
        "The ideal state of qubits 1 and 2 could not be followed",
    ]
    assert [
        line[: len(start)] for line, start in zip(lines[3:], beginnings, strict=True)
    ] == beginnings


def test_nothing_is_assumed_of_a_scheduled_circuit_on_surveyed_qubits():
    backend, noise = surveyed_line()
    circuit = transpile(
        algorithms.ghz_echo(4), backend, initial_layout=range(4), scheduling_method="alap"
    )
    (only,) = circuit_noise(circuit, backend, noise).assumptions
    assert only.startswith(
        f"The noise was measured on {min(p.measured_at for p in noise.parts):%F}"
    )


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("is_measured", [True, False])
def test_a_very_deep_circuit_ends_at_a_random_outcome(size, is_measured):
    options = {"target": line_target(3, gate_error=0.05), "listed_operations": True}
    backend, noise = exactly_known(3, f_zz={(0, 1): 0, (1, 2): 0}, t1=2e-6, **options)
    logical = algorithms.mirrored(algorithms.ising(size, 400 // size**2, tilt=0.3))
    logical = logical if is_measured else logical.remove_final_measurements(inplace=False)
    circuit = transpile(logical, backend, optimization_level=0)
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(1 - 0.5**size, abs=0.02)


def test_a_bit_that_is_flipped_again_and_again_ends_at_random():
    backend, noise = exactly_known(2, f_zz=PAIR, t1=T1)
    circuit = QuantumCircuit(1, 1)
    for _ in range(200):
        circuit.x(0)
        circuit.delay(5, unit="us")
    circuit.measure(0, 0)
    expected = backend.probabilities(circuit)["1"]
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("block", ["box", "long box", "for", "nested", "while"])
def test_the_noise_inside_a_box_or_a_loop_counts(block):
    backend, noise = exactly_known(2, f_zz=PAIR, t1=T1, t2=T2, misreading=(0.02, 0.02))
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    with ExitStack() as stack:
        if block in ("for", "nested"):
            turn = stack.enter_context(circuit.for_loop([-1, 1]))
            circuit.rz(0.3 * turn, 0)
        if block in ("box", "nested"):
            stack.enter_context(circuit.box())
        if block == "long box":
            stack.enter_context(circuit.box(duration=IDLE, unit="s"))
        if block == "while":
            stack.enter_context(circuit.while_loop((0, 0)))
        circuit.delay(IDLE if block in ("box", "while") else IDLE / 2, 0, "s")
    with circuit.box():
        circuit.sx(0)
        circuit.measure(0, 0)
    predicted = circuit_noise(circuit, backend, noise)
    assert predicted.error == pytest.approx((1 - 0.96 * math.exp(-IDLE / T2)) / 2, rel=0.03)
    assert ("while_loop" in predicted.to_aer().count_ops()) == (block == "while")
    assert ("taken to run once" in str(predicted)) == (block == "while")


@pytest.mark.skipif(not REAL_DATA.is_dir(), reason="../shared/data is absent")
def test_the_listed_calibration_predicts_circuits_that_ran_on_hardware():
    predicted, measured, held = [], [], []
    for backend, cases in map(hanoi.replays, range(hanoi.NUM_JOBS)):
        for case in cases:
            noise = circuit_noise(case.circuit, backend)
            low, high = noise.error_range
            assert low < noise.error < high < 2.5 * low
            predicted.append(noise.error)
            measured.append(case.error)
            held.append(low <= case.error <= high)
    assert len(held) == 432
    assert np.median(np.abs(np.divide(predicted, measured) - 1)) < 0.2
    assert spearmanr(predicted, measured).statistic > 0.8
    assert 0.75 < np.mean(held) < 0.9
    assert f"On hardware, expect {low:.0%} to {high:.0%}." in str(noise)


def test_an_empty_circuit_has_no_error():
    foreseen = circuit_noise(QuantumCircuit(2), *exactly_known(2, f_zz=PAIR))
    assert foreseen.error == 0 and foreseen.table().empty
    assert str(foreseen).startswith("Noise changes 0% of the shots")


def test_bad_input_is_named():
    backend, noise = exactly_known(2, f_zz=PAIR)
    circuit = QuantumCircuit(2)
    circuit.h(1)
    with pytest.raises(InputError, match=r"no 'h' on the qubits \[1\]. Transpile"):
        circuit_noise(circuit, backend, noise)
    with pytest.raises(InputError, match="one QuantumCircuit, got a list"):
        circuit_noise([circuit], backend, noise)
    with pytest.raises(InputError, match="has 3 qubits and the target 2"):
        circuit_noise(QuantumCircuit(3), backend, noise)
    with pytest.raises(InputError, match=r"qubits \[2, 3, 4, 5, 6\], which the backend lacks"):
        circuit_noise(circuit, backend, surveyed_line()[1])
