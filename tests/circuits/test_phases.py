"""The rz gates that undo known phases."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator

from qiskit_nonmarkov import IdleNoiseSimulator, InputError, decoupling_pass_manager
from tests.support.algorithms import mirrored
from tests.support.known_devices import exactly_known, line_target, surveyed_line


def corrections(circuit):
    return [float(step.params[0]) for step in circuit.data if step.label == "phase_correction"]


def ramsey(nanoseconds):
    circuit = QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.sx(0)
    circuit.delay(nanoseconds, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    return circuit


def corrected(backend, noise, circuit):
    return decoupling_pass_manager(backend, noise, correct_phases=True).run(circuit)


def test_an_idle_too_short_for_pulses_gets_its_phase_back():
    backend, noise = exactly_known(
        2, f_zz={(0, 1): 900e3}, detuning=[300e3, 0], gate_duration=50e-9
    )
    circuit = ramsey(150)
    circuit.barrier()
    plain = decoupling_pass_manager(backend, noise).run(circuit)
    assert not corrections(plain)
    assert backend.probabilities(plain)["0"] > 0.02
    assert backend.probabilities(corrected(backend, noise, circuit))["0"] < 1e-6


@pytest.mark.parametrize("entangler", ["cz", "ecr"])
@pytest.mark.parametrize("seed", range(3))
def test_detunings_are_undone_in_any_circuit_also_during_gates(seed, entangler):
    target = line_target(4, entangler)
    f_zz = dict.fromkeys([(0, 1), (1, 2), (2, 3)], 0.0)
    backend, noise = exactly_known(4, f_zz=f_zz, detuning=[3e5, -2e5, 1e5, 4e5], target=target)
    circuit = transpile(mirrored(random_circuit(4, 4, 2, seed=seed)), backend, seed_transpiler=1)
    assert backend.probabilities(circuit)["0000"] < 0.9
    assert backend.probabilities(corrected(backend, noise, circuit))["0000"] > 0.999


def test_a_known_phase_needs_no_pulses_and_an_unknown_one_does():
    def pulses(**uncertainty):
        backend, noise = exactly_known(2, f_zz={(0, 1): 0.0}, detuning=20e3, **uncertainty)
        return corrected(backend, noise, ramsey(10_000)).count_ops()["x"] - 1

    assert pulses() == 0
    assert pulses(wander=8e3) == 2


def test_a_phase_is_used_only_as_far_as_it_is_still_known():
    def share(**uncertainty):
        options = {"gate_duration": 90e-9, "detuning": 100e3} | uncertainty
        backend, noise = exactly_known(2, f_zz={(0, 1): 0.0}, **options)
        return sum(corrections(corrected(backend, noise, ramsey(200)))) / (2 * np.pi * 0.029)

    assert share() == pytest.approx(1)
    assert 0.9 < share(error=10e3) < 1
    assert share(error=60e3) == share(wander=60e3) == share(hours=48) == 0
    assert share(wander=20e3) > share(wander=20e3, hours=1) > share(wander=20e3, hours=6) > 0


def test_zz_is_still_undone_after_days():
    backend, noise = exactly_known(2, f_zz={(0, 1): 900e3}, gate_duration=50e-9, hours=72)
    circuit = ramsey(150)
    circuit.barrier()
    assert backend.probabilities(corrected(backend, noise, circuit))["0"] < 2e-3


def test_parameters_stay_unbound_and_binding_commutes_with_the_pass():
    backend, noise = exactly_known(2, f_zz={(0, 1): 200e3}, detuning=1e5, target=line_target(2))
    angle = Parameter("angle")
    circuit = QuantumCircuit(2)
    circuit.ry(angle, [0, 1])
    circuit.cz(0, 1)
    circuit.delay(20)
    circuit.ry(-angle, [0, 1])
    circuit = transpile(circuit.measure_all(inplace=False), backend)
    unbound = corrected(backend, noise, circuit)
    assert list(unbound.parameters) == [angle]
    ideal = IdleNoiseSimulator(2).probabilities(
        transpile(circuit.assign_parameters([1.5]), backend)
    )
    errors = [
        sum(
            abs(p - ideal[key])
            for key, p in backend.probabilities(c.assign_parameters([1.5])).items()
        )
        for c in (circuit, unbound)
    ]
    assert errors[1] < errors[0] / 2


def test_a_second_pass_finds_nothing_left_to_undo():
    backend, noise = exactly_known(2, f_zz={(0, 1): 9e5}, detuning=3e5, gate_duration=50e-9)
    once = corrected(backend, noise, ramsey(150))
    assert corrections(corrected(backend, noise, once)) == corrections(once) != []


def test_only_the_chosen_qubits_are_corrected_and_by_default_none():
    backend, noise = exactly_known(2, f_zz={(0, 1): 9e5}, detuning=3e5, gate_duration=50e-9)
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.delay(100)
    circuit.sx([0, 1])
    one = decoupling_pass_manager(backend, noise, [1], correct_phases=True).run(circuit)
    assert {one.find_bit(step.qubits[0]).index for step in one.data if step.label} == {1}
    assert Operator(decoupling_pass_manager(backend, noise).run(circuit)) == Operator(circuit)


def test_a_survey_gives_the_signs_of_detuning_and_zz():
    backend, noise = surveyed_line()
    circuit = QuantumCircuit(7, 1)
    circuit.x(4)
    circuit.sx(3)
    circuit.barrier()
    for _ in range(60):
        circuit.cz(3, 4)
    circuit.sx(3)
    circuit.measure(3, 0)
    (angle,) = corrections(corrected(backend, noise, circuit))
    assert angle == pytest.approx(2 * np.pi * (12e3 + 59e3) * 60 * 88e-9, rel=0.02)


def test_a_named_scheme_knows_no_phases():
    with pytest.raises(InputError, match="Give a run in place of the scheme 'staggered'"):
        decoupling_pass_manager(IdleNoiseSimulator(1), "staggered", correct_phases=True)
