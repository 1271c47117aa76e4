"""The pass on circuits with branches, on the terms of a real device."""

from collections import defaultdict

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_nonmarkov import IdleNoiseSimulator, InputError, decoupling_pass_manager
from tests.support.helpers import simulator, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:Left without pulses")


def padded(circuit, **options):
    return decoupling_pass_manager(snapshot(FakeManilaV2), "staggered", **options).run(circuit)


def random_dynamic(rng):
    circuit = QuantumCircuit(5, 8)

    def gates(first, count):
        for _ in range(count):
            circuit.cx(first, first + 1)
            circuit.sx(first + int(rng.integers(2)))

    for bit in range(3):
        gates(int(rng.integers(4)), int(rng.integers(1, 12)))
        circuit.measure(int(rng.integers(5)), bit)
        with circuit.if_test((bit, 1)):
            gates(int(rng.integers(4)), int(rng.integers(1, 20)))
    circuit.measure(range(5), range(3, 8))
    return circuit


def length(circuit, are_taken, qubits=range(5)):
    """In dt, if feedforward takes no time and each stretch is as short as it can be."""
    target, free = snapshot(FakeManilaV2).target, defaultdict(int)
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for step in circuit.data:
        on = tuple(index[qubit] for qubit in step.qubits)
        if step.name == "if_else":
            ticks = are_taken * length(step.operation.blocks[0], are_taken, on)
        elif step.name in ("delay", "barrier"):
            ticks = sum(value for value in step.params if isinstance(value, int))
        else:
            ticks = round(target[step.name][on].duration / target.dt)
        end = max(free[wire] for wire in (*on, *step.clbits)) + ticks
        free.update(dict.fromkeys(on if step.name == "if_else" else (*on, *step.clbits), end))
    return max(free.values())


def stretches_by_region(circuit, qubit):
    regions = [set()]
    for step in (step for step in circuit.data if qubit in step.qubits):
        if step.name == "barrier":
            regions.append(set())
        elif step.name == "delay" and isinstance(step.params[0], expr.Expr):
            regions[-1] |= set(expr.iter_identifiers(step.params[0]))
    return [len(region) for region in regions]


@pytest.mark.parametrize("are_taken", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_without_stretches_no_branch_ends_later(seed, are_taken):
    circuit = random_dynamic(np.random.default_rng(seed))
    result = padded(circuit, use_stretch=False, feedforward_time=0)
    assert result.num_stretches == 0
    assert length(result, are_taken) == length(circuit, are_taken)


@pytest.mark.parametrize("seed", range(15))
def test_stretches_keep_to_ibms_rules_and_add_only_their_pulses(seed):
    circuit = random_dynamic(np.random.default_rng(seed))
    result = padded(circuit)
    assert result.num_stretches
    for qubit in result.qubits:
        regions = stretches_by_region(result, qubit)
        assert (regions[0], regions[-1]) == (0, 0)
        assert max(regions) <= 1
    pair = 2 * round(snapshot(FakeManilaV2).target["x"][0,].duration / snapshot(FakeManilaV2).dt)
    for are_taken in (False, True):
        assert 0 <= length(result, are_taken) - length(circuit, are_taken) <= 3 * pair


@pytest.mark.parametrize("options", [{}, {"use_stretch": False}])
@pytest.mark.parametrize("seed", range(3))
def test_the_outcomes_stay_the_same(seed, options):
    circuit, ideal = random_dynamic(np.random.default_rng(seed)), IdleNoiseSimulator(5)
    before, after = (ideal.probabilities(each) for each in (circuit, padded(circuit, **options)))
    assert sum(abs(before.get(key, 0) - after.get(key, 0)) for key in before | after) < 1e-9


def test_without_stretches_the_given_time_of_feedforward_is_echoed():
    circuit = QuantumCircuit(2, 2)
    circuit.sx([0, 1])
    circuit.barrier()
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    circuit.barrier()
    circuit.sx(1)
    circuit.measure(1, 1)
    noise = {"detuning": 80e3, "f_zz": {}, "t1": None, "t2": None, "readout_error": 0}
    backend = simulator(FakeManilaV2, listed_operations=True, feedforward_time=3e-6, **noise)

    def kept(seconds):
        chances = backend.probabilities(
            padded(circuit, use_stretch=False, feedforward_time=seconds)
        )
        return sum(chance for key, chance in chances.items() if key[0] == "1")

    assert kept(0) < 0.7 < 0.99 < kept(3e-6)
    with pytest.raises(InputError, match="feedforward_time must be a time in seconds"):
        kept(600)


def test_a_branch_whose_gates_cancel():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
        circuit.x(1)
    circuit.measure(1, 1)
    native = transpile(circuit, snapshot(FakeManilaV2))
    assert padded(native).count_ops()["measure"] == 2


def test_an_idle_of_id_gates_gets_pulses():
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    for _ in range(200):
        circuit.id(0)
    circuit.sx(0)
    result = padded(circuit)
    assert (result.count_ops()["x"], result.count_ops().get("id")) == (2, None)
    target = snapshot(FakeManilaV2).target
    assert result.estimate_duration(target) == pytest.approx(circuit.estimate_duration(target))
