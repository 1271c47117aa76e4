"""Circuits for gate twirling, against samplomatic's own templates and the runtime's Estimator."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_circuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_ibm_runtime import EstimatorOptions, EstimatorV2
from qiskit_ibm_runtime.executor_estimator.prepare import prepare
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_nonmarkov import circuit_noise, decoupling_pass_manager, noise_aware_pass_manager
from qiskit_nonmarkov.circuits.analysis.twirling import as_twirled
from tests.support import algorithms
from tests.support.helpers import simulator
from tests.support.known_devices import exactly_known, line_target, surveyed_line
from tests.support.runtime_checks import with_fractional_gates
from tests.support.twirled import twirled_failure_rate


@pytest.mark.parametrize("seed", range(4))
def test_the_twirled_form_keeps_the_operator(seed):
    circuit = random_circuit(4, 8, 2, seed=seed)
    assert Operator(dag_to_circuit(as_twirled(circuit_to_dag(circuit)))).equiv(circuit)


def test_a_twirled_qubit_decays_in_its_ground_state_too():
    t1, idle = 50e-6, 20e-6
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0}, t1=t1, misreading=(0.0, 0.04))
    circuit = QuantumCircuit(2, 1)
    circuit.cx(0, 1)
    circuit.delay(idle, 0, "s")
    circuit.measure(0, 0)
    assert circuit_noise(circuit, backend, noise).error == pytest.approx(0, abs=1e-9)
    twirled = circuit_noise(circuit, backend, noise, twirling=True)
    assert twirled.error == pytest.approx((1 - 0.96 * math.exp(-idle / t1)) / 2, rel=1e-3)
    assert "The circuit is twirled" in str(twirled)
    flips = twirled.to_stim().compile_sampler(seed=1).sample(20_000).mean()
    assert flips == pytest.approx(twirled.error, rel=0.05)


@pytest.mark.parametrize("build", [algorithms.ghz_echo, algorithms.adder])
def test_the_prediction_is_that_of_samplomatics_template(build):
    backend, noise = surveyed_line()
    circuit = noise_aware_pass_manager(backend, noise, twirling=True, seed_transpiler=1).run(
        build(4)
    )
    assert {"delay", "phase_correction"}.isdisjoint(s.label or s.name for s in circuit.data)
    simulated = twirled_failure_rate(backend, circuit, algorithms.right_outcome(build(4)), 12_000)
    predicted = circuit_noise(circuit, backend, noise, twirling=True).error
    assert predicted == pytest.approx(simulated, rel=0.12)
    assert circuit.metadata["noise_aware"]["error"] == pytest.approx(predicted)
    assert predicted <= circuit.metadata["noise_aware"]["error_without"] + 1e-3


@pytest.mark.parametrize("twirling", [False, True])
def test_a_prediction_for_the_other_way_of_running_warns(twirling):
    backend, _ = surveyed_line()
    circuit = noise_aware_pass_manager(backend, twirling=twirling).run(algorithms.ghz_echo(2))
    with pytest.warns(UserWarning, match=f"prepared with twirling={twirling}, and"):
        circuit_noise(circuit, backend, twirling=not twirling)


def test_the_layout_is_chosen_for_the_twirled_noise():
    """The best gate has a qubit whose T1 is short, which matters only if twirling excites it."""
    target = line_target(3)
    for pair in ((0, 1), (1, 0)):
        target["cz"][pair].error = 1e-3
    backend, noise = exactly_known(
        3, f_zz={(0, 1): 0, (1, 2): 0}, t1=[2e-6, 2e-4, 2e-4], target=target
    )
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    circuit.measure_all()
    plain, twirled = (
        noise_aware_pass_manager(backend, noise, twirling=flag, optimization_level=1).run(circuit)
        for flag in (False, True)
    )
    assert [sorted(c.layout.final_index_layout()) for c in (plain, twirled)] == [[0, 1], [1, 2]]


def test_our_phase_corrections_and_pulses_help_in_a_template():
    f_zz = {(k, k + 1): 1.5e5 for k in range(3)}
    backend, noise = exactly_known(4, f_zz=f_zz, t1=1e-3, detuning=5e4, target=line_target(4))
    circuit = noise_aware_pass_manager(backend, noise, twirling=True).run(algorithms.ghz_echo(4))
    pad = decoupling_pass_manager(backend, noise, correct_phases=True).run
    plain, padded = (
        twirled_failure_rate(backend, circuit, "0000", 12_000, pad=p) for p in (None, pad)
    )
    assert padded < 0.6 * plain


@pytest.mark.parametrize("level", [0, 1, 2])
def test_every_resilience_level_builds_it_without_delays_or_fractional_gates(level):
    backend = with_fractional_gates(FakePittsburgh)
    logical = algorithms.ising(4, 3)
    ours = noise_aware_pass_manager(backend, twirling=True, seed_transpiler=1).run(logical)
    assert "rzz" not in ours.count_ops()
    pub = ours, SparsePauliOp("ZZZZ").apply_layout(ours.layout)
    program, _ = prepare([pub], EstimatorOptions(resilience_level=level), backend=backend)
    assert not any("delay" in item.circuit.count_ops() for item in program.items)
    assert program.items[0].circuit.count_ops()["cz"] == 18


def test_the_estimator_runs_on_a_simulator_of_a_whole_chip():
    backend = simulator(FakePittsburgh, 2, realistic=True)
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    native = transpile(bell, backend, seed_transpiler=1)
    estimator = EstimatorV2(backend)
    estimator.options.resilience_level = 0
    observables = [SparsePauliOp(label).apply_layout(native.layout) for label in ("ZZ", "YY", "ZI")]
    (result,) = estimator.run([(native, observables)], precision=0.04).result()
    assert result.data.evs == pytest.approx(np.array([1, -1, 0]), abs=0.15)
