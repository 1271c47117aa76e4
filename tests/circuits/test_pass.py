"""The pass: what it keeps of any circuit, and where it puts its pulses."""

import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit import Delay, Instruction, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.circuit.random import random_circuit
from qiskit.providers import QubitProperties
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeManilaV2

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator, InputError, decoupling_pass_manager
from tests.support.defects import HARMED, advised, device
from tests.support.helpers import run, simulator, snapshot

SIZE = 4
BASES = [("rz", "sx", "x", "cz"), ("rz", "sx", "cx"), ("r", "cz"), ("rz", "rx", "ecr"), ("u", "cx")]


@pytest.fixture(scope="module")
def chain():
    """A device with ZZ, beats and fast noise, and its survey."""
    noise = {"beat_frequency": 6e3, "slow_noise": {1: 15e3}, "noise_correlation_time": 4e-6}
    f_zz = {(k, k + 1): 30e3 + 9e3 * k for k in range(SIZE - 1)}
    backend = IdleNoiseSimulator(SIZE, f_zz=f_zz, t1=1e-3, gate_duration=32e-9, seed=0, **noise)
    return backend, run(DeviceSurvey(backend=backend), backend, 300)


def pulses_by_qubit(padded, circuit):
    def count(own):
        return Counter(own.find_bit(step.qubits[0]).index for step in own.data if step.name == "x")

    return dict(count(padded) - count(circuit))


def random_backend(rng):
    grid = int(rng.choice([1, 4, 16]))
    dt, line = rng.choice([1e-9, 2e-9 / 9, 4e-9]), CouplingMap.from_line(SIZE)
    timing = {
        "granularity": grid,
        "pulse_alignment": grid,
        "acquire_alignment": grid * int(rng.integers(1, 3)),
    }
    target = Target(
        num_qubits=SIZE,
        dt=dt,
        qubit_properties=[QubitProperties()] * SIZE,
        min_length=grid,
        **timing,
    )
    for name in (*BASES[rng.integers(len(BASES))], "measure"):
        gate = get_standard_gate_name_mapping()[name]
        places = line.get_edges() if gate.num_qubits == 2 else [(q,) for q in range(SIZE)]
        ticks = (name != "rz") * grid * rng.integers(2, 9, len(places)) * gate.num_qubits**3
        listed = [InstructionProperties(n * dt, rng.uniform(0, 3e-4)) for n in ticks]
        target.add_instruction(gate, dict(zip(places, listed, strict=True)))
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(SIZE)})
    return SimpleNamespace(target=target, num_qubits=SIZE, coupling_map=line, name="random")


def random_native(rng, target):
    circuit = QuantumCircuit(SIZE, global_phase=0.3, name="own", metadata={"key": 1})
    for _ in range(4):
        circuit.compose(random_circuit(SIZE, 1, 2, seed=int(rng.integers(1000))), inplace=True)
        circuit.delay(int(rng.uniform(0, 2e-5) / target.dt), int(rng.integers(SIZE)))
        circuit.rz(Parameter(f"angle_{len(circuit.data)}"), int(rng.integers(SIZE)))
        circuit.barrier(rng.permutation(SIZE)[:2].tolist())
    circuit.measure_all()
    gates = {"basis_gates": list(target), "coupling_map": target.build_coupling_map()}
    return transpile(circuit, seed_transpiler=1, optimization_level=1, **gates)


def operator_of(circuit):
    bound = circuit.assign_parameters(np.arange(circuit.num_parameters) + 0.4)
    bound.data = [step for step in bound.data if step.name != "measure"]
    return Operator(bound)


def checked_length(circuit, target):
    """Each instruction is the target's, starts on the grid, and follows the last without a gap."""
    clock = Counter()
    for step, start in zip(circuit.data, circuit.op_start_times, strict=True):
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        assert {clock[qubit] for qubit in qubits} == {start}
        length = step.params[0] if step.name == "delay" else 0
        if step.name not in ("barrier", "delay"):
            assert target.instruction_supported(step.name, qubits)
            grid = target.acquire_alignment if step.name == "measure" else target.pulse_alignment
            assert start % grid == 0
            length = round(target[step.name][qubits].duration / target.dt)
        clock.update(dict.fromkeys(qubits, length))
    (length,) = set(clock.values())
    return length


@pytest.mark.parametrize("seed", range(20))
def test_any_circuit_keeps_its_operator_layout_and_length(seed, chain):
    rng = np.random.default_rng(seed)
    backend = random_backend(rng)
    target, native = backend.target, random_native(rng, backend.target)
    # A measurement may have to wait for its own, coarser grid.
    longest = native.estimate_duration(target, "dt") + target.acquire_alignment - target.granularity
    for scheme in ("staggered", "simultaneous", chain[1]):
        padded = decoupling_pass_manager(backend, scheme).run(native)
        assert padded.size() > native.size()
        assert operator_of(padded) == operator_of(native)
        assert padded.layout.final_index_layout() == native.layout.final_index_layout()
        assert padded.layout.initial_layout == native.layout.initial_layout
        assert (padded.name, padded.metadata) == ("own", {"key": 1})
        assert padded.parameters == native.parameters
        assert checked_length(padded, target) <= longest


def test_it_is_a_scheduling_stage():
    backend, circuit = snapshot(FakeManilaV2), QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.delay(3001, unit="ns")
    circuit.cx(0, 2)
    circuit.measure_all()
    options = {"backend": backend, "seed_transpiler": 1}
    preset = generate_preset_pass_manager(**options)
    plain = transpile(circuit, scheduling_method="alap", **options)
    preset.scheduling = decoupling_pass_manager(backend, "staggered")
    for padded in (
        preset.run(circuit),
        transpile(circuit, scheduling_method="nonmarkov", **options),
    ):
        assert padded.count_ops()["x"] == 4
        assert padded.layout.final_index_layout() == plain.layout.final_index_layout()
        checked_length(padded, backend.target)
    assert [own.layout for own in preset.scheduling.run([plain, plain])] == [plain.layout] * 2


def test_a_circuit_that_is_too_wide_is_refused():
    with pytest.raises(InputError, match="Transpile it"):
        decoupling_pass_manager(IdleNoiseSimulator(1), "staggered").run(QuantumCircuit(2))


def test_a_named_scheme_gives_two_pulses_to_each_idle_that_can_gain():
    backend, circuit = snapshot(FakeBoston), QuantumCircuit(30)
    circuit.sx([22, 25, 28])
    circuit.barrier(23, 24, 25)
    for _ in range(40):
        circuit.sx(24)
        circuit.cz(23, 24)
    circuit.barrier(23, 24, 25)
    circuit.delay(100, 22, unit="ns")
    circuit.delay(5000, 29, unit="ns")
    padded = decoupling_pass_manager(backend, "staggered").run(circuit)
    assert pulses_by_qubit(padded, circuit) == {25: 2}


@pytest.mark.parametrize("reset", ["reset", "reset_2", "measure_reset", "feedback", None])
@pytest.mark.filterwarnings("ignore:Left without pulses")
def test_a_qubit_is_left_alone_after_any_reset(reset):
    backend, circuit = snapshot(FakeBoston), QuantumCircuit(1, 1)
    circuit.sx(0)
    if reset == "feedback":
        circuit.append(backend.target.operation_from_name("measure_2"), [0], [0])
        with circuit.if_test((0, 1)):
            circuit.x(0)
    elif reset == "measure_reset":
        circuit.append(Instruction(reset, 1, 1, []), [0], [0])
    elif reset:
        circuit.append(backend.target.operation_from_name(reset), [0])
    circuit.barrier()
    circuit.delay(5000, 0)
    circuit.sx(0)
    padded = decoupling_pass_manager(backend, "staggered").run(circuit)
    after = [step.name for step in padded.data]
    assert after[after.index("barrier") :].count("x") == (0 if reset else 2)


def test_zz_is_cancelled_between_idles_that_do_not_line_up(chain):
    backend, data = chain
    circuit = QuantumCircuit(SIZE)
    circuit.h(0)
    for k in [*range(SIZE - 1), *reversed(range(SIZE - 1))]:
        circuit.cx(k, k + 1)
        circuit.delay(1500 + 400 * k, k + 1)
    circuit.h(0)
    native = transpile(circuit.measure_all(inplace=False), backend, optimization_level=0)
    padded = [
        decoupling_pass_manager(backend, own).run(native) for own in ("none", "staggered", data)
    ]
    chances = [own.get("0" * SIZE, 0) / 1024 for own in backend.run(padded).result().get_counts()]
    assert chances[0] < 0.7 < 0.9 < min(chances[1:])


def test_with_a_run_a_qubit_waits_where_it_is_safest():
    """In |0⟩ if it can, else before it is read, and one in |1⟩ is taken to |0⟩ meanwhile."""
    backend = IdleNoiseSimulator(4, t1=1e-4, t2=2e-5, seed=1)
    data = run(DeviceSurvey(backend=backend), backend, 300)
    circuit = QuantumCircuit(4)
    circuit.sx([0, 1])
    circuit.rz(1.0, 1)
    circuit.x(2)
    circuit.barrier()
    circuit.sxdg(0)
    circuit.sx(1)
    circuit.delay(20_000, 3)
    circuit.measure_all()
    native = transpile(circuit, backend, optimization_level=0)
    padded = decoupling_pass_manager(backend, data).run(native)
    assert pulses_by_qubit(padded, native) == {2: 2}
    wrong = [p for key, p in backend.probabilities(padded).items() if key[1::2] != "10"]
    assert sum(wrong) < 1e-9


def test_the_pass_cures_a_defect_that_a_fixed_train_makes_worse():
    backend, data = device(HARMED[1], seed=1), advised(HARMED[1], 10e-6, seed=1)[0]
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(10_000)
    circuit.sx(0)
    circuit.measure_all()
    fixed, ours = (
        backend.probabilities(decoupling_pass_manager(backend, own).run(circuit))["0"]
        for own in ("staggered", data)
    )
    assert ours < 0.04 < 0.2 < fixed


def test_qubits_that_wait_for_feedforward_are_echoed_whatever_it_takes():
    circuit = QuantumCircuit(27, 2)
    circuit.sx([24, 25, 26])
    circuit.barrier(24, 25, 26)
    circuit.measure(24, 0)
    with circuit.if_test((0, 1)):
        circuit.x(24)
    circuit.barrier(24, 25, 26)
    circuit.sx(25)
    circuit.measure(25, 1)
    with warnings.catch_warnings(action="error"):
        padded = decoupling_pass_manager(snapshot(FakeBoston), "staggered").run(circuit)
    assert padded.count_ops()["if_else"] == 1
    noise = {"detuning": 80e3, "f_zz": {(25, 26): 60e3}, "t1": None, "t2": None, "readout_error": 0}
    for seconds in (0.3e-6, 3e-6):
        backend = simulator(FakeBoston, listed_operations=True, feedforward_time=seconds, **noise)
        kept = [
            sum(p for k, p in backend.probabilities(c).items() if k[0] == "1")
            for c in (circuit, padded)
        ]
        assert kept[0] < 0.9 < 0.995 < kept[1]


def with_what_cannot_be_timed(kind):
    circuit = QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.barrier()
    if kind == "stretch":
        circuit.delay(circuit.add_stretch("idle_0"), 0)
    elif kind == "delay":
        circuit.delay(Parameter("length"), 0)
    elif kind == "h":
        circuit.h(0)
    else:
        block = {
            "box": circuit.box,
            "for_loop": lambda: circuit.for_loop(range(3)),
            "while_loop": lambda: circuit.while_loop((circuit.clbits[0], 0)),
        }[kind]
        with block():
            circuit.delay(16_000, 0)
            circuit.measure(0, 0)
    circuit.barrier()
    circuit.delay(16_000, 0)
    circuit.sx([0, 1])
    return circuit


@pytest.mark.parametrize(
    ("kind", "waiting"),
    [("stretch", 0), ("delay", 0), ("h", 0), ("box", 2), ("for_loop", 2), ("while_loop", 2)],
)
def test_what_cannot_be_timed_is_left_and_named(kind, waiting):
    circuit = with_what_cannot_be_timed(kind)
    with pytest.warns(UserWarning, match=rf"Left without pulses: .* {kind}, .*qubits \[0\]"):
        padded = decoupling_pass_manager(snapshot(FakeManilaV2), "staggered").run(circuit)
    assert circuit.data[3] in padded.data
    assert pulses_by_qubit(padded, circuit).get(1, 0) == 2 + waiting
    assert padded.parameters == circuit.parameters


def test_where_no_zz_is_listed_it_may_be_strong():
    backend, circuit = snapshot(FakeFez), QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.delay(300, unit="ns")
    circuit.sx([0, 1])
    circuit.measure_all()
    padded = decoupling_pass_manager(backend, "staggered").run(circuit)
    noise = {"f_zz": {(0, 1): 100e3}, "t1": None, "t2": None, "readout_error": 0}
    lost = [1 - simulator(FakeFez, **noise).probabilities(c)["11"] for c in (circuit, padded)]
    assert lost[1] < 0.5 * lost[0]
