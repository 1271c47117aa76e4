"""The one call from a logical circuit to the best scheduled one."""

import io
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector, hellinger_distance

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    circuit_noise,
    noise_aware_pass_manager,
)
from qiskit_nonmarkov.circuits.transpiler import beam_search, embeddings, placement
from tests.benchmarks.peers import padded
from tests.support import algorithms
from tests.support.helpers import run
from tests.support.known_devices import exactly_known, failure_rate, line_target, surveyed_line


def line(size, *, t1=2e-4, zz=0.0, **of_target):
    f_zz = dict(zip(pairwise(range(size)), np.broadcast_to(zz, size - 1), strict=True))
    f_zz |= {(0, size - 1): 0.0} if of_target.get("is_ring") else {}
    return exactly_known(size, f_zz=f_zz, t1=t1, target=line_target(size, **of_target))


def used_qubits(circuit):
    steps = (step for step in circuit.data if step.name not in ("delay", "barrier"))
    return {circuit.find_bit(qubit).index for step in steps for qubit in step.qubits}


def test_it_beats_the_transpiler_with_pulses_and_tells_by_how_much():
    backend, noise = surveyed_line()
    logical = algorithms.fourier_transform(4)
    outcome = algorithms.right_outcome(logical)
    ours = noise_aware_pass_manager(backend, noise, seed_transpiler=1).run(logical)
    stock = transpile(logical, backend, optimization_level=3, seed_transpiler=1)
    error, without, echoed = (
        failure_rate(backend, circuit, outcome)
        for circuit in (ours, *(padded(stock, backend.target, n) for n in ("No pulses", "XX")))
    )
    assert error < 0.92 * min(without, echoed)
    foreseen = ours.metadata["noise_aware"]
    assert foreseen["error"] == pytest.approx(circuit_noise(ours, backend, noise).error)
    assert (foreseen["error"], foreseen["error_without"]) == pytest.approx(
        (error, without), rel=0.15
    )
    assert 6 not in used_qubits(ours)


@pytest.mark.parametrize("bad", [0, 2, 5, 7])
@pytest.mark.parametrize("entangler", ["cz", "ecr"])
def test_it_avoids_a_qubit_whose_t1_has_fallen(bad, entangler):
    backend, noise = line(8, t1=np.where(np.arange(8) == bad, 5e-6, 2e-4), entangler=entangler)
    ours = noise_aware_pass_manager(backend, noise, seed_transpiler=0).run(algorithms.ghz_echo(4))
    assert bad not in used_qubits(ours)
    assert circuit_noise(ours, backend, noise).error < 0.04
    assert backend.probabilities(ours)["0000"] > 0.98


@pytest.mark.filterwarnings("ignore:.*a fit that is in doubt")
def test_it_avoids_colliding_qubits_whose_t1_is_the_best():
    backend = IdleNoiseSimulator(
        4,
        target=line_target(4),
        t1=[1e-4, 3e-4, 3e-4, 1.2e-4],
        f_zz={(k, k + 1): 6e3 for k in range(3)},
        collisions={(1, 2): {"coupling": 25e3, "detuning": 60e3}},
        seed=1,
    )
    noise = run(DeviceSurvey(backend=backend), backend, 400)
    # A known |1⟩ would be parked in |0⟩, where T1 does not matter. A superposition cannot be.
    superposed = QuantumCircuit(1)
    superposed.sx(0)
    superposed.delay(5, unit="us")
    superposed.sx(0)
    superposed.measure_all()
    best = noise_aware_pass_manager(backend, noise, seed_transpiler=1).run(superposed)
    assert best.layout.final_index_layout() == [3]
    excited = QuantumCircuit(1)
    excited.x(0)
    excited.delay(5, unit="us")
    excited.measure_all()
    colliding = transpile(excited, backend, initial_layout=[1])
    foreseen = circuit_noise(colliding, backend, noise)
    assert foreseen.error == pytest.approx(failure_rate(backend, colliding, "1"), rel=0.5)
    assert "A frequency collision takes energy from qubit 1." in str(foreseen)


def test_a_bad_qubit_gets_the_role_that_stays_in_zero():
    backend, noise = line(2, t1=[2e-4, 5e-6])
    for excited in (0, 1):
        circuit = QuantumCircuit(2)
        circuit.x(excited)
        circuit.barrier()
        circuit.cz(0, 1)
        circuit.measure_all()
        ours = noise_aware_pass_manager(backend, noise).run(circuit)
        assert ours.layout.final_index_layout()[excited] == 0


def test_it_avoids_an_edge_whose_zz_no_pulse_can_reach():
    backend, noise = line(4, zz=[4e5, 4e5, 0.0])
    circuit = algorithms.mirrored(efficient_su2(2, reps=3).assign_parameters(np.arange(16.0)))
    assert used_qubits(noise_aware_pass_manager(backend, noise).run(circuit)) == {2, 3}


def test_parts_that_share_no_gate_are_all_placed_well():
    backend, noise = line(9, t1=[5e-6, 2e-4, 2e-4, 5e-6, 2e-4, 5e-6, 2e-4, 2e-4, 5e-6])
    circuit = QuantumCircuit(5)
    circuit.x([0, 2, 4])
    circuit.cx([0, 2], [1, 3])
    circuit.measure_all()
    assert used_qubits(noise_aware_pass_manager(backend, noise).run(circuit)) == {1, 2, 4, 6, 7}


def test_a_narrow_beam_still_finds_the_good_qubits(monkeypatch):
    monkeypatch.setattr(beam_search, "_MOST_PLACED_QUBITS", 12)
    monkeypatch.setattr(placement, "_INSTRUCTION_BUDGET", 0)
    for good in ({0, 1, 2}, {5, 6, 7}):
        backend, noise = line(8, t1=[2e-4 if qubit in good else 5e-6 for qubit in range(8)])
        ours = noise_aware_pass_manager(backend, noise).run(algorithms.ghz_echo(3))
        assert used_qubits(ours) == good


def test_a_large_circuit_is_routed_around_a_dead_gate(monkeypatch):
    monkeypatch.setattr(placement, "_INSTRUCTION_BUDGET", 0)
    backend, noise = line(6, is_ring=True, dead_edges=[(2, 3)])
    circuit = algorithms.mirrored(algorithms.ring_cut(6))
    foreseen = noise_aware_pass_manager(backend, noise, seed_transpiler=0).run(circuit).metadata
    assert foreseen["noise_aware"]["error"] < 0.5 < 0.8 < foreseen["noise_aware"]["error_without"]


def test_a_layout_that_the_user_gave_is_kept():
    backend, noise = line(6, t1=[5e-6] + [2e-4] * 5)
    manager = noise_aware_pass_manager(backend, noise, initial_layout=[1, 0, 2])
    ours = manager.run(algorithms.fourier_transform(3))
    assert ours.layout.initial_index_layout(filter_ancillas=True) == [1, 0, 2]


@pytest.mark.parametrize("seed", range(6))
def test_outcomes_and_observables_follow_the_layout(seed):
    rng = np.random.default_rng(seed)
    entangler = ["cz", "ecr"][seed % 2]
    perfect = line(7, t1=1e6, entangler=entangler)[0]
    backend, noise = line(7, t1=rng.uniform(5e-6, 2e-4, 7), entangler=entangler)
    manager = noise_aware_pass_manager(
        backend, noise, seed_transpiler=seed, optimization_level=seed % 4
    )
    circuit = random_circuit(4, 5, max_operands=3, seed=seed)
    bare, measured = manager.run([circuit, circuit.measure_all(inplace=False)])
    ideal = Statevector(circuit)
    assert hellinger_distance(perfect.probabilities(measured), ideal.probabilities_dict()) < 1e-3
    observable = SparsePauliOp(["XYZI", "IIXZ", "ZIII"], [1, 2, 3])
    found = Statevector(bare).expectation_value(observable.apply_layout(bare.layout))
    assert found == pytest.approx(ideal.expectation_value(observable), abs=1e-3)


def test_parameters_name_and_metadata_stay_and_a_seed_repeats():
    backend, noise = surveyed_line()
    circuit = efficient_su2(3, reps=1).measure_all(inplace=False)
    circuit.metadata = {"mine": 1}
    first, second = (
        noise_aware_pass_manager(backend, noise, seed_transpiler=3).run(circuit) for _ in range(2)
    )
    assert first == second
    assert (first.name, first.parameters) == (circuit.name, circuit.parameters)
    assert first.metadata["mine"] == 1 and circuit.metadata == {"mine": 1}
    assert len(first.op_start_times) == len(first.data)
    qpy.dump(first, file := io.BytesIO())
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    assert circuit_noise(loaded, backend, noise).error == pytest.approx(
        first.metadata["noise_aware"]["error"]
    )


@pytest.mark.parametrize("use_stretch", [True, False])
def test_a_dynamic_circuit(use_stretch):
    backend, noise = surveyed_line()
    logical = algorithms.dynamic_fourier_transform()
    ours = noise_aware_pass_manager(backend, noise, use_stretch=use_stretch, seed_transpiler=1).run(
        logical
    )
    assert bool(ours.num_stretches) == use_stretch
    error = failure_rate(backend, ours, algorithms.right_outcome(logical))
    assert error < ours.metadata["noise_aware"]["error_without"] / 2


def test_the_transpilers_own_circuit_wins_if_ours_would_be_worse(monkeypatch):
    backend, noise = line(4, t1=[2e-4, 2e-4, 2e-4, 2e-6])
    worst = [embeddings.Embedding(0.0, {0: 2, 1: 3})]
    monkeypatch.setattr(embeddings.EmbeddingSearch, "best", lambda *_: worst)
    monkeypatch.setattr(placement, "_INSTRUCTION_BUDGET", 0)
    manager = noise_aware_pass_manager(backend, noise, optimization_level=0)
    assert used_qubits(manager.run(algorithms.ghz_echo(2))) == {0, 1}


def test_an_unknown_option_is_named():
    with pytest.raises(InputError, match=r"no options of generate_preset_pass_manager: \['seed'\]"):
        noise_aware_pass_manager(*line(2), seed=1)


def test_a_scheduling_method_gives_way_to_ours():
    manager = noise_aware_pass_manager(*surveyed_line(), scheduling_method="alap")
    assert manager.run(algorithms.corrected_memory()).num_stretches


def test_loops_and_classical_variables_move_with_their_circuit():
    backend = GenericBackendV2(4, control_flow=True, seed=1)
    noise = exactly_known(4, f_zz={}, t1=[1e-6, 1e-6, 1e-4, 1e-4])[1]
    circuit = QuantumCircuit(2, 2, global_phase=0.3)
    with circuit.for_loop(range(3)):
        circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test(circuit.add_var("seen", circuit.clbits[0])):
        circuit.cx(0, 1)
    circuit.measure(1, 1)
    with pytest.warns(UserWarning, match="Left without pulses: the inside of for_loop"):
        ours = noise_aware_pass_manager(backend, noise, optimization_level=0).run(circuit)
    assert used_qubits(ours) == {2, 3}
    assert ours.global_phase % np.pi == pytest.approx(0.3)
    assert ours.num_declared_vars == 1 and ours.count_ops()["store"] == 1
