"""The predicted bias of an expectation value, against hand solutions, Aer and the simulator."""

import math
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from qiskit_nonmarkov import InputError, circuit_noise, noise_aware_pass_manager
from tests.support import algorithms
from tests.support.known_devices import exactly_known, line_target

T1, T2, IDLE = 80e-6, 60e-6, 30e-6


def noisy_line(size, entangler="cz", zz=3e4, **options):
    f_zz = {(k, k + 1): zz for k in range(size - 1)}
    target = line_target(size, entangler)
    rng = np.random.default_rng(size)
    drawn = {"t1": rng.uniform(4e-5, 2e-4, size), "detuning": rng.normal(0, 1e4, size)}
    return exactly_known(
        size, f_zz=f_zz, t2=6e-5, target=target, listed_operations=True, **drawn, **options
    )


def aers_bias(predicted, circuit, observable):
    noisy = predicted.to_aer()
    noisy.save_density_matrix()
    state = AerSimulator(method="density_matrix").run(noisy).result().data()["density_matrix"]
    return (
        state.expectation_value(observable) - Statevector(circuit).expectation_value(observable)
    ).real


def test_an_idle_by_hand():
    backend, noise = exactly_known(3, f_zz={(0, 1): 0.0}, t1=T1, t2=T2, misreading=(0.1, 0.1))
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.sx(1)
    circuit.delay(IDLE, unit="s")
    predicted = circuit_noise(circuit.measure_all(inplace=False), backend, noise)
    decayed = 1 - math.exp(-IDLE / T1)
    expected = {
        "IIZ": 2 * decayed,
        "IZI": decayed,
        "IYI": 1 - math.exp(-IDLE / T2),
        "IZZ": (2 * decayed - 1) * decayed,
        "ZII": 0.0,
        "III": 0.0,
    }
    for label, bias in expected.items():
        assert predicted.bias(label).n == pytest.approx(bias, abs=1e-6)
    assert predicted.bias({"IIZ": 3, "IZI": -1, "III": 5}).n == pytest.approx(5 * decayed)
    assert predicted.bias(SparseObservable("II1")).n == pytest.approx(-decayed)


@pytest.mark.parametrize("ending", ["plain", "delay", "box"])
def test_final_measurements_are_left_out_with_their_time(ending):
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0}, t1=T1, t2=T2, target=line_target(2))
    circuit = QuantumCircuit(2, 1)
    circuit.sx(0)
    circuit.delay(IDLE, 0, "s")
    circuit.delay(IDLE + 1.2e-6, 1, "s")
    with circuit.box() if ending == "box" else nullcontext():
        circuit.measure(0, 0)
    if ending == "delay":
        circuit.delay(IDLE, 0, "s")
    bias = circuit_noise(circuit, backend, noise).bias("IY")
    assert bias.n == pytest.approx(1 - math.exp(-IDLE / T2), abs=1e-3)


def test_a_reset_and_a_measurement_within_the_circuit():
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0}, t1=T1)
    circuit = QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.reset(0)
    circuit.measure(1, 0)
    circuit.x(0)
    circuit.sx(1)
    circuit.delay(IDLE, unit="s")
    predicted = circuit_noise(circuit, backend, noise)
    decayed = 1 - math.exp(-IDLE / T1)
    assert [predicted.bias(label).n for label in ("IZ", "ZI")] == pytest.approx(
        [2 * decayed, decayed]
    )
    assert predicted.bias("ZI").s < 2e-4


@pytest.mark.parametrize("twirling", [False, True])
@pytest.mark.parametrize("entangler", ["cz", "ecr"])
def test_it_agrees_with_aers_density_matrix(entangler, twirling):
    backend, noise = noisy_line(4, entangler)
    logical = random_circuit(4, 6, 2, seed=3)
    circuit = transpile(logical, backend, seed_transpiler=1, scheduling_method="alap")
    predicted = circuit_noise(circuit, backend, noise, twirling=twirling)
    observable = SparsePauliOp(["IIIZ", "XYII", "ZZZI", "IXII"], [1, -2, 3, 0.5])
    expected = aers_bias(predicted, circuit, observable)
    assert abs(expected) > 0.1
    assert predicted.bias(observable).n == pytest.approx(expected, abs=1e-3)


def test_it_agrees_with_the_simulator_under_our_pulses_and_phase_corrections():
    backend, noise = noisy_line(4)
    logical = algorithms.ising(4, 3, field=0.6, coupling=0.7)
    logical.delay(4, unit="us")
    logical.rx(0.4, range(4))
    circuit = noise_aware_pass_manager(backend, noise).run(logical.measure_all(inplace=False))
    assert circuit.count_ops()["x"] > 4
    chances = backend.probabilities(circuit)
    predicted = circuit_noise(circuit, backend, noise)
    for label in ("IIIZ", "IZZI", "ZIIZ"):
        mask = int(label.replace("I", "0").replace("Z", "1"), 2)
        simulated = sum(
            p * (-1) ** (int(bits, 2) & mask).bit_count() for bits, p in chances.items()
        )
        observable = SparsePauliOp(label)
        expected = simulated - Statevector(logical).expectation_value(observable).real
        found = predicted.bias(observable.apply_layout(circuit.layout))
        assert found.n == pytest.approx(expected, rel=0.05, abs=0.002)


@pytest.mark.parametrize("max_strings", [1, 30, 300, 50_000])
def test_the_error_covers_a_truncation(max_strings):
    backend, noise = noisy_line(6, zz=5e3)
    there = algorithms.ising(6, 4, field=0.9, coupling=1.1, tilt=0.4)
    logical = algorithms.mirrored(there).remove_final_measurements(inplace=False)
    circuit = transpile(logical, backend, initial_layout=range(6), optimization_level=1)
    predicted = circuit_noise(circuit, backend, noise)
    true = aers_bias(predicted, circuit, SparsePauliOp("IIZIII"))
    cut = predicted.bias("IIZIII", max_strings=max_strings)
    assert true < -0.1
    assert abs(cut.n - true) < 2.5 * cut.s
    assert (cut.s < 0.02) == (max_strings > 10_000)


def test_a_wide_circuit_has_the_bias_of_the_light_cone():
    def bias(size):
        f_zz = {(k, k + 1): 5e3 for k in range(size - 1)}
        backend, noise = exactly_known(size, f_zz=f_zz, t1=1e-4, target=line_target(size))
        circuit = transpile(
            algorithms.ising(size, 2), backend, initial_layout=range(size), optimization_level=0
        )
        observable = SparsePauliOp.from_sparse_list([("Z", [size // 2], 1)], size)
        return circuit_noise(circuit, backend, noise).bias(observable, max_strings=2000).n

    assert bias(100) == pytest.approx(bias(8), rel=1e-3)
    assert bias(8) < -0.01


def test_what_it_cannot_do_is_named(monkeypatch):
    backend, noise = exactly_known(2, f_zz={(0, 1): 0.0})
    circuit = QuantumCircuit(2, 1)
    circuit.sx(0)
    predicted = circuit_noise(circuit, backend, noise)
    for observable, message in (
        ("Z", r"on 1 qubits, and the circuit has 2. Use observable.apply_layout"),
        (["ZI", "IZ"], "one observable at a time"),
        (3.5, "no observable that the Estimator takes"),
        (SparsePauliOp("ZI", 1j), "no observable that the Estimator takes"),
    ):
        with pytest.raises(InputError, match=message):
            predicted.bias(observable)
    unbound = circuit.copy()
    unbound.rz(Parameter("angle"), 0)
    with pytest.raises(InputError, match="a value for every parameter"):
        circuit_noise(unbound, backend, noise).bias("IZ")
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(InputError, match="cannot follow the 'if_else'"):
        circuit_noise(circuit, backend, noise).bias("ZI")
    for name in [name for name in sys.modules if name.endswith((".bias", ".propagation"))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pauli_prop", None)
    with pytest.raises(InputError, match="pip install pauli-prop"):
        predicted.bias("IZ")
