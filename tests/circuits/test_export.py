"""The exports, run by stock Aer and by Stim, against the simulator."""

import sys

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import BreakLoopOp, ForLoopOp
from qiskit.quantum_info import hellinger_distance, random_clifford
from qiskit_aer import AerSimulator

from qiskit_nonmarkov import (
    InputError,
    circuit_noise,
    decoupling_pass_manager,
    noise_aware_pass_manager,
)
from tests.support import algorithms
from tests.support.algorithms import bits_by_shot, bits_from_stim, detection_rate, repetition_code
from tests.support.known_devices import exactly_known, failure_rate, line_target, surveyed_line

ROUNDS = 5


def test_aer_gets_the_whole_distribution_of_any_circuit():
    options = {"target": line_target(3), "listed_operations": True, "feedforward_time": 6e-7}
    f_zz = {(0, 1): 60e3, (1, 2): -40e3}
    backend, noise = exactly_known(
        3, f_zz=f_zz, t1=2e-5, t2=3e-5, detuning=[2e4, 0, -3e4], misreading=(0.03, 0.1), **options
    )
    circuit = QuantumCircuit(3, 4)
    circuit.ry(1.0, [0, 1, 2])
    circuit.cx(0, 1)
    circuit.delay(3, unit="us")
    circuit.measure(1, 3)
    with circuit.if_test((3, 1)):
        circuit.x(2)
    circuit.rx(0.7, [0, 1, 2])
    circuit.barrier()
    circuit.measure(range(3), range(3))
    circuit = transpile(circuit, backend, initial_layout=range(3))
    exported = circuit_noise(circuit, backend, noise).to_aer()
    counts = AerSimulator().run(exported, shots=40_000, seed_simulator=1).result().get_counts()
    assert hellinger_distance(counts, backend.probabilities(circuit)) < 0.015


def test_aer_leaves_a_loop_where_the_circuit_does():
    target = line_target(1, gate_error=0)
    target.add_instruction(ForLoopOp, name="for_loop")
    target.add_instruction(BreakLoopOp, name="break_loop")
    backend, noise = exactly_known(1, f_zz={}, target=target)
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(2)):
        circuit.x(0)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.break_loop()
    exported = circuit_noise(circuit, backend, noise).to_aer()
    assert AerSimulator().run(exported, shots=100, seed_simulator=1).result().get_counts()["1"] > 90


@pytest.mark.parametrize("entangler", ["cz", "ecr"])
@pytest.mark.parametrize("seed", range(3))
def test_stim_gets_the_gates_themselves(seed, entangler):
    f_zz = dict.fromkeys([(0, 1), (1, 2), (2, 3)], 0.0)
    backend, noise = exactly_known(4, f_zz=f_zz, target=line_target(4, entangler, gate_error=0))
    logical = random_clifford(4, seed).to_circuit()
    circuit = transpile(logical.measure_all(inplace=False), backend, optimization_level=1)
    exported = circuit_noise(circuit, backend, noise).to_stim().without_noise()
    seen = {"".join(map(str, 1 * bits[::-1])) for bits in bits_from_stim(exported, 500)}
    assert seen == set(AerSimulator().run(circuit, shots=500).result().get_counts())


@pytest.mark.parametrize("is_protected", [False, True])
def test_a_clifford_circuit_fails_as_often_as_on_the_simulator(is_protected):
    backend, noise = surveyed_line()
    circuit = transpile(
        algorithms.ghz_echo(5), backend, initial_layout=range(5), optimization_level=1
    )
    if is_protected:
        circuit = decoupling_pass_manager(backend, noise, correct_phases=True).run(circuit)
    foreseen = circuit_noise(circuit, backend, noise)
    simulated = failure_rate(backend, circuit, "00000", 20_000)
    assert failure_rate(AerSimulator(), foreseen.to_aer(), "00000") == pytest.approx(
        simulated, rel=0.1
    )
    in_stim = bits_from_stim(foreseen.to_stim(), 50_000).any(axis=1).mean()
    assert in_stim == pytest.approx(simulated, rel=0.1)


@pytest.mark.parametrize(("basis", "is_protected"), [("x", False), ("x", True), ("z", False)])
def test_a_repetition_code_has_the_simulators_detection_events(basis, is_protected):
    backend, noise = surveyed_line()
    circuit = repetition_code(backend.target, list(range(5)), ROUNDS, basis=basis)
    if is_protected:
        circuit = decoupling_pass_manager(backend, noise, correct_phases=True).run(circuit)
    foreseen = circuit_noise(circuit, backend, noise)
    simulated = detection_rate(bits_by_shot(backend, circuit, 20_000), ROUNDS)
    in_aer = bits_by_shot(AerSimulator(), foreseen.to_aer(), 12_000, seed_simulator=1)
    in_stim = foreseen.to_stim().compile_sampler(seed=1).sample(50_000)
    assert detection_rate(in_aer, ROUNDS) == pytest.approx(simulated, rel=0.12)
    assert detection_rate(in_stim, ROUNDS) == pytest.approx(simulated, rel=0.12)


def test_flipped_ancillas_turn_their_neighbours_unless_pulses_prevent_it():
    f_zz = dict.fromkeys([(0, 1), (1, 2), (2, 3), (3, 4)], 100e3)
    options = {"target": line_target(5), "listed_operations": True}
    backend, noise = exactly_known(5, f_zz=f_zz, t1=1e-4, t2=8e-5, **options)
    circuit = repetition_code(backend.target, list(range(5)), ROUNDS)
    rates = []
    for version in (
        circuit,
        noise_aware_pass_manager(backend, noise, optimization_level=0, initial_layout=range(5)).run(
            circuit
        ),
    ):
        rates.append(detection_rate(bits_by_shot(backend, version, 10_000), ROUNDS))
        in_stim = bits_from_stim(circuit_noise(version, backend, noise).to_stim(), 50_000)
        assert detection_rate(in_stim, ROUNDS) == pytest.approx(rates[-1], rel=0.15)
    assert rates[1] < 0.9 * rates[0]


@pytest.mark.parametrize("value", [0, 1])
def test_stim_takes_a_pauli_that_depends_on_one_bit(value):
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0})
    circuit = QuantumCircuit(2, 2)
    circuit.sx(0)
    circuit.measure(0, 1)
    with circuit.if_test((1, value)):
        circuit.x(1)
    circuit.measure(1, 0)
    bits = bits_from_stim(circuit_noise(circuit, backend, noise).to_stim(), 100)
    assert bits[:, 1].any() and np.array_equal(bits[:, 0], bits[:, 1] == value)


def test_a_padded_dynamic_circuit_runs_on_aer():
    backend, noise = surveyed_line()
    logical = algorithms.dynamic_fourier_transform()
    circuit = transpile(logical, backend, initial_layout=range(6))
    circuit = decoupling_pass_manager(backend, noise, correct_phases=True).run(circuit)
    outcome = algorithms.right_outcome(logical)
    in_aer = failure_rate(
        AerSimulator(), circuit_noise(circuit, backend, noise).to_aer(), outcome, 3000
    )
    assert in_aer == pytest.approx(failure_rate(backend, circuit, outcome), rel=0.12)


def test_what_stim_cannot_run_is_named(monkeypatch):
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0})
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.sx(1)
    with pytest.raises(InputError, match=r"'if_else' on the qubits \[1\].*Pauli gates"):
        circuit_noise(circuit, backend, noise).to_stim()
    circuit = QuantumCircuit(2)
    circuit.rz(0.3, 1)
    with pytest.raises(InputError, match=r"rz\(0.3\) on the qubits \[1\] is none"):
        circuit_noise(circuit, backend, noise).to_stim()
    monkeypatch.setitem(sys.modules, "stim", None)
    monkeypatch.delitem(sys.modules, "qiskit_nonmarkov.circuits.export.to_stim")
    with pytest.raises(InputError, match="pip install stim"):
        circuit_noise(circuit, backend, noise).to_stim()


def test_a_decoder_can_take_the_export_as_it_is():
    backend, noise = surveyed_line()
    circuit = repetition_code(backend.target, list(range(5)), ROUNDS)
    exported = circuit_noise(circuit, backend, noise).to_stim()
    exported.append("DETECTOR", [stim.target_rec(-1), stim.target_rec(-5)])
    chances = [e.args_copy()[0] for e in exported.detector_error_model() if e.type == "error"]
    sampled = exported.compile_detector_sampler(seed=1).sample(100_000).mean()
    assert (1 - np.prod(1 - 2 * np.array(chances))) / 2 == pytest.approx(sampled, abs=0.005)
